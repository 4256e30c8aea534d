"""The tables that a stack may carry, and the ranges in which they hold."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmeta.numerics.arrays import Array, is_hidden, is_traced, known_value, library, with_fields
from jaxmeta.solver.description.describe import Description, Group
from jaxmeta.structure.materials import Table
from jaxmeta.structure.outlines import form_of
from jaxmeta.structure.sheet import Sheet, every_dimension
from jaxmeta.structure.stack import AnySheet, Stack

_SLACK = 1e-4  # Of a range, so that a finite difference may step over its end.


class Preparation(eqx.Module):
    scatterers: tuple[Any, ...]  # One for each group.
    low: Array  # For each of the stack's numbers, and then the frequency and the angles.
    high: Array
    groups: tuple[Group, ...] = eqx.field(static=True)
    form: tuple = eqx.field(static=True)  # All about the stack that is not such a number.

    @staticmethod
    def of(description: Description, scatterers: tuple[Any, ...]) -> "Preparation":
        """It holds from the least to the greatest of each plain number. A traced one has its own guard."""
        numbers = description.numbers
        form, values = _taken_apart(
            description.stack, description.frequency, numbers.theta, numbers.phi
        )
        ends = [
            (-np.inf, np.inf) if is_traced(v) else (np.min(v), np.max(v)) for v in values.values()
        ]
        low, high = np.array(ends).T
        slack = _SLACK * (high - low) + 1e-9 * np.abs(high)
        return Preparation(scatterers, low - slack, high + slack, description.groups, form)

    def covers(self, stack: Stack, frequency: Array, theta: Array, phi: Array) -> Array | None:
        """None if a plain value is outside. Otherwise 1, or NaN at points where a traced one is."""
        form, values = _taken_apart(stack, frequency, theta, phi)
        if form != self.form or not all(
            _has_derivatives(g, stack, theta, phi) for g in self.groups
        ):
            return None
        inside: Any = True
        low, high = (
            limit if is_hidden(limit) else np.asarray(known_value(limit))
            for limit in (self.low, self.high)
        )
        for (key, value), *ends in zip(values.items(), low, high, strict=True):
            within = (ends[0] <= value) & (value <= ends[1])
            if not is_traced(within) and not is_traced(value) and not within.all():
                return None
            if is_traced(within) or not within.all():
                inside = inside & (within.all() if "table" in key else within)
        return library(inside).where(inside, 1.0, np.nan)


def _has_derivatives(group: Group, stack: Stack, theta: Array, phi: Array) -> bool:
    """Whether the tables follow each angle and dimension that is traced, and keep any ties."""
    directions, sheets = len(group.problem.directions), [stack.sheets[m] for m in group.members]
    turn = [getattr(sheet, "varied", {}).get("lattice_rotation") for sheet in sheets]
    if (is_traced(theta) and not directions) or (is_traced(phi, turn) and directions == 1):
        return False
    given = {
        (member, name): value
        for member, sheet in enumerate(sheets)
        for name, value in every_dimension(sheet).items()  # type: ignore[arg-type]
        if name != "lattice_rotation"
    }
    free = [given.pop(slot) for slot in group.variation.drawing.free] if group.variation else []
    for follower in group.variation.drawing.followers if group.variation else ():
        value = given.pop(follower.slot)
        if not any(value is leader for leader in free) and (
            is_traced(value, follower.at(free))
            or not np.allclose(value, follower.at(free), 1e-9, 1e-15)
        ):
            return False
    return not is_traced(given)


def _taken_apart(
    stack: Stack, frequency: Array, theta: Array, phi: Array
) -> tuple[tuple, dict[str, Array]]:
    """A stack's form, and every number in it by name."""
    values: dict[str, Array] = {}
    items = []
    for place, item in enumerate(stack.items):
        if isinstance(item, Sheet):
            values |= {f"{place}.{name}": value for name, value in every_dimension(item).items()}
            item = _without_dimensions(item)
        items.append(None if isinstance(item, AnySheet) and not isinstance(item, Sheet) else item)
    leaves, structure = jax.tree.flatten(items, is_leaf=lambda node: isinstance(node, Table))
    for index, leaf in enumerate(leaves):
        if isinstance(leaf, Table):
            values |= {
                f"table {index}.{n}": column for n, column in enumerate(jax.tree.leaves(leaf))
            }
        else:
            values[str(index)] = leaf
    values |= {"frequency": frequency, "theta": theta, "phi": phi}
    return (structure, tuple(values)), values


def _without_dimensions(sheet: Sheet) -> Sheet:
    """An outline that named numbers draw is known by those numbers, and by what draws it."""
    pattern = replace(sheet.pattern, outline=b"", thickness=None, loads=())
    vias = tuple(with_fields(via, ranges=()) for via in sheet.vias)
    return with_fields(
        sheet,
        varied={},
        vias=vias,
        pattern=pattern,
        shape=form_of(sheet.shape),
        lattice=None,
        etch=None,
        bounds=(),
        name=None,
    )
