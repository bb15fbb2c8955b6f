"""Check that `RecordVideo` writes one video per episode. MoviePy needs an older Pillow."""

import tempfile
from importlib.metadata import version
from pathlib import Path

import gymnasium as gym

import swipt_env  # noqa: F401

with tempfile.TemporaryDirectory() as directory:
    env = gym.make("SwiptGrouping-v0", scenario="small", n_frames=3, render_mode="rgb_array")
    env = gym.wrappers.RecordVideo(env, f"{directory}/videos", lambda episode: True)
    for seed in range(2):
        env.reset(seed=seed)
        for _ in range(3):
            env.step(env.action_space.sample())
    env.close()
    sizes = [video.stat().st_size for video in Path(directory).glob("*/*.mp4")]
assert len(sizes) == 2
assert min(sizes) > 1000
print(f"MoviePy {version('moviepy')}: RecordVideo records two episodes")
