"""The side from which a drawing shows a sheet. Light travels along +z, so the front sees x point left."""

import shapely

from jaxmeta import _checks

VIEWS = ("front", "back")


def checked_view(view: str) -> str:
    return _checks.choice("view", view, VIEWS)


def seen_from(view: str, area: shapely.Geometry) -> shapely.Geometry:
    """From the sheet's x and y to a page's right and up, or back again."""
    if checked_view(view) == "back":
        return area
    return shapely.transform(area, lambda xy: xy * [-1, 1] + 0.0)
