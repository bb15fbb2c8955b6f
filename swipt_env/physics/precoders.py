"""The linear precoders that a scenario can name. docs/model.md has the formulas.

Both ignore the harvesters and the weights. A user whose channel is zero gets no power and does not
affect the others, so groups of any sizes can be padded with zeros and batched along leading axes.
`power` is a scalar or has those axes.
"""

import numpy as np

from swipt_env.utils.types import Complex128Array, Float64Array

_DIAGONAL_LOADING = 1e-12  # for dependent channels, where the regulariser is lost to rounding


def mrt(
    info_channels: Complex128Array,
    harvest_channels: Complex128Array,
    power: float | Float64Array,
    targets: Float64Array,
    weights: Float64Array,
) -> Complex128Array:
    """Compute maximum ratio transmission, H_i^H: (..., N, n_rx, n_tx) to (..., N, n_tx, n_rx)."""
    return _normalize_beams(info_channels, power)


def rzf(
    info_channels: Complex128Array,
    harvest_channels: Complex128Array,
    power: float | Float64Array,
    targets: Float64Array,
    weights: Float64Array,
) -> Complex128Array:
    """Compute regularised zero forcing, H^H (H H^H + L / P I)^-1, for H with L nonzero rows."""
    *batch_shape, user_count, n_rx, n_tx = info_channels.shape
    rows = info_channels.reshape(*batch_shape, user_count * n_rx, n_tx)
    gram = rows @ rows.conj().mT
    diagonal = np.einsum("...ii->...i", gram)  # a view
    antenna_count = np.maximum(np.sign(diagonal.real).sum(axis=-1, keepdims=True), 1.0)
    diagonal += antenna_count / np.asarray(power)[..., None] + _DIAGONAL_LOADING * diagonal
    return _normalize_beams(np.linalg.solve(gram, rows).reshape(info_channels.shape), power)


def _normalize_beams(directions: np.ndarray, power: float | Float64Array) -> Complex128Array:
    """Return each user's conjugate transpose, with `power` divided equally among nonzero ones."""
    conjugates = directions.conj()
    squared_norms = (conjugates * directions).real.sum(axis=(-2, -1), keepdims=True)
    squared_norms *= np.sign(squared_norms).sum(axis=-3, keepdims=True)
    amplitude = np.sqrt(power)[..., None, None, None]
    return (conjugates * (amplitude / np.sqrt(np.where(squared_norms, squared_norms, 1.0)))).mT


PRECODERS = {"rzf": rzf, "mrt": mrt}
