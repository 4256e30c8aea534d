"""The one place where a file's bytes become text."""

import codecs
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from os import PathLike
from pathlib import Path

from jaxmeta._errors import InputError

FilePath = str | PathLike[str]

_records: ContextVar[tuple[list[Path], ...]] = ContextVar("records", default=())
_allowed: ContextVar[tuple[Path, ...] | None] = ContextVar("allowed", default=None)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages put in place of plain characters.
LOOKALIKES = str.maketrans(
    dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u2212\u2013\u2011", "-")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u200b\ufeff", "")
)


@contextmanager
def recording() -> Iterator[list[Path]]:
    """Yields a list that gathers every file read inside, so that none of them is written over."""
    paths: list[Path] = []
    token = _records.set((*_records.get(), paths))
    try:
        yield paths
    finally:
        _records.reset(token)


@contextmanager
def confined_to(paths: Iterable[Path]) -> Iterator[None]:
    """Inside, a file may name only these others. The disk is not even asked whether another exists."""
    token = _allowed.set(tuple(paths))
    try:
        yield
    finally:
        _allowed.reset(token)


def files_read() -> list[Path]:
    return [path for paths in _records.get() for path in paths]


def read_bytes(path: FilePath, megabytes: int) -> bytes:
    for paths in _records.get():
        paths.append(Path(path).absolute())
    try:
        with Path(path).open("rb") as file:
            content = file.read(megabytes * 2**20 + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read the file: {getattr(error, 'strerror', error)}. Check the path."
        ) from None
    if len(content) > megabytes * 2**20:
        raise InputError(f"the file is larger than the limit of {megabytes} MB.")
    return content


def read_text(path: FilePath, megabytes: int) -> str:
    """In any common encoding, with plain line ends."""
    content = read_bytes(path, megabytes)
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").removeprefix("ï»¿").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("this is not a text file. Save or export it as plain text.")
    if not text.strip():
        raise InputError("the file is empty.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def beside(owner: FilePath, name: str) -> Path:
    """A path written inside a file, which is relative to that file and may come from Windows."""
    folder = Path(owner).parent
    if (allowed := _allowed.get()) is not None:
        plain = name.replace("\\", "/")
        wanted, short = os.path.normpath(folder / plain), plain.rpartition("/")[2]
        found = [path for path in allowed if os.path.normpath(path) == wanted]
        found += [path for path in allowed if path.name == short]
        if not found:
            raise InputError(f"{name!r:.80} has not been opened. Open it together with the design.")
        return found[0]
    return folder / name if os.path.exists(folder / name) else folder / name.replace("\\", "/")


def printable(text: object) -> str:
    """Users' text with its control characters spelled out, for a terminal or a plot."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"
