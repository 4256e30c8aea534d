"""`jaxmeta.optimize`: gradient descent on a design's numbers, from many starts at once."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.design import judging, objective
from jaxmeta.design.document import Design, save_with_values
from jaxmeta.design.margins import Margin, margins
from jaxmeta.design.reshaping import Family
from jaxmeta.design.variables import Tolerance, read_space
from jaxmeta.files.progress import progress_bar
from jaxmeta.files.text import FilePath
from jaxmeta.numerics.arrays import Array, library
from jaxmeta.solver.problem import with_fixed_reach
from jaxmeta.structure.parameters import find, find_all, require_single, with_values
from jaxmeta.structure.stack import Stack

_SAMPLES_PER_START = 16
_MOST_ROUNDS = 5
_MOST_TOLERANCES = 8


@dataclass(frozen=True, eq=False)
class Optimum:
    design: Design
    values: dict[str, float]
    laminates: dict[str, str]
    margins: list[Margin]
    """From a fresh solve, on a finer grid than the descent used, and at the worst tolerances."""
    solves: int
    """Points solved while descending, each with its gradient."""
    _start: Design = field(repr=False)

    @property
    def met(self) -> bool:
        return all(margin.met for margin in self.margins)

    def save(self, path: FilePath) -> None:
        """Write the design file that this started from, with the new values."""
        save_with_values(path, self._start, self.values)


def optimize(
    design: Design,
    variables: Mapping[str, Any] | None = None,
    goals: Sequence[Any] | None = None,
    *,
    loss: Callable[[Stack], Any] | None = None,
    tolerances: Mapping[str, Tolerance] | None = None,
    starts: int = 8,
    steps: int = 150,
    seed: int = 0,
    progress: bool = False,
) -> Optimum:
    """The values that best meet the goals. What is not given here comes from the design.

    Args:
        variables: (low, high) for each named number, or a list of `Laminate` for a layer's name.
            Numbers that are named together, as "a.thickness,b.thickness", stay equal.
        goals: From `jaxmeta.goals`.
        loss: Any JAX function of the stack, which is added to the goals' own.
        tolerances: The goals must hold at every corner of these.
    """
    design = replace(
        design,
        variables=design.variables if variables is None else variables,
        goals=design.goals if goals is None else tuple(goals),
        tolerances=design.tolerances if tolerances is None else tolerances,
    )
    starts, steps = (
        _checks.count("starts", starts, 1, 4096),
        _checks.count("steps", steps, 1, 10**6),
    )
    search = _Search(design, loss)
    low, high = np.zeros(len(search.ranges)), np.ones(len(search.ranges))
    best: Optimum | None = None
    for round_ in range(_MOST_ROUNDS if search.shaped.any() else 1):
        family = search.family(low, high)
        if best is None:
            points, choices = search.promising(family, starts, seed)
        with progress_bar(
            f"Descending (round {round_ + 1})" if round_ else "Descending", steps, progress
        ) as advance:
            points, losses = search.descend(family, points, choices, low, high, steps, advance)
        ranked = np.argsort(losses)
        # The descent saw a coarser grid, and sheets that were interpolated.
        tried = ranked[: 1 if search.shaped.any() else 4]
        fresh = [search.result(points[i], choices[i]) for i in tried]
        found = next((result for result in fresh if result.met), fresh[0])
        if best is None or found.met or _worst(found) > _worst(best):
            best = found
        winner = points[ranked[0]]
        at_edge = ((winner <= low + 1e-3) & (low > 0)) | ((winner >= high - 1e-3) & (high < 1))
        refining = loss is not None or any(not margin.unit for margin in found.margins)
        if found.met and not at_edge.any() and (round_ or not refining):
            break
        half = np.where(at_edge, 1 / 2, 1 / 8) * (high - low)
        middle = np.clip(winner, half, 1 - half)
        low, high = (
            np.where(search.shaped, middle - half, 0),
            np.where(search.shaped, middle + half, 1),
        )
    assert best is not None
    return replace(best, solves=search.solves)


def _worst(result: Optimum) -> float:
    return float(np.nan_to_num(np.min([margin.margin for margin in result.margins]), nan=-np.inf))


class _Search:
    """A point holds each range's position from 0 to 1, and a choice each stock's row."""

    def __init__(self, design: Design, loss: Callable[[Stack], Any] | None) -> None:
        if not design.variables:
            raise InputError(
                'nothing may vary. Give bounds, as in --vary "core.thickness=0.5mm:5mm".'
            )
        if not design.goals and loss is None:
            raise InputError(
                'there is no goal. Give one, as in --resonance "10 GHz", or a [[goal]].'
            )
        require_single(design.stack, design.theta, design.phi)
        judging.check_goals(design, design.goals)
        self.design, self.extra_loss, self.solves = design, loss, 0
        self.ranges, self.stocks = read_space(design.stack, design.variables)
        self.shaped = np.array([r.parameter.is_geometry for r in self.ranges], bool)
        self.spreads = dict(
            zip(
                (p.name for p in find_all(design.stack, design.tolerances)),
                design.tolerances.values(),
                strict=True,
            )
        )
        if len(self.spreads) > _MOST_TOLERANCES or any(
            find(design.stack, n).is_geometry for n in self.spreads
        ):
            raise InputError(
                f"the worst case takes up to {_MOST_TOLERANCES} tolerances, on layer numbers."
            )
        self.steepest = max(
            abs(judging.angles(design, goal)[0]).max() for goal in (None, *design.goals)
        )
        self.highest = float(np.max(design.frequency))
        self._step = jax.jit(jax.vmap(jax.value_and_grad(self._loss), (0, 0, None, None, None)))

    def values(self, point: Array, choice: Array) -> dict[str, Array]:
        values = {r.parameter.name: r.value(point[i]) for i, r in enumerate(self.ranges)}
        for index, stock in enumerate(self.stocks):
            row = library(choice).asarray(stock.rows)[choice[index]]
            values |= {parameter.name: row[i] for i, parameter in enumerate(stock.parameters)}
        return values

    def family(self, low: np.ndarray, high: np.ndarray) -> Family:
        def draw(offsets: np.ndarray) -> Stack:
            point = np.ones(len(self.ranges))
            point[self.shaped] = ((high + low) / 2)[self.shaped] + offsets * ((high - low) / 2)[
                self.shaped
            ]
            return self._largest(point)

        if not self.shaped.any():
            return Family({})
        return Family.prepare(draw, int(self.shaped.sum()), self.highest, self.steepest)

    def promising(self, family: Family, starts: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The best of many samples, the design itself among them, spread over the choices."""
        sizes = np.array([len(stock.rows) for stock in self.stocks], int)
        if len(sizes):
            starts = max(starts, min(int(sizes.prod()), 32))
        count, free = starts * _SAMPLES_PER_START, len(self.ranges)
        samples = stats.qmc.Halton(free + len(sizes), seed=seed).random(count)
        points, choices = samples[:, :free], (samples[:, free:] * sizes).astype(int)
        points[0] = [r.position(r.parameter.value) for r in self.ranges]
        bounds = np.zeros(free), np.ones(free)
        parts = zip(
            np.split(points, _SAMPLES_PER_START), np.split(choices, _SAMPLES_PER_START), strict=True
        )
        losses = np.concatenate([self._evaluate(p, c, family, *bounds)[0] for p, c in parts])
        if np.isinf(losses).all():
            raise InputError(
                "no values within the bounds give a resonance inside the design's frequency "
                "range. Widen either."
            )
        ranked = np.argsort(losses)
        firsts = np.sort(
            np.unique(choices[ranked] @ np.cumprod([1, *sizes])[:-1], return_index=True)[1]
        )
        kept = ranked[np.concatenate([firsts, np.setdiff1d(np.arange(count), firsts)])[:starts]]
        return points[kept], choices[kept]

    def descend(
        self,
        family: Family,
        points: np.ndarray,
        choices: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        steps: int,
        advance: Callable[[int], None],
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best point that each start met, and its loss."""
        optimizer = optax.adam(optax.exponential_decay(0.06, steps, 0.004), b1=0.75, b2=0.9)
        update, family = jax.jit(optimizer.update), jax.device_put(family)
        points = np.clip(points, low, high)
        memory, best, least = optimizer.init(points), points, np.full(len(points), np.inf)
        for _ in range(steps if self.ranges else 1):
            losses, gradient = self._evaluate(points, choices, family, low, high)
            best, least = (
                np.where((losses < least)[:, None], points, best),
                np.minimum(losses, least),
            )
            moves, memory = update(gradient, memory)
            # A start that has lost its resonance goes back half way to where it last did well.
            moved = np.clip(points + np.asarray(moves) * (high - low), low, high)
            points = np.where(np.isinf(losses)[:, None], (points + best) / 2, moved)
            advance(1)
        return best, least

    def result(self, point: np.ndarray, choice: np.ndarray) -> Optimum:
        values = {name: float(f"{value:.9g}") for name, value in self.values(point, choice).items()}
        design = replace(self.design, stack=with_values(self.design.stack, values))
        laminates = {s.owner: s.laminates[row] for s, row in zip(self.stocks, choice, strict=True)}
        report = margins(self._at_corners(design.stack), design, design.goals)
        return Optimum(design, values, laminates, report, self.solves, self.design)

    def _evaluate(self, points: np.ndarray, *others: Any) -> tuple[np.ndarray, np.ndarray]:
        losses, gradient = map(np.asarray, self._step(points, *others))
        self.solves += (
            len(points)
            * judging.points_solved(self.design, self.design.goals)
            * 2 ** len(self.spreads)
        )
        return np.where(np.isnan(losses), np.inf, losses), np.nan_to_num(
            gradient, posinf=0, neginf=0
        )

    def _loss(self, point: Array, choice: Array, family: Family, low: Array, high: Array) -> Array:
        shapes = {r.parameter.name for r in self.ranges if r.parameter.is_geometry}
        numbers = {n: v for n, v in self.values(point, choice).items() if n not in shapes}
        largest = self._largest(np.ones(len(self.ranges)), only_period=True)
        stack = with_values(
            with_fixed_reach(self.design.stack, self.highest, self.steepest, largest), numbers
        )
        stack = family.apply(
            stack, ((2 * point - high - low) / (high - low))[np.flatnonzero(self.shaped)]
        )
        total = objective.loss(self._at_corners(stack), self.design, self.design.goals)
        return total if self.extra_loss is None else total + jnp.sum(self.extra_loss(stack))

    def _largest(self, point: np.ndarray, only_period: bool = False) -> Stack:
        """The stack at this point, with each stocked layer as dense as it comes."""
        values = {
            r.parameter.name: r.value(x)
            for r, x in zip(self.ranges, point, strict=True)
            if not (only_period and r.parameter.is_geometry and r.parameter.field != "period")
        }
        for stock in self.stocks:
            values |= dict(
                zip((p.name for p in stock.parameters), stock.rows.max(axis=0), strict=True)
            )
        stack = with_values(self.design.stack, values)
        upper = {
            name: (v := find(stack, name).value) + spread._extent(v)
            for name, spread in self.spreads.items()
        }
        return with_values(stack, upper)

    def _at_corners(self, stack: Stack) -> Stack:
        signs = np.array(list(itertools.product((-1, 1), repeat=len(self.spreads))))
        corners = {}
        for sign, (name, spread) in zip(signs.T, self.spreads.items(), strict=True):
            value = find(stack, name).value
            corners[name] = library(value).maximum(
                value + sign[:, None] * spread._extent(value), 1e-12
            )
        return with_values(stack, corners)
