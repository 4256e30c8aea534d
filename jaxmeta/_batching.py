"""Run a kernel over any number of points, in chunks small enough to stay in the cache."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta._checks import is_traced
from jaxmeta._fusion import stored
from jaxmeta._network import Layout, Points

Kernel = Callable[[Layout, Points], Any]

# Up to here NumPy has run the same kernel long before XLA could have compiled it.
_FEWEST_WORTH_COMPILING = 2**15
_CHUNKS_PER_BATCH = 8


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def evaluate(
    kernel: Kernel, layout: Layout, points: Points, compile_above: int = _FEWEST_WORTH_COMPILING
) -> Any:
    """The kernel's results, with the point moved from their last axis to the first."""
    count = len(points.wavenumber)
    size = _chunk_size(layout, count)
    if is_traced(layout, points):
        return _mapped(kernel, size, layout, points)
    layout, points = jax.tree.map(np.asarray, (layout, points))
    if not count:
        points = jax.tree.map(lambda values: np.ones((*values.shape[:-1], 1), values.dtype), points)

    def interpreted(start: int) -> Any:
        chunk = jax.tree.map(lambda values: values[..., start : start + size], points)
        with np.errstate(all="ignore"):
            results = kernel(layout, chunk)
        return jax.tree.map(lambda values: np.moveaxis(values, -1, 0)[: count - start], results)

    devices = jax.local_devices()
    # Every batch has one shape, so that a new number of points needs no new compile.
    batch = size * (_CHUNKS_PER_BATCH if devices[0].platform == "cpu" else 1)

    def compiled(start: int) -> Any:
        def cut(values: np.ndarray) -> np.ndarray:
            if start + batch <= count:
                return values[..., start : start + batch]
            return values.take(np.arange(start, start + batch), axis=-1, mode="clip")

        shared = on_devices[start // batch % len(devices)]
        results = _mapped(kernel, size, shared[0], jax.tree.map(cut, points), shared[1])
        return jax.tree.map(lambda values: np.asarray(values)[: count - start], results)

    if count <= compile_above:
        parts = [interpreted(start) for start in range(0, max(count, 1), size)]
    else:
        # A fresh thread is also outside any trace that the caller may be in.
        with ThreadPoolExecutor(max(usable_cores(), len(devices))) as pool:
            on_devices = list(pool.map(partial(jax.device_put, (layout, 0)), devices))
            parts = list(pool.map(compiled, range(0, count, batch)))
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)


def _chunk_size(layout: Layout, count: int) -> int:
    entries = sum(
        block.size**2
        for group in layout.groups
        if group.expansion
        for block in group.expansion.blocks
    )
    if jax.default_backend() != "cpu":
        return max(1, min(2**26 // (entries + 256), 4 ** int(np.ceil(np.log2(count + 1) / 2))))
    return 2 ** int(np.clip(np.log2(2**17 / (entries + 1)), 5 if entries < 2**17 else 3, 9))


@partial(jax.jit, static_argnums=(0, 1), keep_unused=True)
def _mapped(kernel: Kernel, size: int, layout: Layout, points: Points, _anchor: Any = None) -> Any:
    """`_anchor` places the work on a device even when the layout holds no array."""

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
