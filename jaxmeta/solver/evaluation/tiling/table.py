"""A grid as a table. From row to row only a few layers change, so all else is done once a column."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmeta.numerics.arrays import Array, is_traced
from jaxmeta.solver.description.numbers import Numbers, Points
from jaxmeta.solver.evaluation.patterns import Patterns
from jaxmeta.solver.evaluation.scatterer import Layout

FEWEST_ROWS = 8
_MOST_VARIED_LAYERS = 6  # They are crossed without a loop, and without rescaling.


class VariedLayer(NamedTuple):
    """A layer's numbers as (row, column), with one column if all are alike."""

    thickness: Array
    # ε, μ and any anisotropy, if they too change from row to row.
    material: tuple[Array, ...] | None


class Tabulation(NamedTuple):
    columns: Points  # The first row.
    variations: tuple[VariedLayer, ...]
    varied: tuple[tuple[int, ...], ...]  # The layers that take each variation.
    order: tuple[int, ...]  # The grid's axes: those along rows, then those along columns.
    shape: tuple[int, ...]  # Of the grid.

    @property
    def row_count(self) -> int:
        return len(self.variations[0].thickness)

    def as_grid(self, values: np.ndarray) -> np.ndarray:
        """(row, column, ...) back on the grid's own axes."""
        unfolded = values.reshape(*(self.shape[axis] for axis in self.order), *values.shape[2:])
        return np.moveaxis(unfolded, range(len(self.order)), self.order)


def as_table(layout: Layout, numbers: Numbers) -> Tabulation | None:
    """None unless the sheets are fixed patterns, on a grid that has work to share."""
    kinds = {type(one) for one in layout.scatterers}
    if is_traced(layout, numbers) or kinds != {Patterns}:
        return None
    if any(own.posts for own in numbers.surfaces):
        return None
    shape = numbers.shape
    numbers = jax.tree.map(lambda values: _without_repeats(values, len(shape)), numbers)
    rows = _row_axes(numbers, shape)
    order = (*rows, *(axis for axis in range(len(shape)) if axis not in rows))
    row_count = math.prod(shape[axis] for axis in rows)
    if row_count < FEWEST_ROWS:
        return None

    def tabulated(values: np.ndarray) -> np.ndarray:
        wide = _axes_of(values) - set(rows)
        sizes = [size if axis in rows or wide else 1 for axis, size in enumerate(shape)]
        return np.broadcast_to(values, sizes).transpose(order).reshape(row_count, -1)

    varied: dict[int, list[int]] = {}
    layers = list(
        zip(numbers.thickness, *(values[1:-1] for values in _materials(numbers)), strict=True)
    )
    for index, layer in enumerate(layers):
        if _axes_of(layer) & set(rows):
            twins = (first for first in varied if all(map(np.array_equal, layers[first], layer)))
            varied.setdefault(next(twins, index), []).append(index)
    if not 0 < sum(map(len, varied.values())) <= _MOST_VARIED_LAYERS:
        return None

    variations = []
    for thickness, *constants in (layers[index] for index in varied):
        material = tuple(map(tabulated, constants)) if _axes_of(constants) & set(rows) else None
        variations.append(VariedLayer(tabulated(thickness), material))
    first = tuple(slice(1 if axis in rows else None) for axis in range(len(shape)))
    row_shape = [1 if axis in rows else size for axis, size in enumerate(shape)]
    first_row = jax.tree.map(lambda values: np.broadcast_to(values[first], row_shape), numbers)
    return Tabulation(
        first_row.flattened(), tuple(variations), tuple(map(tuple, varied.values())), order, shape
    )


def _materials(numbers: Numbers) -> list[list[Array]]:
    return [
        numbers.permittivity,
        numbers.permeability,
        *([numbers.anisotropy] if numbers.anisotropy else []),
    ]


def _row_axes(numbers: Numbers, shape: tuple[int, ...]) -> list[int]:
    """Thicknesses alone if there are enough, since rows then share even their layers' γ."""
    materials = _materials(numbers)
    outer = [(values[0], values[-1]) for values in materials]
    free = set(range(len(shape))) - _axes_of(
        (numbers.wavenumber, numbers.theta, numbers.phi, numbers.surfaces, outer)
    )
    thicknesses = free & _axes_of(numbers.thickness) - _axes_of(materials)
    enough = math.prod(shape[axis] for axis in thicknesses) >= FEWEST_ROWS
    return sorted(thicknesses if enough else free)


def _axes_of(tree: object) -> set[int]:
    """Those along which any of the arrays changes."""
    shapes = [np.shape(values) for values in jax.tree.leaves(tree)]
    return {axis for shape in shapes for axis, size in enumerate(shape) if size > 1}


def _without_repeats(values: Array, rank: int) -> np.ndarray:
    """With length one along each axis where it only repeats, as an array from `meshgrid` does."""
    values = np.array(values, copy=None, ndmin=rank)
    for axis in _axes_of(values):
        first, last = (values.take([end], axis) for end in (0, -1))
        if np.array_equal(first, last) and (values == first).all():
            values = first
    return values
