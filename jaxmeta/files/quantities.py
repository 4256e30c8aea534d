"""Numbers with units, as people type them. A kind of quantity is named by its SI unit."""

import math
import re
import unicodedata
from decimal import Decimal
from typing import Any

from jaxmeta._errors import InputError
from jaxmeta.files.text import LOOKALIKES


def _spellings(*rows: tuple[float, str]) -> dict[str, float]:
    return {name: factor for factor, names in rows for name in names.split()}


_UNITS = {
    "m": _spellings(
        (1e-3, "mm millimeter millimetre millimeters millimetres"),
        (1e-6, "um micron microns micrometer micrometre micrometers micrometres"),
        (25.4e-6, "mil mils thou"),
        (25.4e-3, 'in inch inches "'),
        (35e-6, "oz"),  # Of copper on a square foot, as board shops round it.
        (1e-9, "nm"),
        (1e-2, "cm"),
        (1.0, "m meter metre meters metres"),
    ),
    "Hz": _spellings((1e9, "GHz"), (1e6, "MHz"), (1e3, "kHz"), (1.0, "Hz"), (1e12, "THz")),
    "rad": _spellings((math.pi / 180, "deg degree degrees ° o"), (1.0, "rad radian radians")),
    "S/m": _spellings((1.0, "S/m"), (1e-3, "mS/m"), (1e6, "MS/m"), (1e-6, "uS/m"), (100.0, "S/cm")),
    "ohm": _spellings((1.0, "ohm ohms"), (1e3, "kohm"), (1e-3, "mohm"), (1e6, "Mohm")),
    "F": _spellings((1e-12, "pF"), (1e-15, "fF"), (1e-9, "nF"), (1e-6, "uF"), (1.0, "F")),
    "H": _spellings((1e-9, "nH"), (1e-12, "pH"), (1e-6, "uH"), (1.0, "H")),
    "s": _spellings(
        (1e-9, "ns nanosecond nanoseconds"),
        (1e-12, "ps picosecond picoseconds"),
        (1e-15, "fs femtosecond femtoseconds"),
        (1e-6, "us"),
        (1.0, "s sec second seconds"),
    ),
    "eV": _spellings((1.0, "eV"), (1e-3, "meV")),
    "K": _spellings((1.0, "K kelvin kelvins")),
    "W/m2": _spellings(
        (1.0, "W/m2 W/m^2"),
        (1e4, "W/cm2 W/cm^2"),
        (10.0, "mW/cm2 mW/cm^2"),
        (1e3, "kW/m2 kW/m^2"),
        (1e-3, "mW/m2"),
    ),
    "dB": {"dB": 1.0},
    "": {"%": 0.01},
}
_EXAMPLES = {
    "m": "3 mm",
    "Hz": "10 GHz",
    "rad": "45 deg",
    "S/m": "0.2 S/m",
    "ohm": "50 ohm",
    "F": "0.6 pF",
    "H": "0.5 nH",
    "s": "2 ns",
    "eV": "0.4 eV",
    "K": "300 K",
    "W/m2": "1 W/cm2",
    "dB": "-10 dB",
}
_UNIT_OPTIONAL = ("", "S/m", "ohm")
_SHOWN = {
    "m": (("m", 1.0), ("mm", 1e-3), ("um", 1e-6), ("nm", 1e-9)),
    "Hz": (("THz", 1e12), ("GHz", 1e9), ("MHz", 1e6), ("Hz", 1.0)),
    "s": (("ns", 1e-9), ("ps", 1e-12), ("fs", 1e-15)),
    "rad": (("deg", math.pi / 180),),
    "F": (("nF", 1e-9), ("pF", 1e-12), ("fF", 1e-15)),
    "H": (("uH", 1e-6), ("nH", 1e-9), ("pH", 1e-12)),
}
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)\s*(.*)", re.DOTALL)


def quantity(value: Any, si: str) -> float:
    """The SI value of a number, or of text such as "3 mm"."""
    example = f'"{_EXAMPLES[si]}"' if si else "2.9"
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"{value!r:.60} is not a number. Write it like {example}.")
    text = unicodedata.normalize("NFKC", str(value).translate(LOOKALIKES)).strip()
    if re.search(r"\d,|,\d", text):
        raise InputError(
            f"the comma in {text!r:.60} is ambiguous. Use a point for decimals, and no separator "
            "for thousands."
        )
    # Foil is sold by fractions of an ounce.
    if ounces := re.fullmatch(r"(?i)([1-9])[/⁄]([1-9])\s*(oz.*)", text):
        text = f"{int(ounces[1]) / int(ounces[2])!r} {ounces[3]}"
    match = _NUMBER.fullmatch(text)
    if not match or not math.isfinite(float(match[1])):
        raise InputError(f"{text!r:.60} is not a finite number. Write it like {example}.")
    if match[2]:
        # In decimal, so that "0.076 mm" and "76 um" are the very same number.
        return float(Decimal(match[1]) * Decimal(repr(unit_factor(match[2], si))))
    if si not in _UNIT_OPTIONAL and (float(match[1]) != 0 or si == "dB"):
        raise InputError(f"{text} has no unit. Write it with one, like {example}.")
    return float(match[1])


def unit_factor(unit: Any, si: str) -> float:
    known = _UNITS[si]
    name = unicodedata.normalize("NFKC", str(unit)).replace("Âμ", "μ").replace(" ", "")
    name = re.sub("[μΜ]", "u", name).replace("Ω", "ohm").removesuffix(".")
    name = re.sub(
        r"(/|per)(sq|square|□|ft\^?2|sqft)$|(?<=oz)(cu|copper)$", "", name, flags=re.IGNORECASE
    )
    factors = (
        {known[name]}
        if name in known
        else {f for n, f in known.items() if n.lower() == name.lower()}
    )
    if len(factors) != 1:
        usual = {factor: name for name, factor in reversed(known.items())}
        remedy = f"Use {', '.join(reversed(usual.values()))}." if si else "Give a plain number."
        raise InputError(f"{unit!r:.40} is not a unit that fits here. {remedy}")
    return factors.pop()


def shown_unit(size: float, si: str) -> tuple[str, float]:
    """The unit in which an engineer would write a value of this size, and its factor."""
    choices = _SHOWN.get(si, ((si, 1.0),))
    fitting = [choice for choice in choices if abs(size or 1e-3) >= choice[1] * 0.2]
    return fitting[0] if fitting else choices[-1]


def show(value: float, si: str, digits: int = 5) -> str:
    unit, factor = shown_unit(value, si)
    return f"{value / factor:.{digits}g} {unit}".strip()
