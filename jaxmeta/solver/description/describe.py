"""The first step of a solve: from a stack as the user wrote it, to numbers and requests."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.galerkin.request import Form, Request
from jaxmeta.numerics.arrays import Array, is_traced, known_value, with_fields
from jaxmeta.solver.description.cells import Cell, common_cell
from jaxmeta.solver.description.coupling import coupled_groups, neglected_coupling
from jaxmeta.solver.description.numbers import Numbers, batch_shape, face_planes, numbers_of
from jaxmeta.solver.description.reach import (
    demand_of,
    is_costly,
    is_usual,
    neighbourhood_of,
    reach_of,
    simplest_form,
)
from jaxmeta.solver.description.variation import Variation, variation_of
from jaxmeta.solver.description.vias import posts_of
from jaxmeta.structure.accuracy import ACCURACIES, Reach
from jaxmeta.structure.neighbourhood import Neighbourhood
from jaxmeta.structure.sheet import Sheet, require_drawn
from jaxmeta.structure.stack import Stack, check_fixture, is_grounded, sheet_places


class Group(NamedTuple):
    """Sheets that couple through every harmonic."""

    members: tuple[int, ...]
    cell: Cell
    request: Request
    variation: Variation | None


@dataclass(frozen=True)
class Description:
    stack: Stack
    frequency: Array
    numbers: Numbers
    shape: tuple[int, ...]
    groups: list[Group]  # A compact model is in none.
    faces: list[tuple[int, ...]]  # For each sheet, the numbers of its faces.
    planes: tuple[int, ...]  # Of each face.
    neglected: float  # The error in S from coupling that is left out.

    @property
    def dimensions(self) -> list[Array]:
        """Every pattern dimension that varies, group by group."""
        return [
            value for group in self.groups if group.variation for value in group.variation.values
        ]


def describe(stack: Stack, frequency: Any, theta: Any, phi: Any) -> Description:
    if not isinstance(stack, Stack):
        raise InputError("the first argument must be a Stack, as in Stack([layer, sheet]).")
    require_drawn(*stack.items)
    if not jax.config.read("jax_enable_x64"):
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
    numbers = numbers_of(stack, frequency, theta, phi)
    _checks.common_shape(numbers)
    groups = [_learned_near(g, stack, numbers) for g in groups_of(stack, frequency, theta)]
    shape = _checks.common_shape(
        numbers, [group.variation.values for group in groups if group.variation]
    )
    planes = face_planes(stack)
    starts = np.cumsum([0, *map(len, planes)]).tolist()
    faces = [tuple(range(start, stop)) for start, stop in zip(starts, starts[1:], strict=False)]
    neglected = neglected_coupling(stack, frequency, theta, [group.members for group in groups])
    return Description(stack, frequency, numbers, shape, groups, faces, sum(planes, ()), neglected)


def groups_of(stack: Stack, frequency: Array, theta: Array) -> list[Group]:
    """This prepares nothing, and refuses what is electrically too large."""
    check_fixture(stack, frequency, theta)
    oblique, demand = is_traced(theta) or bool(np.any(theta)), demand_of(stack, frequency, theta)
    groups = []
    for members in coupled_groups(stack):
        sheets: list[Any] = [stack.sheets[member] for member in members]
        if not isinstance(sheets[0], Sheet):
            continue
        cell = common_cell(sheets)
        assert cell is not None
        patterns = tuple(cell.pattern(index, sheet.pattern) for index, sheet in enumerate(sheets))
        variation = variation_of(sheets, cell)
        periods = cell.lattice.scale, variation.periods[1] if variation else cell.lattice.scale
        has_vias = any(sheet.vias for sheet in sheets)
        is_oblique = oblique or has_vias  # A via breaks any mirror, as light at an angle does.
        reach = reach_of(stack, members, patterns, periods, frequency, demand, is_oblique)
        accuracy = ACCURACIES[max((sheet.accuracy for sheet in sheets), key=list(ACCURACIES).index)]
        form = variation.form if variation else Form.of(patterns)
        grounded = is_grounded(stack) and not patterns[0].single
        request = Request(patterns, form, accuracy, reach, is_oblique, grounded)
        if has_vias:
            drawn = [patterns, *(variation.extremes if variation else ())]
            ends = variation.periods if variation else np.array(periods)
            size = demand.densest * periods[1]
            posts, summed = posts_of(stack, members, cell, drawn, ends, accuracy, size)
            request = replace(request, posts=posts, least_summed=summed)
        groups.append(Group(members, cell, request, variation))
    return groups


def describe_bound(stack: Stack, highest: float) -> Description:
    """For waves along the surface, anywhere in the Brillouin zone and up to a frequency."""
    description = describe(stack, highest, 1e-9, 0.0)
    if [len(group.members) for group in description.groups] != [len(stack.sheets)]:
        raise InputError("modes need full-wave sheets that share a cell, and no compact model.")
    (group,) = description.groups
    if any(own.thickness for own in group.request.patterns):
        raise InputError("modes are found for thin metal. Remove the sheets' thickness.")
    lattice = group.request.patterns[0].lattice
    corner = np.linalg.norm(lattice.reciprocal) / (4 * np.pi)
    near = _neighbourhood(group, stack, description.numbers, is_pinned=False)
    request = replace(
        group.request,
        reach=group.request.reach.covering(0, corner),
        neighbourhood=near._replace(wave=near.wave._replace(azimuth=None)).from_zero_frequency(),
        is_bound=True,
    )
    return replace(description, groups=[group._replace(request=request)])


def _learned_near(group: Group, stack: Stack, numbers: Numbers) -> Group:
    """A lone sheet needs few currents whatever its layers are, and is prepared once for them all.

    So are rectangles lit head-on among usual materials. Other coupled sheets would need hundreds.
    """
    request, first = group.request, stack.sheets[group.members[0]]
    pinned = getattr(first, "neighbourhood", None)
    if _is_lone(group):
        return group
    if pinned is None and _suits_any_stack(group, stack, numbers):
        near = Neighbourhood.of_any_stack(len(group.members), request.grounded)
    else:
        near = _neighbourhood(group, stack, numbers, is_pinned=pinned is not None).joined(pinned)
        # Many outlines repay a preparation for their own band alone.
        near = near if group.variation and near.wave.wavenumber else near.from_zero_frequency()
    return group._replace(request=replace(request, neighbourhood=near))


def _is_lone(group: Group) -> bool:
    """Not so with vias. Nor at an angle with many outlines, each of which has large tables of its own."""
    request = group.request
    has_many = bool(group.variation) and request.oblique and not request.patterns[0].single
    return len(group.members) == 1 and not (request.posts or has_many)


def _suits_any_stack(group: Group, stack: Stack, numbers: Numbers) -> bool:
    is_cheap = len(group.members) > 1 and not is_costly(
        group.request.patterns, group.request.oblique
    )
    return is_cheap and len(group.members) == len(stack.sheets) and is_usual(numbers)


def _neighbourhood(group: Group, stack: Stack, numbers: Numbers, is_pinned: bool) -> Neighbourhood:
    """One that is pinned keeps every layer, so that it still fits when their numbers change."""
    (members, cell, request, variation), faces = group, face_planes(stack)
    own = sum((faces[member] for member in members), ())
    planes = [*own, *(plane for i, each in enumerate(faces) if i not in members for plane in each)]
    turn = numbers.surfaces[members[0]].turn
    if not is_pinned:
        numbers, planes = simplest_form(numbers, planes)
    return neighbourhood_of(
        numbers,
        variation.periods if variation else np.full(2, cell.lattice.scale),
        numbers.phi - cell.rotation - (0 if turn is None else turn) if request.oblique else 0.0,
        tuple(planes[: len(own)]),
        tuple(planes[len(own) :]),
    )


def with_fixed_reach(
    stack: Stack,
    frequency: Array,
    theta: Array = 0.0,
    largest: Stack | None = None,
    thinnest: Stack | None = None,
    phi: Array = None,
    is_whole_band: bool = False,
) -> Stack:
    """The stack with its sheets prepared for all these points, whichever are later solved.

    `largest` and `thinnest` are the same stack at the extremes of whatever numbers will be changed.
    Without `phi`, every angle up to `theta` is covered, in every plane. So is every lower frequency,
    unless these are the whole band.
    """
    items: list[Any] = list(stack.items)
    places = sheet_places(stack)
    closest = groups_of(thinnest, frequency, theta) if thinnest else []
    light = theta, phi
    if phi is None:
        shape = (2, *[1] * len(batch_shape(stack, frequency, theta)), 1, 1)
        light = np.reshape([0, 1], shape) * abs(theta), np.reshape([-2 * np.pi, 4 * np.pi], shape)
    ends = [(end, numbers_of(end, frequency, *light)) for end in (largest, thinnest, stack) if end]
    for group in groups_of(largest or stack, frequency, theta):
        (members, cell, request, _), near = group, None
        if not _is_lone(group) and not all(_suits_any_stack(group, *end) for end in ends):
            each = [_neighbourhood(group, *end, is_pinned=True) for end in ends]
            near = reduce(Neighbourhood.joined, each).joined(
                items[places[members[0]]].neighbourhood
            )
            near = near.down_to_air(each[-1]) if largest and not thinnest else near
            near = near if is_whole_band else near.from_zero_frequency()
        own = [group.request.reach for group in closest if set(group.members) & set(members)]
        nearest = own or [request.reach if largest is None else Reach()]
        spacing, ground = min(r.spacing for r in nearest), min(r.ground for r in nearest)
        for member in members:
            share = (largest or stack).sheets[member].lattice.scale / cell.lattice.scale
            size, transverse = request.reach.size * share, request.reach.transverse * share
            reach = replace(
                request.reach, size=size, transverse=transverse, spacing=spacing, ground=ground
            )
            items[places[member]] = with_fields(
                items[places[member]], reach=reach, neighbourhood=near
            )
    return with_fields(stack, items=tuple(items))


def at_accuracy(stack: Stack, accuracy: str) -> Stack:
    accuracy = _checks.choice("accuracy", accuracy, ACCURACIES)
    items = (with_fields(x, accuracy=accuracy) if isinstance(x, Sheet) else x for x in stack.items)
    return with_fields(stack, items=tuple(items))
