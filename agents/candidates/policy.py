"""`CandidatePolicy`: the candidate scorer in torch, for sb3-contrib's `MaskablePPO`."""

from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableMultiInputActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from agents.candidates.feature_table import (
    CANDIDATE_COLUMNS,
    CONTEXT_FEATURES,
    SCORED_FEATURE_COUNT,
    make_initial_weight_matrix,
)
from swipt_env import SwiptError
from swipt_env.utils.errors import validate_int, warn_ignored_arguments

_COLUMN_COUNT = len(CANDIDATE_COLUMNS)
_CONTEXT_SIZE = len(CONTEXT_FEATURES)
_MLP_KEYWORDS = {"net_arch", "activation_fn", "ortho_init"}  # of the base class, and unused here
# Logits per unit of score, so the untrained policy explores scores within about 0.1 of the best.
_INVERSE_TEMPERATURE = 10.0


class CandidateScorer(nn.Module):
    """Scores each row by Σ feature × weight, as `learned` does, plus a residual network.

    Its input is the flattened observation, (batch, rows × columns + context).

    Attributes:
        gates: The (context, features) weight matrix. Saved models fix all the attribute names.
        of_row, of_context: The residual network's hidden layer, in two parts.
        extra: The residual network's output layer.
        critic: The value function's hidden layers.
    """

    def __init__(self, row_count: int, hidden: int) -> None:
        super().__init__()
        self.latent_dim_pi = row_count
        self.latent_dim_vf = hidden
        initial_weights = make_initial_weight_matrix()[:, :SCORED_FEATURE_COUNT]
        self.gates = nn.Parameter(torch.from_numpy(initial_weights.copy()))
        self.of_row = nn.Linear(_COLUMN_COUNT, hidden)
        self.of_context = nn.Linear(_CONTEXT_SIZE, hidden)
        self.extra = nn.Linear(hidden, 1, bias=False)
        nn.init.zeros_(self.extra.weight)
        self.critic = nn.Sequential(
            nn.Linear(2 * _COLUMN_COUNT + _CONTEXT_SIZE, 2 * hidden),
            nn.Tanh(),
            nn.Linear(2 * hidden, hidden),
            nn.Tanh(),
        )

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(features), self.forward_critic(features)

    def forward_actor(self, features: Tensor) -> Tensor:
        """Return the (batch, rows) logits."""
        rows, context = _split_features(features)
        scores = (rows[..., :SCORED_FEATURE_COUNT] * (context @ self.gates)[:, None]).sum(-1)
        hidden = torch.relu(self.of_row(rows) + self.of_context(context)[:, None])
        return _INVERSE_TEMPERATURE * scores + self.extra(hidden)[..., 0]

    def forward_critic(self, features: Tensor) -> Tensor:
        """Return the value function's (batch, hidden) latent features."""
        rows, context = _split_features(features)
        mean = rows.sum(1) / rows[..., -1:].sum(1).clamp(min=1)  # masked rows are all 0
        return self.critic(torch.cat([mean, rows.amax(1), context], -1))


def _split_features(features: Tensor) -> tuple[Tensor, Tensor]:
    rows = features[:, :-_CONTEXT_SIZE].unflatten(1, (-1, _COLUMN_COUNT))
    return rows, features[:, -_CONTEXT_SIZE:]


class CandidatePolicy(MaskableMultiInputActorCriticPolicy):
    """A policy for `MaskablePPO` on `CandidateFeatures`.

    All candidates share its weights, so they fit any scenario. Before training, it favours the
    candidate with the highest utility.

    Args:
        hidden: The width of its networks. Pass it as `policy_kwargs={"hidden": 32}`.
    """

    def __init__(self, observation_space: Any, *args: Any, hidden: int = 32, **kwargs: Any) -> None:
        shapes: Any = {}
        if isinstance(observation_space, spaces.Dict):
            shapes = {key: space.shape for key, space in observation_space.items()}
        self._row_count = (shapes.get("candidates") or ["rows"])[0]
        expected = {"candidates": (self._row_count, _COLUMN_COUNT), "context": (_CONTEXT_SIZE,)}
        if list(shapes.items()) != list(expected.items()):
            raise SwiptError(
                "CandidatePolicy needs an environment wrapped in CandidateFeatures, with the "
                f"observation shapes {expected}, got {shapes or observation_space}. Add a feature "
                "to agents/candidates/feature_table.py, rather than to the observation."
            )
        # This is no error, because `MaskablePPO.load` passes a saved model's keywords too.
        warn_ignored_arguments(
            "CandidatePolicy", _MLP_KEYWORDS & kwargs.keys(), "Set its width with hidden=."
        )
        self._hidden = validate_int("hidden", hidden, 1)
        super().__init__(observation_space, *args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self.mlp_extractor = CandidateScorer(self._row_count, self._hidden)  # type: ignore[assignment]
        self.action_net = nn.Identity()
        self.value_net = nn.Linear(self._hidden, 1)
        self.optimizer = self.optimizer_class(
            self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs
        )  # type: ignore[call-arg]

    def _predict(
        self, observation: Any, deterministic: bool = False, action_masks: Any = None
    ) -> Tensor:
        if not deterministic or action_masks is None:
            return super()._predict(observation, deterministic, action_masks)
        # Constructing the distribution would take longer than the forward pass.
        logits = self.mlp_extractor.forward_actor(self.pi_features_extractor(observation))
        mask = torch.as_tensor(action_masks, dtype=torch.bool, device=logits.device)
        return logits.masked_fill(~mask.reshape(logits.shape), -torch.inf).argmax(-1)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        parameters = super()._get_constructor_parameters() | {"hidden": self._hidden}
        return {name: value for name, value in parameters.items() if name not in _MLP_KEYWORDS}
