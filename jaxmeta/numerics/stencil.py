"""A curve near one frequency, as the polynomial through five samples around it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmeta._checks import is_traced
from jaxmeta.numerics.arrays import Array

OFFSETS = np.arange(-2.0, 3.0)
_TO_COEFFICIENTS = np.linalg.inv(np.vander(OFFSETS, increasing=True))


def around(centre: Array, step: Array) -> Array:
    """The five frequencies, along a new first axis."""
    return centre + step * OFFSETS.reshape(-1, *(1,) * np.ndim(centre))


def polynomial(samples: Array) -> list[Array]:
    """Coefficients from the constant upwards, for an offset counted in steps."""
    return [sum(weight * samples[i] for i, weight in enumerate(row)) for row in _TO_COEFFICIENTS]


def value_and_slopes(coefficients: list[Array], offset: Array) -> tuple[Array, Array, Array]:
    c0, c1, c2, c3, c4 = coefficients
    return (
        c0 + offset * (c1 + offset * (c2 + offset * (c3 + offset * c4))),
        c1 + offset * (2 * c2 + offset * (3 * c3 + offset * 4 * c4)),
        2 * c2 + offset * (6 * c3 + offset * 12 * c4),
    )


def without_gradient(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def repeat_while(more: Callable[[Any], Array], step: Callable[[Any], Any], state: Any) -> Any:
    """One compiled loop under `jit` or `vmap`, and otherwise a plain one that compiles nothing."""
    if is_traced(state):
        return jax.lax.while_loop(more, step, state)
    while more(state):
        state = step(state)
    return state
