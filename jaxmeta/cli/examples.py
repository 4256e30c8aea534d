"""`jaxmeta examples`."""

import shutil
from pathlib import Path
from typing import Annotated

from typer import Argument

from jaxmeta._errors import InputError
from jaxmeta.cli import terminal
from jaxmeta.files.examples import examples_folder


def examples(
    folder: Annotated[Path, Argument(help="Where to put them.")] = Path("examples"),
) -> None:
    """Copy the example designs to a new folder."""
    try:
        shutil.copytree(examples_folder(), folder, ignore=shutil.ignore_patterns("__pycache__"))
    except OSError as error:
        raise InputError(
            f"{folder}: cannot create it: {error.strerror}. Name a new folder."
        ) from None
    designs = sorted(folder.rglob("*.toml"))
    rows = [
        (path, path.read_text(encoding="utf-8").split("\n")[0].lstrip("# ")) for path in designs
    ]
    terminal.table("Copied", (), rows)
