import copy
import multiprocessing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from helpers import ENV_ID, make_env, wait_until
from numpy.testing import assert_equal
from vector_helpers import EPISODE_LIMITS, collect_history

import agents
from swipt_env import Grouping, SwiptError
from swipt_env.simulation.simulator import Simulator


@pytest.mark.parametrize("episode_limit", EPISODE_LIMITS)
@pytest.mark.parametrize("mode", AutoresetMode)
def test_episodes_match_single_environments(mode, episode_limit):
    fields = {"scenario": "small", "reward": "weighted_sum_rate", **episode_limit}
    native = gym.make_vec(ENV_ID, 5, autoreset_mode=mode, **fields)
    sync = gym.make_vec(ENV_ID, 5, "sync", {"autoreset_mode": mode}, **fields)
    assert type(native).__name__ == "SwiptGroupingVectorEnv"
    assert native.metadata["autoreset_mode"] == mode
    assert native.observation_space == sync.observation_space
    assert_equal(collect_history(native, 20), collect_history(sync, 20))


def test_results_do_not_depend_on_thread_count():
    fields = {
        "scenario": "slow-fading",
        "estimation_error": 0.05,
        "reward": lambda outcome: outcome.rates.max(),
    }
    single_threaded, multi_threaded = (
        collect_history(gym.make_vec(ENV_ID, 13, num_threads=n, **fields), 70) for n in (1, 3)
    )
    assert_equal(single_threaded, multi_threaded)


def test_batched_info_dtypes_match_sync_vector():
    native, sync = (gym.make_vec(ENV_ID, 2, mode).reset(seed=0)[1] for mode in (None, "sync"))
    assert {k: v.dtype for k, v in native.items()} == {k: v.dtype for k, v in sync.items()}
    assert sync["sum_rate"].dtype == sync["target_scale"].dtype == np.float64


def test_invalid_action_names_its_environment_and_changes_none():
    envs = gym.make_vec(ENV_ID, 3, scenario="small")
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(envs.action_space.sample())
    envs.reset(seed=0)
    clone = copy.deepcopy(envs)
    actions = envs.action_space.sample()
    with pytest.raises(SwiptError, match="slot 1 of environment 2"):
        envs.step(actions + 9 * np.eye(3, 4, -1, int) * [0, 1, 0, 0])
    assert_equal(envs.step(actions), clone.step(actions))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_vector_steps_in_a_fork_after_its_threads_have_run():
    envs = gym.make_vec(ENV_ID, 8, scenario="small", num_threads=2)
    collect_history(envs, 2)
    child = multiprocessing.get_context("fork").Process(
        target=collect_history, args=(envs, 2), daemon=True
    )
    child.start()
    wait_until(lambda: not child.is_alive())
    assert child.exitcode == 0


def test_episode_statistics_agree_across_interfaces():
    fields = {"scenario": "small", "n_frames": 5}
    single = gym.wrappers.RecordEpisodeStatistics(make_env(**fields))
    native = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(ENV_ID, 1, **fields))
    venv = agents.SwiptVecEnv(1, **fields)
    single.reset(seed=2)
    native.reset(seed=2)
    venv.seed(2)
    venv.reset()
    action = np.array([[0, 1, 8, 8]])
    for _ in range(2):
        for _ in range(5):
            infos = single.step(action[0])[-1], native.step(action)[-1], venv.step(action)[-1][0]
        returns = [np.ravel(info["episode"]["r"])[0] for info in infos]
        assert returns == pytest.approx([returns[0]] * 3)
        assert [np.ravel(info["episode"]["l"])[0] for info in infos] == [5] * 3
        single.reset()
        native.step(action)


def test_gymnasium_vector_wrappers_apply():
    envs = gym.wrappers.vector.FlattenObservation(gym.make_vec(ENV_ID, 2, scenario="small"))
    envs = gym.wrappers.vector.NormalizeReward(gym.wrappers.vector.NormalizeObservation(envs))
    envs = gym.wrappers.vector.DictInfoToList(envs)
    envs.reset(seed=0)
    obs, *_, infos = envs.step(np.array([[0, 8, 8, 8], [8, 8, 8, 8]]))
    assert obs.shape == (2, 161)
    assert [info["roles"].sum() for info in infos] == [1, 0]


def make_native_and_sync(n=2, **keywords):
    keywords = {"scenario": "small", "n_frames": 2} | keywords
    return gym.make_vec(ENV_ID, n, **keywords), gym.make_vec(ENV_ID, n, "sync", **keywords)


@pytest.mark.parametrize(
    "keywords", [{"max_episode_steps": -1}, {"disable_env_checker": True}, {"numeric_info": True}]
)
def test_vector_accepts_keywords_of_make(keywords):
    assert_equal(*(collect_history(envs, 8) for envs in make_native_and_sync(**keywords)))


def test_unknown_keyword_raises_type_error():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make_vec(ENV_ID, 2, frameskip=1)


def test_attributes_match_sync_vector():
    def collect_attributes(envs):
        envs.reset(seed=[7, 3, 5])
        envs.step(np.array([[0, 1, 8, 8], [2, 8, 8, 8], [3, 4, 8, 8]]))
        envs.reset(options={"reset_mask": np.array([False, False, True])})
        envs.set_attr("tag", ["a", "b", "c"])
        envs.set_attr("shared", 4)
        names = [
            "action_space",
            "observation_space",
            "scenario",
            "n_users",
            "render_mode",
            "tag",
            "shared",
        ]
        return (
            [envs.get_attr(name) for name in names],
            envs.np_random_seed,
            [rng.random() for rng in envs.np_random],
            [allocation and allocation.rates for allocation in envs.get_attr("allocation")],
            [(spec.id, spec.kwargs, spec.max_episode_steps) for spec in envs.get_attr("spec")],
            envs.metadata,
            envs.call("get_wrapper_attr", "tag"),
            envs.call("reset", seed=9),
        )

    native, sync = make_native_and_sync(3, max_episode_steps=5)
    assert_equal(collect_attributes(native), collect_attributes(sync))
    with pytest.raises(AttributeError):
        native.get_attr("missing")
    with pytest.raises(ValueError, match="2 values for 3"):
        native.set_attr("tag", [1, 2])


def test_invalid_seed_changes_no_generator():
    envs = make_native_and_sync()[0]
    envs.reset(seed=7)
    with pytest.raises(gym.error.Error):
        envs.reset(seed=[1, -1])
    assert envs.np_random_seed == (7, 8)


@pytest.mark.parametrize(("mode", "scenario"), [("rgb_array", "room"), ("rgb_array_list", "small")])
def test_rendered_images_match_single_environments(mode, scenario):
    def render_images(envs):
        envs.reset(seed=0)
        envs.step(np.tile(Grouping([0], [1]).to_action(envs.get_attr("scenario")[0]), (2, 1)))
        envs.reset(options={"reset_mask": np.array([True, False])})
        return envs.render()

    native, sync = map(render_images, make_native_and_sync(render_mode=mode, scenario=scenario))
    assert_equal(native, sync)
    assert not np.array_equal(*native)


def test_reward_exception_does_not_consume_an_autoreset():
    failures = []
    envs = make_native_and_sync(reward=lambda outcome: 1 / (not failures))[0]
    actions = np.array([[0, 1, 8, 8]] * 2)
    envs.reset(seed=0)
    envs.step(actions)
    envs.reset(options={"reset_mask": np.array([True, False])})
    envs.step(actions)
    clone = copy.deepcopy(envs)
    failures.append(1)
    with pytest.raises(ZeroDivisionError):
        envs.step(actions)
    failures.clear()
    assert_equal(envs.step(actions), clone.step(actions))


def test_batch_methods_run_the_kernel_once(monkeypatch):
    envs = gym.make_vec(ENV_ID, 9, scenario="small", num_threads=1)
    kernel_calls = []
    run_kernel = Simulator._run_kernel
    monkeypatch.setattr(
        Simulator, "_run_kernel", lambda *arguments: kernel_calls.append(run_kernel(*arguments))
    )
    envs.call("reset", seed=0)
    envs.step(envs.action_space.sample())
    envs.get_attr("allocation")
    envs.render()
    envs.set_attr("tag", 1)
    assert len(kernel_calls) == 2


@pytest.mark.parametrize("method", ["reset", "step"])
def test_sub_environment_cannot_reset_or_step_alone(method):
    with pytest.raises(SwiptError, match="cannot step or reset alone"):
        getattr(gym.make_vec(ENV_ID, 2).envs[0], method)()
