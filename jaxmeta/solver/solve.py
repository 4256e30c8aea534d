"""The main job: the S-parameters of a stack."""

from collections.abc import Callable
from typing import Any

from jaxmeta._errors import InputError
from jaxmeta.numerics.arrays import Array
from jaxmeta.numerics.sharding import Arguments, Result, on_any_mesh
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.description.numbers import is_shared
from jaxmeta.solver.description.preparation import Preparation
from jaxmeta.solver.evaluation.evaluate import evaluate
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.solver.evaluation.network import Entries
from jaxmeta.solver.evaluation.response import Response, respond, unmodelled, warn_if_unmodelled
from jaxmeta.structure.stack import Stack
from jaxmeta.structure.validity import warn_outside_models


def _sharded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    return on_any_mesh(function, lambda node: is_shared(node) or isinstance(node, Preparation))


@_sharded
def solve(
    stack: Stack, frequency: Any, *, theta: Any = 0.0, phi: Any = 0.0, precision: int = 64
) -> Response:
    """The `Response` of a stack to a plane wave, whose `s` is `(..., 4, 4)`. A pure JAX function.

    Frequency is in hertz and angles are in radians. They broadcast with each other and with any
    arrays in the stack. `precision=32` trades accuracy for speed on a GPU.
    """
    if precision not in (32, 64):
        raise InputError(f"precision must be 32 or 64, not {precision!r}.")
    description = describe(stack, frequency, theta, phi)
    warn_outside_models(stack, frequency)
    return respond(evaluate(layout_of(description), description, precision=precision), description)


@_sharded
def s_entries(
    stack: Stack,
    frequency: Array,
    theta: Array,
    phi: Array,
    entries: Entries,
    precision: int = 64,
) -> Array:
    """Some entries of S along a last axis: quicker than all, and in NumPy if it can be."""
    description = describe(stack, frequency, theta, phi)
    warn_outside_models(stack, frequency)
    for polarization in {port % 2 for _, port in entries}:
        warn_if_unmodelled(unmodelled(description), polarization)
    return evaluate(layout_of(description), description, entries, precision)
