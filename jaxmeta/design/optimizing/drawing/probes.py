"""The goals as limits at a few points, on a scale on which an error in S counts the same everywhere.

That scale is an angle: asin |S|. A decibel is a hair's breadth near total transmission and a wide margin
in a stop band, so margins that are balanced in decibels would not survive a small shift in frequency.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxmeta import goals
from jaxmeta.design.documents.document import Design
from jaxmeta.design.optimizing import evaluation
from jaxmeta.design.optimizing.drawing.model import Incidence
from jaxmeta.numerics.arrays import squared_magnitude
from jaxmeta.solver.results.resonance import Sought

_SPACING = 0.08  # Between the points of a band, relative to the frequency.
_MOST_IN_A_BAND = 8
_DENSER = 7
_SHARPNESS = 12.0
_HALF_POWER = -3.01


class Limit(NamedTuple):
    frequency: float
    quantity: str
    above: float | None
    below: float | None
    is_optional: bool = False  # The more of these that hold, the better.


class Probes:
    def __init__(
        self,
        design: Design,
        extra: Sequence[tuple[int, float]] = (),
        slack: float = 0.0,
        is_dense: bool = False,
    ) -> None:
        """`extra` has more frequencies, each with its goal's index. `slack` widens every band."""
        rows = [
            (index, limit, (float(f"{limit.frequency:.9g}"), theta, phi), port)
            for index, goal in enumerate(design.goals)
            for limit in _limits(
                design, goal, [f for own, f in extra if own == index], slack, is_dense
            )
            for theta, phi in zip(*evaluation.angles(design, goal), strict=True)
            for port in evaluation.ports(goal)
        ]
        self.goal, self.limits, lights, ports = zip(*rows, strict=True)
        points, self.point = np.unique(lights, axis=0, return_inverse=True)
        self.incidence, self.port = Incidence(*points.T), np.array(ports)
        self.quantity = np.array([limit.quantity for limit in self.limits])
        self.is_optional = np.array([limit.is_optional for limit in self.limits])
        ends = [
            [
                sign * np.inf if value is None else _angle(limit.quantity, value)
                for sign, value in ((-1, limit.above), (1, limit.below))
            ]
            for limit in self.limits
        ]
        self.least, self.most = np.transpose(ends)

    def excess(self, s: np.ndarray) -> np.ndarray:
        """From (..., point, 4, 2) to (..., limit). It is negative where the limit holds."""
        angles = np.empty((*s.shape[:-3], len(self.port)))
        for quantity in np.unique(self.quantity):
            own = np.flatnonzero(self.quantity == quantity)
            values = evaluation.quantity_of(s, quantity, 1 - squared_magnitude(s).sum(axis=-2))
            angles[..., own] = _angle(quantity, values[..., self.point[own], self.port[own]])
        return np.maximum(self.least - angles, angles - self.most)

    def worst(self, s: np.ndarray) -> tuple[int, float]:
        """The goal's index and the frequency of the greatest excess, over (corner, point, 4, 2)."""
        index = int(np.where(self.is_optional, -np.inf, self.excess(s).max(axis=0)).argmax())
        return self.goal[index], self.limits[index].frequency

    def loss(self, s: np.ndarray, smooth: bool = False) -> np.ndarray:
        """The worst excess over (..., corner, point, 4, 2)."""
        excess = self.excess(s)
        needed, total = excess[..., ~self.is_optional], np.zeros(s.shape[:-4])
        if needed.size:
            total += needed.max(axis=(-2, -1))
            if smooth:
                shares = np.exp(_SHARPNESS * (needed - total[..., None, None]))
                total += np.log(shares.mean(axis=(-2, -1))) / _SHARPNESS
        if self.is_optional.any():
            missed = excess[..., self.is_optional].max(axis=-2)
            inside = special.expit(-missed / 0.04)
            # Neighbours that hold together make a band.
            total += 0.1 * missed.mean(axis=-1) - (inside[..., 1:] * inside[..., :-1]).mean(axis=-1)
        return total


def _angle(quantity: str, value: Any) -> Any:
    """It rises with the value."""
    if quantity == "axial_ratio":
        return -2 * np.arctan(10 ** (-value / 20))
    power = value if quantity == "absorption" else 10 ** (value / 10)
    return np.arcsin(np.sqrt(np.clip(power, 0, 1)))


def _limits(
    design: Design, goal: Any, extra: Sequence[float], slack: float, is_dense: bool
) -> Iterator[Limit]:
    density = _DENSER if is_dense else 1
    lowest, highest = np.min(design.frequency), np.max(design.frequency)
    if isinstance(goal, goals.Mask):
        low, high = (
            max(lowest, goal.band[0] * (1 - slack)),
            min(highest, goal.band[1] * (1 + slack)),
        )
        for frequency in (*_across(low, high, _MOST_IN_A_BAND, density), *extra):
            yield Limit(frequency, goal.quantity, goal.above, goal.below)
    elif isinstance(goal, goals.WidestBand):
        for frequency in _across(lowest, highest, 2 * _MOST_IN_A_BAND, 1 + 2 * is_dense):
            yield Limit(frequency, goal.quantity, goal.above, goal.below, True)
    elif isinstance(goal, goals.Target):
        some = np.linspace(0, len(goal.values) - 1, 2 * _MOST_IN_A_BAND * density).round()
        for index, (frequency, value) in enumerate(zip(goal.frequency, goal.values, strict=True)):
            if index in some or frequency in extra:
                yield Limit(
                    frequency, goal.quantity, value - goal.tolerance, value + goal.tolerance
                )
    elif isinstance(goal, goals.Resonance):
        search = Sought.of(design.stack, "te", None, None)
        centre = goal.frequency or float(np.sqrt(lowest * highest))
        yield Limit(centre, search.channel, *((None, -80) if search.notch else (0, None)))
        for side in (-0.5 / goal.q, 0.5 / goal.q) if goal.q else ():
            yield Limit(centre * (1 + side), search.channel, _HALF_POWER, _HALF_POWER)
        # The main resonance is the lowest, and a flat response has none.
        for share in (0.5, 0.62, 0.75):
            limits = (-6, None) if search.notch else (None, -2)
            yield Limit(max(lowest, share * centre), search.channel, *limits)


def _across(low: float, high: float, most: int, density: int) -> np.ndarray:
    gaps = min(most - 1, int(np.ceil(np.log(high / low) / _SPACING)))
    return np.geomspace(low, high, 1 + gaps * density)
