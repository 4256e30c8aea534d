"""A plain grid of triangles, for an outline of more square corners than a lined mesh can follow."""

import numpy as np
import shapely

from jaxmeta.structure.meshing import periodic
from jaxmeta.structure.meshing.cuts import Tagged
from jaxmeta.structure.pattern import TOUCHING, Pattern

_DIVISIONS = ((0, 0.15, 0.85), (0, 0.5), (0,))


def on_a_grid(
    pattern: Pattern, edges: np.ndarray, spacing: float, with_rest: bool, most: float
) -> Tagged | None:
    """The finest grid through every corner that has `most` triangles or fewer. Tags mark the rest."""
    spans = np.abs(edges[:, 1] - edges[:, 0])
    if not pattern.lattice.is_rectangular or spans.min(axis=1).max() > 5 * TOUCHING:
        return None
    periods = pattern.lattice.first, pattern.lattice.second
    lines = [_lines(edges[..., axis].ravel(), periods[axis], spacing) for axis in (0, 1)]
    shapely.prepare(pattern.region)
    for divisions in _DIVISIONS:
        x, y = (
            np.append((v[:-1, None] + np.diff(v)[:, None] * divisions).ravel(), v[-1])
            for v in lines
        )
        if len(x) * len(y) > 50 * most:
            continue
        grid = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
        halves = [
            (grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:]),
            (grid[:-1, :-1], grid[1:, 1:], grid[:-1, 1:]),
        ]
        triangles = np.concatenate([np.stack(half, axis=2).reshape(-1, 3, 2) for half in halves])
        triangles -= periodic.cell_offset(triangles.mean(axis=1), pattern.lattice)[:, None]
        inside = shapely.contains_xy(pattern.region, *triangles.mean(axis=1).T)
        kept = inside | with_rest
        if kept.sum() <= most:
            return triangles[kept], ~inside[kept]
    return None


def _lines(coordinates: np.ndarray, period: float, spacing: float) -> np.ndarray:
    """One period of them, with the first repeated at the end and no long step between."""
    values = np.sort(coordinates % period)
    values = values[np.diff(values, append=values[0] + period) > 5 * TOUCHING]
    ends = np.append(values, values[0] + period)
    counts = np.ceil(np.diff(ends) / (2 * spacing)).astype(int)
    steps = (
        np.linspace(a, b, n, endpoint=False)
        for a, b, n in zip(ends, ends[1:], counts, strict=False)
    )
    return np.concatenate([*steps, ends[-1:]])
