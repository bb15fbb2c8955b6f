"""Block diagonalisation: each data user transmits in the null space of the others' channels.

A member's null space is the direct sum of the common null space of all members and a small private
subspace, which only that member receives. Each basis vector is stored with its response at every
antenna, so a channel's projection is a lookup rather than a matrix product. Adding a member only
rotates the basis, so nearly parallel channels and widely different gains cost no precision.
"""

import math
from typing import NamedTuple

import numpy as np

from swipt_env.jit.decorators import fma_entry_point, fma_inline, fma_kernel
from swipt_env.solver.linalg import (
    abs2,
    add_scaled_row,
    compute_beam_response,
    compute_inner_product,
    compute_squared_norm,
    compute_squared_singular_values,
    orthogonalise_rows,
    scale_complex,
)
from swipt_env.utils.types import Complex128Array, Float64Array, Int64Array

# An antenna with at most this fraction of its channel power in a subspace is orthogonal to it.
# A rank-deficient channel that was stored as complex64 has residuals near 1e-14.
RANK_TOLERANCE = 1e-12
_MIN_RESIDUAL_SQUARED_NORM = 1e-6  # below this, `remove_member` has lost too much precision


class NullSpaces(NamedTuple):
    """Orthonormal bases of the null spaces for a group of at most U of the K users.

    A basis vector is a row with n_rx entries of scratch space, its response at each antenna of the
    users and then of the harvesters, and last its n_tx transmit weights. `bases[-1]` spans the
    common null space. Member i's null space is spanned by the first `get_shared_dimension` rows of
    that, and by its private basis `bases[i]`.
    """

    user_channels: Complex128Array  # (K, n_rx, n_tx)
    harvester_channels: Complex128Array  # (M, n_rx', n_tx); these are never members
    members: Int64Array  # (U,)
    member_count: Int64Array  # (1,)
    full_rank: Int64Array  # (1,) 0 if the members' channels are dependent; then nothing is shared
    bases: Complex128Array  # (U + 1, n_tx or more, row length)
    dimensions: Int64Array  # (U + 1,) the number of rows in use in each basis
    squared_norms: Float64Array  # (row length,) of each antenna's channel
    work: Complex128Array  # (2 max(n_rx, n_rx'), row length) scratch space
    common_factor: (
        Complex128Array  # (max(n_rx, n_rx'), row length), see `_factor_common_projection`
    )


@fma_entry_point
def make_null_spaces(
    max_members: int, user_channels: Complex128Array, harvester_channels: Complex128Array
) -> NullSpaces:
    """Allocate the null spaces of an empty group."""
    _, n_rx, n_tx = user_channels.shape
    max_rx = max(n_rx, harvester_channels.shape[1])
    row_length = n_rx + (user_channels.size + harvester_channels.size) // n_tx + n_tx
    row_length += row_length % 2  # `add_scaled_row` needs an even length
    integers = np.empty(2 * max_members + 3, np.int64)
    scratch = np.empty((3 * max_rx, row_length), np.complex128)
    spaces = NullSpaces(
        user_channels,
        harvester_channels,
        integers[2 : max_members + 2],
        integers[:1],
        integers[1:2],
        # An odd row count keeps the same entry of each basis from mapping to one cache set.
        np.empty((max_members + 1, n_tx | 1, row_length), np.complex128),
        integers[max_members + 2 :],
        np.empty(row_length),
        scratch[max_rx:],
        scratch[:max_rx],
    )
    clear_members(spaces)
    return spaces


@fma_kernel
def clear_members(spaces: NullSpaces) -> None:
    """Remove all members, which resets the common basis to the identity."""
    common_basis = spaces.bases[-1]
    n_tx = spaces.user_channels.shape[2]
    spaces.member_count[0] = 0
    spaces.full_rank[0] = 1
    spaces.dimensions[-1] = n_tx
    for k in range(n_tx):
        for column in range(common_basis.shape[1]):
            common_basis[k, column] = 0.0
        common_basis[k, get_transmit_column(spaces) + k] = 1.0
    column = get_user_column(spaces, 0)
    for channels in (spaces.user_channels, spaces.harvester_channels):
        for channel in channels:
            for antenna in range(len(channel)):
                spaces.squared_norms[column] = compute_squared_norm(channel, antenna, n_tx)
                for k in range(n_tx):
                    common_basis[k, column] = channel[antenna, k]
                column += 1


@fma_inline
def get_user_column(spaces: NullSpaces, user: int) -> int:
    """Return the column of a user's first antenna in a basis row."""
    # `max` lets the compiler drop numba's check for a negative index.
    return max((user + 1) * spaces.user_channels.shape[1], 0)


@fma_inline
def get_harvester_column(spaces: NullSpaces, harvester: int) -> int:
    """Return the column of a harvester's first antenna in a basis row."""
    first_column = get_user_column(spaces, len(spaces.user_channels))
    return first_column + harvester * spaces.harvester_channels.shape[1]


@fma_inline
def get_transmit_column(spaces: NullSpaces) -> int:
    """Return the column of the first transmit weight in a basis row."""
    return spaces.bases.shape[2] - spaces.user_channels.shape[2]


@fma_inline
def get_shared_dimension(spaces: NullSpaces) -> int:
    """Return how many rows of the common basis belong to every member's null space."""
    return spaces.dimensions[-1] * spaces.full_rank[0]


@fma_entry_point
def add_member(spaces: NullSpaces, user: int) -> None:
    """Append `user` to the members, and update every basis."""
    bases = spaces.bases
    dimensions = spaces.dimensions
    position = spaces.member_count[0]
    column = get_user_column(spaces, user)
    n_rx = spaces.user_channels.shape[1]
    old_common = dimensions[-1]
    old_shared = get_shared_dimension(spaces)
    dimensions[-1] = deflate_basis(spaces, bases[-1], old_common, column, n_rx, RANK_TOLERANCE)
    spaces.full_rank[0] &= old_common - dimensions[-1] == _count_nonzero_antennas(spaces, user)
    shared = get_shared_dimension(spaces)
    for i in range(position):
        basis = bases[i]
        if spaces.full_rank[0] and old_shared - shared == dimensions[i] == n_rx == 1:
            # A Givens rotation with the user's own basis vector, of which one row is needed.
            ratio = basis[0, column] / bases[-1, shared, column]
            cosine = 1.0 / math.sqrt(1.0 + abs2(ratio))
            add_scaled_row(basis, 0, complex(cosine - 1.0), basis, 0)
            add_scaled_row(basis, 0, scale_complex(ratio, -cosine), bases[-1], shared)
        else:
            _append_rows(spaces, i, bases[-1], shared, old_shared)
            dimensions[i] = deflate_basis(
                spaces, basis, dimensions[i], column, n_rx, RANK_TOLERANCE
            )
    spaces.members[position] = user
    spaces.member_count[0] += 1
    dimensions[position] = 0
    _append_rows(spaces, position, bases[-1], shared, old_common)


@fma_kernel
def remove_member(spaces: NullSpaces, position: int) -> bool:
    """Remove the member at `position` from a full-rank group, and move the last member there.

    The removed member's private basis joins the common basis.

    Returns:
        False if too much precision was lost. The caller must then call `clear_members`.
    """
    last = spaces.member_count[0] - 1
    swap_members(spaces, position, last)
    freed_basis = spaces.bases[last]
    spaces.member_count[0] = last
    for i in range(last):
        basis = spaces.bases[i]
        for k in range(spaces.dimensions[i]):  # Gram-Schmidt
            for m in range(spaces.dimensions[last]):
                coefficient = _compute_weight_product(spaces, freed_basis, m, basis, k)
                add_scaled_row(basis, k, -coefficient, freed_basis, m)
            for m in range(k):
                coefficient = _compute_weight_product(spaces, basis, m, basis, k)
                add_scaled_row(basis, k, -coefficient, basis, m)
            squared_norm = _compute_weight_product(spaces, basis, k, basis, k).real
            if squared_norm < _MIN_RESIDUAL_SQUARED_NORM:
                return False
            add_scaled_row(basis, k, complex(1.0 / math.sqrt(squared_norm) - 1.0), basis, k)
    _append_rows(spaces, -1, freed_basis, 0, spaces.dimensions[last])
    return True


@fma_kernel
def swap_members(spaces: NullSpaces, i: int, j: int) -> None:
    """Exchange the members at positions `i` and `j`."""
    bases = spaces.bases
    dimensions = spaces.dimensions
    members = spaces.members
    for k in range(max(dimensions[i], dimensions[j]) if i != j else 0):
        for column in range(bases.shape[2]):
            bases[i, k, column], bases[j, k, column] = bases[j, k, column], bases[i, k, column]
    dimensions[i], dimensions[j] = dimensions[j], dimensions[i]
    members[i], members[j] = members[j], members[i]


@fma_kernel
def save_basis_vectors(spaces: NullSpaces, out: Complex128Array) -> int:
    """Write the transmit weights of the private bases, then the common one, to `out` (n_tx, n_tx).

    Returns:
        The number of rows written, which is 0 unless the group has full rank.
    """
    row_count = 0
    member_count = spaces.member_count[0]
    for position in range((member_count + 1) * spaces.full_rank[0]):
        i = position if position < member_count else -1
        for k in range(spaces.dimensions[i]):
            for tx in range(len(out)):
                out[row_count, tx] = spaces.bases[i, k, get_transmit_column(spaces) + tx]
            row_count += 1
    return row_count


@fma_kernel
def load_basis_vectors(spaces: NullSpaces, vectors: Complex128Array) -> None:
    """Make all users members, from the `vectors` that `save_basis_vectors` wrote for these users.

    Only the responses that a solve reads are computed, so the members must not change afterwards.
    """
    member_count, n_rx, _ = spaces.user_channels.shape
    harvester_channels = spaces.harvester_channels
    for i in range(member_count):
        spaces.members[i] = i
        spaces.dimensions[i] = _count_nonzero_antennas(spaces, i)
        spaces.dimensions[member_count] -= spaces.dimensions[i]
    spaces.member_count[0] = member_count
    k = 0
    for i in range(member_count + 1):
        for row in spaces.bases[i, : spaces.dimensions[i]]:
            for column in range(len(row)):
                row[column] = 0.0
            for tx in range(len(vectors)):
                row[get_transmit_column(spaces) + tx] = vectors[k, tx]
            for rx in range(n_rx if i < member_count else 0):
                row[get_user_column(spaces, i) + rx] = compute_beam_response(
                    spaces.user_channels[i], rx, vectors, k
                )
            for j in range(len(harvester_channels)):
                for rx in range(harvester_channels.shape[1]):
                    row[get_harvester_column(spaces, j) + rx] = compute_beam_response(
                        harvester_channels[j], rx, vectors, k
                    )
            k += 1


@fma_inline
def _count_nonzero_antennas(spaces: NullSpaces, user: int) -> int:
    count = 0
    for rx in range(spaces.user_channels.shape[1]):
        count += spaces.squared_norms[get_user_column(spaces, user) + rx] > 0.0
    return count


@fma_inline
def _compute_weight_product(
    spaces: NullSpaces, left: Complex128Array, p: int, right: Complex128Array, q: int
) -> complex:
    """Return the inner product of the transmit weights of `left[p]` (conjugated) and `right[q]`."""
    total = 0j
    for column in range(max(get_transmit_column(spaces), 0), left.shape[1]):
        total += left[p, column].conjugate() * right[q, column]
    return total


@fma_kernel
def _append_rows(
    spaces: NullSpaces, i: int, source: Complex128Array, start: int, stop: int
) -> None:
    """Append `source[start:stop]` to basis `i`."""
    for k in range(start, stop):
        row = spaces.bases[i, spaces.dimensions[i]]
        for column in range(len(row)):
            row[column] = source[k, column]
        spaces.dimensions[i] += 1


@fma_kernel
def deflate_basis(
    spaces: NullSpaces,
    basis: Complex128Array,
    dimension: int,
    first_column: int,
    antenna_count: int,
    rank_tolerance: float,
) -> int:
    """Rotate `basis[:dimension]` in place, so that the antennas receive only its trailing rows.

    Each of the `antenna_count` antennas from `first_column` on takes one Householder reflection,
    unless at most the fraction `rank_tolerance` of its channel power is in the remaining rows.

    Returns:
        The number of leading rows, which span the antennas' null space.
    """
    for column in range(first_column, first_column + antenna_count):
        projected_power = 0.0
        for k in range(dimension):
            projected_power += abs2(basis[k, column])
        if projected_power > rank_tolerance * spaces.squared_norms[column]:
            if dimension > 1:
                _apply_householder(
                    basis, dimension, column, math.sqrt(projected_power), spaces.work
                )
            dimension -= 1
    return dimension


@fma_kernel
def _apply_householder(
    basis: Complex128Array, dimension: int, column: int, norm: float, work: Complex128Array
) -> None:
    """Reflect `basis[:dimension]` so that `column`, of norm `norm`, is zero but in the last row."""
    pivot = basis[dimension - 1, column]
    magnitude = math.sqrt(abs2(pivot))
    pivot += scale_complex(pivot, norm / magnitude) if magnitude > 0.0 else complex(norm)
    beta = -1.0 / (norm * (norm + magnitude))
    for index in range(basis.shape[1]):
        work[0, index] = pivot.conjugate() * basis[dimension - 1, index]
    for k in range(dimension - 1):
        add_scaled_row(work, 0, basis[k, column].conjugate(), basis, k)
    for k in range(dimension):
        reflector_entry = basis[k, column] if k < dimension - 1 else pivot
        add_scaled_row(basis, k, scale_complex(reflector_entry, beta), work, 0)


@fma_kernel
def diagonalise_channel(spaces: NullSpaces, i: int, gains: Float64Array) -> int:
    """Rotate member i's private basis so that its trailing rows are its channel's eigenmodes.

    `gains` (n_rx,) is set to their power gains in the same order, padded with zeros.

    Returns:
        The number of eigenmodes.
    """
    basis = spaces.bases[i]
    dimension = spaces.dimensions[i]
    n_rx = len(gains)
    column = get_user_column(spaces, spaces.members[i])
    nullity = deflate_basis(spaces, basis, dimension, column, n_rx, RANK_TOLERANCE)
    # A small residual adds in amplitude to the other modes' signal, so it needs a tighter test.
    if 0 < dimension - nullity < n_rx:
        nullity = deflate_basis(spaces, basis, nullity, column, n_rx, RANK_TOLERANCE**2)
    for k in range(nullity, dimension):
        for rx in range(n_rx):
            basis[k, rx] = basis[k, column + rx]
    orthogonalise_rows(basis, nullity, dimension, n_rx, basis.shape[1])
    for k in range(n_rx):
        gains[k] = (
            compute_squared_norm(basis, nullity + k, n_rx) if nullity + k < dimension else 0.0
        )
    return dimension - nullity


@fma_inline
def _load_projection(spaces: NullSpaces, i: int, column: int, n_rx: int) -> int:
    """Write the channel of the antennas from `column` on, in basis `i`, to `work[:n_rx]`.

    Returns:
        The dimension of that basis.
    """
    basis = spaces.bases[i]
    dimension = spaces.dimensions[i]
    for rx in range(n_rx):
        for k in range(dimension):
            spaces.work[rx, k] = basis[k, column + rx]
    return dimension


@fma_inline
def _factor_common_projection(spaces: NullSpaces, column: int, n_rx: int) -> None:
    """Write L of the LQ decomposition of a channel in the common basis to `common_factor`.

    L is (n_rx, n_rx), and represents that projection however large the common null space is.
    """
    work = spaces.work
    factor = spaces.common_factor
    dimension = _load_projection(spaces, -1, column, n_rx)
    for p in range(n_rx):  # Gram-Schmidt
        power = compute_squared_norm(work, p, dimension)
        factor[p, p] = math.sqrt(power)
        for q in range(p + 1, n_rx):
            product = compute_inner_product(work, p, q, dimension)
            coefficient = scale_complex(product, 1.0 / power) if power > 0.0 else 0j
            factor[p, q] = 0.0
            factor[q, p] = scale_complex(coefficient, math.sqrt(power))
            for k in range(dimension):
                work[q, k] -= coefficient * work[p, k]


@fma_inline
def _load_effective_channel(spaces: NullSpaces, i: int, column: int, n_rx: int) -> int:
    """Write Ĥ, the last factored channel in member i's null space, to `work[:n_rx]`.

    Returns:
        The number of columns of Ĥ.
    """
    private_dimension = _load_projection(spaces, i, column, n_rx)
    shared_count = n_rx * spaces.full_rank[0]
    for rx in range(n_rx):
        for k in range(shared_count):
            spaces.work[rx, private_dimension + k] = spaces.common_factor[rx, k]
    return private_dimension + shared_count


@fma_kernel
def compute_max_null_space_gain(spaces: NullSpaces, column: int, scratch: Float64Array) -> float:
    """Return the largest λmax(Ĥ^H Ĥ) over the null spaces; λmax(H^H H) with no members.

    H is the channel of the n_rx antennas from `column` on, and `scratch` is (n_rx,).
    """
    max_gain = 0.0
    n_rx = len(scratch)
    _factor_common_projection(spaces, column, n_rx)
    for i in range(spaces.member_count[0] + 1):
        if i < spaces.member_count[0]:
            dimension = _load_effective_channel(spaces, i, column, n_rx)
            compute_squared_singular_values(spaces.work, dimension, scratch)
        else:
            compute_squared_singular_values(spaces.common_factor, n_rx, scratch)
        for gain in scratch:
            max_gain = max(max_gain, gain)
    return max_gain


@fma_inline
def compute_member_gains(spaces: NullSpaces, i: int, gains: Float64Array) -> None:
    """Write the power gains of member i's eigenmodes to `gains` (n_rx,), unsorted."""
    dimension = _load_projection(spaces, i, get_user_column(spaces, spaces.members[i]), len(gains))
    compute_squared_singular_values(spaces.work, dimension, gains)


@fma_inline
def compute_gains_with_candidate(spaces: NullSpaces, user: int, gains: Float64Array) -> None:
    """Write the eigenmode gains that would result from adding `user`, without adding it.

    `gains` (member count + 1, n_rx) gets a row for each member, and then one for `user`.
    """
    n_rx = gains.shape[1]
    column = get_user_column(spaces, user)
    factor = spaces.common_factor
    _factor_common_projection(spaces, column, n_rx)
    full_rank = spaces.full_rank[0] == 1
    for rx in range(n_rx):
        full_rank &= abs2(factor[rx, rx]) > RANK_TOLERANCE * spaces.squared_norms[column + rx]
    for i in range(spaces.member_count[0]):
        basis = spaces.bases[i]
        member_column = get_user_column(spaces, spaces.members[i])
        if full_rank and n_rx == spaces.dimensions[i] == 1:
            common_power = abs2(factor[0, 0])
            gains[i, 0] = (
                abs2(basis[0, member_column])
                * common_power
                / (common_power + abs2(basis[0, column]))
            )
        elif full_rank and n_rx == spaces.dimensions[i] == 2:
            gains[i, 0], gains[i, 1] = _compute_2x2_gains(basis, member_column, column, factor)
        else:
            _compute_general_gains(spaces, i, member_column, column, gains[i])
    compute_squared_singular_values(factor, n_rx, gains[spaces.member_count[0]])


@fma_inline
def _compute_2x2_gains(
    basis: Complex128Array, member_column: int, column: int, factor: Complex128Array
) -> tuple[float, float]:
    """Return the eigenvalues of H (I + X^H X)⁻¹ H^H, from its trace and its determinant.

    H and B are the channels of the member and of the candidate in the member's private `basis`,
    and X = `factor`⁻¹ B = [[a, b], [c, d]].
    """
    inverse_00 = 1.0 / factor[0, 0].real
    inverse_11 = 1.0 / factor[1, 1].real
    a = scale_complex(basis[0, column], inverse_00)
    b = scale_complex(basis[1, column], inverse_00)
    c = scale_complex(basis[0, column + 1] - factor[1, 0] * a, inverse_11)
    d = scale_complex(basis[1, column + 1] - factor[1, 0] * b, inverse_11)
    scale = 1.0 / (1.0 + abs2(a) + abs2(b) + abs2(c) + abs2(d) + abs2(a * d - b * c))
    trace = 0.0
    for antenna in range(member_column, member_column + 2):
        p = basis[0, antenna]
        q = basis[1, antenna]
        trace += scale * (abs2(p) + abs2(q) + abs2(p * d - q * c) + abs2(q * a - p * b))
    determinant = scale * abs2(
        basis[0, member_column] * basis[1, member_column + 1]
        - basis[1, member_column] * basis[0, member_column + 1]
    )
    largest = 0.5 * trace + math.sqrt(max(0.25 * trace * trace - determinant, 0.0))
    return largest, determinant / largest if largest > 0.0 else 0.0


@fma_kernel
def _compute_general_gains(
    spaces: NullSpaces, i: int, member_column: int, column: int, gains: Float64Array
) -> None:
    """Compute member i's `gains` after projecting out the candidate's channel by Gram-Schmidt."""
    work = spaces.work
    n_rx = len(gains)
    dimension = _load_effective_channel(spaces, i, column, n_rx)
    for rx in range(n_rx):
        for k in range(dimension):
            work[n_rx + rx, k] = (
                spaces.bases[i, k, member_column + rx] if k < spaces.dimensions[i] else 0j
            )
    for p in range(n_rx):
        power = compute_squared_norm(work, p, dimension)
        if power > RANK_TOLERANCE * spaces.squared_norms[column + p]:
            for q in range(p + 1, 2 * n_rx):
                coefficient = scale_complex(
                    compute_inner_product(work, p, q, dimension), 1.0 / power
                )
                for k in range(dimension):
                    work[q, k] -= coefficient * work[p, k]
    compute_squared_singular_values(work[n_rx:], dimension, gains)
