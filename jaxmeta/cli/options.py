"""Flags that several commands share, and the ranges that flags spell out."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import jaxmeta as jm
from jaxmeta import _checks
from jaxmeta._errors import InputError, located, unknown_name
from jaxmeta.files.output import check_output
from jaxmeta.files.quantities import quantity

PLOT_SUFFIXES = (".png", ".pdf", ".svg")
_MAX_COUNT = 10**7

DesignFile = Annotated[Path, Argument(metavar="DESIGN", help="A design file.")]
Plot = Annotated[Path | None, Option(help="Draw to a .png, .pdf or .svg file.")]
Json = Annotated[bool, Option("--json", help="Print JSON, for programs.")]
Polarization = Annotated[str, Option(help="te or tm.")]
Columns = Annotated[
    str | None, Option(help='Headings for a text file without any, as in "GHz, re(S21), im(S21)".')
]
TimeConvention = Annotated[str, Option(help="engineering for exp(+jwt), or physics for exp(-iwt).")]
Variation = Annotated[
    str | None, Option(help="One run of a parameter sweep: its index, or as in arm=9mm.")
]
ReferenceOffset = Annotated[
    str, Option(help="The reference planes' distance outside the faces: BOTH, or FRONT,BACK.")
]
View = Annotated[str, Option(help="The side that it is seen from: front or back.")]
SheetName = Annotated[str | None, Option(help="The sheet's name. By default, the first.")]


def load(
    path: Path, *outputs: tuple[Path | None, Sequence[str]], needs_stack: bool = True
) -> "jm.Design":
    """The design, once it is known that these files can be written and that it reads none of them."""
    design = jm.load(path)
    if needs_stack:
        with located(str(path)):
            _ = design.stack  # A specification refuses.
    for output, suffixes in outputs:
        check_output(output, suffixes)
    return design


def sheet_index(stack: "jm.Stack", name: str | None) -> int:
    from jaxmeta.structure.parameters import item_names
    from jaxmeta.structure.stack import sheet_places

    names = [item_names(stack)[place] for place in sheet_places(stack)]
    if not names:
        raise InputError("the stack has no sheet.")
    if name is not None and name not in names:
        raise unknown_name("sheet", name, names)
    return names.index(name) if name else 0


def assignments(
    flag: str, texts: list[str] | None, read: Callable[[str, str], Any]
) -> dict[str, Any]:
    """Each "name=value", with the value as `read(name, value)` gives it."""
    found = {}
    for text in texts or []:
        with located(f"{flag} {text!r}"):
            name, equals, value = (part.strip() for part in text.rpartition("="))
            if not equals:
                raise InputError("write it as NAME=VALUE, as in core.thickness=0.5mm:5mm.")
            if name in found:
                raise InputError(f"{name} is given twice. Give it once.")
            found[name] = read(name, value)
    return found


def bounds(text: str, unit: str) -> tuple[float, float]:
    parts = text.split(":")
    if len(parts) != 2:
        raise InputError("give two bounds, as LOW:HIGH.")
    low, high = (quantity(part, unit) for part in parts)
    if low >= high:
        raise InputError("the bounds are reversed or empty. Give the lower, then the higher.")
    return low, high


def values(text: str, unit: str) -> np.ndarray:
    """START:STOP:COUNT, the same with :log, or a list with commas."""
    parts = [part.strip() for part in text.split(":")]
    if len(parts) == 1:
        return np.array([quantity(part, unit) for part in text.replace(";", ",").split(",")])
    if len(parts) not in (3, 4):
        raise InputError("give START:STOP:COUNT, START:STOP:COUNT:log, or a list such as 1mm,2mm.")
    start, stop = (quantity(part, unit) for part in parts[:2])
    count = _checks.count("the count", quantity(parts[2], ""), 1, _MAX_COUNT)
    if stop < start or (stop == start) != (count == 1):
        raise InputError(
            "the range is reversed or empty. Give a stop above the start, and two or more points."
        )
    if (
        _checks.choice("spacing", parts[3] if len(parts) == 4 else "lin", ("lin", "linear", "log"))
        != "log"
    ):
        return np.linspace(start, stop, count)
    return np.geomspace(_checks.positive("the start of a logarithmic range", start), stop, count)


def save_plot(path: Path | None, draw: Callable[[Any], Any]) -> None:
    """`draw` makes a figure from the module `jaxmeta.plots`, which is slow to import."""
    if path:
        from jaxmeta import plots
        from jaxmeta.plots.canvas import save

        save(draw(plots), path)
