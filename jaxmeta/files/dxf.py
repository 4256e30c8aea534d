"""The metal of a DXF drawing: which entities count, and on which layer."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import shapely

from jaxmeta._errors import InputError, located, unknown_name
from jaxmeta.files import contours
from jaxmeta.files.notes import Note, left_out
from jaxmeta.files.text import FilePath, read_bytes, read_text
from jaxmeta.files.views import VIEWS, Drawing, drawing_unit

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


_GROUND = r"gnd|ground|back.?plane|reflector"
_PATTERN = r"patch|pattern|element|resonator|fss|dipole|ring|cross|slot|trace"
_ANNOTATIONS = r".*(TEXT|DIMENSION|LEADER|TABLE)|ATTDEF|ATTRIB|POINT|XLINE|RAY|VIEWPORT|TOLERANCE"


class DxfOutlines(NamedTuple):
    unit: float | None  # In metres, if the file states one.
    view: str | None  # Our own exports state theirs.
    layers: dict[str, list[Any]]  # Each layer's entities that could be metal.
    hidden: set[str]
    dashed: set[str]  # Layers that hold only dashed lines.
    notes: list[Note]


def read_outlines(
    path: FilePath, unit: float | str | None, layer: str | None, view: str | None
) -> tuple[shapely.Geometry, list[Note]]:
    """In metres, with the middle of its extent at the origin."""
    with located(str(path)):
        drawing = read_drawing(path)
        unit = drawing_unit(unit, drawing.unit)
        chosen, notes = chosen_layers(drawing, layer), list(drawing.notes)
        for name in drawing.layers:
            if name not in chosen:
                is_clear = layer is not None or name in drawing.hidden or _is(_NOT_COPPER, name)
                why = f"the metal is taken from {', '.join(chosen)}"
                notes.append(left_out(f"the layer {name!r:.40}", why, is_clear))
        area = contours.area_of([e for name in chosen for e in drawing.layers[name]], unit, notes)
        return Drawing(area, unit, drawing.view, notes).on_the_sheet(unit, view), notes


def read_drawing(path: FilePath) -> DxfOutlines:
    try:
        import ezdxf
        from ezdxf import recover
    except ImportError:
        raise InputError('reading DXF needs an extra: pip install "jaxmeta[dxf]".') from None
    binary = read_bytes(path, _MAX_MEGABYTES).startswith(b"AutoCAD Binary DXF")
    text = "" if binary else _with_subclasses(read_text(path, _MAX_MEGABYTES))
    layers: dict[str, list[Any]] = {}
    guides: dict[str, list[Any]] = {}
    notes: set[Note] = set()
    try:
        document = ezdxf.readfile(path) if binary else recover.read(io.BytesIO(text.encode()))[0]
        hidden = {
            own.dxf.name.casefold() for own in document.layers if own.is_off() or own.is_frozen()
        }
        spellings: dict[str, str] = {}
        entities = _placed(document.modelspace(), "0", "continuous", hidden, 0)
        for count, (name, style, entity) in enumerate(entities):
            if count > _MAX_ENTITIES:
                raise InputError(
                    f"the drawing has more entities than the limit of {_MAX_ENTITIES:,}."
                )
            kind, name = entity.dxftype(), spellings.setdefault(name.casefold(), name)
            if entity.dxf.is_supported("invisible") and entity.dxf.invisible:
                notes.add(left_out(f"a {kind}", "it is invisible", True))
            elif kind in contours.KINDS:
                is_guide = kind in contours.CURVES and _is_broken(document, style, name)
                (guides if is_guide else layers).setdefault(name, []).append(entity)
            elif kind != "INSERT":
                notes.add(left_out(f"each {kind}", "it is no outline", _is(_ANNOTATIONS, kind)))
        stated = document.ezdxf_metadata().get("VIEW", "")
    except InputError:
        raise
    except Exception as error:  # The parser fails in many ways on a damaged file.
        raise InputError(f"not a readable DXF file ({error!s:.100}). Export it again.") from None
    # Without this header the library would supply a unit of its own.
    unit = (
        _METRES.get(document.header.get("$INSUNITS", 0)) if binary or "$INSUNITS" in text else None
    )
    for name, own in guides.items():
        # A layer that holds nothing else is left to be chosen, or not, as a whole.
        if layers.setdefault(name, own) is not own:
            notes.add(
                left_out(f"each dashed line on layer {name!r:.40}", "it is taken for a guide")
            )
    unseen = {name for name in layers if name.casefold() in hidden}
    dashed = {name for name, own in guides.items() if layers[name] is own}
    return DxfOutlines(
        unit, stated if stated in VIEWS else None, layers, unseen, dashed, sorted(notes)
    )


def chosen_layers(drawing: DxfOutlines, wanted: str | None) -> list[str]:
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
    shown = [name for name in shown if name not in drawing.dashed] or shown
    possible = [name for name in shown if not _is(f"{_NOT_COPPER}|{_GROUND}", name)]
    copper = [name for name in possible if _is(_COPPER, name)]
    if len(shown) == 1 or len(possible) == 1:
        return possible or shown
    # The only layer that names a metal may be the ground plane under the others.
    others = [name for name in possible if name not in copper]
    if len(copper) == 1 and not any(
        _is(_PATTERN, name) or _lies_within(drawing.layers[name], drawing.layers[copper[0]])
        for name in others
    ):
        return copper
    if not shown:
        raise InputError(
            "the drawing has no visible curve. Draw the metal's outline, or name a hidden layer."
        )
    raise InputError(
        f"the drawing has several layers: {', '.join(shown[:20])}. Say which is the metal, as in "
        f'layer = "{(possible or shown)[0]}".'
    )


def _is(pattern: str, name: str) -> bool:
    return bool(re.search(pattern, name, re.IGNORECASE))


def _lies_within(inner: list[Any], outer: list[Any]) -> bool:
    from ezdxf import bbox

    with suppress(Exception):  # A damaged curve is reported when it is read.
        return bbox.extents(outer, fast=True).contains(bbox.extents(inner, fast=True))
    return False


def _is_broken(document: Any, style: str, layer: str) -> bool:
    """Whether a line type is dashed or dotted, as those of centre lines and construction lines are."""
    if style == "bylayer":
        style = document.layers.get(layer).dxf.linetype if layer in document.layers else ""
    if _is(r"dash|dot|cent[er]{2}|hidden|phantom|divide|border|iso0[2-9]|iso1", style):
        return True
    defined = style and style in document.linetypes
    return bool(defined and len(document.linetypes.get(style).simplified_line_pattern()) > 1)


def _placed(
    entities: Any, outer: str, outer_style: str, hidden: set[str], depth: int
) -> Iterator[tuple[str, str, Any]]:
    """Each entity with its layer and line type. In a block, 0 and ByBlock stand for those of the copy."""
    for entity in entities:
        layer = entity.dxf.layer if entity.dxf.layer != "0" else outer
        style = entity.dxf.get("linetype", "bylayer").lower()
        style = outer_style if style == "byblock" else style
        yield layer, style, entity
        if entity.dxftype() == "INSERT" and not (
            entity.dxf.invisible or layer.casefold() in hidden
        ):
            if depth > _DEEPEST_BLOCK or entity.mcount > _MAX_ENTITIES:
                raise InputError("its blocks are nested too deeply or repeated too often.")
            for copy in entity.multi_insert() if entity.mcount > 1 else [entity]:
                yield layer, style, copy
                yield from _placed(copy.virtual_entities(), layer, style, hidden, depth + 1)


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
    # It would also make a line continuous if the file does not define its type.
    defined = {dict(tags).get("2", "").upper() for tags in entities if ("0", "LTYPE") in tags[:1]}
    if styles := sorted({value.upper() for code, value in marked if code == "6"} - defined - {""}):
        marks = [("100", "AcDbSymbolTableRecord"), ("100", "AcDbLinetypeTableRecord")]
        table = [tag for name in styles for tag in (("0", "LTYPE"), *marks, ("2", name))]
        marked[:0] = [("0", "SECTION"), ("2", "TABLES"), *table, ("0", "ENDSEC")]
    # The library drops the marks from a file of an old version, and reads it in an old encoding.
    version = [("9", "$ACADVER"), ("1", "AC1021")]
    if version[0] in marked:
        marked[marked.index(version[0]) : marked.index(version[0]) + 2] = version
    elif (header := ("2", "HEADER")) in marked:
        marked[marked.index(header) : marked.index(header) + 1] = [header, *version]
    else:
        marked[:0] = [("0", "SECTION"), header, *version, ("0", "ENDSEC")]
    return "".join(f"{code}\n{value}\n" for code, value in marked)
