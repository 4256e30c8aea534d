"""Solving a stack for the quantities that its goals name.

The stack's arrays, if it has any, end in an axis of length 1, which the points take. Their other axes are
flattened into one, the *batch*.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmeta import goals
from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import Design
from jaxmeta.files.quantities import show
from jaxmeta.numerics.arrays import Array, library, squared_magnitude
from jaxmeta.solver.evaluation.derived import axial_ratio
from jaxmeta.solver.fields.power import lobes_propagate, port_and_lobe_powers
from jaxmeta.solver.results.diffraction import every_order
from jaxmeta.solver.results.resonance import resonance, search_grid
from jaxmeta.solver.solve import s_entries
from jaxmeta.structure.stack import Stack

DENSE_POINTS = 201
_FROM_FRONT = tuple((out, into) for out in range(4) for into in range(2))


class Curve(NamedTuple):
    frequency: np.ndarray
    values: Float[Array, "batch polarization_and_angle frequency"]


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


def is_on_curve(goal: Any) -> bool:
    return isinstance(goal, goals.Mask | goals.Target | goals.WidestBand)


def angles(design: Design, goal: Any) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of the goal's θ and φ."""
    lists = (
        getattr(design, n) if getattr(goal, n, None) is None else getattr(goal, n)
        for n in ("theta", "phi")
    )
    theta, phi = np.meshgrid(*lists)
    return theta.ravel().astype(float), phi.ravel().astype(float)


def every_angle(design: Design) -> Float[np.ndarray, "theta_or_phi angle"]:
    """The distinct pairs that any of the design's goals names."""
    return np.unique(np.hstack([angles(design, goal) for goal in design.goals or [None]]), axis=1)


def ports(goal: Any) -> tuple[int, ...]:
    return {"te": (0,), "tm": (1,), "both": (0, 1)}[goal.polarization.strip().lower()]


def dense_frequencies(design: Design, goal: Any) -> np.ndarray:
    """Those at which a goal's margin is judged."""
    if isinstance(goal, goals.Mask):
        return np.linspace(*goal.band, max(goal.points, DENSE_POINTS))
    if isinstance(goal, goals.Target):
        return np.asarray(goal.frequency, float)
    grid = search_grid(design.frequency)
    is_widest = isinstance(goal, goals.WidestBand)
    return np.geomspace(grid[0], grid[-1], 4 * DENSE_POINTS) if is_widest else grid


def points_of(
    design: Design, wanted: Sequence[Any], frequencies: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frequency, θ and φ of every goal's points, goal by goal and then angle by angle.

    Frequencies may have leading axes, which broadcast with the stack's.
    """
    leading = np.broadcast_shapes(*(frequency.shape[:-1] for frequency in frequencies))
    parts = []
    for goal, frequency in zip(wanted, frequencies, strict=True):
        theta, phi = np.repeat(angles(design, goal), frequency.shape[-1], axis=1)
        repeated = np.tile(frequency, len(theta) // frequency.shape[-1])
        parts.append((np.broadcast_to(repeated, (*leading, len(theta))), theta, phi))
    frequency, theta, phi = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    return frequency, theta, phi


def curves(
    stack: Stack, design: Design, wanted: Sequence[Any], frequencies: Sequence[np.ndarray]
) -> list[Curve]:
    """The goals' quantities, from one solve."""
    if not wanted:
        return []
    frequency, theta, phi = points_of(design, wanted, frequencies)
    s = s_entries(stack, frequency, theta, phi, _FROM_FRONT).reshape(-1, len(theta), 4, 2)
    absorbed = None
    if (
        any(goal.quantity == "absorption" for goal in wanted)
        and lobes_propagate(stack, frequency, theta).any()
    ):
        balance = port_and_lobe_powers(stack, frequency, theta, phi)
        absorbed = np.reshape(balance.absorbed, (len(s), -1, 4))
    by_goal = curves_of(np.asarray(s), absorbed, design, wanted, frequencies)
    for index, goal in enumerate(wanted):
        if goal.order is not None:
            power = _order_power(stack, goal, *points_of(design, [goal], [frequencies[index]]))
            by_goal[index] = _curve(goal, frequencies[index], power)
    return by_goal


def curves_of(
    s: Complex[np.ndarray, "batch point 4 2"],
    absorbed: np.ndarray | None,
    design: Design,
    wanted: Sequence[Any],
    frequencies: Sequence[np.ndarray],
) -> list[Curve]:
    """The goals' quantities, from S for waves from the front at `points_of` them."""
    by_goal, start = [], 0
    for goal, frequency in zip(wanted, frequencies, strict=True):
        cut = slice(start, start := start + frequency.shape[-1] * len(angles(design, goal)[0]))
        lost = None if absorbed is None else absorbed[:, cut]
        by_goal.append(_curve(goal, frequency, quantity_of(s[:, cut], goal.quantity, lost)))
    return by_goal


def quantity_of(s: Complex[Array, "*point 4 2"], quantity: str, absorbed: Array = None) -> Array:
    """For TE and for TM, along a last axis. By default, all that S does not show is absorbed."""
    xp = library(s)
    if quantity == "absorption":
        return 1 - squared_magnitude(s).sum(axis=-2) if absorbed is None else absorbed
    if quantity == "axial_ratio":
        te, tm = s[..., 2, :].sum(axis=-1), s[..., 3, :].sum(axis=-1)
        return xp.stack([20 * xp.log10(axial_ratio(te, tm, 1e-6) + 1e-15)] * 2, axis=-1)
    face = 2 * (quantity == "transmission")
    both = xp.stack([s[..., face, 0], s[..., face + 1, 1]], axis=-1)
    return 10 * xp.log10(squared_magnitude(both) + 1e-14)


def limits_of(goal: Any) -> tuple[Any, Any]:
    """The least and the greatest value that a goal allows. Either may be None."""
    if isinstance(goal, goals.Target):
        values = np.asarray(goal.values, float)
        return values - goal.tolerance, values + goal.tolerance
    return goal.above, goal.below


def excess_of(goal: Any, values: Array) -> Array:
    """How far values lie beyond a goal's limits. It is negative within them."""
    above, below = limits_of(goal)
    return library(values).maximum(
        (-np.inf if above is None else above) - values,
        values - (np.inf if below is None else below),
    )


def sensitivity(quantity: str, values: np.ndarray) -> np.ndarray:
    """The most that a quantity changes, at these values, for each unit of error in S."""
    decibels_per_neper = 20 / np.log(10)
    if quantity == "absorption":
        return 2 * np.sqrt(np.clip(1 - values, 1e-4, 1))
    if quantity == "axial_ratio":
        return decibels_per_neper * (1 + 10 ** (values / 20))
    return decibels_per_neper / 10 ** (values / 20)


def resonance_errors(
    stack: Stack, design: Design, goal: goals.Resonance, grid: np.ndarray
) -> dict[str, Float[np.ndarray, "batch polarization_and_angle"]]:
    """The relative error of "frequency" and of "q", for those that the goal names. NaN if there is none."""
    theta, phi = angles(design, goal)
    by_port = [
        resonance(stack, grid, theta=theta, phi=phi, polarization=("te", "tm")[port])
        for port in ports(goal)
    ]
    return {
        name: np.hstack([np.reshape(getattr(r, name), (-1, len(theta))) for r in by_port]) / asked
        - 1
        for name in ("frequency", "q")
        if (asked := getattr(goal, name))
    }


def _curve(goal: Any, frequency: np.ndarray, values: Float[np.ndarray, "batch point 2"]) -> Curve:
    by_port = [values[..., p].reshape(len(values), -1, frequency.shape[-1]) for p in ports(goal)]
    return Curve(frequency, np.concatenate(by_port, axis=1))


def _order_power(
    stack: Stack, goal: Any, frequency: np.ndarray, theta: np.ndarray, phi: np.ndarray
) -> Float[np.ndarray, "batch point 2"]:
    """In dB, for each incident polarization."""
    orders, face = every_order(stack, frequency, theta, phi), 2 * (goal.quantity == "transmission")
    if goal.order not in orders.orders:
        raise InputError(f"order {goal.order} does not propagate. Lengthen the period.")
    s = np.asarray(orders.s)[..., orders.orders.index(goal.order), face : face + 2, :2]
    return 10 * np.log10(squared_magnitude(s).sum(axis=-2).reshape(-1, len(theta), 2) + 1e-14)
