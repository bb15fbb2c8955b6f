"""Check that Minari records episodes, which replay in the environment that it recovers."""

import os
import tempfile

import gymnasium as gym
import minari
import numpy as np

import baselines
from swipt_env.wrappers import SequentialPicks


def check_round_trip(name: str, env: gym.Env, scheduler: str | None) -> None:
    """Record two episodes with their infos, load them, and replay their actions."""
    collector = minari.DataCollector(env, record_infos=True)
    policy = baselines.make(scheduler, env) if scheduler else lambda _: env.action_space.sample()
    for seed in (0, 1):
        obs, _ = collector.reset(seed=seed)
        terminated = False
        while not terminated:
            obs, _, terminated, _, _ = collector.step(policy(obs))
    metadata = dict.fromkeys(("author", "author_email", "code_permalink", "description"), "none")
    collector.create_dataset(f"swipt/{name}-v0", env, scheduler or "random", **metadata)

    dataset = minari.load_dataset(f"swipt/{name}-v0")
    recovered_env = dataset.recover_environment()
    assert dataset.total_episodes == 2
    for seed, episode in enumerate(dataset):
        recovered_env.reset(seed=seed)
        rewards = [recovered_env.step(action)[1] for action in episode.actions]
        assert rewards == episode.rewards.tolist()
        assert np.array_equal(episode.infos["sum_rate"][1:], episode.rewards)
        assert episode.rewards.any()
    print(f"Minari {minari.__version__}: {name} is recorded, recovered and replayed")


with tempfile.TemporaryDirectory() as directory:
    os.environ["MINARI_DATASETS_PATH"] = directory
    for scenario in ("small", "room"):
        check_round_trip(
            scenario, gym.make("SwiptGrouping-v0", scenario=scenario, n_frames=20), "lb-chs"
        )
    numeric_info_env = gym.make(
        "SwiptGrouping-v0", scenario="small", n_frames=20, numeric_info=True
    )
    check_round_trip("picks", SequentialPicks(numeric_info_env), None)
