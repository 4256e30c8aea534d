"""Fewer edges along a curve, so that the mesh follows the current and not the polygon that was drawn."""

from itertools import pairwise

import numpy as np
import shapely

from jaxmeta.structure.accuracy import Grain
from jaxmeta.structure.meshing import boundary, periodic
from jaxmeta.structure.meshing.spacing import spacing_at
from jaxmeta.structure.pattern import Pattern

_TIGHTEST = (
    0.3  # In periods. Along a tighter curve, a cell turns no more than it does along this one.
)
_SAGITTA = (
    1.2  # Times the spacing: the share of a trace or a gap by which a chord may leave its arc.
)
_LONGEST = (
    1.8  # Times a trace's width. Longer chords would be split again, to meet those across it.
)
_MOST_KEPT = 0.8  # Of a run's edges. With more, it is left as it was drawn.


def coarsened(edges: np.ndarray, pattern: Pattern, grain: Grain) -> np.ndarray:
    """Runs of short edges become chords, which are moved out until each encloses as much as its run."""
    if pattern.loads:
        return edges
    # Chords of unequal lengths would distort a curve, so all take the spacing that its finer part has.
    local = spacing_at(edges.mean(axis=1), grain, pattern.lattice)
    grain = grain._replace(spacing=float(np.quantile(local, 0.25)))
    steps, following = edges[:, 1] - edges[:, 0], boundary.following(edges, pattern.lattice)
    lengths, most_turn = np.linalg.norm(steps, axis=1), grain.spacing / _TIGHTEST
    at_end = np.abs(boundary.turn(steps, steps[following]))
    if not (is_smooth := at_end < 0.75 * most_turn).any():
        return edges
    turns = (at_end * is_smooth + (at_end * is_smooth)[np.argsort(following)]) / 2
    clearances = _clearances(edges, pattern, grain)
    longest = np.minimum(1.2 * grain.spacing, _LONGEST * clearances)
    # The share of a cell that each edge needs. An arc's sagitta is its length times its turn, over 8.
    bulging = np.sqrt(lengths * turns / (8 * _SAGITTA * grain.spacing * clearances))
    cells = np.max([lengths / longest, turns / most_turn, bulging], axis=0)
    is_smooth &= (cells < 0.75) & (cells[following] < 0.75)
    loops = boundary.loops(following)
    chords = np.concatenate([_chords(edges[own], cells[own], is_smooth[own]) for own in loops])
    return chords - periodic.cell_offset(chords.mean(axis=1, keepdims=True), pattern.lattice)


def _clearances(edges: np.ndarray, pattern: Pattern, grain: Grain) -> np.ndarray:
    """From the middle of each edge to the nearest across its trace or its gap, or on a close sheet."""
    longest = min([0.2, *(2 * distance for _, distance in grain.neighbours)])
    walls = shapely.STRtree(shapely.linestrings(periodic.tiled(edges, pattern.lattice, longest)[0]))
    normals, middles = periodic.left_of(edges[:, 1] - edges[:, 0]), edges.mean(axis=1)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return np.minimum(
        *(boundary.ray_length(walls, middles, n, longest) for n in (normals, -normals))
    )


def _chords(edges: np.ndarray, cells: np.ndarray, is_smooth: np.ndarray) -> np.ndarray:
    """Of one loop's edges, in their order. `is_smooth` marks the ends that may be left out."""
    if not is_smooth.any():
        return edges
    first = np.argmin(is_smooth) + 1
    edges, cells, is_smooth = (np.roll(own, -first, axis=0) for own in (edges, cells, is_smooth))
    points = np.cumsum([edges[0, 0], *(edges[:, 1] - edges[:, 0])], axis=0)
    along, places = np.append(0, np.cumsum(cells)), [0.0]  # Counted in edges.
    for start, stop in pairwise([0, *np.flatnonzero(~is_smooth[:-1]) + 1, len(edges)]):
        # Equal chords, and on a closed curve four to a turn, so that a circle keeps its symmetry.
        multiple = 4 if is_smooth.all() else 1
        count = multiple * max(1, int(np.ceil((along[stop] - along[start]) / multiple - 1e-6)))
        wanted = np.linspace(along[start], along[stop], count + 1)[1:]
        is_worthwhile = count <= _MOST_KEPT * (stop - start)
        chosen = np.interp(wanted, along, range(len(along)))
        places.extend(chosen if is_worthwhile else range(start + 1, stop + 1))

    def at_places(values: np.ndarray) -> np.ndarray:
        return np.interp(places, range(len(values)), values)

    ends = np.column_stack([at_places(own) for own in points.T])
    swept = np.diff(at_places(np.append(0, np.cumsum(periodic.cross(points[:-1], points[1:])))))
    lost, chords = (swept - periodic.cross(ends[:-1], ends[1:])) / 2, np.diff(ends, axis=0)
    across = chords + np.roll(chords, -1, axis=0)
    outwards = -periodic.left_of(across) / (across**2).sum(axis=1, keepdims=True)
    may_move = ~np.isin(np.round(places[1:], 9), np.flatnonzero(~is_smooth) + 1)
    moves = outwards * ((lost + np.roll(lost, -1)) * may_move)[:, None]
    moved = ends + np.vstack([moves[-1:], moves])
    return np.stack([moved[:-1], moved[1:]], axis=1)
