"""The main job: the S-parameters of a stack."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta import _checks
from jaxmeta._accuracy import ACCURACIES
from jaxmeta._arithmetic import Array, library, reciprocal, scaled
from jaxmeta._batching import Kernel, evaluate
from jaxmeta._constants import ETA_0
from jaxmeta._errors import InputError
from jaxmeta._lines import wave_admittances
from jaxmeta._network import Layout, Points, scatter, transverse_index
from jaxmeta._problem import pose
from jaxmeta._response import Response, warn_if_unmodelled
from jaxmeta._sheet import Sheet
from jaxmeta._stack import Stack
from jaxmeta._trees import with_fields

# Callers repeat large solves, so those repay a compile sooner than a one-off search does.
_COMPILE_ABOVE = 2048


def solve(
    stack: Stack, frequency: Any, *, theta: Any = 0.0, phi: Any = 0.0, precision: int = 64
) -> Response:
    """The response of a stack to a plane wave. A pure JAX function.

    Frequency is in hertz and angles are in radians. They broadcast with each other and with any
    arrays in the stack. `precision=32` trades accuracy for speed on a GPU.
    """
    if precision not in (32, 64):
        raise InputError(f"precision must be 32 or 64, not {precision!r}.")
    problem = pose(stack, frequency, theta, phi)
    kernel = _ports if precision == 64 else _ports_in_32_bits
    s, impedance = evaluate(kernel, problem.layout, problem.points, _COMPILE_ABOVE)
    return Response(
        _as_jax(s.reshape(*problem.shape, 4, 4)),
        _as_jax(library(problem.frequency).broadcast_to(problem.frequency, problem.shape)),
        _as_jax(impedance.reshape(*problem.shape, 4)),
        _unmodelled(stack, phi),
    )


def s_entries(
    stack: Stack,
    frequency: Array,
    theta: Array,
    phi: Array,
    entries: tuple[tuple[int, int], ...],
    precision: int = 64,
) -> Array:
    """Some (out, in) entries of S along a last axis: quicker than all, and in NumPy if it can be."""
    problem = pose(stack, frequency, theta, phi)
    for port in {port % 2 for _, port in entries}:
        warn_if_unmodelled(_unmodelled(stack, phi), port)
    values = evaluate(_entries_kernel(entries, precision), problem.layout, problem.points)
    return values.reshape(*problem.shape, len(entries))


@cache
def _entries_kernel(entries: tuple[tuple[int, int], ...], precision: int) -> Kernel:
    def kernel(layout: Layout, points: Points) -> Array:
        s = scatter(*(_narrowed(layout, points) if precision == 32 else (layout, points))).s
        return library(s).stack([s[entry] for entry in entries])

    return kernel


def estimate_error(stack: Stack, frequency: Any, *, theta: Any = 0.0, phi: Any = 0.0) -> jax.Array:
    """An estimate, at each point, of the largest error in any entry of S.

    It comes from solving again at the neighbouring accuracy. It covers the numerical error of
    the sheets, and not how far a single profile or a compact model is from the full-wave answer.
    """
    levels = list(ACCURACIES)
    used = [levels.index(sheet.accuracy) for sheet in stack.sheets if isinstance(sheet, Sheet)]
    s = solve(stack, frequency, theta=theta, phi=phi).s
    if not used:
        return jnp.zeros(s.shape[:-2])
    level = max(used)
    finest = level == len(levels) - 1
    other = solve(
        at_accuracy(stack, levels[level + (-1 if finest else 1)]), frequency, theta=theta, phi=phi
    )
    difference = jnp.abs(s - other.s).max(axis=(-2, -1))
    # The difference passes through zero here and there, where the error does not.
    return (1 if finest else 2) * difference + ACCURACIES[levels[level]].tolerance


def at_accuracy(stack: Stack, accuracy: str) -> Stack:
    accuracy = _checks.choice("accuracy", accuracy, ACCURACIES)
    return Stack(
        with_fields(item, accuracy=accuracy) if isinstance(item, Sheet) else item
        for item in stack.items
    )


def _ports(layout: Layout, points: Points) -> tuple[Array, Array]:
    squared = transverse_index(points)[None] ** 2
    admittance = wave_admittances(points.media, squared).reshape(4, -1)
    return scatter(layout, points).s, scaled(reciprocal(admittance), ETA_0)


def _ports_in_32_bits(layout: Layout, points: Points) -> tuple[Array, Array]:
    return _ports(*_narrowed(layout, points))


def _narrowed(layout: Layout, points: Points) -> tuple[Layout, Points]:
    def narrow(values: Array) -> Array:
        return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)

    return jax.tree.map(narrow, (layout, points))


def _as_jax(values: Any) -> jax.Array:
    return values if isinstance(values, jax.Array) else jax.device_put(values)


def _unmodelled(stack: Stack, phi: Any) -> tuple[str, ...]:
    """The polarizations whose field is not along the axis that every compact model was fitted on."""
    fitted = [getattr(sheet, "_axes", (0, 1)) for sheet in stack.sheets]
    axes = {only[0] for only in fitted if len(only) == 1}
    angle = _checks.known_value(_checks.real("phi", phi)) if axes else None
    if angle is None:
        return ()
    fields = {"te": (np.sin(angle), np.cos(angle)), "tm": (np.cos(angle), np.sin(angle))}
    return tuple(
        name
        for name, field in fields.items()
        if any(np.any(np.abs(field[1 - a]) > 1e-3) for a in axes)
    )
