"""A curve near one frequency, as the polynomial through five samples around it."""

import numpy as np

from jaxmeta.numerics.arrays import Array

OFFSETS = np.arange(-2.0, 3.0)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(OFFSETS, increasing=True))


def around(centre: Array, step: Array) -> Array:
    """The five frequencies, along a new first axis."""
    return centre + step * OFFSETS.reshape(-1, *(1,) * np.ndim(centre))


def polynomial(samples: Array) -> list[Array]:
    """Coefficients from the constant upwards, for an offset counted in steps."""
    return [sum(weight * samples[i] for i, weight in enumerate(row)) for row in _TO_COEFFICIENTS]


def value_and_derivatives(coefficients: list[Array], offset: Array) -> tuple[Array, Array, Array]:
    c0, c1, c2, c3, c4 = coefficients
    return (
        c0 + offset * (c1 + offset * (c2 + offset * (c3 + offset * c4))),
        c1 + offset * (2 * c2 + offset * (3 * c3 + offset * 4 * c4)),
        2 * c2 + offset * (6 * c3 + offset * 12 * c4),
    )
