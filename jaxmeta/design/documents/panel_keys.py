"""The keys of a design file that describe a whole surface: its outline, its feed and its goals."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmeta import goals
from jaxmeta._errors import InputError
from jaxmeta.design.documents.outlines import read_shape, shape_keys
from jaxmeta.files.quantities import quantity
from jaxmeta.files.sections import Section, as_list, folded_key
from jaxmeta.files.text import FilePath, beside
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.outlines import Shape
from jaxmeta.structure.parameters import find
from jaxmeta.structure.stack import Stack
from jaxmeta.surfaces.feed import Feed
from jaxmeta.surfaces.files import read_cells
from jaxmeta.surfaces.surface import PerCell, Surface, sites_of
from jaxmeta.surfaces.table import axes_of_variables

_REGION = ["type", "band", "side", "theta", "phi", "below"]
GOAL_KEYS = {
    "beam": ["type", "band", "side", "theta", "phi", "above"],
    "focus": ["type", "band", "at", "above"],
    "gain_mask": [*_REGION, "above", "outside"],
    "cross_polarization": _REGION,
    "radar_cross_section": _REGION,
}
_LIMITED: dict[str, Any] = {
    "gain_mask": goals.GainMask,
    "cross_polarization": goals.CrossPolarization,
    "radar_cross_section": goals.RadarCrossSection,
}


def read_surface(
    raw: Any, stack: Stack, frequency: np.ndarray, lattice: Lattice | None, owner: FilePath
) -> Surface:
    """The outline is a word with a size, a shape's name with its keys, or a shape's own table."""
    keys = dict(Section(raw, raw if isinstance(raw, dict) else ()).raw)
    name = keys.pop("cells", None)
    kind = keys.pop("outline", keys.pop("shape", "rectangle"))
    if isinstance(kind, str) and folded_key(kind) in ("circle", "rectangle"):
        size = Section(keys, ["outline", "size", "cells"]).numbers("size", "m")
        surface = Surface(folded_key(kind), size=size, period=lattice)
    else:
        keys |= kind if isinstance(kind, dict) else {"shape": kind}
        shape = read_shape(Section(keys, shape_keys(keys)), owner, 1.0)
        if not isinstance(shape, Shape):
            raise InputError("a surface's outline must be a plain shape.")
        surface = Surface(shape, period=lattice)
    sites = sites_of(surface, stack, frequency)
    if name is None:
        return surface
    return replace(surface, cells=read_cells(beside(owner, str(name)), stack, sites))


def read_feed(raw: Any, owner: FilePath) -> Feed:
    section = Section(raw, ["at", "q", "file", "polarization"])
    return Feed(
        at=section.numbers("at", "m"),
        q=section.number("q", "", None),
        file=beside(owner, section.text("file")) if "file" in section else None,
        polarization=section.text("polarization", None),
    )


def read_per_cell(section: Section, stack: Stack) -> PerCell:
    name = section.text("name")

    def state(raw: Any) -> Any:
        if not isinstance(raw, dict):
            return quantity(raw, find(stack, name).unit)
        return {key: quantity(own, find(stack, f"{name}.{key}").unit) for key, own in raw.items()}

    allowed = PerCell(
        bounds=section.numbers("bounds", find(stack, name).unit) if "bounds" in section else None,
        states=section.get("states", lambda raw: list(map(state, as_list(raw))), None),
    )
    axes_of_variables(stack, {name: allowed})
    return allowed


def read_surface_goal(kind: str, section: Section) -> Any:
    options: dict[str, Any] = {"band": section.numbers("band", "Hz", None)}
    levels = {key: section.get(key, _level) for key in ("above", "below") if key in section}
    options |= {key: value for key, (value, _) in levels.items()}
    if kind == "focus":
        return goals.Focus(at=section.numbers("at", "m"), **options)
    options["side"] = section.text("side", "front")
    relative = {is_relative for _, is_relative in levels.values()}
    if kind == "beam":
        options |= section.given(theta="rad", phi="rad")
        return goals.Beam(**options)
    if len(relative) > 1:
        raise InputError("give both limits in dB, or both in dBi.")
    options |= {key: section.numbers(key, "rad") for key in ("theta", "phi") if key in section}
    return _LIMITED[kind](**options, **section.given(outside="rad"), relative=True in relative)


def _level(raw: Any) -> tuple[float, bool]:
    """Its decibels, and whether they are from a reference and not absolute."""
    text, absolute = re.subn(r"(?i)(?<=db)(ic?|sm)\s*$", "", str(raw))
    if not re.search(r"(?i)db", text):
        raise InputError(
            'give the level a unit: "dBi" or "dBsm", or "dB" from the beam or a plate.'
        )
    return quantity(text, "dB"), not absolute
