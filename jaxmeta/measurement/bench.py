"""A model of a measurement: the stack, what is unknown in it, and what a real bench adds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.measurement.standards import Standards
from jaxmeta.numerics.arrays import Array, exponential, library, squared_magnitude, with_fields
from jaxmeta.solver.solve import s_entries
from jaxmeta.structure.dimensions import usual_range
from jaxmeta.structure.film import Film
from jaxmeta.structure.parameters import Parameter, find_all, with_values
from jaxmeta.structure.stack import AnySheet, Layer, Stack, sheet_places

AIR_GAP = "air_gap"
_BOUNDS = {
    "eps_r": (1.0, 30.0),
    "eps_z": (1.0, 30.0),
    "mu_r": (0.5, 10.0),
    "tan_delta": (0.0, 1.0),
    "tan_delta_z": (0.0, 1.0),
    "tan_delta_m": (0.0, 3.0),
    "roughness": (0.0, 1e-5),
    "conductivity": (0.0, 20.0),
}
# No pattern has to be prepared for these.
_BARE_BOUNDS = _BOUNDS | {
    "eps_r": (1.0, 100.0),
    "eps_z": (1.0, 100.0),
    "mu_r": (0.2, 20.0),
    "tan_delta": (0.0, 3.0),
}
_FILM_BOUNDS = {"sheet_resistance": (0.1, 1e5), "conductivity": (1.0, 1e8)}
# How often a wave that enters or leaves by (the front, the back) crosses each offset.
_CROSSINGS = {"front_offset": (1, 0), "back_offset": (0, 1), "displacement": (1, -1)}
_STEP = 1e-8  # Of a position, in a difference.
_BATCH = 16
_UNCOMPILED = 8192  # Points in one solve.


class Knob(NamedTuple):
    """One number of the model. Its `role` is "stack", "shape", "circuit" or "bench"."""

    name: str
    role: str
    unit: str
    start: float
    low: float
    high: float


@dataclass(frozen=True)
class Wiring:
    """What a compiled model depends on, apart from arrays."""

    names: tuple[tuple[str, str], ...]
    entries: tuple[tuple[int, int], ...]  # Of the two-port.
    incidence: tuple[tuple[float, float, int], ...]  # θ, φ and the polarization, at each frequency.
    has_phase: bool
    standards: Standards


class Bench(eqx.Module):
    stack: Stack
    frequency: Array
    normal_wavenumbers: Array  # (frequency, front or back).
    low: Array
    high: Array
    wiring: Wiring = eqx.field(static=True)
    weights: Array  # (frequency, entry).
    gate: Array | None = None  # (sequence, frequency), orthonormal.
    used: Array | None = None  # (frequency, 2): whether a thru was used, and whether a plate was.
    # (frequency, entry, 2): the standards' ratios for the design's own numbers, as the data took them.
    nominal: Array | None = None

    @property
    def needs_tracing(self) -> bool:
        """Shapes and circuits take one position at a time, so their derivatives come from JAX."""
        return any(role in ("shape", "circuit") for _, role in self.wiring.names)

    def values(self, position: Array) -> Array:
        """Each knob runs from 0 to 1 between its bounds."""
        return self.low + position * (self.high - self.low)

    def stack_at(self, values: Array) -> Stack:
        """For (..., frequency or 1, knob)."""
        shapes = {name: v.ravel()[:1] for name, v in self._having("shape", values).items()}
        stack = with_values(self.stack, self._having("stack", values) | shapes)
        circuit = self._having("circuit", values).items()
        if elements := {name.rpartition(".")[2]: v.ravel()[0] for name, v in circuit}:
            items = (
                with_fields(x, **elements) if isinstance(x, AnySheet) else x for x in stack.items
            )
            return Stack(items)
        return stack

    def predict(self, position: Array) -> Array:
        """From (..., knob) to (..., frequency, entry)."""
        return self._predict(position[..., None, :])

    def linearized(self, position: np.ndarray, compiled: bool = False) -> tuple[Array, Array]:
        """(row, frequency, entry), and its derivatives as (row, knob, frequency, entry).

        A position is (row, knob), or (row, frequency, knob). A few rows are quickest by differences,
        which need no compile.
        """
        if position.ndim == 2 and (compiled or self.needs_tracing):
            size, parts = (_BATCH if compiled else 1), []
            model = jax.device_put(with_fields(self, weights=None, gate=None))
            for first in range(0, len(position), size):
                rows = np.minimum(np.arange(first, first + size), len(position) - 1)
                parts.append(_with_derivatives(model, position[rows]))
            return jax.tree.map(lambda *own: np.concatenate(own)[: len(position)], *parts)
        position = position.reshape(len(position), 1, -1, position.shape[-1])
        steps = np.where(position > 0.5, -_STEP, _STEP)
        moved = position + steps * np.eye(position.shape[-1])[:, None]
        tried = np.concatenate([position, moved], axis=1)
        if self.needs_tracing:
            found = np.array([[self._predict(one) for one in row] for row in tried])
        else:
            pieces = -(-tried[..., 0, 0].size * len(self.frequency) // _UNCOMPILED)
            flat = tried.reshape(-1, *tried.shape[2:])
            found = np.concatenate(
                list(map(self._predict, np.array_split(flat, min(pieces, len(flat)))))
            )
            found = found.reshape(*tried.shape[:2], *found.shape[1:])
        return found[:, 0], (found[:, 1:] - found[:, :1]) / steps.transpose(0, 3, 2, 1)

    def compared(self, values: np.ndarray) -> np.ndarray:
        """(..., frequency, entry) as the fit sees it: weighted, gated, and as one real vector."""
        values = values * self.weights
        return as_real(values if self.gate is None else self.gate @ values)

    def through_gate(self, values: np.ndarray) -> np.ndarray:
        if self.gate is None:
            return values
        return self.gate.T @ (self.gate @ (values * self.weights)) / self.weights

    def path(self, offset: str) -> Array:
        """(frequency, entry): the phase lag for each metre of an offset."""
        sides = np.array([np.bincount(entry, minlength=2) for entry in self.wiring.entries])
        return self.normal_wavenumbers @ (sides * _CROSSINGS[offset]).T

    def paths(self) -> dict[int, Array]:
        """The same for each knob that is an offset."""
        names = enumerate(self.wiring.names)
        return {i: self.path(n) for i, (n, role) in names if role == "bench" and n in _CROSSINGS}

    def thinned(self, count: int) -> tuple["Bench", np.ndarray]:
        """About so many frequencies of each file, unevenly spaced so that no delay aliases."""
        count *= 1 + int((np.diff(self.frequency) < 0).sum())
        some = np.arange(len(self.frequency))
        if len(some) > count:
            jitter = np.random.default_rng(0).random(count)
            some = np.unique(((np.arange(count) + jitter) * len(some) / count).astype(int))
        wiring = replace(
            self.wiring, incidence=tuple(self.wiring.incidence[index] for index in some)
        )
        names = "frequency", "normal_wavenumbers", "weights", "used", "nominal"
        arrays = {name: own[some] for name in names if (own := getattr(self, name)) is not None}
        return with_fields(self, wiring=wiring, gate=None, **arrays), some

    def with_stack(self, stack: Stack) -> "Bench":
        return replace(self, stack=stack)

    def _having(self, role: str, values: Array) -> dict[str, Array]:
        return {n: values[..., i] for i, (n, own) in enumerate(self.wiring.names) if own == role}

    def with_standards(self, used: np.ndarray, design: Stack) -> "Bench":
        """For data that a thru or a plate brought to the faces of the `design`'s stack."""
        if not used.any():
            return self
        bench = with_fields(self, used=used)
        return with_fields(bench, nominal=np.stack(bench.ratios(design), axis=-1))

    def ratios(self, stack: Stack) -> tuple[Array, Array]:
        assert self.used is not None
        subtracted, divisor = self.wiring.standards.ratios(
            stack, self._solved, self.normal_wavenumbers[:, 0], self.wiring.entries, self.used[:, 0]
        )
        is_raw, xp = self.used.any(axis=1, keepdims=True), library(divisor, self.used)
        return subtracted * is_raw, xp.where(is_raw, divisor, 1)

    def _solved(self, stack: Stack) -> Array:
        theta, phi, port = np.transpose(self.wiring.incidence)
        ports = np.unique(port).astype(int).tolist()
        entries = tuple((2 * i + p, 2 * j + p) for p in ports for i, j in self.wiring.entries)
        s = s_entries(stack, self.frequency, theta, phi, entries)
        xp = library(s)
        return xp.where(port[:, None] == 0, *xp.split(s, 2, axis=-1)) if len(ports) > 1 else s

    def _predict(self, position: Array) -> Array:
        wiring, values = self.wiring, self.values(position)
        s = self._solved(stack := self.stack_at(values))
        xp = library(s, position)
        if self.nominal is not None:
            # The thru's path and the plate's place follow the true thickness, not the design's.
            subtracted, divisor = self.ratios(stack)
            s = (s - subtracted) / divisor * self.nominal[..., 1] + self.nominal[..., 0]
        s = s * self._having("bench", values[..., None, :]).get("amplitude", 1.0)
        if not wiring.has_phase:
            return xp.sqrt(squared_magnitude(s) + 1e-20)
        for knob, path in self.paths().items():
            s = s * exponential(-1j * values[..., knob, None] * path)
        return s


@jax.jit
def _with_derivatives(bench: Bench, positions: jax.Array) -> tuple[jax.Array, jax.Array]:
    def one(position: jax.Array) -> tuple[jax.Array, jax.Array]:
        derivatives, value = jax.jacfwd(lambda x: (bench.predict(x),) * 2, has_aux=True)(position)
        return value, derivatives.transpose(2, 0, 1)

    return jax.vmap(one)(positions)


def unknown_knobs(stack: Stack, unknowns: Sequence[str] | Mapping[str, Any]) -> list[Knob]:
    names = [unknowns] if isinstance(unknowns, str) else list(unknowns)
    if not names:
        raise InputError("nothing is unknown. Name a number, as in --unknown sample.eps_r.")
    knobs = []
    for name, parameter in zip(names, find_all(stack, names), strict=True):
        given = unknowns[name] if isinstance(unknowns, Mapping) else None
        bounds = (
            _usual_bounds(stack, parameter)
            if given is None
            else parameter.checked_bounds(given, name)
        )
        knobs.append(layer_knob(parameter, *bounds))
    return knobs


def layer_knob(parameter: Parameter, low: float, high: float) -> Knob:
    role = "shape" if parameter.is_geometry and parameter.field != "lattice_rotation" else "stack"
    return Knob(
        parameter.name, role, parameter.unit, float(np.clip(parameter.value, low, high)), low, high
    )


def with_air_gap(stack: Stack, sample: int) -> tuple[Stack, Knob]:
    """A gap on the side of the sample that faces the nearest sheet."""
    sheets = sheet_places(stack)
    if not sheets or sample in sheets:
        raise InputError(
            "an air gap lies between a sheet and a sample. Name the sample's unknown first."
        )
    place = sample + (min(sheets, key=lambda sheet: abs(sheet - sample)) > sample)
    gap = Layer(thickness=0.0, eps_r=1.0, name=AIR_GAP)
    widest = 0.05 * stack.sheets[0].lattice.scale
    knob = Knob(f"{AIR_GAP}.thickness", "stack", "m", widest / 25, 0.0, widest)
    return Stack([*stack.items[:place], gap, *stack.items[place:]]), knob


def offset_knobs(entries: Sequence[tuple[int, int]], wavenumbers: np.ndarray) -> list[Knob]:
    """Transmission alone tells only the sum of the two offsets, which is then put at the front."""
    # Beyond this, the phase of a reflection turns by over half a circle from one point to the next.
    farthest = np.pi / 2 / np.median(np.abs(np.diff(wavenumbers[:, 0])))
    farthest = min(farthest, 2000 / wavenumbers.max())
    crossings = {tuple(np.bincount(entry, minlength=2)) for entry in entries}
    sides = (
        ("front", "back")
        if len(crossings) > 1
        else ("back",)
        if crossings == {(0, 2)}
        else ("front",)
    )
    return [Knob(f"{side}_offset", "bench", "m", 0.0, -farthest, farthest) for side in sides]


def displacement_knobs(entries: Sequence[tuple[int, int]], wavenumbers: np.ndarray) -> list[Knob]:
    """How far the sample lies behind the plate's place, if a transmission can tell that from its ε."""
    if len({out == into for out, into in entries}) < 2:
        return []
    farthest = np.pi / 2 / wavenumbers.min()
    return [Knob("displacement", "bench", "m", 0.0, -farthest, farthest)]


def _usual_bounds(stack: Stack, parameter: Parameter) -> tuple[float, float]:
    value, field = float(parameter.value), parameter.field.removeprefix("fill_")
    if parameter.is_geometry:
        sheet: Any = stack.items[parameter.places[0]]
        return usual_range(field, value, sheet.shape, sheet.lattice)
    if isinstance(stack.items[parameter.places[0]], Film) and field in _FILM_BOUNDS:
        low, high = _FILM_BOUNDS[field]
        return min(low, value), max(high, value)
    if field in _BOUNDS and value < 1e4:
        low, high = (_BOUNDS if stack.sheets else _BARE_BOUNDS)[field]
        return min(low, value), max(high, 2 * value)
    if field == "material_chemical_potential":
        return 0.0, max(1.2, 2 * value)  # Its sign does not show.
    if "material_" in field:
        return (value or 1) / 30, (value or 1) * 30
    if parameter.may_be_negative:
        return -5 * (abs(value) or 20), 5 * (abs(value) or 20)
    return (value / 8, value * 5) if value else (0.0, 1e-3)


def as_real(values: Array) -> Array:
    """Residuals as one real vector."""
    xp = library(values)
    values = values.reshape(*values.shape[:-2], -1)
    return (
        xp.concatenate([values.real, values.imag], axis=-1) if np.iscomplexobj(values) else values
    )
