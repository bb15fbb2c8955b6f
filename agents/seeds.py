"""Disjoint seed ranges: benchmarks count from 0, validation from 10^6, and training from 2^40."""

import numpy as np

VALIDATION_SEEDS = (1_000_000, 1_000_001, 1_000_002)
FIRST_32_BIT_TRAINING_SEED = 2**31  # where a seed must fit in 32 bits


def get_first_training_seed(run_seed: int) -> int:
    """Return the first episode seed of the training run with `run_seed`."""
    return 2**40 * (run_seed + 1)


def to_training_seed(seed: int | None) -> int:
    """Return a training seed unchanged, or else the first of the run `seed`. None is random."""
    seed = int(np.random.default_rng().integers(2**20) if seed is None else seed)
    return seed if seed >= get_first_training_seed(0) else get_first_training_seed(seed)


def derive_32_bit_seed(seed: int) -> int:
    """Map `seed` to a 32-bit training seed, which 2^30 consecutive seeds can follow."""
    return FIRST_32_BIT_TRAINING_SEED + int(np.random.default_rng(seed).integers(2**30))
