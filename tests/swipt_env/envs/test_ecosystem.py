"""The contract that Gymnasium and its client libraries require of an environment."""

import copy
import functools
import os
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from helpers import ENV_ID, collect_steps, make_env, run_python
from numpy.testing import assert_equal
from stable_baselines3.common import env_checker, env_util
from stable_baselines3.common.vec_env import SubprocVecEnv

import baselines
import swipt_env
from swipt_env import SwiptError

START_METHODS = ("fork", "forkserver", "spawn")


def test_module_prefix_registers_without_importing_optional_packages():
    code = f"""
import sys, gymnasium
env = gymnasium.make("swipt_env:{ENV_ID}", scenario="room", max_power="2", render_mode="rgb_array")
env.reset()
env.step(env.action_space.sample())
packages = {{"torch", "matplotlib", "pint", "pettingzoo", "agents", "baselines", "swipt_bench"}}
print(packages & set(sys.modules))
"""
    assert run_python(code).stdout.strip() == "set()"


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", START_METHODS)
def test_workers_reproduce_the_episode_after_the_parent_has_stepped(method):
    native = gym.make_vec(ENV_ID, 8, scenario="calibrated", num_threads=2)
    native.reset(seed=5)
    actions = np.tile([0, 1, 2, 30, 3, 30, 30, 30], (8, 1))
    worker_count = 2 if method == "fork" else 1  # the other start methods are slow
    expected = native.step(actions)[1][:worker_count]
    factories = [
        functools.partial(gym.make, f"swipt_env:{ENV_ID}", scenario="calibrated")
    ] * worker_count

    # Each library is tested with fork and one other start method.
    if method != "forkserver":
        envs = gym.vector.AsyncVectorEnv(factories, context=method)
        envs.reset(seed=5)
        assert_equal(envs.step(actions[:worker_count])[1], expected)
        envs.close()
    if method != "spawn":
        venv = SubprocVecEnv(factories, start_method=method)
        venv.seed(5)
        venv.reset()
        assert venv.step(actions[:worker_count])[1] == pytest.approx(expected)
        venv.close()


def test_spec_round_trips():
    env = make_env(n_users=12, capacity_range=(5, 9))
    recreated = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert recreated.unwrapped.scenario == env.unwrapped.scenario


@pytest.mark.parametrize("scenario", ["paper", "small"])
def test_gymnasium_and_sb3_checkers_pass_without_warnings(scenario):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")  # no display
        check_env(make_env(scenario).unwrapped)
        env_checker.check_env(make_env(scenario))
    assert not hasattr(make_env().unwrapped, "compute_reward")


@pytest.mark.parametrize("on_infeasible", ["outage", "relax"])
def test_info_types_are_the_same_for_every_status(on_infeasible):
    def get_types(info):
        return {key: (type(value), getattr(value, "dtype", None)) for key, value in info.items()}

    env = make_env(on_infeasible=on_infeasible, n_frames=41)
    first = get_types(env.reset(seed=0)[1])
    steps = [*collect_steps(env, 40), env.step([30] * 8)]
    assert len({step[4]["status"] for step in steps}) == 2
    assert [step[2] for step in steps] == [False] * 40 + [True]
    for _, reward, terminated, truncated, info in steps:
        assert (type(reward), type(terminated), type(truncated)) == (float, bool, bool)
        assert get_types(info) == first
    assert {first[key][0] for key in ("sum_rate", "target_scale")} == {float}


@pytest.mark.parametrize("fields", [{}, {"rician_k": 2, "doppler": 1, "estimation_error": 0.1}])
def test_seed_determines_the_episode(fields):
    reused_env = make_env(**fields)
    seed = 2**64 - 1
    collect_steps(reused_env, 7, seed=1)
    assert_equal(collect_steps(reused_env, 70, seed), collect_steps(make_env(**fields), 70, seed))
    channels = [reused_env.reset(seed=s)[0]["channel"][0] for s in (seed, None, None, seed - 2**32)]
    assert len(set(channels)) == 4


def test_channels_and_capacities_do_not_depend_on_actions():
    env = make_env()
    greedy = collect_steps(env, 70, policy=baselines.make("lb-dhs", env))
    random = collect_steps(env, 70)
    for key in ("channel", "capacity"):
        assert_equal([step[0][key] for step in greedy], [step[0][key] for step in random])


def test_mutating_step_results_does_not_affect_the_environment():
    env = make_env()
    reference_env = make_env()
    expected = collect_steps(reference_env, 3)
    obs, info = env.reset(seed=0)
    env.action_space.seed(0)
    for step in expected:
        for array in [*obs.values(), *info.values()]:
            if isinstance(array, np.ndarray):
                array[:] = 7
        obs, _, _, _, info = result = env.step(env.action_space.sample())
        assert_equal(result, step)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_mid_episode_copy_continues_identically(clone):
    env = make_env("slow-fading", render_mode="rgb_array", estimation_error=0.1)
    collect_steps(env, 20)
    env.render()
    reference_env = clone(env)
    for _ in range(80):
        action = env.action_space.sample()
        assert_equal(reference_env.step(action), env.step(action))
    assert_equal(reference_env.reset(), env.reset())


@pytest.mark.parametrize("action", [[0, 30, 30, 30, 30, 30, 30, 30], [30] * 4 + [0, 1, 2, 3]])
def test_observation_stays_in_space_with_empty_and_full_batteries(action):
    env = make_env("wireless-powered", n_frames=150)
    env.reset(seed=0)
    observations = [env.step(action)[0] for _ in range(150)]
    assert all(env.observation_space.contains(obs) for obs in observations)
    assert observations[-1]["average_rate"].min() == -1
    assert observations[-1]["charge"][0] in (0, 1)
    assert observations[-1]["progress"] == 1


@pytest.mark.parametrize("dtype", [list, np.uint8, np.int32, np.uint64, np.float32])
def test_integer_valued_actions_of_any_dtype_are_accepted(dtype):
    env = make_env()
    action = [5, 5, 30, 7, 7, 9, 30, 9]
    env.reset(seed=0)
    roles = env.step(action if dtype is list else np.array(action, dtype))[4]["roles"]
    assert {int(user): roles[user] for user in np.flatnonzero(roles)} == {5: 1, 7: 1, 9: 2}
    assert swipt_env.Grouping.from_action(action, env.unwrapped.scenario) == swipt_env.Grouping(
        [5, 7], [9]
    )


@pytest.mark.parametrize("value", [1.5, np.nan, np.inf, -1, 31, 2**63 - 1])
def test_invalid_slot_is_named_and_changes_nothing(value):
    env = make_env()
    reference_env = make_env()
    for item in (env, reference_env):
        item.reset(seed=0)
    with pytest.raises(SwiptError, match="slot 6"):
        env.step([0, 1, 2, 3, 4, 5, value, 7])
    for action in ([1, 2, 3], None, ["a"] * 8, [[1], 2], [True] * 8):
        with pytest.raises(SwiptError, match="slot"):
            env.step(action)
    assert_equal(env.step(range(8)), reference_env.step(range(8)))


def test_reward_exception_changes_nothing():
    env = make_env(reward=lambda outcome: 1 / int(outcome.roles.sum()))
    reference_env = make_env()
    for item in (env, reference_env):
        item.reset(seed=0)
    with pytest.raises(ZeroDivisionError):
        env.unwrapped.step([30] * 8)
    assert_equal(env.step(range(8))[0], reference_env.step(range(8))[0])


def test_step_outside_an_episode_raises_reset_needed():
    env = make_env(n_frames=1).unwrapped
    with pytest.raises(gym.error.ResetNeeded, match="before the first"):
        env.step(range(8))
    collect_steps(env, 1)
    with pytest.raises(gym.error.ResetNeeded, match="ended"):
        env.step(range(8))


def test_continuing_task_is_truncated_and_not_terminated():
    obs, _, terminated, truncated, _ = collect_steps(
        make_env(n_frames=None, max_episode_steps=3), 3
    )[-1]
    assert (terminated, truncated, obs["progress"]) == (False, True, 0)


def test_torchrl_frameskip_probe_raises_type_error():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        make_env(frameskip=1)


def test_unknown_reset_options_are_tolerated():
    assert_equal(
        make_env().reset(seed=0, options={"minari_autoseed": False}), make_env().reset(seed=0)
    )


def test_flattened_observation_is_a_float32_box():
    env = gym.wrappers.FlattenObservation(make_env())
    obs, _ = env.reset(seed=0)
    assert obs.dtype == env.observation_space.dtype == np.float32
    assert obs.shape == (960 + 4 * 30 + 1,)
    assert env.observation_space.contains(obs)


def test_normalize_observation_requires_flattening():
    with pytest.raises((AssertionError, TypeError, ValueError)):
        gym.wrappers.NormalizeObservation(make_env()).reset(seed=0)
    env = gym.wrappers.NormalizeObservation(gym.wrappers.FlattenObservation(make_env()))
    assert np.isfinite(collect_steps(env, 3)[-1][0]).all()


def test_sb3_make_vec_env_renders_images():
    venv = env_util.make_vec_env(ENV_ID, 2, seed=0)
    venv.reset()
    assert venv.get_images()[0].shape == (448, 800, 3)


def test_constructor_accepts_rllib_config_dictionary():
    class EnvContext(dict):
        worker_index = 0

    config = EnvContext(
        scenario="small", n_frames=30, reward="proportional_fair", numeric_info=True
    )
    assert_equal(
        collect_steps(swipt_env.SwiptGroupingEnv(config), 3), collect_steps(make_env(**config), 3)
    )
    assert len(config) == 4
    assert swipt_env.SwiptGroupingEnv({}).scenario == swipt_env.load_scenario("paper")
    with pytest.raises(SwiptError, match="n_users"):
        swipt_env.SwiptGroupingEnv({"n_user": 3})


def test_unconverged_frame_warns_and_is_an_outage():
    # The solver converges on every known frame, so run it uncompiled with an iteration limit of 0.
    code = f"""
import gymnasium as gym, numpy as np, pytest, swipt_env
from swipt_env.solver import barrier

def reset_and_step(env, action):
    before = env.reset(seed=0)[1]["battery"]
    _, reward, _, _, info = env.step(action)
    return before, reward, info

keywords = dict(scenario="small", harvest_target=35)
single, vector = gym.make("{ENV_ID}", **keywords), gym.make_vec("{ENV_ID}", 2, **keywords)
hard, easy = [0, 1, 2, 3], [0, 1, 8, 8]
assert reset_and_step(single, hard)[2]["status"] == "optimal"
barrier._MAX_ITERATIONS = 0
with pytest.warns(swipt_env.ConvergenceWarning):
    before, reward, info = reset_and_step(single, hard)
assert (info["status"], info["feasible"], reward) == ("unconverged", False, 0)
assert not info["rates"].any() and not info["received_power"].any()
assert np.array_equal(info["battery"], before)
assert single.step(easy)[1] > 0
with pytest.warns(swipt_env.ConvergenceWarning):
    before, rewards, infos = reset_and_step(vector, np.array([hard, easy]))
assert infos["status"].tolist() == ["unconverged", "optimal"]
assert rewards[0] == 0 < rewards[1] and np.array_equal(infos["battery"][0], before[0])
"""
    run_python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
