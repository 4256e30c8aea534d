"""Fitting the permittivity models to static values of ε_eff."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from scipy import optimize

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.compact import diagnosis
from jaxmeta.compact import permittivity as modes
from jaxmeta.compact.permittivity import PAPER_ORDERS, PermittivityModel
from jaxmeta.layers.lines import Media
from jaxmeta.numerics import descent
from jaxmeta.numerics.arrays import library
from jaxmeta.structure.stack import Stack


@dataclass(frozen=True)
class PermittivityFit:
    """A fitted `PermittivityModel`, as `model`, and whether it `converged`.

    Attributes:
        indistinct: Groups of orders that the data cannot tell apart.
    """

    model: PermittivityModel
    residual: float
    """The root-mean-square relative error in ε_eff."""
    converged: bool
    indistinct: tuple[tuple[str, ...], ...]


def fit_permittivity(
    stack: Stack, values: Any, *, orders: Any = PAPER_ORDERS, fit_orders: bool = False
) -> PermittivityFit:
    """A `PermittivityFit` through `values` of ε_eff, one for each stack in an array-valued stack.

    Args:
        orders: The harmonic radius of each term.
        fit_orders: Whether those are fitted too.
    """
    orders = np.ravel(_checks.positive("orders", orders))
    media, wavenumber, target = _points(stack, values)
    plane, lattice = modes.only_plane(stack), stack.sheets[0].lattice
    # The freestanding sheet, whose ε_eff is 1, is known without being listed.
    diagnosis.require_enough([1, *target], len(orders) * (2 if fit_orders else 1))
    inverse = (
        1 / modes.mean_permittivity(media, plane, modes.decay_rates(orders, lattice, wavenumber)).T
    )
    diagnosis.require_rank(np.vstack([np.ones(len(orders)), inverse]))
    errors = (inverse * target[:, None] - 1).real
    weights = optimize.nnls(
        np.vstack([errors, np.ones(len(orders))]), np.append(0 * target.real, 1), maxiter=10_000
    )[0]
    start = np.concatenate([weights / weights.sum(), np.ones(len(orders))])
    problem = media, wavenumber, target, orders, plane, lattice, fit_orders
    residuals = partial(_residuals, problem)
    arrays = jax.tree.map(lambda values: np.asarray(values)[None], problem[:4])
    (point,), _, (converged,) = descent.fitted(
        _residuals_for(*problem[4:]), arrays, start[None], np.inf, 0.005, 200
    )
    weights, stretch = np.split(point, 2)
    residual = float(np.sqrt(2 * np.mean(residuals(point)[:-1] ** 2)))
    names = [f"b({o:.3g})" for o in orders] + [f"order({o:.3g})" * fit_orders for o in orders]
    return PermittivityFit(
        PermittivityModel(weights, orders * _factor(stretch, fit_orders), period=lattice),
        residual,
        bool(converged),
        diagnosis.indistinct(residuals, point, names, max(residual, 1e-4)),
    )


def fit_single_term(stack: Stack, values: Any) -> float:
    """The shape factor α of Costa's model that comes closest to these values of ε_eff."""
    _points(stack, values)

    def errors(logarithm: Sequence[float]) -> np.ndarray:
        predicted = modes.single_term_permittivity(stack, np.exp(logarithm[0]))
        return np.ravel(np.real(predicted - np.asarray(values)))

    return float(np.exp(optimize.least_squares(errors, [3.0]).x[0]))


def _points(stack: Stack, values: Any) -> tuple[Media, np.ndarray, np.ndarray]:
    media, wavenumber, shape = modes.static_media(stack, None)
    values = np.asarray(values, complex)
    if values.shape != shape or not np.isfinite(values).all() or (values.real <= 0).any():
        raise InputError(f"give one positive value of ε_eff for each stack, in the shape {shape}.")
    return media, wavenumber, values.ravel()


def _factor(stretch: Any, fit_orders: bool) -> Any:
    return 10 ** (stretch - 1) if fit_orders else 1.0


def _residuals(problem: tuple, point: Any) -> Any:
    media, wavenumber, target, orders, plane, lattice, fit_orders = problem
    weights, stretch = point[: len(orders)], point[len(orders) :]
    rates = modes.decay_rates(orders * _factor(stretch, fit_orders), lattice, wavenumber)
    errors = (
        weights @ (1 / modes.mean_permittivity(media, plane, rates)) * target / weights.sum() - 1
    )
    return library(errors).concatenate([errors.real, errors.imag, weights.sum()[None] - 1])


@cache
def _residuals_for(*fixed: Any) -> Callable:
    return lambda problem, point: _residuals((*problem, *fixed), point)
