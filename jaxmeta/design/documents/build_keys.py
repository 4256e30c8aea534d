"""The [build] table of a specification: what a stack may be made of."""

from typing import Any, NamedTuple

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.files.quantities import show
from jaxmeta.files.sections import Section
from jaxmeta.structure.laminates import Laminate, laminate
from jaxmeta.structure.stack import MAX_SHEETS

_USUAL_SHEETS, _USUAL_FEATURE = 3, 0.15e-3
BUILD_KEYS = [
    "laminates",
    "max_sheets",
    "max_thickness",
    "min_feature",
    "ground",
    "sheet_resistance",
]
_LAMINATE_KEYS = ["name", "eps_r", "tan_delta", "thicknesses"]


class Supply(NamedTuple):
    """A laminate, and the thicknesses in which it can be had."""

    laminate: Laminate
    is_any_between: bool  # Whether its two thicknesses are the ends of a range.


class Build(NamedTuple):
    supplies: tuple[Supply, ...]
    max_sheets: int
    max_thickness: float  # Of the whole stack. It may be infinite.
    min_feature: float  # The narrowest trace and gap.
    ground: bool
    sheet_resistance: tuple[float, float] | None  # Without a range, every sheet is copper.


def read_build(raw: Any) -> Build:
    section = Section(raw, BUILD_KEYS)
    supplies = section.each("laminates", _supply, 100)
    if not supplies:
        raise InputError(
            'there is nothing to build with. List some, as in laminates = ["RO4003C"].'
        )
    sizes = section.given(max_thickness="m", min_feature="m")
    sizes = {key: _checks.dimension(key, size) for key, size in sizes.items()}
    thinnest = min(min(supply.laminate.thicknesses) for supply in supplies)
    if (limit := sizes.get("max_thickness", float("inf"))) < thinnest:
        raise InputError(
            f"no stack can be built: max_thickness is {show(limit, 'm')}, and the thinnest of the "
            f"laminates is {show(thinnest, 'm')}. Raise it, or list a thinner one."
        )
    return Build(
        tuple(supplies),
        _checks.count("max_sheets", section.number("max_sheets", "", _USUAL_SHEETS), 0, MAX_SHEETS),
        limit,
        sizes.get("min_feature", _USUAL_FEATURE),
        section.flag("ground"),
        _range(section, "sheet_resistance", "ohm") if "sheet_resistance" in section else None,
    )


def read_laminate(raw: Any) -> Laminate:
    """Without an eps_r, its name is looked up in the catalogue, which fills in whatever is left out."""
    section = Section({"name": raw} if isinstance(raw, str) else raw, _LAMINATE_KEYS)
    name = section.text("name")
    known = {"name": name} if "eps_r" in section else vars(laminate(name))
    given: dict[str, Any] = section.given(eps_r="", tan_delta="")
    if "thicknesses" in section or "thicknesses" not in known:
        given["thicknesses"] = section.numbers("thicknesses", "m")
    return Laminate(**(known | given))


def _supply(raw: Any) -> Supply:
    is_range = isinstance(raw, dict) and "thickness" in raw
    if is_range:
        section = Section(raw, [*_LAMINATE_KEYS, "thickness"])
        if "thicknesses" in section:
            raise InputError("give either a list of thicknesses, or a range as thickness.")
        ends = [f"{end!r} m" for end in _range(section, "thickness", "m")]
        raw = {key: raw[key] for key in raw if key != "thickness"} | {"thicknesses": ends}
    stocked = read_laminate(raw)
    _checks.positive("eps_r", stocked.eps_r), _checks.non_negative("tan_delta", stocked.tan_delta)
    if not len(_checks.positive("thicknesses", stocked.thicknesses)):
        raise InputError("it has no thickness. List those in stock.")
    return Supply(stocked, is_range)


def _range(section: Section, key: str, unit: str) -> tuple[float, float]:
    ends = _checks.positive(key, section.numbers(key, unit))
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise InputError(f"{key} is one value, or a lower and then a higher one.")
    return float(ends[0]), float(ends[-1])
