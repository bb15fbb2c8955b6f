"""`allocate`, which validates its arguments and calls a solver, and its result `Allocation`."""

import functools
import math
import warnings
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from swipt_env.jit.decorators import fma_entry_point
from swipt_env.solver.problem import UNCONVERGED, Problem, make_cold_start
from swipt_env.solver.solve import solve_problem
from swipt_env.utils import limits
from swipt_env.utils.arrays import convert_to_array
from swipt_env.utils.errors import SwiptError, make_unknown_name_error
from swipt_env.utils.types import Complex128Array, Float64Array

Status = Literal["optimal", "relaxed", "infeasible", "unconverged"]
STATUS_NAMES: tuple[Status, ...] = get_args(Status)
_CONVERGENCE_WARNINGS = {
    "newton": "The solver did not converge, so nothing is transmitted.",
    "ellipsoid": (
        "The ellipsoid method found no optimum of Theorem 1's form. That form is incomplete where "
        "some A_i is singular and the optimum has an energy beam. Use method='newton'."
    ),
}


class ConvergenceWarning(RuntimeWarning):
    """A solve ended with neither a certified optimum nor a proof of infeasibility."""


@dataclass(frozen=True, eq=False)
class Allocation:
    """One frame's transmission to N data users and M harvesters, in the caller's units.

    An infeasible or unconverged allocation transmits nothing. If a scenario's `precoder` is not
    "optimal", the status "optimal" means only that the targets are met, "relaxed" means that one is
    missed, and `multipliers` and `gap` are NaN.

    Attributes:
        status: "optimal", "relaxed" (optimal for lowered targets), "infeasible" or "unconverged".
        rates: (N,) bit/s/Hz.
        received_power: (M,) Tr(H S H^H), before conversion loss.
        multipliers: (M + 1,) λ for each target, then μ for the budget, in weighted bit/s/Hz per
            power unit. If the power was minimised, they are that problem's, with μ = 1.
        gap: The relative duality gap; infinite if unconverged.
        target_scale: The factor that relaxation applied to the targets, otherwise 1.
    """

    status: Status
    rates: Float64Array
    received_power: Float64Array
    multipliers: Float64Array
    gap: float
    target_scale: float
    _beams: Any = field(repr=False)  # the fields of `Beams`, relative to the noise power
    _noise_power: float = field(repr=False)

    @property
    def feasible(self) -> bool:
        """Whether the full targets are met."""
        return self.status == "optimal"

    @functools.cached_property
    def precoders(self) -> tuple[Complex128Array, ...]:
        """For each data user an (n_tx, rank) matrix B, whose covariance is B B^H.

        Energy beams are among the columns.
        """
        return tuple(self._compute_precoders()[: len(self.rates)])

    @functools.cached_property
    def covariances(self) -> Complex128Array:
        """(N, n_tx, n_tx) each data user's transmit covariance."""
        covariances = [precoder @ precoder.conj().T for precoder in self._compute_precoders()]
        return np.array(covariances)[: len(self.rates)]

    @functools.cached_property
    def transmit_covariance(self) -> Complex128Array:
        """(n_tx, n_tx) the total covariance, which includes energy beams if N = 0."""
        beams = np.hstack(self._compute_precoders())
        return beams @ beams.conj().T

    def _compute_precoders(self) -> list[Complex128Array]:
        """Return the precoders, including that of the solver's dummy user if N = 0."""
        return [
            vectors[:count].T.copy() * self._noise_power**0.5
            for vectors, count in zip(*self._beams, strict=True)
        ]


def make_allocation(
    status: int,
    target_scale: float,
    solution: tuple[Any, ...],
    data_user_count: int,
    noise_power: float,
) -> Allocation:
    """Convert a result of `solve_problem`, whose powers are relative to `noise_power`."""
    beams, rates, received_power, multipliers, gap = solution
    if noise_power != 1.0:
        received_power = received_power * noise_power
        if multipliers[-1] != 1.0:  # those of a power minimisation are dimensionless
            multipliers = multipliers / noise_power
    return Allocation(
        STATUS_NAMES[status],
        rates[:data_user_count],
        received_power,
        multipliers,
        float(gap[0]),
        target_scale,
        beams,
        noise_power,
    )


def allocate(
    info_channels: Any,
    harvest_channels: Any,
    power: float,
    targets: ArrayLike = 0.0,
    weights: ArrayLike | None = None,
    *,
    rate_caps: ArrayLike | None = None,
    on_infeasible: Literal["outage", "relax"] = "outage",
    method: Literal["newton", "ellipsoid"] = "newton",
    noise_power: float = 1.0,
) -> Allocation:
    """Compute the optimal block-diagonalising precoders for one frame.

    The problem is::

        maximise    Σ_i w_i min(cap_i, log2 det(I + H_i S_i H_i^H / σ²))
        subject to  Σ_i Tr(G_j S_i G_j^H) ≥ Q_j,   Σ_i Tr(S_i) ≤ P,
                    H_k S_i H_k^H = 0 for k ≠ i,   S_i ⪰ 0.

    If more power could raise no rate, as with no data user, the power is minimised.

    Args:
        info_channels: H, complex (N, n_rx, n_tx), or a list of (n_rx_i, n_tx) matrices.
        harvest_channels: G, likewise for M harvesters. Either group may be empty.
        power: P, the radiated power budget.
        targets: Q, a scalar or (M,), in the units of `power`.
        weights: w, a scalar or (N,). The default is 1.
        rate_caps: A scalar or (N,), in bit/s/Hz. The default is no cap.
        on_infeasible: "outage" transmits nothing. "relax" multiplies all targets by 95% of the
            largest feasible common factor.
        method: "newton" is the compiled solver. "ellipsoid" is the paper's algorithm, as a readable
            reference.
        noise_power: σ², per receive antenna, in the units of `power`.

    Returns:
        The precoders, with their rates, received powers and multipliers.

    Raises:
        SwiptError: If an argument has an invalid shape or value, or exceeds a size limit.

    Warns:
        ConvergenceWarning: With every result whose status is "unconverged".
    """
    data, harvesters = validate_channels(info_channels, harvest_channels)
    user_count = len(data)
    power = _validate_power("power", power)
    targets = _validate_per_user("targets", targets, len(harvesters))
    weights = _validate_per_user("weights", 1.0 if weights is None else weights, user_count)
    if rate_caps is None:
        caps = np.empty(user_count)
        caps.fill(math.inf)  # three times as fast as np.full
    else:
        caps = _validate_per_user("rate_caps", rate_caps, user_count, finite=False)
    if on_infeasible not in ("outage", "relax"):
        raise make_unknown_name_error("on_infeasible", on_infeasible, ("outage", "relax"))
    relax = on_infeasible == "relax"
    if noise_power != 1.0:
        noise_power = _validate_power("noise_power", noise_power)
        if noise_power == 0.0:
            raise SwiptError("noise_power must be > 0, got 0.")
        power = _validate_power("power / noise_power", power / noise_power)
        targets = _validate_per_user("targets / noise_power", targets / noise_power, len(targets))
    if method == "newton":
        result = solve_arrays(data, harvesters, power, targets, weights, caps, relax)
    elif method == "ellipsoid":
        from swipt_env.solver.ellipsoid import solve_by_ellipsoid  # imports SciPy

        if relax or rate_caps is not None:
            raise SwiptError(
                "method='ellipsoid' supports neither on_infeasible='relax' nor rate_caps. "
                "Use method='newton'."
            )
        result = solve_by_ellipsoid(data, harvesters, power, targets, weights)
    else:
        raise make_unknown_name_error("method", method, ("newton", "ellipsoid"))
    if result[0] == UNCONVERGED:
        warnings.warn(_CONVERGENCE_WARNINGS[method], ConvergenceWarning, 2)
    return make_allocation(*result, user_count, noise_power)


@fma_entry_point
def solve_arrays(
    data_channels: Complex128Array,
    harvester_channels: Complex128Array,
    power: float,
    targets: Float64Array,
    weights: Float64Array,
    caps: Float64Array,
    relax: bool,
) -> tuple[int, float, tuple[Any, ...]]:
    """Call `solve_problem` on the fields of a `Problem`, without validating them.

    The result has built-in tuples instead of named tuples and of the array `gap`, because numba
    converts those to Python objects much faster.
    """
    problem = Problem(data_channels, harvester_channels, power, targets, weights, caps)
    status, target_scale, solution = solve_problem(problem, relax, make_cold_start())
    (vectors, counts), rates, received_power, multipliers, gap = solution
    return status, target_scale, ((vectors, counts), rates, received_power, multipliers, (gap[0],))


def validate_channels(
    info_channels: Any, harvest_channels: Any
) -> tuple[Complex128Array, Complex128Array]:
    """Convert both arguments to finite (users, n_rx, n_tx) arrays with the same n_tx.

    Raises:
        SwiptError: If a shape or an element is invalid, or a size limit is exceeded.
    """
    data = _convert_channels("info_channels", info_channels)
    harvesters = _convert_channels("harvest_channels", harvest_channels)
    user_count, _, n_tx = data.shape
    harvester_count, _, harvester_n_tx = harvesters.shape
    if not user_count:
        n_tx = harvester_n_tx if harvester_count else max(n_tx, harvester_n_tx, 1)
        data = np.empty((0, 1, n_tx), np.complex128)
    if not harvester_count:
        harvesters = np.empty((0, 1, n_tx), np.complex128)
    elif n_tx != harvester_n_tx:
        raise SwiptError(
            f"info_channels has {n_tx} transmit antennas, "
            f"but harvest_channels has {harvester_n_tx}."
        )
    _check_solver_memory(user_count, harvester_count, max(data.shape[1], harvesters.shape[1]), n_tx)
    return data, harvesters


def _convert_channels(name: str, channels: Any) -> Complex128Array:
    """Return a new (users, n_rx, n_tx) array, with zero rows for the antennas that a user lacks."""
    try:
        if getattr(channels, "ndim", 1) != 1:
            channels = convert_to_array(name, channels, "")
        else:
            matrices = [] if channels is None else channels
            channels = _stack_padded(name, [convert_to_array(name, item, "") for item in matrices])
        _check_shape(name, channels.shape)
        array = np.array(channels, np.complex128, order="C")
    except SwiptError:
        raise
    except (TypeError, ValueError) as error:
        raise SwiptError(f"{name} must contain complex matrices: {error}") from None
    if not np.vdot(array, array).real < math.inf:
        user = np.argmin(np.abs(array).max(axis=(1, 2)) < 1e150)
        raise SwiptError(f"{name}[{user}] contains NaN, infinity or a value too large to square.")
    return array


# Shapes seldom change between calls, and these checks took over 5% of `allocate`'s time.
_check_solver_memory = functools.lru_cache(limits.check_solver_memory)


@functools.lru_cache
def _check_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 3 or (shape[0] and 0 in shape):
        raise SwiptError(f"{name} must have shape (users, n_rx, n_tx), got {shape}.")
    limits.check_channel_size(name, *shape)


def _stack_padded(name: str, matrices: list[np.ndarray]) -> Complex128Array:
    for user, matrix in enumerate(matrices):
        if matrix.ndim != 2 or matrix.shape[1] != matrices[0].shape[1]:
            raise SwiptError(
                f"{name} must contain (n_rx, n_tx) matrices with the same n_tx, "
                f"got shape {matrix.shape} at index {user}."
            )
    n_rx = max(map(len, matrices), default=0)
    shape = len(matrices), n_rx, matrices[0].shape[1] if matrices else 0
    _check_shape(name, shape)
    padded = np.zeros(shape, np.complex128)
    for user, matrix in enumerate(matrices):
        padded[user, : len(matrix)] = matrix
    return padded


def _validate_power(name: str, power: Any) -> float:
    try:
        if 0.0 <= float(power) < math.inf:
            return float(power)
    except TypeError, ValueError:
        pass
    raise SwiptError(f"{name} must be a finite number >= 0, got {power!r}.")


def _validate_per_user(name: str, value: Any, user_count: int, finite: bool = True) -> Float64Array:
    """Convert a scalar or a sequence to a non-negative array of shape (`user_count`,)."""
    if not isinstance(value, float):
        array = convert_to_array(name, value)
        if array.shape not in ((), (user_count,)) or array.dtype.kind not in "biuf":
            raise SwiptError(
                f"{name} must be a real scalar or have shape ({user_count},), got {value!r}."
            )
        value = array
    result = np.empty(user_count)
    result[:] = value
    for element in result.tolist():  # faster than NumPy's reductions for a few elements
        if not element >= 0.0 or (finite and element == math.inf):
            raise SwiptError(f"{name} must be {'finite and ' * finite}>= 0, got {element}.")
    return result
