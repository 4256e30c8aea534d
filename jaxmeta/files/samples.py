"""Sampled currents and material tables, from CSV or text with named columns."""

import re
from typing import Any

import numpy as np

from jaxmeta._errors import InputError, located
from jaxmeta.files.abscissas import frequencies_in
from jaxmeta.files.columns import Column, read_table
from jaxmeta.files.headings import POWER_OF_TEN, NotUnderstood, exponent_of, spare_words, words_in
from jaxmeta.files.notes import Note, listed, report
from jaxmeta.files.quantities import unit_factor
from jaxmeta.files.text import FilePath

_REMEDY = 'Name the columns "frequency [GHz]", "eps_r" and "tan_delta".'
_VOCABULARY = {
    "eps": r"e|er|eps|epsr|epsilon|ε|εr|ϵ|dk|permittivity|dielectric",
    "mu": r"u|ur|mu|mur|μ|μr|permeability|magnetic|m",
    "tangent": r"tan|tand|tandelta|tanδ|tg|tgδ|tangent|td|df|dissipation|losstangent",
    "imaginary": r"im|imag|imaginary|i",
    "loss": r"loss",
    "plain": r"re|real|r|rel|relative|constant|const|factor|delta|δ|d|electric",
}
_FRACTIONS = {"%": 1e-2, "percent": 1e-2, "‰": 1e-3, "mrad": 1e-3, "ppm": 1e-6}
_ROUNDING = 0.02  # By which a loss that is given twice may differ from itself.


def read_current(path: FilePath, unit: float | None) -> tuple[np.ndarray, ...]:
    """x and y in metres, then Jx and Jy, which may each have a real and an imaginary column."""
    with located(str(path)):
        table = read_table(path)
        if not any(table.headings) and len(table.numeric) == 4:
            table = table.named(["x", "y", "Jx", "Jy"])
        notes: list[Note] = []
        found: dict[str, np.ndarray] = {}
        units = set()
        for column in table.columns:
            name = column.heading.lower()
            place = re.fullmatch(r"([xy])(?:[\[(/_ ]+([^\W\d_]+)\s*[\])]?)?", name)
            current = re.fullmatch(
                r"(?:(re|im)\w*\W*)?j_?([xy])[\W_]*?(?:(re|im)[a-z]*)?\W*?([\[(][^()]*[\])])?", name
            )
            if not (column.is_numeric and (place or current)):
                notes.append(column.left_out("it is not x, y, or a part of Jx or Jy"))
                continue
            if place:
                key, factor = place[1], unit_factor(place[2], "m") if place[2] else unit
                if factor is None:
                    raise InputError(f'the column {key} has no unit. Head it like "{key} [mm]".')
            elif current:
                key, factor = f"{current[1] or current[3] or 're'}(J{current[2]})", 1.0
                units.add((current[4] or "").strip("[]() "))
            if key in found or len(units - {""}) > 1:
                raise InputError(f"{key} is given twice, or the currents differ in their units.")
            found[key] = column.whole() * factor
        if missing := [key for key in ("x", "y", "re(Jx)", "re(Jy)") if key not in found]:
            raise InputError(
                f'no column is {missing[0]}. Head them "x [mm]", "y [mm]", "Jx" and "Jy", or give '
                "re(Jx) and im(Jx) for a complex current."
            )
    report(path, notes)
    currents = (found[f"re(J{axis})"] + 1j * found.get(f"im(J{axis})", 0) for axis in "xy")
    return found["x"], found["y"], *currents


def read_material(path: FilePath, unit: float | None = None) -> dict[str, Any]:
    """The arguments of a `MaterialTable`. `unit` is that of frequencies whose heading has none."""
    notes: list[Note] = []
    found: dict[tuple[str, str], np.ndarray] = {}
    served = frequencies_in(read_table(path), notes, _REMEDY, unit)
    for column, own in served:
        meaning = _meaning(column, notes)
        if meaning is None:
            continue
        if not found:
            frequency = own
        if meaning[:2] in found or not np.array_equal(own, frequency):
            raise InputError(
                f"{column.heading!r:.80} repeats a quantity, or has frequencies of its own. Keep one "
                "column of each, at the same frequencies."
            )
        found[meaning[:2]] = column.whole() * meaning[2]
    if ("eps", "real") not in found:
        raise InputError(f"{listed(notes) or 'no column is the permittivity'}. {_REMEDY}")
    table = {"frequency": frequency}
    for kind, real, tangent in (("eps", "eps_r", "tan_delta"), ("mu", "mu_r", "tan_delta_m")):
        parts = {part: values for (own, part), values in found.items() if own == kind}
        if parts:
            table[real] = parts.get("real", np.ones(len(frequency)))
            table[tangent] = _loss_tangent(table[real], parts, tangent, notes)
    report(path, notes)
    return table


def _meaning(column: Column, notes: list[Note]) -> tuple[str, str, float] | None:
    """ε or μ; "real", "imaginary" or "tangent"; and the factor on the column's numbers."""
    name = re.sub("[′’`]", "'", column.heading.lower()).replace('"', "''")
    name = re.sub(r"\[(1|-)?\]|\((1|-)\)|(?<=[a-z])-(?=[a-z])", " ", name)
    scale, factor = POWER_OF_TEN.search(name), 1.0
    if scale:
        # A loss is small, so "×10⁴" and "×10⁻⁴" can only mean the same.
        name, factor = name.replace(scale[0], " "), 10.0 ** -abs(exponent_of(scale))
    for word, fraction in _FRACTIONS.items():
        name, factor = name.replace(word, " "), factor * (fraction if word in name else 1)
    name = re.sub(r"(?<![a-z])(e|eps|epsilon|ε|mu|μ)_?([12])(?!\d)", _with_primes, name)
    meanings = {
        word: next((key for key, own in _VOCABULARY.items() if re.fullmatch(own, word)), None)
        for word in words_in(name)
    }
    kinds = set(meanings.values())
    is_doubt = re.search(r"^u\s*\(|sigma|uncert|std|±|(?<![a-z])err", name)
    if not column.is_numeric or is_doubt or not kinds & {"eps", "mu", "tangent", "loss"}:
        notes.append(column.left_out("it is no permittivity or permeability", bool(is_doubt)))
        return None
    is_ratio = re.fullmatch(r"\W*\w+''\s*/\s*\w+'\W*", name)
    is_imaginary = "''" in name or "imaginary" in kinds or "loss" in kinds
    part = "tangent" if "tangent" in kinds or is_ratio else "imaginary" if is_imaginary else "real"
    spare = [word for word, meaning in meanings.items() if meaning is None]
    if (
        re.search(r"[-+*^×|]|(?<![\w.])\d" + "|/" * (not is_ratio), name)
        or (part == "real" and factor != 1)
        or {"x", "y", "z", "xx", "yy", "zz", "abs", "mag", "eff", "db"} & set(spare)
        or ("loss" in kinds and not {"factor", "tangent", "tan"} & set(meanings))
    ):
        raise InputError(f"{NotUnderstood(column.heading)}. {_REMEDY}")
    try:
        notes += spare_words(spare, column.heading, False)[1]
    except NotUnderstood as error:
        raise InputError(f"{error}. {_REMEDY}") from None
    return "mu" if "mu" in kinds else "eps", part, factor


def _with_primes(numbered: re.Match[str]) -> str:
    return numbered[1] + "'" * int(numbered[2])


def _loss_tangent(
    real: np.ndarray, parts: dict[str, np.ndarray], name: str, notes: list[Note]
) -> np.ndarray:
    tangent = parts.get("tangent", 0 * real)
    if "imaginary" in parts:
        # The sign of an imaginary part is only its author's time convention.
        imaginary = parts["imaginary"] * (-1 if np.median(parts["imaginary"]) < 0 else 1)
        ratio = imaginary / np.where(real, real, 1)
        if "tangent" not in parts:
            tangent = ratio
        elif not np.allclose(ratio, tangent, rtol=5 * _ROUNDING, atol=_ROUNDING * ratio.max()):
            raise InputError(f"{name} disagrees with the imaginary part beside it. Keep one.")
    # Measured losses scatter about zero. A column that is mostly below it is an error.
    if 0 < (gains := int((tangent < 0).sum())) <= len(tangent) / 2:
        notes.append(
            Note(f"{name} is below zero at {gains:,} frequencies, and is taken as zero there")
        )
        return np.maximum(tangent, 0)
    return tangent
