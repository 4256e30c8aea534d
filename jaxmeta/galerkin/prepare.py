"""All the work on a group of sheets that depends on geometry alone."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxmeta.galerkin import candidates, loops
from jaxmeta.galerkin.currents.basis import Basis
from jaxmeta.galerkin.matrix import Expansion
from jaxmeta.galerkin.plan import Plan
from jaxmeta.galerkin.reduction import Learned, learn
from jaxmeta.galerkin.sums import Currents
from jaxmeta.galerkin.tables import tabulate
from jaxmeta.structure.accuracy import ACCURACIES, Reach
from jaxmeta.structure.pattern import Pattern

WELL_APART = 0.04  # In periods.
MIXED_HARMONICS = 1.2  # Metal and apertures couple through this many harmonics per mesh cell.


@dataclass(frozen=True)
class Request:
    """Everything that determines a preparation."""

    patterns: tuple[Pattern, ...]
    accuracy: str
    reach: Reach
    oblique: bool
    apart: bool = False  # Whether the sheets are known to be no closer than WELL_APART.

    def plan(self) -> Plan:
        accuracy, first = ACCURACIES[self.accuracy], self.patterns[0]
        # One current costs little, and close sheets depend on small differences between kernels.
        extra_nodes = 6 if first.single else 4 if len(self.patterns) > 1 else 0
        mixed = len({pattern.magnetic for pattern in self.patterns}) > 1
        # Where a basis is large, a looser cut saves much and is still small beside the mesh's error.
        meshed = any(pattern.lossy or not pattern.rectangle for pattern in self.patterns)
        slack = 3 if meshed or len(self.patterns) > 1 else 1 if self.oblique else 0.3
        accuracy = replace(accuracy, tolerance=accuracy.tolerance * slack)
        return Plan(
            first.lattice,
            accuracy,
            self.reach,
            self.oblique,
            accuracy.nodes + extra_nodes,
            first.harmonics,
            MIXED_HARMONICS * accuracy.cells_per_period if mixed else 20.0,
            # Narrow traces need few currents on average, but more at their sharp resonances.
            round(0.7 * accuracy.cells_per_period) if meshed else 1,
            WELL_APART if self.apart else Plan.least_spacing,
        )

    def mesh_settings(self) -> tuple[float, int]:
        accuracy = ACCURACIES[self.accuracy]
        refinement = max(1, self.reach.size / Reach().size) ** 0.7
        return 1 / (accuracy.cells_per_period * refinement), accuracy.edge_layers


class Prepared(NamedTuple):
    expansion: Expansion
    triangles: tuple[np.ndarray, ...]  # For each sheet, cells on which to draw its current.
    pictures: tuple[tuple[np.ndarray, ...], ...]  # [block][sheet]: (x or y, triangle, p).


def prepare(request: Request) -> Prepared:
    patterns, plan = request.patterns, request.plan()
    lossy = [pattern.lossy for pattern in patterns]
    tails: dict[Any, Any] = {}
    whole = {
        pattern: Currents.whole(choose_basis(pattern, request), plan, pattern.magnetic)
        for pattern in dict.fromkeys(patterns)
    }
    blocks: list[tuple[tuple[int, ...], list[Currents]]]
    if patterns[0].single:
        currents = whole[patterns[0]]
        strength = np.abs(currents.spectrum).max()
        blocks = [((0, 1), [currents.combined(np.array([[1 / strength]]))])]
    else:
        mirrored = any(all(p.is_mirrored(axis) for p in patterns) for axis in (0, 1))
        axes = [(0,), (1,)] if mirrored and not request.oblique else [(0, 1)]
        kept = _reduced_currents(patterns, whole, axes, tails)
        blocks = list(zip(axes, kept, strict=True))

    drawings = [whole[pattern].basis.picture() for pattern in patterns]
    pictures = tuple(
        tuple(
            np.stack([currents.apply(values) for values in drawing[1:]])
            for currents, drawing in zip(sheets, drawings, strict=True)
        )
        for _, sheets in blocks
    )
    expansion = tabulate(blocks, lossy, plan.accuracy.angle_degree, tails)
    return Prepared(expansion, tuple(drawing[0] for drawing in drawings), pictures)


def choose_basis(pattern: Pattern, request: Request) -> Basis:
    """Chebyshev functions where every sheet allows them, since they converge fastest."""
    from jaxmeta.galerkin.currents import rectangle, sampled

    if pattern.samples is not None:
        return sampled.SampledBasis(pattern)
    if pattern.single:
        return rectangle.RectangleBasis(pattern, (0, 1), centred=True)
    if all(other.rectangle and not other.lossy for other in request.patterns):
        plan = request.plan()
        degrees = rectangle.chebyshev_degrees(pattern, plan.accuracy, plan.wavelengths)
        centred = all(other.is_mirrored(axis) for other in request.patterns for axis in (0, 1))
        return rectangle.RectangleBasis(pattern, degrees, centred and not request.oblique)

    from jaxmeta.galerkin.currents import triangles
    from jaxmeta.structure.meshing import mesh

    return triangles.TriangleBasis(
        mesh.triangulate(pattern, *request.mesh_settings()), pattern.lattice
    )


def _reduced_currents(
    patterns: tuple[Pattern, ...],
    whole: dict[Pattern, Currents],
    axes: list[Any],
    tails: dict[Any, Any],
) -> list[list[Currents]]:
    """`[block][sheet]`. Each sheet keeps what it needs beside either of its neighbours."""
    alone = {p: candidates.alone(currents, p.lossy, tails) for p, currents in whole.items()}
    groups: list[tuple[Pattern, ...]] = list(pairwise(patterns)) or [patterns]
    learned: dict[tuple[Pattern, ...], list[list[Learned]]] = {}
    for group in groups:
        if group[::-1] in learned and group not in learned:
            learned[group] = [block[::-1] for block in learned[group[::-1]]]
        elif group not in learned:
            sheets = [alone[pattern] for pattern in group]
            if len(sheets) == 2:
                sheets = candidates.together(sheets[0], sheets[1], tails)
            learned[group] = learn(sheets, [pattern.lossy for pattern in group], axes, tails)

    projectors = {pattern: loops.loop_projector(sheet) for pattern, sheet in alone.items()}

    def merged(block: int, pattern: Pattern) -> Currents:
        found = [
            sheet
            for group, blocks in learned.items()
            for member, sheet in zip(group, blocks[block], strict=True)
            if member == pattern
        ]
        vectors, strengths = candidates.principal(
            np.hstack([sheet.vectors for sheet in found]),
            np.hstack([sheet.duals for sheet in found]),
        )
        vectors = vectors[:, : max(1, (strengths >= 1).sum())]
        vectors = loops.without_false_resonances(vectors, alone[pattern], projectors[pattern])
        return whole[pattern].combined(vectors)

    kept = [{pattern: merged(block, pattern) for pattern in whole} for block in range(len(axes))]
    return [[block[pattern] for pattern in patterns] for block in kept]
