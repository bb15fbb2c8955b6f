"""One frame's problem in CVXPY, as a reference that shares no code with our solver."""

import math

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space

from swipt_bench.speed.cvxpy_model import solve_accurately


def solve_problem(objective, constraints, **options):
    """Solve with the C++ canonicalisation, which takes half as long as the default."""
    return solve_accurately(cp.Problem(objective, constraints), canon_backend="CPP", **options)


def make_covariances(data_channels, n_tx, reduced):
    """Return each user's covariance, and the zero-interference constraints.

    In full, those are the paper's H_k S_i H_k^H = 0, stated as H_k S_i = 0. For S_i ⪰ 0 the two are
    equivalent, but a residual ε in the first form adds √ε to the rate, which shows in the third
    digit. With `reduced`, the variables are in the null spaces instead, which is faster.
    """
    covariances = []
    constraints = []
    for i in range(max(len(data_channels), 1)):
        others = [h for k, h in enumerate(data_channels) if k != i]
        basis = null_space(np.vstack(others)) if reduced and others else np.eye(n_tx)
        basis = basis if basis.size else np.zeros((n_tx, 1))  # CVXPY has no empty variables
        variable = cp.Variable((basis.shape[1],) * 2, hermitian=True)
        covariances.append(basis @ variable @ basis.conj().T if reduced else variable)
        constraints.append(variable >> 0)
        if not reduced:
            constraints += [h @ variable == 0 for h in others]
    return covariances, constraints


def make_target_constraints(harvester_channels, targets, covariances):
    """Return Tr(G_j S G_j^H) ≥ Q_j for each harvester, where S is the sum of `covariances`."""
    return [
        cp.real(cp.trace(g.conj().T @ g @ sum(covariances))) >= target
        for g, target in zip(harvester_channels, targets, strict=True)
    ]


def make_rate_expression(channel, covariance):
    """Return log2 det(I + H S H^H)."""
    return cp.log_det(np.eye(len(channel)) + channel @ covariance @ channel.conj().T) / math.log(2)


def compute_optimal_rate(
    data_channels, harvester_channels, power, targets, weights, caps=None, reduced=False, **options
):
    """Maximise the weighted sum rate. `options` go to CVXPY's `solve`; the default is Clarabel.

    Returns:
        The solved problem, whose `value` is -inf if it is infeasible.
    """
    covariances, constraints = make_covariances(data_channels, data_channels[0].shape[1], reduced)
    constraints.append(cp.real(cp.trace(sum(covariances))) <= power)
    constraints += make_target_constraints(harvester_channels, targets, covariances)
    rates = list(map(make_rate_expression, data_channels, covariances, strict=True))
    if caps is not None:
        rates = list(map(cp.minimum, rates, caps, strict=True))
    objective = sum(weight * rate for weight, rate in zip(weights, rates, strict=True))
    return solve_problem(cp.Maximize(objective), constraints, **options)
