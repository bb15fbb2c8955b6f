"""The energy schedule's price factor."""

import dataclasses

import numpy as np
import pytest
from helpers import decode_observation, make_env

import agents
from agents.neural.frame import ScaledConstants, ScaledFrame
from agents.training.ppo import PpoLearner
from swipt_env import load_scenario


def make_frame(env, obs, **changes):
    state = decode_observation(env, {key: value[None] for key, value in obs.items()})
    constants = ScaledConstants(env.unwrapped.scenario)
    return ScaledFrame(constants, dataclasses.replace(state, **changes))


@pytest.mark.parametrize(
    ("charge", "expected", "tolerance"),
    [
        (0.5, 1, 1e-4),
        (0.5 / 1.15, 2, 0.03),
        (0.5 * 1.15, 0.5, 0.03),
        (0, np.exp(2), 1e-6),
        (1, np.exp(-2), 1e-6),
    ],
)
def test_price_factor_is_one_on_schedule_and_rises_with_the_shortage(charge, expected, tolerance):
    env = make_env("paper")
    obs, _ = env.reset(seed=0)
    frame = make_frame(env, obs, progress=np.array([0.5]), charge=np.full((1, 30), charge))
    assert frame.price_factor.item() == pytest.approx(expected, rel=tolerance)


def test_only_built_in_objectives_use_the_scheduled_price(tmp_path, monkeypatch):
    flags = []
    original_update = PpoLearner.update

    def record_flags(learner):
        flags.append([model.env.uses_scheduled_price for model in learner._models])
        original_update(learner)

    monkeypatch.setattr(PpoLearner, "update", record_flags)
    sources = [load_scenario("small", n_frames=5), lambda: make_env("small", n_frames=5)]
    agents.train(tmp_path, sources, steps=1, options={"n_envs": 2, "batch_size": 16})
    assert flags == [[True, False]]
