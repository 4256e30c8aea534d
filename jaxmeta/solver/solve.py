"""The main job: the S-parameters of a stack, by way of describe, prepare, evaluate and respond."""

from typing import Any

from jaxmeta._errors import InputError
from jaxmeta.numerics.arrays import Array
from jaxmeta.numerics.devices import uses_device
from jaxmeta.numerics.sharding import on_any_mesh
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.evaluation.chunks import FEWEST_WHEN_REPEATED, FEWEST_WORTH_COMPILING
from jaxmeta.solver.evaluation.evaluate import evaluate
from jaxmeta.solver.evaluation.network import Entries
from jaxmeta.solver.evaluation.prepare import prepare
from jaxmeta.solver.evaluation.response import Response, respond, unmodelled, warn_if_unmodelled
from jaxmeta.structure.stack import Stack


@on_any_mesh
def solve(
    stack: Stack, frequency: Any, *, theta: Any = 0.0, phi: Any = 0.0, precision: int = 64
) -> Response:
    """The response of a stack to a plane wave. A pure JAX function.

    Frequency is in hertz and angles are in radians. They broadcast with each other and with any
    arrays in the stack. `precision=32` trades accuracy for speed on a GPU.
    """
    if precision not in (32, 64):
        raise InputError(f"precision must be 32 or 64, not {precision!r}.")
    description = describe(stack, frequency, theta, phi)
    layout = prepare(description)
    fewest = 0 if uses_device() else FEWEST_WHEN_REPEATED
    s = evaluate(layout, description, precision=precision, compile_above=fewest)
    return respond(s, description)


@on_any_mesh
def s_entries(
    stack: Stack,
    frequency: Array,
    theta: Array,
    phi: Array,
    entries: Entries,
    precision: int = 64,
    compile_above: int = FEWEST_WORTH_COMPILING,
) -> Array:
    """Some entries of S along a last axis: quicker than all, and in NumPy if it can be."""
    description = describe(stack, frequency, theta, phi)
    for polarization in {port % 2 for _, port in entries}:
        warn_if_unmodelled(unmodelled(description), polarization)
    return evaluate(prepare(description), description, entries, precision, compile_above)
