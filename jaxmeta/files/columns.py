"""Columns of numbers in CSV or text, with whatever titles, comments and separators surround them."""

import csv
import re
from typing import NamedTuple

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.files.text import LOOKALIKES, FilePath, read_text

MAX_MEGABYTES = 64
_COMMENT = "#!%/*"
_SEPARATORS = (";", "\t", ",", "|", " ")
_NUMBER = re.compile(r"[+-]?(\d[\d.,']*(?<![,'])|[.,]\d+)([eEdD][+-]?\d+)?|-inf", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d*)?") for mark in ".,"}


class Block(NamedTuple):
    """One run of rows. `headings` is empty if no line above names its columns."""

    headings: list[str]
    values: np.ndarray
    preamble: list[str]


def read_blocks(path: FilePath) -> list[Block]:
    lines = read_text(path, MAX_MEGABYTES).translate(LOOKALIKES).split("\n")
    sample = lines[:: len(lines) // 400 + 1]
    separator = max(_SEPARATORS, key=lambda s: sum(_is_data(_cells(line, s)) for line in sample))
    runs: list[tuple[list[str], list[list[str]]]] = []
    preamble: list[str] = []
    for number, line in enumerate(lines, start=1):
        cells = _cells(line, separator)
        if _is_data(cells):
            if not runs or _headings(preamble, separator, len(cells)):
                runs.append((preamble, []))
            rows, preamble = runs[-1][1], []
            if rows and len(cells) != len(rows[0]):
                raise InputError(
                    f"line {number} has {len(cells)} numbers, and those above have {len(rows[0])}. "
                    "Complete or remove it."
                )
            rows.append(cells)
        elif _is_damaged(cells, line, bool(runs)):
            raise InputError(
                f"line {number} is not a full row of numbers: {line!r:.80}. Mend or remove it."
            )
        elif any(cells):
            preamble.append(line)
    if not runs:
        raise InputError("no rows of numbers were found. Export two or more columns as text.")
    return [
        Block(_headings(text, separator, len(rows[0])), _numbers(rows), text) for text, rows in runs
    ]


def read_table(path: FilePath) -> Block:
    first, *others = read_blocks(path)
    if any(block.headings != first.headings for block in others):
        raise InputError("the file holds several tables. Keep one.")
    return first._replace(values=np.vstack([block.values for block in (first, *others)]))


def _cells(line: str, separator: str) -> list[str]:
    line = (
        re.sub(r"(?<=[\d\s])\s*[!#].*", "", line.strip(" ")) if line[:1] not in _COMMENT else line
    )
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    cells = [cell.strip() for cell in cells]
    filled = [index for index, cell in enumerate(cells) if cell]
    return cells[filled[0] : filled[-1] + 1] if filled else []


def _is_data(cells: list[str]) -> bool:
    return len(cells) > 1 and all(map(_NUMBER.fullmatch, cells))


def _is_damaged(cells: list[str], line: str, after_data: bool) -> bool:
    """A row of data with a gap or a stray word, as opposed to a title or a footer."""
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    if not numbers or line.lstrip()[0] in _COMMENT:
        return False
    starts_as_data = bool(_NUMBER.fullmatch(cells[0]))
    if after_data:
        return starts_as_data or (numbers > 1 and numbers == len(cells) - 1)
    return starts_as_data and numbers > max(1, len(cells) / 2)


def _headings(preamble: list[str], separator: str, count: int) -> list[str]:
    """The nearest line above with a name for each column, joined to a row of units if one follows."""
    found = []
    for line in reversed(preamble[-6:]):
        bare = line.lstrip(_COMMENT + " \t")
        # Names may hold the separator inside brackets, or be set apart by runs of spaces.
        unbracketed = re.split(
            rf"{re.escape(separator)}+(?![^(\[]*[)\]])(?!\d)", bare.strip(f" {separator}")
        )
        spaced = re.split(r"\s{2,}|\t", bare.strip())
        with_units = re.findall(r"\S+(?:\s*(?:/\s*\S+|[(\[][^)\]]*[)\]]))*", bare)
        for cells in (_cells(bare, separator), unbracketed, spaced, with_units, bare.split()):
            if len(cells) == count and re.search("[A-Za-z]", bare):
                found.append([cell.strip(' "') for cell in cells])
                break
        else:
            if found:
                break
    if len(found) > 1 and re.fullmatch(r"\W*([kmgt]?hz|[mucµ]?m)\W*", found[0][0], re.IGNORECASE):
        return [f"{name} [{unit.strip('[]()')}]" for unit, name in zip(*found[:2], strict=True)]
    named = [cells for cells in found if re.search(r"freq|hz|^x\b", " ".join(cells), re.IGNORECASE)]
    return named[0] if named else []


def _numbers(rows: list[list[str]]) -> np.ndarray:
    cells = [cell.replace("'", "").lower().replace("d", "e") for row in rows for cell in row]
    marked = {mark: [cell for cell in cells if mark in cell] for mark in ".,"}
    # A mark that only ever stands between groups of three digits may be a thousands separator.
    decimal = [mark for mark in ".," if not all(map(_GROUPED[mark].fullmatch, marked[mark]))]
    if len(decimal) == 2 or (not decimal and marked[","]):
        raise InputError(
            f"the comma in {marked[','][0]!r} is ambiguous. Use one decimal mark throughout, and "
            "no separator for thousands."
        )
    if decimal == [","]:
        cells = [cell.replace(".", "").replace(",", ".") for cell in cells]
    try:
        return np.array([cell.replace(",", "") for cell in cells], float).reshape(len(rows), -1)
    except ValueError as error:
        raise InputError(f"a number cannot be read ({error}). Mend it.") from None
