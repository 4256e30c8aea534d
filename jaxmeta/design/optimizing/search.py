"""The search that `optimize` and `synthesize` share.

It descends on a surrogate from many starts. A pattern moves only as far as its surrogate is trusted, and
then gets a new one. The result is confirmed at the design's own accuracy. If it falls short there, the
difference between the two is added to the surrogate, and the descent goes on (output space mapping).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxmeta import goals
from jaxmeta._errors import InputError, gathered_warnings
from jaxmeta.design.documents.document import Design
from jaxmeta.design.optimizing.margins import Margin, gap_diagram, margins, nearest_gap
from jaxmeta.design.optimizing.objective import Objective, Priorities, Samples, Shortfalls
from jaxmeta.design.optimizing.space import Limit, Space
from jaxmeta.design.optimizing.surrogate import Loss, Surrogate
from jaxmeta.design.variables import at_corners
from jaxmeta.numerics.minimax import Descent, Jacobians, Region, Values, by_differences, descend
from jaxmeta.numerics.sequences import evenly_spread
from jaxmeta.numerics.threads import one_blas_thread
from jaxmeta.structure.parameters import with_values
from jaxmeta.structure.stack import Stack

_SAMPLES_A_START = 8
_HALVING = 3  # Steps, after which the worse half of the starts is given up.
_MENDING_STEPS = 4
_PATIENCE = 3  # Rounds.
_MOST_ROUNDS, _MOST_CORRECTIONS = 24, 4
_SETTLED = 0.004  # A gain in merit that is not worth another round.
_MOST_TRUST, _LEAST_TRUST = 2.0, 0.02
_REACH = 0.3  # Of a layer's range, once the search is local.


class Estimate(NamedTuple):
    """A point, as a surrogate that was made for its own outline sees it."""

    merit: float
    worst: float  # Its greatest shortfall.
    point: np.ndarray
    surrogate: Surrogate


class Confirmed(NamedTuple):
    """A point, from a fresh solve at the design's own accuracy."""

    design: Design
    values: dict[str, float]
    laminates: dict[str, str]
    margins: list[Margin]
    merit: float

    @property
    def met(self) -> bool:
        return all(margin.met for margin in self.margins)


class Search:
    def __init__(
        self,
        design: Design,
        steps: int,
        report: Callable[[float | None], None],
        loss: Callable[[Stack], Any] | None = None,
        priorities: Priorities = Priorities(),  # noqa: B008
        limits: Sequence[Limit] = (),
        samples_an_octave: float | None = None,
    ) -> None:
        """`report` is told of each step, with the best margin so far if there is a goal."""
        self.design, self.steps, self._report, self.solves = design, steps, report, 0
        self.objective = Objective(design, priorities)
        self.space = Space(design, self.objective.edge_count, limits)
        self._loss = loss and Loss(self.space, self.objective, loss)
        self._samples = self.objective.first_samples(samples_an_octave)
        self._has_gap = any(isinstance(goal, goals.BandGap) for goal in design.goals)
        self._is_local = self.space.is_geometry | self._has_gap
        self._leader = np.inf, np.inf, self.space.start  # The merit, worst shortfall and point.
        self._confirmed: list[Confirmed] = []

    @one_blas_thread()
    def from_many_starts(self, starts: int, seed: int) -> Confirmed:
        """The first design that meets the goals, or else the nearest.

        A pattern is tried from its own outline, and then from others. Each outline is tried with as
        many `starts` in the other variables.
        """
        random, estimates = np.random.default_rng(seed), []
        outlines = -(-starts // 2) if self._is_local.any() else 2
        for centre in islice(self._centres(random), outlines):
            if estimate := self._best_around(centre, starts, random):
                estimates.append(estimate := self.refined(estimate))
                if estimate.worst <= 0 and self.corrected(estimate).met:
                    break
        if not estimates:
            raise InputError(
                "no values within the bounds give an outline that can be drawn, and a resonance or a "
                "gap inside the design's frequency range. Widen either."
            )
        if not self._confirmed:
            self.corrected(min(estimates, key=lambda estimate: estimate.merit))
        return self.best()

    def best(self) -> Confirmed:
        """Of all that was tried so far."""
        confirmed = self._confirmed or [self._confirm(self._leader[2])]
        return min(confirmed, key=lambda result: (not result.met, result.merit))

    def estimate(self, point: np.ndarray, trust: float = 1.0, reach: float = _REACH) -> Estimate:
        """From a new surrogate about this point."""
        region = self.space.trust_region(point, trust, _REACH * trust if self._has_gap else reach)
        if reach < 1:
            region = self.space.with_choices_of(point, region)
        with gathered_warnings():
            return self._judged(point, Surrogate(self.space, self.objective, point, region))

    def refined(self, best: Estimate, enough: float = -np.inf) -> Estimate:
        """After rounds of descent, until they gain no more.

        If some worst shortfall is `enough`, it stops there, or as soon as that is out of its reach.
        """
        trust = share = 1.0  # Of a new surrogate's usual region, and of the present one's own.
        shortfalls = [np.inf] * _PATIENCE
        for _ in range(_MOST_ROUNDS):
            is_hopeless = np.isfinite(enough) and 0 < best.worst > 0.6 * shortfalls[-_PATIENCE]
            if best.worst <= enough or is_hopeless or trust * share < _LEAST_TRUST:
                break
            shortfalls.append(best.worst)
            centre, region = best.surrogate.centre, self._narrowed(best.surrogate, share)
            point, promised = self._descended(best.surrogate, [best.point], region)
            if not best.merit - promised > self._worthwhile(best, np.isfinite(enough)):
                break
            tried = self._moved_to(point, best.surrogate, trust * share)
            if tried is None or not tried.merit < best.merit:
                room = np.where(point > centre, region.high - centre, centre - region.low)
                used = (np.abs(point - centre) / (room + 1e-12))[self._is_local].max(initial=0)
                share *= 0.5 * max(used, 0.5)
                continue
            if tried.surrogate is not best.surrogate:
                agreement = (best.merit - tried.merit) / (best.merit - promised)
                trust = min(_MOST_TRUST, trust * share * (1.5 if agreement > 0.7 else 1.0))
                share = 0.6 if agreement < 0.3 else 1.0
            best = tried
        return best

    def corrected(self, estimate: Estimate, until_met: bool = False) -> Confirmed:
        """The best of a few full solves near an estimate, each of which corrects its surrogate."""
        surrogate, point, objective = estimate.surrogate, estimate.point, self.objective
        for _ in range(_MOST_CORRECTIONS):
            result = self._confirm(point)
            if (
                result.met and (until_met or not objective.has_cost)
            ) or not result.design.stack.sheets:
                self._confirmed.append(result._replace(merit=estimate.merit))
                break
            full = self._full_shortfalls(result.design, point)
            cheap = self._shortfalls(surrogate, point[None], objective.dense)
            bias = [np.nan_to_num(a - b) for a, b in zip(full, cheap, strict=True)]
            merit = self._merit(full, point, surrogate)
            self._confirmed.append(result._replace(merit=merit))
            self._samples = objective.with_peaks(self._samples, objective.dense, full)
            point, promised = self._descended(surrogate, [point], surrogate.region, bias)
            needed = 5 * _SETTLED if result.met else _SETTLED
            if not merit - promised > needed or not self.space.can_draw(point):
                break
        return self.best()

    @property
    def _tolerance(self) -> float:
        """A loss has no known scale."""
        return 0.0 if self._loss and not self._is_local.any() else _SETTLED / 4

    def _worthwhile(self, estimate: Estimate, is_content: bool) -> float:
        """The least gain in merit for which another round is taken. A new surrogate is costly."""
        wants_margin = is_content or not self.objective.has_cost
        is_costly = self._is_local.any() and wants_margin and np.isfinite(estimate.worst)
        return max(4 * self._tolerance, 0.1 * abs(estimate.worst) if is_costly else 0)

    def _narrowed(self, surrogate: Surrogate, share: float) -> Region:
        """A share of its region, along the variables in which it is only linear."""
        centre, (*ends, limits) = surrogate.centre, surrogate.region
        low, high = (np.where(self._is_local, centre + share * (end - centre), end) for end in ends)
        return Region(low, high, limits)

    def _centres(self, random: np.random.Generator) -> Iterator[np.ndarray]:
        """The design's own point, and then others throughout the bounds, if they can be drawn."""
        others = self.space.sampled(self.space.whole, self._shares(200, random))
        return filter(self.space.can_draw, [self.space.start, *others])

    def _shares(self, count: int, random: np.random.Generator) -> np.ndarray:
        return (evenly_spread(count, self.space.size) + random.random(self.space.size)) % 1

    def _best_around(
        self, centre: np.ndarray, starts: int, random: np.random.Generator
    ) -> Estimate | None:
        """Descents from the best of many samples, spread over the choices of laminate."""
        space, first = self.space, self.estimate(centre, reach=1.0)
        surrogate, choices = first.surrogate, int(np.prod([len(s.rows) for s in space.stocks]))
        starts = max(starts, min(choices, 32)) if space.stocks else starts
        shares = self._shares(starts * _SAMPLES_A_START, random)
        points = np.where(space.is_geometry, centre, space.sampled(surrogate.region, shares))
        points = np.unique(np.vstack([centre, points[surrogate.region.holds(points)]]), axis=0)
        merits = self._functions(surrogate, points, None).max(axis=1)
        merits = merits + (self._loss(points, centre)[0] if self._loss else 0)
        ranked = points[np.argsort(merits)[: np.isfinite(merits).sum()]]
        if not len(ranked):
            return None
        firsts = np.sort(np.unique(ranked[:, space.choices], axis=0, return_index=True)[1])
        order = np.concatenate([firsts, np.setdiff1d(np.arange(len(ranked)), firsts)])
        point, _ = self._descended(surrogate, ranked[order[:starts]], surrogate.region)
        tried = self._moved_to(point, surrogate, 1.0)
        return min(filter(None, (tried, first)), key=lambda estimate: estimate.merit)

    def _moved_to(self, point: np.ndarray, surrogate: Surrogate, trust: float) -> Estimate | None:
        """With a new surrogate if the point has left the one's centre, or None if it cannot be drawn."""
        if not ((point != surrogate.centre) & self._is_local).any():
            return self._judged(point, surrogate)
        if not self.space.can_draw(point):
            return None
        estimate = self.estimate(point, trust)
        # The other variables can take up much of what the last surrogate got wrong.
        held = self._narrowed(estimate.surrogate, 0.0)
        point, promised = self._descended(estimate.surrogate, [point], held, steps=_MENDING_STEPS)
        is_mended = promised < estimate.merit - _SETTLED
        return self._judged(point, estimate.surrogate) if is_mended else estimate

    def _judged(self, point: np.ndarray, surrogate: Surrogate) -> Estimate:
        """On more frequencies than the descents take. The worst of them are taken from now on."""
        checked = self.objective.between(self._samples)
        shortfalls = self._shortfalls(surrogate, point[None], checked)
        self._samples = self.objective.with_peaks(self._samples, checked, shortfalls)
        merit = self._merit(shortfalls, point, surrogate)
        worst = float(np.max([part.max() for part in shortfalls], initial=-np.inf))
        self._leader = min(self._leader, (merit, worst, point), key=lambda leader: leader[0])
        return Estimate(merit, worst, point, surrogate)

    def _merit(self, shortfalls: Shortfalls, point: np.ndarray, surrogate: Surrogate) -> float:
        merit = self.objective.functions(shortfalls, point[None], self.thickness(point[None])).max()
        merit += self._loss(point[None], surrogate.centre)[0][0] if self._loss else 0
        return float(np.nan_to_num(merit, nan=np.inf, posinf=np.inf))

    def _descended(
        self,
        surrogate: Surrogate,
        starts: Any,
        region: Region,
        bias: Shortfalls | None = None,
        steps: int | None = None,
    ) -> tuple[np.ndarray, float]:
        """The best point that descents on the surrogate reach, and its merit there."""
        of_goals = by_differences(lambda points: self._functions(surrogate, points, bias))

        def linearized(running: Sequence[Descent]) -> tuple[Values, Jacobians]:
            values, jacobians = of_goals(running)
            if self._loss is None:
                return values, jacobians
            loss, gradient = self._loss(np.array([d.trial for d in running]), surrogate.centre)
            return values + loss[:, None], jacobians + gradient[:, None]

        descents = [Descent(point, self.space.with_choices_of(point, region)) for point in starts]
        is_plain = not (self.objective.has_cost or self._loss)
        for best in descend(linearized, descents, steps or self.steps, self._tolerance, _HALVING):
            if best.merit < self._leader[0] and not self._is_local.any():
                self._leader = best.merit, best.merit if is_plain else self._leader[1], best.point
            self._report(-self._leader[1] if np.isfinite(self._leader[1]) else None)
        return best.point, best.merit

    def _functions(
        self, surrogate: Surrogate, points: np.ndarray, bias: Shortfalls | None
    ) -> Values:
        shortfalls = self._shortfalls(surrogate, points, self._samples)
        if bias is not None:
            by_goal = zip(shortfalls, bias, self._samples, strict=True)
            shortfalls = [cheap + offset[..., indices] for cheap, offset, indices in by_goal]
        return self.objective.functions(shortfalls, points, self.thickness(points))

    def _shortfalls(self, surrogate: Surrogate, points: np.ndarray, samples: Samples) -> Shortfalls:
        corners = 2 ** len(self.space.spreads)
        self.solves += len(points) * corners * self.objective.points_solved(samples)
        with gathered_warnings():  # Only those about the result itself matter.
            return surrogate.shortfalls(points, samples)

    def thickness(self, points: np.ndarray) -> np.ndarray:
        """Of all the layers, at each point."""
        values = {n: v for n, v in self.space.values(points).items() if "thickness" in n}
        layers = with_values(self.design.stack, values).layers
        return sum((layer.thickness for layer in layers), start=np.zeros(len(points)))

    def _confirm(self, point: np.ndarray) -> Confirmed:
        values = {name: float(f"{value:.7g}") for name, value in self.space.values(point).items()}
        design = replace(self.design, stack=with_values(self.design.stack, values))
        report = margins(at_corners(design.stack, self.space.spreads), design, design.goals)
        return Confirmed(design, values, self.space.laminates(point), report, np.inf)

    def _full_shortfalls(self, design: Design, point: np.ndarray) -> Shortfalls:
        corners, objective = at_corners(design.stack, self.space.spreads), self.objective
        shortfalls = objective.shortfalls(corners, point[None], objective.dense)
        for index, goal in enumerate(objective.goals):
            if isinstance(goal, goals.BandGap):
                edges = nearest_gap(gap_diagram(design.stack, design), goal) or (np.nan, np.nan)
                shortfalls[index] = (100 * np.log(np.divide(edges, goal.band)) * [1, -1])[
                    None, :, None
                ]
        return shortfalls
