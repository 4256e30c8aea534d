"""A preparation carried to nearby outlines: the same combinations of functions, on a basis that has moved."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from jaxmeta.galerkin.assembly.matrix import Block, Expansion
from jaxmeta.galerkin.currents.rectangle import RectangleBasis
from jaxmeta.galerkin.currents.triangles import TriangleBasis
from jaxmeta.galerkin.geometry.adjoint import Probe
from jaxmeta.galerkin.reduced.cache import prepared
from jaxmeta.galerkin.reduced.prepare import refilled
from jaxmeta.galerkin.request import Request
from jaxmeta.structure.meshing import periodic
from jaxmeta.structure.meshing.morph import Morph
from jaxmeta.structure.pattern import Pattern

_MOST_STRETCH = 1.7  # Of an area, a side or a gap. Beyond it the currents would be others.
_FARTHEST_MOVE = 0.1  # In periods, and half that where sheets move against each other.
_WIDEST_GAP = 0.2


class ReferenceOutline:
    def __init__(self, request: Request) -> None:
        self.request = request

    @cached_property
    def _movers(self) -> list[Any]:
        pairs = list(zip(self.request.patterns, self.request.bases(), strict=True))
        kind: Any = _Rectangle if self.request.form.rectangles else _Triangles
        made = {pair: kind(*pair) for pair in dict.fromkeys(pairs)}
        return [made[pair] for pair in pairs]

    def distortion(self, patterns: Sequence[Pattern]) -> float:
        """How far these are from the reference's own, where 1 is the most that it serves."""
        farthest = _FARTHEST_MOVE / min(2, len(patterns))
        found = [mover.to(pattern) for mover, pattern in zip(self._movers, patterns, strict=True)]
        return max(
            max(stretch / np.log(_MOST_STRETCH), move / farthest) for _, stretch, move in found
        )

    def expansion(self, patterns: tuple[Pattern, ...]) -> Expansion:
        own = prepared(self.request)
        if patterns == self.request.patterns:
            return own.expansion
        return refilled(*self._moved(patterns), own.reduced)

    def probe(
        self, patterns: tuple[Pattern, ...], cotangent: Sequence[Block]
    ) -> Callable[[tuple[Pattern, ...]], float]:
        """A quick function of the outlines, with the slope that `cotangent · tables` has at these."""
        probe = Probe(*self._moved(patterns), prepared(self.request).reduced, cotangent)
        return lambda nearby: probe(*self._moved(nearby))

    def _moved(self, patterns: tuple[Pattern, ...]) -> tuple[Request, list[Any]]:
        pairs = zip(self._movers, patterns, strict=True)
        return replace(self.request, patterns=patterns), [mover.to(own)[0] for mover, own in pairs]


class _Rectangle:
    def __init__(self, pattern: Pattern, basis: RectangleBasis) -> None:
        self.pattern, self.basis = pattern, basis
        self.to = lru_cache(maxsize=4)(self._to)

    def _to(self, pattern: Pattern) -> tuple[Any, float, float]:
        """The moved basis, the logarithm of its greatest stretch, and its farthest move."""
        if pattern.rectangle is None:
            return None, np.inf, np.inf
        periods = np.array([pattern.lattice.first, pattern.lattice.second])
        old, new = self.pattern.box, pattern.box
        before, after = (
            np.append(size, periods - size) for size in (old[1] - old[0], new[1] - new[0])
        )
        basis = RectangleBasis(pattern, self.basis.degrees, self.basis.with_curl)
        return basis, float(np.abs(np.log(after / before)).max()), float(np.abs(new - old).max())


class _Triangles:
    def __init__(self, pattern: Pattern, basis: TriangleBasis) -> None:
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
