"""`CandidateFeatures`, `PricedReward`, `CandidatePolicy` and `CandidateScheduler`."""

import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from helpers import ENV_ID, collect_steps, decode_observation, make_env
from hypothesis import given
from hypothesis import strategies as st
from sb3_contrib import MaskablePPO
from scenario_strategies import perfect_csi_fields

import agents
from agents import CandidateFeatures, CandidatePolicy, PricedReward
from agents.candidates.feature_table import (
    CORRECTIONS,
    SCORED_FEATURE_COUNT,
    make_initial_weight_matrix,
)
from agents.candidates.scheduler import CandidateScheduler
from swipt_bench import benchmark
from swipt_env import Grouping, SwiptError, load_scenario


def make_noisy_weights():
    matrix = make_initial_weight_matrix()
    matrix = matrix + np.random.default_rng(0).normal(0, 0.02, matrix.shape)
    return matrix[:, :SCORED_FEATURE_COUNT].astype(np.float32)


WEIGHTS = make_noisy_weights()


def select_best_row(obs, mask):
    scores = obs["candidates"][:, :-1].astype(float) @ (obs["context"].astype(float) @ WEIGHTS)
    return len(mask) - 1 - np.argmax(np.where(mask, scores, -np.inf)[::-1])


def run_frames(env, frame_count, select_row=select_best_row, seed=0):
    """Return all observations, and the steps that completed a frame."""
    observations = [env.reset(seed=seed)[0]]
    frame_steps = []
    while len(frame_steps) < frame_count:
        step = env.step(select_row(observations[-1], env.action_masks()))
        observations.append(step[0])
        if step[4]:
            frame_steps.append(step)
        else:
            assert step[1] == 0
    return observations, frame_steps


@given(st.integers(0, 2**32), perfect_csi_fields)
def test_random_allowed_actions_give_valid_observations_and_feasible_frames(seed, fields):
    env = CandidateFeatures(PricedReward(make_env(**fields)))
    rng = np.random.default_rng(seed)
    observations, steps = run_frames(env, 8, lambda _, mask: rng.choice(np.flatnonzero(mask)), seed)
    assert all(env.observation_space.contains(obs) for obs in observations)
    assert all(step[4]["feasible"] and abs(step[1]) < 100 for step in steps)
    assert observations[0]["candidates"].shape[1] == len(env.feature_names)


@pytest.mark.parametrize(
    "fields",
    [
        {"scenario": "small"},
        {"scenario": "room", "n_users": 6, "objective": "fair"},
        {"scenario": "sensors"},
    ],
)
def test_compiled_scheduler_matches_wrapper_with_linear_scores(fields):
    env = make_env(**fields)
    scheduler = CandidateScheduler(env, np.pad(WEIGHTS, [(0, 0), (0, len(CORRECTIONS))]))
    expected_steps = collect_steps(env, 25, policy=scheduler)
    observations, steps = run_frames(CandidateFeatures(env), 25)
    np.testing.assert_equal([step[4] for step in steps], [step[4] for step in expected_steps])
    assert [step[1] for step in steps] == [step[1] for step in expected_steps]
    np.testing.assert_equal(run_frames(CandidateFeatures(PricedReward(env)), 25)[0], observations)


def test_torch_policy_logits_match_linear_scores():
    env = CandidateFeatures(make_env("room"))
    policy = CandidatePolicy(env.observation_space, env.action_space, lambda _: 0)
    policy.mlp_extractor.gates.data = torch.tensor(WEIGHTS)
    for obs in run_frames(env, 2)[0]:
        features = policy.extract_features(policy.obs_to_tensor(obs)[0])
        logits = policy.mlp_extractor.forward_actor(features)
        expected = 10 * obs["candidates"][:, :-1] @ (obs["context"] @ WEIGHTS)
        assert logits[0].detach().numpy() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("numeric_info", [False, True])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_vector_wrappers_match_single_wrappers(mode, numeric_info):
    fields = {"scenario": "room", "n_users": 6, "n_frames": 3, "numeric_info": numeric_info}
    native = CandidateFeatures(PricedReward(gym.make_vec(ENV_ID, 3, autoreset_mode=mode, **fields)))
    sync = gym.make_vec(
        ENV_ID, 3, "sync", {"autoreset_mode": mode}, [PricedReward, CandidateFeatures], **fields
    )
    np.testing.assert_equal(native.reset(seed=5)[0], sync.reset(seed=5)[0])
    native.action_space.seed(0)
    episode_count = 0
    for _ in range(200):
        np.testing.assert_equal(native.action_masks(), np.array(sync.call("action_masks")))
        actions = native.action_space.sample()
        *actual, actual_infos = native.step(actions)
        *expected, expected_infos = sync.step(actions)
        np.testing.assert_equal(actual, expected)
        for key in ("_rates", "battery", "final_obs"):
            if key in expected_infos:
                np.testing.assert_equal(list(actual_infos[key]), list(expected_infos[key]))
        episode_count += actual[2].sum()
    assert episode_count > 6


@pytest.mark.parametrize("wrapper", [PricedReward, CandidateFeatures])
def test_vector_wrappers_forward_attribute_access(wrapper):
    envs = wrapper(gym.make_vec(ENV_ID, 2, scenario="small"))
    envs.set_attr("tag", [1, 2])
    assert envs.get_attr("n_users") == (8, 8)
    assert envs.call("tag") == (1, 2)


def test_features_and_rewards_are_invariant_to_power_unit():
    scenario = load_scenario("room", n_users=8)
    names = ["max_power", "noise_power", "decode_c1", "rx_circuit_power", "sleep_power"]
    names += ["capacity_range", "harvest_curve"]
    scaled = scenario.replace(**{name: 2**20 * np.array(getattr(scenario, name)) for name in names})
    (expected, expected_steps), (actual, actual_steps) = (
        run_frames(CandidateFeatures(PricedReward(make_env(source))), 10)
        for source in (scenario, scaled)
    )
    for key in ("candidates", "context"):
        np.testing.assert_allclose(
            [obs[key] for obs in actual], [obs[key] for obs in expected], atol=1e-5
        )
    expected_rewards = [step[1] for step in expected_steps]
    assert [step[1] for step in actual_steps] == pytest.approx(expected_rewards, abs=1e-5)


@pytest.mark.parametrize("scenario", ["wireless-powered", "room"])
def test_learned_is_permutation_equivariant(scenario):
    env = make_env(scenario)
    policy, permuted_policy = (agents.load("learned", env) for _ in range(2))
    order = np.random.default_rng(0).permutation(policy.scenario.n_users)
    obs, _ = env.reset(seed=0)
    for _ in range(40):
        state = decode_observation(env, obs)
        per_user = {name: value[order] for name, value in vars(state).items() if np.ndim(value)}
        expected = policy.decide(state)
        permuted = permuted_policy.decide(dataclasses.replace(state, **per_user))
        data_users = order[list(permuted.info)]
        assert Grouping(data_users, order[list(permuted.harvest)], permuted.levels) == expected
        obs = env.step(expected.to_action(policy.scenario))[0]


def test_priced_reward_penalizes_spent_energy_and_rewards_harvest():
    idle_action = [8] * 4

    def compute_reward(action, **fields):
        env = PricedReward(make_env("small", harvest_target=0, **fields))
        env.reset(seed=0)
        env.step(idle_action)
        return env.step(action)[1]

    assert compute_reward([0, 1, 2, 3]) > compute_reward([0, 1, 8, 8]) > compute_reward(idle_action)
    assert compute_reward(idle_action) == pytest.approx(0, abs=1e-6)
    assert compute_reward([0, 8, 8, 8], decode_c1=30) < 0


@pytest.mark.filterwarnings("ignore:.*is different from the unwrapped")
def test_wrappers_pass_gymnasium_checker():
    check_env(CandidateFeatures(PricedReward(make_env("small"))), skip_render_check=True)


def copy_via_read_only_buffers(value):
    buffers = []
    data = pickle.dumps(value, 5, buffer_callback=buffers.append)
    return pickle.loads(data, buffers=[bytes(buffer) for buffer in buffers])


def test_wrappers_resume_mid_frame_from_read_only_buffers():
    env = CandidateFeatures(PricedReward(make_env("room")))
    env.reset(seed=0)
    env.step(3)
    env_copy = copy_via_read_only_buffers(env)
    for index in range(60):
        np.testing.assert_equal(env_copy.step(index % 21), env.step(index % 21))


@pytest.mark.parametrize("name", ["neural", "learned", "learned-calibrated"])
def test_trained_policy_runs_from_read_only_buffers(name):
    env = make_env()
    policy = agents.load(name, env)
    expected = collect_steps(env, 4, 0, policy)
    np.testing.assert_equal(collect_steps(env, 4, 0, copy_via_read_only_buffers(policy)), expected)


def test_wrong_wrapper_order_or_env_type_raises():
    with pytest.raises(SwiptError, match=r"CandidateFeatures\(PricedReward"):
        PricedReward(CandidateFeatures(make_env("small")))
    with pytest.raises(SwiptError, match="native one"):
        CandidateFeatures(gym.make_vec(ENV_ID, 2, "sync", scenario="small"))
    with pytest.raises(SwiptError, match="wrapped in CandidateFeatures"):
        MaskablePPO(CandidatePolicy, make_env("small"))


def test_saved_model_is_benchmarked_on_scenario_of_another_size(tmp_path):
    model = MaskablePPO(CandidatePolicy, CandidateFeatures(make_env("small")), n_steps=64).learn(64)
    model.save(tmp_path / "model")
    policies = {"model": MaskablePPO.load(tmp_path / "model"), "random": "random"}
    rows = benchmark("room", policies, 1, overrides={"n_frames": 10}, workers=1).rows
    assert rows[0]["sum_rate"] > rows[1]["sum_rate"]


def test_deterministic_prediction_is_distribution_mode():
    env = CandidateFeatures(make_env("room"))
    policy = MaskablePPO(CandidatePolicy, env, seed=0).policy
    obs, _ = env.reset(seed=0)
    for _ in range(120):
        mask = env.action_masks()
        action, _ = policy.predict(obs, deterministic=True, action_masks=mask)
        assert action == policy.get_distribution(policy.obs_to_tensor(obs)[0], mask).mode().item()
        obs = env.step(action)[0]


def test_priced_reward_rejects_several_frames_per_step():
    with pytest.raises(ValueError, match="apply it before RepeatAction"):
        PricedReward(gym.wrappers.RepeatAction(make_env("small"), 2))
