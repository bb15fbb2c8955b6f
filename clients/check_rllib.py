"""Check that RLlib's in-process runner samples episodes, without starting a cluster."""

import gymnasium as gym
import numpy as np
import ray
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.connectors.env_to_module import FlattenObservations
from ray.rllib.env.env_context import EnvContext
from ray.rllib.env.single_agent_env_runner import SingleAgentEnvRunner

from swipt_env import SwiptGroupingEnv


def reject_ray_init(*args: object, **kwargs: object) -> None:
    """Replace `ray.init`, which Ray would otherwise call implicitly."""
    raise RuntimeError("This check must not start Ray.")


ray.init = reject_ray_init
assert SwiptGroupingEnv(EnvContext({"scenario": "small"}, worker_index=0)).n_users == 8

for scenario in ("small", "room"):
    config = (
        PPOConfig()
        .environment(SwiptGroupingEnv, env_config={"scenario": scenario, "n_frames": 10})
        .env_runners(
            num_env_runners=0,
            num_envs_per_env_runner=2,
            env_to_module_connector=lambda *args, **kwargs: FlattenObservations(),
        )
        .debugging(seed=0)
    )
    runner = SingleAgentEnvRunner(config=config)
    episodes = runner.sample(num_episodes=4)
    runner.stop()
    assert [(len(episode), episode.is_terminated) for episode in episodes] == [(10, True)] * 4
    for episode in episodes:
        rates = [info["sum_rate"] for info in episode.get_infos()[1:]]
        assert np.allclose(rates, episode.get_rewards())
    assert sum(episode.get_return() for episode in episodes) > 0
    print(f"RLlib {ray.__version__}, Gymnasium {gym.__version__}: PPO's runner samples {scenario}")
assert not ray.is_initialized()
