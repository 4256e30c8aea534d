"""Triangles for any outline: thin ones lining each edge, where charge piles up, and a coarse core."""

from functools import lru_cache

import numpy as np
import shapely
from scipy import spatial

from jaxmeta._errors import InputError
from jaxmeta.galerkin.currents.basis import MAX_UNKNOWNS
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.meshing import periodic
from jaxmeta.structure.meshing.boundary import Boundary, lined_boundary, outline_edges
from jaxmeta.structure.pattern import Pattern

_CORE_COARSENING = 1.25
_GRADING = 2.7  # The lining's rows end at depths that go as this power of their number.


@lru_cache(maxsize=16)
def triangulate(pattern: Pattern, spacing: float, rows: int) -> np.ndarray:
    """Anticlockwise (triangle, corner, 2) that cover one cell's metal, or its holes."""
    lattice, edges = pattern.lattice, outline_edges(pattern)
    if not len(edges):
        if pattern.aperture and pattern.lossy:
            raise InputError("the aperture fills the cell and leaves no metal. Remove the sheet.")
        return _delaunay(_grid(lattice, spacing), lattice)
    for shrink in (1.0, 0.6, 0.3, 0.1):
        boundary = lined_boundary(edges, lattice, spacing, shrink)
        _check_count(2 * rows * len(boundary.points))
        meshed = _core(boundary, lattice, spacing)
        if meshed is None:
            continue
        boundary, core = meshed
        lining = _lining(boundary, rows)
        if (periodic.areas(lining) > 0).all():
            _check_count(len(core) + len(lining))
            return np.concatenate([core, lining])
    raise InputError(
        "the outline has a feature too fine to mesh, such as a sliver or a very sharp spike. "
        "Widen it or blunt it."
    )


def _check_count(triangles: int) -> None:
    if 1.45 * triangles > MAX_UNKNOWNS:
        raise InputError(
            f"the outline is too fine to mesh: it needs over {int(1.45 * triangles):,} currents, "
            f"and the limit is {MAX_UNKNOWNS:,}. Simplify it, or lower the accuracy or frequency."
        )


def _lining(boundary: Boundary, rows: int) -> np.ndarray:
    depths = (np.arange(rows + 1) / rows) ** _GRADING
    # A narrow gap draws the outer rows closer to the edge; a very narrow one gets more of them.
    extra = int(np.log(1 / np.quantile(boundary.detail, 0.1)) / np.log(4) + 0.5)
    squeeze = boundary.detail[..., None] ** np.linspace(1, 0, rows + extra + 1)[1:] ** 0.5
    position = np.linspace(0, rows, rows + extra)[: rows + extra] * (rows - 1) / rows + 1
    fractions = squeeze * (position / rows) ** _GRADING
    outside = -_edge_offset(tuple(depths)) * fractions[..., :1]
    fractions = np.concatenate([outside, fractions], axis=-1)
    grid = boundary.points[:, :, None] + fractions[..., None] * boundary.inward[:, :, None]
    a, b, c, d = grid[:, 0, :-1], grid[:, 1, :-1], grid[:, 1, 1:], grid[:, 0, 1:]
    shorter = (np.linalg.norm(a - c, axis=-1) <= np.linalg.norm(b - d, axis=-1) + 1e-9)[..., None]
    halves = [a, b, np.where(shorter, c, d)], [np.where(shorter, a, b), c, d]
    return np.concatenate([np.stack(half, axis=2).reshape(-1, 3, 2) for half in halves])


@lru_cache
def _edge_offset(depths: tuple[float, ...]) -> float:
    """How far to move an edge outwards, in depths of its first row.

    Rows of constant charge make metal look slightly smaller than it is. A straight strip with the
    same rows measures the deficit, since its exact equivalent radius is a quarter of its width.
    """
    width = 1 / 0.3
    offset = 0.0
    for _ in range(5):
        half = np.array([-offset, *depths[1:]])
        cuts = np.concatenate([half, width - half[::-1]])
        distance = np.abs(cuts[:, None] - cuts)
        primitive = distance**2 * (2 * np.log(np.where(distance > 0, distance, 1)) - 3) / 4
        energy = np.diff(np.diff(primitive, axis=0), axis=1)
        sizes = np.diff(cuts)
        radius = np.exp(-1 / (sizes @ np.linalg.solve(energy, sizes)))
        offset += (width - 4 * radius) / 2
    return offset / depths[1]


def _core(
    boundary: Boundary, lattice: Lattice, spacing: float
) -> tuple[Boundary, np.ndarray] | None:
    """Triangles inside the lining, after splitting the segments that they would cut across."""
    grid = _grid(lattice, spacing)
    for _ in range(10):
        face = boundary.points + boundary.inward
        corners = face[:, 0] - periodic.cell_offset(face[:, 0], lattice)
        walls = shapely.STRtree(shapely.linestrings(periodic.tiled(face, lattice, spacing)[0]))
        crowded = walls.query(shapely.points(grid), predicate="dwithin", distance=0.6 * spacing)[0]
        triangles = _delaunay(np.vstack([corners, np.delete(grid, crowded, axis=0)]), lattice)

        sides = periodic.sides(triangles)
        labels = periodic.identify(np.vstack([face.mean(axis=1), sides.mean(axis=1)]), lattice)
        face_labels, side_labels = labels[: len(face)], labels[len(face) :]
        missing = ~np.isin(face_labels, side_labels)
        if not missing.any():
            inside = _enclosed(face, face_labels, sides, side_labels)
            return None if inside is None else (boundary, triangles[inside])
        boundary = boundary.split(missing)
        if len(boundary.points) > MAX_UNKNOWNS / 2:
            break
    return None


def _enclosed(
    face: np.ndarray, face_labels: np.ndarray, sides: np.ndarray, side_labels: np.ndarray
) -> np.ndarray | None:
    """Flood from the left of the lining's face. None if the flood gets round to its right."""
    direction = np.zeros((side_labels.max() + 1, 2))
    direction[face_labels] = face[:, 1] - face[:, 0]
    agreement = (direction[side_labels] * (sides[:, 1] - sides[:, 0])).sum(axis=1)
    owner, count = np.arange(len(sides)) // 3, len(sides) // 3
    links = np.column_stack([owner, count + side_labels])[agreement == 0]
    region = periodic.components(links, count + len(direction))[:count]
    inside = np.isin(region, region[owner[agreement > 0]])
    return None if inside[owner[agreement < 0]].any() else inside


def _grid(lattice: Lattice, spacing: float) -> np.ndarray:
    step = spacing * _CORE_COARSENING
    columns = max(3, round(lattice.first / step))
    rows = 2 * max(2, round(lattice.vectors[1, 1] / (np.sqrt(3) * step)))
    column, row = np.mgrid[:columns, :rows].reshape(2, -1)
    lean = round(columns * lattice.vectors[1, 0] / lattice.first - rows / 2)
    stagger = row / 2 if lattice.is_rectangular else -lean * row / rows
    points = np.column_stack([(column + stagger) / columns, row / rows]) @ lattice.vectors
    return points - periodic.cell_offset(points, lattice)


def _delaunay(points: np.ndarray, lattice: Lattice) -> np.ndarray:
    """The periodic Delaunay triangulation, one cell's worth."""
    copies, owners = periodic.tiled(points[:, None], lattice, 0.2)
    # The same nudge for every copy breaks ties the same way in every cell.
    nudges = np.random.default_rng(0).uniform(-1e-7, 1e-7, points.shape)
    triangles = copies[:, 0][spatial.Delaunay(copies[:, 0] + nudges[owners]).simplices]
    return triangles[periodic.in_cell(triangles.mean(axis=1), lattice)]
