"""95% confidence intervals, over seeds and over the training runs of a method."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np


@np.errstate(divide="ignore", invalid="ignore")
def compute_confidence_interval(values: Any) -> tuple[float, float]:
    """Compute the mean of `values` and the half-width of its 95% confidence interval.

    Args:
        values: Shape (seeds,), or (runs, ..., seeds) with one leading axis per method. NaN is
            ignored. One run gives Student's interval, which is NaN for a single value. Several
            runs give the jackknife interval over all axes.
    """
    values = np.squeeze(values)
    valid_values = values[~np.isnan(values)]
    count = valid_values.size
    mean = float(valid_values.sum() / count)
    if count < 2:
        return mean, math.nan
    if values.ndim == 1:
        return mean, float(compute_t_quantile(count - 1) * valid_values.std(ddof=1) / count**0.5)
    # Each leave-one-out mean, minus `mean`, follows from the omitted slice's sum in linear time.
    estimates = []
    for axis, length in enumerate(values.shape):
        residuals = np.moveaxis(values - mean, axis, 0).reshape(length, -1)
        estimates.append(np.nansum(residuals, 1) / (np.isfinite(residuals).sum(1) - count))
    return mean, compute_jackknife_half_width(estimates)


def compute_jackknife_half_width(estimates: Iterable[Any]) -> float:
    """Compute Student's half-width from the jackknife variance.

    Args:
        estimates: For each source of variation (the seeds, or the runs of a method), its
            leave-one-out estimates. The variances add, with Welch's degrees of freedom. A
            bootstrap of five seeds would be too narrow.
    """
    terms = [(np.var(sample) * (len(sample) - 1), len(sample) - 1) for sample in estimates]
    variance = sum(term for term, _ in terms)
    if variance == 0:
        return 0.0
    degrees_of_freedom = 1 / sum((term / variance) ** 2 / count for term, count in terms)
    return compute_t_quantile(degrees_of_freedom) * math.sqrt(variance)


def compute_t_quantile(degrees_of_freedom: float) -> float:
    """Compute the 97.5% quantile of Student's t distribution."""
    from scipy.special import stdtrit  # slow to import

    return float(stdtrit(degrees_of_freedom, 0.975))
