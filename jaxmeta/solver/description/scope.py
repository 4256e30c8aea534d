"""Bounds that hold at every point of a batch: its electrical size, its angles and its spacers."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.galerkin.model.matrix import sense_of
from jaxmeta.galerkin.problem import Scope
from jaxmeta.numerics.arrays import Array, is_hidden, is_traced, known_value, with_fields
from jaxmeta.solver.description.numbers import Numbers, Placement
from jaxmeta.structure.accuracy import MAX_DEPTH, MAX_ELECTRICAL_SIZE, Reach
from jaxmeta.structure.sheet import Sheet

ANGLE_STEP = (
    0.2  # A traced angle whose value shows stands for the step of this width that holds it.
)
_USUAL_REACH = Reach(3.5, 0.9)
_SHORT_REACH = Reach(2.7, 0.9)  # At an angle or for coupled sheets, which cost far more.
_DENSEST_HIDDEN = 12.0  # A hidden permittivity is covered up to this, whatever the frequency.


def scope_of(
    numbers: Numbers,
    sheets: Sequence[Sheet],
    placement: Placement,
    faces: Sequence[tuple[int, ...]],
    longest: float,
) -> Scope:
    """`faces` has the planes of each of these sheets, and `longest` is the greatest period."""
    top = _greatest(numbers)
    wavenumber, directions = top.wavenumber * longest, _directions(numbers, placement)
    densest = float(np.max(densest_index(top) * wavenumber, initial=0))
    front = np.abs(top.permittivity[0] * top.permeability[0]) ** 0.5
    transverse = float(np.max(front * np.abs(np.sin(top.theta)) * wavenumber, initial=0))
    if densest > 2 * np.pi * MAX_ELECTRICAL_SIZE * (2 if is_traced(numbers) else 1):
        raise InputError(
            f"the cell is {densest / (2 * np.pi):.3g} wavelengths across in the densest medium, and the "
            f"limit is {MAX_ELECTRICAL_SIZE:g}. Check the units of the period and the frequency."
        )
    if is_hidden(
        numbers.wavenumber, numbers.permittivity, numbers.permeability, numbers.anisotropy
    ):
        usual = _SHORT_REACH if directions or len(sheets) > 1 else _USUAL_REACH
        stated = [
            np.multiply(s.reach, placement.period / s.lattice.scale) for s in sheets if s.reach
        ]
        reach = 2 * np.pi * np.max(stated or [usual], axis=0)
        guessed = min(np.max(wavenumber, initial=0) * _DENSEST_HIDDEN**0.5, 2 * MAX_ELECTRICAL_SIZE)
        densest = float(max(densest, reach[0], 0 if stated else guessed))
        if directions and is_hidden(
            numbers.wavenumber, numbers.permittivity[0], numbers.permeability[0]
        ):
            transverse = float(max(transverse, reach[1]))

    spacers = (numbers.thickness[above[-1] : below[0]] for above, below in pairwise(faces))
    gaps = tuple(
        float(np.min(sum(map(_least, layers)), initial=np.inf)) / longest for layers in spacers
    )
    return Scope(densest, transverse, directions, gaps, _depth(numbers, placement.members))


def densest_index(numbers: Numbers) -> np.ndarray:
    """The greatest refractive index among the media that have a thickness, and in any holes."""
    ratios = numbers.anisotropy or [1.0] * len(numbers.permittivity)
    media = zip(
        numbers.permittivity, numbers.permeability, ratios, [1, *numbers.thickness, 1], strict=True
    )
    squares = [
        np.abs(np.real(eps) * np.abs(mu))
        / np.minimum(1, np.real(ratio))
        * (np.asarray(thickness) > 0)
        for eps, mu, ratio, thickness in media
    ]
    fills = [
        np.real(surface.fill)
        for surface in numbers.surfaces
        if surface.fill is not None and not is_traced(surface.fill)
    ]
    return np.sqrt(reduce(np.maximum, squares + fills))


def half_octave(value: np.ndarray, share: Any) -> np.ndarray:
    """A share of the way through the half octave that holds a value. Zero stays zero."""
    with np.errstate(divide="ignore"):
        return 2 ** ((np.floor(2 * np.log2(value) + 0.5) - 0.5 + share) / 2)


def _greatest(numbers: Numbers) -> Numbers:
    """With each traced number at the top of its range, or at what adds nothing if it is hidden."""

    def top(value: Array, hidden: float) -> np.ndarray:
        known = known_value(value)
        return (
            np.asarray(hidden)
            if known is None
            else half_octave(abs(known), 1)
            if is_traced(value)
            else known
        )

    angle = known_value(numbers.theta)
    if is_traced(numbers.theta):
        steps = math.inf if angle is None else np.abs(np.round(angle / ANGLE_STEP)) + 0.5
        angle = np.minimum(ANGLE_STEP * steps, np.pi / 2)
    return with_fields(
        numbers,
        permittivity=[top(eps, 1.0) for eps in numbers.permittivity],
        permeability=[top(mu, 1.0) for mu in numbers.permeability],
        anisotropy=numbers.anisotropy
        and [1.0 if is_hidden(ratio) else _least(ratio.real) for ratio in numbers.anisotropy],
        thickness=[1.0 if is_traced(d) else d for d in numbers.thickness],
        wavenumber=top(numbers.wavenumber, 0.0),
        theta=angle,
    )


def _least(value: Array) -> Any:
    known = known_value(value)
    return 0.0 if known is None else half_octave(known, 0) if is_traced(value) else known


def _directions(numbers: Numbers, placement: Placement) -> tuple[tuple[float, float], ...]:
    if not is_traced(numbers.theta) and not np.any(numbers.theta):
        return ()
    if not is_traced(azimuth := placement.azimuth(numbers)) and np.size(azimuth):
        first = np.ravel(azimuth)[0]
        if np.abs(np.sin(azimuth - first)).max() < 1e-11:
            direction = np.array([np.cos(first), np.sin(first)])
            return (tuple(((sense_of(direction) * direction).round(11) + 0.0).tolist()),)
    return (1.0, 0.0), (0.0, 1.0)


def _depth(numbers: Numbers, members: Sequence[int]) -> float:
    """The greatest height of thick metal, in wavelengths of its fill."""
    depths = [0.0]
    for surface in (numbers.surfaces[member] for member in members):
        if surface.thickness is not None:
            waves = known_value(surface.thickness * surface.fill.real**0.5 / (2 * np.pi))
            depths.append(MAX_DEPTH if waves is None else float(waves.max(initial=0)))
    if max(depths) > MAX_DEPTH:
        raise InputError(
            f"the metal is too thick for the method: {max(depths):.3g} wavelengths in its holes, and "
            f"the limit is {MAX_DEPTH:g}. Lower the band, or make it thinner."
        )
    return max(depths)
