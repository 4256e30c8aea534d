"""Where each via of a stack starts and ends."""

from typing import NamedTuple

from jaxmeta._errors import InputError, located, unknown_name
from jaxmeta.structure.parameters import item_names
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
        routes.append(Route(via, name, first, first + 1 + behind.index(wanted or behind[0])))
    return routes
