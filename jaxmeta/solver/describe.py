"""From a stack as the user wrote it to the numbers and prepared sheets that kernels take."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.galerkin.blend import Blend
from jaxmeta.galerkin.cache import prepared
from jaxmeta.galerkin.matrix import Expansion
from jaxmeta.galerkin.prepare import WELL_APART, Request
from jaxmeta.numerics.arrays import Array
from jaxmeta.numerics.trees import with_fields
from jaxmeta.solver.coupling import are_apart, coupled_groups, warn_of_close_sheets
from jaxmeta.solver.network import Group, Layout, Points
from jaxmeta.solver.numbers import Numbers, numbers_of
from jaxmeta.structure.accuracy import ACCURACIES, LEAST_REACH, SHORT_REACH, Reach
from jaxmeta.structure.constants import WAVENUMBER_PER_HERTZ
from jaxmeta.structure.materials import MaterialTable
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Stack, Surface, all_media, sheet_places, sheet_planes


@dataclass(frozen=True)
class Problem:
    layout: Layout
    numbers: Numbers
    shape: tuple[int, ...]
    frequency: Array
    requests: list[Request | None]  # One for each group of the layout.

    @cached_property
    def points(self) -> Points:
        return self.numbers.flattened()


def pose(stack: Stack, frequency: Any, theta: Any, phi: Any) -> Problem:
    if not isinstance(stack, Stack):
        raise InputError("the first argument must be a Stack, as in Stack([layer, sheet]).")
    if not jax.config.read("jax_enable_x64"):
        raise InputError(
            "JAX's 64-bit mode has been turned off, which would lose accuracy silently. "
            "Turn jax_enable_x64 on; for 32-bit arithmetic pass precision=32."
        )
    frequency = _checks.positive("frequency", frequency)
    theta, phi = _checks.real("theta", theta), _checks.real("phi", phi)
    known_theta = _checks.known_value(theta)
    if known_theta is not None and (np.abs(known_theta) >= math.pi / 2).any():
        raise InputError(
            f"theta is {np.degrees(np.abs(known_theta).max()):g} deg, and must be under 90 deg. "
            "In Python, angles are in radians."
        )
    numbers = numbers_of(stack, frequency, theta, phi)
    shape = numbers.shape
    groups, requests = [], []
    for members, request in _requests(stack, frequency, theta):
        first: Any = stack.sheets[members[0]]
        period = np.asarray(first.lattice.scale)
        requests.append(request)
        if request is None:
            groups.append(
                Group(None, period, None, members, first._used_in(stack, frequency, theta))
            )
        else:
            reach = np.array([request.reach.size, request.reach.transverse])
            expansion = (
                _pattern_of(first._blend, request) if first._blend else prepared(request).expansion
            )
            groups.append(Group(expansion, period, reach, members, blend=first._blend))
    warn_of_close_sheets(stack, frequency, theta, groups, requests)
    apertures = tuple(isinstance(s, Sheet) and s._pattern.magnetic for s in stack.sheets)
    layout = Layout(tuple(groups), sheet_planes(stack), apertures)
    return Problem(layout, numbers, shape, frequency, requests)


def _pattern_of(blend: Blend, request: Request) -> Expansion:
    """The middle sheet of a blend, which has the structure of them all."""
    if request.oblique and blend.expansions.shift_degree is None:
        raise InputError(
            "the varied pattern was prepared for normal incidence. Give the design a theta."
        )
    return jax.tree.map(lambda values: values[0], blend.expansions)


def electrical_sizes(stack: Stack, frequency: Array, theta: Array) -> tuple[float, float]:
    """Wavelengths per metre in the densest medium and along the surface, as far as is known."""
    if not stack.sheets:
        return 0.0, 0.0
    per_metre = _checks.known_value(frequency * (WAVENUMBER_PER_HERTZ / (2 * math.pi)))
    if per_metre is None or not per_metre.size:
        return 0.0, 0.0
    sizes = []
    for medium in all_media(stack):
        squared = _checks.known_value(medium.permittivity(frequency).real * medium.mu_r)
        thickness = _checks.known_value(getattr(medium, "thickness", 1.0))
        index = np.sqrt(np.abs(1.0 if squared is None else squared))
        sizes.append(per_metre * index * (1 if thickness is None else thickness > 0))
    angle = _checks.known_value(theta)
    transverse = np.max(sizes[0] * (1 if angle is None else np.abs(np.sin(angle))), initial=0)
    return max(float(np.max(size, initial=0)) for size in sizes), float(transverse)


def _requests(
    stack: Stack, frequency: Array, theta: Array
) -> Iterator[tuple[tuple[int, ...], Request | None]]:
    """Each group of sheets, and its preparation. A compact model needs none."""
    oblique = _checks.is_traced(theta) or bool(np.any(theta))
    sizes = electrical_sizes(stack, frequency, theta)
    for members in coupled_groups(stack.sheets):
        sheets = [stack.sheets[member] for member in members]
        # Coupled sheets at an angle are costly enough to be prepared for no more than is asked.
        frugal = oblique and len(members) > 1
        request = _request(sheets, sizes, oblique, frugal and _sizes_are_known(stack, frequency))
        if request and frugal and are_apart(stack, members, WELL_APART * sheets[0].lattice.scale):
            request = replace(request, apart=True)
        yield members, request


def _sizes_are_known(stack: Stack, frequency: Array) -> bool:
    materials = [(medium.permittivity(frequency), medium.mu_r) for medium in all_media(stack)]
    return all(_checks.known_value(leaf) is not None for leaf in jax.tree.leaves(materials))


def _request(
    members: Sequence[Surface], sizes: tuple[float, float], oblique: bool, frugal: bool
) -> Request | None:
    sheets = [sheet for sheet in members if isinstance(sheet, Sheet)]
    if not sheets:
        return None
    period = sheets[0].lattice.scale
    default = SHORT_REACH if oblique or len(sheets) > 1 else Reach()
    if frugal:
        default = LEAST_REACH
    asked = [sheet._reach or default for sheet in sheets]
    transverse = max(reach.transverse for reach in asked) if oblique else default.transverse
    reach = Reach(max(reach.size for reach in asked), transverse)
    reach = reach.covering(sizes[0] * period, sizes[1] * period)
    accuracy = max((sheet.accuracy for sheet in sheets), key=list(ACCURACIES).index)
    return Request(tuple(sheet._pattern for sheet in sheets), accuracy, reach, oblique)


def check_size(stack: Stack, frequency: Array, theta: Array) -> None:
    """Refuse a cell that is electrically too large, without preparing anything."""
    list(_requests(stack, frequency, theta))


def with_fixed_reach(
    stack: Stack, frequency: Array, theta: Array = 0.0, corners: Stack | None = None
) -> Stack:
    """The stack with its sheets prepared for all these points, whichever are later solved.

    `corners` is the same stack at the extremes of whatever numbers will be changed.
    """
    items = list(stack.items)
    places = sheet_places(stack)
    for members, request in _requests(corners or stack, frequency, theta):
        for member in members if request else ():
            items[places[member]] = with_fields(items[places[member]], _reach=request.reach)  # type: ignore[union-attr]
    return Stack(items)


def batch_shape(stack: Stack, *others: Any) -> tuple[int, ...]:
    """The shape to which a stack's numbers broadcast. Tables and compact models are shared."""

    def is_shared(node: Any) -> bool:
        return isinstance(node, MaterialTable | Blend | Surface) and not isinstance(node, Sheet)

    leaves = [leaf for leaf in jax.tree.leaves(stack, is_leaf=is_shared) if not is_shared(leaf)]
    return _checks.common_shape(
        leaves, [np.asarray(x) if isinstance(x, list | tuple) else x for x in others]
    )
