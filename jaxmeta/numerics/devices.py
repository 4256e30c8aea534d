"""Compile for the hardware at hand, and keep all its cores and devices busy."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from scipy import linalg

from jaxmeta.numerics.threads import one_blas_thread, usable_cores

# XLA stops at 256 bits, and a processor with AVX-512 runs these kernels a quarter faster without.
_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_REPAYS_THE_TRIP = 2 * 10**7  # Multiplications.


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


def on_host(function: Callable, shape: tuple[int, ...], *given: Any, batching: str) -> jax.Array:
    """NumPy code inside a trace.

    XLA's threads flush subnormal numbers to zero, which crashes SciPy's k-d tree and would make a
    preparation differ from one made outside. So the work goes to a thread that XLA did not start.
    """
    worker = _host_worker(function.__code__)

    def handed_over(*values: Any) -> Any:
        with one_blas_thread():
            return worker.submit(function, *jax.tree.map(np.asarray, values)).result()

    result = jax.ShapeDtypeStruct(shape, np.float64)
    return jax.pure_callback(handed_over, result, *given, vmap_method=batching)


@cache
def _host_worker(job: Any) -> ThreadPoolExecutor:
    """One for each kind of job, as one job may wait for another."""
    worker = ThreadPoolExecutor(1)
    worker.submit(int).result()
    return worker


def uses_device() -> bool:
    """Whether heavy work goes to JAX. `JAXMETA_DEVICE_PATH=1` takes that path on a CPU too."""
    return jax.default_backend() != "cpu" or os.environ.get("JAXMETA_DEVICE_PATH") == "1"


def heavy_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`first @ second` for preparation: on the accelerator, if there is one and it repays the trip."""
    if first.size * second.shape[-1] < _REPAYS_THE_TRIP or not uses_device():
        return first @ second
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.numpy.matmul(first, second, precision="highest"))


def heavy_solver(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The same for one matrix that is factorized once, and solved for many sources."""
    if len(matrix) ** 3 < 3 * _REPAYS_THE_TRIP or not uses_device():
        factors = linalg.lu_factor(matrix, check_finite=False)
        return partial(linalg.lu_solve, factors, check_finite=False)
    from jax.scipy.linalg import lu_factor, lu_solve

    with jax.ensure_compile_time_eval():
        on_device = lu_factor(matrix)

    def solve(sources: np.ndarray) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.array(lu_solve(on_device, sources))

    return solve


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
