"""A drawing, and the side that it shows. Light travels along +z, so the front sees x point left."""

import re
from pathlib import Path
from typing import NamedTuple

import shapely
from shapely import affinity

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.files.notes import Note
from jaxmeta.files.quantities import unit_factor

VIEWS = ("front", "back")


def checked_view(view: str) -> str:
    return _checks.choice("view", view, VIEWS)


def seen_from(view: str, area: shapely.Geometry) -> shapely.Geometry:
    """From the sheet's x and y to a page's right and up, or back again."""
    if checked_view(view) == "back":
        return area
    return shapely.transform(area, lambda xy: xy * [-1, 1] + 0.0)


class Drawing(NamedTuple):
    """The metal of a file, in the file's own x, y and unit."""

    area: shapely.Geometry
    unit: float | None  # In metres, if the file states one.
    view: str | None  # Our own exports state theirs.
    notes: list[Note]

    def on_the_sheet(self, unit: float | str | None, view: str | None) -> shapely.Geometry:
        """In metres and in the sheet's x and y, with the middle of its extent at the origin."""
        size = drawing_unit(unit, self.unit)
        if not self.area.area:
            raise InputError("it draws no metal. Export the layer that holds the pattern.")
        left, bottom, right, top = self.area.bounds
        area = affinity.translate(self.area, -(left + right) / 2, -(bottom + top) / 2)
        return seen_from(
            view or self.view or "back", affinity.scale(area, size, size, origin=(0, 0))
        )


def drawing_unit(given: float | str | None, stated: float | None) -> float:
    """In metres. The user's unit overrules the file's."""
    if given is not None:
        return (
            unit_factor(given, "m") if isinstance(given, str) else _checks.dimension("unit", given)
        )
    if stated is None:
        raise InputError('the drawing has no unit. State it, as in unit = "mm".')
    return stated


def stated_view(label: str) -> str | None:
    """The view that one of our own exports names. Version 1 showed the back, whatever it said."""
    found = re.search(r"jaxmeta.artwork.(\d+)[ ,_]+seen.from.the.(front|back)", label)
    return found[2] if found and found[1] != "1" else None


def drawing_kind(path: Path) -> str | None:
    """The shape's name, dxf, gerber or gds, by the file's extension, or None for any other."""
    kinds = {"dxf": "dxf", "gds": "gds(2|ii)?", "gerber": r"gbr|ger|gtl|gbl|gp?\d+|pho|art"}
    return next(
        (kind for kind, own in kinds.items() if re.fullmatch(own, path.suffix[1:].lower())), None
    )
