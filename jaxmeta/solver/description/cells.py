"""The smallest cell that several turned or unequal lattices share, and each pattern drawn on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import shapely

from jaxmeta.structure.lattice import Lattice, turned_vectors
from jaxmeta.structure.meshing.periodic import cross
from jaxmeta.structure.pattern import Pattern
from jaxmeta.structure.placing import frozen
from jaxmeta.structure.sheet import Sheet

_MISMATCH = 3e-4  # Periods that agree this well are taken to be commensurate.
_MOST_COPIES = 5


@dataclass(frozen=True)
class Cell:
    lattice: Lattice
    rotation: float
    # For each sheet, this cell's two vectors as whole numbers of its own. None if they are the same.
    multiples: tuple[tuple[int, ...] | None, ...]

    def pattern(self, member: int, unplaced: Pattern) -> Pattern:
        multiples = self.multiples[member]
        return (
            unplaced
            if multiples is None
            else _repeated(unplaced, multiples, self.lattice.normalized())
        )


def common_cell(sheets: Sequence[Sheet]) -> Cell | None:
    first = sheets[0]
    alike = [
        s.lattice.matches(first.lattice) and s.lattice_rotation == first.lattice_rotation
        for s in sheets
    ]
    if all(alike):
        return Cell(first.lattice, first.lattice_rotation, (None,) * len(sheets))
    sheet_vectors = [turned_vectors(sheet.lattice, sheet.lattice_rotation) for sheet in sheets]
    shared = first.lattice.orders(box=_MOST_COPIES)[1:] @ sheet_vectors[0]
    for vectors in sheet_vectors:
        counts = shared @ np.linalg.inv(vectors)
        shared = shared[
            np.abs(counts - counts.round()).max(axis=1) < _MISMATCH * np.abs(counts).max(axis=1)
        ]
    shared = shared[np.argsort(np.linalg.norm(shared, axis=1).round(12), kind="stable")]
    across: Any = (
        np.flatnonzero(np.abs(cross(shared[:1], shared)) > 1e-3 * first.lattice.area)
        if len(shared)
        else []
    )
    if not len(across):
        return None
    a, b = shared[0], shared[across[0]] * np.sign(cross(shared[0], shared[across[0]]))
    if cross(a, b) > (_MOST_COPIES + 0.5) * min(sheet.lattice.area for sheet in sheets):
        return None
    if cross(a, b) < 1.5 * first.lattice.area:
        (a, b), lattice, rotation = sheet_vectors[0], first.lattice, first.lattice_rotation
    else:
        angle = math.atan2(cross(a, b), a @ b)
        lattice, rotation = Lattice(math.hypot(*a), math.hypot(*b), angle), math.atan2(a[1], a[0])
    multiples = [
        tuple((np.array([a, b]) @ np.linalg.inv(v)).round().astype(int).ravel().tolist())
        for v in sheet_vectors
    ]
    return Cell(lattice, rotation, tuple(multiples))


@lru_cache(maxsize=64)
def _repeated(pattern: Pattern, multiples: tuple[int, ...], lattice: Lattice) -> Pattern:
    to_cell = np.linalg.inv(np.reshape(multiples, (2, 2)))
    places = (
        np.mgrid[-_MOST_COPIES:_MOST_COPIES, -_MOST_COPIES:_MOST_COPIES].reshape(2, -1).T @ to_cell
    )
    places = places[((places > -0.5 + 1e-9) & (places < 0.5 + 1e-9)).all(axis=1)] @ lattice.vectors
    matrix = np.linalg.inv(pattern.lattice.vectors) @ to_cell @ lattice.vectors

    def copies(area: shapely.Geometry) -> bytes:
        return frozen(
            shapely.union_all(
                [shapely.transform(area, lambda xy, p=p: xy @ matrix + p) for p in places]
            )
        )

    shrunk = math.sqrt(abs(np.linalg.det(matrix)))
    return replace(
        pattern,
        outline=copies(pattern.area),
        lattice=lattice,
        thickness=pattern.thickness
        and (pattern.thickness[0] * shrunk, pattern.thickness[1] * shrunk),
        loads=tuple(map(copies, pattern.load_areas)),
    )
