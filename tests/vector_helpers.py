"""Records the steps of vector environments, for comparison by `assert_equal`."""

import numpy as np
from gymnasium.vector import AutoresetMode

EPISODE_LIMITS = [{"n_frames": 7}, {"n_frames": None, "max_episode_steps": 7}]


def copy_info(info):
    """Return a copy for `assert_equal`, which recurses into lists but not into object arrays."""
    if isinstance(info, dict):
        return {key: copy_info(value) for key, value in info.items()}
    return info.tolist() if info.dtype == object else info.copy()


def collect_history(envs, step_count=40, masks=False):
    obs, info = envs.reset(seed=11)
    envs.action_space.seed(0)
    history = [(obs, copy_info(info))]
    for step in range(step_count):
        *result, info = envs.step(envs.action_space.sample())
        history.append((result, copy_info(info), masks and envs.call("action_masks")))
        ended = result[2] | result[3]
        if step == 2:  # desynchronise the episodes
            ended = ended | (np.arange(envs.num_envs) % 2 == 0)
        if ended.any() and (step == 2 or envs.metadata["autoreset_mode"] == AutoresetMode.DISABLED):
            obs, info = envs.reset(options={"reset_mask": ended})
            history.append((obs, copy_info(info)))
    return history
