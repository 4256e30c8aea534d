"""CITIfile, as Keysight's analysers and simulators write it."""

import math
from itertools import product
from typing import Any

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.files.headings import read_heading
from jaxmeta.files.notes import left_out
from jaxmeta.files.runs import MAX_RUNS, Run
from jaxmeta.files.traces import combined

_FORMATS = {
    "ri": ("re", "im"),
    "magangle": ("mag", "deg"),
    "dbangle": ("db", "deg"),
    "mag": ("mag",),
    "db": ("db",),
}
_MOST_POINTS = 10**7


def is_citi(text: str) -> bool:
    return any(line.strip().upper().startswith("CITIFILE") for line in text[:4000].split("\n"))


def read_citi(text: str) -> list[Run]:
    """A file may hold several packages. The last variable of each is the frequency, in hertz."""
    packages: list[list[list[str]]] = []
    for line in text.split("\n"):
        words = line.replace(", ", ",").split()
        if words and words[0].upper() == "CITIFILE":
            packages.append([])
        elif words and packages and words[0][0] not in "#!":
            packages[-1].append(words)
    try:
        runs = [run for package in packages for run in _package(package)]
    except (ValueError, IndexError, KeyError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"not a readable CITIfile ({error!s:.80}). Check that it is complete."
        ) from None
    merged: list[Run] = []
    for run in runs:
        last = merged[-1] if merged else None
        same = (
            last
            and last.parameters == run.parameters
            and np.array_equal(last.frequency, run.frequency)
        )
        if last and same and not set(last.entries) & set(run.entries):
            last.entries.update(run.entries)
        else:
            merged.append(run)
    if not merged:
        raise InputError("it holds no S-parameter. Export it again.")
    return merged


def _package(lines: list[list[str]]) -> list[Run]:
    axes: list[Any] = []
    blocks: list[list[str]] = []
    variables, arrays = [], []
    filling: list[str] | None = None
    for words in lines:
        keyword = words[0].upper()
        if keyword in ("VAR_LIST_BEGIN", "SEG_LIST_BEGIN", "BEGIN"):
            filling = []
            (blocks if keyword == "BEGIN" else axes).append(filling)
        elif keyword.endswith("END"):
            filling = None
        elif keyword == "SEG" and filling is not None:
            if len(filling) + int(words[3]) > _MOST_POINTS:
                raise InputError(f"it has more points than the limit of {_MOST_POINTS:,}.")
            filling += np.linspace(float(words[1]), float(words[2]), int(words[3])).tolist()
        elif filling is not None:
            filling += " ".join(words).replace(",", " ").split()
        elif keyword == "VAR":
            variables.append((words[1], int(words[3])))
        elif keyword == "DATA":
            arrays.append((words[1], words[2].lower()))
    counts = [count for _, count in variables]
    if (
        list(map(len, axes)) != counts
        or len(blocks) != len(arrays)
        or not counts
        or not min(counts)
    ):
        raise InputError(
            "its frequencies or data are not all there. Export it again, with its frequency list."
        )
    if "freq" not in variables[-1][0].lower() or math.prod(counts[:-1]) > MAX_RUNS:
        raise InputError(f"its last variable must be the frequency, in {MAX_RUNS:,} runs at most.")
    entries, notes = {}, []
    for (name, form), cells in zip(arrays, blocks, strict=True):
        if entry := read_heading(name).entry:
            values = np.array(cells, float).reshape(
                math.prod(counts[:-1]), counts[-1], len(_FORMATS[form])
            )
            entries[entry] = combined(
                dict(zip(_FORMATS[form], np.moveaxis(values, -1, 0), strict=True))
            )
        else:
            notes.append(left_out(f"the array {name!r:.40}", "it is no S-parameter", True))
    names, frequency = [name for name, _ in variables[:-1]], np.array(axes[-1], float)
    return [
        Run(
            dict(zip(names, map(str, own), strict=True)),
            frequency,
            {e: v[index] for e, v in entries.items()},
            notes=tuple(notes),
        )
        for index, own in enumerate(product(*axes[:-1]))
        if entries
    ]
