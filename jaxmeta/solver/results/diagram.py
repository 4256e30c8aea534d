"""The modes around the edge of the Brillouin zone, and the gaps between them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError
from jaxmeta.galerkin.problem import Symmetry
from jaxmeta.solver.results.bands import ModeCounter
from jaxmeta.structure.routes import routes_of
from jaxmeta.structure.stack import Stack

_BESIDE_LIGHT = 1 + 1e-7


class Diagram(NamedTuple):
    corners: list[tuple[str, float]]  # Each one's name, and how far along the path it is.
    distance: np.ndarray  # Of each wavevector along the path, in rad/m.
    vectors: np.ndarray
    frequency: (
        np.ndarray
    )  # (wavevector, band), with NaN where a band is not bound or is out of range.
    light_line: np.ndarray
    gaps: list[tuple[float, float]]
    band: tuple[float, float]
    # How far some edges of the gaps move, as (stack, edge), for stacks that differ very slightly.
    shifts: Callable[[np.ndarray, Sequence[Stack]], np.ndarray]


def band_diagram(stack: Stack, band: tuple[float, float], count: int) -> Diagram:
    """A gap is where no mode is bound anywhere on the path. Leaky waves do not count."""
    if not stack.sheets:
        raise InputError("bare layers have no Brillouin zone. In Python, jaxmeta.bands takes them.")
    low, high = band
    counter = ModeCounter(stack, band)
    names, corners = _path(stack, counter.reactance.reciprocal)
    marks = np.append(0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
    steps = np.maximum(1, np.round((count - 1) * np.diff(marks) / marks[-1])).astype(int)
    distance = np.unique(np.concatenate([*map(np.linspace, marks, marks[1:], steps + 1)]))
    vectors = np.column_stack([np.interp(distance, marks, component) for component in corners.T])
    light_line = counter.reactance.light_line(vectors)
    top = np.minimum(high, light_line)
    modes = counter.modes(lambda rows, _: vectors[rows], light_line)

    # A band may end on the light line, between two of those wavevectors. That end is found exactly.
    centre = [i for i, name in enumerate(names) if name == "Γ"]
    rays = np.unique(
        [corners[j] for i in centre for j in (i - 1, i + 1) if 0 <= j < len(names)], axis=0
    )
    lengths = np.linalg.norm(rays, axis=1)

    def beside_light(rows: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        size = (
            _BESIDE_LIGHT
            * frequency
            * WAVENUMBER_PER_HERTZ
            * counter.reactance.outer_index(frequency)
        )
        return np.asarray(rays[rows] * (size / lengths[rows])[:, None])

    reach = np.minimum(high, counter.reactance.light_line(rays) / _BESIDE_LIGHT**2)
    ends = counter.roots(beside_light, np.full(len(rays), low), reach)

    # The count is the same all along the path only in a gap.
    edges = np.unique([low, high, *modes.frequency, *ends.frequency])
    middles, counts = (edges[1:] + edges[:-1]) / 2, []
    gaps: list[tuple[float, float]] = []
    for roots, tops, at in ((modes, top, lambda r, _: vectors[r]), (ends, reach, beside_light)):
        if len(rows := np.flatnonzero(tops > low)):
            start = counter.count(np.full(len(rows), low), at(rows, np.full(len(rows), low))).modes
            passed = (roots.row == rows[:, None]) @ (roots.frequency[:, None] < middles).astype(int)
            counts.append(np.where(middles < tops[rows, None], start[:, None] + passed, np.nan))
    for index, column in enumerate(np.vstack(counts).T if counts else ()):
        if len(np.unique(column[np.isfinite(column)])) == 1:
            lowest = gaps.pop()[0] if gaps and gaps[-1][1] == edges[index] else edges[index]
            gaps.append((float(lowest), float(min(edges[index + 1], light_line.max()))))

    # The count just above a mode is the same all along its band.
    bound = np.where(light_line[:, None] > low, vectors, corners[1])
    below = counter.count(np.full(len(vectors), low), bound).modes
    labels, column = np.unique(below[modes.row] + modes.rank, return_inverse=True)
    frequency = np.full((len(vectors), len(labels)), np.nan)
    frequency[modes.row, column] = modes.frequency
    wide = [gap for gap in gaps if gap[1] > 1.002 * gap[0]]

    def shifts(edges: np.ndarray, nearby: Sequence[Stack]) -> np.ndarray:
        """An edge that is no mode is the end of the band, and stays."""
        moves = np.zeros((len(nearby), len(edges)))
        for roots, at in ((modes, lambda rows, _: vectors[rows]), (ends, beside_light)):
            edge, root = np.nonzero(edges[:, None] == roots.frequency)
            if len(edge):
                moves[:, edge] = counter.shifts(roots.chosen(root), at, nearby)
        return moves

    named = list(zip(names, marks, strict=True))
    return Diagram(named, distance, vectors, frequency, light_line, wide, band, shifts)


def _path(stack: Stack, reciprocal: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Around the part of the zone that the cell's symmetry leaves distinct."""
    vectors = np.mgrid[-2:3, -2:3].reshape(2, -1).T @ reciprocal
    vectors = vectors[np.linalg.norm(vectors, axis=1) > 0]
    # Those whose halves lie on the zone's sides.
    is_side = (np.abs(vectors @ vectors.T) > 0.999999 * (vectors**2).sum(axis=1)).sum(axis=1) == 2
    sides = vectors[is_side]
    turn = np.angle(sides @ [1, 1j] / (reciprocal[0] @ [1, 1j]))
    sides = sides[np.argsort((turn + 1e-6) % (2 * np.pi))]
    corners = [
        np.linalg.solve(pair, (pair**2).sum(axis=1) / 2)
        for pair in map(np.array, zip(sides, sides[1:], strict=False))
    ]
    sheets: list = stack.sheets
    form = Symmetry.of(tuple(sheet.pattern for sheet in sheets))
    is_centred = not any(route.via.x or route.via.y for route in routes_of(stack))
    is_square = len(sides) == 4
    side, corner = ("X", "M") if is_square else ("M", "K")
    sixth = np.array([[1, 3**0.5], [3**0.5, -1]]) / 2
    is_full = form.diagonal if is_square else all(s.pattern.is_symmetric(sixth) for s in sheets)
    if is_full and is_centred and len(form.mirrors) == 2:
        return ["Γ", side, corner, "Γ"], np.array([[0, 0], sides[0] / 2, corners[0], [0, 0]])
    names, points = ["Γ"], [np.zeros(2)]
    for index in range(len(sides) // 2):
        prime = "′" * index
        names += ["Y" if is_square and index else side + prime, corner + prime]
        points += [sides[index] / 2, corners[index]]
    names, points = [*names, "Γ", names[3]], [*points, points[0], points[3]]
    return names, np.array(points)
