"""Lattices and the items of a stack other than sheets, as design files and training lists give them."""

from typing import Any

from jaxmeta._errors import InputError, located
from jaxmeta.files.material_tables import read_material
from jaxmeta.files.quantities import unit_factor
from jaxmeta.files.sections import Section, kind_of
from jaxmeta.files.text import FilePath, beside
from jaxmeta.structure.conductors import Graphene, metal
from jaxmeta.structure.fixture import Fixture
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.materials import (
    Debye,
    Drude,
    Lorentz,
    Material,
    MaterialTable,
    WidebandDebye,
)
from jaxmeta.structure.stack import Ground, HalfSpace, Item, Layer

ITEM_TYPES = ("layer", "sheet", "halfspace", "ground")
_MEDIUM = {"eps_r": "", "tan_delta": "", "conductivity": "S/m", "mu_r": "", "tan_delta_m": ""}
_LAYER = {"thickness": "m", "eps_z": "", "tan_delta_z": ""}
LATTICE_KEYS = ["period", "angle"]
_LAWS: dict[str, tuple[Any, dict[str, str]]] = {
    "debye": (Debye, {"strength": "", "frequency": "Hz"}),
    "lorentz": (Lorentz, {"strength": "", "frequency": "Hz", "damping": "Hz"}),
    "drude": (Drude, {"frequency": "Hz", "damping": "Hz"}),
}
_BULK = ("wideband_debye", *_LAWS, "table")


def read_lattice(raw: Any) -> Lattice:
    section = Section(raw, LATTICE_KEYS)
    return Lattice.checked(read_period(section), **section.given(angle="rad"))


def read_fixture(raw: Any) -> Fixture | None:
    kind = kind_of(raw, "type", ("free_space", "coax", "waveguide"))
    if kind == "waveguide":
        section = Section(raw, ["type", "name", "size"])
        if ("name" in section) == ("size" in section):
            raise InputError('give the guide\'s size, or else its name, as in name = "WR-90".')
        return Fixture.waveguide(section.text("name", None) or section.numbers("size", "m"))
    section = Section(raw, ["type", *["impedance"] * (kind == "coax")])
    return Fixture.coax(**section.given(impedance="ohm")) if kind == "coax" else None


def plain_item_keys(kind: str) -> list[str]:
    """Those of a layer, a half-space or a ground plane."""
    if kind == "ground":
        return ["type", "name"]
    of_layer = ["laminate", *_LAYER] * (kind == "layer")
    return ["type", "name", *of_layer[:2], *_MEDIUM, *of_layer[2:], "material", "mu_material"]


def read_plain_item(raw: Any, owner: FilePath) -> Item:
    kind = kind_of(raw, "type", ITEM_TYPES)
    section, units = Section(raw, plain_item_keys(kind)), _MEDIUM | _LAYER
    if kind == "ground":
        return Ground(name=read_name(section))
    numbers: dict[str, Any] = read_medium(section, owner) | section.given(**units)
    numbers["name"] = read_name(section)
    if kind == "layer":
        numbers["thickness"] = section.number("thickness", "m")
        return Layer(**numbers, laminate=section.text("laminate", None))
    return HalfSpace(**numbers)


def read_medium(section: Section, owner: FilePath) -> dict[str, Any]:
    return {
        key: section.get(key, lambda raw: _material(raw, owner))
        for key in ("material", "mu_material")
        if key in section
    } | section.given(**_MEDIUM)


def read_name(section: Section) -> str | None:
    return section.text("name", "").strip() or None


def read_period(section: Section) -> Any:
    periods = section.numbers("period", "m")
    return periods[0] if len(periods) == 1 else periods


def read_sheet_material(raw: Any, owner: FilePath) -> Material | Graphene:
    if isinstance(raw, str) or kind_of(raw, "type", ("graphene", *_BULK)) != "graphene":
        return _material(raw, owner)
    section = Section(raw, ["type", "chemical_potential", "relaxation_time", "temperature"])
    return Graphene(
        chemical_potential=section.number("chemical_potential", "eV"),
        relaxation_time=section.number("relaxation_time", "s"),
        **section.given(temperature="K"),
    )


def _material(raw: Any, owner: FilePath) -> Material:
    if isinstance(raw, str):
        return metal(raw)
    kind = kind_of(raw, "type", _BULK)
    if kind in _LAWS:
        law, units = _LAWS[kind]
        section = Section(raw, ["type", "at_infinity", *units])
        needed = {key: section.number(key, si) for key, si in units.items()}
        return law(**needed, **section.given(at_infinity=""))
    if kind == "wideband_debye":
        section = Section(raw, ["type", "eps_r", "tan_delta", "frequency", "low", "high"])
        return WidebandDebye(
            eps_r=section.number("eps_r"),
            tan_delta=section.number("tan_delta"),
            frequency=section.number("frequency", "Hz"),
            **section.given(low="Hz", high="Hz"),
        )
    if "file" in raw:
        section = Section(raw, ["type", "file", "unit"])
        path = beside(owner, section.text("file"))
        unit = section.get("unit", lambda name: unit_factor(name, "Hz"), None)
        with located(str(path)):
            return MaterialTable(**read_material(path, unit))
    optional = ("tan_delta", "mu_r", "tan_delta_m")
    section = Section(raw, ["type", "frequency", "eps_r", *optional, "file"])
    lists = {key: section.numbers(key) for key in optional if key in section}
    return MaterialTable(
        frequency=section.numbers("frequency", "Hz"),
        eps_r=section.numbers("eps_r"),
        **{key: values if len(values) > 1 else values[0] for key, values in lists.items()},
    )
