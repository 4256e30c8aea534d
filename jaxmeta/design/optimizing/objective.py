"""The goals as a minimax problem: functions whose greatest is to be least.

Each limit at each point gives a *shortfall*, which is negative where the limit is kept. A shortfall of 1 is
a decibel, 1% of frequency, 5% of Q or 5% of the power. Where a cost is to be least as well, such as the
logarithm of the thickness, each function is that cost plus a penalty on one shortfall.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmeta import goals
from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta.design.documents.document import Design
from jaxmeta.design.optimizing import evaluation
from jaxmeta.numerics.sequences import spread
from jaxmeta.structure.stack import Stack

_NEPER = 20 / np.log(10)  # In decibels.
AMPLITUDE_UNIT = 0.01  # Of S.
_FEWEST_SAMPLES, _BAND_SAMPLES, _RESONANCE_SAMPLES = 3, 17, 41
_WORTH_SAMPLING = 1.0  # A peak of shortfall that is this close to the worst may become the worst.
_CHECKED_STRIDE = 5
_MOST_PEAKS = 6  # For each goal.

Shortfalls = list[Float[np.ndarray, "row case frequency"]]  # For each goal but LeastThickness.
Samples = list[np.ndarray]  # For each of those: indices into its dense frequencies.


class Priorities(NamedTuple):
    reserve: float = 0.03  # The margin beyond which only the cost counts.
    penalty: float = 4.0  # The cost of a unit of shortfall.
    prefers_thin: bool = False  # Whether thickness is a cost, even if no goal says so.
    # Whether a shortfall of 1 is 0.01 in S, so that every goal is as safe from errors as the others.
    in_amplitude: bool = False


class Objective:
    """A point of a search ends with two *edges* for each widest band, from 0 to 1 over the design's."""

    def __init__(self, design: Design, priorities: Priorities) -> None:
        self.design, self.priorities = design, priorities
        self.goals = [goal for goal in design.goals if not isinstance(goal, goals.LeastThickness)]
        self.counts_thickness = priorities.prefers_thin or len(self.goals) < len(design.goals)
        self.edge_count = 2 * sum(isinstance(goal, goals.WidestBand) for goal in self.goals)
        self.has_cost = self.counts_thickness or bool(self.edge_count)
        self.grids = [self._grid(goal) for goal in self.goals]
        # Unless a goal asks for the least thickness, a tenth of a wavelength is as good as none.
        is_asked, shortest = (
            len(self.goals) < len(design.goals),
            2 * np.pi / (self.band[1] * WAVENUMBER_PER_HERTZ),
        )
        self._negligible_thickness = 1e-9 if is_asked else 0.1 * shortest
        self.dense: Samples = [np.arange(len(grid)) for grid in self.grids]

    @property
    def band(self) -> np.ndarray:
        """The lowest and the highest frequency at which the goals solve."""
        is_bounded = [isinstance(goal, goals.Mask | goals.Target) for goal in self.goals]
        every = np.hstack(self.grids if self.goals and all(is_bounded) else [self.design.frequency])
        return np.array([every.min(), every.max()])

    def first_samples(self, in_an_octave: float | None = None) -> Samples:
        """Each mask's own number of points, or so many in each octave."""
        samples = []
        for goal, grid in zip(self.goals, self.grids, strict=True):
            count = len(grid)
            if isinstance(goal, goals.WidestBand):
                count = _BAND_SAMPLES
            elif isinstance(goal, goals.Mask):
                octaves = np.log2(grid[-1] / grid[0])
                count = (
                    int(_FEWEST_SAMPLES + in_an_octave * octaves) if in_an_octave else goal.points
                )
                by_ratio = np.geomspace(grid[0], grid[-1], count)
                samples.append(np.unique(np.abs(grid - by_ratio[:, None]).argmin(axis=1)))
                continue
            samples.append(spread(len(grid), count))
        return samples

    def between(self, samples: Samples) -> Samples:
        """The samples, with enough others to show any peak between them."""
        pairs = zip(samples, self.dense, strict=True)
        return [np.union1d(indices, every[::_CHECKED_STRIDE]) for indices, every in pairs]

    def with_peaks(self, samples: Samples, checked: Samples, shortfalls: Shortfalls) -> Samples:
        """Remez's exchange: the samples, and the checked frequencies at which one row does worst."""
        worst, more = max((part.max(initial=-np.inf) for part in shortfalls), default=0), []
        for indices, candidates, shortfall in zip(samples, checked, shortfalls, strict=True):
            envelope = np.pad(shortfall.max(axis=(0, 1)), 1, constant_values=-np.inf)
            inner = envelope[1:-1]
            is_peak = (inner >= envelope[2:]) & (inner >= envelope[:-2])
            peaks = np.flatnonzero(is_peak & (inner > worst - _WORTH_SAMPLING))
            highest = peaks[np.argsort(-inner[peaks])[:_MOST_PEAKS]]
            more.append(np.union1d(indices, candidates[highest]))
        return more

    def frequencies(self, points: np.ndarray, samples: Samples) -> list[np.ndarray]:
        """For each goal on a curve. A widest band's have the shape (row, 1, frequency)."""
        edges, chosen = iter(self._edges(points)), []
        for goal, grid, indices in zip(self.goals, self.grids, samples, strict=True):
            if isinstance(goal, goals.WidestBand):
                low, high = next(edges)[:, None, None], next(edges)[:, None, None]
                chosen.append(np.clip(low * (high / low) ** grid[indices], *self.band))
            elif evaluation.is_on_curve(goal):
                chosen.append(grid[indices])
        return chosen

    def shortfalls(self, stack: Stack, points: np.ndarray, samples: Samples) -> Shortfalls:
        """From a stack whose arrays have the shape (row, corner, 1). A band gap's are left empty."""
        on_curves = [goal for goal in self.goals if evaluation.is_on_curve(goal)]
        frequencies = self.frequencies(points, samples)
        curves, by_goal = iter(evaluation.curves(stack, self.design, on_curves, frequencies)), []
        for goal, indices in zip(self.goals, samples, strict=True):
            if isinstance(goal, goals.BandGap):
                shortfall = np.zeros((len(points), 0, 1))
            elif isinstance(goal, goals.Resonance):
                shortfall = self._of_resonance(stack, goal)
            else:
                shortfall = self.of_curve(goal, next(curves).values, indices)
            by_goal.append(
                shortfall.reshape(
                    len(points), shortfall.size // len(points) // len(indices), len(indices)
                )
            )
        return by_goal

    def of_curve(self, goal: Any, values: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """The shortfall from each of a goal's limits, as (batch, case, frequency)."""
        sides = []
        for sign, limit in zip((-1, 1), evaluation.limits_of(goal), strict=True):
            if limit is None:
                continue
            limit = limit[indices] if np.ndim(limit) else limit
            excess, unit = sign * (values - limit), 0.05 if goal.quantity == "absorption" else 1.0
            if sign > 0 and goal.quantity in ("transmission", "reflection"):
                # Under a ceiling it follows |S|, which unlike decibels is smooth through a null.
                excess = np.where(excess > 0, excess, _NEPER * np.expm1(excess / _NEPER))
            if self.priorities.in_amplitude:
                unit = AMPLITUDE_UNIT * evaluation.sensitivity(goal.quantity, np.asarray(limit))
            sides.append(excess / unit)
        return np.concatenate(sides, axis=1)

    def functions(
        self, shortfalls: Shortfalls, points: np.ndarray, thickness: Any
    ) -> Float[np.ndarray, "row function"]:
        """Those whose greatest is the merit. NaN, as for a lost resonance, counts as the worst."""
        columns = [shortfall.reshape(len(points), -1) for shortfall in shortfalls if shortfall.size]
        if not self.has_cost:
            return np.hstack(columns or [np.zeros((len(points), 1))])
        edges = np.log(self._edges(points))
        cost = (edges[::2] - edges[1::2]).sum(axis=0)
        if self.counts_thickness:
            cost = cost + np.log(thickness + self._negligible_thickness)
        beyond = np.hstack([np.full((len(points), 1), -self.priorities.reserve), *columns])
        return cost[:, None] + self.priorities.penalty * (beyond + self.priorities.reserve)

    def points_solved(self, samples: Sequence[np.ndarray]) -> int:
        """For one row at one corner."""
        counts = (
            _RESONANCE_SAMPLES if isinstance(goal, goals.Resonance) else len(indices)
            for goal, indices in zip(self.goals, samples, strict=True)
        )
        pairs = zip(self.goals, counts, strict=True)
        return sum(count * len(evaluation.angles(self.design, goal)[0]) for goal, count in pairs)

    def _grid(self, goal: Any) -> np.ndarray:
        if isinstance(goal, goals.WidestBand):
            return np.linspace(0, 1, evaluation.DENSE_POINTS)
        is_sampled = evaluation.is_on_curve(goal)
        return evaluation.dense_frequencies(self.design, goal) if is_sampled else np.zeros(1)

    def _edges(self, points: np.ndarray) -> Float[np.ndarray, "edge row"]:
        low, high = self.band
        return low * (high / low) ** points[:, points.shape[1] - self.edge_count :].T

    def _of_resonance(self, stack: Stack, goal: goals.Resonance) -> np.ndarray:
        grid = evaluation.dense_frequencies(self.design, goal)
        grid = grid[spread(len(grid), _RESONANCE_SAMPLES)]
        allowed = {"frequency": (goal.tolerance, 0.01), "q": (goal.q_tolerance, 0.05)}
        return np.hstack(
            [
                (sign * error - allowed[name][0]) / allowed[name][1]
                for name, error in evaluation.resonance_errors(
                    stack, self.design, goal, grid
                ).items()
                for sign in (1, -1)
            ]
        )
