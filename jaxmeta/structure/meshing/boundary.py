"""The edge of a pattern, cut into segments that each know how deep a lining they can carry."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import shapely

from jaxmeta._errors import InputError
from jaxmeta.structure.accuracy import Grain
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.meshing import periodic
from jaxmeta.structure.meshing.spacing import spacing_at
from jaxmeta.structure.pattern import MIN_FEATURE, TOUCHING, Pattern

_SHARP_TURN = np.radians(25)
_DEPTH_PER_WIDTH = 0.3


@dataclass(frozen=True)
class Boundary:
    """Segments with the meshed region on their left. Every array starts with (segment, end)."""

    points: np.ndarray
    inward: np.ndarray  # From a point to the inner face of the lining.
    detail: np.ndarray  # The scale that the lining must resolve, over its depth.

    def split(self, chosen: np.ndarray, backwards: bool) -> "Boundary":
        def halved(values: np.ndarray) -> np.ndarray:
            first, second = values[chosen], values[chosen]
            first[:, 1] = second[:, 0] = values[chosen].mean(axis=1)
            return np.concatenate([values[~chosen], *(first, second)[:: -1 if backwards else 1]])

        return Boundary(halved(self.points), halved(self.inward), halved(self.detail))


@lru_cache(maxsize=16)
def outline_edges(pattern: Pattern) -> np.ndarray:
    """One cell's share of the edges around the pattern's region, which is on their left: (edge, end, 2)."""
    oriented = shapely.orient_polygons(pattern.region)
    rings = [
        shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(oriented))
    ]
    edges = np.concatenate([np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings])
    edges = edges[periodic.in_cell(edges.mean(axis=1), pattern.lattice)]
    if not len(edges):
        return edges
    # Make ends that meet agree to the last digit, which also removes the steps that rounding left.
    ends = edges.reshape(-1, 2)
    labels = periodic.identify(ends, pattern.lattice, 4 * TOUCHING)
    offsets = periodic.cell_offset(ends, pattern.lattice)
    totals = np.column_stack([np.bincount(labels, values) for values in (ends - offsets).T])
    edges = ((totals / np.bincount(labels)[:, None])[labels] + offsets).reshape(-1, 2, 2)
    return edges[np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1) > TOUCHING]


def touches_at_a_corner(pattern: Pattern) -> bool:
    starts = outline_edges(pattern)[:, 0]
    return bool(len(starts)) and periodic.identify(starts, pattern.lattice).max() + 1 < len(starts)


def lined_boundaries(
    edges: np.ndarray, pattern: Pattern, grain: Grain, shrink: float, both_sides: bool
) -> list[Boundary]:
    """Segments of at most the grain's spacing, shorter at corners. `shrink` makes the lining shallower.

    A second boundary has the same segments reversed, to line what lies beyond them.
    """
    first, stations = _lined(edges, pattern, grain, shrink, None)
    if not both_sides:
        return [first]
    second = _lined(edges[:, ::-1], pattern, grain, shrink, [s[-1] - s[::-1] for s in stations])[0]
    counts = np.array([len(s) - 1 for s in stations])
    order = np.repeat(2 * np.cumsum(counts) - counts - 1, counts) - np.arange(counts.sum())
    return [first, Boundary(first.points[:, ::-1], second.inward[order], second.detail[order])]


def _lined(
    edges: np.ndarray,
    pattern: Pattern,
    grain: Grain,
    shrink: float,
    stations: list[np.ndarray] | None,
) -> tuple[Boundary, list[np.ndarray]]:
    lattice, spacing = pattern.lattice, grain.spacing
    lengths = np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1)
    along = (edges[:, 1] - edges[:, 0]) / lengths[:, None]
    next_edge = following(edges, lattice)
    preceding = np.argsort(next_edge)
    bend = turn(along, along[next_edge])
    walls = shapely.STRtree(shapely.linestrings(periodic.tiled(edges, lattice, 4 * spacing)[0]))

    def clearances(edge: np.ndarray, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = edges[edge, 0] + along[edge] * distance[:, None]
        points -= periodic.cell_offset(points, lattice)
        normal = periodic.left_of(along[edge])
        width, gap = (ray_length(walls, points, way, 3 * spacing) for way in (normal, -normal))
        width = _inscribed_diameter(walls, points, normal, width)
        return np.minimum(_DEPTH_PER_WIDTH * width, 0.6 * spacing_at(points, grain, lattice)), gap

    # At a corner, look one probe along each of its two edges.
    every, probe = np.arange(len(edges)), np.minimum(lengths / 2, spacing / 2)
    before, after = clearances(every, lengths - probe), clearances(next_edge, probe[next_edge])
    corner_depth, corner_gap = np.minimum(before, after)
    if (np.minimum(*clearances(every, lengths / 2)) < 0.29 * MIN_FEATURE).any():
        raise InputError(
            f"the outline has a trace or a gap too fine to mesh: the limit is {MIN_FEATURE:g} of "
            "the period. Widen it or remove it."
        )
    # Convex corners slide the lining along their edges, which must have room for that.
    slide = np.tan(bend / 2)
    room = 0.7 * lengths / np.maximum(np.maximum(slide, 0) + np.maximum(slide[preceding], 0), 1e-9)
    corner_depth = np.minimum(corner_depth, np.minimum(room, room[next_edge]))
    corner_depth /= np.maximum(1, -slide / 2)
    first_step = np.minimum(corner_depth, corner_gap) * grain.corner
    first_step = np.where(np.abs(bend) > _SHARP_TURN, first_step, spacing)
    # Charge gathers at a load's ends, as it does at a corner.
    for part in shapely.get_parts(pattern.load_areas):
        gaps = edges[:, 1, None] - shapely.get_coordinates(part)
        at_load = (
            np.linalg.norm(gaps - periodic.cell_offset(gaps, lattice), axis=-1).min(axis=1)
            < MIN_FEATURE
        )
        first_step[at_load] = np.minimum(first_step[at_load], 0.2 * grain.corner * part.area**0.5)

    stations = stations or [
        _stations(edges[e], first_step[preceding[e]], first_step[e], grain, lattice) for e in every
    ]
    edge = np.repeat(every, [len(s) for s in stations])
    distance = np.concatenate(stations)
    remaining = lengths[edge] - distance
    depth, gap = clearances(edge, np.clip(distance, probe[edge], lengths[edge] - probe[edge]))
    shift = np.zeros_like(depth)
    for corner, reach in ((preceding[edge], distance), (edge, remaining)):
        depth = np.minimum(depth, corner_depth[corner] + 0.3 * reach)
    for corner, reach, sign in ((preceding[edge], distance, 1), (edge, remaining, -1)):
        depth = np.where(reach < 1e-12, corner_depth[corner], depth)
        gap = np.where(reach < 1e-12, corner_gap[corner], gap)
        mitre = shrink * corner_depth[corner] * slide[corner]
        fade = np.minimum(lengths[edge], 3 * np.abs(mitre) + 1e-12)
        shift += sign * mitre * np.maximum(0, 1 - reach / fade)
    depth *= shrink

    points = edges[edge, 0] + along[edge] * distance[:, None]
    inward = periodic.left_of(along[edge]) * depth[:, None] + along[edge] * shift[:, None]
    starts = np.flatnonzero(edge[1:] == edge[:-1])
    ends = np.column_stack([starts, starts + 1])
    return Boundary(points[ends], inward[ends], np.minimum(1, 0.7 * gap / depth)[ends]), stations


def turn(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.arctan2(periodic.cross(before, after), (before * after).sum(axis=-1))


def following(edges: np.ndarray, lattice: Lattice) -> np.ndarray:
    """The edge after each one. Where several meet, the sharpest left turn stays on its metal."""
    labels = periodic.identify(edges.reshape(-1, 2), lattice).reshape(-1, 2)
    meets, along = labels[:, 1, None] == labels[:, 0], edges[:, 1] - edges[:, 0]
    return np.where(meets, turn(along[:, None], along), -np.inf).argmax(axis=1)


def loops(following: np.ndarray) -> list[list[int]]:
    """The edges of each closed line, in their order."""
    found, seen = [], np.zeros(len(following), bool)
    while not seen.all():
        chain = [int(seen.argmin())]
        while following[chain[-1]] != chain[0] and len(chain) <= len(following):
            chain.append(following[chain[-1]])
        seen[chain] = True
        found.append(chain)
    return found


def ray_length(
    walls: shapely.STRtree, points: np.ndarray, directions: np.ndarray, longest: float
) -> np.ndarray:
    rays = np.stack([points + TOUCHING / 4 * directions, points + longest * directions], axis=1)
    ray, wall = walls.query(shapely.linestrings(rays), predicate="intersects")
    ends = shapely.get_coordinates(walls.geometries[wall]).reshape(-1, 2, 2)
    span = ends[:, 1] - ends[:, 0]
    facing = periodic.cross(directions[ray], span)
    hits = np.abs(facing) > 1e-12
    distance = periodic.cross(ends[:, 0] - points[ray], span)[hits] / facing[hits]
    lengths = np.full(len(points), longest)
    np.minimum.at(lengths, ray[hits], distance)
    return lengths


def _inscribed_diameter(
    walls: shapely.STRtree, points: np.ndarray, normals: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """The widths, or less where a circle that touches the edge at the point would hold a corner.

    Opposite a junction, a ray runs down the other trace and finds far more room than there is.
    """
    centres = shapely.points(points + normals * widths[:, None] / 2)
    point, wall = walls.query(centres, predicate="dwithin", distance=0.499 * widths)
    to_corner = shapely.get_coordinates(walls.geometries[wall])[::2] - points[point]
    ahead = (to_corner * normals[point]).sum(axis=1)
    diameters, is_ahead = widths.copy(), ahead > TOUCHING
    np.minimum.at(
        diameters, point[is_ahead], (to_corner[is_ahead] ** 2).sum(axis=1) / ahead[is_ahead]
    )
    return diameters


def _stations(
    edge: np.ndarray, first: float, last: float, grain: Grain, lattice: Lattice
) -> np.ndarray:
    """Distances along an edge, in steps that grow from `first` and `last` up to the grain's spacing."""
    length = np.linalg.norm(edge[1] - edge[0])
    samples = length * (1 - np.cos(np.linspace(0, np.pi, 129))) / 2
    middles = (samples[1:] + samples[:-1]) / 2
    step = spacing_at(edge[0] + np.outer(middles / length, edge[1] - edge[0]), grain, lattice)
    if min(first, last) < grain.spacing:
        step = np.min([step, 0.6 * first + 0.9 * middles, 0.6 * last + 0.9 * (length - middles)], 0)
    steps = np.concatenate([[0], np.cumsum(np.diff(samples) / step)])
    return np.interp(np.linspace(0, steps[-1], max(1, round(steps[-1] + 0.2)) + 1), steps, samples)
