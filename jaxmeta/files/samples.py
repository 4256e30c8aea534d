"""Sampled currents, from CSV or text with named columns."""

import re

import numpy as np

from jaxmeta._errors import InputError, located
from jaxmeta.files.columns import read_table
from jaxmeta.files.notes import Note, report
from jaxmeta.files.quantities import unit_factor
from jaxmeta.files.text import FilePath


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
