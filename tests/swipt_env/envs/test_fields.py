"""Every way of setting a scenario field on an environment raises."""

import gymnasium as gym
import pytest
from helpers import ENV_ID, make_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import agents
import swipt_env
from swipt_env import Scenario, SwiptError
from swipt_env.wrappers import RoleAction, ScoreAction, SequentialPicks

ENV_FACTORIES = {
    "single": make_env,
    "task": lambda: swipt_env.make_task("suite-2/thrift"),
    "wrapped": lambda: ScoreAction(make_env()),
    "native": lambda: gym.make_vec(ENV_ID, 2),
    "sub_env": lambda: gym.make_vec(ENV_ID, 2).envs[1],
    "wrapped-native": lambda: SequentialPicks(gym.make_vec(ENV_ID, 2)),
    "sb3": lambda: agents.SwiptVecEnv(2),
    "parallel": swipt_env.parallel_env,
}
VECTOR_FACTORIES = {
    "sync": lambda: gym.make_vec(ENV_ID, 2, "sync", max_episode_steps=5),
    "dummy": lambda: DummyVecEnv([ENV_FACTORIES["single"]]),
    "normalised": lambda: VecNormalize(agents.SwiptVecEnv(RoleAction(gym.make_vec(ENV_ID, 2)))),
} | {name: ENV_FACTORIES[name] for name in ("native", "wrapped-native", "sb3")}


@pytest.mark.parametrize("kind", ENV_FACTORIES)
def test_field_assignment_raises(kind):
    env = ENV_FACTORIES[kind]()
    for name in Scenario.model_fields:
        with pytest.raises(SwiptError, match=f"Make a new one with {name}="):
            setattr(env, name, 123)


@pytest.mark.parametrize("kind", VECTOR_FACTORIES)
def test_set_attr_raises(kind):
    envs = VECTOR_FACTORIES[kind]()
    with pytest.raises(SwiptError, match="max_power"):
        envs.set_attr("max_power", 1e6)
    assert set(envs.get_attr("max_power")) == {11}
    with pytest.raises(AttributeError):
        envs.set_attr("scenario", Scenario(max_power=3))


def test_set_wrapper_attr_raises_through_other_wrappers():
    env = gym.wrappers.FlattenObservation(make_env(max_episode_steps=5))
    with pytest.raises(SwiptError, match="harvest_target"):
        env.set_wrapper_attr("harvest_target", 1)
    assert env.get_wrapper_attr("harvest_target") == 25


def test_subclass_declares_an_attribute_with_a_field_name():
    class CustomEnv(swipt_env.SwiptGroupingEnv):
        speed = None

        def __init__(self):
            self.speed = "fast"
            with pytest.raises(SwiptError, match="max_power"):
                self.max_power = 3
            super().__init__("small")
            self.n_users = self.scenario.n_users

    env = CustomEnv()
    assert (env.speed, env.n_users, env.scenario.speed) == ("fast", 8, 0)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("single", "reward"),
        ("sub_env", "reward"),
        ("native", "reward"),
        ("native", "num_threads"),
        ("native", "autoreset_mode"),
        ("native", "max_episode_steps"),
        ("parallel", "shared_reward"),
    ],
)
def test_constructor_argument_is_read_only(kind, name):
    with pytest.raises(AttributeError, match=name):
        setattr(ENV_FACTORIES[kind](), name, 1)


@pytest.mark.parametrize("kind", ["single", "native", "parallel"])
def test_reset_rejects_a_field_as_an_option(kind):
    with pytest.raises(SwiptError, match="initial_charge"):
        ENV_FACTORIES[kind]().reset(options={"initial_charge": 0.5})
