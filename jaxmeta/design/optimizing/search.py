"""Descent on a design's numbers from many starts at once, with the patterns taken as linear nearby."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, stats

from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import Design
from jaxmeta.design.optimizing import evaluation, objective
from jaxmeta.design.variables import at_corners, read_space, spreads_of, worst_deviation
from jaxmeta.goals import Mask
from jaxmeta.numerics.arrays import Array, library, with_fields
from jaxmeta.numerics.threads import interrupt_held
from jaxmeta.solver.prepare import linearized, prepared_over
from jaxmeta.structure.dimensions import usual_range
from jaxmeta.structure.parameters import find, with_bounds, with_values
from jaxmeta.structure.stack import Stack

_SAMPLES_PER_START = 16
# A mask that is met by this many decibels, and has gained less than that for so many steps, is done.
_WELL_MET, _STALLED, _PATIENCE = -0.2, 0.003, 25


class Region(NamedTuple):
    """Positions around those at which the patterns are solved exactly."""

    centre: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Starts(NamedTuple):
    """Each range's position from 0 to 1, and each stock's row. The best start comes first."""

    points: np.ndarray
    choices: np.ndarray
    losses: np.ndarray


class Search:
    def __init__(self, design: Design, loss: Callable[[Stack], Any] | None) -> None:
        self.design, self.extra_loss, self.solves = design, loss, 0
        self.ranges, self.stocks = read_space(design.stack, design.variables)
        self.shaped = np.array(
            [
                r.parameter.is_geometry and r.parameter.field != "lattice_rotation"
                for r in self.ranges
            ],
            bool,
        )
        self.spreads = spreads_of(design.stack, design.tolerances)
        self._is_in_decibels = loss is None and all(isinstance(g, Mask) for g in design.goals)
        self.own = np.array([r.position(r.parameter.value) for r in self.ranges])
        self.best: Starts | None = None  # Of all that was tried.
        self._stack = self._prepared_stack()
        self._last: tuple[bytes | None, Stack] = None, self._stack
        self._step = jax.jit(jax.vmap(jax.value_and_grad(self._loss), (0, 0, None)))

    def values(self, point: Array, choice: Array) -> dict[str, Array]:
        values = {r.parameter.name: r.value(point[i]) for i, r in enumerate(self.ranges)}
        for index, stock in enumerate(self.stocks):
            row = library(choice).asarray(stock.rows)[choice[index]]
            values |= {parameter.name: row[i] for i, parameter in enumerate(stock.parameters)}
        return values

    def region(self, centre: np.ndarray, scale: float) -> Region | None:
        """Where a pattern's tables are nearly linear, kept clear of what cannot be drawn."""
        if not self._can_draw(centre):
            return None
        ends = np.array([np.zeros(len(centre)), np.ones(len(centre))])
        for index in np.flatnonzero(self.shaped):
            own, value = self.ranges[index], self.ranges[index].value(centre[index])
            sheet: Any = self.design.stack.items[own.parameter.places[0]]
            half = (
                np.diff(usual_range(own.parameter.field, value, sheet.shape, sheet.lattice))[0] / 2
            )
            half = scale * min(
                half, 0.15 if own.parameter.unit == "rad" else 0.07 * sheet.lattice.scale
            )
            for side, sign in enumerate((-1, 1)):
                steps = (own.position(value + sign * half / 2**n) - centre[index] for n in range(8))
                probes = (
                    (step, centre + 1.5 * step * (np.arange(len(centre)) == index))
                    for step in steps
                )
                ends[side, index] = centre[index] + next(
                    (s for s, probe in probes if self._can_draw(np.clip(probe, 0, 1))), 0
                )
        return Region(centre, *ends)

    def promising(self, region: Region, starts: int, seed: int) -> Starts:
        """The best of many samples, the design itself among them, spread over the choices."""
        sizes = np.array([len(stock.rows) for stock in self.stocks], int)
        if len(sizes):
            starts = max(starts, min(int(sizes.prod()), 32))
        count, free = starts * _SAMPLES_PER_START, len(self.ranges)
        samples = stats.qmc.Halton(free + len(sizes), seed=seed).random(count)
        points = region.low + samples[:, :free] * (region.high - region.low)
        points[0], choices = (
            np.clip(self.own, region.low, region.high),
            (samples[:, free:] * sizes).astype(int),
        )
        parts = zip(
            np.split(points, _SAMPLES_PER_START), np.split(choices, _SAMPLES_PER_START), strict=True
        )
        losses = np.concatenate([self._evaluate(p, c, region)[0] for p, c in parts])
        ranked = np.argsort(losses)
        firsts = np.sort(
            np.unique(choices[ranked] @ np.cumprod([1, *sizes])[:-1], return_index=True)[1]
        )
        kept = ranked[np.concatenate([firsts, np.setdiff1d(np.arange(count), firsts)])[:starts]]
        return Starts(points[kept], choices[kept], losses[kept])

    def descend(
        self, region: Region, starts: Starts, steps: int, advance: Callable[[int], None]
    ) -> Starts:
        """The best point that each start met."""
        optimizer = optax.adam(optax.exponential_decay(0.06, steps, 0.004), b1=0.75, b2=0.9)
        update, points = jax.jit(optimizer.update), np.clip(starts.points, region.low, region.high)
        memory, best, least = optimizer.init(points), points, np.full(len(points), np.inf)
        record = []
        for step in range(steps if self.ranges else 1):
            losses, gradient = self._evaluate(points, starts.choices, region)
            best, least = (
                np.where((losses < least)[:, None], points, best),
                np.minimum(losses, least),
            )
            record.append(least.min())
            is_stalled = step >= _PATIENCE and record[-1 - _PATIENCE] - record[-1] < _STALLED
            if is_stalled and self.is_well_met(record[-1]):
                advance(steps - step)
                break
            moves, memory = update(gradient, memory)
            # A start that has lost its resonance goes back half way to where it last did well.
            moved = np.clip(
                points + np.asarray(moves) * (region.high - region.low), region.low, region.high
            )
            points = np.where(np.isinf(losses)[:, None], (points + best) / 2, moved)
            advance(1)
        ranked = np.argsort(least)
        found = Starts(best[ranked], starts.choices[ranked], least[ranked])
        is_missed = self.ranges and 0 < found.losses[0] < np.inf
        return self._polished(region, found, steps) if is_missed else found

    def _polished(self, region: Region, starts: Starts, steps: int) -> Starts:
        """Adam crawls along the narrow valley between two goals, where a quasi-Newton step strides."""
        points, losses, size = starts.points.copy(), starts.losses.copy(), region.high - region.low

        def loss_and_slope(position: np.ndarray) -> tuple[float, np.ndarray]:
            tried = np.vstack([region.low + position * size, points[1:]])
            found, gradient = self._evaluate(tried, starts.choices, region)
            if found[0] < losses[0]:
                points[0], losses[0] = tried[0], found[0]
            return min(found[0], 1e3), gradient[0] * size

        start = (points[0] - region.low) / np.maximum(size, 1e-12)
        options = {"bounds": [(0, 1)] * len(size), "options": {"maxiter": max(10, steps // 3)}}
        optimize.minimize(loss_and_slope, start, jac=True, method="SLSQP", **options)
        return Starts(points, starts.choices, losses)

    def is_well_met(self, loss: float) -> bool:
        return self._is_in_decibels and loss < _WELL_MET

    def true_loss(self, region: Region, starts: Starts) -> float:
        """Of the best start, which must be the region's centre."""
        return float(self._evaluate(starts.points, starts.choices, region)[0][0])

    def _evaluate(
        self, points: np.ndarray, choices: np.ndarray, region: Region
    ) -> tuple[np.ndarray, np.ndarray]:
        with interrupt_held():
            tables = getattr(self._linearized(region.centre).preparation, "scatterers", None)
            losses, gradient = map(np.asarray, self._step(points, choices, tables))
        losses = np.where(np.isnan(losses), np.inf, losses)
        least = [np.argmin(losses)]
        is_better = losses[least[0]] < (np.inf if self.best is None else self.best.losses[0])
        if is_better and self._can_draw(points[least[0]]):
            self.best = Starts(points[least], choices[least], losses[least])
        each = evaluation.points_solved(self.design, self.design.goals) * 2 ** len(self.spreads)
        self.solves += len(points) * each
        return losses, np.nan_to_num(gradient, posinf=0, neginf=0)

    def _linearized(self, centre: np.ndarray) -> Stack:
        if (key := centre[self.shaped].tobytes()) != self._last[0]:
            shaped = (own for own in zip(self.ranges, centre, self.shaped, strict=True) if own[2])
            values = {r.parameter.name: float(r.value(place)) for r, place, _ in shaped}
            self._last = key, linearized(self._stack, values)
        return self._last[1]

    def _loss(self, point: Array, choice: Array, tables: Any) -> Array:
        preparation = tables and with_fields(self._stack.preparation, scatterers=tables)
        stack = with_values(
            with_fields(self._stack, preparation=preparation), self.values(point, choice)
        )
        total = objective.loss(at_corners(stack, self.spreads), self.design, self.design.goals)
        return total if self.extra_loss is None else total + jnp.sum(self.extra_loss(stack))

    def _can_draw(self, point: np.ndarray) -> bool:
        sizes = {
            r.parameter.name: float(r.value(x))
            for r, x, own in zip(self.ranges, point, self.shaped, strict=True)
            if own
        }
        try:
            with_values(self.design.stack, sizes)
        except InputError:
            return False
        return True

    def _prepared_stack(self) -> Stack:
        """For all the values within the bounds and the tolerances."""
        design = self.design
        extremes = {r.parameter.name: np.array([r.low, r.high]) for r in self.ranges}
        for stock in self.stocks:
            ends = stock.rows.min(axis=0), stock.rows.max(axis=0)
            extremes |= {
                p.name: own for p, own in zip(stock.parameters, np.transpose(ends), strict=True)
            }
        # A `loss` may solve beyond the goals' points, and then prepares for itself within these bounds.
        stack = with_bounds(design.stack, {name: tuple(ends) for name, ends in extremes.items()})
        for name, spread in self.spreads.items():
            parameter = find(design.stack, name)
            for tied in [own for own in extremes if own != parameter.name]:
                if set(tied.split(",")) & set(parameter.name.split(",")):
                    extremes |= dict.fromkeys(tied.split(","), extremes.pop(tied))
            parts = parameter.name.split(",")
            for part in parts if set(parts) & set(extremes) else [parameter.name]:
                both = extremes.get(part, np.full(2, parameter.value))
                moved = both + np.array([-1, 1]) * [worst_deviation(spread, end) for end in both]
                extremes[part] = moved if parameter.may_be_negative else np.maximum(moved, 0)
        theta, phi = np.hstack([evaluation.angles(design, goal) for goal in design.goals or [None]])
        ready = prepared_over(design.stack, design.frequency, theta, phi, extremes)
        return with_fields(stack, preparation=ready.preparation)
