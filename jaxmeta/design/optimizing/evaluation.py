"""Solving a stack for the quantities that its goals name."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxmeta import goals
from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import Design
from jaxmeta.files.quantities import show
from jaxmeta.numerics.arrays import Array, library, squared_magnitude
from jaxmeta.solver.evaluation.derived import axial_ratio
from jaxmeta.solver.results.diffraction import every_order
from jaxmeta.solver.results.fields import lobes_propagate, power_balance
from jaxmeta.solver.results.resonance import resonance, search_grid
from jaxmeta.solver.solve import s_entries
from jaxmeta.structure.stack import Stack

_FINE_POINTS = 201
_MOST_SEARCHED = 41
_FROM_FRONT = tuple((out, into) for out in range(4) for into in range(2))


class Curve(NamedTuple):
    frequency: np.ndarray
    values: Array  # (tolerance corner, angle and polarization, frequency).


def check_goals(design: Design, wanted: Sequence[Any]) -> None:
    low, high = np.min(design.frequency), np.max(design.frequency)
    for goal in wanted:
        if type(goal).__name__ not in goals.__all__ or type(goal).__module__ != goals.__name__:
            raise InputError(f"{goal!r:.60} is not a goal. Use those of jaxmeta.goals.")
        asked = getattr(goal, "band", getattr(goal, "frequency", None))
        for frequency in () if asked is None else np.ravel(asked):
            if not low * (1 - 1e-9) <= frequency <= high * (1 + 1e-9):
                raise InputError(
                    f"the goal at {show(frequency, 'Hz')} is outside the design's frequency range, "
                    f"{show(low, 'Hz')} to {show(high, 'Hz')}. Widen the range, or move the goal."
                )


def angles(design: Design, goal: Any) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of the goal's θ and φ."""
    lists = (
        getattr(design, n) if getattr(goal, n, None) is None else getattr(goal, n)
        for n in ("theta", "phi")
    )
    theta, phi = np.meshgrid(*lists)
    return theta.ravel().astype(float), phi.ravel().astype(float)


def curves(
    stack: Stack, design: Design, wanted: Sequence[Any], frequencies: Sequence[np.ndarray]
) -> list[Curve]:
    """The goals' quantities, from one solve of a stack whose arrays have the shape (corner, 1)."""
    if not wanted:
        return []
    parts = [
        np.broadcast_arrays(frequency, *(angle[:, None] for angle in angles(design, goal)))
        for goal, frequency in zip(wanted, frequencies, strict=True)
    ]
    frequency, theta, phi = (np.concatenate([part[i].ravel() for part in parts]) for i in range(3))
    s = s_entries(stack, frequency, theta, phi, _FROM_FRONT).reshape(-1, len(frequency), 4, 2)
    xp, absorbed = library(s), 1 - squared_magnitude(s).sum(axis=-2)
    if (
        any(goal.quantity == "absorption" for goal in wanted)
        and lobes_propagate(design.stack, frequency, theta).any()
    ):
        absorbed = power_balance(stack, frequency, theta=theta, phi=phi).absorbed.reshape(
            len(s), -1, 4
        )
    found, start = [], 0
    for goal, own, part in zip(wanted, frequencies, parts, strict=True):
        cut = slice(start, start := start + part[0].size)
        values = quantity_of(s[:, cut], goal.quantity, absorbed[:, cut])
        if goal.order is not None:
            values = _order_power(stack, goal, frequency[cut], theta[cut], phi[cut])
        each = [values[..., port].reshape(len(s), -1, len(own)) for port in ports(goal)]
        found.append(Curve(own, xp.concatenate(each, axis=1)))
    return found


def _order_power(stack: Stack, goal: Any, *light: np.ndarray) -> Array:
    """In dB, as (corner, point, incident polarization)."""
    found, face = every_order(stack, *light), 2 * (goal.quantity == "transmission")
    if goal.order not in found.orders:
        raise InputError(f"order {goal.order} does not propagate. Lengthen the period.")
    s = found.s[..., found.orders.index(goal.order), face : face + 2, :2]
    power = squared_magnitude(s).sum(axis=-2).reshape(-1, len(light[0]), 2)
    return 10 * library(s).log10(power + 1e-14)


def quantity_of(s: Complex[Array, "*point 4 2"], quantity: str, absorbed: Array) -> Array:
    """For TE and for TM, along a last axis."""
    xp = library(s)
    if quantity == "absorption":
        return absorbed
    if quantity == "axial_ratio":
        te, tm = s[..., 2, :].sum(axis=-1), s[..., 3, :].sum(axis=-1)
        return xp.stack([20 * xp.log10(axial_ratio(te, tm, 1e-6) + 1e-15)] * 2, axis=-1)
    face = 2 * (quantity == "transmission")
    both = xp.stack([s[..., face, 0], s[..., face + 1, 1]], axis=-1)
    return 10 * xp.log10(squared_magnitude(both) + 1e-14)


def points_solved(design: Design, wanted: Sequence[Any]) -> int:
    """In one evaluation of the loss. A resonance takes its grid and about five stencils."""
    counts = [
        len(_frequencies(design, goal, False)) + 25 * isinstance(goal, goals.Resonance)
        for goal in wanted
    ]
    return sum(
        count * len(angles(design, goal)[0])
        for goal, count in zip(wanted, counts, strict=True)
        if not isinstance(goal, goals.LeastThickness)
    )


def evaluated(
    stack: Stack, design: Design, wanted: Sequence[Any], fine: bool
) -> list[tuple[Any, Any]]:
    on_curves = [goal for goal in wanted if hasattr(goal, "quantity")]
    solved = iter(
        curves(stack, design, on_curves, [_frequencies(design, goal, fine) for goal in on_curves])
    )

    def evaluate(goal: Any) -> Any:
        if isinstance(goal, goals.LeastThickness):
            return sum(layer.thickness for layer in stack.layers)
        if not isinstance(goal, goals.Resonance):
            return next(solved)
        theta, phi = angles(design, goal)
        grid = _frequencies(design, goal, fine)
        each = [
            resonance(stack, grid, theta=theta, phi=phi, polarization=("te", "tm")[p])
            for p in ports(goal)
        ]
        frequency, q = (
            library(each).array([[found.frequency, found.q] for found in each]).swapaxes(0, 1)
        )
        parts = (
            (frequency, goal.frequency, goal.tolerance, 0.01),
            (q, goal.q, goal.q_tolerance, 0.05),
        )
        return [
            (value / asked - 1, allowed, scale) for value, asked, allowed, scale in parts if asked
        ]

    return [(goal, evaluate(goal)) for goal in wanted]


def _frequencies(design: Design, goal: Any, fine: bool) -> np.ndarray:
    if isinstance(goal, goals.Mask):
        return np.linspace(*goal.band, max(goal.points, _FINE_POINTS) if fine else goal.points)
    if isinstance(goal, goals.Target):
        return np.asarray(goal.frequency, float)
    grid = (
        np.unique(design.frequency)
        if isinstance(goal, goals.LeastThickness)
        else search_grid(design.frequency)
    )
    if isinstance(goal, goals.WidestBand):
        return np.geomspace(grid[0], grid[-1], 4 * _FINE_POINTS if fine else 2 * _MOST_SEARCHED)
    return (
        grid
        if fine or len(grid) <= _MOST_SEARCHED
        else np.linspace(grid[0], grid[-1], _MOST_SEARCHED)
    )


def ports(goal: Any) -> tuple[int, ...]:
    return {"te": (0,), "tm": (1,), "both": (0, 1)}[goal.polarization.strip().lower()]


def excess_of(goal: Any, values: Array) -> Array:
    if isinstance(goal, goals.Target):
        return abs(values - np.asarray(goal.values)) - goal.tolerance
    above, below = (
        -np.inf if goal.above is None else goal.above,
        np.inf if goal.below is None else goal.below,
    )
    return library(values).maximum(above - values, values - below)
