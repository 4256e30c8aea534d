"""A whole surface's metal, as it would be made."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from shapely import affinity

from jaxmeta._errors import InputError
from jaxmeta.structure.layout import cell_outlines, welded
from jaxmeta.structure.parameters import find
from jaxmeta.structure.sheet import Sheet, with_dimensions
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


def drawn_cells(design: Any, place: int) -> Iterator[tuple[Sheet, np.ndarray]]:
    """Each distinct form of one sheet before any etch, and the centres of the cells that have it."""
    sheet, sites = (
        design.stack.items[place],
        sites_of(design.surface, design.stack, design.frequency),
    )
    if abs(sheet.lattice.area / sites.cell_area - 1) > 1e-3:
        raise InputError("a surface is drawn only if all its sheets have one period.")
    fields = {
        field: values
        for name, values in checked_cells(design, len(sites.indices)).items()
        if (parameter := find(design.stack, name)).is_geometry
        for own, _, field in parameter.slots
        if own == place
    }
    columns = np.column_stack([np.zeros(len(sites.indices)), *fields.values()])
    rows, kinds = np.unique(columns, axis=0, return_inverse=True)
    members = np.split(np.argsort(kinds.ravel()), np.cumsum(np.bincount(kinds.ravel()))[:-1])
    centres = sites.centres
    for row, own in zip(rows, members, strict=True):
        yield (
            with_dimensions(sheet, dict(zip(fields, row[1:], strict=True)) | {"etch": 0.0}),
            centres[own],
        )


def surface_metal(design: Any, place: int) -> shapely.Geometry:
    drawn, loads, sheet = [], [], design.stack.items[place]
    for own, centres in drawn_cells(design, place):
        area, bare = cell_outlines(own)
        drawn += [affinity.translate(area, *centre) for centre in centres]
        loads += [affinity.translate(bare, *centre) for centre in centres if not bare.is_empty]
    metal = welded(drawn, sheet.lattice.scale)
    return (board_outline(design) - metal if sheet.aperture else metal) - shapely.union_all(loads)
