"""A custom precoder, compared with Theorem 1 and RZF: python examples/own_precoder.py."""

import numpy as np

import swipt_bench
from swipt_env import load_scenario


def zero_forcing(
    info: np.ndarray, harvest: np.ndarray, power: float, targets: np.ndarray, weights: np.ndarray
) -> list[np.ndarray]:
    """Send one stream to each data user, and 30% of the power as a beam in their null space.

    Args:
        info: (N, n_rx, n_tx) the data users' channels.
        harvest: (M, n_rx, n_tx) the harvesters' channels.
        power: The transmit power.
        targets: (M,) the harvest targets, which this precoder ignores.
        weights: (N,) the data users' weights, which divide the power.

    Returns:
        An (n_tx, 1) precoder for each data user, and then the energy beam's.
    """
    n_tx = info.shape[2]
    dominant_modes = np.linalg.svd(info)[2][:, 0]  # (N, n_tx) right singular vectors, as rows
    pseudo_inverse = np.linalg.pinv(dominant_modes)
    beams = [column[:, None] for column in pseudo_inverse.T]
    fractions = list(weights / weights.sum())
    if len(harvest):
        null_projector = np.eye(n_tx) - pseudo_inverse @ dominant_modes
        beams.append(np.linalg.svd(harvest.reshape(-1, n_tx) @ null_projector)[2][:1].conj().T)
        fractions = [0.7 * fraction for fraction in fractions] + [0.3]
    return [
        beam * np.sqrt(fraction * power) / np.linalg.norm(beam)
        for beam, fraction in zip(beams, fractions, strict=True)
    ]


precoders = {"optimal": "optimal", "rzf": "rzf", "mine": zero_forcing}
scenarios = {
    name: load_scenario("wireless-powered", precoder=precoder)
    for name, precoder in precoders.items()
}
for row in swipt_bench.benchmark(scenarios, "energy-aware", seeds=2, workers=1).summary():
    print(f"{row['scenario']}: {row['sum_rate']:.2f} bit/s/Hz, {row['harvested']:.1f} harvested")
