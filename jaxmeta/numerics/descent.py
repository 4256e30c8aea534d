"""Least squares within bounds: optax for the long way, then Levenberg-Marquardt to finish.

optimistix's has no bounds, and its batched LAPACK solves can deadlock XLA's thread pool.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

Residuals = Callable[[jax.Array], jax.Array]


def descend(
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


class Solution(NamedTuple):
    point: jax.Array
    cost: jax.Array  # The sum of the squared residuals.
    curvature: jax.Array  # JᵀJ.
    converged: jax.Array
    residuals: jax.Array
    gradient: jax.Array  # Jᵀr.


def polish(residuals: Residuals, start: jax.Array, low: Any, high: Any, steps: int) -> Solution:
    """A fixed number of steps, for long flat valleys. Converged if the cost has stopped falling."""
    step = partial(_marquardt_step, residuals, low, high)
    (_, point, known, _), costs = jax.lax.scan(
        lambda s, _: (step(s), s[2][0]), _first_state(residuals, start), length=steps
    )
    return Solution(
        point,
        known[0],
        known[2],
        costs[-steps // 4] - known[0] <= 0.02 * known[0] + 1e-14,
        known[3],
        known[1],
    )


def _first_state(residuals: Residuals, start: jax.Array) -> tuple:
    """The next trial, the best point, what is known there, and the damping."""
    unknown = jnp.zeros(jax.eval_shape(residuals, start).shape)
    return start, start, (jnp.inf, jnp.zeros_like(start), jnp.eye(len(start)), unknown), 1e-2


def _marquardt_step(residuals: Residuals, low: Any, high: Any, state: tuple) -> tuple:
    trial, point, known, damping = state
    jacobian, values = jax.jacfwd(lambda x: (residuals(x),) * 2, has_aux=True)(trial)
    found = values @ values, jacobian.T @ values, jacobian.T @ jacobian, values
    better = found[0] < known[0]
    point, known = jax.tree.map(
        lambda a, b: jnp.where(better, a, b), (trial, found), (point, known)
    )
    damping = jnp.clip(damping * jnp.where(better, 0.2, 8.0), 1e-12, 1e6)
    move = bounded_step(point, known[1], known[2], damping, low, high)
    return jnp.clip(point + move, low, high), point, known, damping


def bounded_step(
    point: jax.Array,
    gradient: jax.Array,
    curvature: jax.Array,
    damping: jax.Array | float,
    low: jax.Array | float,
    high: jax.Array | float,
) -> jax.Array:
    """A damped Gauss-Newton step, in which numbers pressed against a bound stay put."""
    free = ~(((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0)))
    diagonal = jnp.diag(curvature)
    ridge = damping * (diagonal + 1e-9 * jnp.max(diagonal * free)) + 1e-30
    for _ in range(2):
        move = -_solve_positive(
            curvature * free * free[:, None] + jnp.diag(ridge + ~free), gradient * free
        )
        free &= ~(((point <= low) & (move < 0)) | ((point >= high) & (move > 0)))
    return move


def _solve_positive(matrix: jax.Array, source: jax.Array) -> jax.Array:
    """Gauss-Jordan elimination. Batched LAPACK calls can deadlock XLA's thread pool."""

    def clear_column(k: int, rows: jax.Array) -> jax.Array:
        pivot_row = rows[k] / rows[k, k]
        return (rows - rows[:, k, None] * pivot_row).at[k].set(pivot_row)

    return jax.lax.fori_loop(0, len(source), clear_column, jnp.column_stack([matrix, source]))[
        :, -1
    ]
