"""Where each via of a stack starts and ends, and what it lands on."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from jaxmeta._errors import InputError, located, unknown_name
from jaxmeta.structure.film import Film
from jaxmeta.structure.meshing.periodic import cell_offset
from jaxmeta.structure.parameters import item_names
from jaxmeta.structure.pattern import Pattern
from jaxmeta.structure.stack import Stack, is_grounded, sheet_places
from jaxmeta.structure.vias import Via


class Route(NamedTuple):
    via: Via
    name: str
    first: int  # Among the stack's sheets.
    last: int  # The ground counts as one more.


def routes_of(stack: Stack) -> list[Route]:
    owned = [
        (via, index)
        for index, sheet in enumerate(stack.sheets)
        for via in getattr(sheet, "vias", ())
    ]
    if not owned:
        return []
    names = [item_names(stack)[place] for place in sheet_places(stack)]
    names += ["ground"] * is_grounded(stack)
    routes = []
    for number, (via, first) in enumerate(owned, start=1):
        name, behind = via.name or f"via{number}", names[first + 1 :]
        wanted = "ground" if is_grounded(stack) and via.to == item_names(stack)[-1] else via.to
        with located(f"the via {name}"):
            if not behind or (wanted == "ground" and wanted not in behind):
                raise InputError("it has nothing to land on. Add a sheet or a ground behind it.")
            if wanted and wanted not in behind:
                raise unknown_name("sheet behind it", wanted, behind)
            ends = [*sheet_places(stack), len(stack.items)]
            last = first + 1 + behind.index(wanted or behind[0])
            if any(isinstance(item, Film) for item in stack.items[ends[first] : ends[last]]):
                raise InputError("it would pierce a film, which is not modelled. Move the film.")
        routes.append(Route(via, name, first, last))
    return routes


def clearance(pattern: Pattern, places: np.ndarray) -> np.ndarray:
    """Each place's distance from the nearest edge of the metal, in periods. Negative off the metal."""
    metal: Any = pattern.metal - shapely.union_all(pattern.load_areas)
    points = shapely.points(places - cell_offset(places, pattern.lattice))
    sign = np.where(shapely.contains(metal, points), 1, -1)
    return np.asarray(sign * shapely.distance(metal.boundary, points))


def check_landing(clearances: np.ndarray, radius: float, is_end: bool, sheet_name: str) -> None:
    """Refuse a via that misses the metal at its end, or cuts an edge on its way."""
    if clearances.min() >= 0.999 * radius:
        return
    if is_end:
        raise InputError(
            f"it misses the metal of {sheet_name}, wholly or in part. Move it, or add a pad."
        )
    if clearances.max() > -1.001 * radius:
        raise InputError(f"it cuts an edge of {sheet_name}. Give it a hole or a pad there.")


def check_landings(stack: Stack) -> None:
    """The same for every via of a stack of plain numbers."""
    for via, name, first, last in routes_of(stack):
        for index in range(first, min(last + 1, len(stack.sheets))):
            sheet: Any = stack.sheets[index]
            place = np.array([[via.x, via.y]]) / sheet.lattice.scale
            with located(f"the via {name}"):
                check_landing(
                    clearance(sheet.pattern, place),
                    via.diameter / 2 / sheet.lattice.scale,
                    index in (first, last),
                    item_names(stack)[sheet_places(stack)[index]],
                )
