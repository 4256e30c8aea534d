"""Touchstone 1 and 2, read by the IBIS specification.

scikit-rf's reader is not used: it misreads triangular matrices and version 1's Y and H parameters,
and refuses option lines and frequency orders that exports really have.
"""

import math
import re
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.files.columns import MAX_MEGABYTES
from jaxmeta.files.text import LOOKALIKES, FilePath, read_text

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_MOST_PORTS = 200
_NOISE_COLUMNS = 5
_DAMAGED = "Check that it is complete, and that its extension gives its number of ports."


class Network(NamedTuple):
    frequency: np.ndarray
    s: np.ndarray  # (frequency, out, in).
    reference: np.ndarray  # (frequency, port), in ohms.
    comments: list[str]


@dataclass
class _Contents:
    options: str | None = None
    keywords: dict[str, str] = field(default_factory=dict)
    # Line numbers, and their cells.
    rows: list[tuple[int, list[str]]] = field(default_factory=list)
    comments: list[str] = field(default_factory=list)
    impedances: list[list[str]] = field(default_factory=list)  # From HFSS's comments at each point.


def is_touchstone(path: FilePath, text: str = "") -> bool:
    """By its name, or by its option line: mail and browsers add .txt to a name."""
    option_line = r"(?im)^\s*#\s*[kmgt]?hz\s+[syzhg]\s+(ri|ma|db)\b"
    named = re.fullmatch(r"(?i)\.([syzhg]\d{1,3}p|ts)", Path(path).suffix)
    return bool(named or re.search(option_line, text[:100_000]))


def _port_count(path: FilePath, contents: _Contents) -> int:
    """From the header, the name, or the first point: its lines after the first hold whole pairs."""
    named = re.findall(r"(?i)[._][syzhg](\d{1,3})p(?![a-z\d])", Path(path).name)
    if stated := contents.keywords.get("number of ports") or "".join(named[-1:]):
        return _whole(stated, "number of ports")
    lengths = [len(cells) for _, cells in contents.rows[: _MOST_PORTS**2]]
    pairs = sum(lengths[:1] + list(takewhile(lambda length: length % 2 == 0, lengths[1:]))) // 2
    return max(1, math.isqrt(pairs))


def read_network(path: FilePath) -> Network:
    """In the file's own order of frequencies."""
    contents = _sorted_lines(read_text(path, MAX_MEGABYTES).translate(LOOKALIKES))
    keywords = contents.keywords
    unit, kind, form, reference = _options(contents.options or "")
    if "mixed-mode order" in keywords:
        raise InputError("it holds mixed-mode parameters. Export the Floquet modes as they are.")
    ports = _port_count(path, contents)
    if not 0 < ports <= _MOST_PORTS:
        raise InputError(f"it has {ports:,} ports, and the limit is {_MOST_PORTS}.")
    layout = keywords.get("matrix format", "full").lower()
    if layout not in ("full", "upper", "lower"):
        raise InputError(f"its matrix format is {layout!r:.40}. Use Full, Upper or Lower.")
    entries = ports**2 if layout == "full" else ports * (ports + 1) // 2
    table = _records(contents.rows, 1 + 2 * entries, "version" not in keywords and ports == 2)
    declared = _whole(
        keywords.get("number of frequencies", str(len(table))), "number of frequencies"
    )
    if declared != len(table):
        raise InputError(
            f"it declares {declared:,} frequencies and holds {len(table):,}. {_DAMAGED}"
        )

    order = keywords.get("two-port data order", "21_12")
    if order not in ("12_21", "21_12"):
        raise InputError(f"its two-port data order is {order!r:.40}. Use 12_21 or 21_12.")
    matrix = _matrices(_complex(table[:, 1::2], table[:, 2::2], form), ports, layout)
    if ports == 2 and order == "21_12":
        matrix = matrix.mT
    if "reference" in keywords:
        reference = _floats(keywords["reference"].split(), "[Reference]")
    if len(reference) not in (1, ports):
        raise InputError(f"it gives {len(reference)} reference impedances for {ports} ports.")
    reference = np.broadcast_to(reference, ports)
    if kind != "s":
        matrix = _as_scattering(matrix, kind, reference, normalized="version" not in keywords)
    return Network(
        table[:, 0] * unit, matrix, _references(contents, reference, len(table)), contents.comments
    )


def _sorted_lines(text: str) -> _Contents:
    contents, section, impedance_runs_on = _Contents(), "", False
    for number, line in enumerate(text.split("\n"), start=1):
        data, mark, comment = (part.strip() for part in line.partition("!"))
        if found := re.match(r"port impedance\s*(?=[-+.\d])", comment, re.IGNORECASE):
            contents.impedances.append(_cells(comment[found.end() :]))
        elif impedance_runs_on and not data and re.fullmatch(r"[-+.,\deE\s]+", comment):
            contents.impedances[-1] += _cells(comment)
            continue
        elif mark and len(contents.comments) < 10 * _MOST_PORTS:
            contents.comments.append(comment)
        impedance_runs_on = bool(found) or (impedance_runs_on and not line.strip())
        keyword = re.match(r"\[([^\]]*)\](.*)", data)
        name = " ".join(keyword[1].lower().split()) if keyword else ""
        if not data or (section == "begin information" and name != "end information"):
            continue
        if keyword:
            section, contents.keywords[name] = name, keyword[2].strip()
        elif data.startswith("#"):
            contents.options = data[1:] if contents.options is None else contents.options
        elif section == "reference":
            contents.keywords[section] += f" {data}"
        elif contents.options is None:
            if re.match(r"[\d.]+\s+[-+\d.]+\s+[-+\d.]", data) and "#" in text:
                raise InputError(
                    "it has data above its option line. Put the line that starts with # first."
                )
            if "#" not in text:
                break
        elif section not in ("noise data", "end"):
            contents.rows.append((number, _cells(data)))
    if contents.options is None:
        raise InputError(
            'it has no option line to give its unit and format. Add one, like "# GHz S RI R 50".'
        )
    return contents


def _cells(data: str) -> list[str]:
    """A comma is a decimal mark in a line without points, and otherwise a separator."""
    data = data if "." in data else re.sub(r"(?<=\d),(?=\d)", ".", data)
    return data.lower().replace("d", "e").replace(",", " ").replace(";", " ").split()


def _options(line: str) -> tuple[float, str, str, np.ndarray]:
    """Its parts come in any order, and each that is left out has a default."""
    chosen: dict[str, str] = {}
    reference: list[str] = []
    kinds = {"unit": _HERTZ, "kind": tuple("syzhg"), "form": ("ma", "db", "ri")}
    for word in re.sub(r"\br(?=\d)", "r ", line.lower()).split():
        role = next((role for role, words in kinds.items() if word in words), None)
        if role and chosen.setdefault(role, word) == word:
            continue
        if re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", word):
            reference += _cells(word)
        elif word not in ("r", "ohm", "ohms"):
            raise InputError(f'its option line has {word!r:.40}. Write it like "# GHz S RI R 50".')
    impedances = _floats(reference or ["50"], "the option line")
    return (
        _HERTZ[chosen.get("unit", "ghz")],
        chosen.get("kind", "s"),
        chosen.get("form", "ma"),
        impedances,
    )


def _records(rows: list[tuple[int, list[str]]], width: int, may_have_noise: bool) -> np.ndarray:
    """One row for each frequency. Each starts a line, and may run over several."""
    cells: list[str] = []
    short_from = len(rows)
    while may_have_noise and short_from and len(rows[short_from - 1][1]) == _NOISE_COLUMNS:
        short_from -= 1
    for index, (number, row) in enumerate(rows):
        if index == short_from and cells and not len(cells) % width:
            first, last = _floats([row[0], cells[-width]], f"line {number}")
            if first <= last:
                break
        if len(cells) % width + len(row) > width:
            raise InputError(
                f"not a readable Touchstone file: line {number} has too many numbers. {_DAMAGED}"
            )
        cells += row
    if not cells:
        raise InputError("it holds no data. Export it again.")
    if len(cells) % width:
        raise InputError(f"not a readable Touchstone file: its last point is cut short. {_DAMAGED}")
    return _floats(cells, "its data").reshape(-1, width)


def _floats(cells: list[str], where: str) -> np.ndarray:
    try:
        values = np.array(cells, float)
    except ValueError as error:
        raise InputError(f"not a readable Touchstone file: in {where}, {error!s:.100}.") from None
    if np.isnan(values).any():
        raise InputError(f"{where} holds values that are not numbers. Export it again.")
    return values


def _whole(text: str, what: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text.strip()):
        raise InputError(f"not a readable Touchstone file: its {what} is not given. {_DAMAGED}")
    return int(text)


def _complex(first: np.ndarray, second: np.ndarray, form: str) -> np.ndarray:
    with np.errstate(all="ignore"):
        magnitude = 10 ** (first / 20) if form == "db" else first
        values = (
            first + 1j * second if form == "ri" else magnitude * np.exp(1j * np.radians(second))
        )
    if not np.isfinite(values).all():
        raise InputError("it holds an infinite value. Export it again.")
    return values


def _matrices(values: np.ndarray, ports: int, layout: str) -> np.ndarray:
    if layout == "full":
        return values.reshape(-1, ports, ports)
    row, column = (np.triu_indices if layout == "upper" else np.tril_indices)(ports)
    matrix = np.empty((len(values), ports, ports), complex)
    matrix[:, row, column] = matrix[:, column, row] = values
    return matrix


def _as_scattering(
    matrix: np.ndarray, kind: str, reference: np.ndarray, normalized: bool
) -> np.ndarray:
    """Each port is driven by its current (+1) or by its voltage (-1)."""
    ports = len(reference)
    if (reference <= 0).any() or (kind in "hg" and ports != 2):
        raise InputError(
            f"its {kind.upper()} parameters need a reference above zero, and H or G two ports."
        )
    driven = np.broadcast_to({"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}[kind], ports)
    if not normalized:
        scale = reference ** (-driven / 2)
        matrix = matrix * scale[:, None] * scale
    try:
        return driven[:, None] * np.linalg.solve(matrix + np.eye(ports), matrix - np.eye(ports))
    except np.linalg.LinAlgError:
        raise InputError(f"its {kind.upper()} parameters have no S-parameters. Export S.") from None


def _references(contents: _Contents, stated: np.ndarray, count: int) -> np.ndarray:
    """Data that was not renormalized has each point's own impedances in a comment."""
    ports, listed = len(stated), contents.impedances
    renormalized = any(
        re.search(r"data is renormalized", c, re.IGNORECASE) for c in contents.comments
    )
    if (
        renormalized
        or len(listed) != count
        or {len(row) for row in listed} - {2 * ports, 2 * ports**2}
    ):
        return np.broadcast_to(stated, (count, ports))
    rows = [_floats(row, "a port impedance").view(complex) for row in listed]
    return np.array([row if len(row) == ports else row[:: ports + 1] for row in rows])
