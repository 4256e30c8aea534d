"""Cut a table into tiles of one compiled shape, and solve them on every core and device."""

from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.numerics.devices import on_every_device, tuned
from jaxmeta.numerics.fusion import stored
from jaxmeta.solver.description.numbers import Points
from jaxmeta.solver.evaluation.chunks import chunk_size, in_precision
from jaxmeta.solver.evaluation.network import Entries
from jaxmeta.solver.evaluation.scatterer import Layout
from jaxmeta.solver.evaluation.tiling.kernel import Columns
from jaxmeta.solver.evaluation.tiling.table import FEWEST_ROWS, Tabulation, VariedLayer

_STEPS_PER_TILE = 32


def solve_table(layout: Layout, table: Tabulation, entries: Entries, precision: int) -> np.ndarray:
    """The entries of S, along a last axis after those of the grid."""
    shape = table.row_count, len(table.columns.wavenumber)
    size = chunk_size(layout, shape[0] * shape[1])
    width = min(max(1, size // FEWEST_ROWS), 2 ** (shape[1] - 1).bit_length())
    step = size // width
    height = step * (_STEPS_PER_TILE if jax.default_backend() == "cpu" else 1)
    results = np.empty((len(entries), *shape), np.complex64 if precision == 32 else np.complex128)
    solve_tile = tuned(_solve_tile, static=4)

    def job(layout: Layout, corner: tuple[int, int]) -> None:
        place = results[:, corner[0] : corner[0] + height, corner[1] : corner[1] + width]
        rows, columns = (
            np.minimum(np.arange(start, start + count), limit - 1)
            for start, count, limit in zip(corner, (height, width), shape, strict=True)
        )

        def of_columns(values: np.ndarray) -> np.ndarray:
            return values[..., columns]

        def of_tile(values: np.ndarray) -> np.ndarray:
            return values[rows[:, None], columns if values.shape[1] > 1 else 0]

        tile = jax.tree.map(of_columns, table.columns), jax.tree.map(of_tile, table.variations)
        _, row_count, column_count = place.shape
        found = solve_tile(table.varied, entries, precision, step, layout, *tile, row_count)
        place[...] = np.asarray(found)[:, :row_count, :column_count]

    on_every_device(job, layout, product(range(0, shape[0], height), range(0, shape[1], width)))
    return table.as_grid(np.moveaxis(results, 0, -1))


def _solve_tile(
    varied: tuple[tuple[int, ...], ...],
    entries: Entries,
    precision: int,
    step: int,
    layout: Layout,
    points: Points,
    variations: tuple[VariedLayer, ...],
    row_count: Any,
) -> jax.Array:
    """(entry, row, column), of which the first `row_count` rows are solved."""
    with in_precision(precision, (layout, points, variations)) as (layout, points, variations):
        columns = Columns(layout, points, varied)
        shape = len(entries), len(variations[0].thickness), len(points.wavenumber)

        def solve_rows(index: jax.Array, results: jax.Array) -> jax.Array:
            cut = partial(jax.lax.dynamic_slice_in_dim, start_index=index * step, slice_size=step)
            s = columns.scatter(stored(jax.tree.map(cut, variations)))
            found = stored(jnp.stack([s[entry] for entry in entries])).reshape(
                len(entries), step, -1
            )
            return jax.lax.dynamic_update_slice_in_dim(results, found, index * step, axis=1)

        empty = jnp.empty(shape, points.media.permittivity.dtype)
        return jax.lax.fori_loop(0, -(-row_count // step), solve_rows, empty)
