"""What a sweep covers and keeps, and how it is cut into blocks."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.solver.results.resonance import REASONS
from jaxmeta.structure.parameters import (
    item_names,
    si_unit,
    with_values,
)
from jaxmeta.structure.stack import Stack

WAVE = ("frequency", "theta", "phi")
SAMPLE = "sample"  # The one axis along which sampled numbers vary.
_OUTLINES_PER_BLOCK = 16  # Of those that are each solved afresh.
_POINTS_PER_BLOCK = 2**18
_ENTRIES_PER_BLOCK = 2**22
_STACKS_PER_BLOCK = 2**16
_BLOCK_WIDTH = 2**11  # The fewest points in a block for each of its thicknesses.
S_NAMES = [f"s{i}{j}" for i in range(1, 5) for j in range(1, 5)]
CIRCULAR = [
    f"{channel}_{hands}"
    for channel in ("reflection", "transmission")
    for hands in ("rr", "rl", "lr", "ll")
]
DERIVED = ["absorption", "axial_ratio", "insertion_phase"]
Block = tuple[slice, ...]


class Variable(NamedTuple):
    quantity: str
    by: str | None  # The number that it is differentiated by.

    @property
    def name(self) -> str:
        return f"d({self.quantity})_d({label(self.by)})" if self.by else self.quantity

    @property
    def is_spectrum(self) -> bool:
        return self.quantity in (*S_NAMES, *CIRCULAR, *DERIVED, "transmission", "reflection")

    @property
    def dtype(self) -> type:
        if self.quantity in ("resonance_status", "drawable"):
            return np.int8
        is_complex = (
            self.is_spectrum and self.quantity not in DERIVED
        ) or self.quantity == "eps_eff"
        return np.complex128 if is_complex else np.float64

    @property
    def missing(self) -> float:
        """What stands where nothing was solved."""
        return {"resonance_status": REASONS.index("not solved"), "drawable": 0}.get(
            self.quantity, np.nan
        )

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
    samples: dict[str, np.ndarray] = field(
        default_factory=dict
    )  # Numbers that vary along `SAMPLE`.
    is_judged: bool = True  # Whether each outline is solved on a coarser level too.

    @property
    def varied(self) -> dict[str, np.ndarray]:
        """The values of each named number or angle, and of the frequency."""
        return self.samples | {name: v for name, v in self.axes.items() if name != SAMPLE}

    def at_sample(self, index: int) -> "Grid":
        """The grid of one sample alone. It refuses an outline that cannot be drawn."""
        values = {name: float(column[index]) for name, column in self.samples.items()}
        angles = {name: values.pop(name, angle) for name, angle in self.angles.items()}
        return replace(
            self,
            stack=with_values(self.stack, values),
            axes={name: v for name, v in self.axes.items() if name != SAMPLE},
            geometry=(),
            angles=angles,
            stored_blocks=None,
            samples={},
        )

    def drawable_samples(self) -> Iterator[tuple[int, "Grid"]]:
        """The index and the grid of each sample that can be drawn."""
        for index in self.axes[SAMPLE].tolist():
            try:
                alone = self.at_sample(index)
            except InputError:
                continue
            yield index, alone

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
        if self.samples and self.geometry:
            room = min(room, _OUTLINES_PER_BLOCK * (len(self.frequency) if spectra else 1))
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
                routes = [(via.to, via.connection) for via in item.vias]
                numbers |= {"vias": routes} if routes else {}
            items.append({"type": type(item).__name__, "name": name} | numbers)
        fixture = {"fixture": vars(self.stack.fixture)} if self.stack.fixture else {}
        return json.dumps({"stack": items} | self.angles | fixture)

    @cached_property
    def fingerprint(self) -> str:
        axes = [
            (name, _digest(v.tobytes().hex()))
            for name, v in [*self.axes.items(), *self.samples.items(), ("", self.frequency)]
        ]
        names = [variable.name for variable in self.variables]
        options = [self.incident] * ("axial_ratio" in names) + [self.offsets] * any(self.offsets)
        return _digest(
            json.dumps([self.description, axes, names, self.polarization, self.precision, *options])
        )


def label(name: str) -> str:
    """A name that is safe as a folder's, on any system."""
    return re.sub(r'[\x00-\x1f/\\:*?"<>|]|^[^\w]|^_', "-", name).lstrip("-") or "unnamed"


def _even_pieces(lengths: dict[str, int], room: int) -> dict[str, int]:
    """How much of each axis fits in `room` points, with the last axis served first."""
    sizes = {}
    for name, length in reversed(lengths.items()):
        sizes[name] = math.ceil(length / math.ceil(length / max(1, room)))
        room //= length
    return sizes


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]
