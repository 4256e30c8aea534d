"""Laminates, bond films and foams that can be bought, by name.

The figures are typical ones, from the public tables that `source` names. None was checked against the
maker's present data sheet, so do that before ordering. Where a maker gives both, ε_r is the design value.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from jaxmeta._errors import unknown_name
from jaxmeta.units import GHz, mil, mm


@dataclass(frozen=True, kw_only=True)
class Laminate:
    """A material that is stocked in some thicknesses, in metres.

    Attributes:
        eps_r, tan_delta: Its relative permittivity and its loss tangent.
        source: Where its figures come from.
    """

    name: str
    eps_r: float
    thicknesses: Sequence[float]
    tan_delta: float = 0.0
    frequency: float | None = None
    """At which `eps_r` and `tan_delta` are quoted. They are taken to hold at every frequency."""
    source: str = ""


_GUIDE = "Rogers' selector guide for thicknesses; "
_EMERGE = "EMerge's library (emsutil 1.1.4)"
_FILTSYN = "FiltSyn's table of Rogers data sheets"
_RFVIEW = "RF View's component guide"
_QUOTED = "the data sheet, as quoted in a public table of antenna substrates"
_BONDPLY = "Rogers' RO4400 data sheet, as quoted in two public stack-ups"
_BOTH = f"{_EMERGE}; {_FILTSYN}"
_TMM = 15, 20, 25, 30, 50, 60, 100

# The name, ε_r, tan δ, their frequency in GHz, the thicknesses, their unit, and the source.
_TABLE: list[tuple[str, float, float, float, Sequence[float], float, str]] = [
    ("RT/duroid 5880", 2.20, 0.0009, 10, (5, 10, 15, 20, 31, 62, 125), mil, _BOTH),
    ("RT/duroid 5870", 2.33, 0.0012, 10, (5, 10, 15, 20, 31, 62, 125), mil, _BOTH),
    ("RT/duroid 6002", 2.94, 0.0012, 10, (5, 10, 20, 30, 60), mil, _BOTH),
    ("RT/duroid 6010", 10.2, 0.0023, 10, (10, 25, 50, 75), mil, _BOTH),
    ("RO3003", 3.00, 0.0010, 10, (5, 10, 20, 30, 60), mil, _GUIDE + _FILTSYN),
    ("RO3006", 6.15, 0.0020, 10, (5, 10, 25, 50), mil, _GUIDE + _BOTH),
    ("RO3010", 10.2, 0.0022, 10, (5, 10, 25, 50), mil, _GUIDE + _BOTH),
    ("RO4003C", 3.55, 0.0027, 10, (8, 12, 16, 20, 32, 60), mil, _GUIDE + _RFVIEW),
    ("RO4350B", 3.66, 0.0037, 10, (4, 6.6, 10, 13.3, 16.6, 20, 30), mil, _GUIDE + _RFVIEW),
    ("TMM3", 3.27, 0.0020, 10, _TMM, mil, _BOTH),
    ("TMM4", 4.50, 0.0020, 10, _TMM, mil, _BOTH),
    ("TMM6", 6.00, 0.0023, 10, (15, 25, 50, 75, 100), mil, _BOTH),
    ("TLY-5", 2.20, 0.0009, 10, (5, 10, 20, 31, 62), mil, f"{_EMERGE}; {_QUOTED}"),
    ("CuClad 217", 2.17, 0.0009, 10, (10, 20, 31, 62), mil, f"{_EMERGE}; {_QUOTED}"),
    ("I-Tera MT40", 3.45, 0.0031, 10, (0.13, 0.25, 0.51, 0.76, 1.52), mm, _QUOTED),
    ("Megtron 6", 3.60, 0.0040, 12, (0.1, 0.2, 0.4, 0.8, 1.6), mm, _QUOTED),
    ("FR-4", 4.30, 0.020, 1, (0.2, 0.4, 0.8, 1.0, 1.6, 2.4, 3.2), mm, _QUOTED),
    ("RO4450F", 3.52, 0.004, 10, (4,), mil, _BONDPLY),
    ("Kapton", 3.40, 0.008, 1, (0.025, 0.05, 0.075, 0.1, 0.125), mm, _QUOTED),
    ("LCP", 3.00, 0.0025, 10, (0.025, 0.05, 0.1, 0.2), mm, _QUOTED),
    ("Rohacell 51 HF", 1.065, 0.0017, 10, (1, 2, 3, 5, 8, 10), mm, _QUOTED),
    ("PP foam", 1.15, 0.0008, 2.4, (1, 2, 3, 5), mm, _QUOTED),
]
CATALOGUE = {
    name: Laminate(
        name=name,
        eps_r=eps_r,
        tan_delta=tan_delta,
        frequency=gigahertz * GHz,
        thicknesses=tuple(float(f"{size * unit:.9g}") for size in sizes),
        source=source,
    )
    for name, eps_r, tan_delta, gigahertz, sizes, unit, source in _TABLE
}


def laminate(name: str) -> Laminate:
    """The catalogue's laminate of this name. Case, spaces, punctuation and the maker do not matter."""
    by_folded = {_folded(known): entry for known, entry in CATALOGUE.items()}
    if (entry := by_folded.get(_folded(str(name)))) is None:
        raise unknown_name("laminate", str(name), CATALOGUE)
    return entry


def _folded(name: str) -> str:
    return re.sub(
        r"^(rogers|taconic|isola|panasonic|arlon)?(rt|duroid)*",
        "",
        re.sub(r"[\W_]", "", name.casefold()),
    )
