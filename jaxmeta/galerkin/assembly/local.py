"""The terms of the matrix that are not sums over harmonics: loss, loads, and thick metal's holes.

Each is a table of geometry times a weight at each point. This module has the weights.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmeta.layers.surfaces import SheetNumbers, Spread, hole_kernel
from jaxmeta.numerics import linear
from jaxmeta.numerics.arrays import Array, library, reciprocal

_THINNEST = 1e-8  # In periods.
_MOST_LOOP_INDUCTANCE = 0.1  # In μ₀ periods a square: several times that of a chip's own loops.


@dataclass(frozen=True)
class Role:
    """What one set of unknowns is. Thick metal has two: its faces' fields alike, and opposite."""

    magnetic: bool
    lossy: bool
    loads: int
    parity: int = 0  # 1 or -1 for thick metal.
    # The σ of the terms 1 / (k_c² + σ²) that make up a hole's kernel.
    decays: tuple[float, ...] = ()
    orders: tuple[int, ...] = ()  # Half-waves through the metal that the angle is corrected for.


class Part(NamedTuple):
    role: Role
    sheet: int  # Counted within its group, as the faces are.
    spread: Spread


class HoleModes(NamedTuple):
    """A hole's smoothest TE or TM potentials, and their terms in 1, jκx and jκy."""

    sources: Float[Array, "3 potential p"]
    stiffness: Float[Array, "3 potential potential"]
    mass: Float[Array, "potential potential"]


def local_weights(
    role: Role, surface: SheetNumbers, wavenumber: Array
) -> dict[str, Complex[Array, "term point"]]:
    """By the name of the operator that each multiplies. An aperture's are negated."""
    xp, weights = library(surface, wavenumber), {}
    if role.parity:
        thickness, jk = thickness_in_periods(surface, wavenumber), 1j * wavenumber
        inside = wavenumber**2 * surface.fill
        cutoffs, fit = _hole_fit(role.decays)
        samples = hole_kernel(
            cutoffs.astype(wavenumber.dtype)[:, None] - inside, thickness, role.parity
        )
        shares = -2 * reciprocal(jk) * (fit.astype(wavenumber.dtype) @ samples)
        weights = {"te": shares, "field": -inside * shares}
        if role.parity < 0:
            series = -4 * reciprocal(jk * thickness)
            weights["axial"] = xp.stack([series, -inside * series])
        if role.lossy:
            walls = thickness / (2 if role.parity > 0 else 6)
            weights["metal"] = -xp.stack([1 + 0 * walls, walls]) * reciprocal(surface.impedance)
    elif role.lossy:
        weights["metal"] = xp.stack([surface.impedance])
    if role.loads:
        each = [own for z in surface.loads for own in _load_weights(z, role.magnetic, wavenumber)]
        weights["loads"] = xp.stack(each)
    return weights


def _load_weights(impedance: Array, magnetic: bool, wavenumber: Array) -> list[Array]:
    """R for all the current, jX for that between the terminals, and an inductance for loops.

    The last evens the current out across the part, as a reactance of either sign does. It vanishes
    smoothly with X, and is bounded so that it brings no resonance down.
    """
    own, sign = (reciprocal(impedance), -1) if magnetic else (impedance, 1)
    loops = own.imag**2 / (abs(own) + own.imag**2 / (_MOST_LOOP_INDUCTANCE * wavenumber))
    return [sign * part for part in (own.real + 0j, 1j * own.imag, 1j * loops)]


def thickness_in_periods(surface: SheetNumbers, wavenumber: Array) -> Array:
    return surface.thickness / wavenumber + _THINNEST


def oblique_correction(
    role: Role,
    hole_modes: tuple[HoleModes, ...],
    surface: SheetNumbers,
    wavenumber: Array,
    shift: Array,
) -> Complex[Array, "p p point"]:
    """The tables take a hole's modes as at normal incidence. This corrects the kernel's lowest poles."""
    xp = library(hole_modes, surface, wavenumber, shift)
    thickness, inside = thickness_in_periods(surface, wavenumber), wavenumber**2 * surface.fill
    terms = xp.stack([1 + 0j * wavenumber, *(1j * shift)])
    normal = terms * np.array([[1], [0], [0]], wavenumber.dtype)

    def energy(modes_of_hole: HoleModes, sources: Array, modes: Array, pole: Array) -> Array:
        transverse = (modes[1:].imag ** 2).sum(axis=0)
        operator = xp.tensordot(modes_of_hole.stiffness, modes, (0, 0)) + modes_of_hole.mass[
            ..., None
        ] * (pole + transverse)
        driven = xp.tensordot(modes_of_hole.sources, sources, (0, 0))
        first, second = (
            xp.moveaxis(v, -1, 0) for v in (driven.conj(), linear.solve(operator, driven))
        )
        return xp.moveaxis(first.mT @ second, 0, -1)

    total: Array = 0.0
    for order in role.orders:
        pole = (order * np.pi / thickness) ** 2 - inside
        te, tm = (energy(modes_of_hole, terms, terms, pole) for modes_of_hole in hole_modes)
        at_normal = sum(energy(modes_of_hole, normal, normal, pole) for modes_of_hole in hole_modes)
        total += (
            te
            - energy(hole_modes[0], terms, normal, pole)
            + (te + tm - at_normal) * (inside / pole)
        )
    return total * (8j / (wavenumber * thickness))


@cache
def _hole_fit(decays: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Squared cutoffs at which to sample a hole's kernel, and the map from samples to terms."""
    cutoffs = np.append(0, np.geomspace(decays[0] / 2, 2.5 * decays[-1], 3 * len(decays) // 2 + 2))
    terms = np.column_stack(
        [1 / (cutoffs[:, None] ** 2 + np.square(decays)), np.ones(len(cutoffs))]
    )
    # Modes near cutoff carry most of the field.
    emphasis = 1 + 9 * (cutoffs < 2 * decays[0]) + np.sqrt(cutoffs / decays[0])
    sizes = np.linalg.norm(terms, axis=0)
    return cutoffs**2, np.linalg.pinv(emphasis[:, None] * terms / sizes) * emphasis / sizes[:, None]
