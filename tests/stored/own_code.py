"""A user's own code, as the stored files know it. They hold its digests, so never edit it."""

import gymnasium as gym
import numpy as np

import baselines


def matched_filter(info_channels, harvest_channels, power, targets, weights):
    beams = info_channels.conj().mT
    return beams * np.sqrt(power) / (np.linalg.norm(beams) or 1.0)


class Rayleigh:
    def __init__(self, gain):
        self.gain = gain

    def sample(self, rng, shape):
        return self.gain * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


class Age(gym.Wrapper):
    """The reward is less for each frame that a user has waited for data."""

    def __init__(self, env):
        super().__init__(env)
        box = gym.spaces.Box(0, np.inf, env.observation_space["charge"].shape, np.float32)
        self.observation_space = gym.spaces.Dict({**env.observation_space, "age": box})

    def reset(self, **arguments):
        obs, info = self.env.reset(**arguments)
        self.age = np.zeros_like(obs["charge"], np.float32)
        return obs | {"age": self.age}, info

    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action)
        self.age = np.where(info["rates"] > 0, 0, self.age + 1)
        mean = float(self.age.mean())
        info = info | {"metrics": {"age": mean}}
        return obs | {"age": self.age}, reward - mean, terminated, truncated, info


def make_env():
    fields = {"n_frames": 40, "precoder": matched_filter, "channel": Rayleigh(0.7)}
    return Age(gym.make("SwiptGrouping-v0", scenario="small", **fields))


def make_policy(env):
    return baselines.make("round-robin", env)
