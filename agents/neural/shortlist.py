"""A sampled softmax, so that the cost of an update's scorers does not grow with the user count.

For each selection of a user, an update scores only a shortlist: the selected row, the last row, and
a few others that are drawn from the rollout's probabilities. Importance weights correct the
softmax for the omitted rows. At the rollout's weights, the log-probability is then exact, and its
gradient is unbiased.
"""

import torch
from torch import Tensor

from agents.neural.decoding import MASKED_LOGIT

SAMPLE_COUNT = 3  # adds at most a third to the variance of a selection's gradient


def sample_shortlist(log_probs: Tensor, selected: Tensor) -> tuple[Tensor, Tensor]:
    """Draw the shortlists by systematic sampling.

    Args:
        log_probs: (..., rows) the distributions that the rollout sampled from.
        selected: (..., 1) the rows that it selected.

    Returns:
        (..., SAMPLE_COUNT + 2) row indexes, with the selected row first and the last row last; and
        the logarithms of their importance weights, to add to their logits.
    """
    probabilities = log_probs.exp()
    cumulative = probabilities.scatter(-1, selected, 0)[..., :-1].cumsum(-1)
    sample_mass = cumulative[..., -1:]
    quantiles = (torch.arange(1, SAMPLE_COUNT + 1) - torch.rand_like(sample_mass)) / SAMPLE_COUNT
    samples = torch.searchsorted(cumulative, sample_mass * quantiles)
    weights = sample_mass / SAMPLE_COUNT / probabilities.gather(-1, samples)
    last = torch.full_like(selected, cumulative.shape[-1])
    weights = torch.cat([torch.ones_like(sample_mass), weights, selected != last], -1)
    # A weight is 0 or undefined for a repeated last row, and where no other row is valid.
    log_weights = weights.log().nan_to_num(MASKED_LOGIT, MASKED_LOGIT, MASKED_LOGIT)
    return torch.cat([selected, samples, last], -1), log_weights
