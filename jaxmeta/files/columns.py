"""Columns of numbers in CSV or text, with whatever titles, comments and separators surround them."""

import csv
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.files.text import LOOKALIKES, FilePath, read_text

MAX_MEGABYTES = 64
_LONGEST_HEADING = 2**21
_MOST_CELLS = 4 * 10**7
_COMMENT = "#!%/*"
_SEPARATORS = (";", "\t", ",", "|", " ")
_UNSIGNED = r"(\d[\d.,']{0,60}(?<![,'])|[.,]\d+)([eEdD][+-]?\d+)?"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}([ij]|[+-]{_UNSIGNED}[ij])?|-inf", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|##+[,;\t])")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d*)?") for mark in ".,"}


class Block(NamedTuple):
    """One run of rows. `headings` is empty if no line above names its columns."""

    headings: list[str]
    values: np.ndarray
    preamble: list[str]


class _Line(NamedTuple):
    number: int
    text: str
    cells: list[str]

    @property
    def numbers(self) -> int:
        """How many cells are numbers. A comment has none, but a spreadsheet's #N/A is no comment."""
        if self.text.lstrip()[:1] in _COMMENT and not _SPREADSHEET_ERROR.match(self.text.lstrip()):
            return 0
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in self.cells)

    @property
    def is_data(self) -> bool:
        return self.numbers >= max(2, sum(map(bool, self.cells)) / 2)


def read_blocks(path: FilePath) -> list[Block]:
    text = unicodedata.normalize("NFKC", read_text(path, MAX_MEGABYTES).translate(LOOKALIKES))
    texts = text.split("\n")
    sample = texts[:: len(texts) // 400 + 1]

    def numbers_found(separator: str) -> int:
        return sum(x.numbers for t in sample if (x := _Line(0, t, _cells(t, separator))).is_data)

    separator = max(_SEPARATORS, key=numbers_found)
    runs: list[tuple[list[str], list[str], list[_Line]]] = []
    between: list[_Line] = []
    for number, content in enumerate(texts, start=1):
        line = _Line(number, content, _cells(content, separator))
        if not line.is_data:
            between += [line] * any(line.cells)
            continue
        above = [other.text for other in between if not other.numbers]
        headings, heading_line = _headings(above, separator, line.cells)
        if headings or not runs:
            runs.append((headings, [other.text for other in between], []))
            titles = max(
                (i for i, other in enumerate(between) if other.text == heading_line), default=0
            )
            between = [
                other
                for other in between[titles:]
                if headings or len(other.cells) == len(line.cells)
            ]
        # Whatever else holds a number is a row that something has damaged.
        runs[-1][2].extend([*(other for other in between if other.numbers), line])
        between = []
    if not runs:
        raise InputError("no rows of plain numbers were found. Export two or more columns as text.")
    width = len(runs[-1][2][-1].cells)
    runs[-1][2].extend(
        x for x in between if x.numbers and (len(x.cells) == width or _NUMBER.fullmatch(x.cells[0]))
    )
    # An instrument's settings may look like a row or two of data above the real headings.
    if len(runs) > 1 and not runs[0][0]:
        del runs[0]
    return [_block(*run) for run in runs]


def _block(headings: list[str], preamble: list[str], rows: list[_Line]) -> Block:
    """Columns of remarks, and empty ones, are left out."""
    width = max(len(row.cells) for row in rows)
    if width * len(rows) > _MOST_CELLS:
        raise InputError("its rows are of very different lengths. Export it again.")
    table = [row.cells + [""] * (width - len(row.cells)) for row in rows]
    is_number = np.array([[bool(_NUMBER.fullmatch(cell)) for cell in cells] for cells in table])
    kept = np.flatnonzero(is_number.any(axis=0))
    if not is_number[:, kept].all():
        usual = is_number.mean(axis=0) >= 0.5
        row = rows[int(np.argmax((is_number != usual).any(axis=1)))]
        raise InputError(
            f"line {row.number} is not a full row of numbers: {row.text!r:.80}. Mend or remove it."
        )
    named = [(headings + [""] * width)[column] for column in kept] if headings else []
    return Block(named, _numbers([[cells[column] for column in kept] for cells in table]), preamble)


def read_table(path: FilePath) -> Block:
    first, *others = read_blocks(path)
    if any(block.headings != first.headings for block in others):
        raise InputError("the file holds several tables. Keep one.")
    if any(np.iscomplexobj(block.values) for block in (first, *others)):
        raise InputError(
            "it holds complex numbers. Give their real and imaginary parts as two columns."
        )
    return first._replace(values=np.vstack([block.values for block in (first, *others)]))


def _cells(line: str, separator: str) -> list[str]:
    line = re.sub(r"(?<=\d)\s++[!#].*", "", line.strip(" ")) if line[:1] not in _COMMENT else line
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _headings(above: list[str], separator: str, row: list[str]) -> tuple[list[str], str]:
    """The nearest line with a name for each column, joined to a row of units if one follows it."""
    found = []
    for line in reversed(above[-6:]):
        bare = line[:_LONGEST_HEADING].lstrip(_COMMENT + " ").lstrip("\t" * bool(row[0]))
        # Names may hold the separator inside brackets, or be set apart by runs of spaces.
        unbracketed = re.split(
            rf"{re.escape(separator)}+(?![^(\[]{{0,200}}[)\]])(?!\d)", bare.strip(f" {separator}")
        )
        spaced = re.split(r"\s{2,}|\t", bare.strip())
        with_units = re.findall(r"\S+(?:\s*+(?:/\s*+\S+|[(\[][^)\]]{0,200}[)\]]))*", bare)
        splits = _cells(bare, separator), unbracketed, spaced, with_units, bare.split()
        fitting = [cells for cells in splits if len(cells) == len(row)]
        # A last column of remarks may be empty in the first row.
        fitting += [splits[0]] * (separator != " " and len(splits[0]) > len(row))
        if fitting and re.search("[A-Za-z]", bare):
            found.append(([cell.strip(' "') for cell in fitting[0]], line))
        elif found:
            break
    if len(found) > 1 and re.fullmatch(
        r"\W*([kmgt]?hz|[mucμ]?m)\W*", found[0][0][0], re.IGNORECASE
    ):
        (units, line), (names, _) = found[:2]
        return [
            f"{name} [{unit.strip('[]()')}]" for unit, name in zip(units, names, strict=False)
        ], line
    named = [one for one in found if re.search(r"freq|hz|\bx\b", " ".join(one[0]), re.IGNORECASE)]
    return named[0] if named else ([], "")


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
        plain = [cell.replace(",", "") for cell in cells]
        if any(cell[-1] in "ij" for cell in plain):
            return np.array([complex(re.sub("i$", "j", cell)) for cell in plain]).reshape(
                len(rows), -1
            )
        return np.array(plain, float).reshape(len(rows), -1)
    except ValueError as error:
        raise InputError(f"a number cannot be read ({error}). Mend it.") from None
