"""Moving a mesh's nodes to follow a changed outline. Its connections stay, so currents keep their meaning."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.meshing import boundary, periodic
from jaxmeta.structure.pattern import Pattern

_SHARP_TURN = np.radians(20)


@dataclass(frozen=True)
class _Loop:
    """A closed line on the torus, unwrapped: its last point is a copy of its first."""

    points: np.ndarray

    @cached_property
    def distances(self) -> np.ndarray:
        return np.append(0, np.cumsum(np.linalg.norm(np.diff(self.points, axis=0), axis=1)))

    @cached_property
    def sharp(self) -> np.ndarray:
        along = np.diff(self.points, axis=0)
        return np.flatnonzero(np.abs(boundary.turn(np.roll(along, 1, axis=0), along)) > _SHARP_TURN)

    def at(self, distance: np.ndarray) -> np.ndarray:
        laps, within = np.divmod(distance, self.distances[-1])
        found = np.column_stack(
            [np.interp(within, self.distances, values) for values in self.points.T]
        )
        return found + laps[:, None] * (self.points[-1] - self.points[0])


class Morph:
    def __init__(self, triangles: np.ndarray, tags: np.ndarray, pattern: Pattern) -> None:
        self.triangles, self.lattice, self.loops = triangles, pattern.lattice, _loops(pattern)
        self.nodes = periodic.identify(triangles.reshape(-1, 2), self.lattice).reshape(-1, 3)
        ends = self.nodes[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2)
        self.rim = np.unique(ends[periodic.rim_sides(triangles, tags, self.lattice)])
        self.inner = np.setdiff1d(self.nodes, self.rim)
        places = np.empty((self.nodes.max() + 1, 2))
        places[self.nodes] = triangles
        self.loop_of, self.distance = _nearest(places[self.rim], self.loops, self.lattice)
        # Inside, the displacement is harmonic. That keeps thin rows with their edge.
        sides = np.diff(periodic.sides(triangles), axis=1).reshape(-1, 3, 2)
        local = sides @ sides.mT / periodic.areas(triangles)[:, None, None]
        rows, columns = np.broadcast_arrays(self.nodes[:, :, None], self.nodes[:, None])
        stiffness = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))[self.inner]
        self._pull = stiffness[:, self.rim]
        self._relax = (
            splu(stiffness[:, self.inner].tocsc()) if len(self.rim) and len(self.inner) else None
        )

    def to(self, pattern: Pattern) -> np.ndarray | None:
        """The moved triangles, or None if the outline is no longer of the same form."""
        unmatched = _loops(pattern)
        if len(unmatched) != len(self.loops):
            return None
        moves = np.zeros((self.nodes.max() + 1, 2))
        for index, old in enumerate(self.loops):
            matches = [_matched(old, new, self.lattice) for new in unmatched]
            best = int(np.argmin([match[0] for match in matches]))
            cost, before, after, shift = matches[best]
            if not np.isfinite(cost):
                return None
            chosen = self.loop_of == index
            start = (self.distance[chosen] - before[0]) % old.distances[-1] + before[0]
            moved = unmatched.pop(best).at(np.interp(start, before, after))
            moves[self.rim[chosen]] = moved - shift - old.at(start)
        if self._relax is not None:
            moves[self.inner] = -self._relax.solve(self._pull @ moves[self.rim])
        return self.triangles + moves[self.nodes]


def _loops(pattern: Pattern) -> list[_Loop]:
    edges = boundary.outline_edges(pattern)
    following = boundary.following(edges, pattern.lattice) if len(edges) else np.empty(0, int)
    steps = edges[:, 1] - edges[:, 0]
    return [
        _Loop(np.cumsum([edges[own[0], 0], *steps[own]], axis=0))
        for own in boundary.loops(following)
    ]


def _nearest(
    points: np.ndarray, loops: list[_Loop], lattice: Lattice
) -> tuple[np.ndarray, np.ndarray]:
    """For each point, the loop that it lies beside and how far along."""
    if not loops:
        return np.empty(0, int), np.empty(0)
    edges = np.concatenate([np.stack([o.points[:-1], o.points[1:]], axis=1) for o in loops])
    owner = np.concatenate([np.full(len(o.points) - 1, i) for i, o in enumerate(loops)])
    start = np.concatenate([loop.distances[:-1] for loop in loops])
    copies, originals = periodic.tiled(edges, lattice, 0.02)
    places = shapely.points(points - periodic.cell_offset(points, lattice))
    lines = shapely.linestrings(copies)
    closest = shapely.STRtree(lines).nearest(places)
    edge = originals[closest]
    return owner[edge], start[edge] + shapely.line_locate_point(lines[closest], places)


def _matched(
    old: _Loop, new: _Loop, lattice: Lattice
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """How far the corners moved, the distances along each loop that correspond, and a whole shift."""
    same_count = len(old.points) == len(new.points)
    ours, theirs = (np.arange(len(o.points) - 1) if same_count else o.sharp for o in (old, new))
    winding = np.abs(np.diff(old.points[[0, -1]] - new.points[[0, -1]], axis=0)).max()
    if len(ours) != len(theirs) or not len(ours) or winding > 1e-3:
        return np.inf, np.empty(0), np.empty(0), np.zeros(2)
    before = np.append(old.distances[ours], old.distances[ours[0]] + old.distances[-1])
    twice = np.concatenate([new.distances[theirs] + lap * new.distances[-1] for lap in (0, 1)])
    windows = np.arange(len(ours))[:, None] + np.arange(len(before))
    moves = new.at(twice)[windows[:, :-1]] - old.at(before[:-1])
    shifts = lattice.fractions(moves.mean(axis=1)).round() @ lattice.vectors
    costs = ((moves - shifts[:, None]) ** 2).mean(axis=(1, 2))
    best = int(costs.argmin())
    return float(costs[best]), before, twice[windows[best]], shifts[best]
