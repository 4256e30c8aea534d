"""What a sweep covers and keeps, and how it is cut into blocks."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, located, unknown_name
from jaxmeta.compact.permittivity import only_plane
from jaxmeta.design.document import Design
from jaxmeta.solver.derived import INCIDENT, checked_offsets, insertion_phase
from jaxmeta.solver.describe import with_fixed_reach
from jaxmeta.solver.numbers import numbers_of
from jaxmeta.solver.prepare import is_quicker_afresh
from jaxmeta.solver.resonance import search_grid
from jaxmeta.structure.parameters import (
    find_all,
    item_names,
    require_single,
    si_unit,
    with_bounds,
    with_values,
)
from jaxmeta.structure.sheet import require_drawn
from jaxmeta.structure.stack import Stack

WAVE = ("frequency", "theta", "phi")
MAX_POINTS = 10**12
MAX_AXIS = 10**7
_MAX_PATTERNS = 10**7
_POINTS_PER_BLOCK = 2**18
_ENTRIES_PER_BLOCK = 2**22
_STACKS_PER_BLOCK = 2**16
_BLOCK_WIDTH = 2**11  # The fewest points in a block for each of its thicknesses.
_S_NAMES = [f"s{i}{j}" for i in range(1, 5) for j in range(1, 5)]
CIRCULAR = [
    f"{channel}_{hands}"
    for channel in ("reflection", "transmission")
    for hands in ("rr", "rl", "lr", "ll")
]
DERIVED = ["absorption", "axial_ratio", "insertion_phase"]
_KEEPABLE = {
    "transmission": ["transmission"],
    "reflection": ["reflection"],
    "resonance": ["resonance", "q", "resonance_status"],
    "q": ["resonance", "q", "resonance_status"],
    "eps_eff": ["eps_eff"],
    "mu_eff": ["mu_eff", "eps_eff_at_resonance"],
    "s": _S_NAMES,
    "circular": CIRCULAR,
} | {name: [name] for name in (*_S_NAMES, *DERIVED)}

Block = tuple[slice, ...]


class Variable(NamedTuple):
    quantity: str
    by: str | None  # The number that it is differentiated by.

    @property
    def name(self) -> str:
        return f"d({self.quantity})_d({label(self.by)})" if self.by else self.quantity

    @property
    def is_spectrum(self) -> bool:
        return self.quantity in (*_S_NAMES, *CIRCULAR, *DERIVED, "transmission", "reflection")

    @property
    def dtype(self) -> type:
        if self.quantity == "resonance_status":
            return np.int8
        is_complex = (
            self.is_spectrum and self.quantity not in DERIVED
        ) or self.quantity == "eps_eff"
        return np.complex128 if is_complex else np.float64

    @property
    def unit(self) -> str:
        own = {"resonance": "Hz", "insertion_phase": "rad"}.get(self.quantity, "1")
        return f"{own}/({si_unit(self.by)})" if self.by and si_unit(self.by) else own


@dataclass(frozen=True, eq=False)
class Grid:
    stack: Stack
    axes: dict[str, np.ndarray]  # Pattern dimensions first. Frequency, if spectra are kept, last.
    geometry: tuple[str, ...]  # The dimensions whose few values are each drawn and prepared afresh.
    frequency: np.ndarray
    angles: dict[str, float]
    variables: tuple[Variable, ...]
    polarization: str
    precision: int
    incident: str
    offsets: tuple[float, ...]  # Of the front and the back reference plane.
    stored_blocks: tuple[int, ...] | None = None  # The shape that an unfinished result began with.

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def axes_of(self, variable: Variable) -> list[str]:
        return [name for name in self.axes if name != "frequency" or variable.is_spectrum]

    def shape_of(self, variable: Variable) -> tuple[int, ...]:
        return tuple(len(self.axes[name]) for name in self.axes_of(variable))

    @property
    def bytes(self) -> int:
        return sum(math.prod(self.shape_of(v)) * np.dtype(v.dtype).itemsize for v in self.variables)

    @cached_property
    def block_shape(self) -> tuple[int, ...]:
        if self.stored_blocks:
            return self.stored_blocks
        spectra = sum(variable.is_spectrum for variable in self.variables)
        room = _STACKS_PER_BLOCK
        if spectra:
            room = min(_POINTS_PER_BLOCK, _ENTRIES_PER_BLOCK // spectra)
        # Derivatives, and ε_eff at resonance, search the band for every stack at once.
        if any(v.quantity == "mu_eff" or (v.by and not v.is_spectrum) for v in self.variables):
            room = min(room, 512 * (len(self.frequency) if spectra else 1))
        # Spectra share work among thicknesses, so a block takes many of those before all else.
        lengths = {name: len(v) for name, v in self.axes.items() if name not in self.geometry}
        thicknesses = [name for name in lengths if spectra and name.endswith(".thickness")]
        rows = max(1, min(math.prod(map(lengths.__getitem__, thicknesses)), room // _BLOCK_WIDTH))
        others = {name: length for name, length in lengths.items() if name not in thicknesses}
        sizes = _even_pieces(others, room // rows)
        room //= math.prod(sizes.values())
        sizes |= _even_pieces({name: lengths[name] for name in thicknesses}, room)
        return tuple(sizes.get(name, 1) for name in self.axes)

    @property
    def block_counts(self) -> list[int]:
        return [
            math.ceil(size / step) for size, step in zip(self.shape, self.block_shape, strict=True)
        ]

    def blocks(self) -> Iterator[Block]:
        for index in itertools.product(*map(range, self.block_counts)):
            steps = zip(index, self.block_shape, self.shape, strict=True)
            yield tuple(slice(i * step, min((i + 1) * step, size)) for i, step, size in steps)

    def variables_in(self, block: Block) -> list[Variable]:
        """Where frequency is cut into blocks, the first of them holds what does not depend on it."""
        first = "frequency" not in self.axes or block[-1].start == 0
        return [variable for variable in self.variables if variable.is_spectrum or first]

    @cached_property
    def description(self) -> str:
        """Every number of the stack, as JSON."""
        items = []
        item: Any
        for name, item in zip(item_names(self.stack), self.stack.items, strict=True):
            leaves = jax.tree.leaves_with_path(item)
            numbers = {jax.tree_util.keystr(path)[1:]: np.asarray(v).tolist() for path, v in leaves}
            for key in ("aperture", "accuracy", "polarization", "lattice"):
                numbers |= {key: str(getattr(item, key))} if hasattr(item, key) else {}
            if pattern := getattr(item, "pattern", None):
                numbers["outline_in_periods"] = pattern.area.wkt
                numbers["profile"] = _digest(
                    repr((pattern.single, pattern.harmonics, pattern.samples))
                )
                numbers |= (
                    {"lattice_rotation": item.lattice_rotation} if item.lattice_rotation else {}
                )
                places = [(load.at, load.size, load.along, load.connection) for load in item.loads]
                numbers |= {"loads": places} if places else {}
            items.append({"type": type(item).__name__, "name": name} | numbers)
        return json.dumps({"stack": items} | self.angles)

    @cached_property
    def fingerprint(self) -> str:
        axes = [
            (name, _digest(v.tobytes().hex()))
            for name, v in [*self.axes.items(), ("", self.frequency)]
        ]
        names = [variable.name for variable in self.variables]
        options = [self.incident] * ("axial_ratio" in names) + [self.offsets] * any(self.offsets)
        return _digest(
            json.dumps([self.description, axes, names, self.polarization, self.precision, *options])
        )


def label(name: str) -> str:
    """A name that is safe as a folder's, on any system."""
    return re.sub(r'[\x00-\x1f/\\:*?"<>|]|^[^\w]|^_', "-", name).lstrip("-") or "unnamed"


def plan_grid(
    design: Design,
    vary: Mapping[str, Any],
    keep: Sequence[str],
    derivatives: Sequence[str],
    polarization: str,
    precision: int,
    incident: str = "slant",
    offsets: Any = 0.0,
) -> Grid:
    stack = design.stack
    require_single(stack, design.theta, design.phi)
    require_drawn(*stack.items)
    wave = {
        name.strip().lower(): values
        for name, values in vary.items()
        if name.strip().lower() in WAVE
    }
    names = [name for name in vary if name.strip().lower() not in WAVE]
    found = dict(zip(names, find_all(stack, names, WAVE), strict=True))
    axes = {}
    for name in sorted(vary, key=lambda name: not (name in found and found[name].is_geometry)):
        if name in found:
            axes[found[name].name] = _axis(name, found[name].checked(vary[name]))
        elif (angle := name.strip().lower()) != "frequency":
            axes[angle] = _axis(angle, _checks.real(angle, vary[name]))
    if len({label(name) for name in axes}) < len(axes):
        raise InputError("two axes have names that differ only in punctuation. Rename one item.")
    frequency = _axis(
        "frequency", _checks.positive("frequency", wave.get("frequency", design.frequency))
    )
    variables = _variables(stack, keep, derivatives)
    if any(variable.is_spectrum for variable in variables):
        axes["frequency"] = frequency
    if not axes:
        raise InputError("there is nothing to sweep. Give one or more numbers to vary.")
    geometry = tuple(p.name for p in found.values() if p.is_geometry)
    outlines = math.prod(len(axes[name]) for name in geometry)
    if outlines > _MAX_PATTERNS:
        raise InputError(f"the grid has {outlines:,} outlines, and the limit is {_MAX_PATTERNS:,}.")
    period = max((sheet.lattice.scale for sheet in stack.sheets), default=1.0)
    spans = [np.ptp(axes[name]) / (2 if si_unit(name) == "rad" else period) for name in geometry]
    afresh = is_quicker_afresh(outlines, spans) and not any(v.by in geometry for v in variables)
    grid = Grid(
        stack,
        axes,
        geometry if afresh else (),
        frequency,
        {"theta": float(design.theta), "phi": float(design.phi)},
        variables,
        _checks.choice("polarization", polarization, _checks.POLARIZATIONS),
        int(_checks.choice("precision", precision, ("32", "64"))),
        _checks.choice("incident", incident, INCIDENT),
        tuple(checked_offsets(offsets).tolist()),
    )
    _check_feasible(grid, geometry)
    return grid


def prepared_stack(grid: Grid, dimensions: Mapping[str, float]) -> Stack:
    """With these dimensions drawn, and its sheets prepared for every other value of the grid."""
    ends = {
        n: (v.min(), v.max()) for n, v in grid.axes.items() if n not in WAVE and n not in dimensions
    }
    stack = with_bounds(with_values(grid.stack, dimensions), ends)
    thinnest, largest = (
        with_values(stack, {n: np.array([own[end]]) for n, own in ends.items()}) for end in (0, 1)
    )
    steepest = float(np.abs(grid.axes.get("theta", grid.angles["theta"])).max())
    if steepest >= math.pi / 2:
        raise InputError(f"theta reaches {math.degrees(steepest):g} deg. Keep it under 90 deg.")
    band = np.array([[grid.frequency.min()], [grid.frequency.max()]])
    numbers_of(largest, band)  # Refuses a band that a material's table does not cover.
    return with_fixed_reach(stack, band, steepest, largest, thinnest)


def _even_pieces(lengths: dict[str, int], room: int) -> dict[str, int]:
    """How much of each axis fits in `room` points, with the last axis served first."""
    sizes = {}
    for name, length in reversed(lengths.items()):
        sizes[name] = math.ceil(length / math.ceil(length / max(1, room)))
        room //= length
    return sizes


def _axis(name: str, values: Any) -> np.ndarray:
    values = np.atleast_1d(values)
    if values.ndim != 1 or not 0 < len(values) <= MAX_AXIS:
        raise InputError(f"{name} needs a list of from 1 to {MAX_AXIS:,} values.")
    return np.array(values)


def _variables(
    stack: Stack, keep: Sequence[str], derivatives: Sequence[str]
) -> tuple[Variable, ...]:
    quantities: dict[str, None] = {}
    for word in [keep] if isinstance(keep, str) else keep:
        if (key := word.strip().lower()) not in _KEEPABLE:
            raise unknown_name("quantity", word, _KEEPABLE)
        quantities |= dict.fromkeys(_KEEPABLE[key])
    if not quantities:
        raise InputError("nothing is kept. Name one or more quantities.")
    by: list[str | None] = [None]
    for name in [derivatives] if isinstance(derivatives, str) else derivatives:
        if name.lower() in WAVE:
            by.append(name.lower())
        else:
            by.append(find_all(stack, [name], WAVE)[0].name)
    every = (Variable(quantity, name) for name in dict.fromkeys(by) for quantity in quantities)
    return tuple(
        v
        for v in every
        if not (v.by and v.quantity == "resonance_status")
        and (v.by != "frequency" or v.is_spectrum)
    )


def _check_feasible(grid: Grid, geometry: tuple[str, ...]) -> None:
    """Whatever would stop the sweep half way stops it now."""
    if math.prod(grid.shape) > MAX_POINTS:
        raise InputError(
            f"the grid has {math.prod(grid.shape):.3g} points, and the limit is {MAX_POINTS:.0e}."
        )
    quantities = {variable.quantity for variable in grid.variables}
    if "resonance" in quantities:
        search_grid(grid.frequency)
    if quantities & {"eps_eff", "mu_eff"}:
        with located("eps_eff and mu_eff"):
            only_plane(grid.stack)
    if "insertion_phase" in quantities:
        insertion_phase(1.0, grid.stack, grid.frequency.min(), 0.0)
    for corner in itertools.product(
        *((grid.axes[n].min(), grid.axes[n].max()) for n in geometry[:8])
    ):
        sizes = dict(zip(geometry, corner, strict=False))
        with_values(grid.stack, sizes)
        prepared_stack(grid, {name: sizes[name] for name in grid.geometry if name in sizes})


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]
