"""Cutting triangles along a line: to mirror a mesh, and to resolve the ends of a load."""

from collections.abc import Callable
from itertools import permutations

import numpy as np
import shapely

from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.meshing import periodic

_ON_LINE = 1e-9
_ROLLS = np.array([[0, 1, 2], [1, 2, 0], [2, 0, 1]])

Tagged = tuple[np.ndarray, np.ndarray]  # Triangles, and a value for each that its pieces inherit.


def mirrored(mesh: Tagged, lattice: Lattice, axes: tuple[int, ...]) -> Tagged:
    """The part on the positive side of each axis, and then its images: exactly symmetric."""
    periods = lattice.first, lattice.second
    for axis in axes:
        triangles, tags = _around(mesh[0], np.zeros(2), lattice), mesh[1]
        for position in np.array([0, 0.5, -0.5]) * periods[axis]:
            # Most patterns keep clear of the cell's sides.
            if not position or np.abs(triangles[..., axis]).max() > abs(position) - 1e-5:
                triangles, tags = _cut((triangles, tags), lattice, axis, position)
        kept = triangles[..., axis].mean(axis=1) / periods[axis] % 1 < 0.5
        mesh = triangles[kept], tags[kept]
    for axis in axes:
        image = mesh[0][:, [0, 2, 1]] * np.where(np.arange(2) == axis, -1, 1)
        mesh = np.concatenate([mesh[0], image]), np.tile(mesh[1], 2)
    return mesh


def cut_around(
    mesh: Tagged, lattice: Lattice, corners: np.ndarray, region: shapely.Geometry
) -> Tagged:
    """Along each side of a rectangle that crosses the region."""
    middle = corners.mean(axis=0)
    mesh = _around(mesh[0], middle, lattice), mesh[1]
    for side, other in permutations([corners[1] - corners[0], corners[2] - corners[1]]):
        normal = side / np.linalg.norm(side)

        def beside(points: np.ndarray, other: np.ndarray = other) -> np.ndarray:
            return np.abs((points - middle) @ other) < 0.65 * (other @ other)

        for end in (-0.5, 0.5):
            beyond, offset = middle + 1.01 * end * side, (middle + end * side) @ normal
            if region.intersects(
                shapely.LineString([beyond - 0.49 * other, beyond + 0.49 * other])
            ):
                mesh = _split(
                    _snapped(mesh, lattice, normal, offset, beside), normal, offset, beside
                )
    return mesh


def _around(triangles: np.ndarray, centre: np.ndarray, lattice: Lattice) -> np.ndarray:
    return triangles - periodic.cell_offset(triangles.mean(axis=1) - centre, lattice)[:, None]


def _cut(mesh: Tagged, lattice: Lattice, axis: int, position: float) -> Tagged:
    """On the torus a line at half the period is met twice, so each node snaps to its nearest copy."""
    normal, period = np.eye(2)[axis], (lattice.first, lattice.second)[axis]
    return _split(_snapped(mesh, lattice, normal, position, None, period), normal, position, None)


def _snapped(
    mesh: Tagged,
    lattice: Lattice,
    normal: np.ndarray,
    offset: float,
    chosen: Callable[[np.ndarray], np.ndarray] | None,
    period: float = np.inf,
) -> Tagged:
    """Nodes close to the line are moved onto it, since a cut there would leave slivers."""
    triangles, tags = mesh
    points, sides = triangles.reshape(-1, 2), periodic.sides(triangles)
    nodes = periodic.identify(points, lattice)
    distance = points @ normal - offset
    if np.isfinite(period):
        distance -= period * np.round(distance / period)
    # No node may take more than a quarter of a triangle's area, nor leave an edge of the metal.
    facing = np.abs(periodic.cross(sides[:, 1] - sides[:, 0], normal)) + 1e-30
    room = np.full(nodes.max() + 1, np.inf)
    np.minimum.at(room, nodes, 0.5 * np.repeat(periodic.areas(triangles), 3) / facing)
    rim = periodic.rim_sides(triangles, tags, lattice) & (facing > 1e-9)
    ends = nodes.reshape(-1, 3)[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2)
    np.minimum.at(room, ends[rim].ravel(), 1e-5)
    moved = np.abs(distance) < room[nodes]
    if chosen is not None:
        moved &= chosen(points)
    shift = np.zeros(len(room))
    shift[nodes[moved]] = distance[moved]
    return (points - shift[nodes, None] * normal).reshape(-1, 3, 2), tags


def _split(
    mesh: Tagged,
    normal: np.ndarray,
    offset: float,
    chosen: Callable[[np.ndarray], np.ndarray] | None,
) -> Tagged:
    """Each side that crosses the line is parted there, in both of the triangles that share it."""
    triangles, tags = mesh
    for _ in range(2):
        distance = triangles @ normal - offset
        distance[np.abs(distance) < _ON_LINE] = 0
        start, stop = distance[:, [1, 2, 0]], distance[:, [2, 0, 1]]
        share = start / np.where(start * stop < 0, start - stop, 1)
        ends = triangles[:, [1, 2, 0]], triangles[:, [2, 0, 1]]
        points = ends[0] + share[..., None] * (ends[1] - ends[0])
        crossing = (start * stop < 0) & (True if chosen is None else chosen(points))
        parted = np.flatnonzero(crossing.any(axis=1))
        side = crossing[parted].argmax(axis=1)
        apex, left, right = triangles[parted[:, None], _ROLLS[side]].swapaxes(0, 1)
        point = points[parted, side]
        pieces = np.stack([apex, left, point], axis=1), np.stack([apex, point, right], axis=1)
        triangles = np.concatenate([np.delete(triangles, parted, axis=0), *pieces])
        tags = np.concatenate([np.delete(tags, parted), tags[parted], tags[parted]])
    return triangles, tags
