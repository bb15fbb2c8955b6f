"""Single-file PPO, to read and modify: python examples/ppo.py [STEPS] [SEED] [SCENARIO].

Nothing in the training loop is specific to this environment, apart from its id. The trained actor
then goes into the benchmark as a function from an observation to an action.
"""

import sys
from typing import Any

import gymnasium as gym
import torch
from torch import Tensor, nn
from torch.distributions import Categorical

import swipt_bench

ENV_ID = "SwiptGroupingDiscrete-v0"
ENV_COUNT = 16
ROLLOUT_STEPS = 128
EPOCH_COUNT = 4
MINIBATCH_SIZE = 512
GAMMA = 0.9
GAE_LAMBDA = 0.8
CLIP_RANGE = 0.2
VALUE_COEFFICIENT = 0.5
MAX_GRADIENT_NORM = 0.5
LEARNING_RATE = 2e-3


def make_mlp(input_size: int, output_size: int) -> nn.Sequential:
    """Return a network with two hidden layers."""
    return nn.Sequential(
        nn.Linear(input_size, 64),
        nn.Tanh(),
        nn.Linear(64, 64),
        nn.Tanh(),
        nn.Linear(64, output_size),
    )


def train_actor(step_count: int, seed: int, scenario: str) -> nn.Module:
    """Run PPO, and return the network that maps observations to the actions' logits."""
    torch.manual_seed(seed)
    envs: Any = gym.make_vec(
        ENV_ID, ENV_COUNT, vector_kwargs={"autoreset_mode": "SameStep"}, scenario=scenario
    )
    envs = gym.wrappers.vector.RecordEpisodeStatistics(envs)
    observation_size = envs.single_observation_space.shape[0]
    actor = make_mlp(observation_size, envs.single_action_space.n)
    critic = make_mlp(observation_size, 1)
    parameters = [*actor.parameters(), *critic.parameters()]
    optimizer = torch.optim.Adam(parameters, LEARNING_RATE)

    observations = torch.zeros(ROLLOUT_STEPS + 1, ENV_COUNT, observation_size)
    actions = torch.zeros(ROLLOUT_STEPS, ENV_COUNT, dtype=torch.long)
    rewards, dones, log_probs, advantages = torch.zeros(4, ROLLOUT_STEPS, ENV_COUNT)
    observations[-1] = torch.from_numpy(envs.reset(seed=seed * ENV_COUNT)[0])

    for elapsed_steps in range(0, step_count, ROLLOUT_STEPS * ENV_COUNT):
        optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - elapsed_steps / step_count)

        # Collect a rollout.
        observations[0] = observations[-1]
        for step in range(ROLLOUT_STEPS):
            with torch.no_grad():
                distribution = Categorical(logits=actor(observations[step]))
            actions[step] = distribution.sample()
            log_probs[step] = distribution.log_prob(actions[step])
            obs, reward, terminated, truncated, infos = envs.step(actions[step].numpy())
            observations[step + 1] = torch.from_numpy(obs)
            rewards[step] = torch.from_numpy(reward)
            dones[step] = torch.from_numpy(terminated | truncated)
            if "episode" in infos:
                mean_return = infos["episode"]["r"][infos["_episode"]].mean()
                print(f"step {elapsed_steps + (step + 1) * ENV_COUNT}: return {mean_return:.0f}")

        # Generalised advantage estimation.
        with torch.no_grad():
            values = critic(observations)[..., 0]
        advantage = torch.zeros(ENV_COUNT)
        for step in reversed(range(ROLLOUT_STEPS)):
            discount = GAMMA * (1 - dones[step])
            td_error = rewards[step] + discount * values[step + 1] - values[step]
            advantage = advantages[step] = td_error + discount * GAE_LAMBDA * advantage

        # Optimise the clipped surrogate objective.
        batch = observations[:-1], actions, log_probs, advantages, advantages + values[:-1]
        for _ in range(EPOCH_COUNT):
            for indexes in torch.randperm(ROLLOUT_STEPS * ENV_COUNT).split(MINIBATCH_SIZE):
                minibatch = [tensor.flatten(0, 1)[indexes] for tensor in batch]
                optimizer.zero_grad()
                compute_loss(actor, critic, minibatch).backward()
                nn.utils.clip_grad_norm_(parameters, MAX_GRADIENT_NORM)
                optimizer.step()
    return actor


def compute_loss(actor: nn.Module, critic: nn.Module, minibatch: list[Tensor]) -> Tensor:
    """Return PPO's policy loss plus its value loss."""
    observations, actions, old_log_probs, advantages, returns = minibatch
    ratio = (Categorical(logits=actor(observations)).log_prob(actions) - old_log_probs).exp()
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    clipped_ratio = ratio.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE)
    policy_loss = -torch.min(ratio * advantages, clipped_ratio * advantages).mean()
    return policy_loss + VALUE_COEFFICIENT * (critic(observations)[:, 0] - returns).square().mean()


def main(steps: str = "200000", seed: str = "0", scenario: str = "wireless-powered") -> None:
    """Train, and then compare with two baselines on the same channels."""
    torch.set_num_threads(1)
    actor = train_actor(int(steps), int(seed), scenario)

    def predict_action(observation: Any) -> int:
        with torch.no_grad():
            return int(actor(torch.from_numpy(observation)).argmax())

    policies: dict[str, Any] = {
        "ppo": swipt_bench.WrappedPolicy(predict_action, ENV_ID),
        "lb-dhs": "lb-dhs",
        "energy-aware": "energy-aware",
    }
    for row in swipt_bench.benchmark(scenario, policies, seeds=2, workers=1).summary():
        print(f"{row['policy']}: {row['sum_rate']:.2f} bit/s/Hz")


if __name__ == "__main__":
    main(*sys.argv[1:])
