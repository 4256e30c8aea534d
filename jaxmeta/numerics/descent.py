"""Least squares within bounds: optax for the long way, then Levenberg-Marquardt to finish."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxmeta.numerics.marquardt import least_squares

_POLISHING = 200  # Steps, for long flat valleys.


def fitted(
    residuals: Callable[..., jax.Array],
    problems: Any,
    starts: np.ndarray,
    high: Any,
    rate: float,
    steps: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each problem: the point between 0 and `high`, its cost, and whether it converged.

    `residuals(problem, point)` is compiled, and the problems' arrays have a row for each start.
    """
    problems = jax.device_put(problems)
    near = np.minimum(_descended(residuals, rate, steps, problems, starts), high)

    def linearized(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        # All the rows are worked out every time, so that one program serves.
        every = near.copy()
        every[rows] = points
        derivatives, values = map(np.asarray, _linearized(residuals, problems, every))
        return values[rows], derivatives[rows].mT, rows.copy()

    point, cost, _, converged, _ = least_squares(
        linearized, near, 0 * near, high + 0 * near, _POLISHING
    )
    return point, cost, converged


@partial(jax.jit, static_argnums=(0, 1, 2))
def _descended(
    residuals: Callable, rate: float, steps: int, problems: Any, starts: Any
) -> jax.Array:
    def one(problem: Any, start: jax.Array) -> jax.Array:
        return _adam(lambda point: (residuals(problem, point) ** 2).sum(), start, rate, steps)

    return jax.vmap(one)(problems, starts)


@partial(jax.jit, static_argnums=0)
def _linearized(residuals: Callable, problems: Any, points: Any) -> tuple[jax.Array, jax.Array]:
    twice = jax.jacfwd(lambda problem, point: (residuals(problem, point),) * 2, 1, has_aux=True)
    return jax.vmap(twice)(problems, points)


def _adam(
    loss: Callable[[jax.Array], jax.Array], start: jax.Array, rate: float, steps: int
) -> jax.Array:
    """Adam over non-negative numbers, as one compiled loop. The best point that it met."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps, 0.02))

    def step(state: tuple, _: None) -> tuple[tuple, None]:
        point, memory, best, least = state
        value, gradient = jax.value_and_grad(loss)(point)
        best, least = jnp.where(value < least, point, best), jnp.fmin(value, least)
        update, memory = optimizer.update(gradient, memory)
        point = optax.projections.projection_non_negative(point + update)
        return (point, memory, best, least), None

    return jax.lax.scan(step, (start, optimizer.init(start), start, jnp.inf), length=steps)[0][2]
