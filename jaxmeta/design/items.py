"""The items of a stack, as design and training files list them."""

from typing import Any

from jaxmeta._errors import InputError
from jaxmeta.design.outlines import read_shape, shape_keys
from jaxmeta.files.quantities import show
from jaxmeta.files.sections import Section, kind_of
from jaxmeta.files.text import FilePath, beside
from jaxmeta.numerics.trees import with_fields
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.materials import Material, MaterialTable, WidebandDebye
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Ground, HalfSpace, Item, Layer

ITEM_TYPES = ("layer", "sheet", "halfspace", "ground")
_MEDIUM = {"eps_r": "", "tan_delta": "", "conductivity": "S/m", "mu_r": ""}
_METAL = {"sheet_resistance": "ohm", "conductivity": "S/m", "metal_thickness": "m", "harmonics": ""}
_SHEET = ["type", "name", "aperture", "current", "accuracy", "period", *_METAL]


def read_lattice(raw: Any) -> Lattice:
    section = Section(raw, ["period", "angle"])
    return Lattice.checked(_period(section), **section.given(angle="rad"))


def read_item(raw: Any, lattice: Lattice | None, owner: FilePath) -> Item:
    kind = kind_of(raw, "type", ITEM_TYPES)
    if kind == "sheet":
        return _model(raw, lattice, owner) if "model" in raw else _sheet(raw, lattice, owner)
    if kind == "ground":
        return Ground(name=_name(Section(raw, ["type", "name"])))
    thickness = ["thickness"] if kind == "layer" else []
    section = Section(raw, ["type", "name", *thickness, *_MEDIUM, "material"])
    numbers: dict[str, Any] = section.given(**_MEDIUM) | {
        key: section.number(key, "m") for key in thickness
    }
    material = section.get("material", lambda raw: _material(raw, owner), None)
    return (Layer if thickness else HalfSpace)(**numbers, material=material, name=_name(section))


def _name(section: Section) -> str | None:
    return section.text("name", "").strip() or None


def _period(section: Section) -> Any:
    periods = section.numbers("period", "m")
    return periods[0] if len(periods) == 1 else periods


def _sheet(raw: Any, lattice: Lattice | None, owner: FilePath) -> Sheet:
    section = Section(raw, [*_SHEET, *shape_keys(raw)])
    options: dict[str, Any] = section.given(**_METAL)
    options |= {key: section.text(key) for key in ("current", "accuracy") if key in section}
    if lattice is not None:
        options |= {"period": (lattice.first, lattice.second), "lattice_angle": lattice.angle}
    if "period" in section:
        options["period"] = _period(section)
    if "period" not in options:
        raise InputError('a sheet needs a period. Add a [lattice] table with period = "10 mm".')
    shape = read_shape(section, owner)
    return Sheet(shape, aperture=section.flag("aperture"), name=_name(section), **options)


def _model(raw: Any, lattice: Lattice | None, owner: FilePath) -> Item:
    from jaxmeta.compact.model_file import read_model

    section = Section(raw, ["type", "name", "model", "period"])
    model = read_model(beside(owner, section.text("model")))
    if "period" in section:
        lattice = Lattice.checked(_period(section), model.lattice.angle)
    if lattice is not None and not lattice.matches(model.lattice):
        raise InputError(
            f"the model was fitted for a period of {show(model.lattice.first, 'm')} by "
            f"{show(model.lattice.second, 'm')}, and the lattice differs. Correct or remove [lattice]."
        )
    return with_fields(model, name=_name(section))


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
        from jaxmeta.files.samples import read_material

        return read_material(beside(owner, Section(raw, ["type", "file"]).text("file")))
    section = Section(raw, ["type", "frequency", "eps_r", "tan_delta", "file"])
    eps_r, tan_delta = section.numbers("eps_r"), section.numbers("tan_delta", default=[0.0])
    return MaterialTable(
        frequency=section.numbers("frequency", "Hz"),
        eps_r=eps_r,
        tan_delta=tan_delta if len(tan_delta) > 1 else tan_delta[0],
    )
