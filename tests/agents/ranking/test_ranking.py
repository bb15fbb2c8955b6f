"""The spaces, actions and rewards of SwiptGroupingDiscrete-v0 and SwiptGroupingContinuous-v0."""

import copy
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from helpers import decode_observation, make_env, run_python
from numpy.testing import assert_allclose, assert_equal

from agents import ContinuousRanking, DiscreteRanking
from swipt_env import SwiptError, load_scenario, make_task
from swipt_env.wrappers import AgeOfInformation, ScoreAction

DISCRETE_ID = "SwiptGroupingDiscrete-v0"
CONTINUOUS_ID = "SwiptGroupingContinuous-v0"
ENV_IDS = [DISCRETE_ID, CONTINUOUS_ID]
NO_GROUP = [0] * 5  # the scores with which a continuous action's rule selects every slot
ALL_PARAMETERS = {
    "scenario": "room",
    "n_users": 6,
    "n_tx": 4,
    "max_harvesters": 2,
    "target_levels": (0, 0.2, 0.4),
    "split_levels": (0, 0.3, 0.6),
    "power_levels": (0.5, 1),
}


def make_age_env(**fields):
    return AgeOfInformation(make_env("small", **fields), rate=2, max_age=20)


class RecordFrames(gym.Wrapper):
    def reset(self, **keywords):
        self.actions = []
        self.rewards = []
        return self.env.reset(**keywords)

    def step(self, action):
        result = self.env.step(action)
        self.actions.append(action.tolist())
        self.rewards.append(result[1])
        return result


def run_random_episode(env, seed=0):
    env.action_space.seed(seed)
    env.reset(seed=seed)
    steps = [env.step(env.action_space.sample())]
    while not any(steps[-1][2:4]):
        steps.append(env.step(env.action_space.sample()))
    return steps


def test_import_registers_the_ids_and_making_one_needs_no_torch():
    run_python(f"""
import sys, gymnasium, swipt_env
assert "agents" not in sys.modules
for env_id in {ENV_IDS}:
    env = gymnasium.make(env_id)
    assert env.unwrapped.scenario == swipt_env.load_scenario("wireless-powered")
assert "torch" not in sys.modules and swipt_env.jit.pipeline.compilation_count == 0
""")


@pytest.mark.filterwarnings("ignore:.*unwrapped version")
@pytest.mark.parametrize("env_id", ENV_IDS)
@pytest.mark.parametrize("scenario", ["small", "suite-2/age", "suite-2/daylight"])
def test_gymnasium_checker_passes_and_the_spec_recreates_the_environment(env_id, scenario):
    env = gym.make(env_id, scenario=scenario, n_frames=None, max_episode_steps=3)
    check_env(env, skip_render_check=True)
    recreated = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert_equal(run_random_episode(recreated), run_random_episode(env))


@pytest.mark.parametrize("env_id", ENV_IDS)
@pytest.mark.parametrize(
    "keywords",
    [
        {"scenario": "paper"},
        {"scenario": "sensors"},
        {"scenario": "small", "objective": "fair", "estimation_error": 0.1},
        {"scenario": "small", "n_frames": None, "max_episode_steps": 30},
        {"scenario": "small", "precoder": "rzf", "reward": lambda frame: 1e6 * frame.cost - 5},
        {"scenario": "small", "n_users": 1, "n_rx": 1, "initial_charge": 0},
        {"scenario": "small", "n_rx": (1, 2) * 4, "on_infeasible": "relax", "harvest_target": 1e3},
        ALL_PARAMETERS,
        ALL_PARAMETERS | {"splitting": "time", "precoder": "mrt", "numeric_info": True},
        {"scenario": "suite-2/stale"},
        {"scenario": "suite-2/thrift"},
        {"scenario": make_age_env},
    ],
)
def test_rewards_sum_to_the_true_return_in_a_fixed_number_of_steps(env_id, keywords):
    env = gym.make(env_id, **{"n_frames": 30} | keywords)
    frames = env.env = RecordFrames(env.env)
    steps_per_frame = len(frames.action_space.nvec) if env_id == DISCRETE_ID else 1
    for seed in range(2):
        steps = run_random_episode(env, seed)
        assert len(steps) == 30 * steps_per_frame
        assert all(step[0] in env.observation_space for step in steps)
        assert sum(step[1] for step in steps) == pytest.approx(0.1 * sum(frames.rewards), abs=1e-8)
        for action in frames.actions:
            assert action in frames.action_space
    with pytest.raises(gym.error.ResetNeeded):
        env.step(env.action_space.sample())


def test_shaping_penalises_a_frame_that_spends_more_than_its_budget():
    shaped_rewards = {}
    true_rewards = {}
    for log_price in (-1, 0):
        env = ContinuousRanking(frames := RecordFrames(make_env("paper")))
        env.reset(seed=0)
        action = [*NO_GROUP, log_price, 0, 0, 0, 0]
        shaped_rewards[log_price] = sum(env.step(action)[1] for _ in range(20))
        true_rewards[log_price] = sum(frames.rewards)
    assert true_rewards[-1] > true_rewards[0]
    assert shaped_rewards[-1] < shaped_rewards[0]


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_spaces_do_not_depend_on_the_numbers_of_users_and_antennas(env_id):
    small, large = (gym.make(env_id, scenario=name) for name in ("small", "massive"))
    assert small.observation_space == large.observation_space == gym.spaces.Box(-8, 8, (33,))
    assert small.action_space == large.action_space
    assert small.action_space in (gym.spaces.Discrete(6), gym.spaces.Box(-1, 1, (10,)))


@pytest.mark.parametrize("scenario", ["small", "suite-2/age"])
def test_seed_gives_no_episode_of_a_benchmark(scenario):
    env = gym.make(DISCRETE_ID, scenario=scenario)
    env.reset(seed=0)
    assert env.unwrapped.np_random_seed > 2**128  # the highest seed that a benchmark accepts


def make_single_antenna_case():
    """Return a scenario with free decoding, and its descending closed-form rates on seed 3."""
    scenario = load_scenario("calibrated", n_tx=1, n_rx=1, max_harvesters=0, solver_weights="equal")
    scenario = scenario.replace(decode_c1=0.0, rx_circuit_power=0.0)
    obs, _ = make_env(scenario).reset(seed=3)
    snr = 10 * abs(decode_observation(make_env(scenario), obs).channel.ravel()) ** 2
    return scenario, np.sort(np.log2(1 + snr))[::-1]


def test_rules_rank_single_antenna_users_as_the_closed_form_does():
    scenario, rates = make_single_antenna_case()
    for action, expected in enumerate([*rates[:5], 0]):
        env = DiscreteRanking(make_env(scenario))
        env.reset(seed=3)
        assert env.step(action)[-1]["sum_rate"] == pytest.approx(expected, rel=1e-5)


def test_groups_of_one_user_and_their_features_follow_the_closed_form():
    scenario, rates = make_single_antenna_case()
    deviations = np.arcsinh(30 * (rates[:5] - rates[0]) / rates.mean()) / 2
    for group in range(5):
        env = ContinuousRanking(make_env(scenario))
        features, _ = env.reset(seed=3)
        assert features[13::4] == pytest.approx(deviations / (1 + abs(deviations) / 8), abs=1e-4)
        action = 0.1 * np.eye(9)[group]
        assert env.step(action)[-1]["sum_rate"] == pytest.approx(rates[group], rel=1e-5)


@pytest.mark.parametrize("n_tx", [4, 8, 16])
def test_each_group_starts_with_a_new_user_and_the_rule_fills_only_later_slots(n_tx):
    slot_count = n_tx // 2
    used_users = set()
    for group in range(5):
        selections = []
        for threshold in (-1, 1):
            env = ContinuousRanking(frames := RecordFrames(make_env("calibrated", n_tx=n_tx)))
            env.reset(seed=0)
            env.step([*np.eye(5)[group], 0, 0, threshold, 0, 0])
            selections.append([user for user in frames.actions[0][:slot_count] if user < 30])
        larger_group, smaller_group = selections
        assert larger_group[:4] == smaller_group[:4]
        assert (len(larger_group) > len(smaller_group)) == (slot_count > 4)
        assert larger_group[0] not in used_users
        used_users.update(larger_group[:4])


def test_group_with_the_highest_estimated_reward_beats_the_first_group():
    def compute_return(select_group):
        scenario = load_scenario("calibrated", n_frames=200, decode_c1=0.0)
        env = ContinuousRanking(make_env(scenario))
        obs, _ = env.reset(seed=0)
        episode_return = 0
        for _ in range(200):
            assert obs[14::4].max() == 0
            obs, reward, *_ = env.step(np.eye(10)[select_group(obs[14::4])])
            episode_return += reward
        return episode_return

    assert compute_return(np.argmax) > 1.01 * compute_return(lambda _: 0)


@pytest.mark.parametrize("action", [0, 3])
def test_no_rule_causes_outages_under_tight_targets(action):
    env = DiscreteRanking(make_env("paper"))
    env.reset(seed=0)
    infos = [env.step(action if step % 8 > 3 else 0)[-1] for step in range(400)][7::8]
    assert all(info["feasible"] for info in infos)
    assert sum((info["roles"] == 2).sum() for info in infos) > 10


def test_precoder_that_ignores_targets_gets_every_harvester():
    env = DiscreteRanking(make_env("paper", precoder="rzf"))
    env.reset(seed=0)
    assert np.bincount([env.step(0) for _ in range(8)][-1][-1]["roles"]).tolist() == [22, 4, 4]


def test_discrete_actions_reach_every_parameter_value():
    env = DiscreteRanking(frames := RecordFrames(make_env(**ALL_PARAMETERS, n_frames=60)))
    run_random_episode(env)
    values = [set(entry) for entry in np.transpose(frames.actions)[4:].tolist()]
    assert values == [{0, 1, 2}] * 4 + [{0, 1}]


def test_last_discrete_action_selects_no_user_and_the_default_power():
    env = DiscreteRanking(frames := RecordFrames(make_env(**ALL_PARAMETERS)))
    env.reset(seed=0)
    for _ in range(9):
        env.step(5)
    assert frames.actions[0][:4] == [6] * 4
    assert frames.actions[0][-1] == 1


@pytest.mark.parametrize(("entry", "columns"), [(4, [8]), (5, [6, 7]), (7, [4, 5])])
def test_continuous_priority_raises_its_parameter(entry, columns):
    means = []
    for sign in (-1, 1):
        env = ContinuousRanking(frames := RecordFrames(make_env(**ALL_PARAMETERS)))
        env.reset(seed=0)
        for _ in range(10):
            env.step([*NO_GROUP, *sign * np.eye(8)[entry] - [0.3, 0, 1, 1, 0, 0, 0, 0]])
        means.append(np.array(frames.actions)[:, columns].mean())
    assert means[0] < means[1]


def test_added_observation_key_becomes_actions_and_features():
    discrete, continuous = (gym.make(env_id, scenario="suite-2/daylight") for env_id in ENV_IDS)
    # "sunlight" has one number per user, which rises with the index, and "time_of_day" has two.
    assert (discrete.action_space.n, discrete.observation_space.shape) == (8, (13 + 7 * 5 + 3,))
    assert continuous.action_space.shape == (7 + 5,)

    def compute_mean_user(env, action, step_count):
        env.reset(seed=0)
        infos = [env.step(action)[-1] for _ in range(step_count)]
        return np.nonzero([info["roles"] for info in infos if info])[1].mean()

    assert compute_mean_user(discrete, 5, 8) > 17 > 12 > compute_mean_user(discrete, 6, 8)
    means = [compute_mean_user(continuous, [0] * 9 + [-1, 0, weight], 2) for weight in (1, -1)]
    assert means[0] > 17 > 12 > means[1]
    means = [compute_mean_user(continuous, np.eye(12)[group], 2) for group in (5, 6)]
    assert means[0] > 17 > 12 > means[1]
    env = DiscreteRanking(make_task("suite-2/daylight"))
    keys = make_task("suite-2/daylight").reset(seed=0)[0]
    features = 2 * np.r_[0.5, keys["time_of_day"]]
    assert env.reset(seed=0)[0][-3:] == pytest.approx(features / (1 + abs(features) / 8), rel=1e-5)


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_vector_equals_single_environments(env_id):
    envs = gym.make_vec(env_id, 2, scenario="small", n_frames=2)
    env = gym.make(env_id, scenario="small", n_frames=2)
    assert_equal(envs.reset(seed=4)[0][1], env.reset(seed=5)[0])
    for _ in range(2):
        actions = envs.action_space.sample()
        assert_equal([result[1] for result in envs.step(actions)[:4]], env.step(actions[1])[:4])


@pytest.mark.parametrize(
    ("env_id", "invalid_actions"),
    [
        (DISCRETE_ID, [-1, 6, 0.5, [0], None]),
        (CONTINUOUS_ID, [[0] * 9, [np.nan] * 10, "a", [[0] * 10], None]),
    ],
)
def test_invalid_action_changes_nothing_and_copies_continue_alike(env_id, invalid_actions):
    env = gym.make(env_id, scenario="small")
    with pytest.raises(gym.error.ResetNeeded):
        env.step(env.action_space.sample())
    env.reset(seed=0)
    env.step(env.action_space.sample())
    clones = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    for _ in range(5):
        for invalid_action in invalid_actions:
            with pytest.raises(SwiptError, match=r"(?i)action"):
                env.step(invalid_action)
        action = env.action_space.sample()
        assert_equal([clone.step(action) for clone in clones], [env.step(action)] * 2)


def test_step_needs_a_reset_after_the_frame_raises():
    env = gym.make(CONTINUOUS_ID, scenario="small", reward=lambda frame: 1 / 0)
    env.reset(seed=0)
    for error in (ZeroDivisionError, gym.error.ResetNeeded):
        with pytest.raises(error):
            env.step(np.zeros(10))


def test_other_encodings_and_oversized_keys_are_rejected():
    env = make_env("small")
    env.observation_space["wide"] = gym.spaces.Box(0, 1, (8, 257))
    with pytest.raises(SwiptError, match="257"):
        DiscreteRanking(env)
    with pytest.raises(SwiptError, match="needs the action of SwiptGrouping-v0"):
        DiscreteRanking(ScoreAction(make_env()))
    with pytest.raises(SwiptError, match="not a dictionary"):
        DiscreteRanking(gym.wrappers.FlattenObservation(make_env())).reset()


def record_contract(wrapper, name):
    """Return the observations and the frames' actions under a fixed sequence of actions."""
    base_envs = {
        "paper": lambda: make_env("paper", n_frames=10),
        "parameters": lambda: make_env(**ALL_PARAMETERS, n_frames=10),
        "traffic": lambda: make_env("sensors", n_frames=10),
        "fair, with keys": lambda: make_age_env(objective="fair", n_frames=10),
    }
    env = wrapper(frames := RecordFrames(base_envs[name]()))
    observations = [env.reset(seed=0)[0]]
    while len(frames.actions) < 4:
        step = len(observations)
        if wrapper is DiscreteRanking:
            action = step * step // 3 % env.action_space.n
        else:
            action = 0.5 * np.sin(step * np.arange(1, env.action_space.shape[0] + 1))
        observations.append(env.step(action)[0])
    return {"observations": observations, "actions": frames.actions}


@pytest.mark.parametrize("wrapper", [DiscreteRanking, ContinuousRanking])
@pytest.mark.parametrize("name", ["paper", "parameters", "traffic", "fair, with keys"])
def test_observations_and_actions_keep_their_meaning(wrapper, name):
    """Users' saved models depend on these recordings. A change needs new ids, such as "-v1"."""
    actual = record_contract(wrapper, name)
    with np.load(Path(__file__).with_name("contract.npz")) as expected:
        prefix = f"{wrapper.__name__}/{name}"
        assert_equal(actual["actions"], expected[f"{prefix}/actions"])
        assert_allclose(actual["observations"], expected[f"{prefix}/observations"], atol=0.02)
