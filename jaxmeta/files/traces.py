"""S-parameters from CSV or text. Each column is an abscissa, a curve, a run's parameter, or left out."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.files.abscissas import frequencies_in
from jaxmeta.files.columns import Column, TextBlock, read_blocks
from jaxmeta.files.headings import (
    REMEDY,
    Entry,
    Heading,
    NotUnderstood,
    assignments,
    entry_in,
    read_heading,
)
from jaxmeta.files.notes import Note, left_out, listed
from jaxmeta.files.runs import MAX_RUNS, Run
from jaxmeta.files.text import FilePath

_PALACE = re.compile(
    r"(?i)S\[P(?P<out>\d+)\((?P<order>-?\d+;-?\d+)\)(?P<mode>T[EM])\]\[(?P<in>\d+)\]"
)


class _Curve(NamedTuple):
    heading: Heading  # With its entry and its part known.
    frequency: np.ndarray
    values: np.ndarray

    @property
    def role(self) -> tuple:
        return *self.heading.parameters.items(), *self.heading[:2], self.heading.is_uncertainty


def read_traces(path: FilePath, columns: Sequence[str] | None) -> list[Run]:
    notes: list[Note] = []
    curves: list[_Curve] = []
    for block, stated in _joined(read_blocks(path)):
        block = block.named(columns) if columns else block
        if not any(column.heading for column in block.columns):
            raise InputError(
                f"its {len(block.numeric)} columns have no headings to say what they hold, or "
                f"in what unit. {REMEDY}"
            )
        curves += _curves(_specular_orders(block, notes), stated, notes)
    runs: dict[tuple, list[_Curve]] = {}
    for curve, name in zip(curves, _trace_names(curves), strict=True):
        runs.setdefault((*curve.heading.parameters.items(), *name), []).append(curve)
    if len(runs) > MAX_RUNS:
        raise InputError(f"it holds more runs than the limit of {MAX_RUNS:,}.")
    live_first = sorted(runs, key=lambda key: dict(key).get("trace", "").startswith("mem"))
    return [_run(dict(key), runs[key], notes) for key in live_first]


def combined(parts: dict[str, np.ndarray]) -> np.ndarray:
    """Complex, or real if only the magnitude is given."""
    if "complex" in parts or {"re", "im"} <= set(parts):
        return parts["complex"] if "complex" in parts else parts["re"] + 1j * parts["im"]
    size = next((part for part in ("db", "db10", "mag", "power") if part in parts), None)
    if size is None:
        raise InputError(
            f"an S-parameter has only its {' and '.join(parts)} part. Export real and imaginary "
            "parts, or magnitude and phase."
        )
    values = parts[size]
    if size in ("mag", "power") and (values < 0).any():
        raise InputError('a magnitude is negative. If it is in decibels, head it "dB(S21)".')
    unit = next((part for part in ("deg", "rad", "angle") if part in parts), None)
    if unit == "angle" and np.abs(parts["angle"]).max() <= 2 * np.pi:
        raise InputError('a phase has no unit. Head it "phase [deg]" or "phase [rad]".')
    with np.errstate(over="ignore", invalid="ignore"):
        if "db" in size:
            values = 10 ** (values / (20 if size == "db" else 10))
        magnitude = np.sqrt(values) if size == "power" else values
        if unit is None:
            return magnitude
        return magnitude * np.exp(1j * (parts[unit] if unit == "rad" else np.radians(parts[unit])))


def _run(parameters: dict[str, str], curves: list[_Curve], notes: list[Note]) -> Run:
    frequency = curves[0].frequency
    if not all(np.array_equal(curve.frequency, frequency) for curve in curves):
        raise InputError(
            "its curves have different frequencies. Export them at the same ones, or one to a file."
        )
    parts: dict[Entry, dict[str, np.ndarray]] = {}
    doubts: dict[Entry, dict[str, np.ndarray]] = {}
    for (entry, part, *_), curve in ((curve.heading, curve) for curve in curves):
        assert entry and part
        own = doubts if curve.heading.is_uncertainty else parts
        own.setdefault(entry, {})[part] = curve.values
    entries = {entry: combined(own) for entry, own in parts.items()}
    sigmas = {e: _uncertainty(own, abs(entries[e])) for e, own in doubts.items() if e in entries}
    return Run(parameters, frequency, entries, sigmas, tuple(notes))


def _uncertainty(parts: dict[str, np.ndarray], size: np.ndarray) -> np.ndarray:
    """Of the real part or the imaginary, taken as alike: the root mean square of those given."""
    scales = {"deg": size * np.pi / 180, "rad": size, "db": size * np.log(10) / 20}
    scales["angle"] = scales["deg"]
    return np.sqrt(np.mean([(v * scales.get(part, 1)) ** 2 for part, v in parts.items()], axis=0))


def _trace_names(curves: list[_Curve]) -> list[tuple[tuple[str, str], ...]]:
    """Where one quantity is given twice, as by a memory trace, each copy is a run of its own."""
    if len({curve.role for curve in curves}) == len(curves):
        return [()] * len(curves)
    seen: Counter[tuple] = Counter()
    names: list[tuple[tuple[str, str], ...]] = []
    for curve in curves:
        label = re.sub(r"^mem\w*", "memory", curve.heading.label)
        seen[label, curve.role] += 1
        copy = seen[label, curve.role]
        name = f"{label} {copy}".strip() if copy > 1 or not label else label
        names.append((("run" if label.isdigit() else "trace", name),))
    return names


def _specular_orders(block: TextBlock, notes: list[Note]) -> TextBlock:
    """Palace's table of Floquet orders, with the order (0;0) alone and its ports named as HFSS's are."""
    entries = [_PALACE.search(column.heading) for column in block.columns]
    pairs = list(zip(block.columns, entries, strict=True))
    levels = {"te": -np.inf, "tm": -np.inf}
    for column, entry in pairs:
        if entry and entry["order"] == "0;0" and "db" in column.heading.lower():
            mode = entry["mode"].lower()
            levels[mode] = np.fmax.reduce(column.values.real, initial=levels[mode])
    # The table does not say which polarization came in. A silent one did not.
    lit = [mode for mode, level in levels.items() if level > max(levels.values()) - 40]
    if not lit:
        return block
    if len(lit) > 1:
        notes.append(
            Note("the incident polarization is not stated, and is taken as the one asked for")
        )
    notes.append(left_out("each order but (0;0)", "two modes are modelled", True))
    columns = []
    for column, entry in pairs:
        if entry is None:
            columns.append(column)
        elif entry["order"] == "0;0":
            out = 1 + (entry["mode"].lower() == "tm")
            into = out if len(lit) > 1 else 1 + (lit == ["tm"])
            name = f"S(FloquetPort{entry['out']}:{out},FloquetPort{entry['in']}:{into})"
            columns.append(column._replace(heading=column.heading.replace(entry[0], name)))
    return block._replace(columns=columns)


def _joined(blocks: list[TextBlock]) -> Iterator[tuple[TextBlock, dict[str, str]]]:
    """With the parameters that CST states above each. A heading that only repeats continues its table."""
    groups: list[tuple[list[TextBlock], dict[str, str]]] = []
    for block in blocks:
        lines = [text for text in block.preamble if re.search(r"(?i)parameters\s*=\s*\{", text)]
        earlier = groups[-1][1] if groups else {}
        stated = assignments(lines[-1].partition("{")[2]) if lines else earlier
        if groups and (block.headings, stated) == (groups[-1][0][0].headings, earlier):
            groups[-1][0].append(block)
        else:
            groups.append(([block], stated))
    return ((TextBlock.of_pages(pages), stated) for pages, stated in groups)


def _curves(block: TextBlock, stated: dict[str, str], notes: list[Note]) -> Iterator[_Curve]:
    preamble = "\n".join(block.preamble[-200:]).lower()
    block = block.named(_formatted(block, preamble))
    frequencies = frequencies_in(block, notes, REMEDY)
    curves: list[_Curve] = []
    others: list[Column] = []
    previous = Heading()
    for column, frequency in frequencies:
        try:
            heading = read_heading(column.heading) if column.is_numeric else Heading()
        except NotUnderstood:
            notes.append(
                column.left_out("its heading is not wholly understood, and is not guessed")
            )
            previous = Heading()
            continue
        if not (heading.entry or heading.part):
            others.append(column)
            continue
        previous = _completed(heading, column, previous, preamble)
        curve = _Curve(previous, frequency, _values(previous, column))
        if not heading.entry and curve.role in [other.role for other in curves]:
            raise InputError(
                f"it is not clear which S-parameter {column.heading!r:.80} is of. {REMEDY}"
            )
        curves.append(curve)
        notes += heading.notes
    if not curves:
        cause = listed(notes) or "no heading names an S-parameter"
        raise InputError(f"{cause}. {REMEDY}")
    for by_row, rows in _row_groups(others, curves[0].frequency, notes):
        for heading, frequency, values in curves:
            heading = heading._replace(parameters=stated | by_row | heading.parameters)
            yield _Curve(heading, frequency[rows], values[rows])


def _completed(heading: Heading, column: Column, previous: Heading, preamble: str) -> Heading:
    """A bare part belongs to the entry before it, or to one that the analyser lists above the table."""
    if not heading.entry:
        mentioned = list(dict.fromkeys(re.findall(r"\bs[1-4],?[1-4]\b", preamble)))
        in_order = re.search(r"param\w*\W+((?:s[1-4][1-4]\W*)+)$", preamble, re.MULTILINE)
        traces = re.findall(r"s\d\d", in_order[1]) if in_order else []
        if (number := heading.trace) and number <= len(traces):
            heading = heading._replace(entry=entry_in(traces[number - 1]))
            if traces.index(traces[number - 1]) < number - 1:
                heading = heading._replace(label=f"tr{heading.trace}")
        elif previous.entry and heading.trace in (None, previous.trace):
            heading = heading._replace(
                entry=previous.entry, parameters=previous.parameters, label=previous.label
            )
        elif len(mentioned) == 1:
            heading = heading._replace(entry=entry_in(mentioned[0]))
    is_complex = bool(column.values.imag.any())
    part = heading.part or ("complex" if is_complex else _stated_part(preamble))
    if heading.entry is None or part is None or (is_complex and part != "complex"):
        raise InputError(
            f"the heading {column.heading!r:.120} must name both an S-parameter and its part. {REMEDY}"
        )
    # CST heads decibels "Magnitude" too. No magnitude is negative.
    values = column.values.real
    if part == "mag" and "magnitude" in column.heading.lower() and values.min() < 0:
        part = "db" if values.max() < 1 else part
    return heading._replace(part=part)


def _values(heading: Heading, column: Column) -> np.ndarray:
    values = column.values if heading.is_uncertainty else column.whole()
    sign = heading.sign or (-1 if np.median(values.real) > 0 else 1)
    return sign * (values if heading.part == "complex" else values.real)


def _row_groups(
    others: list[Column], frequency: np.ndarray, notes: list[Note]
) -> Iterator[tuple[dict[str, str], np.ndarray]]:
    """Where the frequency starts over, a column whose values repeat is a parameter of a sweep."""
    steps = np.sign(np.diff(frequency))
    most = 1 if abs(steps.sum()) == len(steps) else max(1, len(frequency) / 2)
    parameters: dict[str, np.ndarray] = {}
    for column in others:
        cells = column.values.real if column.is_numeric else np.array(column.texts)
        is_parameter = column.heading and not column.is_remark and (column.is_numeric or most > 1)
        if is_parameter and len(np.unique(cells)) <= most:
            parameters[column.heading] = column.whole().real if column.is_numeric else cells
        else:
            notes.append(column.left_out("it is no S-parameter"))
    codes = [np.unique(cells, return_inverse=True)[1] for cells in parameters.values()]
    table = np.column_stack([np.zeros(len(frequency), int), *codes])
    _, first, run = np.unique(table, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(run.ravel(), kind="stable")
    rows = np.split(order, np.cumsum(np.bincount(run.ravel()))[:-1])
    for index in np.argsort(first):
        values = {}
        for heading, cells in parameters.items():
            name = re.fullmatch(r"(?s)(.*?)\s*(?:[\[(/]\s*([^\])]*?)\s*[\])]?)?", heading[:200])
            assert name
            cell = cells[first[index]]
            values[name[1]] = f"{cell}" if isinstance(cell, str) else f"{cell:.12g}{name[2] or ''}"
        yield values, rows[index]


def _formatted(block: TextBlock, preamble: str) -> list[str]:
    """An analyser heads its one or two columns "Formatted Data", and gives the format above them."""
    headings = [column.heading for column in block.numeric]
    formatted = [i for i, heading in enumerate(headings) if "formatted" in heading.lower()]
    if formatted and (part := _stated_part(preamble)):
        is_pair = part == "re" and len(formatted) == 2
        names = ["re", "im"] if is_pair else [part] + [""] * len(formatted)
        for index, name in zip(formatted, names, strict=False):
            headings[index] = name
    return headings


def _stated_part(preamble: str) -> str | None:
    stated = re.search(r"(?:format|data unit)\w*\W{1,9}([a-z][a-z /]{0,20})", preamble)
    if stated and re.match("smith|polar|real.*imag|ri$", stated[1]):
        return "re"
    return read_heading(stated[1]).part if stated else None
