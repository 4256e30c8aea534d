"""The frequencies of a table: which columns hold them, in what unit, and which curves each one serves."""

import re

import numpy as np

from jaxmeta._constants import SPEED_OF_LIGHT
from jaxmeta._errors import InputError
from jaxmeta.files.columns import Column, TextBlock
from jaxmeta.files.headings import NotUnderstood, read_abscissa
from jaxmeta.files.notes import Note, listed
from jaxmeta.files.quantities import quantity, unit_factor

_SURELY_HERTZ = 1e7  # In any larger unit, a number this high would have been given its unit.


def frequencies_in(
    block: TextBlock, notes: list[Note], remedy: str, unit: float | None = None
) -> list[tuple[Column, np.ndarray]]:
    """Every other column, with the frequencies on its left. `unit` is for a heading that has none."""
    preamble = "\n".join(block.preamble[-200:]).lower()
    found: list[np.ndarray] = []
    served: list[tuple[Column, int]] = []
    for column in block.columns:
        try:
            abscissa = read_abscissa(column.heading) if column.is_numeric else None
        except NotUnderstood:
            notes.append(
                column.left_out("its heading is not wholly understood, and is not guessed")
            )
            continue
        if abscissa is None or abscissa.si == "s":
            served.append((column, len(found) - 1))
            continue
        values = column.whole().real
        if abscissa.si == "m" and not (abscissa.factor and values.all()):
            raise InputError('a wavelength is zero, or has no unit. Head it "wavelength [mm]".')
        values = values * (abscissa.factor or unit or _unstated_unit(column, preamble))
        values = SPEED_OF_LIGHT / values if abscissa.si == "m" else values
        notes += abscissa.notes
        if found and not (served and served[-1][1] == len(found) - 1):
            if not np.allclose(values, found[-1], rtol=5e-3):
                raise InputError(
                    f"{column.heading!r:.80} disagrees with the frequencies beside it. Keep one."
                )
            found[-1] = found[-1] if abscissa.si == "m" else values
        else:
            is_copy = found and np.allclose(values, found[-1], rtol=1e-9, atol=0)
            found.append(found[-1] if is_copy else values)
    if not found:
        raise InputError(f"{listed(notes) or 'no heading names the frequency'}. {remedy}")
    curves = [own for column, own in served if column.is_numeric and not column.is_remark]
    is_last = not served or served[-1][1] < len(found) - 1
    if is_last and len(found) > 1 and not np.allclose(found[-1], found[-2], rtol=5e-3):
        cause = "its curves stand before" if -1 in curves else "nothing follows"
        raise InputError(f"{cause} its last column of frequencies, which differs. Keep one.")
    return [(column, found[max(own, 0)]) for column, own in served]


def _unstated_unit(column: Column, preamble: str) -> float:
    """From an instrument's settings above the table, or from the size of the numbers."""
    highest = column.values.real.max()
    stated = re.search(
        r"(?:freq\w*|stimulus|\bx)[\W_]{0,3}(?:axis )?units?\W{1,9}([kmgt]?hz)"
        r"|\bunits?\W{1,9}([kmgt]?hz)",
        preamble,
    )
    if stated:
        return unit_factor(stated[1] or stated[2], "Hz")
    if "swissto12 mck" in preamble:  # That kit's software writes gigahertz, and does not say so.
        return 1e9
    setting = re.search(
        r"\bstop[^\d\n]{0,20}?([kmgt]?hz)?[^\da-z\n]{0,5}(\d[\d.]*(?:e[+-]?\d{1,3})?)"
        r"[\s,;\"]{0,3}([kmgt]?hz)?",
        preamble,
    )
    if setting and highest > 0:
        own = setting[1] or setting[3]
        # Instruments state their settings in hertz unless they say otherwise.
        ratio = quantity(f"{setting[2]} {own or 'Hz'}", "Hz") / highest
        for factor in (1.0, 1e3, 1e6, 1e9) if own or highest >= 1e5 else ():
            if abs(ratio / factor - 1) < 0.2:
                return factor
    if highest >= _SURELY_HERTZ:
        return 1.0
    raise InputError(f'the frequency has no unit. Head it "{column.heading} [GHz]".')
