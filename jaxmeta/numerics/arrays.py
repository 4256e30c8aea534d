"""The one place that chooses between NumPy and JAX, with complex arithmetic that suits each.

On a CPU, XLA's own complex square root, exponential and division call scalar library routines.
These are two to three times faster. The physics runs on either library, so that preparing a sheet
or solving a few points needs no compilation.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmeta.numerics.fusion import stored

Module = TypeVar("Module")
Array: TypeAlias = Any
"""A Python number, a NumPy array, or a JAX array that may be traced."""


def library(*values: Any) -> Any:
    """`jax.numpy` if any value belongs to JAX, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def known_value(value: Array) -> np.ndarray | None:
    """The numbers behind a value. `grad` alone keeps them; `jit` and `vmap` hide them."""
    if isinstance(value, jax.core.Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def is_hidden(*trees: Any) -> bool:
    """Whether a trace hides the value of any leaf."""
    return any(known_value(leaf) is None for leaf in jax.tree.leaves(trees) if is_traced(leaf))


def with_fields(module: Module, **changes: Any) -> Module:
    """A copy with new values for some fields, static ones included. Nothing is checked again."""
    copy = object.__new__(type(module))
    for name, value in (vars(module) | changes).items():
        object.__setattr__(copy, name, value)
    return copy


def without_gradient(tree: Any) -> Any:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)


def repeat_while(more: Callable[[Any], Array], step: Callable[[Any], Any], state: Any) -> Any:
    """One compiled loop under `jit` or `vmap`, and otherwise a plain one that compiles nothing."""
    if is_traced(state):
        return lax.while_loop(more, step, state)
    while more(state):
        state = step(state)
    return state


def fold(step: Callable[[Any, Any], Any], state: tuple, sequence: tuple) -> tuple[tuple, tuple]:
    """The last state, and all of them stacked. JAX compiles the step once for any length."""
    if library(state, sequence) is jnp:
        return lax.scan(lambda carry, item: (step(carry, item),) * 2, state, stored(sequence))
    states = [state := step(state, item) for item in zip(*sequence, strict=True)]
    return state, tuple(np.stack(part) for part in zip(*states, strict=True))


def join(real: Array, imaginary: Array) -> Array:
    if library(real, imaginary) is np:
        return real + 1j * imaginary
    return lax.complex(*jnp.broadcast_arrays(real, imaginary))


def scaled(z: Array, factor: Array) -> Array:
    """A product, in two multiplications if the factor is real."""
    if library(z, factor) is np or np.iscomplexobj(factor):
        return z * factor
    return join(z.real * factor, z.imag * factor)


def squared_magnitude(z: Array) -> Array:
    return z.real**2 + z.imag**2


def reciprocal(z: Array) -> Array:
    return _reciprocal(z) if library(z) is jnp else 1 / z


def outgoing_root(z: Array) -> Array:
    """The root with a positive real part, and +j on the negative axis whatever the sign of zero."""
    return _outgoing_root(z) if library(z) is jnp else np.sqrt(z + 0j)


def exponential(z: Array) -> Array:
    return _exponential(z) if library(z) is jnp else np.exp(z)


def safe_sqrt(x: Array) -> Array:
    """The root of a real number, with value and derivative zero where it is not positive."""
    xp = library(x)
    return xp.where(x > 0, xp.sqrt(xp.where(x > 0, x, 1)), 0)


@jax.custom_jvp
def _reciprocal(z: jax.Array) -> jax.Array:
    return scaled(z.conj(), 1 / squared_magnitude(z))


@jax.custom_jvp
def _outgoing_root(z: jax.Array) -> jax.Array:
    # In 32 bits, the square overflows for a far harmonic at low frequency.
    magnitude = jnp.abs(z) if z.dtype == np.complex64 else jnp.sqrt(squared_magnitude(z))
    larger = jnp.sqrt(0.5 * (magnitude + jnp.abs(z.real)))
    smaller = 0.5 * z.imag / larger
    right = z.real > 0
    return lax.complex(jnp.where(right, larger, smaller), jnp.where(right, smaller, larger))


@jax.custom_jvp
def _exponential(z: jax.Array) -> jax.Array:
    # Taylor series on a quarter of the angle, which is at most π/4, then doubled twice.
    turns = z.imag * (0.5 / math.pi)
    quarter = (turns - jnp.round(turns)) * (0.5 * math.pi)
    square = quarter * quarter
    sine: Array = 0.0
    cosine: Array = 0.0
    for term in range(8, -1, -1):
        sine = sine * square + (-1) ** term / math.factorial(2 * term + 1)
        cosine = cosine * square + (-1) ** term / math.factorial(2 * term)
    sine = sine * quarter
    for _ in range(2):
        sine, cosine = 2 * sine * cosine, 1 - 2 * sine * sine
    return scaled(lax.complex(cosine, sine), jnp.exp(z.real))


_reciprocal.defjvps(lambda tangent, value, _: tangent * -(value * value))
_outgoing_root.defjvps(lambda tangent, value, _: tangent * scaled(_reciprocal(value), 0.5))
_exponential.defjvps(lambda tangent, value, _: tangent * value)


def real_map(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """A real linear map of columns, on complex ones, with no complex arithmetic."""
    interleaved = np.ascontiguousarray(values, complex).view(float)
    return np.ascontiguousarray(function(interleaved)).view(complex)
