import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode
from helpers import ENV_ID, make_env
from numpy.testing import assert_equal
from stable_baselines3.common.env_checker import check_env
from vector_helpers import collect_history

from agents import CandidateFeatures
from swipt_env import Grouping, SwiptError
from swipt_env.wrappers import RoleAction, ScoreAction, SequentialPicks

WRAPPERS = [RoleAction, ScoreAction, SequentialPicks]
# Three users, two slots of each kind, and more levels than users. Level 1 has the index 2.
LEVEL_FIELDS = {"scenario": "room", "n_users": 3, "n_tx": 4, "max_harvesters": 2}
LEVEL_FIELDS["target_levels"] = (0, 0.5, 1, 1.5, 2)
ALL_PARAMETER_FIELDS = LEVEL_FIELDS | {"split_levels": (0, 0.3, 0.6), "power_split": (0, 0.6, 0.3)}
ALL_PARAMETER_FIELDS["power_levels"] = (0.8, 1)


def make_started_env(wrapper):
    env = wrapper(make_env("small", harvest_target=0))
    env.reset(seed=0)
    return env


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrapper", [RoleAction, ScoreAction, SequentialPicks])
def test_sb3_checker_passes_and_nan_action_raises(wrapper):
    check_env(make_started_env(wrapper))
    with pytest.raises(SwiptError):
        make_started_env(wrapper).step(
            np.full(make_started_env(wrapper).action_space.shape, np.nan)
        )


@pytest.mark.parametrize("sub_action", [-1, 9, np.int64(9), True, 0.5])
def test_sub_action_outside_the_space_raises(sub_action):
    with pytest.raises(SwiptError, match="integer"):
        make_started_env(SequentialPicks).step(sub_action)


def test_most_extreme_scores_get_the_slots():
    info = make_started_env(ScoreAction).step([0.5, 0.9, 0.7, 0.3, -0.3, -0.6, 0, 0])[-1]
    assert info["roles"].tolist() == [0, 1, 1, 0, 0, 2, 0, 0]


def test_role_overflow_prefers_lowest_average_rate_and_charge():
    env = make_started_env(RoleAction)
    assert env.step([1, 1, 1, 0, 2, 2, 2, 0])[-1]["roles"].tolist() == [1, 1, 0, 0, 2, 2, 0, 0]
    assert env.step([1, 0, 1, 1, 2, 0, 2, 2])[-1]["roles"].tolist() == [0, 0, 1, 1, 0, 0, 2, 2]


def test_sub_actions_update_masks_and_the_last_steps_the_frame():
    env = make_started_env(SequentialPicks)
    base_env = make_started_env(lambda env: env)
    for sub_action in (3, 8, 5):
        obs, reward, *_ = env.step(sub_action)
        assert reward == 0
    assert np.flatnonzero(~env.action_masks()).tolist() == [3, 5]
    assert obs["picked"].tolist() == [0, 0, 0, 1, 0, -1, 0, 0]
    assert obs["slot"].tolist() == [0, 0, 0, 1]
    assert env.step(1)[1] == base_env.step([3, 8, 5, 1])[1] > 0
    assert env.action_masks().all()


def test_info_has_the_mask_of_the_next_sub_action():
    env = SequentialPicks(make_env("small"))
    infos = [env.reset(seed=0)[1], *(env.step(sub_action)[-1] for sub_action in (3, 8, 5, 1))]
    masked = [np.flatnonzero(info["action_mask"] == 0).tolist() for info in infos]
    assert masked == [[], [3], [3], [3, 5], []]
    assert {env.action_space.sample(infos[3]["action_mask"]) for _ in range(60)}.isdisjoint({3, 5})


@pytest.mark.parametrize(
    ("wrapper", "steps"),
    [
        (ScoreAction, [[-0.9, 1, -0.5, 0.3, -1, -0.3]]),
        (ScoreAction, [[-np.inf, np.inf, -0.5, 0.59, np.inf, -0.59]]),
        (RoleAction, [[5, 1, 3]]),
        (SequentialPicks, [1, 3, 0, 2, 3, 1]),
    ],
)
def test_each_encoding_selects_levels(wrapper, steps):
    env = wrapper(make_env(**LEVEL_FIELDS))
    base_env = make_env(**LEVEL_FIELDS)
    env.reset(seed=0)
    base_env.reset(seed=0)
    expected = base_env.step(Grouping([1], [0, 2], [3, 1]).to_action(base_env.unwrapped.scenario))[
        4
    ]
    assert expected["feasible"]
    info = [env.step(step) for step in steps][-1][4]
    info.pop("action_mask", None)
    assert_equal(info, expected)


@pytest.mark.parametrize(
    ("wrapper", "steps"),
    [
        (ScoreAction, [[0.5, 1, -0.5, 0, 0, -0.3, 0.4, 0.3, -1, -0.1]]),
        (RoleAction, [[1, 1, 3, 2, 1, 0, 0]]),
        (SequentialPicks, [1, 0, 2, 3, 1, 2, 1, 2, 0]),
    ],
)
def test_each_encoding_selects_split_ratios_and_power(wrapper, steps):
    env = wrapper(make_env(**ALL_PARAMETER_FIELDS))
    base_env = make_env(**ALL_PARAMETER_FIELDS)
    env.reset(seed=0)
    base_env.reset(seed=0)
    grouping = Grouping([1, 0], [2], [1], splits=[1, 2], power=0)
    expected = base_env.step(grouping.to_action(base_env.unwrapped.scenario))[4]
    info = [env.step(step) for step in steps][-1][4]
    for key in ("rates", "received_power", "transmit_power"):
        assert info[key] == pytest.approx(expected[key], rel=1e-3)
    assert info["received_power"].all()


def test_invalid_parameter_entry_is_named_in_the_error():
    scores = ScoreAction(make_env(**ALL_PARAMETER_FIELDS))
    roles = RoleAction(make_env(**ALL_PARAMETER_FIELDS))
    scores.reset()
    roles.reset()
    for entry, cause in ((7, r"action\[7\] is NaN"), (9, r"action\[9\] is NaN")):
        with pytest.raises(SwiptError, match=cause):
            scores.step(np.where(np.arange(10) == entry, np.nan, 0))
    with pytest.raises(SwiptError, match="slot 4"):
        roles.step([1, 1, 1, 0, 3, 0, 0])


def test_split_and_power_sub_actions_are_masked_and_observed():
    env = SequentialPicks(make_env(**ALL_PARAMETER_FIELDS | {"max_harvesters": 0}))
    env.reset(seed=0)
    obs = [env.step(sub_action) for sub_action in (2, 3)][-1][0]
    assert (obs["receiver"].tolist(), env.action_masks().tolist()) == ([0, 0, 1], [1, 1, 1, 0])
    obs = env.step(3)[0]  # masked, so user 2 gets its default
    assert obs["split"] == pytest.approx([0, 0, 2 / 3])
    assert (obs["receiver"].any(), env.action_masks().sum()) == (False, 1)
    assert env.observation_space.contains(env.step(0)[0])
    assert env.action_masks().tolist() == [1, 1, 0, 0]


def test_level_sub_actions_are_masked_and_observed():
    env = SequentialPicks(make_env(**LEVEL_FIELDS))
    env.reset(seed=0)
    assert env.action_space.n == 5
    assert env.action_masks().tolist() == [True, True, True, True, False]
    for sub_action in (1, 4, 2, 1):  # the second and the last are masked
        obs = env.step(sub_action)[0]
    assert (obs["harvester"].tolist(), env.action_masks().all()) == ([0, 0, 1], True)
    obs = env.step(3)[0]
    assert obs["level"] == pytest.approx([0, 0, 0.8])
    assert (obs["harvester"].any(), np.flatnonzero(env.action_masks()).tolist()) == (False, [2])
    assert env.step(4)[4]["roles"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("fields", [{"target_levels": (2,)}, {"max_harvesters": 0}])
def test_fixed_level_does_not_extend_the_spaces(wrapper, fields):
    env, base_env = (
        wrapper(make_env(**LEVEL_FIELDS | fields | extra))
        for extra in ({}, {"target_levels": None, "harvest_target": 0})
    )
    assert env.action_space == base_env.action_space
    assert env.observation_space.keys() == base_env.observation_space.keys()


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    "fields",
    [
        {"scenario": "small", "n_frames": 3},
        {"scenario": "small", "n_frames": 2, "n_users": 2, "max_harvesters": 1, "n_tx": 2},
        ALL_PARAMETER_FIELDS | {"n_frames": 2, "numeric_info": True},
        {"scenario": "sensors", "n_frames": 2, "numeric_info": True, "objective": "fair"},
    ],
)
def test_vector_wrapper_matches_sync_vector_of_single_wrappers(wrapper, mode, fields):
    native = wrapper(gym.make_vec(ENV_ID, 3, autoreset_mode=mode, **fields))
    sync = gym.make_vec(ENV_ID, 3, "sync", {"autoreset_mode": mode}, [wrapper], **fields)
    assert native.action_space == sync.action_space
    assert native.observation_space == sync.observation_space
    assert native.get_attr("action_space") == sync.get_attr("action_space")
    masks = wrapper is SequentialPicks
    step_count = 40 if masks else 12  # several episodes, of which the first is cut short
    assert_equal(*(collect_history(envs, step_count, masks) for envs in (native, sync)))


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_invalid_batch_changes_nothing(wrapper):
    envs = wrapper(gym.make_vec(ENV_ID, 2, **LEVEL_FIELDS))
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(envs.action_space.sample())
    envs.reset(seed=0)
    clone = copy.deepcopy(envs)
    for _ in range(7):
        actions = envs.action_space.sample()
        for invalid in (actions[:1], actions * np.nan, [[1], 2], None):
            with pytest.raises(SwiptError):
                envs.step(invalid)
        assert_equal(envs.step(actions), clone.step(actions))


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_vector_wrapper_accepts_sync_vector_env(wrapper):
    vectors = (
        wrapper(gym.make_vec(ENV_ID, 1, mode, n_frames=2, **LEVEL_FIELDS))
        for mode in (None, "sync")
    )
    assert_equal(*(collect_history(envs, 20) for envs in vectors))


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_wrapped_spec_round_trips(wrapper):
    spec = wrapper(make_env("small")).spec
    assert (
        spec.additional_wrappers[0].entry_point == f"swipt_env.wrappers.actions:{wrapper.__name__}"
    )
    assert type(gym.make(EnvSpec.from_json(spec.to_json()))) is wrapper


@pytest.mark.parametrize("vector", [False, True])
def test_numeric_info_has_fixed_keys_and_counts_each_frame_once(vector):
    def get_shapes_and_dtypes(info):
        return {key: (np.shape(value), np.asarray(value).dtype) for key, value in info.items()}

    fields = {"scenario": "small", "n_frames": 30, "numeric_info": True}
    env = SequentialPicks(gym.make_vec(ENV_ID, 2, **fields) if vector else make_env(**fields))
    last = first = env.reset(seed=0)[1]
    assert {dtype.kind for _, dtype in get_shapes_and_dtypes(first).values()} == set("bif")
    env.action_space.seed(0)
    statuses = set()
    for step in range(120):
        _, reward, _, _, info = env.step(env.action_space.sample())
        assert get_shapes_and_dtypes(info) == get_shapes_and_dtypes(first)
        assert_equal(info["sum_rate"], reward)
        if step % 4 < 3:
            assert_equal(info["battery"], last["battery"])
            assert not info["roles"].any()
        last = info
        statuses.update(np.ravel(info["status"]).tolist())
    assert statuses == {0, 2}
    with pytest.raises(SwiptError, match="numeric_info"):
        make_env(numeric_info="false")


@pytest.mark.parametrize("wrapper", [SequentialPicks, CandidateFeatures])
def test_vector_call_matches_sync_vector_of_single_wrappers(wrapper):
    native = wrapper(gym.make_vec(ENV_ID, 2, **LEVEL_FIELDS))
    sync = gym.make_vec(ENV_ID, 2, "sync", wrappers=[wrapper], **LEVEL_FIELDS)
    for envs in (native, sync):
        envs.reset(seed=0)
        envs.step([0, 1])
    for name in ("action_masks", "action_space", "n_users"):
        assert_equal(native.call(name), sync.call(name))


def test_sub_actions_are_kept_if_the_frame_raises():
    def raise_error(outcome):
        raise ArithmeticError

    envs = SequentialPicks(gym.make_vec(ENV_ID, 2, scenario="small", reward=raise_error))
    envs.reset(seed=0)
    for sub_action in range(3):
        envs.step([sub_action, sub_action])
    envs.reset(options={"reset_mask": np.array([False, True])})
    with pytest.raises(ArithmeticError):
        envs.step([3, 3])
    assert [np.flatnonzero(~row).tolist() for row in envs.action_masks()] == [[0, 1, 2], []]
