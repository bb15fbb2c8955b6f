"""The neural scheduler's features, decoding and network, before any training."""

import runpy
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import ENV_ID, REPO_ROOT, collect_steps, make_env, run_python
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from torch import nn

import agents
from agents.neural import features
from agents.neural.decoding import MASKED_LOGIT, select_greedy
from agents.neural.inference import NeuralScheduler, attach_feature_names, read_feature_names
from agents.storage import find_policy, save_policy
from agents.training.scenario_sampler import load_suite_scenarios, sample_randomized_scenario
from swipt_bench import benchmark
from swipt_env import Grouping, SwiptError, load_scenario
from swipt_env.wrappers import RoleAction

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

make_age_env = runpy.run_path(str(REPO_ROOT / "examples/age.py"))["make"]
TRACE = np.random.default_rng(0).normal(size=(9, 5, 2, 4, 2)) @ [0.7, 0.7j]
TRACE[:, [1, 3]] = 0
ACTION_PARAMETERS = {"split_levels": (0.6, 0, 0.9), "power_levels": (0.2, 0.8)}
SCENARIOS = {
    "default": ("small", {}),
    "levels and traffic": ("sensors", {"solver_weights": "queue"}),
    "mixed antennas": ("small", {"n_rx": (1, 2, 3, 1) * 2, "objective": "fair"}),
    "split, delayed CSI, continuing": ("room-mobile", {"power_split": 0.3, "n_frames": None}),
    "no harvesters": ("small", {"max_harvesters": 0, "target_levels": (0, 1), "precoder": "mrt"}),
    "one user": ("small", {"n_users": 1, "decode_c1": 0, "rx_circuit_power": 0}),
    "trace with zero channels": ("small", {"channel": TRACE, "initial_charge": 0}),
    "all action parameters": ("sensors", ACTION_PARAMETERS | {"power_split": (0, 0.6) * 18}),
    "time switching": ("small", ACTION_PARAMETERS | {"splitting": "time", "max_harvesters": 0}),
    "thermal noise": ("room", {"noise_power": 4e-15}),
    "120 dB dynamic range": ("small", {"distance": (1e-3, 1e3) * 4}),
}


def make_untrained_model(env, **options):
    """Return a model whose output weights are large enough that logits seldom tie."""
    model = agents.make_ppo(env, n_envs=4, seed=0, n_steps=8, batch_size=32, **options)
    for scorer in model.policy.network.scorers.values():
        scorer.score.weight.data *= 100
        scorer.direct.weight.data *= 100
    return model


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", SCENARIOS)
def test_compiled_network_matches_torch_and_updates_reproduce_rollout_probabilities(case):
    preset, fields = SCENARIOS[case]
    env = make_env(preset, **fields)
    model = make_untrained_model(env, learning_rate=0.0).learn(32)
    rollout = next(model.rollout_buffer.get())
    _, log_prob, _ = model.policy.evaluate_actions(rollout.observations, rollout.actions)
    assert (log_prob - rollout.old_log_prob).abs().max() < 4e-5  # a KL divergence below 1e-9
    scheduler = NeuralScheduler(env, model.policy.get_weights())
    for obs, *_ in collect_steps(env, 6, 1_000_000):
        assert scheduler(obs).tolist() == model.predict(obs, deterministic=True)[0].tolist()

    batch, _ = model.policy.obs_to_tensor(obs)
    actions, _, expected_log_prob = model.policy(batch)
    _, log_prob, _ = model.policy.evaluate_actions(batch, actions)
    assert log_prob.item() == pytest.approx(expected_log_prob.item(), abs=1e-4)


def test_probabilities_of_all_actions_sum_to_one():
    fields = {"n_users": 2, "n_tx": 4, "max_harvesters": 1, "target_levels": (0, 1)}
    env = make_env("small", **fields, **ACTION_PARAMETERS)
    policy = make_untrained_model(env).policy
    obs, _ = env.reset(seed=0)
    actions = torch.tensor(list(np.ndindex(*env.action_space.nvec)))
    batch = {key: torch.tensor(value).expand(len(actions), -1) for key, value in obs.items()}
    assert policy.evaluate_actions(batch, actions)[1].exp().sum().item() == pytest.approx(1, 1e-5)


def test_greedy_selection_leaves_a_slot_empty_only_above_half_the_probability():
    probabilities = [[0.25, 0.3, 0.45], [0.2, 0.25, 0.55], [0.2, 0.7, 0.1], [0.5, 0.4, 0.1]]
    mask = np.array([[1, 1, 1], [1, 1, 1], [1, 0, 1], [0, 0, 1]], bool)
    assert select_greedy(np.where(mask, np.log(probabilities), MASKED_LOGIT)).tolist() == [
        1,
        2,
        0,
        2,
    ]


def test_weights_without_a_kind_of_sub_action_select_its_defaults():
    fixed = load_scenario("small", power_split=(0, 0.6) * 4, n_frames=8)
    selectable = fixed.replace(split_levels=(0.6, 0), power_levels=(0.5, 1))
    stored_model = PPO.load(REPO_ROOT / "tests/stored/release-0.3.0/ppo-model.zip")
    for policy in ("neural", stored_model):
        rows = benchmark({"fixed": fixed, "selectable": selectable}, policy, 1, workers=1).rows
        assert rows[0]["sum_rate"] == rows[1]["sum_rate"] > 0


@settings(max_examples=8)
@given(seed=st.integers(0, 2**32))
def test_policy_is_equivariant_under_user_permutations(seed):
    rng = np.random.default_rng(seed)
    scenario = load_scenario(rng.choice(["calibrated", "room"]), objective="fair")
    env = make_env(scenario)
    order = rng.permutation(scenario.n_users)
    obs = collect_steps(env, 9, seed)[-1][0]
    policy = agents.load("neural", env)
    permuted_obs = {
        key: value if key == "progress" else value.reshape(len(order), -1)[order].ravel()
        for key, value in obs.items()
    }
    expected = Grouping.from_action(policy(obs), scenario)
    actual = Grouping.from_action(policy(permuted_obs), scenario)
    assert expected.info + expected.harvest
    assert (
        Grouping(order[list(actual.info)], order[list(actual.harvest)], actual.levels) == expected
    )


def test_decision_memory_is_linear_in_the_user_count():
    def measure_peak_bytes(user_count):
        env = make_env("small", n_users=user_count)
        policy = agents.load("neural", env)
        obs, _ = env.reset(seed=0)
        policy(obs)  # loads the kernels
        tracemalloc.start()
        policy(obs)
        _, peak_bytes = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak_bytes

    assert measure_peak_bytes(2000) < 1.25 * 4 * measure_peak_bytes(500)


def test_actions_do_not_depend_on_the_scenarios_units():
    def collect_roles(scenario):
        steps = collect_steps(make_env(scenario), 30, 1_000_000, agents.load("neural", scenario))
        return [step[4]["roles"] for step in steps]

    powers = ("max_power", "tx_circuit_power", "rx_circuit_power", "noise_power", "decode_c1")
    original = load_scenario("wireless-powered")
    rescaled = original.replace(
        **{name: 1e-9 * getattr(original, name) for name in (*powers, "harvest_target")},
        frame_duration=original.frame_duration / 100,
        capacity_range=np.multiply(original.capacity_range, 1e-11),
    )
    assert np.array_equal(collect_roles(original), collect_roles(rescaled))


@pytest.mark.filterwarnings("error")
@settings(max_examples=1)
@given(st.integers(0, 2**32))
def test_users_are_scheduled_in_a_randomized_scenario_of_every_training_task(seed):
    for scenario in load_suite_scenarios():
        env = make_env(sample_randomized_scenario(scenario, np.random.default_rng(seed)))
        steps = collect_steps(env, 8, 2_000_000, agents.load("neural", env))
        assert any(step[4]["roles"].any() for step in steps)


def test_shipped_weights_import_no_torch_and_call_no_solver():
    code = """
import sys, agents, swipt_env
from swipt_env.jit.decorators import usage
scenario = swipt_env.load_scenario("small")
space = swipt_env.SwiptGroupingEnv(scenario).observation_space
space.seed(0)
action = agents.load("neural", scenario)(space.sample())
print(len(action), "torch" in sys.modules, usage.model_call_count)
"""
    assert run_python(code).stdout.split() == ["4", "False", "0"]


@pytest.mark.parametrize(
    ("key", "replacement", "message"),
    [
        ("network.scorers.level.hidden.bias", None, "'network.scorers.level.hidden.bias'"),
        ("network.users.row.weight", np.ones((48, 3)), "row.weight' of shape"),
        ("moments", None, "lack a tensor 'moments'"),
        ("names", None, "lack a tensor 'names'"),
    ],
)
def test_missing_or_misshapen_tensor_is_rejected_on_loading(key, replacement, message):
    weights = find_policy("neural").weights | {key: replacement}
    weights = {name: array for name, array in weights.items() if array is not None}
    with pytest.raises(SwiptError, match=message):
        NeuralScheduler(load_scenario("small"), weights)


def test_weights_that_need_an_unknown_feature_are_rejected(tmp_path):
    weights = find_policy("neural").weights
    names = read_feature_names(weights)
    names["data"][0] = "custom"
    save_policy(
        tmp_path, attach_feature_names(weights, names), {"algorithm": "neural", "scenario": {}}
    )
    with pytest.raises(SwiptError, match="needs the feature 'custom'"):
        agents.load(tmp_path, make_env("small"))


def test_any_module_with_the_three_methods_trains_and_runs_on_another_size():
    class LinearNetwork(nn.Module):
        def __init__(self, sizes):
            super().__init__()
            self.layers = nn.ModuleDict({name: nn.Linear(size, 1) for name, size in sizes.items()})

        def encode(self, users):
            return self.layers["users"](users)

        def score(self, kind, codes, tables):
            return (self.layers[kind](tables) + codes)[..., 0]

        def value(self, users):
            return self.encode(users)[:, -1]

    options = {"n_envs": 4, "batch_size": 32, "policy_kwargs": {"network": LinearNetwork}}
    model = agents.make_ppo("small", **options).learn(64)
    assert benchmark("room", model, 1, overrides={"n_frames": 5}, workers=1).rows


def test_saved_model_loads_and_scores_as_in_evaluate_policy(tmp_path):
    model = make_untrained_model(lambda: make_age_env(n_frames=12)).learn(64)
    model.save(tmp_path / "model")
    loaded = PPO.load(tmp_path / "model")
    venv = make_vec_env(lambda: make_age_env(n_frames=12), seed=0)
    results = benchmark({"age": make_age_env}, loaded, 1, overrides={"n_frames": 12}, workers=1)
    assert evaluate_policy(loaded, venv, 1)[0] == pytest.approx(12 * results.rows[0]["reward"])
    assert loaded.policy.moments.equal(model.policy.moments)
    assert PPO.load(tmp_path / "model", model.get_env()).learn(32).num_timesteps == 32
    (failure,) = benchmark("small", loaded, 1, workers=1).failures
    assert "needs the observation's 'age'" in failure["error"]
    loaded.policy.save(tmp_path / "policy")
    assert agents.GroupingPolicy.load(tmp_path / "policy").names == loaded.policy.names


@pytest.mark.parametrize(
    ("create_env", "has_negative_return"),
    [
        (lambda: gym.make_vec(ENV_ID, 4, scenario="small", n_frames=5), False),
        (lambda: make_env("small", n_frames=5, reward="proportional_fair"), True),
        (lambda: make_env("small", n_frames=None, max_episode_steps=5), False),
        (lambda: make_age_env(n_frames=5), True),
        (lambda: make_vec_env(lambda: make_age_env(n_frames=5), 4), True),
    ],
)
def test_make_ppo_keeps_the_reward_of_each_env_type_and_uses_training_seeds(
    create_env, has_negative_return
):
    model = make_untrained_model(create_env()).learn(64)
    assert {episode["l"] for episode in model.ep_info_buffer} == {5}
    assert (np.mean([episode["r"] for episode in model.ep_info_buffer]) < 0) == has_negative_return
    assert min(model.env.get_attr("np_random_seed")) >= 2**40


def test_make_ppo_rejects_another_action_encoding():
    with pytest.raises(SwiptError, match="needs the action space"):
        agents.make_ppo(RoleAction(make_env("small")))


@given(st.lists(st.floats(-1e3, 1e3), min_size=6, max_size=6))
def test_running_moments_equal_those_of_all_values(numbers):
    moments = np.zeros((3, 1))
    for batch in np.reshape(numbers, (3, 1, 1, 2)):
        features.update_running_moments(moments, batch)
    assert moments[:, 0] == pytest.approx([6, np.mean(numbers), np.var(numbers)], abs=1e-6)
