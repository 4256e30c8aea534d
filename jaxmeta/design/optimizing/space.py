"""A design's variables as one vector, the *point* of a search.

It holds each range's position from 0 to 1, then the row that is chosen from each stock of laminates, and
then the edges of any widest bands.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import Design
from jaxmeta.design.variables import Range, read_space, spreads_of, worst_deviation
from jaxmeta.numerics.arrays import Array, library
from jaxmeta.numerics.minimax import Region
from jaxmeta.structure.dimensions import usual_range
from jaxmeta.structure.parameters import find, redrawn_with
from jaxmeta.structure.stack import Stack

_FARTHEST_MOVE, _FARTHEST_TURN = 0.07, 0.15  # In periods and radians, at a trust of 1.
_CLEARANCE = 1.5  # An outline that has moved this many times as far can still be drawn.

Limit = tuple[dict[str, float], float]  # Σ factor × named number ≤ bound.


class Space:
    def __init__(self, design: Design, edge_count: int, limits: Sequence[Limit] = ()) -> None:
        self.stack, self.spreads = design.stack, spreads_of(design.stack, design.tolerances)
        ranges, self.stocks = read_space(design.stack, design.variables)
        # A limit that is linear in its numbers stays so in their positions.
        limited = {name for factors, _ in limits for name in factors}
        self.ranges = [
            Range(r.parameter, r.low, r.high, r.parameter.name in limited) for r in ranges
        ]
        self.choices = slice(len(ranges), len(ranges) + len(self.stocks))
        self.size = self.choices.stop + edge_count
        self.is_geometry = np.zeros(self.size, bool)
        self.is_geometry[: len(ranges)] = [
            r.parameter.is_geometry and r.parameter.field != "lattice_rotation" for r in ranges
        ]
        self.limits = np.reshape([self._row(*limit) for limit in limits], (-1, self.size + 1))

    @property
    def start(self) -> np.ndarray:
        """The point that is nearest to the design as it was given."""
        positions = [r.position(r.parameter.value) for r in self.ranges]
        rows = [stock.nearest([p.value for p in stock.parameters]) for stock in self.stocks]
        return np.array([*positions, *rows, *[0.3, 0.7] * ((self.size - self.choices.stop) // 2)])

    @property
    def whole(self) -> Region:
        high = np.ones(self.size)
        high[self.choices] = [len(stock.rows) - 1 for stock in self.stocks]
        return Region(np.zeros(self.size), high, self.limits)

    def values(self, points: Array) -> dict[str, Array]:
        """Each named number, at points that lie along the last axis."""
        values = {r.parameter.name: r.value(points[..., i]) for i, r in enumerate(self.ranges)}
        for column, stock in enumerate(self.stocks, start=self.choices.start):
            rows = library(points).asarray(stock.rows)[points[..., column].astype(int)]
            values |= {parameter.name: rows[..., i] for i, parameter in enumerate(stock.parameters)}
        return values

    def dimensions(self, point: np.ndarray) -> dict[str, float]:
        """The patterns' numbers alone."""
        chosen = ((self.ranges[i], point[i]) for i in np.flatnonzero(self.is_geometry))
        return {r.parameter.name: float(r.value(position)) for r, position in chosen}

    def laminates(self, point: np.ndarray) -> dict[str, str]:
        rows = point[self.choices].astype(int)
        return {s.owner: s.laminates[row] for s, row in zip(self.stocks, rows, strict=True)}

    def sampled(self, region: Region, shares: np.ndarray) -> np.ndarray:
        """The points at these shares of a region's box, with whole choices and with edges in order."""
        points = region.low + shares * (region.high - region.low)
        counts = (region.high - region.low + 1)[self.choices]
        points[:, self.choices] = np.floor(
            region.low[self.choices] + shares[:, self.choices] * counts
        )
        edges = points[:, self.choices.stop :]
        points[:, self.choices.stop :] = np.sort(
            edges.reshape(len(points), edges.shape[1] // 2, 2)
        ).reshape(edges.shape)
        return points

    def with_choices_of(self, point: np.ndarray, region: Region) -> Region:
        low, high = region.low.copy(), region.high.copy()
        low[self.choices] = high[self.choices] = point[self.choices]
        return Region(low, high, region.limits)

    def drawn(self, point: np.ndarray) -> Stack:
        """The stack with this point's outlines."""
        chosen = ((self.ranges[i], point[i]) for i in np.flatnonzero(self.is_geometry))
        return redrawn_with(self.stack, {r.parameter: float(r.value(x)) for r, x in chosen})

    def can_draw(self, point: np.ndarray) -> bool:
        """Whether the outlines exist, and those that were rectangles still are."""
        try:
            pairs: Any = zip(self.drawn(point).sheets, self.stack.sheets, strict=True)
        except InputError:
            return False
        return all(
            new is old or bool(new.pattern.rectangle) or not old.pattern.rectangle
            for new, old in pairs
        )

    def trust_region(self, centre: np.ndarray, trust: float, reach: float = 1.0) -> Region:
        """Where the patterns' tables are nearly linear. Other positions stay within `reach`."""
        low, high, limits = self.whole
        is_range = np.arange(self.size) < len(self.ranges)
        low = np.where(is_range, np.maximum(centre - reach, 0), low)
        high = np.where(is_range, np.minimum(centre + reach, 1), high)
        for index in np.flatnonzero(self.is_geometry):
            variable, axis = self.ranges[index], np.arange(self.size) == index
            value, sheet = (
                variable.value(centre[index]),
                self.stack.items[variable.parameter.places[0]],
            )
            usual = usual_range(variable.parameter.field, value, sheet.shape, sheet.lattice)  # type: ignore[attr-defined]
            is_angle = variable.parameter.unit == "rad"
            farthest = _FARTHEST_TURN if is_angle else _FARTHEST_MOVE * sheet.lattice.scale  # type: ignore[attr-defined]
            move = trust * min(usual[1] - usual[0], farthest)
            for end, sign in ((low, -1), (high, 1)):
                steps = (
                    variable.position(value + sign * move / 2**n) - centre[index] for n in range(8)
                )
                clear = (
                    s
                    for s in steps
                    if self.can_draw(np.clip(centre + _CLEARANCE * s * axis, 0, high.max() + 1))
                )
                end[index] = centre[index] + next(clear, 0)
        return Region(low, high, limits)

    def extremes(self, region: Region) -> dict[str, np.ndarray]:
        """The least and the greatest of each named number, within a region and the tolerances."""
        ends = np.array(region[:2])
        extremes = {r.parameter.name: r.value(ends[:, i]) for i, r in enumerate(self.ranges)}
        for stock, (first, last) in zip(
            self.stocks, ends[:, self.choices].T.astype(int), strict=True
        ):
            columns = zip(stock.parameters, stock.rows[first : last + 1].T, strict=True)
            extremes |= {p.name: np.array([column.min(), column.max()]) for p, column in columns}
        for name, spread in self.spreads.items():
            parameter = find(self.stack, name)
            parts = parameter.name.split(",")
            # A tolerance on one of some tied numbers parts them.
            for tied in [other for other in extremes if other != parameter.name]:
                if set(tied.split(",")) & set(parts):
                    extremes |= dict.fromkeys(tied.split(","), extremes.pop(tied))
            for part in parts if set(parts) & set(extremes) else [parameter.name]:
                both = extremes.get(part, np.full(2, parameter.value))
                moved = both + np.array([-1, 1]) * [worst_deviation(spread, end) for end in both]
                extremes[part] = moved if parameter.may_be_negative else np.maximum(moved, 0)
        return extremes

    def _row(self, factors: dict[str, float], bound: float) -> np.ndarray:
        row = np.append(np.zeros(self.size), -bound)
        for index, variable in enumerate(self.ranges):
            factor = factors.get(variable.parameter.name, 0)
            row[index] = factor * (variable.high - variable.low)
            row[-1] += factor * variable.low
        return row / (np.abs(row).max() or 1)
