"""The files of refractiveindex.info: n and k against the wavelength in micrometres."""

import re
from typing import Any

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.files.text import LOOKALIKES

Curves = dict[str, tuple[np.ndarray, np.ndarray]]  # For "n" and "k": wavelengths in µm, and values.

_REMEDY = "Download the material's record from refractiveindex.info again."
_FORMULA_POINTS = 400


def read_record(text: str) -> Curves:
    """The curves of a YAML record, whether it lists them or gives a formula."""
    import yaml

    try:
        # Every value stays text, so that nothing is built from the file.
        entries = yaml.load(text.translate(LOOKALIKES).expandtabs(4), yaml.BaseLoader)["DATA"]
        curves = [pair for entry in entries for pair in _curves(entry).items()]
    except (yaml.YAMLError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(f"it has no DATA with a type and its numbers. {_REMEDY}") from None
    if "n" not in dict(curves) or len(dict(curves)) < len(curves):
        raise InputError(f"it must give n once, and k at most once. {_REMEDY}")
    return dict(curves)


def _curves(entry: Any) -> Curves:
    kind = re.fullmatch(r"tabulated (nk|n|k)|formula ([1-9])", entry["type"].strip().lower())
    if not kind:
        raise InputError(f"its type {entry['type']!r:.40} is not one of n and k. {_REMEDY}")
    if kind[1]:
        rows = [_numbers(line) for line in entry["data"].split("\n") if line.strip()]
        if {len(row) for row in rows} != {1 + len(kind[1])}:
            raise InputError(
                f"each row needs a wavelength, then {' and '.join(kind[1])}. {_REMEDY}"
            )
        wavelength, *columns = np.transpose(rows)
        return {name: (wavelength, column) for name, column in zip(kind[1], columns, strict=True)}
    ends = _numbers(entry.get("wavelength_range") or entry["range"])
    if len(ends) != 2 or not 0 < ends[0] < ends[1]:
        raise InputError(f"its range is not two rising wavelengths. {_REMEDY}")
    wavelength = np.geomspace(ends[0], ends[1], _FORMULA_POINTS)
    with np.errstate(all="ignore"):
        return {
            "n": (wavelength, _index(int(kind[2]), _numbers(entry["coefficients"]), wavelength))
        }


def _numbers(line: str) -> np.ndarray:
    try:
        return np.array(line.split(), float)
    except ValueError:
        raise InputError(f"{line.strip()!r:.60} is not a row of plain numbers. {_REMEDY}") from None


def _index(formula: int, coefficients: np.ndarray, wavelength: np.ndarray) -> np.ndarray:
    """n by one of the database's nine dispersion formulas."""
    c = np.pad(coefficients, (0, max(0, 17 - len(coefficients))))
    pairs = [(a, b) for a, b in zip(c[1::2], c[2::2], strict=False) if a]
    squared, zero = wavelength**2, 0 * wavelength
    if formula in (1, 2):  # Sellmeier's, with each pole's wavelength or its square.
        poles = (a * squared / (squared - b ** (3 - formula)) for a, b in pairs)
        return np.sqrt(1 + c[0] + sum(poles, zero))
    if formula in (3, 5):  # Polynomials for n² and for n.
        series = c[0] + sum((a * wavelength**b for a, b in pairs), zero)
        return np.sqrt(series) if formula == 3 else series
    if formula == 4:
        poles = (a * wavelength**b / (squared - p**q) for a, b, p, q in (c[1:5], c[5:9]) if a)
        powers = (a * wavelength**b for a, b in zip(c[9::2], c[10::2], strict=False))
        return np.sqrt(c[0] + sum(poles, zero) + sum(powers, zero))
    if formula == 6:  # For gases.
        return 1 + c[0] + sum((a / (b - 1 / squared) for a, b in pairs), zero)
    if formula == 7:  # Herzberger's.
        pole = 1 / (squared - 0.028)
        return c[0] + c[1] * pole + c[2] * pole**2 + np.polyval([c[5], c[4], c[3], 0], squared)
    if formula == 8:  # Lorentz-Lorenz.
        ratio = c[0] + c[1] * squared / (squared - c[2]) + c[3] * squared
        return np.sqrt((1 + 2 * ratio) / (1 - ratio))
    offset = wavelength - c[4]
    return np.sqrt(c[0] + c[1] / (squared - c[2]) + c[3] * offset / (offset**2 + c[5]))
