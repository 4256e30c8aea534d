"""A whole surface's metal, as it would be made."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from shapely import affinity

from jaxmeta._errors import InputError
from jaxmeta.structure.layout import cell_outlines, welded
from jaxmeta.structure.parameters import find, find_all, redrawn_with
from jaxmeta.structure.sheet import with_dimensions
from jaxmeta.structure.stack import Stack
from jaxmeta.structure.vias import PLACING
from jaxmeta.surfaces.radiation import checked_cells
from jaxmeta.surfaces.surface import outline_of, sites_of


def board_outline(design: Any) -> shapely.Geometry:
    """The outline, and the cells that stand proud of it."""
    sites = sites_of(design.surface, design.stack, design.frequency)
    rim = shapely.dwithin(
        outline_of(design.surface).boundary,
        shapely.points(sites.centres),
        np.abs(sites.vectors).sum(),
    )
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2 @ sites.vectors
    cells = shapely.polygons(sites.centres[rim, None] + corners)
    whole = welded([outline_of(design.surface), *cells], sites.cell_area**0.5)
    is_convex = (
        outline_of(design.surface).convex_hull.area < 1.000001 * outline_of(design.surface).area
    )
    return whole.convex_hull if is_convex else whole


def distinct_cells(design: Any) -> Iterator[tuple[Stack, np.ndarray]]:
    """Each distinct drawing of a cell, as a stack, and the centres of the cells that have it."""
    stack, sites = design.stack, sites_of(design.surface, design.stack, design.frequency)
    if any(abs(sheet.lattice.area / sites.cell_area - 1) > 1e-3 for sheet in stack.sheets):
        raise InputError("a surface is drawn only if all its sheets have one period.")
    drawn = {
        parameter.name: values
        for name, values in checked_cells(design, len(sites.indices)).items()
        if (parameter := find(stack, name)).is_geometry or parameter.field in PLACING
    }
    columns = np.column_stack([np.zeros(len(sites.indices)), *drawn.values()])
    rows, kinds = np.unique(columns, axis=0, return_inverse=True)
    members = np.split(np.argsort(kinds.ravel()), np.cumsum(np.bincount(kinds.ravel()))[:-1])
    centres, parameters = sites.centres, find_all(stack, drawn)
    for row, cells in zip(rows, members, strict=True):
        yield (
            redrawn_with(stack, dict(zip(parameters, row[1:].tolist(), strict=True))),
            centres[cells],
        )


def surface_metal(design: Any, place: int) -> shapely.Geometry:
    """One sheet's metal over the whole surface, before any etch."""
    drawn, loads, sheet = [], [], design.stack.items[place]
    for stack, centres in distinct_cells(design):
        own: Any = stack.items[place]
        area, bare = cell_outlines(with_dimensions(own, {"etch": 0.0}))
        drawn += [affinity.translate(area, *centre) for centre in centres]
        loads += [affinity.translate(bare, *centre) for centre in centres if not bare.is_empty]
    metal = welded(drawn, sheet.lattice.scale)
    metal = board_outline(design) - metal if sheet.aperture else metal
    return metal - shapely.union_all(loads) if loads else metal
