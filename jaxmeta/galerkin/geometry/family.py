"""The tables of some sheets as a function of their dimensions.

The range is cut into boxes as they are needed. A box has one mesh and one reduced basis, which are made at
its centre and moved from there, and its tables are a polynomial that has been checked. With many dimensions
there are no boxes: each outline is solved afresh, and its derivatives come from moving its own mesh.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.galerkin.geometry.moving import MovingBases, MovingModel
from jaxmeta.galerkin.geometry.pieces import Blocks, Pieces, mixed, stacked
from jaxmeta.galerkin.model.tables import ReducedModel
from jaxmeta.galerkin.problem import Problem
from jaxmeta.galerkin.reduce.refinement import agree
from jaxmeta.numerics.arrays import with_fields
from jaxmeta.numerics.polynomials import leja_nodes, term_count
from jaxmeta.numerics.sequences import spread
from jaxmeta.numerics.threads import in_parallel
from jaxmeta.structure.accuracy import Resolution
from jaxmeta.structure.pattern import Pattern

FEW_DIMENSIONS = 3
_DEEPEST = 5  # Times that a side of the range is cut in three.
_DEGREES = {
    1: (4, 5, 6),
    2: (4, 5, 6),
    3: (3, 4),
}  # Derivatives need a higher degree than values do.
_POINTS_CHECKED = 16
_POLYNOMIAL_SHARE = 0.1  # Of what two levels of basis may differ by.
_MOST_BOXES = 400
_STEP = 3e-7  # Of the period, for a derivative without a polynomial.
_FILLS_IN_A_SOLVE = 4
_USUAL_BOX = 0.06  # Its width, in periods.
_ODD = 0.3819  # A share of a range at which no symmetry brings a turned or shifted outline back.


class Box(NamedTuple):
    low: tuple[float, ...]
    high: tuple[float, ...]

    @property
    def middle(self) -> np.ndarray:
        return np.add(self.low, self.high) / 2

    @property
    def half(self) -> np.ndarray:
        return np.subtract(self.high, self.low) / 2

    def thirds(self, axis: int) -> list["Box"]:
        """Thirds keep the centre, which is most often the sheets' own dimensions."""
        ends = np.linspace(self.low[axis], self.high[axis], 4).tolist()
        return [
            Box(
                *(
                    (*corner[:axis], end, *corner[axis + 1 :])
                    for corner, end in zip(self, ends[i:], strict=False)
                )
            )
            for i in range(3)
        ]


@dataclass(frozen=True)
class Family:
    problem: Problem  # At the sheets' own dimensions.
    draw: Callable[[Iterable[float]], tuple[Pattern, ...]]
    range: Box
    scales: tuple[float, ...]  # The change in each dimension that moves an edge by about a period.

    @property
    def has_few_dimensions(self) -> bool:
        return len(self.scales) <= FEW_DIMENSIONS

    def holds(self, point: np.ndarray) -> bool:
        return bool((np.abs(point - self.range.middle) <= 1.001 * self.range.half).all())

    def pieces_for(
        self, points: np.ndarray, is_once: bool
    ) -> Iterator[tuple[Pieces | None, np.ndarray]]:
        """Each polynomial that these outlines need, or None if there is none, with their indices.

        If they are wanted only once, a box with too few to repay its polynomial gets none.
        """
        least = 2 * solves_in_a_piece(len(self.scales)) if is_once else 1
        waiting = [(self.range, np.arange(len(points)))]
        while waiting:
            outcomes = in_parallel(
                lambda pending: self._box(pending[0]) if len(pending[1]) >= least else None, waiting
            )
            waiting, done = [], zip(outcomes, waiting, strict=True)
            for piece, (box, inside) in done:
                if not isinstance(piece, int):
                    yield piece, inside
                    continue
                third = np.digitize(
                    points[inside, piece], [part.low[piece] for part in box.thirds(piece)[1:]]
                )
                waiting += [(box.thirds(piece)[i], inside[third == i]) for i in np.unique(third)]

    def every_piece(self) -> list[Pieces]:
        """Over the whole range, but for slivers in which an outline changes its form."""
        for corner in product(*zip(*self.range, strict=True)):
            self.problem_at(corner)
        boxes = [self.range]
        pieces: list[Pieces] = []
        while boxes:
            if len(boxes) + len(pieces) > _MOST_BOXES:
                raise InputError("the outline changes too much over these ranges. Narrow them.")
            outcomes = list(zip(boxes, in_parallel(self._box, boxes), strict=True))
            pieces += [outcome for _, outcome in outcomes if isinstance(outcome, Pieces)]
            boxes = [
                third
                for box, outcome in outcomes
                if isinstance(outcome, int)
                for third in box.thirds(outcome)
            ]
        if not pieces:
            raise InputError("the outline changes its form throughout these ranges. Narrow them.")
        return pieces

    def at(self, point: np.ndarray, with_derivatives: bool) -> Blocks:
        """The tables, and then any derivatives by each dimension, along a first axis."""
        self.draw(point)
        piece, _ = next(self.pieces_for(point[None], is_once=False))
        if piece is not None:
            return (
                piece.with_derivatives(point)
                if with_derivatives
                else stacked([piece.at(point).blocks])
            )
        return (
            self.tangent(point)
            if with_derivatives
            else stacked([self.model_at(tuple(point)).model.blocks])
        )

    def tangent(self, point: np.ndarray, model: MovingModel | None = None) -> Blocks:
        """The tables of this very outline, and their derivatives by a forward difference of the fill."""
        model, steps = model or self.model_at(tuple(point)), _STEP * np.array(self.scales)
        moved = in_parallel(
            lambda stepped: model.at(self.nearby(model, stepped)),
            point + np.diag(np.append(0, steps))[:, 1:],
        )
        differences = np.diag(np.append(1, 1 / steps))
        differences[1:, 0] = -1 / steps
        return mixed(differences, stacked(moved))

    def nearby(self, model: MovingModel, point: np.ndarray) -> tuple[Pattern, ...]:
        if not np.isfinite(model.bases.distortion(patterns := self.draw(point))):
            raise InputError(
                "the outline changes its form at these dimensions, so it has no derivative there."
            )
        return patterns

    def model_at(self, point: tuple[float, ...]) -> MovingModel:
        return _model_at(self, point)

    def problem_at(self, point: Iterable[float]) -> Problem:
        patterns, rectangles = self.draw(point), self.problem.symmetry.rectangles
        if any(was and not now.rectangle for was, now in zip(rectangles, patterns, strict=True)):
            raise InputError(
                "a rectangle that varies may not meet its neighbours. Solve that size alone."
            )
        return replace(self.problem, patterns=patterns)

    def _box(self, box: Box) -> Pieces | int | None:
        """Its polynomial, or the axis along which to cut it, or neither."""
        if not self.has_few_dimensions:
            return None
        known, lock = _boxes_of(self).setdefault(box, ([], threading.Lock()))
        with lock:
            known += [] if known else [self._piece_or_cut(box)]
        return known[0]

    def _piece_or_cut(self, box: Box) -> Pieces | int | None:
        middle, half = box.middle, box.half
        faces = [middle + side * step for side in (1, -1, _ODD) for step in np.diag(half)]
        corners = [middle + half * signs for signs in product((1, -1), repeat=len(half))]
        may_cut = half * 3**_DEEPEST > 1.01 * self.range.half
        try:
            bases = MovingBases(
                self.problem_at(middle), Resolution(self.problem.accuracy.usual_level)
            )
        except InputError:
            if not any(map(self._can_draw, corners + faces)):
                return None
            # Cut the dimension that leads back to an outline that can be drawn.
            worst = (
                np.reshape([self._can_draw(face) for face in faces], (3, -1)).sum(axis=0)
                + half / self.range.half / 2
            )
        else:
            worst = np.reshape([self._distortion(bases, face) for face in faces], (3, -1)).max(
                axis=0
            )
            is_gentle = worst.max() <= 1 and all(
                self._distortion(bases, corner) <= 1.4 for corner in corners
            )
            if is_gentle and (piece := self._polynomial(box, faces[: 2 * len(half)])):
                return piece
            worst = np.minimum(worst, 1e9) * (1 + 1e-3 * half / self.range.half)
        axis = int(np.argmax(worst))
        return axis if may_cut[axis] else None

    def _polynomial(self, box: Box, faces: list[np.ndarray]) -> Pieces | None:
        """Of rising degree, until the one before it foretold the new nodes well enough."""
        problem, dimensions = self.problem_at(box.middle), len(self.scales)
        model = MovingModel.of(problem)
        tables: list[Blocks] = []
        if not all(np.isfinite(self._distortion(model.bases, face)) for face in faces):
            return None
        model = model.enriched([self.draw(face) for face in faces])
        checked = replace(
            problem, training=problem.training[spread(len(problem.training), _POINTS_CHECKED)]
        )

        def model_of(blocks: Blocks) -> ReducedModel:
            return with_fields(model.model, blocks=blocks)

        for degree in _DEGREES[dimensions]:
            known, nodes = (
                term_count(dimensions, degree - 1),
                leja_nodes(dimensions, term_count(dimensions, degree)),
            )
            points = box.middle + box.half * nodes
            if not all(
                np.isfinite(self._distortion(model.bases, node)) for node in points[len(tables) :]
            ):
                return None
            tables += in_parallel(lambda point: model.at(self.draw(point)), points[len(tables) :])
            lower = Pieces.through(
                box.middle, box.half, nodes[:known], model_of(stacked(tables[:known]))
            )
            foretold = zip(
                map(lower.at, points[known:]), map(model_of, tables[known:]), strict=True
            )
            if all(agree(checked, *both, share=_POLYNOMIAL_SHARE) for both in foretold):
                return Pieces.through(box.middle, box.half, nodes, model_of(stacked(tables)))
        return None

    def _distortion(self, bases: MovingBases, point: np.ndarray) -> float:
        return bases.distortion(self.draw(point)) if self._can_draw(point) else np.inf

    def _can_draw(self, point: np.ndarray) -> bool:
        try:
            return bool(self.problem_at(point))
        except InputError:
            return False


def solves_in_a_piece(dimensions: int) -> float:
    """What a polynomial costs: a solve at the centre, half of one on each face, and a fill at each node."""
    if dimensions > FEW_DIMENSIONS:
        return np.inf
    return 1 + dimensions + term_count(dimensions, _DEGREES[dimensions][0]) / _FILLS_IN_A_SOLVE


def is_quicker_afresh(outlines: int, spans: Sequence[float]) -> bool:
    """Whether to solve each outline by itself, when the dimensions span so many periods."""
    boxes = np.prod(np.maximum(1, np.divide(spans, _USUAL_BOX)))
    return bool(not spans or outlines <= boxes * solves_in_a_piece(len(spans)))


@lru_cache(maxsize=8)
def _boxes_of(family: Family) -> dict[Box, tuple[list, threading.Lock]]:
    """What has been found of each box so far."""
    return {}


@lru_cache(maxsize=4)
def _model_at(family: Family, point: tuple[float, ...]) -> MovingModel:
    # Its nodes must stay those of the family's other outlines, so the interpolation is left as it is.
    problem = family.problem_at(point)
    accuracy = replace(problem.accuracy, tolerance=problem.accuracy.moving_tolerance)
    return MovingModel.of(replace(problem, accuracy=accuracy))
