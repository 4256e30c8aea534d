"""A material's ε and μ against frequency, from a table of those, of σ, or of n and k."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxmeta._constants import EPSILON_0, SPEED_OF_LIGHT
from jaxmeta._errors import InputError
from jaxmeta.files.abscissas import frequencies_in
from jaxmeta.files.columns import MAX_MEGABYTES, Column, read_blocks, read_table
from jaxmeta.files.headings import POWER_OF_TEN, NotUnderstood, exponent_of, spare_words, words_in
from jaxmeta.files.notes import Note, listed, report
from jaxmeta.files.quantities import unit_factor
from jaxmeta.files.refractive_index import Curves, read_record
from jaxmeta.files.text import FilePath, read_text

_REMEDY = 'Name the columns "frequency [GHz]", "eps_r" and "tan_delta", or "wavelength [um]", "n" and "k".'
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
_INDEX = {
    "n": r"n|re\W*n|n\W*real|n'|(real )?(refractive|refraction)[ _]?index(\W+n)?|index( of refraction)?",
    "k": r"k|κ|kappa|im\W*n|n\W*imag|n''|extinction([ _]coeff?(icient)?)?(\W+[kκ])?",
}
_CONDUCTIVITY = r"conduct(?!or|ed|ive\b)|s/c?m\b"
_PER_LENGTH = r"(?:1\s*/\s*|/\s*)([mcuμ]?m)\b|([mcuμ]?m)\s*\^?\s*\(?-1"
_BETWEEN_ROWS = 2000  # Points in all, on which a table that is not of ε itself is interpolated.


def read_material(path: FilePath, unit: float | None = None) -> dict[str, Any]:
    """The arguments of a `MaterialTable`. `unit` is that of frequencies whose heading has none."""
    notes: list[Note] = []
    if curves := _database_curves(path):
        return _from_index(curves)
    frequency, found = _columns(path, unit, notes)
    if ("eps", "real") not in found and ("index", "n") in found:
        wavelength = SPEED_OF_LIGHT / frequency * 1e6
        if ("index", "alpha") in found:
            found.setdefault(
                ("index", "k"), found["index", "alpha"] * wavelength * 1e-6 / (4 * np.pi)
            )
        if {kind for kind, _ in found} != {"index"} or (
            ("index", "k") not in found and listed(notes)
        ):
            raise InputError(
                f"{listed(notes) or 'it mixes n with other quantities'}. Give n and k, or ε and its loss."
            )
        table = _from_index(
            {n: (wavelength, found["index", n]) for n in "nk" if ("index", n) in found}
        )
    elif ("eps", "real") in found:
        table = _from_permittivity(frequency, found, notes)
    else:
        raise InputError(f"{listed(notes) or 'no column is the permittivity'}. {_REMEDY}")
    report(path, notes)
    return table


def _database_curves(path: FilePath) -> Curves | None:
    """Those of a file from refractiveindex.info, as YAML or as its CSV with a block for each."""
    if Path(path).suffix.lower() in (".yml", ".yaml"):
        return read_record(read_text(path, MAX_MEGABYTES))
    blocks = read_blocks(path)
    if [block.headings for block in blocks] not in ([["wl", "n"]], [["wl", "n"], ["wl", "k"]]):
        return None
    return {b.headings[1]: (b.columns[0].whole().real, b.columns[1].whole().real) for b in blocks}


def _columns(
    path: FilePath, unit: float | None, notes: list[Note]
) -> tuple[np.ndarray, dict[tuple[str, str], np.ndarray]]:
    """The frequencies, and each understood column in SI units by its kind and its part."""
    found: dict[tuple[str, str], np.ndarray] = {}
    frequency = np.zeros(0)
    for column, own in frequencies_in(read_table(path), notes, _REMEDY, unit):
        meaning = _other_meaning(column) or _meaning(column, notes)
        if meaning is None:
            continue
        frequency = frequency if found else own
        if meaning[:2] in found or not np.array_equal(own, frequency):
            raise InputError(
                f"{column.heading!r:.80} repeats a quantity, or has frequencies of its own. Keep one "
                "column of each, at the same frequencies."
            )
        found[meaning[:2]] = column.whole() * meaning[2]
    return frequency, found


def _from_permittivity(
    frequency: np.ndarray, found: dict[tuple[str, str], np.ndarray], notes: list[Note]
) -> dict[str, Any]:
    table = {"frequency": frequency}
    for kind, real, tangent in (("eps", "eps_r", "tan_delta"), ("mu", "mu_r", "tan_delta_m")):
        parts = {part: values for (own, part), values in found.items() if own == kind}
        if parts:
            table[real] = parts.get("real", np.ones(len(frequency)))
            table[tangent] = _loss_tangent(table[real], parts, tangent, notes)
    has_loss = ("eps", "tangent") in found or ("eps", "imaginary") in found
    if not has_loss and ("index", "k") in found:
        raise InputError("it gives ε, but its loss as k. Give n and k, or ε and its loss.")
    if ("eps", "sigma") not in found:
        return table

    def tangent_of(columns: dict[str, np.ndarray], sigma: np.ndarray) -> np.ndarray:
        return sigma / (2 * np.pi * columns["frequency"] * EPSILON_0 * columns["eps_r"])

    sigma = found["eps", "sigma"]
    if (frequency <= 0).any() or not table["eps_r"].all():
        return table  # The table itself refuses these.
    if has_loss:
        # Probe kits list one loss in several ways.
        if not np.allclose(
            tangent_of(table, sigma), table["tan_delta"], rtol=5 * _ROUNDING, atol=1e-4
        ):
            raise InputError(
                "the conductivity is not the same loss as the column beside it. Keep one. To add a "
                "conductivity to the table's loss, give it as the layer's own key."
            )
        return table
    # A steady σ is a loss tangent that falls as 1/f, which a line between two rows would overstate.
    order, dense = np.argsort(frequency), _with_points_between(frequency)
    table = {name: np.interp(dense, frequency[order], own[order]) for name, own in table.items()}
    return table | {
        "tan_delta": tangent_of(table, np.interp(dense, frequency[order], sigma[order]))
    }


def _from_index(curves: Curves) -> dict[str, Any]:
    """ε = (n - jk)², with n and k interpolated in wavelength where both are known."""
    for wavelength, values in curves.values():
        if not np.isfinite([wavelength, values]).all() or wavelength.min() <= 0:
            raise InputError(
                "a wavelength is not above zero, or n or k is no number. Mend the row."
            )
    low = max(wavelength.min() for wavelength, _ in curves.values())
    high = min(wavelength.max() for wavelength, _ in curves.values())
    rows = np.concatenate([wavelength for wavelength, _ in curves.values()])
    if low >= high:
        raise InputError("n and k need two or more wavelengths in common. Extend the table.")
    dense = _with_points_between(rows[(rows >= low) & (rows <= high)])
    index = {"k": 0 * dense}
    for name, (wavelength, values) in curves.items():
        order = np.argsort(wavelength)
        index[name] = np.interp(dense, wavelength[order], values[order])
    if (index["n"] <= 0).any():
        raise InputError("n is not above zero. Mend the row.")
    # The sign of k is only its author's time convention.
    extinction = np.maximum(index["k"] * (-1 if np.median(index["k"]) < 0 else 1), 0)
    eps = (index["n"] - 1j * extinction) ** 2
    real = np.where(eps.real, eps.real, 1e-9)
    return {"frequency": SPEED_OF_LIGHT / dense * 1e6, "eps_r": real, "tan_delta": -eps.imag / real}


def _with_points_between(rows: np.ndarray) -> np.ndarray:
    rows = np.unique(rows)
    between = np.geomspace(rows[0], rows[-1], _BETWEEN_ROWS)[1:-1]
    nearest = rows[np.searchsorted(rows, between * (1 - 1e-6))]
    return np.union1d(rows, between[np.abs(nearest / between - 1) > 1e-6])


def _other_meaning(column: Column) -> tuple[str, str, float] | None:
    """As `_meaning`, for n, k, an absorption coefficient or a conductivity."""
    name = re.sub("[′’`]", "'", column.heading.lower()).replace('"', "''")
    bare = re.sub(r"\[(1|-)?\]|\((1|-)\)", "", name).strip(" )")
    is_row_number = column.is_remark and bool((np.diff(column.values.real) == 1).all())
    names_conductivity = re.search(_CONDUCTIVITY, name) and not re.match(r"u\s*\(", name)
    if names_conductivity and not column.is_numeric:
        raise InputError(f"the column {column.heading!r:.80} has no numbers. Fill or remove it.")
    if not column.is_numeric or is_row_number:
        return None
    for part, spellings in _INDEX.items():
        if re.fullmatch(spellings, bare):
            return "index", part, 1.0
    if re.match(r"\W*(alpha|α|absorption)", name) and (per := re.search(_PER_LENGTH, name)):
        return "index", "alpha", 1 / unit_factor(per[1] or per[2], "m")
    conductivity = re.fullmatch(
        r"(?i)\W*(?:(?:electrical?|elec\.?|effective|bulk)[ _])?(?:sigma|sig|σ|cond(?:uctivity)?)[\s._]*"
        r"(?:[\[(/]?\s*(\w?S)\s*(?:/\s*|_per_|_)(c?m)\s*[\])]?)?",
        column.heading,
    )
    if conductivity and conductivity[1]:
        return "eps", "sigma", unit_factor(f"{conductivity[1]}/{conductivity[2]}", "S/m")
    if conductivity or names_conductivity:
        raise InputError(
            f'{NotUnderstood(column.heading)}. Head a conductivity "sigma [S/m]", and an '
            'uncertainty "u(eps_r)".'
        )
    return None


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
    if 0 < (gains := int((tangent * real < 0).sum())) <= len(tangent) / 2:
        notes.append(
            Note(f"{name} is below zero at {gains:,} frequencies, and is taken as zero there")
        )
        return np.where(tangent * real < 0, 0, tangent)
    return tangent
