"""Run a kernel over any number of points, in chunks small enough to stay in the cache."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta._checks import is_traced
from jaxmeta.numerics.devices import on_every_device, tuned
from jaxmeta.numerics.fusion import stored
from jaxmeta.solver.network import Layout, Points

Kernel = Callable[[Layout, Points], Any]

# Up to here NumPy has run the same kernel long before XLA could have compiled it.
FEWEST_WORTH_COMPILING = 2**15
FEWEST_WHEN_REPEATED = 2048  # A call that comes again and again repays a compile sooner.
_CHUNKS_PER_BATCH = 8


def evaluate(
    kernel: Kernel, layout: Layout, points: Points, compile_above: int = FEWEST_WORTH_COMPILING
) -> Any:
    """The kernel's results, with the point moved from their last axis to the first."""
    count = len(points.wavenumber)
    size = chunk_size(layout, count)
    if is_traced(layout, points):
        return _in_chunks_traced(kernel, size, layout, points)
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
        parts = [interpreted(start) for start in range(0, max(count, 1), size)]
    else:
        job = partial(compiled, tuned(_in_chunks, static=2))
        parts = on_every_device(job, layout, range(0, count, batch))
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)


def chunk_size(layout: Layout, count: int) -> int:
    entries = sum(
        block.size**2
        for group in layout.groups
        if group.expansion
        for block in group.expansion.blocks
    )
    if jax.default_backend() != "cpu":
        return max(1, min(2**26 // (entries + 256), 4 ** int(np.ceil(np.log2(count + 1) / 2))))
    return 2 ** int(np.clip(np.log2(2**17 / (entries + 1)), 5 if entries < 2**17 else 3, 9))


def narrowed(tree: Any) -> Any:
    """Its arrays in 32 bits."""
    return jax.tree.map(
        lambda x: x.astype(np.complex64 if np.iscomplexobj(x) else np.float32), tree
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
