"""Columns of numbers in CSV or text, with whatever titles, comments and separators surround them."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.files.notes import Note, left_out
from jaxmeta.files.text import LOOKALIKES, FilePath, read_text

MAX_MEGABYTES = 64
_LONGEST_HEADING = 2**21
_MOST_CELLS = 4 * 10**7
_COMMENT = "#!%/*"
_SEPARATORS = (";", "\t", ",", "|", " ")
_UNSIGNED = r"(\d[\d.,']{0,60}(?<![,'])|[.,]\d+)([eEdD][+-]?\d+)?"
_COMPLEX = rf"[+-]?{_UNSIGNED}([ij]| ?(\+-|[+-]) ?{_UNSIGNED}[ij])"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}|{_COMPLEX}|\({_COMPLEX}\)|-inf", re.IGNORECASE)
_REMARK = re.compile(
    r"\W*(notes?|comments?|remarks?|index|idx|no|nr|n|pnt|points?|row|unnamed.*)?\W*"
)
_SUPERSCRIPTS = re.compile("[⁻⁺]?[⁰¹²³⁴-⁹]+")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|##+[,;\t])")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d*)?") for mark in ".,"}


class Column(NamedTuple):
    heading: str
    values: np.ndarray  # NaN where a cell is no number.
    texts: list[str]  # The cells of a column that is mostly not numbers, and otherwise none.
    damage: str  # The first line on which a column of numbers has something else.

    @property
    def is_numeric(self) -> bool:
        return not self.texts

    @property
    def is_remark(self) -> bool:
        """Comments, row numbers, and the column of zeros that an analyser fills a row with."""
        if self.is_numeric and not self.heading:
            return not self.values.any() or bool((np.diff(self.values) == 1).all())
        return not self.heading or bool(_REMARK.fullmatch(self.heading.lower()))

    def whole(self) -> np.ndarray:
        if self.damage:
            raise _damaged(self.damage)
        return self.values

    def left_out(self, why: str, is_harmless: bool = False) -> Note:
        name = f"the column {self.heading!r:.80}" if self.heading else "a column with no heading"
        why = why if self.is_numeric else "it holds text" if any(self.texts) else "it is empty"
        return left_out(name, why, is_harmless or self.is_remark)


class TextBlock(NamedTuple):
    """One run of rows, and the lines above it."""

    columns: list[Column]
    preamble: list[str]

    @property
    def headings(self) -> list[str]:
        return [column.heading for column in self.columns]

    @property
    def numeric(self) -> list[Column]:
        return [column for column in self.columns if column.is_numeric]

    def named(self, headings: Sequence[str]) -> "TextBlock":
        """With other headings on its columns of numbers."""
        if len(headings) != len(self.numeric):
            raise InputError(
                f"it has {len(self.numeric)} columns of numbers, and {len(headings)} are named. "
                "Give a heading for each."
            )
        names = iter(headings)
        return self._replace(
            columns=[c._replace(heading=next(names)) if c.is_numeric else c for c in self.columns]
        )

    @staticmethod
    def of_pages(pages: Sequence["TextBlock"]) -> "TextBlock":
        """A table whose headings are printed again on each page."""
        columns = []
        for parts in zip(*(page.columns for page in pages), strict=True):
            is_text = not any(part.is_numeric for part in parts)
            gaps = (
                "a page on which a column is empty" for part in parts if part.texts and not is_text
            )
            columns.append(
                Column(
                    parts[0].heading,
                    np.concatenate([part.values for part in parts]),
                    [text for part in parts for text in part.texts] if is_text else [],
                    next((part.damage for part in parts if part.damage), next(gaps, "")),
                )
            )
        return TextBlock(columns, pages[0].preamble)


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
        return self.numbers >= max(
            2, sum(cell.lower().lstrip("+-") not in ("", "nan") for cell in self.cells) / 2
        )


def read_blocks(path: FilePath) -> list[TextBlock]:
    text = _SUPERSCRIPTS.sub(r"^\g<0>", read_text(path, MAX_MEGABYTES))
    texts = unicodedata.normalize("NFKC", text).translate(LOOKALIKES).split("\n")
    sample = texts[:: len(texts) // 400 + 1]

    def numbers_found(separator: str) -> int:
        return sum(x.numbers for t in sample if (x := _Line(0, t, _cells(t, separator))).is_data)

    separator = max(_SEPARATORS, key=numbers_found)
    runs: list[tuple[list[str], list[str], list[_Line]]] = []
    between: list[_Line] = []
    for number, content in enumerate(texts, start=1):
        line = _Line(number, content, _cells(content, separator))
        if content.lstrip()[:1].isalpha() and line.numbers:
            # Numbers inside a heading's brackets, such as a probe's position, are part of a name.
            bare = re.sub(r"\([^()]{0,200} [^()]{0,200}\)", "()", content)
            line = _Line(number, content, _cells(bare, separator))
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
    return [_block(*run, separator) for run in runs]


def _block(
    headings: list[str], preamble: list[str], rows: list[_Line], separator: str
) -> TextBlock:
    """A gap in a column is an error once that column is used, or if it may have shifted others."""
    width = max(len(headings), *(len(row.cells) for row in rows))
    if width * len(rows) > _MOST_CELLS:
        raise InputError("its rows are of very different lengths. Export it again.")
    table = np.array([row.cells + [""] * (width - len(row.cells)) for row in rows], object)
    is_number = np.array([[bool(_NUMBER.fullmatch(cell)) for cell in cells] for cells in table])
    headings = headings + [""] * (width - len(headings))
    words = (table != "") & ~is_number
    is_numeric = is_number.any(axis=0) & (is_number.sum(axis=0) >= words.sum(axis=0))
    numbers = _numbers(table[is_number & is_numeric].tolist())
    values = np.full(table.shape, np.nan, numbers.dtype)
    values[is_number & is_numeric] = numbers
    columns = []
    for index, heading in enumerate(headings):
        own, damage = is_number[:, index], ""
        if is_numeric[index] and not own.all():
            row = rows[int(np.argmax(own != (own.mean() >= 0.5)))]
            damage = f"line {row.number} is not a full row of numbers: {row.text!r:.80}"
            if not heading or (separator == " " and (table[:, index] == "").any()):
                raise _damaged(damage)
        texts = [] if is_numeric[index] else table[:, index].tolist()
        if heading or not texts or any(texts):
            columns.append(Column(heading, values[:, index], texts, damage))
    return TextBlock(columns, preamble)


def _damaged(cause: str) -> InputError:
    return InputError(f"{cause}. Mend or remove it.")


def read_table(path: FilePath) -> TextBlock:
    """For files that hold one table of real numbers."""
    blocks = read_blocks(path)
    if any(block.headings != blocks[0].headings for block in blocks):
        raise InputError("the file holds several tables. Keep one.")
    table = TextBlock.of_pages(blocks)
    if any(np.iscomplexobj(column.values) for column in table.columns):
        raise InputError(
            "it holds complex numbers. Give their real and imaginary parts as two columns."
        )
    return table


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
        splits = [_cells(bare, separator), unbracketed, spaced, with_units, bare.split()]
        fitting = [cells for cells in splits if len(cells) == len(row)]
        # The last columns may be empty in the first row.
        whole = [own for own in splits[:2] if all(c.count("(") == c.count(")") for c in own)]
        if separator != " " and whole and len(whole[0]) > len(row):
            fitting.insert(sum(len(cells) == len(row) for cells in splits[:2]), whole[0])
        if fitting and re.search("[A-Za-z]", bare):
            found.append(([re.sub(r'^"(.*)"$', r"\1", cell.strip()) for cell in fitting[0]], line))
        elif found:
            break
    if len(found) > 1 and re.fullmatch(
        r"\W*([kmgt]?hz|[mucμ]?m)\W*", found[0][0][0], re.IGNORECASE
    ):
        (units, line), (names, _) = found[:2]
        return [
            f"{name} [{unit.strip('[]()')}]" for unit, name in zip(units, names, strict=False)
        ], line
    named = [
        one
        for one in found
        if re.search(
            r"fr[eé]q|hz|stimulus|wave ?length|lambda|λ|\bwl\b|time|delay|\bx\b|^[ft]\b",
            " ".join(one[0]),
            re.IGNORECASE,
        )
    ]
    return named[0] if named else ([], "")


def _numbers(cells: list[str]) -> np.ndarray:
    cells = [re.sub("[' ()]", "", cell.lower()).replace("d", "e") for cell in cells]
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
            return np.array([complex(re.sub("i$", "j", cell).replace("+-", "-")) for cell in plain])
        return np.array(plain, float)
    except ValueError as error:
        raise InputError(f"a number cannot be read ({error}). Mend it.") from None
