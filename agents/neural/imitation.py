"""Behaviour cloning of a teacher's groupings, which needs far fewer frames than PPO."""

from collections import deque
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from agents.neural.decoding import BASE_KINDS, SubAction, get_parameter_users
from agents.neural.matching import Tables
from agents.neural.policy import GroupingPolicy

_MAX_ROLLOUTS = 200  # in the replay buffer, so that it spans many scenarios
_MAX_REPLAY_BYTES = 2**31  # of their tables; a large scenario keeps fewer rollouts
_UPDATES_PER_ROLLOUT = 3  # since the teacher's frames cost more than updates do
_ROLLOUTS_PER_UPDATE = 4
_FRAMES_PER_ROLLOUT = 32  # in an update; in all, as many as in one of PPO's minibatches
_TEACHER_BONUS = 1e6  # larger than any log-probability, and smaller than the mask's penalty


class ImitationTrainer:
    """Keeps the teacher's recent rollouts from all scenarios, and mixes them in every update."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._rollouts = deque[tuple[GroupingPolicy, Tables, Tensor]](maxlen=_MAX_ROLLOUTS)

    def collect_demonstrations(self, model: Any, teacher: Any) -> None:
        """Store one rollout of the scheduler `teacher` in the PPO `model`'s environments."""
        if model._last_obs is None:
            model._last_obs = model.env.reset()
        decisions = []
        for _ in range(model.n_steps):
            actions = teacher(model._last_obs)
            select_rows = partial(_select_teacher_rows, model.policy, actions)
            decisions.append(model.policy.decide(model._last_obs, select_rows, update_moments=True))
            model._last_obs, _, model._last_episode_starts, _ = model.env.step(actions)
        tables = {
            name: torch.from_numpy(np.concatenate([step.tables[name] for step in decisions]))
            for name in decisions[0].tables
        }
        self._rollouts.append(
            (model.policy, tables, torch.cat([step.actions for step in decisions]))
        )
        size = sum(table.nbytes for rollout in self._rollouts for table in rollout[1].values())
        if len(self._rollouts) > 1 and size > _MAX_REPLAY_BYTES:
            self._rollouts.popleft()

    def update(
        self, optimizer: torch.optim.Optimizer, learning_rate: float, max_grad_norm: float
    ) -> float:
        """Take a few gradient steps on stored rollouts, and return the last loss."""
        optimizer.param_groups[0]["lr"] = learning_rate
        for _ in range(_UPDATES_PER_ROLLOUT):
            optimizer.zero_grad()
            indexes = self._rng.integers(len(self._rollouts), size=_ROLLOUTS_PER_UPDATE)
            loss: Any = sum(self._sample_loss(*self._rollouts[index]) for index in indexes)
            (loss / _ROLLOUTS_PER_UPDATE).backward()
            torch.nn.utils.clip_grad_norm_(optimizer.param_groups[0]["params"], max_grad_norm)
            optimizer.step()
        return loss.item() / _ROLLOUTS_PER_UPDATE

    def _sample_loss(self, policy: GroupingPolicy, tables: Tables, actions: Tensor) -> Any:
        """Return the mean over frames of -ln P(each selection is a remaining teacher user)."""
        frames = self._rng.integers(len(actions), size=_FRAMES_PER_ROLLOUT)
        actions = actions[frames].to(policy.device)
        tables = {name: table[frames].to(policy.device) for name, table in tables.items()}
        loss: Any = 0
        for kind, log_probs in policy.compute_log_probs(tables, actions).items():
            if kind in BASE_KINDS:  # elsewhere the teacher uses defaults, which PPO must not learn
                is_correct = one_hot(actions[:, policy.entries[kind]], log_probs.shape[-1])
                if kind != "level":  # a user of any later slot is correct too
                    is_correct[..., :-1] = is_correct[..., :-1].flip(1).cumsum(1).flip(1)
                loss -= log_probs.masked_fill(is_correct == 0, -1e9).logsumexp(-1).sum()
        return loss / _FRAMES_PER_ROLLOUT


def _select_teacher_rows(
    policy: GroupingPolicy, actions: np.ndarray, sub_action: SubAction, log_probs: Tensor
) -> np.ndarray:
    """Select the users of the teacher's `actions`, in the network's most probable order."""
    spec = policy.constants.action_spec
    envs = np.arange(len(actions))[:, None]
    bonus = np.zeros(log_probs.shape)
    teacher_rows = actions[:, policy.entries[sub_action.kind]]
    if sub_action.user is None:
        bonus[envs, teacher_rows] = 2 * _TEACHER_BONUS
        bonus[:, -1] = _TEACHER_BONUS  # no user, once all of the teacher's are selected
    else:
        users = get_parameter_users(spec.parameters[sub_action.kind], actions, spec.empty_slot)
        slot = (users == sub_action.user[:, None]).argmax(1, keepdims=True)
        bonus[envs, teacher_rows[envs, slot]] = _TEACHER_BONUS
    return (log_probs.numpy() + bonus).argmax(1)
