"""The protocol of a channel model, and the types that the models have in common."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Protocol, runtime_checkable

import numpy as np
from numba.np.random import _constants as ziggurat
from numba.np.random.generator_core import next_float, next_uint32
from numpy.typing import ArrayLike

from swipt_env.jit.decorators import jit_feature_entry_point
from swipt_env.utils.errors import SwiptError
from swipt_env.utils.types import Complex64Array, Complex128Array, Float32Array, Float64Array

Shape = tuple[int, int, int, int]
_SIGNED_DEVIATIONS = np.array([0.5**0.5, -(0.5**0.5)], np.float32)


class Links(NamedTuple):
    """The links' geometry in n frames. Each array is (n, K), or (1, K) if no user moves."""

    positions: Complex128Array  # x + iy
    gains: Float64Array  # power gains
    sines: Float64Array  # of the direction from broadside
    phases: Float64Array  # of the line of sight, in radians
    line_of_sight: np.ndarray  # (K,) bool


@runtime_checkable
class ChannelModel(Protocol):
    """A source of channels. Pass an instance as the scenario's `channel`.

    Each episode uses a separate deep copy, so a model may keep state between calls, such as values
    that it draws once per episode.
    """

    def sample(self, rng: np.random.Generator, shape: Shape) -> ArrayLike:
        """Return the complex channels of the next frames, at unit noise power.

        Args:
            rng: The generator for all of the model's random numbers.
            shape: The result's shape: (frames, users, n_rx, n_tx).
        """


@dataclass(frozen=True)
class ChannelStatistics:
    """Replaces a trace or a custom channel model in a saved model, which pickles this class.

    Attributes:
        entry_range: The result of `compute_channel_range`.
        csi_error_fractions: (K,) the CSI's error variance over each channel's power.
    """

    entry_range: tuple[float, float]
    csi_error_fractions: tuple[float, ...]

    def sample(self, rng: np.random.Generator, shape: Shape) -> NoReturn:
        raise SwiptError(
            "channel: a saved model's scenario has only the statistics of its channels. "
            "Pass channel= to simulate it."
        )


def sample_complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Complex64Array:
    """Draw an array of independent CN(0, 1) entries."""
    entries = np.empty(shape, np.complex64)
    _draw_normal_components(rng.bit_generator, entries.ravel().view(np.float32))
    return entries


@jit_feature_entry_point
def _draw_normal_components(bit_generator: Any, out: Float32Array) -> None:
    """Fill `out` with N(0, 1/2) values, by the ziggurat method.

    They equal √½ times NumPy's float32 `standard_normal`, bit for bit, which stored episodes need.
    NumPy takes three times as long, because it branches on each random sign, and numba's version
    rounds differently.
    """
    index = 0
    while index < len(out):
        word = next_uint32(bit_generator)  # 23 bits of abscissa, 1 of sign and 8 of layer
        layer = word & 0xFF
        magnitude = np.float32(word >> 9) * ziggurat.wi_float[layer]
        if word >> 9 >= ziggurat.ki_float[layer]:  # outside the layer's inner rectangle
            if layer:
                bottom = ziggurat.fi_float[layer]
                height = (ziggurat.fi_float[layer - 1] - bottom) * next_float(bit_generator)
                if bottom + height >= math.exp(-0.5 * magnitude * magnitude):
                    continue
            else:  # the tail, from an exponential proposal
                excess = threshold = np.float32(0)
                while 2 * threshold <= excess * excess:
                    excess = -math.log1p(-next_float(bit_generator)) * ziggurat.ziggurat_nor_inv_r_f
                    threshold = -math.log1p(-next_float(bit_generator))  # type: ignore[assignment]
                magnitude = ziggurat.ziggurat_nor_r_f + excess
                word >>= 9  # another bit is the sign
        out[index] = magnitude * _SIGNED_DEVIATIONS[word >> 8 & 1]
        index += 1
