"""S-parameters from CSV or text, by what the headings of HFSS, CST, COMSOL and analysers say."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.files.columns import Block, read_blocks
from jaxmeta.files.headings import REMEDY, Entry, assignments, entry_in, read_heading
from jaxmeta.files.quantities import quantity, unit_factor
from jaxmeta.files.runs import MAX_RUNS, Run
from jaxmeta.files.text import FilePath

_SEVERAL = "Export each run with its parameter values, or one to a file."
_FREQUENCY = re.compile(r"freq|^f\b|stimulus|hz\b")

# Run, frequency, entry, part, values.
Trace = tuple[dict[str, str], np.ndarray, Entry, str, np.ndarray]


def read_traces(path: FilePath, columns: Sequence[str] | None) -> list[Run]:
    gathered: dict[tuple, tuple[np.ndarray, dict[Entry, dict[str, np.ndarray]]]] = {}
    for block, stated in _joined(read_blocks(path)):
        headings = list(columns or block.headings)
        if len(headings) != block.values.shape[1]:
            raise InputError(
                f"its {block.values.shape[1]} columns have no headings to say what they hold, or "
                'in what unit. Name them, as in columns "GHz, re(S21), im(S21)".'
            )
        for parameters, frequency, entry, part, values in _traces(
            block._replace(headings=headings)
        ):
            known, entries = gathered.setdefault(
                tuple((stated | parameters).items()), (frequency, {})
            )
            if not np.array_equal(known, frequency):
                raise InputError(f"its curves have different frequencies. {_SEVERAL}")
            if part in entries.setdefault(entry, {}):
                raise InputError(
                    f"one S-parameter appears twice, as for several parameter values. {_SEVERAL}"
                )
            entries[entry][part] = values
            if len(gathered) > MAX_RUNS:
                raise InputError(f"it holds more runs than the limit of {MAX_RUNS:,}.")
    return [
        Run(
            dict(parameters),
            frequency,
            {entry: combined(parts) for entry, parts in entries.items()},
        )
        for parameters, (frequency, entries) in gathered.items()
    ]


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
    with np.errstate(over="ignore"):
        magnitude = (
            10 ** (values / (20 if size == "db" else 10))
            if "db" in size
            else values ** (0.5 if size == "power" else 1)
        )
    if (
        "angle" in parts
        and not {"deg", "rad"} & set(parts)
        and np.abs(parts["angle"]).max() <= 2 * np.pi
    ):
        raise InputError('a phase has no unit. Head it "phase [deg]" or "phase [rad]".')
    unit = next((part for part in ("deg", "rad", "angle") if part in parts), None)
    with np.errstate(invalid="ignore"):
        return (
            magnitude
            if unit is None
            else magnitude * np.exp(1j * parts[unit] * (1 if unit == "rad" else np.pi / 180))
        )


def _joined(blocks: list[Block]) -> Iterator[tuple[Block, dict[str, str]]]:
    """With the parameters that CST states above each. A heading that only repeats continues its table."""
    groups: list[tuple[list[Block], dict[str, str]]] = []
    for block in blocks:
        lines = [
            line
            for line in block.preamble
            if re.search(r"parameters\s*=\s*\{", line, re.IGNORECASE)
        ]
        stated = (
            assignments(lines[-1].partition("{")[2]) if lines else groups[-1][1] if groups else {}
        )
        if groups and (block.headings, stated) == (groups[-1][0][0].headings, groups[-1][1]):
            groups[-1][0].append(block)
        else:
            groups.append(([block], stated))
    for pages, stated in groups:
        yield pages[0]._replace(values=np.vstack([page.values for page in pages])), stated


def _traces(block: Block) -> Iterator[Trace]:
    preamble = "\n".join(block.preamble[-200:]).lower()
    mentioned = set(re.findall(r"\bs[1-4],?[1-4]\b", preamble))
    entry = entry_in(mentioned.pop()) if len(mentioned) == 1 else None
    inherited: dict[str, str] = {}
    frequency, columns, others = None, [], {}
    for text, values in zip(_formatted(block, preamble), block.values.T, strict=True):
        is_complex, name = bool(values.imag.any()), text.lower().split(" - ")[0]
        if frequency is None and _FREQUENCY.search(name) and not entry_in(name):
            frequency = values.real * _hertz(text, values.real, preamble)
            continue
        heading = read_heading(text)
        if not (heading.entry or heading.part):
            others[text] = values.real
            continue
        entry, inherited = (
            (heading.entry, heading.parameters) if heading.entry else (entry, inherited)
        )
        part = heading.part or ("complex" if is_complex else _stated_part(preamble))
        if entry is None or part is None or (is_complex and part != "complex"):
            raise InputError(
                f"the heading {text!r:.120} must name both an S-parameter and its part. {REMEDY}"
            )
        # CST heads decibels "Magnitude" too. No magnitude is negative.
        if (
            part == "mag"
            and re.search(r"magnitude", text, re.IGNORECASE)
            and values.real.min() < 0
            and values.real.max() < 1
        ):
            part = "db"
        columns.append(
            (inherited, entry, part, heading.sign * (values if is_complex else values.real))
        )
    if frequency is None or not columns:
        raise InputError(
            f"no heading names {'the frequency' if frequency is None else 'an S-parameter'}. {REMEDY}"
        )
    for by_row, rows in _row_groups(others, len(frequency)):
        for parameters, own, part, values in columns:
            yield by_row | parameters, frequency[rows], own, part, values[rows]


def _row_groups(
    others: dict[str, np.ndarray], count: int
) -> Iterator[tuple[dict[str, str], np.ndarray]]:
    """A column whose values repeat is a parameter of a sweep, and the rows that share them all are a run."""
    repeating = {
        text: values
        for text, values in others.items()
        if text and len(np.unique(values)) <= max(1, count / 2)
    }
    table = np.column_stack([np.zeros(count), *repeating.values()])
    _, first, run = np.unique(table, axis=0, return_index=True, return_inverse=True)
    rows = np.split(
        np.argsort(run.ravel(), kind="stable"), np.cumsum(np.bincount(run.ravel()))[:-1]
    )
    names = [
        re.fullmatch(r"(.*?)\s*(?:[\[(/]\s*([^\])]*?)\s*[\])]?)?", text[:200], re.DOTALL)
        for text in repeating
    ]
    for index in np.argsort(first):
        values = zip(names, table[first[index], 1:], strict=True)
        yield (
            {name[1]: f"{value:.12g}{name[2] or ''}" for name, value in values if name},
            rows[index],
        )


def _formatted(block: Block, preamble: str) -> list[str]:
    """An analyser heads its one or two columns "Formatted Data", and gives the format above them."""
    headings, formatted = (
        list(block.headings),
        [i for i, h in enumerate(block.headings) if "formatted" in h.lower()],
    )
    part = _stated_part(preamble)
    if formatted and part:
        names = (
            ["re", "im"] if part == "re" and len(formatted) == 2 else [part] + [""] * len(formatted)
        )
        for index, name in zip(formatted, names, strict=False):
            headings[index] = name
    return headings


def _stated_part(preamble: str) -> str | None:
    stated = re.search(r"(?:format|data unit)\w*\W{1,9}([a-z][a-z /]{0,20})", preamble)
    if stated and re.match("smith|polar|real.*imag|ri$", stated[1]):
        return "re"
    return read_heading(stated[1]).part if stated else None


def _hertz(heading: str, values: np.ndarray, preamble: str) -> float:
    """From the heading, or else from an analyser's settings above it."""
    unit = re.search(r"[kmgt]?hz", heading.lower())
    stated = re.search(
        r"(?:freq\w*|stimulus|\bx)[\W_]{0,3}(?:axis )?units?\W{1,9}([kmgt]?hz)|\bunits?\W{1,9}([kmgt]?hz)",
        preamble,
    )
    if unit or stated:
        return unit_factor(unit[0] if unit else stated[1] or stated[2], "Hz")  # type: ignore[index]
    setting = re.search(
        r"\bstop[^\d\n]{0,20}?([kmgt]?hz)?[^\da-z\n]{0,5}(\d[\d.]*(?:e[+-]?\d{1,3})?)[\s,;\"]{0,3}([kmgt]?hz)?",
        preamble,
    )
    if setting and values.max() > 0:
        own = setting[1] or setting[3]
        # Instruments state their settings in hertz unless they say otherwise.
        ratio = quantity(f"{setting[2]} {own or 'Hz'}", "Hz") / values.max()
        for factor in (1.0, 1e3, 1e6, 1e9) if own or values.max() >= 1e5 else ():
            if abs(ratio / factor - 1) < 0.2:
                return factor
    raise InputError(f'the frequency has no unit. Head it "{heading} [GHz]", or name the columns.')
