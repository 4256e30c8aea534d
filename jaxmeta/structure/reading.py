"""Lattices and the items of a stack other than sheets, as design files and training lists give them."""

from typing import Any

from jaxmeta._errors import located
from jaxmeta.files.quantities import unit_factor
from jaxmeta.files.samples import read_material
from jaxmeta.files.sections import Section, kind_of
from jaxmeta.files.text import FilePath, beside
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.materials import Material, MaterialTable, WidebandDebye
from jaxmeta.structure.stack import Ground, HalfSpace, Item, Layer

ITEM_TYPES = ("layer", "sheet", "halfspace", "ground")
_MEDIUM = {"eps_r": "", "tan_delta": "", "conductivity": "S/m", "mu_r": ""}


def read_lattice(raw: Any) -> Lattice:
    section = Section(raw, ["period", "angle"])
    return Lattice.checked(read_period(section), **section.given(angle="rad"))


def read_plain_item(raw: Any, owner: FilePath) -> Item:
    kind = kind_of(raw, "type", ITEM_TYPES)
    if kind == "ground":
        return Ground(name=read_name(Section(raw, ["type", "name"])))
    units = _MEDIUM | (
        {"thickness": "m", "eps_z": "", "tan_delta_z": ""} if kind == "layer" else {}
    )
    section = Section(raw, ["type", "name", *units, "material"])
    numbers: dict[str, Any] = read_medium(section, owner) | section.given(**units)
    numbers["name"] = read_name(section)
    if kind == "layer":
        numbers["thickness"] = section.number("thickness", "m")
        return Layer(**numbers)
    return HalfSpace(**numbers)


def read_medium(section: Section, owner: FilePath) -> dict[str, Any]:
    return {
        "material": section.get("material", lambda raw: _material(raw, owner), None),
        **section.given(**_MEDIUM),
    }


def read_name(section: Section) -> str | None:
    return section.text("name", "").strip() or None


def read_period(section: Section) -> Any:
    periods = section.numbers("period", "m")
    return periods[0] if len(periods) == 1 else periods


def _material(raw: Any, owner: FilePath) -> Material:
    if kind_of(raw, "type", ("wideband_debye", "table")) == "wideband_debye":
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
    section = Section(raw, ["type", "frequency", "eps_r", "tan_delta", "file"])
    eps_r, tan_delta = section.numbers("eps_r"), section.numbers("tan_delta", default=[0.0])
    return MaterialTable(
        frequency=section.numbers("frequency", "Hz"),
        eps_r=eps_r,
        tan_delta=tan_delta if len(tan_delta) > 1 else tan_delta[0],
    )
