"""Compile for the hardware at hand, and keep all its cores and devices busy."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from jaxmeta.numerics.threads import one_blas_thread, usable_cores

# XLA stops at 256 bits, and a processor with AVX-512 runs these kernels a quarter faster without.
_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}


def on_every_device(job: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]) -> list[Any]:
    """`job(shared, item)` for each item, with a copy of `shared` kept on each device."""
    devices = jax.local_devices()

    def run(numbered: tuple[int, Any]) -> Any:
        turn = numbered[0] % len(devices)
        with jax.default_device(devices[turn]):
            return job(copies[turn], numbered[1])

    # One thread cuts its next input while another waits for a result. A fresh thread is also
    # outside any trace that the caller may be in.
    with ThreadPoolExecutor(2 * max(usable_cores(), len(devices))) as pool:
        copies = list(pool.map(partial(jax.device_put, shared), devices))
        return list(pool.map(run, enumerate(items)))


def on_host(function: Callable, like: Any, *given: Any) -> Any:
    """NumPy code inside a trace, whose results are shaped `like` these. It must not call JAX.

    XLA's threads flush subnormal numbers to zero, which crashes SciPy's k-d tree and would make a
    preparation differ from one made outside. So the work goes to a thread that XLA did not start.
    """
    worker = _host_worker(function.__code__)

    def handed_over(*values: Any) -> Any:
        with one_blas_thread():
            return worker.submit(function, *jax.tree.map(np.asarray, values)).result()

    result = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), like)
    return jax.pure_callback(handed_over, result, *given, vmap_method="sequential")


@cache
def _host_worker(job: Any) -> ThreadPoolExecutor:
    """One for each kind of job, as one job may wait for another."""
    worker = ThreadPoolExecutor(1)
    worker.submit(int).result()
    return worker


def uses_device() -> bool:
    """Whether heavy work goes to JAX. `JAXMETA_DEVICE_PATH=1` takes that path on a CPU too."""
    return jax.default_backend() != "cpu" or os.environ.get("JAXMETA_DEVICE_PATH") == "1"


def on_device(function: Callable, *arrays: Any) -> Any:
    """Compiled and run at once, even inside a trace."""
    with jax.ensure_compile_time_eval():
        return _compiled(function)(*arrays)


_compiled = cache(jax.jit)


@cache
def tuned(function: Callable, static: int) -> Callable:
    """Compiled, with its first arguments static. It cannot be called inside another trace."""
    return jax.jit(function, static_argnums=range(static), compiler_options=_compiler_options())


@cache
def _compiler_options() -> dict[str, Any]:
    """XLA does not promise to keep an option, and refuses one that it does not know."""
    try:
        jax.jit(lambda: None).lower().compile(_WIDE_VECTORS)
    except jax.errors.JaxRuntimeError:
        return {}
    return _WIDE_VECTORS
