"""The shape keys of a sheet in a design file."""

import inspect
from typing import Any

import numpy as np

from jaxmeta import shapes
from jaxmeta._errors import InputError
from jaxmeta.files.quantities import quantity, unit_factor
from jaxmeta.files.sections import Section, as_list, kind_of
from jaxmeta.files.text import FilePath, beside
from jaxmeta.files.views import drawing_kind
from jaxmeta.structure.outlines import MAX_PARTS
from jaxmeta.structure.profile import CurrentProfile

_NAMED = [name for name in shapes.__all__ if hasattr(getattr(shapes, name), "__wrapped__")]
SHAPES = {name: list(inspect.signature(getattr(shapes, name)).parameters) for name in _NAMED} | {
    "polygon": ["unit", "points", "holes"],
    "pixels": ["size", "mask"],
    "dxf": ["file", "unit", "layer", "view"],
    "gerber": ["file", "unit", "view"],
    "gds": ["file", "unit", "layer", "view", "cell"],
    "current": ["file", "unit"],
    "free_form": ["pixels", "symmetry", "min_feature"],
}
_PLACING = ["add", "subtract", "scale", "rotation", "offset"]
# A shape's first dimensions, in periods: by its key, or by its shape and its key.
_USUAL_SHARES = {"length": 0.85, "size": 0.8, "diameter": 0.8, "height": 0.5, "cap_length": 0.4}
_USUAL_SHARES |= {
    "patch width": 0.7,
    "strips width": 0.2,
    "tripole length": 0.45,
    "meander length": 1.0,
}
_USUAL_SHARES |= {"loaded_cross width": 0.24, "trace": 0.05}


def usual_dimensions(period: float) -> dict[str, dict[str, float]]:
    """For each named shape, sizes in metres that suit a square cell."""
    return {
        kind: {
            key: 6
            if key == "sides"
            else period * _USUAL_SHARES.get(f"{kind} {key}", _USUAL_SHARES.get(key, 0.08))
            for key, wanted in inspect.signature(getattr(shapes, kind)).parameters.items()
            if wanted.default is wanted.empty
        }
        for kind in _NAMED
    }


def shape_keys(raw: Any) -> list[str]:
    kind = kind_of(raw, "shape", SHAPES)
    return ["shape", *SHAPES[kind], *(_PLACING if kind not in ("current", "free_form") else [])]


def read_shape(section: Section, owner: FilePath, period: float) -> Any:
    """Parts are added and subtracted, and then the whole is scaled, rotated and moved."""

    def part(raw: Any) -> shapes.Shape:
        found = read_shape(Section(raw, shape_keys(raw)), owner, period)
        if not isinstance(found, shapes.Shape):
            raise InputError("a sampled current or a free form cannot be combined with an outline.")
        return found

    if _count_parts(section.raw) > MAX_PARTS:
        raise InputError(
            f"the outline has over {MAX_PARTS} parts to add or subtract, which is the limit. Draw it as "
            "pixels, a polygon or a DXF file."
        )
    shape = _plain_shape(section, owner, period)
    for added in section.each("add", part):
        shape |= added
    for removed in section.each("subtract", part):
        shape -= removed
    if "scale" in section:
        shape = shape.scaled(section.number("scale"))
    if "rotation" in section:
        shape = shape.rotated(section.number("rotation", "rad"))
    if "offset" in section:
        offset = section.numbers("offset", "m")
        if len(offset) != 2:
            raise InputError('offset needs x and y, as in ["1 mm", "0 mm"].')
        shape = shape.shifted(*offset)
    return shape


def _count_parts(raw: Any) -> int:
    parts = [
        p for key in ("add", "subtract") if isinstance(raw, dict) for p in as_list(raw.get(key, []))
    ]
    return len(parts) + sum(map(_count_parts, parts))


def _plain_shape(section: Section, owner: FilePath, period: float) -> Any:
    kind = kind_of(section.raw, "shape", SHAPES)
    unit = section.get("unit", lambda name: unit_factor(name, "m"), None)
    if kind == "polygon":
        holes = section.get("holes", lambda holes: [_corners(h, unit) for h in as_list(holes)], [])
        return shapes.polygon(
            section.get("points", lambda points: _corners(points, unit)), holes=holes
        )
    if kind == "pixels":
        return shapes.pixels(section.get("mask", _mask), size=section.numbers("size", "m"))
    if kind == "free_form":
        numbers: dict[str, Any] = section.given(pixels="", min_feature="m")
        return shapes.free_form(symmetry=section.text("symmetry", "none"), **numbers)
    if kind in ("dxf", "gerber", "gds"):
        path = beside(owner, section.text("file"))
        if (other := drawing_kind(path)) not in (None, kind):
            raise InputError(f'{path.name} is not for shape = "{kind}". Write shape = "{other}".')
        texts = {key: section.get(key, str) for key in ("layer", "view", "cell") if key in section}
        return getattr(shapes, f"from_{kind}")(path, unit=unit, **texts)
    if kind == "current":
        return CurrentProfile.from_csv(beside(owner, section.text("file")), unit=unit)
    make, sizes = getattr(shapes, kind), {"length": period} if kind == "meander" else {}
    for name, wanted in inspect.signature(make).parameters.items():
        if name in section or (wanted.default is wanted.empty and name not in sizes):
            sizes[name] = section.number(name, "" if name == "sides" else "m")
    return make(**sizes)


def _corners(points: Any, unit: float | None) -> np.ndarray:
    if not all(isinstance(point, list) and len(point) == 2 for point in as_list(points)):
        raise InputError("give a list of [x, y] pairs, with points for decimals.")

    def length(value: Any) -> float:
        if isinstance(value, str) and value.strip()[-1:].isalpha():
            return quantity(value, "m")
        if unit is None:
            raise InputError('the corners have no unit. Add one, as in unit = "mm".')
        return quantity(value, "") * unit

    return np.array([[length(value) for value in point] for point in points])


def _mask(rows: Any) -> list[Any]:
    return [list(row.replace(" ", "")) if isinstance(row, str) else row for row in as_list(rows)]
