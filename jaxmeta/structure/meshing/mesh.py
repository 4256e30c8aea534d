"""Triangles for any outline: thin ones lining each edge, where charge piles up, and a coarse core."""

from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import shapely
from scipy import spatial

from jaxmeta._errors import InputError
from jaxmeta.structure.accuracy import Grain
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.meshing import cuts, periodic
from jaxmeta.structure.meshing.boundary import Boundary, lined_boundaries, outline_edges
from jaxmeta.structure.meshing.curves import coarsened
from jaxmeta.structure.meshing.cuts import Tagged
from jaxmeta.structure.meshing.pixels import on_a_grid
from jaxmeta.structure.meshing.spacing import spacing_at, spacings_in
from jaxmeta.structure.pattern import Pattern

MAX_UNKNOWNS = 12_000
_MOST_TRIANGLES = MAX_UNKNOWNS / 1.45
_MOST_ON_A_GRID = 4700  # Each mirror symmetry allows half as many again, and more.
_AT_CROSSINGS = 1 / 42  # Periods. It keeps resonances across a thin film within 0.1%.
_CORE_COARSENING = 1.25
_GRADING = 2.7  # The lining's rows end at depths that go as this power of their number.


@dataclass(frozen=True, eq=False)
class Mesh:
    """The mesher is our own, since the libraries have neither periodic cells nor thin lining rows."""

    triangles: np.ndarray  # Anticlockwise (triangle, corner, 2).
    is_metal: np.ndarray  # For thick, lossy metal, whose faces are meshed beside its holes.
    # For each of these axes, the triangles so far are followed by their images.
    mirrors: tuple[int, ...] = ()
    is_coarse: bool = False


class TooFine(InputError):
    def __init__(self, triangles: float) -> None:
        super().__init__(
            f"the outline is too fine to mesh: it needs over {int(1.45 * triangles):,} currents, "
            f"and the limit is {MAX_UNKNOWNS:,}. Simplify it, or lower the accuracy or frequency."
        )


@lru_cache(maxsize=16)
def symmetric_mesh(pattern: Pattern, grain: Grain, mirrors: tuple[int, ...]) -> Mesh:
    mesh = triangulate(pattern, grain)
    halved = cuts.mirrored((mesh.triangles, mesh.is_metal), pattern.lattice, mirrors)
    return Mesh(*halved, mirrors, mesh.is_coarse)


@lru_cache(maxsize=16)
def triangulate(pattern: Pattern, grain: Grain) -> Mesh:
    """One cell's metal, or its holes."""
    edges, both_sides = outline_edges(pattern), bool(pattern.thickness and pattern.lossy)
    is_coarse = False
    try:
        mesh = _finest_lined_mesh(pattern, edges, grain, both_sides)
    except TooFine:
        mirrors = sum(pattern.is_symmetric(np.diag(flip)) for flip in ([-1, 1], [1, -1]))
        most = _MOST_ON_A_GRID * 1.65**mirrors
        if (gridded := on_a_grid(pattern, edges, grain.spacing, both_sides, most)) is None:
            raise
        mesh, is_coarse = gridded, True
    for load in pattern.load_areas:
        for part in shapely.get_parts(load):
            mesh = cuts.cut_around(
                mesh, pattern.lattice, shapely.get_coordinates(part)[:4], pattern.region
            )
    return Mesh(*mesh, is_coarse=is_coarse)


def _finest_lined_mesh(
    pattern: Pattern, edges: np.ndarray, grain: Grain, both_sides: bool
) -> Tagged:
    """With the cells that its spacing map and its close neighbours ask for, unless those are too many."""
    finer = plain = grain._replace(spacing_map=())
    if grain.neighbours and grain.spacing > _AT_CROSSINGS:
        # Where two sheets' edges cross, the charge varies on a scale that no coarse mesh shows.
        finer = plain._replace(spacing=max(_AT_CROSSINGS, 0.7 * grain.spacing))
    *tried, _ = dict.fromkeys([finer._replace(spacing_map=grain.spacing_map), finer, plain])
    for each in tried:
        with suppress(InputError):
            return _lined_mesh(pattern, edges, each, both_sides)
    return _lined_mesh(pattern, edges, plain, both_sides)


def _lined_mesh(pattern: Pattern, edges: np.ndarray, grain: Grain, both_sides: bool) -> Tagged:
    lattice, (spacing, rows, *_) = pattern.lattice, grain
    if not len(edges):
        if not pattern.region.intersects(shapely.Point(0, 0)):
            raise InputError(
                "the metal fills the cell and has no hole. Use a ground plane or a conducting layer."
                if pattern.magnetic
                else "the aperture fills the cell and leaves no metal. Remove the sheet."
            )
        triangles = _delaunay(_grid(lattice, spacing), lattice)
        return triangles, np.zeros(len(triangles), bool)
    _check_count(2 * len(edges))
    edges = coarsened(edges, pattern, grain)
    _check_count(2 * rows * len(edges))
    for shrink in (1.0, 0.6, 0.3, 0.1):
        boundaries = lined_boundaries(edges, pattern, grain, shrink, both_sides)
        _check_count(2 * rows * len(boundaries) * len(boundaries[0].points))
        meshed = _cores(boundaries, lattice, grain)
        if meshed is None:
            continue
        grids = [_lining_rows(boundary, rows, pattern.thickness) for boundary in meshed[0]]
        grids[-1][:, :, 0] = grids[0][:, :: -1 if both_sides else 1, 0]
        sides = [
            np.concatenate([core, _lining(grid)])
            for core, grid in zip(meshed[1], grids, strict=True)
        ]
        triangles = np.concatenate(sides)
        if (periodic.areas(triangles) > 0).all():
            _check_count(len(triangles))
            return triangles, np.arange(len(triangles)) >= len(sides[0])
    raise InputError(
        "the outline has a feature too fine to mesh, such as a sliver or a very sharp spike. "
        "Widen it or blunt it."
    )


def _check_count(triangles: int) -> None:
    if triangles > _MOST_TRIANGLES:
        raise TooFine(triangles)


def _lining_rows(
    boundary: Boundary, rows: int, thickness: tuple[float, float] | None
) -> np.ndarray:
    """(segment, end, row, 2), from the edge inwards."""
    depths = (np.arange(rows + 1) / rows) ** _GRADING
    # A narrow gap draws the outer rows closer to the edge; a very narrow one gets more of them.
    extra = int(np.log(1 / np.quantile(boundary.detail, 0.1)) / np.log(4) + 0.5)
    squeeze = boundary.detail[..., None] ** np.linspace(1, 0, rows + extra + 1)[1:] ** 0.5
    position = np.linspace(0, rows, rows + extra)[: rows + extra] * (rows - 1) / rows + 1
    fractions = squeeze * (position / rows) ** _GRADING
    outside = -_edge_offset(tuple(depths)) * fractions[..., :1]
    if thickness:
        # A wall's corner is blunter than a thin edge, and less is missed there.
        first_row = fractions[..., :1] * np.linalg.norm(boundary.inward, axis=-1, keepdims=True)
        outside = outside / (1 + (np.sqrt(np.prod(thickness)) / (3 * first_row)) ** 0.5)
    fractions = np.concatenate([outside, fractions], axis=-1)
    return boundary.points[:, :, None] + fractions[..., None] * boundary.inward[:, :, None]


def _lining(grid: np.ndarray) -> np.ndarray:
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


def _cores(
    boundaries: list[Boundary], lattice: Lattice, grain: Grain
) -> tuple[list[Boundary], list[np.ndarray]] | None:
    """Triangles inside each lining, after splitting the segments that they would cut across."""
    for _ in range(10):
        tried = [_core(boundary, lattice, grain) for boundary in boundaries]
        missing = np.any([segments for segments, _ in tried], axis=0)
        if not missing.any():
            cores = [core for _, core in tried if core is not None]
            return (boundaries, cores) if len(cores) == len(tried) else None
        boundaries = [b.split(missing, backwards=bool(i)) for i, b in enumerate(boundaries)]
        _check_count(3 * len(boundaries[0].points) // 2)
    return None


def _core(
    boundary: Boundary, lattice: Lattice, grain: Grain
) -> tuple[np.ndarray, np.ndarray | None]:
    """The segments that no triangle's side follows, and if there are none, the triangles."""
    (grid, clearance), spacing = _inner_nodes(lattice, grain), grain.spacing
    face = boundary.points + boundary.inward
    corners = face[:, 0] - periodic.cell_offset(face[:, 0], lattice)
    walls = shapely.STRtree(shapely.linestrings(periodic.tiled(face, lattice, spacing)[0]))
    crowded = walls.query(shapely.points(grid), predicate="dwithin", distance=clearance)[0]
    triangles = _delaunay(np.vstack([corners, np.delete(grid, crowded, axis=0)]), lattice)

    sides = periodic.sides(triangles)
    labels = periodic.identify(np.vstack([face.mean(axis=1), sides.mean(axis=1)]), lattice)
    face_labels, side_labels = labels[: len(face)], labels[len(face) :]
    missing = ~np.isin(face_labels, side_labels)
    inside = None if missing.any() else _enclosed(face, face_labels, sides, side_labels)
    return missing, None if inside is None else triangles[inside]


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


@lru_cache(maxsize=4)
def _inner_nodes(lattice: Lattice, grain: Grain) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and rows along each close neighbour's edges, whose charge has an image here.

    With each node is how far it keeps from the others.
    """
    spacing, nodes, clearances = grain.spacing, [], []
    for other, distance in sorted(grain.neighbours, key=lambda own: own[1]):
        for offset in (0, -1.5 * distance, 1.5 * distance):
            edge = other.region.buffer(offset, join_style="mitre").simplify(distance / 8).boundary
            for step in spacings_in(grain):
                row = shapely.get_coordinates(shapely.segmentize(edge, 0.8 * step))
                is_wanted = periodic.in_cell(row, lattice) & (
                    spacing_at(row, grain, lattice) == step
                )
                nodes.append(row[is_wanted])
                clearances.append(np.full(is_wanted.sum(), min(0.7 * distance, 0.5 * step)))
    for x, y, radius in grain.discs:
        # Four cells in the radius follow the charge within 0.1%.
        if (step := radius * 4.5 * spacing) < spacing:
            rings = [
                n * step * np.exp(2j * np.pi * np.arange(6 * n or 1) / (6 * n or 1))
                for n in range(int(radius / step) + 1)
            ]
            around = (np.concatenate(rings) + x + 1j * y)[:, None].view(float)
            nodes.append(around - periodic.cell_offset(around, lattice))
            clearances.append(np.full(len(around), 0.6 * step))
    for step in spacings_in(grain):
        grid = _grid(lattice, step)
        nodes.append(grid[spacing_at(grid, grain, lattice) <= step])
        clearances.append(np.full(len(nodes[-1]), 0.6 * step))
    points, clearance = np.vstack(nodes), np.concatenate(clearances)
    copies, owners = periodic.tiled(points[:, None], lattice, spacing)
    kept = np.ones(len(points), bool)
    for index, near in enumerate(spatial.KDTree(copies[:, 0]).query_ball_point(points, clearance)):
        kept[index] = not (kept[owners[near]] & (owners[near] < index)).any()
    return points[kept], clearance[kept]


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
