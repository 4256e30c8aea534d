"""The range of stacks that a group of sheets is prepared for: all that is asked, in coarse steps."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxmeta._constants import SPEED_OF_LIGHT
from jaxmeta._errors import InputError
from jaxmeta.numerics.arrays import Array, known_value, library, with_fields
from jaxmeta.solver.description.coupling import spacing_between
from jaxmeta.solver.description.numbers import Numbers
from jaxmeta.structure.accuracy import (
    DEPTHS,
    LEAST_REACH,
    MAX_ELECTRICAL_SIZE,
    SHORT_REACH,
    SPACINGS,
    USUAL_PERMITTIVITY,
    Reach,
)
from jaxmeta.structure.neighbourhood import (
    Known,
    MediumRange,
    Neighbourhood,
    WaveRange,
    by_factor,
    by_step,
)
from jaxmeta.structure.pattern import Pattern
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import FREE_SPACE, Stack, all_media, axial_permittivity, is_grounded

_DENSEST_UNKNOWN = 12.0  # A traced permittivity is covered up to this, whatever the frequency.
_WIDE = 0.25  # A rectangle wider than this, in periods, needs many currents at an angle.


class Demand(NamedTuple):
    """Wavelengths per metre in the densest medium and along the surface, as far as they are known."""

    densest: float
    transverse: float
    is_known: bool
    # The first, if the traced permittivities are as dense as any is likely to be.
    guessed: float = 0.0


def demand_of(stack: Stack, frequency: Array, theta: Array) -> Demand:
    per_metre = known_value(frequency / SPEED_OF_LIGHT)
    if per_metre is None or not per_metre.size or not stack.sheets:
        return Demand(0.0, 0.0, False)
    fills = [
        s.fill for s in stack.sheets if isinstance(s, Sheet) and s.fill and s.thickness is not None
    ]
    sizes, is_known = [], True
    for medium in all_media(stack) + fills:
        thickness = known_value(getattr(medium, "thickness", 1.0))
        permeability = abs(medium.permeability(frequency))
        for permittivity in (medium.permittivity(frequency), axial_permittivity(medium, frequency)):
            squared = 1.0 if permittivity is None else known_value(permittivity.real * permeability)
            is_known &= squared is not None
            index = np.sqrt(np.abs(1.0 if squared is None else squared))
            sizes.append(per_metre * index * (1 if thickness is None else thickness > 0))
    angle = known_value(theta)
    transverse = np.max(sizes[0] * (1 if angle is None else np.abs(np.sin(angle))), initial=0)
    guessed = 0.0 if is_known else float(per_metre.max()) * math.sqrt(_DENSEST_UNKNOWN)
    return Demand(
        max(float(np.max(size, initial=0)) for size in sizes), float(transverse), is_known, guessed
    )


def reach_of(
    stack: Stack,
    members: Sequence[int],
    patterns: Sequence[Pattern],
    periods: tuple[float, float],
    frequency: Array,
    demand: Demand,
    oblique: bool,
) -> Reach:
    """`periods` are the cell's own, and the largest that it may be varied to."""
    sheets: list[Any] = [stack.sheets[member] for member in members]
    frugal = is_costly(patterns, oblique)
    usual = SHORT_REACH if oblique or len(sheets) > 1 else Reach()
    usual = LEAST_REACH if frugal and demand.is_known else usual
    asked = [_scaled(s.reach, periods[0] / s.lattice.scale) if s.reach else usual for s in sheets]
    transverse = max(reach.transverse for reach in asked) if oblique else Reach.transverse
    reach = Reach(max(reach.size for reach in asked), transverse)
    reach = reach.covering(demand.densest * periods[1], demand.transverse * periods[1])
    if not any(sheet.reach for sheet in sheets):
        reach = reach.covering(min(demand.guessed * periods[1], MAX_ELECTRICAL_SIZE / 3), 0)

    def step_below(spacings: list[np.ndarray | None], stated: float) -> float:
        least = min(
            (s.min(initial=np.inf) / periods[1] for s in spacings if s is not None), default=np.inf
        )
        if (
            any(spacing is None for spacing in spacings)
            or not frugal
            or any(sheet.reach for sheet in sheets)
        ):
            least = min(least, stated)
        return max((step for step in SPACINGS if step <= least * (1 + 1e-9)), default=SPACINGS[0])

    if len(sheets) > 1:
        spacings = [spacing_between(stack, a, b) for a, b in pairwise(members)]
        reach = replace(reach, spacing=step_below(spacings, min(own.spacing for own in asked)))
    if is_grounded(stack) and not patterns[0].single:
        to_ground = spacing_between(stack, members[-1], len(stack.sheets))
        reach = replace(reach, ground=step_below([to_ground], min(own.ground for own in asked)))
    depths = [_depth(sheet, frequency) for sheet in sheets if sheet.thickness is not None]
    return replace(reach, depth=max(depths)) if depths and oblique else reach


def neighbourhood_of(
    numbers: Numbers,
    periods: np.ndarray,
    azimuth: Array,
    planes: tuple[int, ...],
    others: tuple[int, ...],
) -> Neighbourhood:
    """`periods` are the least and the greatest. Across each step, the currents change little."""

    def known(value: Array, change: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
        own = known_value(value)
        return None if own is None else change(own)

    def size_and_loss(value: Array) -> list[Known]:
        loss = known(value, lambda own: np.abs(np.angle(own)))
        return [by_factor(known(value, np.abs), 1.25, 0.01), by_factor(loss, 4, 1e-3)]

    def medium(eps: Array, mu: Array, ratio: Array, thickness: Array) -> MediumRange:
        axial = (1.0, 1.0) if ratio is None else size_and_loss(ratio)[0]
        depth = known(thickness, lambda own: np.divide.outer(own, periods))
        e, m = size_and_loss(eps), size_and_loss(mu)
        return MediumRange(e[0], e[1], m[0], m[1], axial, by_factor(depth, 1.5, 1e-6))

    ratios = numbers.anisotropy or [None] * len(numbers.permittivity)
    media = map(
        medium, numbers.permittivity, numbers.permeability, ratios, [1, *numbers.thickness, 1]
    )
    band = known(numbers.wavenumber, lambda own: np.multiply.outer(own, periods))
    front = abs(numbers.permittivity[0] * numbers.permeability[0]) ** 0.5
    tilt = known_value(front * library(numbers.theta).sin(numbers.theta))
    # Opposite waves are learned together, which keeps reciprocity exact.
    turned = known(
        azimuth, lambda own: own - np.pi * np.round(own.min(initial=np.inf) / np.pi - 0.01)
    )
    wave = WaveRange(
        by_factor(band, 1.25, 0.1), by_step(known(tilt, np.abs), 0.09), by_step(turned, 0.25)
    )
    return Neighbourhood(tuple(media), wave, planes, others, numbers.grounded)


def simplest_form(numbers: Numbers, planes: Sequence[int]) -> tuple[Numbers, list[int]]:
    """Without layers of no thickness, and with like neighbours joined. Then where these planes went."""
    lists = [numbers.permittivity, numbers.permeability, *filter(None, [numbers.anisotropy])]

    def are_equal(first: Array, second: Array) -> bool:
        values = known_value(first), known_value(second)
        return (
            values[0] is not None and values[1] is not None and bool(np.all(values[0] == values[1]))
        )

    kept: list[int] = []
    thickness: list[Array] = []
    moved = {0: 0}
    for index, own in enumerate(numbers.thickness):
        is_parted = any(moved.get(plane) == len(kept) for plane in (0, *planes))
        if not is_parted and all(are_equal(each[kept[-1]], each[index + 1]) for each in lists):
            thickness[-1] = thickness[-1] + own
        elif not are_equal(own, 0.0):
            kept.append(index + 1)
            thickness.append(own)
        moved[index + 1] = len(kept)
    eps, mu, *ratios = ([each[index] for index in (0, *kept, -1)] for each in lists)
    changes = {"permittivity": eps, "permeability": mu, "anisotropy": next(iter(ratios), None)}
    return with_fields(numbers, thickness=thickness, **changes), [moved[plane] for plane in planes]


def is_usual(numbers: Numbers) -> bool:
    """Whether the stacks that stand in for any cover this one, as far as it is known."""
    numbers = simplest_form(numbers, ())[0]
    permittivity, permeability = (
        max(own.real.max(initial=1) for own in (np.ones(1), *known) if own is not None)
        for known in (
            map(known_value, each) for each in (numbers.permittivity, numbers.permeability)
        )
    )
    return bool(permittivity <= USUAL_PERMITTIVITY and permeability <= 1.5)


def is_costly(patterns: Sequence[Pattern], oblique: bool) -> bool:
    """Such sheets are prepared for no more than is asked. The rest share one preparation among all uses."""
    bounds = [pattern.rectangle for pattern in patterns if not pattern.single]
    meshed = None in bounds
    wide = any(min(b[2] - b[0], b[3] - b[1]) > _WIDE for b in bounds if b)
    if len(patterns) > 1:
        return oblique or meshed
    return bool(patterns[0].thickness) or (oblique and (meshed or wide))


def _scaled(reach: Reach, ratio: float) -> Reach:
    if math.isclose(ratio, 1):
        return reach
    grown = LEAST_REACH.covering(reach.size * ratio, reach.transverse * ratio)
    return replace(reach, size=grown.size, transverse=grown.transverse)


def _depth(sheet: Sheet, frequency: Array) -> float:
    """The least step that holds the metal's height in wavelengths of its fill."""
    fill = (sheet.fill or FREE_SPACE).permittivity(frequency).real
    waves = known_value(sheet.thickness * frequency / SPEED_OF_LIGHT * fill**0.5)
    if waves is None:
        return sheet.reach.depth if sheet.reach else DEPTHS[-1]
    if waves.max(initial=0) > DEPTHS[-1]:
        raise InputError(
            f"the metal is too thick for the method: {waves.max():.3g} wavelengths in its holes, and "
            f"the limit is {DEPTHS[-1]:g}. Lower the band, or make it thinner."
        )
    fitting = min(depth for depth in DEPTHS if depth >= waves.max(initial=0))
    return max(fitting, sheet.reach.depth if sheet.reach else 0)
