"""Stacks of ideal sheets, thousands at a time.

The sheets are shunt circuits on the fundamental harmonic's line, and couple through it alone. Each keeps
the dispersion of its lowest TE and TM harmonics. An aperture is the dual of its outline in metal.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxmeta.design.synthesis.elements import ORDERS, Elements, elements_of
from jaxmeta.design.synthesis.families import KINDS, Kind

_LOWEST = 2 * np.pi  # The wavenumber of the lowest harmonics.

Waves = Complex[np.ndarray, "polarization row point"]


class IdealStacks(NamedTuple):
    """Lengths are in periods. A *gap* is the plies in front of a sheet, or behind the last."""

    thickness: Float[np.ndarray, "row gap ply"]  # Zero for a ply that is left out.
    permittivity: Complex[np.ndarray, "row gap ply"]
    kinds: Int[np.ndarray, "row sheet"]
    features: Float[np.ndarray, "row sheet feature"]
    resistance: Float[np.ndarray, "row sheet"]  # Over η₀.
    is_grounded: bool


class IdealResponse(NamedTuple):
    s: Complex[np.ndarray, "row point 4 2"]  # For waves from the front.
    onset: Float[
        np.ndarray, " row"
    ]  # How near any sheet comes to a grating lobe, which starts at 1.
    # The wavenumber at which each sheet has a sharp resonance at an angle, which S leaves out.
    strays: Float[np.ndarray, "row sheet"]


def response(
    stacks: IdealStacks, wavenumber: Float[np.ndarray, "row point"], theta: np.ndarray
) -> IdealResponse:
    sine, cosine = np.sin(theta), np.cos(theta)
    outside = np.array([cosine, 1 / cosine])[:, None]
    voltage = np.full((2, *wavenumber.shape), complex(not stacks.is_grounded))
    current, onset = outside + 0 * voltage, np.zeros(len(wavenumber))
    modal, strays = _modal_permittivities(stacks), np.full(stacks.kinds.shape, np.inf)
    for gap in reversed(range(stacks.thickness.shape[1])):
        for ply in reversed(range(stacks.thickness.shape[2])):
            rows = np.flatnonzero(stacks.thickness[:, gap, ply])
            permittivity = stacks.permittivity[rows, gap, ply, None]
            normal = np.sqrt(permittivity - sine**2)
            admittance = np.array([normal, permittivity / normal])
            advance = np.exp(
                1j * wavenumber[rows] * stacks.thickness[rows, gap, ply, None] * normal
            )
            even, odd = (advance + 1 / advance) / 2, (advance - 1 / advance) / 2
            v, i = voltage[:, rows], current[:, rows]
            voltage[:, rows], current[:, rows] = (
                even * v + odd / admittance * i,
                even * i + odd * admittance * v,
            )
        for index in np.unique(stacks.kinds[:, gap - 1]) if gap else ():
            rows = np.flatnonzero(stacks.kinds[:, gap - 1] == index)
            kind, around = KINDS[index], modal[rows, gap - 1]
            elements = elements_of(
                kind.family, stacks.features[rows, gap - 1, : len(kind.family.widest)]
            )
            resistance = stacks.resistance[rows, gap - 1]
            current[:, rows] += voltage[:, rows] * _admittance(
                kind, elements, resistance, around, wavenumber[rows], sine
            )
            if not kind.is_resistive:
                strays[rows, gap - 1] = elements.stray_wavenumber / np.sqrt(around[:, 1].real)
            reach = wavenumber[rows] * (np.sqrt(around[:, :1].real) + np.abs(sine))
            onset[rows] = np.maximum(onset[rows], reach.max(axis=1) / _LOWEST)
    incident = (voltage + current / outside) / 2
    s = np.zeros((*wavenumber.shape, 4, 2), complex)
    for port in range(2):
        s[..., port, port] = voltage[port] / incident[port] - 1
        s[..., port + 2, port] = (not stacks.is_grounded) / incident[port]
    return IdealResponse(s, onset, strays)


def _modal_permittivities(stacks: IdealStacks) -> Complex[np.ndarray, "row sheet order"]:
    """The paper's ε_k: the mean of the static input permittivities on the two sides."""
    rows, gaps, plies = stacks.thickness.shape
    decay = np.tanh(_LOWEST * stacks.thickness[..., None] * ORDERS)
    modal = np.zeros((rows, gaps - 1, len(ORDERS)), complex)
    for direction, beyond in ((1, 1.0), (-1, 1e9 if stacks.is_grounded else 1.0)):
        seen = np.full((rows, len(ORDERS)), beyond, complex)
        for gap in range(gaps)[::direction][:-1]:
            for ply in range(plies)[::direction]:
                eps, tanh = stacks.permittivity[:, gap, ply, None], decay[:, gap, ply]
                seen = eps * (seen + eps * tanh) / (eps + seen * tanh)
            modal[:, gap - (direction < 0)] += seen / 2
    return modal


def _admittance(
    kind: Kind,
    elements: Elements,
    resistance: np.ndarray,
    modal: Complex[np.ndarray, "row order"],
    wavenumber: Float[np.ndarray, "row point"],
    sine: np.ndarray,
) -> Waves:
    """Of one kind of sheet, for TE and for TM."""
    family, jk, lowest = kind.family, 1j * wavenumber, modal[:, :1]
    # The dual of an aperture is metal in layers whose ε and μ have traded places.
    of_orders = (np.ones_like(modal), modal)[:: 1 if kind.aperture else -1]
    lowest_eps, lowest_mu = (part[:, :1] for part in of_orders)
    eps = 1 / (elements.electric_weights / of_orders[0][:, None]).sum(axis=-1)
    mu = (elements.magnetic_weights * of_orders[1][:, None]).sum(axis=-1)

    # What the lowest harmonics add to the static terms. Those in the plane of incidence are shifted.
    inside, shift = wavenumber**2 * lowest, wavenumber * sine
    ahead, behind, across = (
        np.sqrt(squared - inside + 1e-3j)
        for squared in ((_LOWEST + shift) ** 2, (_LOWEST - shift) ** 2, _LOWEST**2 + shift**2)
    )
    te = jk * lowest_mu * (np.array([(1 / ahead + 1 / behind) / 2, 1 / across]) - 1 / _LOWEST)
    tm = (np.array([across, (ahead + behind) / 2]) - _LOWEST + inside / (2 * _LOWEST)) / (
        jk * lowest_eps
    )

    # A wave with a magnetic field along the normal also drives a current around each outline.
    static = elements.higher_capacitance + (1 / elements.elastance[:, : family.resonances]).sum(
        axis=1
    )
    around = family.loop_share * static[:, None] * sine**2 / mu[:, :1] * (not kind.is_resistive)
    total = jk * (
        elements.higher_capacitance[:, None] * eps[:, :1] - np.array([around, 0 * around])
    )

    def through_lowest(a: int, b: int) -> Waves:
        of_te, of_tm = (
            part[:, a] * part[:, b] for part in (elements.te_amplitude, elements.tm_amplitude)
        )
        return of_te[:, None] * te + of_tm[:, None] * tm

    first, *others = (
        (elements.elastance / eps)[:, b, None] / jk
        + jk * (elements.inductance * mu)[:, b, None]
        + through_lowest(b, b)
        for b in range(family.resonances)
    )
    if others:
        elastance = (elements.mutual_electric_weights / of_orders[0]).sum(
            axis=1
        ) * elements.elastance.prod(axis=1) ** 0.5
        inductance = (elements.mutual_magnetic_weights * of_orders[1]).sum(
            axis=1
        ) * elements.inductance.prod(axis=1) ** 0.5
        (second,) = others
        mutual = elastance[:, None] / jk + jk * inductance[:, None] + through_lowest(0, 1)
        total = total + (first + second - 2 * mutual) / (first * second - mutual**2)
    else:
        total = total + 1 / first
    total = total / (1 + total * (elements.resistance * resistance)[:, None])
    return 4 / total[::-1] if kind.aperture else total
