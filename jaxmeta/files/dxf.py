"""The metal of a DXF drawing: which entities count, and on which layer."""

import io
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import shapely
from shapely import affinity

from jaxmeta import _checks
from jaxmeta._errors import InputError, located, unknown_name
from jaxmeta.files import contours
from jaxmeta.files.quantities import unit_factor
from jaxmeta.files.text import FilePath, read_bytes, read_text

_MAX_MEGABYTES = 32
_MAX_ENTITIES = 200_000  # With every block's copies.
_DEEPEST_BLOCK = 16
_METRES = {
    1: 0.0254,
    2: 0.3048,
    4: 1e-3,
    5: 1e-2,
    6: 1.0,
    8: 2.54e-8,
    9: 2.54e-5,
    12: 1e-9,
    13: 1e-6,
}
# Layout tools leave out the subclass marks, without which the library cannot read these.
_SUBCLASSES = {
    "LWPOLYLINE": "AcDbPolyline",
    "HATCH": "AcDbHatch",
    "SPLINE": "AcDbSpline",
    "ELLIPSE": "AcDbEllipse",
}
_COMMON_CODES = {"5", "8", "6", "62", "60", "67", "48", "330", "370", "420"}
_COPPER = r"(?<![a-z])(cu|copper|metal|pec|cond(uctor)?|gtl|gbl)(?![a-z])|^(top|bottom)( ?layer)?$"
_NOT_COPPER = (
    r"edge|outline|board|substrate|profile|border|frame|keep.?out|dim|defpoints|text|silk|mask|paste|"
    r"fab|c(ou)?rtya?r?d|drill|note|comment|overlay|mechanical|cell|boundary"
)


class Drawing(NamedTuple):
    unit: float | None  # In metres, if the file states one.
    layers: dict[str, list[Any]]  # Each layer's entities that could be metal.
    hidden: set[str]


def read_outlines(path: FilePath, unit: float | str | None, layer: str | None) -> shapely.Geometry:
    """In metres, with the middle of its extent at the origin."""
    with located(str(path)):
        drawing = read_drawing(path)
        if isinstance(unit, str):
            unit = unit_factor(unit, "m")
        unit = drawing.unit if unit is None else _checks.dimension("unit", unit)
        if unit is None:
            raise InputError('the drawing has no unit. State it, as in unit = "mm".')
        area = contours.area_of(
            [e for name in chosen_layers(drawing, layer) for e in drawing.layers[name]], unit
        )
        left, bottom, right, top = area.bounds
        area = affinity.translate(area, -(left + right) / 2, -(bottom + top) / 2)
        return affinity.scale(area, unit, unit, origin=(0, 0))


def read_drawing(path: FilePath) -> Drawing:
    try:
        import ezdxf
        from ezdxf import recover
    except ImportError:
        raise InputError('reading DXF needs an extra: pip install "jaxmeta[dxf]".') from None
    binary = read_bytes(path, _MAX_MEGABYTES).startswith(b"AutoCAD Binary DXF")
    text = "" if binary else _with_subclasses(read_text(path, _MAX_MEGABYTES))
    layers: dict[str, list[Any]] = {}
    try:
        document = ezdxf.readfile(path) if binary else recover.read(io.BytesIO(text.encode()))[0]
        hidden = {
            own.dxf.name.casefold() for own in document.layers if own.is_off() or own.is_frozen()
        }
        spellings: dict[str, str] = {}
        for count, (name, entity) in enumerate(_visible(document.modelspace(), "0", hidden, 0)):
            if count > _MAX_ENTITIES:
                raise InputError(
                    f"the drawing has more entities than the limit of {_MAX_ENTITIES:,}."
                )
            if entity.dxftype() in contours.KINDS:
                layers.setdefault(spellings.setdefault(name.casefold(), name), []).append(entity)
    except InputError:
        raise
    except Exception as error:  # The parser fails in many ways on a damaged file.
        raise InputError(f"not a readable DXF file ({error!s:.100}). Export it again.") from None
    # Without this header the library would supply a unit of its own.
    unit = (
        _METRES.get(document.header.get("$INSUNITS", 0)) if binary or "$INSUNITS" in text else None
    )
    return Drawing(unit, layers, {name for name in layers if name.casefold() in hidden})


def chosen_layers(drawing: Drawing, wanted: str | None) -> list[str]:
    """`wanted` may list several, with commas."""
    if wanted is not None:
        known = {name.casefold(): name for name in drawing.layers}
        parts = (
            [wanted] if wanted.casefold() in known else [part.strip() for part in wanted.split(",")]
        )
        for part in parts:
            if part.casefold() not in known:
                raise unknown_name("layer", part, drawing.layers)
        return [known[part.casefold()] for part in parts]
    shown = [name for name in drawing.layers if name not in drawing.hidden]
    possible = [name for name in shown if not re.search(_NOT_COPPER, name, re.IGNORECASE)]
    for candidates in (
        shown,
        [name for name in possible if re.search(_COPPER, name, re.IGNORECASE)],
        possible,
    ):
        if len(candidates) == 1:
            return candidates
    if not shown:
        raise InputError(
            "the drawing has no visible curve. Draw the metal's outline, or name a hidden layer."
        )
    raise InputError(
        f"the drawing has several layers: {', '.join(shown[:20])}. Say which is the metal, as in "
        f'layer = "{(possible or shown)[0]}".'
    )


def _visible(entities: Any, outer: str, hidden: set[str], depth: int) -> Iterator[tuple[str, Any]]:
    """Each entity with its layer. In a block, layer 0 stands for that of the block's copy."""
    for entity in entities:
        if entity.dxf.is_supported("invisible") and entity.dxf.invisible:
            continue
        layer = entity.dxf.layer if entity.dxf.layer != "0" else outer
        yield layer, entity
        if entity.dxftype() == "INSERT" and layer.casefold() not in hidden:
            if depth > _DEEPEST_BLOCK or entity.mcount > _MAX_ENTITIES:
                raise InputError("its blocks are nested too deeply or repeated too often.")
            for copy in entity.multi_insert() if entity.mcount > 1 else [entity]:
                yield layer, copy
                yield from _visible(copy.virtual_entities(), layer, hidden, depth + 1)


def _with_subclasses(text: str) -> str:
    lines = [line.rstrip() for line in text.strip("\n").split("\n")]
    entities: list[list[tuple[str, str]]] = [[]]
    for code, value in zip(lines[::2], lines[1::2], strict=False):
        if code.strip() == "0":
            entities.append([])
        entities[-1].append((code.strip(), value))
    for tags in entities[1:]:
        subclass = _SUBCLASSES.get(tags[0][1].strip().upper())
        if subclass and ("100", subclass) not in tags:
            common = [tag for tag in tags[1:] if tag[0] in _COMMON_CODES]
            own = [tag for tag in tags[1:] if tag[0] not in _COMMON_CODES and tag[0] != "100"]
            handles = [tag for tag in common if tag[0] == "5"]
            entity = [
                ("100", "AcDbEntity"),
                *(tag for tag in common if tag[0] not in ("5", "330")),
                ("100", subclass),
            ]
            tags[1:] = [*handles, *entity, *own]
    marked = [tag for tags in entities for tag in tags]
    # The library drops the marks from a file of an old version, and reads it in an old encoding.
    version = [("9", "$ACADVER"), ("1", "AC1021")]
    if version[0] in marked:
        marked[marked.index(version[0]) : marked.index(version[0]) + 2] = version
    elif (header := ("2", "HEADER")) in marked:
        marked[marked.index(header) : marked.index(header) + 1] = [header, *version]
    else:
        marked[:0] = [("0", "SECTION"), header, *version, ("0", "ENDSEC")]
    return "".join(f"{code}\n{value}\n" for code, value in marked)
