"""Run a kernel over any number of points, in chunks small enough to stay in the cache."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.numerics.arrays import is_traced, library
from jaxmeta.numerics.devices import on_every_device, tuned
from jaxmeta.numerics.fusion import stored
from jaxmeta.numerics.pointwise import pointwise
from jaxmeta.numerics.sharding import varying_alike
from jaxmeta.numerics.threads import in_parallel
from jaxmeta.solver.description.numbers import Points
from jaxmeta.solver.evaluation.scatterer import Layout

Kernel = Callable[[Layout, Points], Any]

# Up to here NumPy has run the same kernel long before XLA could have compiled it.
FEWEST_WORTH_COMPILING = 2**15
FEWEST_WHEN_REPEATED = 2048  # A call that comes again and again repays a compile sooner.
_CHUNKS_PER_BATCH = 8
_OUTLINE_BYTES = 2**25  # Of tables in one batch.


def over_points(kernel: Kernel, layout: Layout, points: Points, compile_above: float) -> Any:
    """The kernel's results, with the point moved from their last axis to the first."""
    count = len(points.wavenumber)
    size = chunk_size(layout, count)
    if is_traced(layout, points):
        return _traced(kernel, size, *varying_alike((layout, points)))
    layout, points = jax.tree.map(np.asarray, (layout, points))
    if not count:
        points = jax.tree.map(lambda values: np.ones((*values.shape[:-1], 1), values.dtype), points)

    def interpreted(start: int) -> Any:
        chunk = jax.tree.map(lambda values: values[..., start : start + size], points)
        with np.errstate(all="ignore"):
            results = kernel(layout, chunk)
        return jax.tree.map(lambda values: np.moveaxis(values, -1, 0)[: count - start], results)

    # Every batch has one shape, so that a new number of points needs no new compile.
    batch = size * (_CHUNKS_PER_BATCH if jax.default_backend() == "cpu" else 1)

    def compiled(in_chunks: Callable, layout: Layout, start: int) -> Any:
        def cut(values: np.ndarray) -> np.ndarray:
            if start + batch <= count:
                return values[..., start : start + batch]
            return values.take(np.arange(start, start + batch), axis=-1, mode="clip")

        results = in_chunks(kernel, size, layout, jax.tree.map(cut, points))
        return jax.tree.map(lambda values: np.asarray(values)[: count - start], results)

    if count <= compile_above:
        starts = range(0, max(count, 1), size)
        # Small matrices leave the interpreter no time for a second thread.
        parts = (
            in_parallel(interpreted, starts) if _is_heavy(layout) else [*map(interpreted, starts)]
        )
    else:
        job = partial(compiled, tuned(_in_chunks, static=2))
        parts = on_every_device(job, layout, range(0, count, batch))
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)


def over_outlines(
    kernel: Kernel,
    layout_at: Callable[[Any], Layout],
    values: Any,
    points: Points,
    compile_above: float,
) -> Any:
    """The same for as many equal runs of points as `values` has rows, each with its own outline."""
    outlines = len(values)
    if outlines == 1 or not len(points.wavenumber):
        return over_points(kernel, layout_at(values[0]), points, compile_above)
    each = len(points.wavenumber) // outlines
    runs = jax.tree.map(
        lambda v: library(v).moveaxis(v.reshape(*v.shape[:-1], outlines, each), -2, 0), points
    )
    if is_traced(values, points):
        one = jax.checkpoint(lambda own: over_points(kernel, layout_at(own[0]), own[1], 0))
        found = jax.lax.map(one, (values, runs))
    elif outlines * max(each, 128) <= compile_above or each > 2**13:
        found = jax.tree.map(
            lambda *parts: np.stack(parts),
            *(
                over_points(
                    kernel, layout_at(own), jax.tree.map(lambda v, i=i: v[i], runs), compile_above
                )
                for i, own in enumerate(values)
            ),
        )
    else:
        first = layout_at(values[0])
        ranks = jax.tree.map(np.ndim, first)
        batch = int(
            np.clip(
                _OUTLINE_BYTES // sum(np.asarray(v).nbytes for v in jax.tree.leaves(first)), 1, 32
            )
        )
        chunks = -(-each // chunk_size(first, each))

        def job(_: None, start: int) -> Any:
            chosen = np.minimum(np.arange(start, start + batch), outlines - 1)
            layouts = jax.tree.map(
                lambda v, rank: (
                    v if np.ndim(v) > rank else np.broadcast_to(v, (batch, *np.shape(v)))
                ),
                layout_at(values[chosen]),
                ranks,
            )
            own = jax.tree.map(lambda v: v[chosen], runs)
            results = tuned(_each_outline, static=2)(kernel, -(-each // chunks), layouts, own)
            return jax.tree.map(lambda v: np.asarray(v)[: outlines - start], results)

        found = jax.tree.map(
            lambda *parts: np.concatenate(parts),
            *on_every_device(job, None, range(0, outlines, batch)),
        )
    return jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:]), found)


def _traced(kernel: Kernel, size: int, layout: Layout, points: Points) -> Any:
    """A lone point is most often traced for `vmap`, and one CPU needs that batch in chunks too."""
    is_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    if len(points.wavenumber) > 1 or is_traced(layout) or not is_one_cpu:
        return _in_chunks_traced(kernel, size, layout, points)

    def turned(own: Points, *axes: int) -> Points:
        return jax.tree.map(lambda values: jnp.moveaxis(values, *axes), own)

    return pointwise(
        lambda own: _in_chunks_traced(kernel, size, layout, turned(own, 0, -1)),
        turned(points, -1, 0),
    )


def _each_outline(kernel: Kernel, size: int, layouts: Layout, runs: Points) -> Any:
    return jax.lax.map(lambda own: _in_chunks(kernel, size, *own), (layouts, runs))


def _is_heavy(layout: Layout) -> bool:
    """Of fixed tables. A check's grow from one chunk to the next."""
    entries = [one.entries for one in layout.scatterers if hasattr(one, "expansion")]
    return len(entries) == len(layout.scatterers) and sum(entries) > 2**11


def chunk_size(layout: Layout, count: int) -> int:
    entries = sum(one.entries for one in layout.scatterers)
    if jax.default_backend() != "cpu":
        return max(1, min(2**26 // (entries + 256), 4 ** int(np.ceil(np.log2(count + 1) / 2))))
    return 2 ** int(np.clip(np.log2(2**17 / (entries + 1)), 5 if entries < 2**17 else 3, 9))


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


def _in_chunks(kernel: Kernel, size: int, layout: Layout, points: Points) -> Any:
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
    return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:])[:count], results)


_in_chunks_traced = jax.jit(_in_chunks, static_argnums=(0, 1))
