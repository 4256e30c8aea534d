"""Round metal posts from a sheet to another sheet or to the ground."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.numerics.arrays import Array, is_traced, with_fields
from jaxmeta.structure.loads import lumped_impedance

MAX_VIAS = 16
PLACING = ("x", "y", "diameter")


class Via(eqx.Module):
    """From its sheet to the next one behind, or to the ground. It joins any metal that it crosses.

    Args:
        at: Its centre in the cell, which turns with the lattice and not with the pattern.
        to: "ground", or the name of a sheet further back.
        resistance, inductance, capacitance: A lumped part at its foot, joined as `connection` says.
        name: Lets sweeps and flags refer to its numbers, as in "post.diameter" and "post.x".
    """

    x: Array
    y: Array
    diameter: Array
    resistance: Array
    inductance: Array
    capacitance: Array
    to: str | None = eqx.field(static=True)
    connection: str = eqx.field(static=True)
    name: str | None = eqx.field(static=True)
    # The lowest and highest x, y and diameter that are known, which a trace would hide.
    ranges: tuple[tuple[float, float], ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        diameter: Any,
        at: Sequence[Any] = (0.0, 0.0),
        to: str | None = None,
        resistance: Any = None,
        inductance: Any = None,
        capacitance: Any = None,
        connection: str = "series",
        name: str | None = None,
    ) -> None:
        if not isinstance(at, Sequence | np.ndarray) or len(at) != 2:
            raise InputError("at needs two lengths, for x and y.")
        self.x, self.y = (_checks.real("at", value) for value in at)
        self.diameter, self.to, self.name = _checks.positive("diameter", diameter), to, name
        self.connection = _checks.choice("connection", connection, ("series", "parallel"))
        parts = {"resistance": resistance, "inductance": inductance, "capacitance": capacitance}
        self.resistance, self.inductance, self.capacitance = (
            None if value is None else _checks.non_negative(key, value)
            for key, value in parts.items()
        )
        if is_traced(self.x, self.y, self.diameter):
            raise InputError("make a via from plain numbers, and trace them with with_values.")
        self.ranges = tuple(_ends(getattr(self, field)) for field in PLACING)

    @property
    def is_loaded(self) -> bool:
        """Whether it has a part at its foot."""
        return any(own is not None for own in (self.resistance, self.inductance, self.capacitance))

    def impedance(self, frequency: Array) -> Array:
        """Of the part at its foot, in ohms."""
        parts = self.resistance, self.inductance, self.capacitance
        return lumped_impedance(*parts, self.connection, frequency) if self.is_loaded else 0j


def with_number(via: Via, field: str, value: Any) -> Via:
    """A plain value moves it. An array, such as its bounds, is added to the range that it covers."""
    changed = with_fields(via, **{field: value})
    if field not in PLACING or is_traced(value):
        return changed
    ranges, index = list(via.ranges), PLACING.index(field)
    is_within = ranges[index][0] <= np.min(value) and np.max(value) <= ranges[index][1]
    ranges[index] = ranges[index] if is_within else _ends(value)
    return with_fields(changed, ranges=tuple(ranges))


def _ends(value: Any) -> tuple[float, float]:
    return float(np.min(value)), float(np.max(value))
