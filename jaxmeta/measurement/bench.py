"""A model of a measurement: the stack, what is unknown in it, and what a real bench adds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.numerics.arrays import Array, exponential, library, squared_magnitude, with_fields
from jaxmeta.solver.solve import s_entries
from jaxmeta.structure.dimensions import usual_range
from jaxmeta.structure.parameters import Parameter, find_all, with_values
from jaxmeta.structure.stack import Layer, Stack, Surface, sheet_places

AIR_GAP = "air_gap"
_BOUNDS = {
    "eps_r": (1.0, 30.0),
    "eps_z": (1.0, 30.0),
    "mu_r": (0.5, 10.0),
    "tan_delta": (0.0, 1.0),
    "tan_delta_z": (0.0, 1.0),
    "roughness": (0.0, 1e-5),
    "conductivity": (0.0, 20.0),
}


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
    light: tuple[tuple[float, float, int], ...]  # θ, φ and the polarization, at each frequency.
    has_phase: bool


class Bench(eqx.Module):
    stack: Stack
    frequency: Array
    normal_wavenumbers: Array  # (frequency, front or back).
    low: Array
    high: Array
    wiring: Wiring = eqx.field(static=True)

    def values(self, position: Array) -> Array:
        """Each knob runs from 0 to 1 between its bounds."""
        return self.low + position * (self.high - self.low)

    def predict(self, position: Array) -> Array:
        """(..., frequency, entry). Shapes and circuits take one position at a time."""
        wiring, values = self.wiring, self.values(position)

        def having(role: str) -> dict[str, Array]:
            return {
                n: values[..., i, None] for i, (n, own) in enumerate(wiring.names) if own == role
            }

        shapes = {name: value.ravel()[:1] for name, value in having("shape").items()}
        stack = with_values(self.stack, having("stack") | shapes)
        if elements := {
            name.rpartition(".")[2]: v.ravel()[0] for name, v in having("circuit").items()
        }:
            stack = Stack(
                with_fields(x, **elements) if isinstance(x, Surface) else x for x in stack.items
            )
        theta, phi, port = np.transpose(wiring.light)
        ports = np.unique(port).astype(int).tolist()
        entries = tuple((2 * out + p, 2 * into + p) for p in ports for out, into in wiring.entries)
        s = s_entries(stack, self.frequency, theta, phi, entries)
        if len(ports) > 1:
            s = library(s).where(port[:, None] == 0, *library(s).split(s, 2, axis=-1))
        bench, xp = having("bench"), library(s, position)
        if "amplitude" in bench:
            s = s * bench["amplitude"][..., None]
        if not wiring.has_phase:
            return xp.sqrt(squared_magnitude(s) + 1e-20)
        for side, name in enumerate(("front_offset", "back_offset")):
            if name in bench:
                crossings = (np.array(wiring.entries) == side).sum(axis=1)
                s = s * exponential(
                    -1j * (bench[name] * self.normal_wavenumbers[:, side])[..., None] * crossings
                )
        return s

    def with_stack(self, stack: Stack) -> "Bench":
        return replace(self, stack=stack)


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
    crossings = {tuple(np.bincount(entry, minlength=2)) for entry in entries}
    sides = (
        ("front", "back")
        if len(crossings) > 1
        else ("back",)
        if crossings == {(0, 2)}
        else ("front",)
    )
    return [Knob(f"{side}_offset", "bench", "m", 0.0, -farthest, farthest) for side in sides]


def _usual_bounds(stack: Stack, parameter: Parameter) -> tuple[float, float]:
    value, field = float(parameter.value), parameter.field.removeprefix("fill_")
    if parameter.is_geometry:
        sheet: Any = stack.items[parameter.places[0]]
        return usual_range(field, value, sheet.shape, sheet.lattice)
    if field in _BOUNDS and value < 1e4:
        low, high = _BOUNDS[field]
        return min(low, value), max(high, 2 * value)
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
