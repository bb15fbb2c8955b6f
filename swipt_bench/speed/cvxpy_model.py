"""The fastest CVXPY formulation of one frame that we found, as a baseline for our solver.

It projects the channels into the null spaces first, and compiles one parametrised problem for each
shape. It needs the `dev` extra, and shares no code with our solver.
"""

import functools
import math
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space

from swipt_env.utils.types import Complex128Array, Float64Array


def solve_accurately(problem: Any, solver: str = "CLARABEL", **options: Any) -> Any:
    """Solve the CVXPY `problem` and return it. Its value is infinite if it is infeasible.

    Raises:
        cvxpy.SolverError: If the solver fails, or reports an inaccurate result.
    """
    with warnings.catch_warnings(action="ignore"):
        problem.solve(solver=solver, **options)
    if problem.status not in ("optimal", "infeasible"):
        raise cp.SolverError(problem.status)
    return problem


def solve_with_cvxpy(
    data_channels: Complex128Array,
    harvester_channels: Complex128Array,
    power: float,
    targets: Float64Array,
    weights: Float64Array,
) -> Any:
    """Maximise the weighted sum rate, with arguments as in `allocate` and full-rank channels.

    Returns:
        The solved CVXPY problem, which the next call with the same shapes overwrites.
    """
    user_count, n_rx, n_tx = data_channels.shape
    dimension = n_tx - (user_count - 1) * n_rx
    problem, hermitian_basis = _build_problem(user_count, len(targets), n_rx, dimension)
    values = {"power": power, "targets": targets, "weights": weights / math.log(2)}
    for i, channel in enumerate(data_channels):
        other_rows = np.delete(data_channels, i, 0).reshape(-1, n_tx)
        basis = null_space(other_rows) if len(other_rows) else np.eye(n_tx)
        h_hat = channel @ basis
        g_hats = harvester_channels @ basis
        values[f"channel{i}"] = _convert_to_real(h_hat @ hermitian_basis @ h_hat.conj().T)
        grams = g_hats.conj().mT @ g_hats
        values[f"gains{i}"] = np.einsum("jkl,blk->jb", grams, hermitian_basis).real
    for name, parameter in problem.param_dict.items():
        parameter.value = values[name]
    return solve_accurately(problem)


@functools.cache
def _build_problem(
    user_count: int, harvester_count: int, n_rx: int, dimension: int
) -> tuple[Any, Complex128Array]:
    """Return the parametrised problem, and its basis of the Hermitian matrices.

    A covariance is a real vector in that basis, so each channel enters as a linear map.
    """
    unit_matrices = np.eye(dimension**2).reshape(-1, dimension, dimension)
    basis = (1 + 1j) / 2 * unit_matrices + (1 - 1j) / 2 * unit_matrices.mT
    nats = cp.Variable(user_count)
    constraints = []
    radiated_power = received_power = 0
    for i in range(user_count):
        coordinates = cp.Variable(dimension**2)
        channel = cp.Parameter((4 * n_rx**2, dimension**2), name=f"channel{i}")
        received = np.eye(2 * n_rx) + cp.reshape(channel @ coordinates, (2 * n_rx,) * 2, "C")
        covariance = cp.reshape(_convert_to_real(basis) @ coordinates, (2 * dimension,) * 2, "C")
        constraints += [covariance >> 0, nats[i] <= cp.log_det(received) / 2]
        radiated_power += np.linalg.trace(basis).real @ coordinates
        gains = cp.Parameter((harvester_count, dimension**2), name=f"gains{i}")
        received_power += gains @ coordinates
    constraints += [
        radiated_power <= cp.Parameter(name="power"),
        received_power >= cp.Parameter(harvester_count, name="targets"),
    ]
    objective = cp.Maximize(cp.Parameter(user_count, name="weights") @ nats)
    return cp.Problem(objective, constraints), basis


def _convert_to_real(matrices: np.ndarray) -> Float64Array:
    """Return a column for each complex matrix: its real form, which has each eigenvalue twice."""
    real = np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
    return real.reshape(len(matrices), -1).T
