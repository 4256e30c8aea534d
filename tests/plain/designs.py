"""Seeded random rectangles in random stacks, over the whole range that the solver claims."""

import numpy as np

from plain.rectangle import LIGHT, Design


def random_design(seed):
    """A design, and the highest frequency at which it has no grating lobe in free space."""
    random = np.random.default_rng([12, seed])

    def log_uniform(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def size(period):
        narrow = period * log_uniform(0.01, 0.5)
        return narrow if random.random() < 0.3 else period - narrow

    def layers(count):
        return tuple(
            (log_uniform(10e-6, LIGHT / highest), random.uniform(1, 12) * (1 - 1j * loss()))
            for _ in range(count)
        )

    def loss():
        return 0.0 if random.random() < 0.3 else log_uniform(5e-4, 0.03)

    first = random.uniform(4e-3, 12e-3)
    period = (first, first if random.random() < 0.4 else first * random.uniform(0.6, 1.5))
    theta = 0.0 if random.random() < 0.15 else np.radians(random.uniform(0, 75))
    highest = 0.98 * LIGHT / (max(period) * (1 + np.sin(theta)))
    design = Design(
        period,
        (size(period[0]), size(period[1])),
        bool(random.random() < 0.5),
        layers(random.integers(0, 3)),
        layers(random.integers(1, 3)),
        bool(random.random() < 0.4),
        theta,
        random.uniform(0, 2 * np.pi),
    )
    return design, highest


def random_frequencies(seed, highest):
    """One in each quarter of the band."""
    return highest * (np.arange(4) + np.random.default_rng([13, seed]).uniform(0.2, 1, 4)) / 4
