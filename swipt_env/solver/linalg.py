"""Small array operations and dense complex linear algebra, written as loops for numba.

numba compiles these loops much faster than its implementations of the NumPy equivalents.
"""

import math

import numpy as np

from swipt_env.jit.decorators import fma_inline, fma_kernel, fma_with_nrt
from swipt_env.utils.types import Complex64Array, Complex128Array, Float64Array, Int64Array


@fma_with_nrt
def make_full_array(length: int, value: float) -> Float64Array:
    """Return `np.full(length, value)`."""
    out = np.empty(length)
    for i in range(length):
        out[i] = value
    return out


@fma_with_nrt
def gather_values(values: Float64Array, users: Int64Array) -> Float64Array:
    """Return `values[users]`."""
    out = np.empty(len(users))
    for i in range(len(users)):
        out[i] = values[users[i]]
    return out


@fma_with_nrt
def gather_channels(
    channels: Complex64Array | Complex128Array, users: Int64Array
) -> Complex128Array:
    """Return `channels[users]` in double precision. `channels` is (K, n_rx, n_tx)."""
    out = np.empty((len(users), channels.shape[1], channels.shape[2]), np.complex128)
    for i in range(len(users)):
        for rx in range(channels.shape[1]):
            for tx in range(channels.shape[2]):
                out[i, rx, tx] = channels[users[i], rx, tx]
    return out


@fma_kernel
def argmax(values: np.ndarray) -> int:
    """Return the first index of the largest value, as `np.argmax` does."""
    best_index = 0
    for i in range(len(values)):
        if values[i] > values[best_index]:
            best_index = i
    return best_index


@fma_kernel
def contains_index(indexes: Int64Array, index: int) -> bool:
    """Return `index in indexes`."""
    found = False
    for element in indexes:
        found |= element == index
    return found


@fma_kernel
def abs2(z: complex) -> float:
    """Return |z|²."""
    return z.real * z.real + z.imag * z.imag


@fma_inline
def compute_log1p(x: float) -> float:
    """Return log(1 + x). `math.log` is more than twice as fast, and as accurate for a large x."""
    return math.log(1.0 + x) if x > 0.25 else math.log1p(x)


@fma_kernel
def scale_complex(z: complex, factor: float) -> complex:
    """Multiply `z` by a real `factor`, with two multiplications instead of four."""
    return complex(z.real * factor, z.imag * factor)


@fma_inline
def compute_squared_norm(rows: Complex128Array, row: int, length: int) -> float:
    """Return the squared norm of `rows[row, :length]`."""
    total = 0.0
    for column in range(length):
        total += abs2(rows[row, column])
    return total


@fma_inline
def compute_inner_product(rows: Complex128Array, p: int, q: int, length: int) -> complex:
    """Return `np.vdot(rows[p, :length], rows[q, :length])`, which conjugates row `p`."""
    total = 0j
    for column in range(length):
        total += rows[p, column].conjugate() * rows[q, column]
    return total


@fma_inline
def compute_beam_response(
    channel: Complex128Array, antenna: int, vectors: Complex128Array, beam: int
) -> complex:
    """Return `channel[antenna] @ vectors[beam]`, the beam's amplitude at a receive antenna."""
    total = 0j
    for tx in range(channel.shape[1]):
        total += channel[antenna, tx] * vectors[beam, tx]
    return total


@fma_inline
def add_scaled_row(
    target: Complex128Array, p: int, factor: complex, source: Complex128Array, q: int
) -> None:
    """Compute `target[p] += factor * source[q]` for rows of even length.

    Two entries fill a vector register, so both are loaded before either is stored.
    """
    for pair in range(target.shape[1] // 2):
        even = 2 * pair
        odd = even + 1
        even_sum = target[p, even] + factor * source[q, even]
        odd_sum = target[p, odd] + factor * source[q, odd]
        target[p, even] = even_sum
        target[p, odd] = odd_sum


@fma_kernel
def orthogonalise_rows(
    rows: Complex128Array, start: int, stop: int, prefix_length: int, length: int
) -> None:
    """Rotate `rows[start:stop, :length]` in place until their prefixes are orthogonal.

    This is the one-sided Jacobi SVD of `rows[start:stop, :prefix_length]`: the squared norms of
    the prefixes become its squared singular values.
    """
    for _ in range(30):
        rotated = False
        for p in range(start, stop - 1):
            for q in range(p + 1, stop):
                rotated |= _apply_jacobi_rotation(rows, p, q, prefix_length, length)
        if not rotated or stop - start == 2:  # one rotation is exact for two rows
            return


@fma_kernel
def _apply_jacobi_rotation(
    rows: Complex128Array, p: int, q: int, prefix_length: int, length: int
) -> bool:
    """Make the prefixes of rows `p` and `q` orthogonal. Return False if they already are."""
    gram_pp = compute_squared_norm(rows, p, prefix_length)
    gram_qq = compute_squared_norm(rows, q, prefix_length)
    gram_pq = compute_inner_product(rows, p, q, prefix_length)
    coupling = abs2(gram_pq)
    if coupling <= 1e-30 * max(gram_pp, gram_qq) ** 2:
        return False
    half_gap = 0.5 * (gram_qq - gram_pp)
    ratio = 1.0 / (half_gap + math.copysign(math.sqrt(half_gap * half_gap + coupling), half_gap))
    cosine = 1.0 / math.sqrt(1.0 + coupling * ratio * ratio)
    sine = scale_complex(gram_pq, ratio * cosine)
    for column in range(length):
        x = rows[p, column]
        y = rows[q, column]
        rows[p, column] = scale_complex(x, cosine) - sine.conjugate() * y
        rows[q, column] = sine * x + scale_complex(y, cosine)
    return True


@fma_kernel
def compute_squared_singular_values(rows: Complex128Array, length: int, out: Float64Array) -> None:
    """Write the squared singular values of `rows[:n, :length]` to `out` (n,), unsorted.

    Those rows may be overwritten.
    """
    n = len(out)
    if n == 2:
        gram_00 = compute_squared_norm(rows, 0, length)
        gram_11 = compute_squared_norm(rows, 1, length)
        coupling = abs2(compute_inner_product(rows, 0, 1, length))
        largest = 0.5 * (gram_00 + gram_11) + math.sqrt(0.25 * (gram_00 - gram_11) ** 2 + coupling)
        determinant = gram_00 * gram_11 - coupling
        if determinant > 1e-4 * gram_00 * gram_11:  # otherwise cancellation lost too many digits
            out[0] = largest
            out[1] = determinant / largest
            return
    orthogonalise_rows(rows, 0, n, length, length)
    for row in range(n):
        out[row] = compute_squared_norm(rows, row, length)


@fma_kernel
def factor_ldl(matrix: Float64Array) -> None:
    """Overwrite the lower triangle of a symmetric `matrix` with LDLᵀ; the diagonal holds 1 / D.

    A pivot below the rounding error is raised to it, which damps the step in that direction.
    """
    for k in range(len(matrix)):
        for m in range(k):
            for p in range(m):
                matrix[k, m] -= matrix[k, p] * matrix[m, p]
        pivot = matrix[k, k]
        for m in range(k):
            unscaled = matrix[k, m]
            matrix[k, m] = unscaled * matrix[m, m]
            pivot -= unscaled * matrix[k, m]
        matrix[k, k] = 1.0 / max(pivot, 1e-15 * matrix[k, k])


@fma_kernel
def solve_ldl(factor: Float64Array, vector: Float64Array) -> None:
    """Overwrite the right-hand side `vector` with the solution, for a `factor_ldl` result."""
    n = len(factor)
    for k in range(n):
        for m in range(k):
            vector[k] -= factor[k, m] * vector[m]
    for k in range(n - 1, -1, -1):
        vector[k] *= factor[k, k]
        for m in range(k + 1, n):
            vector[k] -= factor[m, k] * vector[m]
