"""The sheets of a design file."""

from typing import Any

from jaxmeta._errors import InputError
from jaxmeta.compact.circuit import Circuit
from jaxmeta.design.documents.outlines import SHAPES, read_shape, shape_keys
from jaxmeta.files.quantities import show
from jaxmeta.files.sections import Section, kind_of
from jaxmeta.files.text import FilePath, beside
from jaxmeta.numerics.arrays import with_fields
from jaxmeta.structure.film import Film
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.loads import MAX_LOADS, Load
from jaxmeta.structure.parameters import si_unit
from jaxmeta.structure.reading import (
    ITEM_TYPES,
    plain_item_keys,
    read_medium,
    read_name,
    read_period,
    read_plain_item,
    read_sheet_material,
)
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Item
from jaxmeta.structure.vias import MAX_VIAS, Via

FILM_NUMBERS = ["sheet_resistance", "sheet_reactance", "conductivity", "metal_thickness"]
_NUMBERS = [*FILM_NUMBERS, "roughness", "thickness", "etch", "lattice_rotation"]
_UNITS = {key: si_unit(key) for key in _NUMBERS} | {"harmonics": ""}
SHEET_KEYS = [
    "type",
    "name",
    "aperture",
    "current",
    "accuracy",
    "period",
    "fill",
    "material",
    "loads",
    "vias",
    *_UNITS,
]
_PARTS = {"resistance": "ohm", "inductance": "H", "capacitance": "F"}


def item_keys(raw: Any) -> list[str]:
    """The keys that an item may have, which its type and its shape decide."""
    if (kind := kind_of(raw, "type", ITEM_TYPES)) != "sheet":
        return plain_item_keys(kind)
    if "model" in raw:
        return ["type", "name", "model", "period"]
    if _is_film(raw):
        return ["type", "name", "shape", "material", *FILM_NUMBERS]
    return [*SHEET_KEYS[:2], *shape_keys(raw), *SHEET_KEYS[2:]]


def read_item(raw: Any, lattice: Lattice | None, owner: FilePath) -> Item:
    if kind_of(raw, "type", ITEM_TYPES) != "sheet":
        return read_plain_item(raw, owner)
    section = Section(raw, item_keys(raw))
    if "model" in raw:
        return _model(section, lattice, owner)
    if _is_film(raw):
        return _film(section, owner)
    options = sheet_options(section, lattice, owner)
    first_period = Lattice.checked(options["period"]).first
    return Sheet(read_shape(section, owner, first_period), **options)


def sheet_options(section: Section, lattice: Lattice | None, owner: FilePath) -> dict[str, Any]:
    """All the arguments of a `Sheet` but its shape."""
    options: dict[str, Any] = section.given(**_UNITS)
    options |= {key: section.text(key) for key in ("current", "accuracy") if key in section}
    if lattice is not None:
        options |= {"period": (lattice.first, lattice.second), "lattice_angle": lattice.angle}
    if "period" in section:
        options["period"] = read_period(section)
    if "period" not in options:
        raise InputError('a sheet needs a period. Add a [lattice] table with period = "10 mm".')
    fill_keys = "eps_r", "tan_delta", "conductivity", "material"
    return options | {
        "fill": section.get("fill", lambda raw: read_medium(Section(raw, fill_keys), owner), None),
        "material": section.get("material", lambda raw: read_sheet_material(raw, owner), None),
        "loads": section.each("loads", lambda raw: _load(raw, owner), MAX_LOADS),
        "vias": section.each("vias", _via, MAX_VIAS),
        "aperture": section.flag("aperture"),
        "name": read_name(section),
    }


def _is_film(raw: Any) -> bool:
    return kind_of(raw, "shape", (*SHAPES, "film")) == "film"


def _film(section: Section, owner: FilePath) -> Film:
    return Film(
        material=section.get("material", lambda raw: read_sheet_material(raw, owner), None),
        name=read_name(section),
        **section.given(**{key: _UNITS[key] for key in FILM_NUMBERS}),
    )


def _load(raw: Any, owner: FilePath) -> Load:
    section = Section(raw, ["name", "at", "size", "along", "connection", "file", *_PARTS])
    return Load(
        at=section.numbers("at", "m", (0.0, 0.0)),
        size=section.numbers("size", "m"),
        along=section.text("along"),
        connection=section.text("connection", "series"),
        file=beside(owner, section.text("file")) if "file" in section else None,
        name=read_name(section),
        **section.given(**_PARTS),
    )


def _via(raw: Any) -> Via:
    section = Section(raw, ["name", "at", "diameter", "to", "connection", *_PARTS])
    return Via(
        at=section.numbers("at", "m", (0.0, 0.0)),
        diameter=section.number("diameter", "m"),
        to=section.text("to", None),
        connection=section.text("connection", "series"),
        name=read_name(section),
        **section.given(**_PARTS),
    )


def _model(section: Section, lattice: Lattice | None, owner: FilePath) -> Item:
    model = Circuit.load(beside(owner, section.text("model")))
    if "period" in section:
        lattice = Lattice.checked(read_period(section), model.lattice.angle)
    if lattice is not None and not lattice.matches(model.lattice):
        raise InputError(
            f"the model was fitted for a period of {show(model.lattice.first, 'm')} by "
            f"{show(model.lattice.second, 'm')}, and the lattice differs. Correct or remove [lattice]."
        )
    return with_fields(model, name=read_name(section))
