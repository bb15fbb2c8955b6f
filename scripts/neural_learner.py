"""The losses and the optimisers of scripts/train_neural.py."""

from typing import Any

import numpy as np
import torch
from neural_rollouts import NO_MOMENTS, Rollout, get_ignored_columns
from torch import Tensor, nn

from agents.neural.decoding import FeatureNames
from agents.neural.inference import adapt_weights, attach_feature_names
from agents.neural.lookahead import compute_outcome_values
from agents.neural.lookahead_training import OutcomeValueTrainer
from agents.neural.network import Network, export_weights, load_module_weights
from agents.storage import Weights

WIDTH = 48
CLIP_RANGE = 0.2
# On the stored logits. Training's entropy bonus would make look-ahead's proposals too random.
STORED_LOGIT_FACTOR = 2.5
MAX_FORCED_ADVANTAGE = 3
TYPICAL_SELECTION_COUNT = 1000  # in a rollout
VALUE_SCALE = 4  # the look-ahead function's value of a slot's rate


def scale_logits(weights: Weights, factor: float) -> Weights:
    """Return `weights` with the network's logits multiplied by `factor`."""
    suffixes = "score.weight", "direct.weight"
    return weights | {key: factor * weights[key] for key in weights if key.endswith(suffixes)}


class Learner(nn.Module):
    """The network and the look-ahead function. The network's critic is not trained."""

    def __init__(self, names: FeatureNames) -> None:
        super().__init__()
        self.network = Network({table: len(columns) for table, columns in names.items()}, WIDTH)
        tensors = OutcomeValueTrainer(len(names["users"]), np.random.default_rng(0)).get_weights()
        self.lookahead = nn.ParameterList(map(torch.tensor, tensors.values()))
        self._lookahead_keys = list(tensors)
        self._names = names
        self._clear_ignored_columns()

    def load_network(self, weights: Weights) -> None:
        """Start from a stored policy, with softer logits so that it explores again."""
        adapted = adapt_weights(
            scale_logits(weights, 1 / STORED_LOGIT_FACTOR), self._names, self.get_weights()
        )
        del adapted["moments"]
        load_module_weights(nn.ModuleDict({"network": self.network}), adapted, "the network")
        for key, tensor in zip(self._lookahead_keys, self.lookahead, strict=True):
            if np.shape(weights.get(key, ())) == tensor.shape:
                tensor.data.copy_(torch.tensor(weights[key]))
        self._clear_ignored_columns()

    def _clear_ignored_columns(self) -> None:
        ignored = get_ignored_columns(self._names)
        for key in ("worth.row", "worth.mean"):
            self.lookahead[self._lookahead_keys.index(key)].data[ignored] = 0
        for table_layer in (self.network.users, self.network.critic[0]):
            for weight in table_layer.parameters():
                if weight.ndim == 2:
                    weight.data[:, ignored] = 0

    def get_weights(self) -> Weights:
        """Return a copy of the weights, under the names that a trained directory uses."""
        weights = {"network." + key: array for key, array in export_weights(self.network).items()}
        weights |= zip(self._lookahead_keys, export_weights(self.lookahead).values(), strict=True)
        return attach_feature_names(weights | {"moments": NO_MOMENTS}, self._names)

    def compute_lookahead_loss(self, rollout: Rollout) -> Tensor:
        """Return the look-ahead function's robust error in the differences between samples."""
        function = dict(zip(self._lookahead_keys, self.lookahead, strict=True))
        values = compute_outcome_values(function, rollout["slot_users"], rollout["outcomes"])
        advantages = rollout["advantages"]
        errors = values.view_as(advantages) / (VALUE_SCALE * rollout["scale"]) - advantages
        errors = errors - errors.median(1, keepdim=True).values
        return errors.square().log1p().mean()

    def compute_policy_loss(self, rollout: Rollout) -> tuple[Any, Any]:
        """Return PPO's loss and the entropy, scaled so that all rollouts' gradients are as noisy.

        The ratios are clipped for each sub-action. A forced sample is off-policy, so it is imitated
        if its advantage is positive, and otherwise ignored.
        """
        embeddings = self.network.encode(rollout["users"]).flatten(0, 1)
        loss = entropy = embeddings.new_zeros(())
        selection_count = 1
        advantages = rollout["advantages"]
        forced_advantages = advantages.clamp(0, MAX_FORCED_ADVANTAGE)
        advantages = forced_advantages.where(rollout["is_forced"], advantages).flatten()
        for kind in self.network.scorers:
            samples = rollout.get(f"{kind}/sample", ())
            if not len(samples):
                continue
            selection_count += len(samples)
            users = rollout[f"{kind}/users"]
            codes = embeddings.index_select(0, users.flatten())
            codes = codes.view(len(users), 1, users.shape[1], -1)
            logits = self.network.score(kind, codes, rollout[f"{kind}/table"][:, None])[:, 0]
            offsets = rollout[f"{kind}/offsets"]
            log_probs = (logits + offsets).log_softmax(1)
            entropy = entropy - (log_probs.exp() * (log_probs - offsets)).sum()
            ratio = (log_probs[:, 0] - rollout[f"{kind}/log_prob"]).clamp(max=1).exp()
            clipped = ratio.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE)
            advantage = advantages[samples]
            loss = loss - torch.minimum(ratio * advantage, clipped * advantage).sum()
        # With more selections in a sample, each explains less of the advantage.
        entropy = entropy * (8 / max(selection_count / len(advantages), 8)) ** 0.5
        factor = (selection_count * TYPICAL_SELECTION_COUNT) ** -0.5
        return factor * loss, factor * entropy


def make_optimizers(learner: Learner) -> list[torch.optim.Optimizer]:
    """Return Muon for the weight matrices, and Adam for the vectors."""
    matrices: list[Tensor] = []
    vectors: list[Tensor] = []
    for parameter in learner.parameters():
        (matrices if parameter.squeeze().ndim == 2 else vectors).append(parameter)
    return [
        torch.optim.Muon(matrices, weight_decay=0.01, momentum=0.9, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(vectors, betas=(0.9, 0.99), fused=True),
    ]
