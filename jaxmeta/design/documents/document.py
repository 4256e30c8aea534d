"""Design files: a stack, the wave that lights it, and what is wanted of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, located
from jaxmeta.design.documents import goal_keys
from jaxmeta.design.documents.build_keys import Build, read_build
from jaxmeta.design.documents.items import read_item
from jaxmeta.design.documents.panel_keys import read_feed, read_surface
from jaxmeta.files.quantities import show
from jaxmeta.files.sections import Section, as_list, parsed_toml, require_version, toml_and_text
from jaxmeta.files.text import FilePath, recording
from jaxmeta.solver.description.describe import groups_of
from jaxmeta.solver.description.numbers import numbers_of
from jaxmeta.structure.reading import read_fixture, read_lattice
from jaxmeta.structure.stack import MAX_LAYERS, MAX_SHEETS, Stack, all_media
from jaxmeta.surfaces.feed import POLARIZATIONS, Feed
from jaxmeta.surfaces.surface import Surface

FORMAT_VERSION = 1
MAX_POINTS = 200_000
_TABLES = [
    "frequency",
    "incidence",
    "lattice",
    "fixture",
    "stack",
    "build",
    "surface",
    "feed",
    "variable",
    "goal",
    "tolerance",
    "version",
]
FREQUENCY_KEYS, INCIDENCE_KEYS = (
    ["start", "stop", "points", "values"],
    ["theta", "phi", "polarization"],
)
SPECIFIED = "frequency", "incidence", "build", "goal", "version"


class Source(NamedTuple):
    text: str
    inputs: tuple[Path, ...]  # The design file, and then every file that it reads.


@dataclass(frozen=True, eq=False)
class Design:
    """A stack with the wave that lights it, and with what is wanted of it. `load` reads one from a file.

    Attributes:
        stack: The `Stack`.
        frequency: `(point,)`, in hertz.
        theta, phi: The incidence, in radians.
        variables, goals, tolerances: As `optimize` takes them.
        source: The file's text, if it came from one.
        surface, feed: For a finite surface: its `Surface`, and its `Feed`.
    """

    stack: Stack
    frequency: np.ndarray
    theta: float = 0.0
    phi: float = 0.0
    variables: Mapping[str, Any] = field(default_factory=dict)
    goals: tuple[Any, ...] = ()
    tolerances: Mapping[str, Any] = field(default_factory=dict)
    source: Source | None = field(default=None, repr=False)
    surface: Surface | None = None
    feed: Feed | None = None
    polarization: str = "te"
    """Of the plane wave on a surface: te, tm, x, y, rhcp or lhcp."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Specification(Design):
    """Goals, and what may be built to meet them. It has no stack until `synthesize` finds one."""

    build: Build

    def __getattribute__(self, name: str) -> Any:
        if name == "stack":
            raise InputError(
                "this is a specification, with no stack yet. Run jaxmeta synthesize on it, and use the "
                "design that it writes."
            )
        return super().__getattribute__(name)

    def __repr__(self) -> str:
        return f"Specification(goals={self.goals!r}, build={self.build!r})"


def load(path: FilePath) -> Design:
    """The design that a file holds, checked. For a specification, what `synthesize` takes."""
    with located(str(path)), recording() as inputs:
        return _design(*toml_and_text(path), path, inputs)


def design_of_text(text: str, original: Design) -> Design:
    """That of a file which holds this text, in place of the original's."""
    assert original.source
    inputs = list(original.source.inputs)
    return _design(*parsed_toml(text), inputs[0], inputs)


def load_text(text: str, path: Path) -> Design:
    """The design that a file at this path would hold, if it had this text."""
    with recording() as inputs:
        inputs.append(path)
        return _design(*parsed_toml(text), path, inputs)


def _design(document: dict[str, Any], text: str, path: FilePath, inputs: Any) -> Design:
    top = Section(document, _TABLES)
    require_version(document.get("version", 1), FORMAT_VERSION)
    frequency = top.get("frequency", _frequencies)
    theta, phi, polarization = top.get("incidence", _wave, (0.0, 0.0, "te"))
    if "build" in top:
        if chosen := [key for key in document if key not in SPECIFIED]:
            raise InputError(f"a specification has [build] in place of {chosen[0]}. Remove one.")
        wanted = tuple(top.each("goal", goal_keys.read_goal))
        source, build = Source(text, tuple(inputs)), top.get("build", read_build)
        return Specification(
            Stack([]), frequency, theta, phi, goals=wanted, source=source, build=build
        )
    lattice = top.get("lattice", read_lattice, None)
    fixture = top.get("fixture", read_fixture, None)
    count = len(top.get("stack", as_list))
    if count > MAX_LAYERS + MAX_SHEETS + 2:
        raise InputError(f"the stack has {count:,} items, and the limit is {MAX_LAYERS:,} layers.")
    items = top.each("stack", lambda raw: read_item(raw, lattice, path))
    with located("stack"):
        stack = Stack(items, fixture=fixture)
        _check_names(stack)
    with located("frequency"):
        for medium in all_media(stack):
            medium.permittivity(frequency), medium.permeability(frequency)
        groups_of(stack, numbers_of(stack, frequency, theta))
    surface = top.get(
        "surface", lambda raw: read_surface(raw, stack, frequency, lattice, path), None
    )
    feed = top.get("feed", lambda raw: read_feed(raw, path), None)
    if feed and not surface:
        raise InputError("a feed needs a [surface] to light. Give its outline and size.")
    return Design(
        stack,
        frequency,
        theta,
        phi,
        goal_keys.read_variables(top, stack),
        tuple(top.each("goal", goal_keys.read_goal)),
        goal_keys.read_tolerances(top, stack),
        Source(text, tuple(inputs)),
        surface,
        feed,
        polarization,
    )


def as_design(design: Design | Stack, frequency: Any) -> Design:
    if isinstance(design, Design):
        return design
    if not isinstance(design, Stack) or frequency is None:
        raise InputError("give a Design, or a Stack and its frequencies.")
    return Design(design, frequency)


def _frequencies(raw: Any) -> np.ndarray:
    section = Section(raw, FREQUENCY_KEYS)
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


def _wave(raw: Any) -> tuple[float, float, str]:
    section = Section(raw, INCIDENCE_KEYS)
    theta, phi = (section.number(key, "rad", 0.0) for key in ("theta", "phi"))
    if abs(theta) >= math.pi / 2:
        raise InputError(f"theta is {show(theta, 'rad')}. Give less than 90 deg.")
    states = ("te", "tm", *POLARIZATIONS)
    return theta, phi, _checks.choice("polarization", section.text("polarization", "te"), states)


def _check_names(stack: Stack) -> None:
    """Items that share a name vary together, so they must start out the same."""
    first: dict[str, Any] = {}
    for item in stack.items:
        twin = first.setdefault(item.name, item) if item.name else item
        (ours, shape), (theirs, other) = jax.tree.flatten(item), jax.tree.flatten(twin)
        if shape != other or not all(map(np.array_equal, ours, theirs)):  # type: ignore[operator]
            raise InputError(f"two different items share the name {item.name!r}. Rename one.")
