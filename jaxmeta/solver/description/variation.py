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
from jaxmeta.galerkin.request import Form
from jaxmeta.numerics.arrays import Array, is_traced, known_value, library, with_fields
from jaxmeta.solver.description.cells import Cell
from jaxmeta.structure.dimensions import usual_range
from jaxmeta.structure.outlines import corner_numbers, corners_of
from jaxmeta.structure.parameters import si_unit
from jaxmeta.structure.pattern import Pattern
from jaxmeta.structure.sheet import Sheet, sheet_dimensions, with_dimensions


@dataclass(frozen=True)
class Redrawing:
    """From a vector of dimensions to the group's patterns. Equal drawings share their preparations."""

    sheets: tuple[Any, ...]  # The tree structure of each, without its numbers.
    cell: Cell
    # For each dimension: the sheets and names that it sets.
    slots: tuple[tuple[tuple[int, str], ...], ...]

    def __call__(self, values: Iterable[float]) -> tuple[Pattern, ...]:
        changes: list[dict[str, float]] = [{} for _ in self.sheets]
        for value, slots in zip(values, self.slots, strict=True):
            for member, name in slots:
                changes[member][name] = float(value)
        patterns = []
        for member, (sheet, own) in enumerate(zip(self.sheets, changes, strict=True)):
            with located(
                ", ".join(f"{n} = {show(v, si_unit(n), 6)}" for n, v in list(own.items())[:6])
            ):
                patterns.append(
                    self.cell.pattern(member, with_dimensions(sheet.unflatten([]), own).pattern)
                )
        return tuple(patterns)


class Variation(NamedTuple):
    drawing: Redrawing
    values: list[Array]
    own: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    is_bounded: bool  # Whether the range was stated, and does not just fit the values.
    tangent_at: list[Array] | None
    period: int | None  # Which dimension it is.

    @property
    def periods(self) -> np.ndarray:
        """The least and the greatest."""
        scale, index = self.drawing.cell.lattice.scale, self.period
        if index is None:
            return np.full(2, scale)
        return scale * np.array([self.low[index], self.high[index]]) / self.own[index]

    @property
    def extremes(self) -> list[tuple[Pattern, ...]]:
        """With every dimension at its lowest, and at its highest, where those can be drawn."""
        found = []
        for ends in (self.low, self.high):
            with suppress(InputError):
                found.append(self.drawing(ends))
        return found

    @property
    def form(self) -> Form:
        return _common_form(self.drawing, self.own, self.low, self.high)


def variation_of(sheets: Sequence[Sheet], cell: Cell) -> Variation | None:
    """Dimensions that were given the very same value are one dimension."""
    values: list[Array] = []
    slots: list[list[tuple[int, str]]] = []
    for member, sheet in enumerate(sheets):
        for name, value in sheet.varied.items():
            tied = (
                i
                for i, own in enumerate(slots)
                if values[i] is value or name == own[0][1] == "period"
            )
            if name == "lattice_rotation":
                continue
            if (index := next(tied, None)) is None:
                values.append(value)
                slots.append([(member, name)])
            else:
                values[index] = _agreed(values[index], value)
                slots[index].append((member, name))
    if not values:
        return None
    firsts = [(sheets[own[0][0]], own[0][1]) for own in slots]
    ranges = [
        _range(sheet, name, value) for (sheet, name), value in zip(firsts, values, strict=True)
    ]
    bare = (
        jax.tree.map(
            lambda _: None,
            with_fields(s, varied={}, tangent_at=None, reach=None, neighbourhood=None),
        )
        for s in sheets
    )
    drawing = Redrawing(tuple(map(jax.tree.structure, bare)), cell, tuple(map(tuple, slots)))
    is_bounded = is_traced(values) or all(name in dict(sheet.bounds) for sheet, name in firsts)
    tangent_at = [s.tangent_at[name] for s, name in firsts if s.tangent_at and name in s.tangent_at]
    period = next(
        (i for i, own in enumerate(slots) if any(name == "period" for _, name in own)), None
    )
    own, low, high = zip(*ranges, strict=True)
    return Variation(
        drawing,
        values,
        own,
        low,
        high,
        is_bounded,
        tangent_at if len(tangent_at) == len(values) else None,
        period,
    )


def _agreed(first: Array, second: Array) -> Array:
    if first is second:
        return first
    if is_traced(first, second):
        return library(first, second).where(first == second, first, np.nan)
    if np.any(first != second):
        raise InputError(
            "coupled sheets must be given the same periods. Tie them, as in a.period,b.period."
        )
    return first


def _range(sheet: Sheet, name: str, value: Array) -> tuple[float, float, float]:
    """The sheet's own value, and the lowest and highest to prepare for."""
    points = corners_of(sheet.shape)
    own = float(
        (sheet_dimensions(sheet) | ({} if points is None else corner_numbers(points)))[name]
    )
    if name in dict(sheet.bounds):
        return own, *dict(sheet.bounds)[name]
    if not is_traced(value) and np.size(value):
        return own, float(np.min(value)), float(np.max(value))
    low, high = usual_range(name, own, sheet.shape, sheet.lattice)
    known, slack = known_value(value), 1e-9 * (high - low)
    if known is not None and ((known < low - slack) | (known > high + slack)).any():
        limits = " to ".join(show(end, si_unit(name)) for end in (low, high))
        raise InputError(
            f"a traced {name} is good from {limits}. For another range, give the sheet bounds."
        )
    return own, low, high


@lru_cache(maxsize=64)
def _common_form(
    drawing: Redrawing, own: tuple[float, ...], low: tuple[float, ...], high: tuple[float, ...]
) -> Form:
    """The symmetry that the patterns keep when their dimensions move, each by its own odd amount."""
    start, patterns = np.array(own), list(drawing(own))
    shares = np.random.default_rng(0).uniform(0.3, 1, (2, len(own)))
    for end, share in zip((low, high), shares, strict=True):
        for step in (1.0, 0.1, 1e-2, 1e-3):
            try:
                patterns += drawing(start + step * share * (end - start))
                break
            except InputError:
                continue
    return Form.of(tuple(patterns))
