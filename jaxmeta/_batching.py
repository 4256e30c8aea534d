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
from jaxmeta._network import Layout, Points

Kernel = Callable[[Layout, Points], Any]

# Up to here NumPy has run the same kernel long before XLA could have compiled it.
_FEWEST_WORTH_COMPILING = 2048


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def evaluate(kernel: Kernel, layout: Layout, points: Points) -> Any:
    """The kernel's results, with the point moved from their last axis to the first."""
    count = len(points.wavenumber)
    size = _chunk_size(layout, count)
    if is_traced(points):
        return _mapped(kernel, size, layout, points)
    points = jax.tree.map(np.asarray, points)
    if not count:
        points = jax.tree.map(lambda values: np.ones((*values.shape[:-1], 1), values.dtype), points)

    def interpreted(start: int) -> Any:
        chunk = jax.tree.map(lambda values: values[..., start : start + size], points)
        with np.errstate(all="ignore"):
            results = kernel(layout, chunk)
        return jax.tree.map(lambda values: np.moveaxis(values, -1, 0)[: count - start], results)

    def compiled(start: int) -> Any:
        # Every chunk has one shape, so that a new number of points needs no new compile.
        chosen = np.minimum(np.arange(start, start + size), count - 1)
        chunk = jax.tree.map(lambda values: values.take(chosen, axis=-1), points)
        results = _mapped(kernel, size, on_device, chunk)
        return jax.tree.map(lambda values: np.asarray(values)[: count - start], results)

    if count <= _FEWEST_WORTH_COMPILING:
        parts = [interpreted(start) for start in range(0, max(count, 1), size)]
    else:
        # A fresh thread is also outside any trace that the caller may be in.
        with ThreadPoolExecutor(usable_cores()) as pool:
            on_device = pool.submit(jax.device_put, layout).result()
            parts = [pool.submit(compiled, 0).result(), *pool.map(compiled, range(size, count, size))]
    return jax.tree.map(lambda *values: np.concatenate(values), *parts)


def _chunk_size(layout: Layout, count: int) -> int:
    entries = sum(
        block.size**2 for group in layout.groups if group.expansion for block in group.expansion.blocks
    )
    if jax.default_backend() != "cpu":
        return max(1, min(2**26 // (entries + 256), 4 ** int(np.ceil(np.log2(count + 1) / 2))))
    return 2 ** int(np.clip(np.log2(2**17 / (entries + 1)), 3, 9))


@partial(jax.jit, static_argnums=(0, 1))
def _mapped(kernel: Kernel, size: int, layout: Layout, points: Points) -> Any:
    def run(chunk: Points) -> Any:
        return jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0), kernel(layout, chunk))

    count = len(points.wavenumber)
    if count <= size:
        return run(points)
    chunks = -(-count // size)

    def cut(values: jax.Array) -> jax.Array:
        padding = [(0, 0)] * (values.ndim - 1) + [(0, chunks * size - count)]
        padded = jnp.pad(values, padding, mode="edge") if values.size else jnp.pad(values, padding)
        return jnp.moveaxis(padded.reshape(*values.shape[:-1], chunks, size), -2, 0)

    results = jax.lax.map(run, jax.tree.map(cut, points))
    return jax.tree.map(lambda values: values.reshape(-1, *values.shape[2:])[:count], results)
