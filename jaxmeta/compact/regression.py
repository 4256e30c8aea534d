"""The regression in a circuit fit, for every pattern, trial band and start at once."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from jaxmeta.numerics import descent
from jaxmeta.numerics.arrays import Array, library

ROBUST_SCALE = 0.02  # Errors in S beyond this count in proportion, and not squared.
_ADAM_STEPS = 60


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


def solve_all(
    tables: RegressionTable, weights: np.ndarray, starts: np.ndarray, orders: int, pinned: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The best start's point and whether it converged, by pattern and band.

    From weights (pattern, band, point) and starts (pattern, band, start, coefficient).
    """
    pattern, band, _ = np.indices(shape := starts.shape[:3]).reshape(3, -1)
    problems = jax.tree.map(lambda values: values[pattern], tables), weights[pattern, band]
    highest = np.where(np.arange(starts.shape[-1]), np.inf, 1.0)
    points, costs, converged = descent.fitted(
        _residuals_for(orders, pinned),
        problems,
        starts.reshape(len(band), -1),
        highest,
        0.01,
        _ADAM_STEPS,
    )
    best = (*np.indices(shape[:2]), costs.reshape(shape).argmin(axis=-1))
    return points.reshape(starts.shape)[best], converged.reshape(shape)[best]


@cache
def _residuals_for(orders: int, pinned: bool) -> Callable:
    return lambda problem, scaled: residuals(problem[0], problem[1], orders, pinned, scaled)
