"""Which sheets are solved together, and how much is lost between those that are not."""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.galerkin.prepare import Request
from jaxmeta.numerics.arrays import Array, library
from jaxmeta.solver.network import Group
from jaxmeta.structure.constants import WAVENUMBER_PER_HERTZ
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Stack, Surface, all_media, sheet_planes

_NEGLIGIBLE_COUPLING = 0.01


def coupled_groups(sheets: Sequence[Surface]) -> list[tuple[int, ...]]:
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


def are_apart(stack: Stack, members: Sequence[int], distance: float) -> bool:
    planes = sheet_planes(stack)
    spacings = [
        _checks.known_value(sum(layer.thickness for layer in stack.layers[planes[a] : planes[b]]))
        for a, b in pairwise(members)
    ]
    return bool(spacings) and all(s is not None and (s >= distance).all() for s in spacings)


def warn_of_close_sheets(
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
            strength, advice = (
                1.0,
                (
                    "couple through the fundamental harmonic only, being compact models, single "
                    "profiles or on different lattices"
                ),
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
