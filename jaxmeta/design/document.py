"""Design files: a stack, the wave that lights it, and what is wanted of it."""

import copy
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tomli_w

from jaxmeta import _checks
from jaxmeta._errors import InputError, located
from jaxmeta.design import wishes
from jaxmeta.design.items import read_item, read_lattice
from jaxmeta.files.output import whole_file
from jaxmeta.files.quantities import show
from jaxmeta.files.sections import Section, as_list, read_toml, require_version
from jaxmeta.files.text import FilePath, beside
from jaxmeta.solver.problem import check_size
from jaxmeta.structure.parameters import find
from jaxmeta.structure.stack import MAX_LAYERS, MAX_SHEETS, Stack, all_media

FORMAT_VERSION = 1
MAX_POINTS = 200_000
_TABLES = ["frequency", "incidence", "lattice", "stack", "variable", "goal", "tolerance", "version"]


@dataclass(frozen=True, eq=False)
class Design:
    stack: Stack
    frequency: np.ndarray
    theta: float = 0.0
    phi: float = 0.0
    variables: Mapping[str, Any] = field(default_factory=dict)
    goals: tuple[Any, ...] = ()
    tolerances: Mapping[str, Any] = field(default_factory=dict)
    _path: Path | None = field(default=None, repr=False)
    _document: dict[str, Any] | None = field(default=None, repr=False)


def load(path: FilePath) -> Design:
    """A design file, checked."""
    with located(str(path)):
        document = read_toml(path)
        top = Section(document, _TABLES)
        require_version(document.get("version", 1), FORMAT_VERSION)
        frequency = top.get("frequency", _frequencies)
        theta, phi = top.get("incidence", _angles, (0.0, 0.0))
        lattice = top.get("lattice", read_lattice, None)
        count = len(top.get("stack", as_list))
        if count > MAX_LAYERS + MAX_SHEETS + 2:
            raise InputError(
                f"the stack has {count:,} items, and the limit is {MAX_LAYERS:,} layers."
            )
        items = top.each("stack", lambda raw: read_item(raw, lattice, path))
        with located("stack"):
            stack = Stack(items)
            _check_names(stack)
        with located("frequency"):
            for medium in all_media(stack):
                medium.permittivity(frequency)
            check_size(stack, frequency, theta)
        return Design(
            stack,
            frequency,
            theta,
            phi,
            wishes.read_variables(top, stack),
            tuple(top.each("goal", wishes.read_goal)),
            wishes.read_tolerances(top, stack),
            Path(path),
            document,
        )


def as_design(design: Design | Stack, frequency: Any) -> Design:
    if isinstance(design, Design):
        return design
    if not isinstance(design, Stack) or frequency is None:
        raise InputError("give a Design, or a Stack and its frequencies.")
    return Design(design, frequency)


def design_text(design: Design) -> str:
    """The design file, or nothing for a design made in Python."""
    return _as_toml(design._document) if design._document else ""


def save_with_values(path: FilePath, design: Design, values: Mapping[str, float]) -> None:
    """The design's own file with new numbers, and its paths still valid from the new place."""
    if design._document is None or design._path is None:
        raise InputError("only a design that was loaded from a file can be saved as one.")
    document = {"version": FORMAT_VERSION} | copy.deepcopy(design._document)
    tables = as_list(document["stack"])
    for name, value in values.items():
        parameter = find(design.stack, name)
        written = show(value, parameter.unit, 10) if parameter.unit else float(f"{value:.10g}")
        for place in parameter.places:
            table = tables[place]
            if parameter.field in ("eps_r", "tan_delta"):
                table = table.get("material", table)
            table[parameter.field] = written
            if parameter.field == "period":
                lattice = design.stack.items[place].lattice  # type: ignore[attr-defined]
                table["period"] = [written, show(value * lattice.second / lattice.first, "m", 10)]
    _repoint(document, design._path, Path(path).resolve().parent)
    with whole_file(path) as temporary:
        temporary.write_text(_as_toml(document), encoding="utf-8")


def _as_toml(document: dict[str, Any]) -> str:
    """With each item of a list under its own heading, as people write them."""
    lists = {
        key: as_list(document[key])
        for key in ("stack", "variable", "goal", "tolerance")
        if key in document
    }
    parts = [tomli_w.dumps({key: value for key, value in document.items() if key not in lists})]
    for key, tables in lists.items():
        for table in tables:
            long_form = tomli_w.dumps({key: table})
            parts.append(f"[[{key}]]\n" + long_form.removeprefix(f"[{key}]\n"))
    return "\n".join(parts)


def _repoint(node: Any, source: Path, folder: Path) -> None:
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        if key in ("file", "model"):
            node[key] = Path(
                os.path.relpath(beside(source, str(value)).resolve(), folder)
            ).as_posix()
        elif isinstance(value, dict | list):
            _repoint(value, source, folder)


def _frequencies(raw: Any) -> np.ndarray:
    section = Section(raw, ["start", "stop", "points", "values"])
    if "values" in section:
        if len(section.raw) > 1:
            raise InputError("give either values, or start, stop and points.")
        values = _checks.positive("values", section.numbers("values", "Hz"))
        _checks.count("the number of values", len(values), 1, MAX_POINTS)
        return values
    start, stop = (_checks.positive(key, section.number(key, "Hz")) for key in ("start", "stop"))
    points = _checks.count("points", section.number("points"), 1, MAX_POINTS)
    if stop < start or (stop == start) != (points == 1):
        raise InputError("stop must be above start, with two or more points. For one, use values.")
    return np.linspace(start, stop, points)


def _angles(raw: Any) -> tuple[float, float]:
    section = Section(raw, ["theta", "phi"])
    theta, phi = (section.number(key, "rad", 0.0) for key in ("theta", "phi"))
    if abs(theta) >= math.pi / 2:
        raise InputError(f"theta is {show(theta, 'rad')}. Give less than 90 deg.")
    return theta, phi


def _check_names(stack: Stack) -> None:
    """Items that share a name vary together, so they must start out the same."""
    first: dict[str, Any] = {}
    for item in stack.items:
        twin = first.setdefault(item.name, item) if item.name else item
        (ours, shape), (theirs, other) = jax.tree.flatten(item), jax.tree.flatten(twin)
        if shape != other or not all(map(np.array_equal, ours, theirs)):  # type: ignore[operator]
            raise InputError(f"two different items share the name {item.name!r}. Rename one.")
