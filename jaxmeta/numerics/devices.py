"""Compile for the hardware at hand, and keep all its cores and devices busy."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from scipy import linalg

from jaxmeta.numerics import linear
from jaxmeta.numerics.threads import one_blas_thread, usable_cores

# XLA stops at 256 bits, and a processor with AVX-512 runs these kernels a quarter faster without.
_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_REPAYS_THE_TRIP = 2 * 10**7  # Multiplications.
_RUN_IN_CACHE, _RUN_ON_DEVICE = 12_000, 2**16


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
    work = max(first.size * second.shape[-1], second.size * first.shape[-2])
    if work < _REPAYS_THE_TRIP or not uses_device():
        return first @ second
    return np.asarray(on_device(jax.numpy.matmul, first, second))


def heavy_operator(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The same for a matrix that multiplies many times, and so is sent only once."""
    if matrix.size < _REPAYS_THE_TRIP // 100 or not uses_device():
        return partial(np.matmul, matrix)
    kept = resident(matrix)
    return lambda vectors: np.asarray(on_device(jax.numpy.matmul, kept, vectors))


def heavy_solve(matrices: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """The same for many systems, along a first axis."""
    if matrices.size * matrices.shape[-1] < _REPAYS_THE_TRIP or not uses_device():
        return np.linalg.solve(matrices, sources)
    return np.asarray(on_device(linear.solve_each, matrices, sources))


def heavy_map(function: Callable, *arrays: np.ndarray) -> np.ndarray:
    """An element-wise function of long arrays, in runs that stay in the cache or that fill the device."""
    found, is_sent = np.empty(len(arrays[0])), uses_device()
    size = _RUN_ON_DEVICE if is_sent else _RUN_IN_CACHE
    for start in range(0, len(found), size):
        runs = [own[start : start + size] for own in arrays]
        if is_sent and 8 * len(runs[0]) > size:
            # One size needs one compile.
            values = np.asarray(on_device(function, *(np.resize(own, size) for own in runs)))
        else:
            values = function(*runs)
        found[start : start + size] = values[: len(runs[0])]
    return found


def on_device(function: Callable, *arrays: Any) -> Any:
    """Compiled and run at once, even inside a trace."""
    with jax.core.eval_context():
        return _compiled(function)(*arrays)


_compiled = cache(jax.jit)


def resident(arrays: Any) -> Any:
    """On the device, even inside a trace."""
    with jax.core.eval_context():
        return jax.device_put(arrays)


def heavy_solver(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The same for one matrix that is factorized once, and solved for many sources."""
    if len(matrix) ** 3 < 3 * _REPAYS_THE_TRIP or not uses_device():
        factors = linalg.lu_factor(matrix, check_finite=False)
        return partial(linalg.lu_solve, factors, check_finite=False)
    from jax.scipy.linalg import lu_factor, lu_solve

    kept = on_device(lu_factor, matrix)
    return lambda sources: np.array(on_device(lu_solve, kept, sources))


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
