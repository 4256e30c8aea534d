"""The first stage: from a stack as the user wrote it, to numbers and problems.

It is the only stage that knows of tracing, units or names.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.galerkin.problem import Problem, Symmetry
from jaxmeta.numerics.arrays import Array, is_hidden, is_traced, known_value, with_fields
from jaxmeta.solver.description.cells import Cell, common_cell
from jaxmeta.solver.description.coupling import coupled_groups, neglected_coupling
from jaxmeta.solver.description.numbers import Numbers, Placement, face_planes, numbers_of
from jaxmeta.solver.description.scope import scope_of
from jaxmeta.solver.description.training import Sample, training_of
from jaxmeta.solver.description.variation import Variation, variation_of
from jaxmeta.solver.description.vias import via_sites
from jaxmeta.structure.accuracy import ACCURACIES, WITH_SKETCH
from jaxmeta.structure.sheet import Sheet, require_drawn
from jaxmeta.structure.stack import Stack, check_fixture


class Group(NamedTuple):
    """Sheets that couple through every harmonic."""

    members: tuple[int, ...]
    faces: tuple[int, ...]
    cell: Cell
    problem: Problem
    variation: Variation | None

    @property
    def placement(self) -> Placement:
        scale, rotation = np.asarray(self.cell.lattice.scale), np.asarray(self.cell.rotation)
        return Placement(scale, rotation, self.members, self.faces)


@dataclass(frozen=True)
class Description:
    stack: Stack
    frequency: Array
    numbers: Numbers
    shape: tuple[int, ...]
    groups: tuple[Group, ...]  # A compact model is in none.
    dimensions: list[Array]  # The free ones of every pattern that varies, group by group.
    neglected: float  # The error in S from coupling that is left out.
    scatterers: tuple[Any, ...] | None  # Those of the groups, if the stack came prepared.

    @property
    def planes(self) -> tuple[int, ...]:
        """Of each face."""
        return sum(face_planes(self.stack), ())


def describe(stack: Stack, frequency: Any, theta: Any, phi: Any) -> Description:
    """This solves nothing, and refuses what cannot be solved."""
    if not isinstance(stack, Stack):
        raise InputError("the first argument must be a Stack, as in Stack([layer, sheet]).")
    require_drawn(*stack.items)
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise InputError(
            "JAX's 64-bit mode has been turned off, which would lose accuracy silently. "
            "Turn jax_enable_x64 on; for 32-bit arithmetic pass precision=32."
        )
    frequency = _checks.positive("frequency", frequency)
    theta, phi = _checks.real("theta", theta), _checks.real("phi", phi)
    known_theta = known_value(theta)
    if known_theta is not None and (np.abs(known_theta) >= math.pi / 2).any():
        raise InputError(
            f"theta is {np.degrees(np.abs(known_theta).max()):g} deg, and must be under 90 deg. "
            "In Python, angles are in radians."
        )
    numbers, scatterers = numbers_of(stack, frequency, theta, phi), None
    shape = _checks.common_shape(
        numbers, [getattr(sheet, "varied", None) for sheet in stack.sheets]
    )
    check_fixture(stack, frequency, theta)
    inside = stack.preparation and stack.preparation.covers(stack, frequency, theta, phi)
    if inside is None:
        groups = groups_of(stack, numbers)
    else:
        groups, scatterers = stack.preparation.groups, stack.preparation.scatterers
        numbers = with_fields(numbers, wavenumber=numbers.wavenumber * inside)
    dimensions = [
        value
        for group in groups
        if group.variation
        for value in group.variation.values(_sheets(stack, group.members))
    ]
    neglected = neglected_coupling(stack, frequency, theta, [group.members for group in groups])
    return Description(stack, frequency, numbers, shape, groups, dimensions, neglected, scatterers)


def groups_of(stack: Stack, numbers: Numbers) -> tuple[Group, ...]:
    groups = [
        members for members in coupled_groups(stack) if isinstance(stack.sheets[members[0]], Sheet)
    ]
    if groups and not math.prod(numbers.shape):
        # An empty batch has nothing to train on, and any model serves.
        numbers = jax.tree.map(
            lambda v: np.ones((), np.result_type(v)) if np.ndim(v) else v, numbers
        )
    return tuple(_group(stack, numbers, members) for members in groups)


def faces_of(stack: Stack) -> list[tuple[int, ...]]:
    """For each sheet, the numbers of its faces."""
    starts = np.cumsum([0, *map(len, face_planes(stack))]).tolist()
    return [tuple(range(start, stop)) for start, stop in zip(starts, starts[1:], strict=False)]


def at_accuracy(stack: Stack, accuracy: str) -> Stack:
    return _with_accuracy(stack, _checks.choice("accuracy", accuracy, ACCURACIES))


def sketched(stack: Stack) -> Stack:
    """The stack on its coarsest basis, for a search."""
    return _with_accuracy(stack, "sketch")


def _with_accuracy(stack: Stack, accuracy: str) -> Stack:
    items = (with_fields(x, accuracy=accuracy) if isinstance(x, Sheet) else x for x in stack.items)
    return with_fields(stack, items=tuple(items))


def tightened(description: Description, share: float) -> Description:
    groups = tuple(
        group._replace(problem=group.problem.tightened(share)) for group in description.groups
    )
    return replace(description, groups=groups)


def with_problems(description: Description, **changes: Any) -> Description:
    groups = (
        group._replace(problem=replace(group.problem, **changes)) for group in description.groups
    )
    return replace(description, groups=tuple(groups))


def _sheets(stack: Stack, members: tuple[int, ...]) -> list[Any]:
    return [stack.sheets[member] for member in members]


def _group(stack: Stack, numbers: Numbers, members: tuple[int, ...]) -> Group:
    sheets, planes, sample = (
        _sheets(stack, members),
        face_planes(stack),
        Sample(numbers, numbers.shape),
    )
    cell, faces = common_cell(sheets), sum((faces_of(stack)[member] for member in members), ())
    assert cell is not None
    placement = Placement(cell.lattice.scale, cell.rotation, members, faces)
    if variation := variation_of(sheets, cell):
        patterns, symmetry, periods = (
            variation.drawing(variation.start),
            variation.symmetry,
            variation.periods,
        )
    else:
        patterns = tuple(cell.pattern(index, sheet.pattern) for index, sheet in enumerate(sheets))
        symmetry, periods = Symmetry.of(patterns), (cell.lattice.scale,) * 2
    scope = scope_of(numbers, sheets, placement, [planes[member] for member in members], periods[1])
    sites: Any = ()
    if any(sheet.vias for sheet in sheets):
        drawn = [patterns, *(variation.extremes if variation else ())]
        known = scope.wavenumber * (not is_traced(numbers.wavenumber, numbers.permittivity))
        sites = via_sites(stack, members, cell, drawn, np.array(periods), known)
    if periods[0] < periods[1]:
        spread = np.random.default_rng(0).permutation(np.linspace(*periods[::-1], len(sample)))
        placement = with_fields(placement, period=spread)
    training = training_of(
        stack, numbers, sample, placement, sum(planes, ()), scope, patterns, sites
    )
    accuracy = WITH_SKETCH[max((sheet.accuracy for sheet in sheets), key=list(WITH_SKETCH).index)]
    problem = Problem(patterns, symmetry, accuracy, scope, sites, training, is_hidden(numbers))
    return Group(members, faces, cell, problem, variation)
