"""The terms of the matrix that are not sums over harmonics: loss, loads, and thick metal's holes.

Each is a table of geometry times a weight at each point. This module has the weights.
"""

from functools import cache

import numpy as np
from jaxtyping import Complex

from jaxmeta.galerkin.model.tables import HoleModes, UnknownKind
from jaxmeta.layers.kernels import SheetNumbers, hole_kernel
from jaxmeta.numerics import linear
from jaxmeta.numerics.arrays import Array, library, reciprocal

ANGLE_DEPENDENT = ("te", "axial")  # The terms whose tables are polynomials in κ.
_THINNEST = 1e-8  # In periods.
_MOST_LOOP_INDUCTANCE = 0.1  # In μ₀ periods a square: several times that of a chip's own loops.


def local_weights(
    kind: UnknownKind, sheet: SheetNumbers, wavenumber: Array
) -> dict[str, Complex[Array, "term point"]]:
    """The weights of each local operator's terms, by its name. An aperture's are negated."""
    xp, weights = library(sheet, wavenumber), {}
    if kind.parity:
        thickness, jk = thickness_in_periods(sheet, wavenumber), 1j * wavenumber
        inside = wavenumber**2 * sheet.fill
        cutoffs, fit = _hole_fit(kind.decays)
        samples = hole_kernel(
            cutoffs.astype(wavenumber.dtype)[:, None] - inside, thickness, kind.parity
        )
        shares = -2 * reciprocal(jk) * (fit.astype(wavenumber.dtype) @ samples)
        weights = {"te": shares, "field": -inside * shares}
        if kind.parity < 0:
            series = -4 * reciprocal(jk * thickness)
            weights["axial"] = xp.stack([series, -inside * series])
        if kind.lossy:
            walls = thickness / (2 if kind.parity > 0 else 6)
            weights["metal"] = -xp.stack([1 + 0 * walls, walls]) * reciprocal(sheet.impedance)
    elif kind.lossy:
        weights["metal"] = xp.stack([sheet.impedance])
    if kind.loads:
        each = [_load_weights(z, kind.magnetic, wavenumber) for z in sheet.loads]
        weights["loads"] = xp.stack(sum(each, []))
    return weights


def _load_weights(impedance: Array, magnetic: bool, wavenumber: Array) -> list[Array]:
    """R for all the current, jX for that between the terminals, and an inductance for loops.

    The last evens the current out across the part, as a reactance of either sign does. It vanishes
    smoothly with X, and is bounded so that it brings no resonance down.
    """
    z, sign = (reciprocal(impedance), -1) if magnetic else (impedance, 1)
    loops = z.imag**2 / (abs(z) + z.imag**2 / (_MOST_LOOP_INDUCTANCE * wavenumber))
    return [sign * part for part in (z.real + 0j, 1j * z.imag, 1j * loops)]


def thickness_in_periods(sheet: SheetNumbers, wavenumber: Array) -> Array:
    return sheet.thickness / wavenumber + _THINNEST


def hole_angle_correction(
    kind: UnknownKind,
    hole_modes: tuple[HoleModes, ...],
    sheet: SheetNumbers,
    wavenumber: Array,
    transverse: Array,
) -> Complex[Array, "p p point"]:
    """The tables take a hole's modes as at normal incidence. This corrects the kernel's lowest poles."""
    xp = library(hole_modes, sheet, wavenumber, transverse)
    thickness, inside = thickness_in_periods(sheet, wavenumber), wavenumber**2 * sheet.fill
    terms = xp.stack([1 + 0j * wavenumber, *(1j * transverse)])
    normal = terms * np.array([[1], [0], [0]], wavenumber.dtype)

    def energy(potentials: HoleModes, sources: Array, modes: Array, pole: Array) -> Array:
        squared = (modes[1:].imag ** 2).sum(axis=0)
        operator = xp.tensordot(potentials.stiffness, modes, (0, 0)) + potentials.mass[
            ..., None
        ] * (pole + squared)
        driven = xp.tensordot(potentials.sources, sources, (0, 0))
        first, second = (
            xp.moveaxis(v, -1, 0) for v in (driven.conj(), linear.solve(operator, driven))
        )
        return xp.moveaxis(first.mT @ second, 0, -1)

    total: Array = 0.0
    for order in kind.half_waves:
        pole = (order * np.pi / thickness) ** 2 - inside
        te, tm = (energy(potentials, terms, terms, pole) for potentials in hole_modes)
        at_normal = sum(energy(potentials, normal, normal, pole) for potentials in hole_modes)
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
