"""The dimensions of a group of sheets that are arrays or traced, and the patterns that they draw."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmeta._errors import InputError, located
from jaxmeta.files.quantities import show
from jaxmeta.galerkin.geometry.family import Box
from jaxmeta.galerkin.problem import Symmetry
from jaxmeta.numerics.arrays import Array, is_traced, known_value, library, with_fields
from jaxmeta.solver.description.cells import Cell
from jaxmeta.structure.dimensions import usual_range
from jaxmeta.structure.parameters import si_unit
from jaxmeta.structure.pattern import Pattern
from jaxmeta.structure.sheet import Sheet, every_dimension, with_dimensions

Slot = tuple[int, str]  # A sheet among the group's, and the name of one of its dimensions.


class Follower(NamedTuple):
    """A dimension that is a linear function of the free ones, as when two arrays are equal."""

    slot: Slot
    offset: float
    factors: tuple[float, ...]

    def at(self, free: Sequence[Array]) -> Array:
        return self.offset + sum(f * x for f, x in zip(self.factors, free, strict=False) if f)


@dataclass(frozen=True)
class Redrawing:
    """From the free dimensions to the group's patterns."""

    sheets: tuple[Any, ...]  # The tree structure of each, without its numbers.
    cell: Cell
    free: tuple[Slot, ...]
    followers: tuple[Follower, ...]

    def __call__(self, values: Iterable[float]) -> tuple[Pattern, ...]:
        return _drawn(self, tuple(map(float, values)))

    def every_value(self, free: Sequence[Array]) -> dict[Slot, Array]:
        return dict(zip(self.free, free, strict=True)) | {
            follower.slot: follower.at(free) for follower in self.followers
        }


@dataclass(frozen=True)
class Variation:
    drawing: Redrawing
    range: Box
    start: tuple[float, ...]  # An outline within the range that can be drawn.
    period: (
        tuple[Slot, float] | None
    )  # If it varies: which dimension it is, and the cell's scale over it.
    periods: tuple[float, float]  # The least and the greatest scale of the cell.

    def values(self, sheets: Sequence[Sheet]) -> list[Array]:
        """The free dimensions of these sheets."""
        by_slot = {slot: every_dimension(sheets[slot[0]])[slot[1]] for slot in self.drawing.free}
        if self.period and self.period[0] in by_slot:
            periods = [sheet.varied["period"] for sheet in sheets if "period" in sheet.varied]
            if is_traced(periods) and any(period is not periods[0] for period in periods):
                are_equal = sum(period != periods[0] for period in periods) == 0
                by_slot[self.period[0]] = library(periods).where(are_equal, periods[0], np.nan)
        return list(by_slot.values())

    def scale(self, free: Sequence[Array]) -> Array:
        """The cell's, in metres."""
        if self.period is None:
            return self.periods[0]
        return self.period[1] * self.drawing.every_value(free)[self.period[0]]

    @property
    def scales(self) -> tuple[float, ...]:
        """The change in each free dimension that moves an edge by about a period."""
        return tuple(
            self.periods[1] if si_unit(name) == "m" else 2.0 for _, name in self.drawing.free
        )

    @property
    def extremes(self) -> list[tuple[Pattern, ...]]:
        """With every dimension at its lowest, and at its highest, where those can be drawn."""
        outlines = []
        for ends in self.range:
            with suppress(InputError):
                outlines.append(self.drawing(ends))
        return outlines

    @property
    def symmetry(self) -> Symmetry:
        return _common_symmetry(self)


def variation_of(sheets: Sequence[Sheet], cell: Cell) -> Variation | None:
    given = {
        (member, name): value
        for member, sheet in enumerate(sheets)
        for name, value in sheet.varied.items()
        if name != "lattice_rotation"
    }
    if not given:
        return None
    periods = [slot for slot in given if slot[1] == "period"]
    plain = [given[slot] for slot in periods if not is_traced(given[slot])]
    if any(np.any(period != plain[0]) for period in plain):
        raise InputError(
            "coupled sheets must be given the same periods. Tie them, as in a.period,b.period."
        )
    for slot in periods:
        given[slot] = given[periods[0]]

    free, followers = _free_and_following(given)
    bare = (jax.tree.map(lambda _: None, with_fields(sheet, varied={})) for sheet in sheets)
    drawing = Redrawing(tuple(map(jax.tree.structure, bare)), cell, tuple(free), tuple(followers))
    ranges = [_range(sheets[member], name, given[member, name]) for member, name in free]
    start, low, high = (tuple(limits[index] for limits in ranges) for index in range(3))
    if not periods:
        return Variation(drawing, Box(low, high), start, None, (cell.lattice.scale,) * 2)
    (member, name), factor = periods[0], cell.lattice.scale / sheets[periods[0][0]].lattice.first
    _, least, greatest = _range(sheets[member], name, given[member, name])
    return Variation(
        drawing, Box(low, high), start, (periods[0], factor), (factor * least, factor * greatest)
    )


def _free_and_following(given: dict[Slot, Array]) -> tuple[list[Slot], list[Follower]]:
    """A traced dimension follows one that is the very same. A plain one follows any that span it."""
    shape = np.broadcast_shapes(*map(np.shape, given.values()))
    free: list[Slot] = []
    followers, spanning = [], [np.ones(int(np.prod(shape)))]
    for slot, value in given.items():
        is_same = [float(given[other] is value) for other in free]
        column = 0 * spanning[0] if is_traced(value) else np.broadcast_to(value, shape).ravel()
        scales = [np.abs(vector).max(initial=0) or 1.0 for vector in spanning]
        fit = np.linalg.lstsq(np.transpose(spanning) / scales, column, rcond=1e-9)[0] / scales
        misfit = np.abs(fit @ spanning - column).max(initial=0)
        if any(is_same):
            followers.append(Follower(slot, 0.0, tuple(is_same)))
        elif free and not is_traced(value) and misfit <= 1e-11 * np.abs(column).max(initial=0):
            followers.append(Follower(slot, float(fit[0]), tuple(fit[1:].tolist())))
        else:
            free.append(slot)
            spanning.append(column)
    return free, followers


def _range(sheet: Sheet, name: str, value: Array) -> tuple[float, float, float]:
    """A value to start from, and the lowest and highest."""
    nominal = float(every_dimension(with_fields(sheet, varied={}))[name])
    if not is_traced(value):
        if not np.size(value):
            return nominal, nominal, nominal + 1e-9
        return float(np.ravel(value)[0]), float(np.min(value)), float(np.max(value)) + 1e-15
    if name in dict(sheet.bounds):
        return nominal, *dict(sheet.bounds)[name]
    low, high = usual_range(name, nominal, sheet.shape, sheet.lattice)
    known, slack = known_value(value), 1e-9 * (high - low)
    if known is not None and ((known < low - slack) | (known > high + slack)).any():
        limits = " to ".join(show(end, si_unit(name)) for end in (low, high))
        raise InputError(
            f"a traced {name} is good from {limits}. For another range, give the sheet bounds."
        )
    return nominal, low, high


@lru_cache(maxsize=256)
def _drawn(drawing: Redrawing, free: tuple[float, ...]) -> tuple[Pattern, ...]:
    values, patterns = drawing.every_value(free), []
    for member, sheet in enumerate(drawing.sheets):
        dimensions = {name: value for (index, name), value in values.items() if index == member}
        with located(
            ", ".join(f"{n} = {show(v, si_unit(n), 6)}" for n, v in list(dimensions.items())[:6])
        ):
            patterns.append(
                drawing.cell.pattern(
                    member, with_dimensions(sheet.unflatten([]), dimensions).pattern
                )
            )
    return tuple(patterns)


@lru_cache(maxsize=64)
def _common_symmetry(variation: Variation) -> Symmetry:
    """That which the patterns keep when their dimensions move, each by its own odd amount."""
    start, outlines = np.array(variation.start), [variation.drawing(variation.start)]
    shares = np.random.default_rng(0).uniform(0.3, 1, (2, len(start)))
    for end, share in zip(variation.range, shares, strict=True):
        for step in (1.0, 0.1, 1e-2, 1e-3):
            with suppress(InputError):
                outlines.append(variation.drawing(start + step * share * (end - start)))
                break
    return Symmetry.of(*outlines)
