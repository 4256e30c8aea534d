"""A field against time, as a terahertz spectrometer records it."""

import io
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmeta._errors import InputError, located, unknown_name
from jaxmeta.files.columns import MAX_MEGABYTES, Column, read_table
from jaxmeta.files.headings import NotUnderstood, read_abscissa
from jaxmeta.files.notes import report
from jaxmeta.files.text import FilePath, read_bytes
from jaxmeta.files.touchstone import is_touchstone

_NO_FIELD = r"std|dev|err|sigma|uncert|±|position|stage|imag"


class Pulse(NamedTuple):
    """A field against time. A sample's pulse and its reference must share a clock and a unit.

    Attributes:
        field: Real, in any unit, at each time in seconds.
    """

    time: np.ndarray
    """In seconds."""
    field: np.ndarray


class Pulses(NamedTuple):
    """What one file holds. Either may be absent."""

    sample: Pulse | None
    reference: Pulse | None = None


def read_pulses(path: FilePath, columns: str | None = None, variation: Any = None) -> Pulses | None:
    """None unless the file is a dotTHz file, or a table against time alone."""
    with located(str(path)):
        if Path(path).suffix.lower() == ".thz":
            return _dot_thz(path, variation)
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
        spare = [c for c in fields if c.is_remark or re.search(_NO_FIELD, c.heading.lower())]
        fields = [c for c in fields if all(c is not other for other in spare)] or fields
        references = [c for c in fields if _is_reference(c.heading) and len(fields) == 2]
        if len(times) != 1 or len(fields) - len(references) != 1:
            raise InputError("a pulse is one column of times and one of the field. Keep those two.")
        ((time, factor),) = times
        if factor is None:
            raise InputError(f'the time has no unit. Head it "{time.heading} [ps]".')
        unused = [c for c in table.columns if all(c is not used for used in (time, *fields))]
        report(path, [c.left_out("it is neither the time nor the field") for c in unused])
        fields.sort(key=lambda column: _is_reference(column.heading))
        return Pulses(*(Pulse(time.whole().real * factor, c.whole().real) for c in fields))


def _abscissa(column: Column) -> tuple[str | None, float | None]:
    with suppress(NotUnderstood):
        if found := read_abscissa(column.heading):
            return found.si, found.factor
    return None, None


def _is_reference(name: str) -> bool:
    return bool(re.search(r"(?i)(?<![a-z])ref", name))


def _dot_thz(path: FilePath, variation: Any) -> Pulses:
    """HDF5 with a group for each measurement, whose datasets are times in ps and fields."""
    try:
        import h5py
    except ImportError:
        raise InputError('a dotTHz file needs an extra: pip install "jaxmeta[netcdf]".') from None
    try:
        with h5py.File(io.BytesIO(read_bytes(path, 4 * MAX_MEGABYTES))) as file:
            # A link may lead to another file, which the user has not named.
            own = [n for n in file if isinstance(file.get(n, getlink=True), h5py.HardLink)]
            group = file[_chosen([n for n in own if isinstance(file[n], h5py.Group)], variation)]
            described = ",".join(map(_text, np.ravel(group.attrs.get("dsDescription", ""))))
            pulses = {}
            for number, entry in enumerate(described.split(","), start=1):
                stated = re.match(r"\s*(ds\d+)\s*:", entry)
                if (name := stated[1] if stated else f"ds{number}") in group:
                    pulses[entry[stated.end() if stated else 0 :].strip()] = _pulse(group[name])
    except (OSError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"not a readable dotTHz file ({error!s:.100}). Save it again.") from None
    references = [name for name in pulses if _is_reference(name)]
    samples = [name for name in pulses if name not in references]
    samples = [name for name in samples if re.search(r"(?i)sam", name)] or samples
    if len(samples) > 1 or len(references) > 1 or not pulses:
        raise InputError(
            f"its dsDescription, {described!r:.80}, does not tell one sample and one reference. "
            'Name the datasets "Sample" and "Reference".'
        )
    return Pulses(*(pulses[names[0]] if names else None for names in (samples, references)))


def _chosen(names: list[str], variation: Any) -> str:
    """One of a file's measurements, by its name or its index."""
    if not names:
        raise InputError("it holds no measurement. Save it again as a dotTHz file.")
    if variation is None and len(names) > 1:
        raise InputError(
            f"it holds several measurements: {', '.join(names[:20])}. Choose one with variation."
        )
    wanted = str(variation or 0).strip()
    if wanted not in names and wanted.isdigit() and int(wanted) < len(names):
        return names[int(wanted)]
    if wanted not in names:
        raise unknown_name("measurement", wanted, names)
    return wanted


def _pulse(dataset: Any) -> Pulse:
    if dataset.ndim != 2 or 2 not in dataset.shape or dataset.size > 10**7:
        raise InputError(f"the dataset {dataset.name} is not two columns, of times and of fields.")
    time, field = (
        np.asarray(dataset, float).T if dataset.shape[1] == 2 else np.asarray(dataset, float)
    )
    return Pulse(time * 1e-12, field)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
