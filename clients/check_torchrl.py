"""Run TorchRL's spec check and rollouts on a single environment and on vector environments."""

import gymnasium as gym
import torch
import torchrl
from torchrl.envs import GymEnv, GymWrapper, SerialEnv, check_env_specs

from swipt_env.wrappers import ScoreAction

ENV_ID = "SwiptGrouping-v0"
FIELDS = {"scenario": "small", "n_frames": 5, "numeric_info": True}


def check_rollout(name: str, env: torchrl.envs.EnvBase) -> None:
    """Check the specs and a rollout of twelve steps, which crosses two episode boundaries."""
    check_env_specs(env)
    env.set_seed(0)
    next_steps = env.rollout(12, break_when_any_done=False)["next"]
    terminated = next_steps["terminated"].reshape(-1, 12)
    assert all(row.nonzero().ravel().tolist() == [4, 9] for row in terminated)
    assert (next_steps["progress"][next_steps["terminated"]] == 1).all()
    assert next_steps["reward"].sum() > 0
    env.close()
    print(f"TorchRL {torchrl.__version__}: {name} passes check_env_specs and rolls out")


def make_native_vector_env() -> gym.vector.VectorEnv:
    """Return three environments in the autoreset mode that TorchRL prefers."""
    return gym.make_vec(ENV_ID, 3, autoreset_mode="Disabled", **FIELDS)


if __name__ == "__main__":
    torch.manual_seed(0)
    check_rollout("GymEnv", GymEnv(ENV_ID, scenario="small", n_frames=5))
    check_rollout("SerialEnv", SerialEnv(2, lambda: GymEnv(ENV_ID, **FIELDS)))
    check_rollout("GymWrapper of the native vector", GymWrapper(make_native_vector_env()))
    check_rollout(
        "GymWrapper of its ScoreAction", GymWrapper(ScoreAction(make_native_vector_env()))
    )

    # A known limitation: with SameStep autoreset, TorchRL loses the final Dict observation.
    for mode, keywords in (
        (None, {"autoreset_mode": "SameStep"}),
        ("sync", {"vector_kwargs": {"autoreset_mode": "SameStep"}}),
    ):
        next_steps = GymWrapper(gym.make_vec(ENV_ID, 2, mode, **keywords, **FIELDS)).rollout(5)[
            "next"
        ]
        assert next_steps["terminated"][:, -1].all()
        assert not (next_steps["progress"][:, -1] == 1).any()
    print(f"TorchRL {torchrl.__version__}: SameStep loses the final observations")

    torch_env = gym.wrappers.NumpyToTorch(gym.make(ENV_ID, **FIELDS))
    torch_env.reset(seed=0)
    assert torch_env.step(torch.tensor([0, 1, 8, 8]))[4]["rates"].gt(0).sum() == 2
    torch_vector_env = gym.wrappers.vector.NumpyToTorch(gym.make_vec(ENV_ID, 2, **FIELDS))
    torch_vector_env.reset(seed=0)
    assert torch_vector_env.step(torch.tensor([[0, 1, 8, 8]] * 2))[4]["status"].tolist() == [0, 0]
    print(f"Gymnasium {gym.__version__}: NumpyToTorch converts a single step and a batch")
