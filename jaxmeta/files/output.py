"""Output files, written whole or not at all."""

import csv
import itertools
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxmeta._errors import InputError, warn
from jaxmeta.files.text import FilePath, files_read


@contextmanager
def whole_file(
    path: FilePath,
    may_replace: FilePath | None = None,
    folder: Path | None = None,
    on_written: Callable[[Path], None] = lambda _: None,
) -> Iterator[Path]:
    """A temporary file, beside `path` or in `folder`, which takes its place if all goes well.

    `on_written` is told where the result went, which is elsewhere if `path` is locked.
    """
    _refuse_inputs(path, (), may_replace)
    target = Path(os.path.realpath(path))
    temporary = (folder or target.parent) / f".{uuid.uuid4().hex[:12]}{target.suffix}"
    try:
        yield temporary
        on_written(_put_in_place(temporary, target))
    except OSError as error:
        raise InputError(f"{path}: cannot write the file: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            temporary.unlink(missing_ok=True)


def whole_folder(folder: Path, files: Mapping[str, str], replaced: Sequence[Path]) -> None:
    """Write ASCII files in place of `replaced`, so that no stop leaves old and new ones together."""
    for name in files:
        _refuse_inputs(folder / name, (), None)
    staged = {name: folder / f".{uuid.uuid4().hex[:12]}.tmp" for name in files}
    try:
        folder.mkdir(exist_ok=True)
        for stale in folder.glob(".*"):
            if re.fullmatch(r"\.[0-9a-f]{12}\.\w+", stale.name):
                stale.unlink()
        for name, text in files.items():
            staged[name].write_text(text, encoding="ascii")
        for old in replaced:
            old.unlink()
        for name, temporary in staged.items():
            os.replace(temporary, folder / name)
    except OSError as error:
        raise InputError(f"{folder}: cannot write the folder: {error.strerror or error}.") from None
    finally:
        for temporary in staged.values():
            with suppress(OSError):
                temporary.unlink(missing_ok=True)


def _put_in_place(temporary: Path, target: Path) -> Path:
    """Where the file now is. Windows locks one that is open elsewhere, so it may be beside that."""
    try:
        os.replace(temporary, target)
        return target
    except PermissionError:
        if not target.is_file():
            raise
        names = (target.with_name(f"{target.stem}-{n}{target.suffix}") for n in itertools.count(1))
        other = next(name for name in names if not name.exists())
        os.replace(temporary, other)
        warn(f"{target} is locked, or open in another program. The result is in {other} instead.")
        return other


def check_output(
    path: FilePath | None,
    suffixes: Sequence[str],
    inputs: Iterable[FilePath] = (),
    may_replace: FilePath | None = None,
) -> None:
    """Refuse before the work is done, and not after."""
    if path is None:
        return
    target = Path(path)
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the extension sets the format. Use {', '.join(suffixes)}.")
    if not target.parent.is_dir():
        raise InputError(f"{path}: the folder does not exist. Create it first.")
    if target.is_dir() and target.suffix.lower() != ".zarr":
        raise InputError(f"{path}: this is a folder. Choose another name.")
    _refuse_inputs(path, inputs, may_replace)


def _refuse_inputs(
    path: FilePath, inputs: Iterable[FilePath], may_replace: FilePath | None
) -> None:
    if may_replace is not None and same_file(path, may_replace):
        return
    for source in (*inputs, *files_read()):
        if same_file(path, source) or Path(path).resolve() in Path(source).resolve().parents:
            raise InputError(f"{path}: this would overwrite an input. Choose another name.")


def same_file(first: FilePath, second: FilePath) -> bool:
    """Through links too, and whatever the case of its name where that does not matter."""
    return os.path.exists(first) and os.path.exists(second) and os.path.samefile(first, second)


def netcdf_library() -> Any:
    try:
        import h5netcdf
    except ImportError:
        raise InputError('NetCDF needs an extra: pip install "jaxmeta[netcdf]".') from None
    return h5netcdf


def write_csv(
    path: FilePath,
    headings: Sequence[str],
    rows: Iterable[Sequence[Any]],
    comment: str = "",
    may_replace: FilePath | None = None,
) -> Path:
    """Where the table was written."""
    written: list[Path] = []
    with (
        whole_file(path, may_replace, on_written=written.append) as temporary,
        temporary.open("w", newline="", encoding="utf-8") as file,
    ):
        file.write(comment and f"# {comment}\r\n")
        writer = csv.writer(file)
        writer.writerow(map(_inert, headings))
        writer.writerows(map(_inert, row) for row in rows)
    return written[0]


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell
