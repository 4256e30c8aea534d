"""The compiled part of a circuit fit: every pattern, trial band and start in one loop."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmeta.numerics import descent
from jaxmeta.numerics.arrays import Array, library

ROBUST_SCALE = 0.02  # Errors in S beyond this count in proportion, and not squared.
_ADAM_STEPS = 60
_POLISH_STEPS = 64


class RegressionTable(NamedTuple):
    """One pattern's training points. See `terms` for the coefficients."""

    curves: Array  # (point, coefficient).
    load: Array
    share: Array
    scales: Array  # A typical size of each coefficient, and 0 for those left out.
    pins: Array  # (low or high, coefficient): the freestanding curves' imaginary parts.
    pinned_values: Array
    aperture: Array


def coefficients(table: RegressionTable, scaled: Array, orders: int, pinned: bool) -> Array:
    """If pinned, C and L are whatever meets the freestanding data at its two ends."""
    values = scaled * table.scales
    if not pinned:
        return values
    xp = library(table, scaled)
    position = xp.arange(len(values)) - (len(values) - 1 - orders)
    electric, magnetic = values * ((position >= 0) & (position < orders)), 1.0 * (position == -2)
    rest = values * (position < -2)
    (a, c), (b, d) = table.pins @ electric, table.pins @ magnetic
    low, high = table.pinned_values - table.pins @ rest
    return rest + (electric * (d * low - b * high) + magnetic * (a * high - c * low)) / (
        a * d - b * c
    )


def predicted_share(table: RegressionTable, values: Array, orders: int) -> Array:
    xp = library(table, values)
    electric, modal = values[-1 - orders : -1] + 1e-30, table.curves[:, -1 - orders : -1]
    in_series = modal @ electric
    moved = values[0] * (electric.sum() ** 2 / ((1 / modal) @ electric) - in_series)
    branch = table.curves[:, :-1] @ values[:-1] + moved
    through_layers = electric.sum() / (in_series + moved)
    bypass = values[-1] * xp.where(table.aperture, table.curves[:, -1], through_layers)
    loaded = table.load * (1 + branch * bypass)
    return loaded / (branch + loaded)


def residuals(
    table: RegressionTable, weights: Array, orders: int, pinned: bool, scaled: Array
) -> Array:
    values = coefficients(table, scaled, orders, pinned)
    error = weights * (predicted_share(table, values, orders) - table.share)
    error = error * (1 + (error.real**2 + error.imag**2) / ROBUST_SCALE**2) ** -0.25
    return library(error).concatenate([error.real, error.imag])


@partial(jax.jit, static_argnums=(3, 4))
def solve_all(
    tables: RegressionTable, weights: jax.Array, starts: jax.Array, orders: int, pinned: bool
) -> tuple[jax.Array, jax.Array]:
    """From weights (pattern, band, point) and starts (pattern, band, start, coefficient)."""

    def one_band(
        table: RegressionTable, weights: jax.Array, starts: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        errors = partial(residuals, table, weights, orders, pinned)

        highest = jnp.full(starts.shape[-1], jnp.inf).at[0].set(1.0)

        def loss(scaled: jax.Array) -> jax.Array:
            return (errors(scaled) ** 2).sum()

        def from_start(start: jax.Array) -> tuple[jax.Array, jax.Array]:
            near = descent.descend(loss, start, 0.01, _ADAM_STEPS)
            found = descent.polish(errors, near, 0.0, highest, _POLISH_STEPS)
            return found.point, found.converged

        points, converged = jax.vmap(from_start)(starts)
        best = jnp.nanargmin(jax.vmap(loss)(points))
        return points[best], converged[best]

    return jax.vmap(jax.vmap(one_band, (None, 0, 0)))(tables, weights, starts)
