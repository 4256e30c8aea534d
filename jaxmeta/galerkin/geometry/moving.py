"""A reduced model carried to nearby outlines: the same combinations, on a basis whose nodes have moved."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from jaxmeta.galerkin.discretize.basis import Basis
from jaxmeta.galerkin.discretize.chebyshev import ChebyshevBasis
from jaxmeta.galerkin.discretize.levels import bases_at
from jaxmeta.galerkin.discretize.rwg import RWGBasis
from jaxmeta.galerkin.fill.interpolation import Interpolation
from jaxmeta.galerkin.fill.operator import Operator
from jaxmeta.galerkin.geometry.pieces import Blocks
from jaxmeta.galerkin.model.tables import ReducedModel
from jaxmeta.galerkin.problem import Problem
from jaxmeta.galerkin.reduce.cache import reduced
from jaxmeta.galerkin.reduce.greedy import Greedy
from jaxmeta.galerkin.reduce.refinement import Kept, kept_of
from jaxmeta.numerics.threads import one_blas_thread
from jaxmeta.structure.accuracy import LEVELS, Resolution
from jaxmeta.structure.meshing import periodic
from jaxmeta.structure.meshing.morph import Morph
from jaxmeta.structure.pattern import Pattern

_MOST_STRETCH = 1.7  # Of an area, a side or a gap. Beyond it the mesh no longer suits the outline.
_FARTHEST_MOVE = 0.1  # In periods, and half that where sheets move against each other.
_WIDEST_GAP = 0.2

Patterns = tuple[Pattern, ...]


class MovingBases:
    """The sheets' bases on one level."""

    def __init__(self, problem: Problem, resolution: Resolution) -> None:
        pairs: list[Any] = list(zip(problem.patterns, bases_at(problem, resolution), strict=True))
        made = {
            pair: (_Triangles if isinstance(pair[1], RWGBasis) else _Rectangle)(*pair)
            for pair in dict.fromkeys(pairs)
        }
        self._movers = [made[pair] for pair in pairs]

    def distortion(self, patterns: Patterns) -> float:
        """How far these are from the bases' own, where 1 is the most that they serve."""
        farthest = _FARTHEST_MOVE / min(2, len(patterns))
        moves = [mover.to(pattern) for mover, pattern in zip(self._movers, patterns, strict=True)]
        return max(
            max(stretch / np.log(_MOST_STRETCH), move / farthest) for _, stretch, move in moves
        )

    def to(self, patterns: Patterns) -> list[Basis]:
        return [mover.to(pattern)[0] for mover, pattern in zip(self._movers, patterns, strict=True)]


class MovingModel:
    def __init__(
        self,
        problem: Problem,
        interpolation: Interpolation,
        resolution: Resolution,
        model: ReducedModel,
        kept: tuple[Kept, ...],
    ) -> None:
        self.problem, self.interpolation, self.resolution = problem, interpolation, resolution
        self.model, self.kept = model, kept
        self.bases = MovingBases(problem, resolution)

    @staticmethod
    def of(problem: Problem) -> "MovingModel":
        interpolation, fine, _ = reduced(problem)
        return MovingModel(problem, interpolation, fine.resolution, fine.model, fine.kept)

    @one_blas_thread()
    def at(self, patterns: Patterns) -> Blocks:
        """The tables, filled on bases that have moved to these outlines."""
        return tuple(
            operator.block([basis.vectors for basis in kept.bases], kept.potentials)
            for operator, kept in zip(self.operators(patterns), self.kept, strict=True)
        )

    @one_blas_thread()
    def enriched(self, outlines: Sequence[Patterns]) -> "MovingModel":
        """With the vectors that the training points need on these outlines too."""
        if self.problem.patterns[0].single:
            return self
        tolerance, moved = (
            self.problem.accuracy.tolerance,
            [self.operators(outline) for outline in outlines],
        )

        def grown(block: int, operator: Operator, kept: Kept) -> Kept:
            greedy = Greedy(operator, LEVELS[self.resolution.level].cosines)
            greedy.start_from(kept.bases)
            states = [greedy.state(np.arange(len(self.problem.training)))]
            for operators in moved:
                greedy.move_to(operators[block])
                states += greedy.run(tolerance)
            return kept_of(operator, greedy.compressed(states, tolerance / 2))

        twin, unmoved = copy.copy(self), self.operators(self.problem.patterns)
        twin.kept = tuple(map(grown, range(len(unmoved)), unmoved, self.kept))
        return twin

    def operators(self, patterns: Patterns) -> list[Operator]:
        problem, bases = replace(self.problem, patterns=patterns), self.bases.to(patterns)
        return [Operator(problem, self.interpolation, bases, axes) for axes in problem.blocks]


class _Rectangle:
    def __init__(self, pattern: Pattern, basis: ChebyshevBasis) -> None:
        self.pattern, self.basis = pattern, basis
        self.to = lru_cache(maxsize=4)(self._to)

    def _to(self, pattern: Pattern) -> tuple[Any, float, float]:
        """The moved basis, the logarithm of its greatest stretch, and its farthest move."""
        if pattern == self.pattern:
            return self.basis, 0.0, 0.0
        if pattern.rectangle is None:
            return None, np.inf, np.inf
        periods = np.array([pattern.lattice.first, pattern.lattice.second])
        old, new = self.pattern.box, pattern.box
        before, after = (
            np.append(size, periods - size) for size in (old[1] - old[0], new[1] - new[0])
        )
        basis = ChebyshevBasis(pattern, self.basis.degrees, self.basis.with_curl)
        return basis, float(np.abs(np.log(after / before)).max()), float(np.abs(new - old).max())


class _Triangles:
    def __init__(self, pattern: Pattern, basis: RWGBasis) -> None:
        self.pattern, self.basis, self.to = pattern, basis, lru_cache(maxsize=4)(self._to)
        self.morph = Morph(basis.triangles, basis.mesh.is_metal, pattern)
        outer = periodic.rim_sides(basis.triangles, basis.mesh.is_metal, pattern.lattice)
        self.rim = np.flatnonzero(outer & np.repeat(~basis.mesh.is_metal, 3))
        # Each edge is paired with the nearest that faces it across a gap.
        middles, normals = self._rim_of(basis.triangles)
        across = middles - middles[:, None]
        offsets = periodic.cell_offset(across, pattern.lattice)
        across -= offsets
        distance = np.linalg.norm(across, axis=-1)
        facing = (normals @ normals.T < -0.7) & (
            (across * normals[:, None]).sum(axis=-1) > 0.3 * distance
        )
        distance = np.where(facing, distance, np.inf)
        self.near = np.flatnonzero(distance.min(axis=1, initial=np.inf) < _WIDEST_GAP)
        self.opposite = distance[self.near].argmin(axis=1) if len(self.near) else self.near
        self.offsets = offsets[self.near, self.opposite]

    def _to(self, pattern: Pattern) -> tuple[Any, float, float]:
        if pattern == self.pattern:
            return self.basis, 0.0, 0.0
        old, new = self.basis.triangles, self.morph.to(pattern)
        if new is None:
            return None, np.inf, np.inf
        for axis in self.basis.mesh.mirrors:
            # A node in an inner corner follows either of its two edges, which would spoil the symmetry.
            image = (new - old)[self.basis.images(axis)][:, [0, 2, 1]] * (1 - 2 * np.eye(2)[axis])
            new = (new + old + image) / 2
        # A few small triangles at a corner stretch most, and matter least.
        areas = periodic.areas(new) / self.basis.areas
        ratios = np.concatenate([areas, self._gaps(new) / self._gaps(old)])
        if ratios.min() <= 0:
            return None, np.inf, np.inf
        stretches = np.abs(np.log(ratios))
        stretch = max(
            np.quantile(stretches[: len(areas)], 0.97),
            stretches.max() / 2,
            *stretches[len(areas) :],
        )
        return self.basis.moved(new), float(stretch), float(np.abs(new - old).max())

    def _rim_of(self, triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sides = periodic.sides(triangles)[self.rim]
        side_vectors = sides[:, 1] - sides[:, 0]
        return sides.mean(axis=1), -periodic.left_of(side_vectors) / np.linalg.norm(
            side_vectors, axis=1, keepdims=True
        )

    def _gaps(self, triangles: np.ndarray) -> np.ndarray:
        middles, normals = self._rim_of(triangles)
        across = middles[self.opposite] - middles[self.near] - self.offsets
        return (across * normals[self.near]).sum(axis=1)
