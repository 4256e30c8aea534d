"""The variables, goals and tolerances of a design file."""

from typing import Any

from jaxmeta import goals
from jaxmeta._errors import InputError
from jaxmeta.design.documents.build_keys import read_laminate
from jaxmeta.design.documents.panel_keys import GOAL_KEYS, read_per_cell, read_surface_goal
from jaxmeta.design.variables import Tolerance, read_space
from jaxmeta.files.quantities import quantity
from jaxmeta.files.sections import Section, kind_of
from jaxmeta.structure.parameters import find
from jaxmeta.structure.stack import Stack

_INCIDENCE = ["type", "theta", "phi", "polarization"]
TOLERANCE_KEYS = ["name", "sigma", "within"]
KEYS_BY_TYPE = {
    "resonance": [*_INCIDENCE, "frequency", "q", "tolerance", "q_tolerance"],
    "mask": [*_INCIDENCE, "quantity", "order", "band", "above", "below", "points"],
    "widest_band": [*_INCIDENCE, "quantity", "order", "above", "below"],
    "target": [*_INCIDENCE, "quantity", "order", "frequency", "values", "tolerance"],
    "least_thickness": ["type"],
    "band_gap": ["type", "band"],
} | GOAL_KEYS


def read_goal(raw: Any) -> Any:
    kind = kind_of(raw, "type", KEYS_BY_TYPE)
    section = Section(raw, KEYS_BY_TYPE[kind])
    if kind in GOAL_KEYS:
        return read_surface_goal(kind, section)
    if kind == "band_gap":
        return goals.BandGap(band=section.numbers("band", "Hz"))
    if kind == "least_thickness":
        return goals.LeastThickness()
    options: dict[str, Any] = {
        key: section.numbers(key, "rad") for key in ("theta", "phi") if key in section
    }
    options["polarization"] = section.text("polarization", "te").strip().lower()
    if kind == "resonance":
        options |= section.given(frequency="Hz", q="", tolerance="", q_tolerance="")
        return goals.Resonance(**options)
    options["quantity"] = section.text("quantity")
    options["order"] = section.numbers("order", "", None)
    unit = "" if options["quantity"].strip().lower() == "absorption" else "dB"
    if kind == "target":
        frequency, values = section.numbers("frequency", "Hz"), section.numbers("values", unit)
        return goals.Target(
            **options,
            frequency=frequency,
            values=values,
            tolerance=section.number("tolerance", unit),
        )
    options |= section.given(above=unit, below=unit, points="")
    return (
        goals.Mask(**options, band=section.numbers("band", "Hz"))
        if kind == "mask"
        else goals.WidestBand(**options)
    )


def read_variables(top: Section, stack: Stack) -> dict[str, Any]:
    def variable(raw: Any) -> tuple[str, Any]:
        section = Section(raw, ["name", "bounds", "laminates", "states", "per_cell"])
        name = section.text("name")
        if section.flag("per_cell") or "states" in section:
            if "surface" not in top or "laminates" in section:
                raise InputError("per_cell and states are for the numbers of a [surface]'s cells.")
            return name, read_per_cell(section, stack)
        if ("bounds" in section) == ("laminates" in section):
            raise InputError("give bounds for a number, or laminates for a layer.")
        allowed = section.each("laminates", read_laminate) or section.numbers(
            "bounds", find(stack, name).unit
        )
        read_space(stack, {name: allowed})
        return name, allowed

    return _once_each(top.each("variable", variable))


def read_tolerances(top: Section, stack: Stack) -> dict[str, Tolerance]:
    def one(raw: Any) -> tuple[str, Tolerance]:
        section = Section(raw, TOLERANCE_KEYS)
        parameter = find(stack, section.text("name"))
        kinds = [kind for kind in ("sigma", "within") if kind in section]
        if len(kinds) != 1:
            raise InputError("give either sigma or within.")
        return parameter.name, section.get(
            kinds[0], lambda size: read_tolerance(kinds[0], size, parameter.unit)
        )

    return _once_each(top.each("tolerance", one))


def read_tolerance(kind: str, size: Any, unit: str) -> Tolerance:
    relative = str(size).strip().endswith("%")
    return Tolerance(**{kind: quantity(size, "" if relative else unit)}, relative=relative)


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{repeated[0]} is given twice. Give it once.")
    return dict(pairs)
