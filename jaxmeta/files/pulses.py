"""A field against time, as a terahertz spectrometer records it."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxmeta._errors import InputError, located
from jaxmeta.files.columns import Column, read_table
from jaxmeta.files.headings import NotUnderstood, read_abscissa
from jaxmeta.files.notes import report
from jaxmeta.files.text import FilePath
from jaxmeta.files.touchstone import is_touchstone


class Pulse(NamedTuple):
    """A sample's pulse and its reference must share a clock, and the unit of their fields."""

    time: np.ndarray
    """In seconds."""
    field: np.ndarray


def read_pulse(path: FilePath, columns: str | None = None) -> Pulse | None:
    """None unless the file is a table against time alone."""
    if is_touchstone(path):
        return None
    try:
        table = read_table(path)
        table = table.named([name.strip() for name in columns.split(",")]) if columns else table
    except InputError:
        return None  # The reader of S-parameters says what is wrong with it.
    kinds = list(map(_abscissa, table.numeric))
    if {si for si, _ in kinds} - {None} != {"s"}:
        return None
    with located(str(path)):
        times = [(c, factor) for c, (si, factor) in zip(table.numeric, kinds, strict=True) if si]
        fields = [c for c, (si, _) in zip(table.numeric, kinds, strict=True) if not si]
        if len(times) != 1 or len(fields) != 1:
            raise InputError("a pulse is one column of times and one of the field. Keep those two.")
        ((time, factor),) = times
        if factor is None:
            raise InputError(f'the time has no unit. Head it "{time.heading} [ps]".')
        report(path, [c.left_out("it holds no numbers") for c in table.columns if not c.is_numeric])
        return Pulse(time.whole().real * factor, fields[0].whole().real)


def _abscissa(column: Column) -> tuple[str | None, float | None]:
    with suppress(NotUnderstood):
        if found := read_abscissa(column.heading):
            return found.si, found.factor
    return None, None
