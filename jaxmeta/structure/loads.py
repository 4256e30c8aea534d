"""Lumped parts on a sheet: chip resistors, varactors, diodes."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import equinox as eqx
import numpy as np
import shapely

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.files.parts import read_impedance
from jaxmeta.files.text import FilePath
from jaxmeta.numerics.arrays import Array, library
from jaxmeta.structure.materials import Table, interpolated
from jaxmeta.structure.pattern import MIN_FEATURE, TOUCHING, Pattern, tiled

MAX_LOADS = 32
_TINY = 1e-9  # Ohms, or siemens times a million: keeps a short and an open circuit finite.


class ImpedanceTable(Table):
    resistance: Array
    reactance: Array
    frequency: Array


class Load(eqx.Module):
    """An impedance spread evenly over a rectangle, which replaces metal or bridges a gap in it.

    Args:
        at: The rectangle's centre in the cell.
        size: Its extent along x and along y.
        along: "x" or "y": the way that its current flows, from one terminal to the other.
        connection: Of its resistance, inductance and capacitance: "series" or "parallel".
        file: A maker's Touchstone file, in place of those three.
        name: Lets sweeps and flags refer to its numbers, as in "diode.capacitance".
    """

    resistance: Array
    inductance: Array
    capacitance: Array
    table: ImpedanceTable | None
    at: tuple[float, float] = eqx.field(static=True)
    size: tuple[float, float] = eqx.field(static=True)
    along: str = eqx.field(static=True)
    connection: str = eqx.field(static=True)
    name: str | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        size: Sequence[float],
        along: str,
        at: Sequence[float] = (0.0, 0.0),
        resistance: Any = None,
        inductance: Any = None,
        capacitance: Any = None,
        connection: str = "series",
        file: FilePath | None = None,
        name: str | None = None,
    ) -> None:
        self.at, self.size = _pair("at", at, _checks.fixed), _pair("size", size, _checks.dimension)
        self.along = _checks.choice("along", along, ("x", "y"))
        self.connection = _checks.choice("connection", connection, ("series", "parallel"))
        parts = {"resistance": resistance, "inductance": inductance, "capacitance": capacitance}
        if all(value is None for value in parts.values()) == (file is None):
            raise InputError(
                "a load needs a resistance, an inductance or a capacitance, or a file in their place."
            )
        self.resistance, self.inductance, self.capacitance = (
            None if value is None else _checks.non_negative(key, value)
            for key, value in parts.items()
        )
        self.table, self.name = None, name
        if file is not None:
            frequency, impedance = read_impedance(file)
            self.table = ImpedanceTable(impedance.real, impedance.imag, frequency)

    def impedance(self, frequency: Array) -> Array:
        """In ohms, between its terminals."""
        if table := self.table:
            columns = table.resistance, table.reactance
            resistance, reactance = interpolated(
                "the load's file", frequency, table.frequency, columns
            )
            return resistance + 1j * reactance + _TINY
        parts = self.resistance, self.inductance, self.capacitance
        return lumped_impedance(*parts, self.connection, frequency)


def lumped_impedance(
    resistance: Array, inductance: Array, capacitance: Array, connection: str, frequency: Array
) -> Array:
    s = 2j * np.pi * frequency
    parts = [
        None if resistance is None else resistance + 0 * s + _TINY,
        None if inductance is None else s * inductance + _TINY,
        None if capacitance is None else 1 / (s * capacitance + _TINY),
    ]
    present = [part for part in parts if part is not None]
    if connection == "series":
        return sum(present)
    return library(present).reciprocal(sum(1 / part for part in present))


def sheet_impedance(load: Load, frequency: Array) -> Array:
    """In ohms per square."""
    aspect = load.size[0] / load.size[1]
    return load.impedance(frequency) * (aspect if load.along == "y" else 1 / aspect)


def rectangle_of(load: Load) -> shapely.Polygon:
    middle, half = np.array(load.at), np.array(load.size) / 2
    return shapely.box(*middle - half, *middle + half)


def check_loads(loads: Sequence[Load], pattern: Pattern) -> None:
    names = [repr(load.name) if load.name else str(n) for n, load in enumerate(loads, start=1)]
    areas = pattern.load_areas
    for name, load, area in zip(names, loads, areas, strict=True):
        sizes = np.ptp(np.reshape(area.bounds, (2, 2)), axis=0)
        if sizes.min() < MIN_FEATURE or sizes.max() > 1 or np.abs(area.bounds).max() > 1.1:
            raise InputError(
                f"load {name} is too small, too large or outside its cell. Check units."
            )
        ends = shapely.get_coordinates(area.envelope.exterior)
        sides = shapely.linestrings(np.stack([ends[:-1], ends[1:]], axis=1))
        across = np.abs(np.diff(ends, axis=0))[:, "yx".index(load.along)] > 0
        touched = shapely.length(
            shapely.intersection(sides[across], pattern.metal.buffer(TOUCHING))
        )
        if touched.max() < MIN_FEATURE:
            raise InputError(
                f"load {name} touches no metal at its ends along {load.along}. Move it onto a trace "
                "or across a gap, or turn it with `along`."
            )
    for (first, a), (second, b) in combinations(zip(names, areas, strict=True), 2):
        if not (a & tiled(b, pattern.lattice)).buffer(-TOUCHING).is_empty:
            raise InputError(
                f"loads {first} and {second} overlap. Move one, or make them one load."
            )


def _pair(name: str, values: Any, check: Any) -> tuple[float, float]:
    if np.shape(values) != (2,):
        raise InputError(f"{name} needs two lengths, for x and y.")
    return check(name, values[0]), check(name, values[1])
