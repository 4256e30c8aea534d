"""From a stack as the user wrote it to the flat arrays and prepared sheets that kernels take."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmeta import _checks
from jaxmeta._accuracy import ACCURACIES, LEAST_REACH, SHORT_REACH, Reach
from jaxmeta._arithmetic import Array, library
from jaxmeta._constants import ETA_0, WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError, warn
from jaxmeta._lines import Media
from jaxmeta._network import THINNEST, Group, Layout, Points
from jaxmeta._sheet import Sheet
from jaxmeta._stack import Stack, Surface, all_media, is_grounded, sheet_planes
from jaxmeta.expansion.cache import prepared
from jaxmeta.expansion.prepare import WELL_APART, Request

_NEGLIGIBLE_COUPLING = 0.01


class Problem(NamedTuple):
    layout: Layout
    points: Points
    shape: tuple[int, ...]
    frequency: Array
    requests: list[Request | None]  # One for each group of the layout.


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
    points, shape = flat_points(stack, frequency, theta, phi)
    oblique = _checks.is_traced(theta) or bool(np.any(theta))
    sizes = electrical_sizes(stack, frequency, theta)
    materials = [(medium.permittivity(frequency), medium.mu_r) for medium in all_media(stack)]
    sizes_known = all(_checks.known_value(leaf) is not None for leaf in jax.tree.leaves(materials))
    groups, requests = [], []
    for members in _coupled_groups(stack.sheets):
        sheets = [stack.sheets[member] for member in members]
        period = sheets[0].lattice.scale
        request = _request(sheets, sizes, oblique, sizes_known)
        if request and oblique and _are_apart(stack, members, WELL_APART * period):
            request = replace(request, apart=True)
        requests.append(request)
        if request is None:
            sheets[0]._warn_outside_fit(frequency, theta)  # type: ignore[attr-defined]
            groups.append(Group(None, np.asarray(period), None, members))
        else:
            reach = np.array([request.reach.size, request.reach.transverse])
            groups.append(Group(prepared(request).expansion, np.asarray(period), reach, members))
    _warn_of_close_sheets(stack, frequency, theta, groups, requests)
    apertures = tuple(isinstance(s, Sheet) and s._pattern.magnetic for s in stack.sheets)
    return Problem(Layout(tuple(groups), sheet_planes(stack), apertures), points, shape, frequency, requests)


def flat_points(
    stack: Stack, frequency: Array, theta: Array = 0.0, phi: Array = 0.0
) -> tuple[Points, tuple[int, ...]]:
    """Broadcast every number to one shape, and flatten that to one axis."""
    media = all_media(stack)
    wavenumber = frequency * WAVENUMBER_PER_HERTZ
    try:
        permittivity = [medium.permittivity(frequency) for medium in media]
        sheets = tuple(_per_point(sheet, frequency) for sheet in stack.sheets)
    except InputError:
        raise
    except (ValueError, TypeError):
        _checks.common_shape(stack, frequency)
        raise
    permeability = [medium.mu_r for medium in media]
    thickness = [layer.thickness for layer in stack.layers]
    shape = _checks.common_shape(permittivity, permeability, thickness, sheets, frequency, theta, phi)

    def flat(value: Array) -> Array:
        return library(value).broadcast_to(value, shape).reshape(-1)

    def rows(values: Sequence[Array]) -> Array:
        if not values:
            return np.empty((0, math.prod(shape)))
        xp = library(values)
        if xp is np or any(np.ndim(value) for value in values):
            return xp.stack([flat(value) for value in values])
        return xp.broadcast_to(xp.stack(values)[:, None], (len(values), math.prod(shape)))

    phase = rows(thickness) * flat(wavenumber) + (THINNEST if sheets else 0.0)
    lines = Media(rows(permittivity), rows(permeability), phase, is_grounded(stack))
    return Points(lines, flat(wavenumber), flat(theta), flat(phi), jax.tree.map(flat, sheets)), shape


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


def _per_point(sheet: Surface, frequency: Array) -> Any:
    if not isinstance(sheet, Sheet):
        return sheet
    impedance = sheet._surface_impedance(frequency)
    return None if impedance is None else impedance / ETA_0


def _coupled_groups(sheets: Sequence[Surface]) -> list[tuple[int, ...]]:
    """Full-wave sheets on one lattice go together. Anything else stands alone."""

    def full_wave(sheet: Surface) -> bool:
        return isinstance(sheet, Sheet) and not sheet._pattern.single

    groups: list[list[int]] = []
    for index, sheet in enumerate(sheets):
        for group in groups:
            leader = sheets[group[0]]
            if full_wave(sheet) and full_wave(leader) and sheet.lattice.matches(leader.lattice):
                group.append(index)
                break
        else:
            groups.append([index])
    return [tuple(group) for group in groups]


def _request(members: Sequence[Surface], sizes: tuple[float, float], oblique: bool, sizes_known: bool) -> Request | None:
    sheets = [sheet for sheet in members if isinstance(sheet, Sheet)]
    if not sheets:
        return None
    period = sheets[0].lattice.scale
    default = SHORT_REACH if oblique or len(sheets) > 1 else Reach()
    if oblique and len(sheets) > 1 and sizes_known:
        default = LEAST_REACH
    asked = [sheet._reach or default for sheet in sheets]
    transverse = max(reach.transverse for reach in asked) if oblique else default.transverse
    reach = Reach(max(reach.size for reach in asked), transverse)
    reach = reach.covering(sizes[0] * period, sizes[1] * period)
    accuracy = max((sheet.accuracy for sheet in sheets), key=list(ACCURACIES).index)
    return Request(tuple(sheet._pattern for sheet in sheets), accuracy, reach, oblique)


def _are_apart(stack: Stack, members: Sequence[int], distance: float) -> bool:
    planes = sheet_planes(stack)
    spacings = [
        _checks.known_value(sum(layer.thickness for layer in stack.layers[planes[a] : planes[b]]))
        for a, b in pairwise(members)
    ]
    return bool(spacings) and all(s is not None and (s >= distance).all() for s in spacings)


def _warn_of_close_sheets(
    stack: Stack,
    frequency: Array,
    theta: Array,
    groups: Sequence[Group],
    requests: Sequence[Request | None],
) -> None:
    """Say how strong the first harmonic that is left out still is when it reaches the other sheet."""
    sheets, planes = stack.sheets, sheet_planes(stack)
    group_of = {member: index for index, group in enumerate(groups) for member in group.members}
    for a, b in combinations(range(len(sheets)), 2):
        between = stack.layers[planes[a] : planes[b]]
        thickness = [_checks.known_value(layer.thickness) for layer in between]
        known = [value for value in thickness if value is not None]
        if len(known) < len(thickness):
            continue
        if np.any(sum(known) == 0):
            raise InputError(
                f"sheets {a + 1} and {b + 1} have no layer between them, only zero thickness. "
                "Give the spacer a thickness, or combine their shapes in one sheet."
            )
        request = requests[group_of[a]]
        if group_of[a] != group_of[b]:
            cutoff = min(sheets[a].lattice.first_cutoff, sheets[b].lattice.first_cutoff)
            decay = sum(
                _decay_rate(stack, layer, frequency, theta, cutoff) * value
                for layer, value in zip(between, known, strict=True)
            )
            strength, advice = 1.0, (
                "couple through the fundamental harmonic only, being compact models, single "
                "profiles or on different lattices"
            )
        elif request and sheets[a]._pattern.magnetic != sheets[b]._pattern.magnetic:  # type: ignore[attr-defined]
            decay = request.plan().tail_start / sheets[a].lattice.scale * sum(known)
            # Harmonics this high carry a tenth or so of the stored energy.
            strength, advice = 0.1, "are metal and an aperture, whose finest coupling is cut off"
        else:
            continue
        error = strength * float(np.max(np.exp(-decay)))
        if error > _NEGLIGIBLE_COUPLING:
            warn(
                f"Sheets {a + 1} and {b + 1} {advice}. They are too close for that: "
                f"expect an error in S of about {error:.2g}, and more at a sharp resonance."
            )


def _decay_rate(stack: Stack, layer: Any, frequency: Array, theta: Array, cutoff: float) -> Array:
    front = all_media(stack)[0]
    values = [
        _checks.known_value(value)
        for value in (
            frequency * WAVENUMBER_PER_HERTZ,
            layer.permittivity(frequency).real * layer.mu_r,
            front.permittivity(frequency).real * front.mu_r * library(theta).sin(theta) ** 2,
        )
    ]
    wavenumber, density, tilt = (0.0 if value is None else value for value in values)
    transverse = np.maximum(cutoff - wavenumber * np.sqrt(tilt), 0)
    return np.sqrt(np.maximum(transverse**2 - wavenumber**2 * density, 0))
