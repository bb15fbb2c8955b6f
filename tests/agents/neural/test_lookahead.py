"""Look-ahead: the network proposes actions, and a value function ranks their outcomes."""

import json
import shutil
import tracemalloc

import numpy as np
import pytest
import torch
from helpers import REPO_ROOT, collect_steps, decode_observation, make_env, run_python

import agents
from agents.neural.decoding import (
    decode_actions,
    estimate_decision_bytes,
    make_user_table,
    select_greedy,
)
from agents.neural.frame import ScaledConstants, ScaledFrame
from agents.neural.inference import CompiledNetwork, LookaheadScheduler, read_feature_names
from agents.neural.lookahead import (
    OUTCOME_COUNT,
    compute_outcome_values,
    encode_outcomes,
    get_value_shapes,
)
from agents.neural.lookahead_training import OutcomeValueTrainer
from agents.neural.tables import FEATURE_BOUND
from agents.storage import VALUE_TENSOR_PREFIX, find_policy, read_checkpoint
from swipt_bench import benchmark
from swipt_env import Grouping, Planner, SwiptError, load_scenario
from swipt_env.wrappers import AmbientEnergy

pytestmark = pytest.mark.usefixtures("reduce_report_cost")

RELEASE_0_3_0 = REPO_ROOT / "tests/stored/release-0.3.0"
SCENARIO = load_scenario("small", n_frames=40)
SEED = 1_000_100
# The indexes of the outcome columns, which stored weights depend on.
IS_COUNTED = 0
RATE = 3
LOG_RATE = 5
SPLIT = 10
BATTERY_CHANGE = 11
POWER = 15


@pytest.fixture(scope="module")
def run_directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("lookahead") / "run"
    agents.train(directory, SCENARIO, steps=512, options={"n_envs": 16, "n_steps": 8})
    return directory


def test_trainer_recovers_a_known_value_function_from_offset_advantages():
    rng = np.random.default_rng(0)

    def sample_step(offset):
        users = rng.normal(size=(32, 3, 3))
        outcomes = rng.normal(size=(32, 3, OUTCOME_COUNT))
        outcomes[..., IS_COUNTED] = 1
        row_values = outcomes[..., RATE] * (users[..., 0] > 0) - outcomes[..., LOG_RATE]
        advantages = 0.1 * row_values.sum(1) + offset
        return [torch.tensor(array, dtype=torch.float32) for array in (users, outcomes, advantages)]

    trainer = OutcomeValueTrainer(3, np.random.default_rng(1))
    trainer._replay_buffer.extend(sample_step(offset) for offset in rng.normal(0, 5, 50))
    trainer._rollout_samples = [None] * 150
    trainer.update(3e-3)
    users, outcomes, expected = (tensor.numpy() for tensor in sample_step(0))
    actual = compute_outcome_values(trainer.get_weights(), users, outcomes)
    assert np.corrcoef(actual, expected)[0, 1] > 0.9


def test_lookahead_is_reproducible_from_a_seed_and_imports_no_torch(run_directory):
    code = f"""
import sys, gymnasium, agents
env = gymnasium.make("swipt_env:SwiptGrouping-v0", scenario="small")
policy = agents.load({str(run_directory)!r}, env, lookahead=4)
obs, _ = env.reset(seed=0)
for seed in (1, 1, 2):
    policy.reset(seed=seed)
    print([policy(obs).tolist() for _ in range(8)])
assert "torch" not in sys.modules
"""
    first, same_seed, other_seed = run_python(code).stdout.splitlines()
    assert first == same_seed != other_seed


@pytest.mark.parametrize(
    "fields",
    [
        {"precoder": "mrt"},
        {"split_levels": (0, 0.5), "power_levels": (0.5, 1), "splitting": "time"},
        {"scenario": "sensors", "n_users": 6, "packet_interval": 0.2, "deadline": 0.3},
        {"max_harvesters": 0, "n_frames": None, "n_rx": (1, 2) * 4},
    ],
)
def test_selected_proposal_has_the_outcome_that_the_planner_predicted(run_directory, fields):
    max_sum_rates = []

    class MaxSumRateScheduler(LookaheadScheduler):
        def _compute_values(self, frames, user_table, actions, outcomes):
            assert np.isfinite(super()._compute_values(frames, user_table, actions, outcomes)).all()
            max_sum_rates.append(outcomes["sum_rate"].max())
            return outcomes["sum_rate"]

    env = make_env(**{"scenario": "small"} | fields)
    policy = MaxSumRateScheduler(env, find_policy(run_directory).weights, 8)
    sum_rates = [step[-1]["sum_rate"] for step in collect_steps(env, 6, 0, policy)]
    assert sum_rates == pytest.approx(max_sum_rates, rel=1e-3)
    assert max(max_sum_rates) > 0


@pytest.mark.parametrize("preset", ["small", "sensors"])
def test_proposals_equal_those_of_gumbel_sampling_in_python(preset):
    env = make_env(preset, split_levels=(0, 0.5), power_split=0.5)
    weights = find_policy("neural").weights
    names = read_feature_names(weights)
    policy = LookaheadScheduler(env, weights, 24)
    policy.rng = np.random.default_rng(0)
    rng = np.random.default_rng(0)
    temperatures = np.geomspace(1.5, 8, 24)[:, None]

    def select_rows(sub_action):
        logits = compute_logits(sub_action)
        rows = (logits / temperatures + rng.gumbel(size=logits.shape)).argmax(1)
        return [*select_greedy(logits[:1]), *rows[1:]]

    for obs, *_ in collect_steps(env, 4):
        state = decode_observation(env, obs)
        frame = ScaledFrame(ScaledConstants(env.unwrapped.scenario), state, 24)
        user_table = make_user_table(frame, {}, names, None)
        compute_logits = CompiledNetwork(weights).make_scorer(user_table)
        expected = decode_actions(frame, names, select_rows)
        assert policy._propose_actions(state)[2].tolist() == expected.tolist()
    assert 1 < len({action[0] for action in expected}) < 24  # some share a prefix, and not all


def test_encoded_outcomes_match_the_planner_and_exclude_empty_slots():
    env = make_env("small", split_levels=(0.0, 0.25), power_levels=(0.5, 1.0), harvest_target=1)
    scenario = env.unwrapped.scenario
    obs, _ = env.reset(seed=0)
    state = decode_observation(env, obs)
    batch = decode_observation(env, {key: value[None] for key, value in obs.items()})
    frame = ScaledFrame(ScaledConstants(scenario), batch)
    actions = Grouping([5], [2], splits=[1], power=0).to_action(scenario)[None]
    outcome = Planner(env).evaluate(state, actions)
    user_indexes = np.arange(9.0)[None, :, None]
    users, table = encode_outcomes(frame, user_indexes, actions, outcome.info())
    columns = (table / (1 - np.abs(table) / FEATURE_BOUND))[0].T  # inverts the squashing
    assert users[0, :, 0].tolist() == [5, 8, 2, 8, 8]
    assert columns[IS_COUNTED] == pytest.approx([1, 0, 1, 0, 1])
    assert columns[LOG_RATE] == pytest.approx([np.log1p(outcome.rates[0, 5]), 0, 0, 0, 0], rel=1e-4)
    assert columns[SPLIT] == pytest.approx([0.5, 0, 0, 0, 0])
    assert columns[POWER] == pytest.approx([0, 0, 0, 0, 2], rel=1e-4)
    battery_change = columns[BATTERY_CHANGE, [0, 2]] * frame.slot_budget_energy[0]
    assert battery_change == pytest.approx((outcome.battery[0] - state.battery)[[5, 2]], rel=1e-2)


def test_values_are_equal_in_numpy_and_torch_for_any_order_of_the_slots():
    rng = np.random.default_rng(0)
    weights = {name: rng.normal(size=shape) for name, shape in get_value_shapes(3).items()}
    inputs = rng.normal(size=(2, 4, 3)), rng.normal(size=(2, 4, OUTCOME_COUNT))
    tensors = {name: torch.tensor(array) for name, array in weights.items()}
    permuted_inputs = [torch.tensor(array[:, [2, 0, 1, 3]]) for array in inputs]
    expected = compute_outcome_values(tensors, *permuted_inputs).numpy()
    assert compute_outcome_values(weights, *inputs) == pytest.approx(expected)


def test_trainer_uses_planner_outcomes_without_ambient_energy(monkeypatch):
    idle_battery_changes = []

    def record_outcomes(frame, user_table, actions, outcomes):
        change = outcomes["battery"] - frame.charge * frame.capacity
        idle_battery_changes.append(change[outcomes["roles"] == 0])
        return encode_outcomes(frame, user_table, actions, outcomes)

    monkeypatch.setattr("agents.neural.lookahead_training.encode_outcomes", record_outcomes)
    env = AmbientEnergy(make_env("small"), 50.0)
    model = agents.make_ppo(env, n_envs=2, n_steps=4, batch_size=8)
    model.learn(8, OutcomeValueTrainer(len(model.policy.names["users"]), np.random.default_rng(0)))
    assert np.concatenate(idle_battery_changes) == pytest.approx(0, abs=1e-6)


def test_fine_tuning_keeps_the_value_function(run_directory, tmp_path):
    key = f"{VALUE_TENSOR_PREFIX}slopes"
    expected = find_policy(run_directory).weights[key]
    options = {"n_envs": 2, "batch_size": 32, "learning_rate": 0.0}
    agents.train(tmp_path, SCENARIO, start=run_directory, steps=1, options=options)
    np.testing.assert_array_equal(find_policy(tmp_path).weights[key], expected)
    assert expected.any()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (RELEASE_0_3_0 / "neural", "no look-ahead, because it was trained before release 0.4.0"),
        ("learned", "no look-ahead, because its algorithm is 'candidates'"),
    ],
)
def test_policy_without_a_value_function_rejects_lookahead(name, message):
    with pytest.raises(SwiptError, match=message):
        agents.load(name, make_env(), lookahead=4)
    with pytest.raises(SwiptError, match=message):
        benchmark("small", f"{name}:lookahead=4")


def test_run_from_0_3_0_resumes_with_its_features_and_no_value_function(tmp_path):
    directory = shutil.copytree(RELEASE_0_3_0 / "neural", tmp_path / "run")
    expected_names = find_policy(directory).weights["names"]
    agents.train(directory, steps=4097, resume=True)
    parameters = read_checkpoint(directory)["parameters"]
    assert "worth" not in parameters  # the value function's key
    assert parameters["weights"]["names"].tobytes() == expected_names.tobytes()


@pytest.mark.parametrize("lookahead", [0, 2.5, "many", True, 10**6])
def test_invalid_lookahead_is_rejected(lookahead):
    with pytest.raises(SwiptError, match="lookahead"):
        agents.load("neural", SCENARIO, lookahead=lookahead)


def test_benchmark_takes_lookahead_and_reuses_no_episode_without_it(run_directory, tmp_path):
    env = make_env(SCENARIO)
    expected = []
    for lookahead in None, 4:
        steps = collect_steps(env, 40, SEED, agents.load(run_directory, env, lookahead=lookahead))
        expected.append(np.mean([step[1] for step in steps]))
    scenarios = {"small": SCENARIO}
    vary = {"policy.lookahead": [1, 4]}
    sweep = benchmark(scenarios, run_directory, [SEED], vary=vary, workers=1)
    assert [row["sum_rate"] for row in sweep.rows] == pytest.approx(expected)
    arguments = scenarios, {"trained": run_directory}, [SEED]
    results = benchmark(*arguments, lookahead=4, workers=1, out=tmp_path)
    assert results.rows[0]["sum_rate"] == pytest.approx(expected[1])
    assert results.episodes[0].series["uses_model"]
    labels = json.loads((tmp_path / "settings.json").read_text())["labels"]
    assert labels["trained"]["options"] == {"lookahead": 4}
    with pytest.raises(SwiptError, match="other settings"):
        benchmark(*arguments, workers=1, out=tmp_path)
    with pytest.raises(SwiptError, match="neural:lookahead=4"):
        benchmark("small", "neural", lookahead=4)


@pytest.mark.parametrize(
    "fields",
    [
        {"n_users": 400},
        {"n_users": 100, "n_rx": 1, "n_tx": 4, "target_levels": tuple(range(64))},
        {"n_users": 30, "n_rx": 8, "n_tx": 32},
        {"n_users": 4, "n_rx": 1, "n_tx": 128},
    ],
)
def test_memory_estimate_bounds_a_decision(fields):
    env = make_env("calibrated", **fields)
    policy = agents.load("neural", env, lookahead=16)
    obs, _ = env.reset(seed=0)
    policy(obs)  # loads the planner's kernels
    tracemalloc.start()
    policy(obs)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 0.1 < peak_bytes / (16 * estimate_decision_bytes(env.scenario)) < 1


def test_lookahead_times_users_above_the_limit_is_rejected():
    with pytest.raises(SwiptError, match=r"lookahead=1024: .* limit"):
        agents.load("neural", make_env("calibrated", n_users=10_000), lookahead=1024)


@pytest.mark.parametrize(("last_score", "uses_last"), [(9.5, True), (8.5, False)])
def test_lookahead_uses_the_latest_weights_that_score_near_the_best(
    tmp_path, monkeypatch, last_score, uses_last
):
    scores = iter([0.0, 10.0, last_score])
    monkeypatch.setattr("agents.training.validation.Validator.__call__", lambda *_: next(scores))
    monkeypatch.setattr("agents.training.ppo.PpoLearner.steps_per_validation_frame", 0)
    env = make_env("small", n_frames=8)
    options = {"n_envs": 4, "n_steps": 8, "batch_size": 32}
    agents.train(tmp_path, env.scenario, steps=64, options=options)

    def collect_roles(path, lookahead):
        policy = agents.load(path, env, lookahead=lookahead)
        policy.reset(seed=0)
        return [step[4]["roles"].tolist() for step in collect_steps(env, 8, 0, policy)]

    checkpoint = tmp_path / "checkpoint.safetensors"
    assert (collect_roles(tmp_path, 8) == collect_roles(checkpoint, 8)) == uses_last
    key = "network.users.row.weight"
    assert (find_policy(tmp_path).weights[key] != find_policy(checkpoint).weights[key]).any()
