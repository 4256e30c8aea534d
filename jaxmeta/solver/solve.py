"""The main job: the S-parameters of a stack."""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.layers.lines import wave_admittances
from jaxmeta.numerics.arrays import Array, library, reciprocal, scaled
from jaxmeta.numerics.trees import with_fields
from jaxmeta.solver.batching import (
    FEWEST_WHEN_REPEATED,
    FEWEST_WORTH_COMPILING,
    Kernel,
    evaluate,
    narrowed,
)
from jaxmeta.solver.network import (
    Entries,
    Group,
    Layout,
    Points,
    scatter,
    te_tm_directions,
    transverse_index,
)
from jaxmeta.solver.problem import Problem, pose
from jaxmeta.solver.response import Response, warn_if_unmodelled
from jaxmeta.solver.tiling.run import solve_table
from jaxmeta.solver.tiling.table import Table, as_table
from jaxmeta.structure.accuracy import ACCURACIES
from jaxmeta.structure.constants import ETA_0
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Stack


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
    if table := _table(problem, FEWEST_WHEN_REPEATED):
        s = solve_table(problem.layout, table, tuple(np.ndindex(4, 4)), precision)
        by_column = _port_impedances(table.columns).T.astype(s.dtype)
        impedance = table.as_grid(np.broadcast_to(by_column, (table.row_count, *by_column.shape)))
    else:
        kernel = _ports if precision == 64 else _ports_in_32_bits
        s, impedance = evaluate(kernel, problem.layout, problem.points, FEWEST_WHEN_REPEATED)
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
    entries: Entries,
    precision: int = 64,
    compile_above: int = FEWEST_WORTH_COMPILING,
) -> Array:
    """Some entries of S along a last axis: quicker than all, and in NumPy if it can be."""
    problem, unmodelled = pose(stack, frequency, theta, phi), _unmodelled(stack, phi)
    polarizations = {port % 2 for _, port in entries}
    for polarization in polarizations:
        warn_if_unmodelled(unmodelled, polarization)
    layout = _only_driven(problem, polarizations)
    if table := _table(problem, compile_above):
        return solve_table(layout, table, entries, precision)
    values = evaluate(_entries_kernel(entries, precision), layout, problem.points, compile_above)
    return values.reshape(*problem.shape, len(entries))


def _table(problem: Problem, compile_above: int) -> Table | None:
    worthwhile = math.prod(problem.shape) > compile_above
    return as_table(problem.layout, problem.numbers) if worthwhile else None


def _only_driven(problem: Problem, polarizations: set[int]) -> Layout:
    """Without the currents along an axis that has no field, where the two axes never mix."""
    layout, theta, phi = problem.layout, problem.numbers.theta, problem.numbers.phi
    expansions = [group.expansion for group in layout.groups if group.expansion]
    mixing = any(len(block.axes) > 1 for e in expansions for block in e.blocks)
    if (
        mixing
        or _checks.is_traced(theta, phi)
        or np.any(theta)
        or any(g.blend for g in layout.groups)
    ):
        return layout
    fields = np.abs(te_tm_directions(np.ravel(phi))[list(polarizations)])
    driven = (fields > 1e-14).any(axis=(0, 2))

    def trimmed(group: Group) -> Group:
        if group.expansion is None:
            return group
        blocks = tuple(block for block in group.expansion.blocks if driven[block.axes[0]])
        return with_fields(group, expansion=with_fields(group.expansion, blocks=blocks))

    return with_fields(layout, groups=tuple(map(trimmed, layout.groups)))


@cache
def _entries_kernel(entries: Entries, precision: int) -> Kernel:
    def kernel(layout: Layout, points: Points) -> Array:
        s = scatter(*(narrowed((layout, points)) if precision == 32 else (layout, points))).s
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
    return scatter(layout, points).s, _port_impedances(points)


def _ports_in_32_bits(layout: Layout, points: Points) -> tuple[Array, Array]:
    return _ports(*narrowed((layout, points)))


def _port_impedances(points: Points) -> Array:
    admittance = wave_admittances(points.media, transverse_index(points)[None] ** 2)
    return scaled(reciprocal(admittance.reshape(4, -1)), ETA_0)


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
