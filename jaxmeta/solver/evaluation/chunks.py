"""The scheduler: it runs a kernel over any number of points, in chunks that are sized by their memory.

Plain points run in NumPy until compiling would have been repaid, and are then sent to every device.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import cachetools
import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.numerics.arrays import is_traced, library
from jaxmeta.numerics.devices import on_every_device, tuned, uses_device
from jaxmeta.numerics.fusion import stored
from jaxmeta.numerics.pointwise import pointwise
from jaxmeta.numerics.sharding import varying_alike
from jaxmeta.numerics.threads import in_parallel
from jaxmeta.solver.description.numbers import Points
from jaxmeta.solver.evaluation.scatterer import Layout
from jaxmeta.solver.evaluation.varied import by_pieces, layout_at, varied_in

Kernel = Callable[[Layout, Points], Any]

DEVICE_BYTES = 2e9
_CACHED_ENTRIES = 2**17  # Of a chunk's matrices, on a CPU.
# What XLA keeps of each entry of a matrix, and of each harmonic in each medium, with a gradient.
_BYTES_AN_ENTRY, _BYTES_A_WAVE, _BYTES_A_POINT = 160, 900, 4000
_CHUNKS_PER_BATCH = 8
_REPAYS_COMPILING = 2**16  # Points, in NumPy.
_POINTS_IN_A_CALL = 128  # What NumPy's overhead on a call is worth.
_OUTLINES_PER_BATCH = 32

_interpreted: cachetools.LRUCache = cachetools.LRUCache(64)  # Points so far, by program.
_lock = threading.Lock()


def over_points(kernel: Kernel, layout: Layout, points: Points, may_compile: bool = True) -> Any:
    """The kernel's results, with the point moved from their last axis to the first."""
    count, size = len(points.wavenumber), chunk_size(layout, points, jax.default_backend())
    if is_traced(layout, points):
        return _traced(kernel, size, *varying_alike((layout, points)))
    layout, points = jax.tree.map(np.asarray, (layout, points))
    if not count:
        points = jax.tree.map(lambda values: np.ones((*values.shape[:-1], 1), values.dtype), points)

    # Every batch has one shape, so that a new number of points needs no new compile.
    batch = size * (_CHUNKS_PER_BATCH if jax.default_backend() == "cpu" else 1)

    def compiled(layout: Layout, start: int) -> Any:
        def cut(values: np.ndarray) -> np.ndarray:
            if start + batch <= count:
                return values[..., start : start + batch]
            return values.take(np.arange(start, start + batch), axis=-1, mode="clip")

        results = tuned(in_chunks, static=2)(kernel, size, layout, jax.tree.map(cut, points))
        return jax.tree.map(lambda values: np.asarray(values)[: count - start], results)

    def interpreted(start: int) -> Any:
        with np.errstate(all="ignore"):
            results = kernel(
                layout, jax.tree.map(lambda values: values[..., start : start + size], points)
            )
        return jax.tree.map(lambda values: np.moveaxis(values, -1, 0)[: count - start], results)

    if may_compile and count and _is_repaid(kernel, layout, points, count):
        return _joined(on_every_device(compiled, layout, range(0, count, batch)))
    size = chunk_size(layout, points, "cpu")
    return _joined(in_parallel(interpreted, range(0, max(count, 1), size)))


def over_outlines(
    kernel: Kernel, layout: Layout, values: Any, points: Points, may_compile: bool = True
) -> Any:
    """The same for as many equal runs of points as `values` has rows, each with its own outline."""
    if not len(points.wavenumber):
        starts = np.concatenate(
            [scatterer.variation.start for _, scatterer, _ in varied_in(layout)]
        )
        return over_points(kernel, layout_at(layout, starts, points), points)
    each = len(points.wavenumber) // len(values)
    runs = jax.tree.map(
        lambda v: library(v).moveaxis(v.reshape(*v.shape[:-1], len(values), each), -2, 0), points
    )
    if is_traced(layout, values, points):
        results = _each_outline(kernel, layout, values, runs)
    else:
        lots = by_pieces(jax.tree.map(np.asarray, layout), values := np.asarray(values))
        runs, order = (
            jax.tree.map(np.asarray, runs),
            np.argsort(np.concatenate([outlines for _, outlines in lots])),
        )
        parts = in_parallel(
            lambda lot: _over_lot(kernel, lot[0], lot[1], values, runs, may_compile), lots
        )
        results = jax.tree.map(lambda whole: whole[order], _joined(parts))
    return jax.tree.map(lambda v: v.reshape(v.shape[0] * v.shape[1], *v.shape[2:]), results)


def chunk_size(layout: Layout, points: Points, platform: str) -> int:
    """A power of two. On a CPU the matrices stay in the cache, and elsewhere all fits in `DEVICE_BYTES`."""
    entries, harmonics = np.sum(
        [(0, 2), *(scatterer.footprint for scatterer in layout.scatterers)], axis=0
    )
    media = len(points.media.permittivity)
    fitting = DEVICE_BYTES / (
        _BYTES_AN_ENTRY * entries + _BYTES_A_WAVE * harmonics * media + _BYTES_A_POINT
    )
    if platform == "cpu":
        wanted = min(fitting / 8, np.clip(_CACHED_ENTRIES / (entries + 1), 16, 512))
    else:
        wanted = min(fitting, 4 ** np.ceil(np.log2(len(points.wavenumber) + 1) / 2))
    return 2 ** int(np.log2(max(wanted, 1)))


@contextmanager
def in_precision(bits: int, inputs: Any) -> Iterator[Any]:
    """The inputs in so many bits. Matrix products then use all 32, where a GPU would round them to 19."""
    if bits == 64:
        yield inputs
        return
    with jax.default_matmul_precision("highest"):
        yield jax.tree.map(
            lambda x: x.astype(np.complex64 if np.iscomplexobj(x) else np.float32), inputs
        )


def in_chunks(kernel: Kernel, size: int, layout: Layout, points: Points) -> Any:
    """The program that is compiled."""

    def run(chunk: Points) -> Any:
        return jax.tree.map(
            lambda values: jnp.moveaxis(values, -1, 0), stored(kernel(layout, stored(chunk)))
        )

    count = len(points.wavenumber)
    if count <= size:
        return run(points)
    chunks = -(-count // size)

    def cut(values: jax.Array) -> jax.Array:
        padding = [(0, 0)] * (values.ndim - 1) + [(0, chunks * size - count)]
        padded = jnp.pad(values, padding, mode="edge") if values.size else jnp.pad(values, padding)
        return jnp.moveaxis(padded.reshape(*values.shape[:-1], chunks, size), -2, 0)

    # Recomputing a chunk for its gradient is quicker than keeping every chunk's steps in memory.
    results = jax.lax.map(jax.checkpoint(run, prevent_cse=False), jax.tree.map(cut, points))
    return jax.tree.map(
        lambda values: values.reshape(chunks * size, *values.shape[2:])[:count], results
    )


_in_chunks_traced = jax.jit(in_chunks, static_argnums=(0, 1))


def _traced(kernel: Kernel, size: int, layout: Layout, points: Points) -> Any:
    """A lone point is most often traced for `vmap`, and one CPU needs that batch in chunks too."""
    is_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    if len(points.wavenumber) > 1 or is_traced(layout) or not is_one_cpu:
        return _in_chunks_traced(kernel, size, layout, points)

    def turned(batch: Points, *axes: int) -> Points:
        return jax.tree.map(lambda values: jnp.moveaxis(values, *axes), batch)

    return pointwise(
        lambda batch: _in_chunks_traced(kernel, size, layout, turned(batch, 0, -1)),
        turned(points, -1, 0),
    )


def _each_outline(kernel: Kernel, layout: Layout, values: Any, runs: Points) -> Any:
    def one(outline_and_points: tuple[Any, Points]) -> Any:
        return over_points(kernel, layout_at(layout, *outline_and_points), outline_and_points[1])

    if len(values) > 1:
        return jax.lax.map(jax.checkpoint(one), (values, runs))
    return jax.tree.map(lambda v: v[None], one(jax.tree.map(lambda v: v[0], (values, runs))))


def _over_lot(
    kernel: Kernel,
    layout: Layout,
    outlines: np.ndarray,
    values: np.ndarray,
    runs: Points,
    may_compile: bool,
) -> Any:
    def chosen(index: Any) -> tuple[np.ndarray, Points]:
        return jax.tree.map(lambda v: v[index], (values, runs))

    def compiled(layout: Layout, start: int) -> Any:
        index = outlines.take(np.arange(start, start + _OUTLINES_PER_BATCH), mode="clip")
        results = tuned(_each_outline, static=1)(kernel, layout, *chosen(index))
        return jax.tree.map(lambda v: np.asarray(v)[: len(outlines) - start], results)

    def alone(index: int) -> Any:
        dimensions, points = chosen(index)
        return jax.tree.map(
            lambda v: v[None],
            over_points(kernel, layout_at(layout, dimensions, points), points, may_compile),
        )

    is_polynomial = all(scatterer.pieces is not None for _, scatterer, _ in varied_in(layout))
    is_short = runs.wavenumber.shape[1] < _REPAYS_COMPILING / _OUTLINES_PER_BATCH
    work = len(outlines) * max(runs.wavenumber.shape[1], _POINTS_IN_A_CALL)
    if is_polynomial and is_short and may_compile and _is_repaid(kernel, layout, chosen(0), work):
        return _joined(
            on_every_device(compiled, layout, range(0, len(outlines), _OUTLINES_PER_BATCH))
        )
    return _joined(in_parallel(alone, outlines))


def _is_repaid(kernel: Kernel, layout: Layout, points: Any, work: int) -> bool:
    """Whether NumPy, with these points, would have spent on this program what compiling it takes."""
    if uses_device() or work < _REPAYS_COMPILING / 32:
        return uses_device()
    program = kernel, jax.tree.structure((layout, points)), *map(np.shape, jax.tree.leaves(layout))
    with _lock:
        _interpreted[program] = _interpreted.get(program, 0) + work
        return bool(_interpreted[program] >= _REPAYS_COMPILING)


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)
