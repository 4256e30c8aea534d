"""The tables of a group of sheets as a smooth function of its dimensions.

The range is cut into boxes as they are needed. Each box has one mesh and one reduced basis, made at its
centre and moved from there, and for a few dimensions its tables are a polynomial that has been checked.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.galerkin.assembly.matrix import Setting
from jaxmeta.galerkin.geometry.moving import ReferenceOutline
from jaxmeta.galerkin.geometry.packing import Packing
from jaxmeta.galerkin.reduced.cache import prepared
from jaxmeta.galerkin.reduced.residuals import ReducedSolution
from jaxmeta.galerkin.reduced.stacks import random_setting
from jaxmeta.galerkin.request import Request
from jaxmeta.numerics.arrays import with_fields
from jaxmeta.numerics.polynomials import Polynomial, nested_nodes
from jaxmeta.numerics.threads import in_parallel
from jaxmeta.structure.pattern import Pattern

_DEEPEST = 5  # Times that a side of the range is cut in three.
_MOST_NODES = 60
_STEP = 3e-7  # Of the period, for a slope without a polynomial.
_TANGENT_STEP = 1e-3
_FILLS_IN_AN_ADJOINT = 2
_STACKS_CHECKED = 8
_ODD = 0.3819  # A share of a range at which no symmetry brings a turned or shifted outline back.


@dataclass(frozen=True)
class Family:
    request: Request  # At the sheets' own dimensions.
    draw: Callable[[Iterable[float]], tuple[Pattern, ...]]
    low: tuple[float, ...]
    high: tuple[float, ...]
    scales: tuple[float, ...]  # The change in each dimension that moves an edge by about a period.
    interpolated: bool
    azimuth: float | None  # If all the light is oblique in one plane, which makes tables smaller.

    @property
    def tangent_steps(self) -> np.ndarray:
        return _TANGENT_STEP * np.array(self.scales)


class _Piece(NamedTuple):
    middle: np.ndarray
    half: np.ndarray
    polynomial: Polynomial


@lru_cache(maxsize=8)
def tables_of(family: Family) -> "FamilyTables":
    return FamilyTables(family)


class FamilyTables:
    def __init__(self, family: Family) -> None:
        self.family, self._lock = family, threading.RLock()
        # A piece, the axis that it is cut along, or neither.
        self._boxes: dict[tuple, _Piece | int | None] = {}
        self._reference = lru_cache(maxsize=6)(self._make_reference)
        self.tangent = lru_cache(maxsize=2)(self._tangent)
        slack = not family.request.patterns[0].single
        self.packing = Packing(prepared(family.request).expansion, family.azimuth, slack)

    def at(self, points: np.ndarray, slopes: bool) -> np.ndarray:
        """(point, 1 or 1 + dimension, entry): the tables and their slopes. Raises if one cannot be drawn."""
        found = np.empty((len(points), 1 + slopes * points.shape[1], self.packing.size))
        with self._lock:
            pieces = [
                self._piece_at(point) if self.family.interpolated else None for point in points
            ]
            for piece in {id(piece): piece for piece in pieces if piece}.values():
                own = np.flatnonzero([other is piece for other in pieces])
                found[own] = piece.polynomial((points[own] - piece.middle) / piece.half, slopes)
                found[own, 1:] /= piece.half[: found.shape[1] - 1, None]
            for index in np.flatnonzero([piece is None for piece in pieces]):
                found[index] = self._direct(
                    self._reference_for(points[index]), points[index], slopes
                )
        return found

    def pullback(self, point: np.ndarray, cotangents: np.ndarray) -> np.ndarray:
        """(cotangent, dimension): the slopes of some weighted sums of the tables."""
        if _FILLS_IN_AN_ADJOINT * len(cotangents) > len(point):
            return cotangents @ self.at(point[None], True)[0, 1:].T
        with self._lock:
            reference, patterns = self._reference_for(point), self.family.draw(point)
            like = prepared(reference.request).expansion
            probes = (
                reference.probe(patterns, self.packing.transposed(c, like)) for c in cotangents
            )
            return np.array([self._with_slopes(probe, reference, point)[1:] for probe in probes])

    def holds(self, point: np.ndarray) -> bool:
        low, high = np.array(self.family.low), np.array(self.family.high)
        slack = 1e-9 * (high - low + np.abs(high))
        return bool(((point >= low - slack) & (point <= high + slack)).all())

    def fresh(self, point: np.ndarray) -> np.ndarray:
        """From a preparation of this very outline."""
        with self._lock:
            return self._direct(self._reference(tuple(point)), point, False)

    def _tangent(self, point: tuple[float, ...]) -> np.ndarray:
        """The tables at the point, and one step along their slope in each dimension."""
        with self._lock:
            rows = self._direct(self._reference(point), np.array(point), True)
        rows[1:] = rows[0] + self.family.tangent_steps[:, None] * rows[1:]
        return rows

    def _make_reference(self, point: tuple[float, ...]) -> ReferenceOutline:
        request, patterns = self.family.request, self.family.draw(point)
        if request.form.rectangles and not all(pattern.rectangle for pattern in patterns):
            raise InputError(
                "a rectangle that varies may not meet its neighbours. Solve that size alone."
            )
        same = patterns == request.patterns
        return ReferenceOutline(
            request
            if same
            else replace(request, patterns=patterns, most_currents=self.packing.sizes)
        )

    def _distortion(self, reference: np.ndarray, point: np.ndarray) -> float:
        try:
            return self._reference(tuple(reference)).distortion(self.family.draw(point))
        except InputError:
            return np.inf

    def _reference_for(self, point: np.ndarray) -> ReferenceOutline:
        self.family.draw(point)
        low, high = np.array(self.family.low), np.array(self.family.high)
        for _ in range(_DEEPEST):
            if self._distortion((low + high) / 2, point) <= 1:
                return self._reference(tuple((low + high) / 2))
            low, high = _third(low, high, point, slice(None))
        return self._reference(tuple(point))

    def _direct(self, reference: ReferenceOutline, point: np.ndarray, slopes: bool) -> np.ndarray:
        def tables(patterns: tuple[Pattern, ...]) -> np.ndarray:
            return self.packing.flat(reference.expansion(patterns))

        return (
            self._with_slopes(tables, reference, point)
            if slopes
            else tables(self.family.draw(point))[None]
        )

    def _with_slopes(
        self, function: Callable, reference: ReferenceOutline, point: np.ndarray
    ) -> np.ndarray:
        rows = [function(self.family.draw(point))]
        for step in _STEP * np.diag(self.family.scales):
            patterns = self.family.draw(point + step)
            if not np.isfinite(reference.distortion(patterns)):
                raise InputError(
                    "the outline changes its form at these dimensions, so it has no slope there."
                )
            rows.append((function(patterns) - rows[0]) / step.sum())
        return np.array(rows)

    def _piece_at(self, point: np.ndarray) -> _Piece | None:
        low, high = np.array(self.family.low), np.array(self.family.high)
        while True:
            if (key := (*low, *high)) not in self._boxes:
                self.family.draw(point)
                self._boxes[key] = self._box(low, high)
            box = self._boxes[key]
            if not isinstance(box, int):
                return box
            low, high = _third(low, high, point, box)

    def _box(self, low: np.ndarray, high: np.ndarray) -> _Piece | int | None:
        middle, half = (low + high) / 2, (high - low) / 2
        whole = np.subtract(self.family.high, self.family.low)
        may_cut = (2 * half * 3**_DEEPEST > 1.01 * whole) & (half > 0)
        faces = np.array(
            [
                [self._distortion(middle, middle + side * step) for step in np.diag(half)]
                for side in (1, -1, _ODD)
            ]
        )
        worst = faces.max(axis=0)
        if np.isinf(self._distortion(middle, middle)):
            # Cut the dimension that leads back to an outline that can be drawn.
            worst = (
                np.array(
                    [sum(self._draws(middle + s * step) for s in (1, -1)) for step in np.diag(half)]
                )
                + half / (whole + 1e-300) / 2
            )
        elif worst.max() <= 1:
            corners = list(product((1, -1), repeat=len(half))) if len(half) <= 4 else []
            is_gentle = all(
                self._distortion(middle, middle + half * signs) <= 1.4 for signs in corners
            )
            if is_gentle and (polynomial := self._polynomial(middle, half)):
                return _Piece(middle, np.where(half > 0, half, 1), polynomial)
        axis = int(np.argmax(worst + 1e-9 * may_cut))
        return axis if may_cut[axis] else None

    def _draws(self, point: np.ndarray) -> bool:
        try:
            return bool(self.family.draw(point))
        except InputError:
            return False

    def _polynomial(self, middle: np.ndarray, half: np.ndarray) -> Polynomial | None:
        """Of rising degree, until the one before it foretold the new nodes well enough."""
        reference = self._reference(tuple(middle))
        levels = nested_nodes(tuple(half > 0), _MOST_NODES)
        allowed = 5 * self.family.request.accuracy.tolerance

        def exact_at(nodes: Sequence[np.ndarray]) -> list[np.ndarray]:
            points = [middle + half * node for node in nodes]
            if any(np.isinf(self._distortion(middle, point)) for point in points):
                return []
            prepared(reference.request)  # With every core, before the threads wait for it.
            return in_parallel(lambda point: self._direct(reference, point, False)[0], points)

        def foretells(polynomial: Polynomial, nodes: np.ndarray, exact: list[np.ndarray]) -> bool:
            pairs = zip(polynomial(nodes, False)[:, 0], exact, strict=True)
            return all(self._difference(*pair) < allowed for pair in pairs)

        if not half.any():
            return Polynomial.through(*levels[0], np.array(exact_at([half])))
        # Slopes need a higher degree than values do.
        least_degree = 4 if np.count_nonzero(half) < 3 else 3
        odd = _ODD ** (1 / np.arange(1, len(half) + 1))
        values: list[np.ndarray] = []  # At the odd point, and then at the nodes.
        for lower, (powers, nodes) in pairwise(levels[least_degree - 1 :]):
            values += exact_at([odd, *nodes][len(values) :])
            if len(values) <= len(nodes):
                return None
            known = len(lower[1])
            before = Polynomial.through(*lower, np.array(values[1 : 1 + known]))
            if foretells(before, nodes[known:], values[1 + known :]):
                polynomial = Polynomial.through(powers, nodes, np.array(values[1:]))
                if foretells(polynomial, odd[None], values[:1]):
                    return polynomial
        return None

    def _difference(self, first: np.ndarray, second: np.ndarray) -> float:
        """In S, on a typical stack."""
        one, other = (
            [
                ReducedSolution(with_fields(e, blocks=(block,)), self._stacks).reactions
                for block in e.blocks
            ]
            for e in map(self.packing.expansion, (first, second))
        )
        return max(
            float(np.median(np.abs(a - b).max(axis=(1, 2))))
            for a, b in zip(one, other, strict=True)
        )

    @cached_property
    def _stacks(self) -> Setting:
        request = self.family.request
        found = random_setting(request, _STACKS_CHECKED, np.random.default_rng(1))
        if (direction := self.packing.template.direction) is None:
            return found
        return found._replace(shift=np.outer(direction, np.hypot(*found.shift)))


def _third(
    low: np.ndarray, high: np.ndarray, point: np.ndarray, axes: int | slice
) -> tuple[np.ndarray, np.ndarray]:
    """The third that holds the point. Thirds keep the centre, where the sheet's own dimensions are."""
    step, low, high = (high - low) / 3, low.copy(), high.copy()
    start = low + step * np.clip((point - low) // (step + 1e-300), 0, 2)
    low[axes], high[axes] = start[axes], (start + step)[axes]
    return low, high
