"""Every column of a table and every entity of a drawing is either used, or has a note that says why not."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxmeta._errors import warn
from jaxmeta.files.text import FilePath

_MOST_LISTED = 6


class Note(NamedTuple):
    text: str
    # Remarks, row numbers and the like cannot change a result. `inspect` alone lists those.
    is_harmless: bool = False


def left_out(what: str, why: str, is_harmless: bool = False) -> Note:
    return Note(f"{what} is left out: {why}", is_harmless)


def listed(notes: Iterable[Note]) -> str:
    texts = list(dict.fromkeys(note.text for note in notes if not note.is_harmless))
    more = [f"and {len(texts) - _MOST_LISTED:,} more"] * (len(texts) > _MOST_LISTED)
    return "; ".join(texts[:_MOST_LISTED] + more)


def report(path: FilePath, notes: Iterable[Note]) -> None:
    if text := listed(notes):
        warn(f"In {Path(path).name}, {text}.")
