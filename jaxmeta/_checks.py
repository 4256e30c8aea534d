"""Checks on the numbers that callers pass. Traced values have no value yet, so they pass."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxmeta._errors import InputError, unknown_name
from jaxmeta.numerics.arrays import Array, is_traced, known_value

POLARIZATIONS = ("te", "tm")


def real(name: str, value: Any) -> Array:
    """A finite real number or array, in 64 bits."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jax.numpy.asarray(value)
    traced = isinstance(value, jax.core.Tracer)
    try:
        array = value if traced else np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be a number or a rectangular array.") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be real. Give loss as tan_delta or conductivity.")
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must be a number in SI units, not {value!r:.60}.")
    array = array.astype(np.float64)
    known = known_value(array)
    if known is not None and not np.isfinite(known).all():
        raise InputError(f"{name} must be a finite number, not NaN or infinity.")
    return float(array) if not traced and array.ndim == 0 else array


def non_negative(name: str, value: Any) -> Array:
    value = real(name, value)
    known = known_value(value)
    if known is not None and (known < 0).any():
        raise InputError(f"{name} is negative ({known.min():g}). Give zero or more.")
    return value


def positive(name: str, value: Any) -> Array:
    value = real(name, value)
    known = known_value(value)
    if known is not None and (known <= 0).any():
        raise InputError(f"{name} is {known.min():g}. Give a value above zero.")
    return value


def fixed(name: str, value: Any) -> float:
    """One number that geometry is built from, and that therefore cannot be traced."""
    if is_traced(value):
        raise InputError(
            f"{name} must be a plain number here. To trace a pattern's dimension, draw it with "
            "plain ones and change it with jaxmeta.with_values."
        )
    value = real(name, value)
    if np.ndim(value):
        raise InputError(f"{name} must be one number, not an array.")
    return value


def dimension(name: str, value: Any) -> float:
    return positive(name, fixed(name, value))


def count(name: str, value: Any, least: int, most: int) -> int:
    number = fixed(name, value)
    if number != int(number) or not least <= number <= most:
        raise InputError(
            f"{name} is {number:g}. Give a whole number from {least:,} to the limit of {most:,}."
        )
    return int(number)


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    known = list(known)
    word = str(value).strip().lower()
    if word not in known:
        raise unknown_name(name, str(value), known)
    return word


def polarization_index(polarization: str) -> int:
    return POLARIZATIONS.index(choice("polarization", polarization, POLARIZATIONS))


def common_shape(*trees: Any) -> tuple[int, ...]:
    shapes = {np.shape(leaf) for leaf in jax.tree.leaves(trees)}
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"arrays of shapes {sorted(shapes - {()})} do not broadcast. "
            "Give each its own axis, as in thickness[:, None]."
        ) from None
