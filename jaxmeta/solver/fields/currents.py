"""The current on a sheet, on its own triangles."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from jaxmeta import _checks
from jaxmeta._constants import ETA_0
from jaxmeta._errors import InputError
from jaxmeta.galerkin.discretize.levels import bases_at
from jaxmeta.galerkin.fill.operator import Operator
from jaxmeta.galerkin.reduce.cache import reduced
from jaxmeta.numerics.arrays import (
    is_traced,
    with_fields,
)
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.evaluation import network
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.solver.evaluation.patterns import Patterns
from jaxmeta.solver.fields.sources import (
    solutions_of,
)
from jaxmeta.structure.lattice import Lattice, turned_vectors
from jaxmeta.structure.meshing.periodic import cell_offset
from jaxmeta.structure.stack import Stack


class SurfaceCurrent(NamedTuple):
    """A sheet's current, for an incident tangential field of 1 V/m in free space.

    Attributes:
        magnetic: Whether it is an aperture's magnetic current.
    """

    triangles: np.ndarray
    """`(cell, corner, 2)`, in metres."""
    values: np.ndarray
    """`(cell, 2)`: complex Jx and Jy in A/m, or in an aperture the magnetic current in V/m."""
    magnetic: bool


def surface_current(
    stack: Stack,
    frequency: float,
    *,
    theta: float = 0.0,
    phi: float = 0.0,
    polarization: str = "te",
    sheet: int = 0,
) -> SurfaceCurrent:
    """The `SurfaceCurrent` on one of the stack's sheets, counted from 0, when lit from the front."""
    description = describe(with_fields(stack, preparation=None), frequency, theta, phi)
    if description.shape or description.dimensions or is_traced(stack, description.numbers):
        raise InputError("a surface current is for one stack, one frequency and one angle.")
    if not stack.sheets:
        raise InputError("the stack has no sheet to carry a current.")
    sheet = _checks.count("sheet", sheet, 0, len(stack.sheets) - 1)
    index = next((i for i, group in enumerate(description.groups) if sheet in group.members), None)
    if index is None or description.groups[index].problem.patterns[0].samples is not None:
        raise InputError("a compact model or a sampled current has no outline to draw on.")
    group, layout, points = (
        description.groups[index],
        layout_of(description),
        description.numbers.flattened(),
    )
    problem, member, port = (
        group.problem,
        group.members.index(sheet),
        _checks.polarization_index(polarization),
    )
    (interpolation, fine, _), magnetic = reduced(problem), problem.patterns[member].magnetic
    patterns = Patterns(fine.model, group.placement, None)
    environment = group.placement.environment(layout.planes, points)
    drive = network.scatter(layout, points).drive

    bases = bases_at(problem, fine.resolution)
    triangles, *maps = bases[member].picture()
    values: Any = 0.0
    for block, is_twin, unknowns, _ in solutions_of(
        patterns, environment, group.placement.azimuth(points), drive
    ):
        operator = Operator(problem, interpolation, bases, problem.blocks[block])
        sets = zip(operator.sets, operator.unknowns, fine.kept[block].bases, unknowns, strict=False)
        coefficients = sum(
            whole.embedding @ (kept.vectors @ x[:, port, 0])
            for unknown_set, whole, kept, x in sets
            if unknown_set.sheet == member
        )
        on_cells = np.column_stack([matrix @ coefficients for matrix in maps])
        values = values + (
            _swapped(on_cells, triangles, problem.lattice, magnetic) if is_twin else on_cells
        )
    phase = np.exp(-1j * triangles.mean(axis=1) @ environment.transverse)
    scale = np.sqrt(problem.lattice.area) / (1 if magnetic else ETA_0)
    turn = turned_vectors(Lattice(1.0, 1.0), group.cell.rotation)
    return SurfaceCurrent(
        triangles @ turn * group.cell.lattice.scale, values @ turn * phase * scale, magnetic
    )


def _swapped(
    values: np.ndarray, triangles: np.ndarray, lattice: Lattice, magnetic: bool
) -> np.ndarray:
    """The same current with x and y exchanged, sampled on the same triangles."""
    centres = triangles.mean(axis=1)
    cells = shapely.STRtree(shapely.polygons(triangles - cell_offset(centres, lattice)[:, None]))
    nearest = cells.nearest(
        shapely.points(centres[:, ::-1] - cell_offset(centres[:, ::-1], lattice))
    )
    return values[nearest, ::-1] * (-1 if magnetic else 1)
