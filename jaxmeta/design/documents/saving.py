"""A design file with new values, and otherwise as its author wrote it: comments, order and all."""

import itertools
import os
from collections.abc import Mapping, MutableMapping, MutableSequence
from pathlib import Path
from typing import Any

import tomlkit

from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import FORMAT_VERSION, Design
from jaxmeta.files.output import check_output, same_file, whole_file
from jaxmeta.files.quantities import show
from jaxmeta.files.sections import folded_key
from jaxmeta.files.text import FilePath, beside
from jaxmeta.structure.parameters import find, si_unit
from jaxmeta.surfaces.files import write_cells


def save_with_values(
    path: FilePath,
    design: Design,
    values: Mapping[str, float],
    shapes: Mapping[int, dict[str, Any]] | None = None,
    cells: Mapping[str, Any] | None = None,
) -> None:
    """`shapes` has new keys for some items, where None removes one. Paths stay valid."""
    if design.source is None:
        raise InputError("only a design that was loaded from a file can be saved as one.")
    check_output(
        path,
        (Path(path).suffix.lower(),),
        design.source.inputs,
        may_replace=design.source.inputs[0],
    )
    document = _with_values(design, values)
    tables = listed_tables(document[spelled_key(document, "stack")])
    for place, keys in (shapes or {}).items():
        for key, written in keys.items():
            if key == "mask":
                written = tomlkit.item(written).multiline(True)
            if written is not None:
                tables[place][spelled_key(tables[place], key)] = written
            elif spelled_key(tables[place], key) in tables[place]:
                del tables[place][spelled_key(tables[place], key)]
    _repoint(document, design.source.inputs[0], Path(path).resolve().parent)
    if cells:
        surface = document[spelled_key(document, "surface")]
        surface[spelled_key(surface, "cells")] = _save_cells(Path(path), design, cells)
    with whole_file(path, may_replace=design.source.inputs[0]) as temporary:
        temporary.write_text(tomlkit.dumps(document), encoding="utf-8")


def text_with_values(design: Design, values: Mapping[str, float]) -> str:
    """For a file in the same folder. `theta` and `phi` may be among the values."""
    return tomlkit.dumps(_with_values(design, values))


def _with_values(design: Design, values: Mapping[str, float]) -> Any:
    if design.source is None:
        raise InputError("only a design that was loaded from a file can be saved as one.")
    document: Any = tomlkit.parse(design.source.text)
    if spelled_key(document, "version") not in document:
        document["version"] = FORMAT_VERSION
    tables = listed_tables(document[spelled_key(document, "stack")])
    for name, value in values.items():
        if name in ("theta", "phi"):
            wave = document.setdefault(spelled_key(document, "incidence"), tomlkit.table())
            wave[spelled_key(wave, name)] = show(value, "rad", 10)
            continue
        for place, load, field in find(design.stack, name).slots:
            _put(tables[place], design.stack.items[place], load, field, value)
    return document


def _save_cells(path: Path, design: Design, cells: Mapping[str, Any]) -> str:
    """The name of the cells' file beside the design. It takes another name sooner than replace an input."""
    assert design.source and design.surface
    source, *others = (read.resolve() for read in design.source.inputs)
    surface = tomlkit.parse(design.source.text)
    surface = surface[spelled_key(surface, "surface")]
    # A design that is saved over itself may replace its own cells.
    if path.resolve() == source and spelled_key(surface, "cells") in surface:
        others.remove(beside(source, str(surface[spelled_key(surface, "cells")])).resolve())
    numbers = itertools.chain([""], itertools.count(2))
    targets = (path.with_name(f"{path.stem}_cells{number}.csv") for number in numbers)
    target = next(own for own in targets if not any(same_file(own, read) for read in others))
    columns = {name: (find(design.stack, name).unit, values) for name, values in cells.items()}
    centres = design.surface.centres(design.stack, design.frequency)
    return write_cells(target, centres, columns, may_replace=target).name


def _put(table: Any, item: Any, load: int, field: str, value: float) -> None:
    def written(number: float) -> Any:
        return show(number, si_unit(field), 10) if si_unit(field) else float(f"{number:.10g}")

    if load >= 0:
        table = [
            own
            for key in ("loads", "vias")
            for own in listed_tables(table.get(spelled_key(table, key), []))
        ][load]
    if field.startswith("fill_"):
        if spelled_key(table, "fill") not in table:
            table["fill"] = tomlkit.inline_table().append("eps_r", 1.0)
        table, field = table[spelled_key(table, "fill")], field.removeprefix("fill_")
    while (part := field.partition("_"))[0].rstrip("0123456789") in ("add", "subtract"):
        kind = part[0].rstrip("0123456789")
        table, field = (
            listed_tables(table[spelled_key(table, kind)])[int(part[0][len(kind) :]) - 1],
            part[2],
        )
    if law := next((k for k in ("material", "mu_material") if field.startswith(f"{k}_")), None):
        if isinstance(table[spelled_key(table, law)], str):
            # A metal's name has no numbers to change, so its law is written out.
            named = vars(getattr(item, law))
            table[spelled_key(table, law)] = tomlkit.inline_table().append("type", "drude")
            for key in ("frequency", "damping"):
                table[spelled_key(table, law)][key] = show(named[key], "Hz", 10)
        table, field = table[spelled_key(table, law)], field.removeprefix(f"{law}_")
    if field in ("eps_r", "tan_delta"):
        table = table.get(spelled_key(table, "material"), table)
    new = written(value)
    if field == "period":
        new = [new, written(value * item.lattice.second / item.lattice.first)]
    elif field in ("offset_x", "offset_y", "x", "y"):
        key = "at" if load >= 0 else "offset"
        pair = list(table.get(spelled_key(table, key), ["0 mm", "0 mm"]))
        pair["xy".index(field[-1])] = new
        field, new = key, pair
    table[spelled_key(table, field)] = new


def spelled_key(table: Any, folded: str) -> str:
    """The key as the author spelled it, or as given if the table lacks it."""
    return next((key for key in table if folded_key(key) == folded), folded)


def listed_tables(node: Any) -> Any:
    return node if isinstance(node, MutableSequence) else [node]


def _repoint(node: Any, source: Path, folder: Path) -> None:
    for key, value in list(node.items() if isinstance(node, MutableMapping) else enumerate(node)):
        if isinstance(key, str) and folded_key(key) in ("file", "model", "cells"):
            if folder != source.resolve().parent:
                node[key] = _path_from(folder, beside(source, str(value)).resolve())
        elif isinstance(value, MutableMapping | MutableSequence):
            _repoint(value, source, folder)


def _path_from(folder: Path, target: Path) -> str:
    try:
        return Path(os.path.relpath(target, folder)).as_posix()
    except ValueError:  # On Windows, no relative path leads to another drive.
        return target.as_posix()
