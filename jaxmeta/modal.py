"""The paper's modal expansion, term by term, in SI units.

For a sheet with one current profile, Z_eq = Σ A_h / (Y_left + Y_right) over all higher harmonics.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmeta import _checks
from jaxmeta._constants import EPSILON_0, ETA_0, MU_0, WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError
from jaxmeta.compact.effective import equivalent_impedance
from jaxmeta.compact.permittivity import PermittivityModel
from jaxmeta.galerkin.reduced.cache import prepared
from jaxmeta.galerkin.request import Form, Request
from jaxmeta.layers.lines import propagation_constant
from jaxmeta.numerics.arrays import Array
from jaxmeta.structure.accuracy import ACCURACIES, Reach
from jaxmeta.structure.sheet import MAX_HARMONICS, Sheet

__all__ = [
    "Harmonics",
    "equivalent_impedance",
    "harmonics",
    "modal_capacitance",
    "modal_impedance",
    "modal_inductance",
    "rigorous_permittivity",
    "static_capacitance",
    "static_inductance",
]


class Harmonics(NamedTuple):
    """Every harmonic but the incident one, by rising wavenumber."""

    orders: np.ndarray
    """(m, n)."""
    wavenumber: np.ndarray
    """Transverse, in rad/m."""
    te: np.ndarray
    """A_h = |J·e_h|², over the same for the incident harmonic."""
    tm: np.ndarray


def harmonics(sheet: Sheet, count: int | None = None) -> Harmonics:
    """Those with |m|, |n| ≤ count: by default the sheet's own cut, or else 50."""
    request = _single_profile(sheet)
    pattern = request.patterns[0]
    count = (pattern.harmonics or 50) if count is None else count
    orders = pattern.lattice.orders(box=_checks.count("count", count, 1, MAX_HARMONICS))
    wavevectors = orders @ pattern.lattice.reciprocal
    jx, jy = request.bases()[0].spectrum(orders, np.ones((1, 1)))[..., 0]
    radius = np.linalg.norm(wavevectors[1:], axis=1)
    x, y = wavevectors[1:].T / radius
    incident = abs(jx[0]) ** 2 + abs(jy[0]) ** 2
    te, tm = (abs(j) ** 2 / incident for j in (x * jy[1:] - y * jx[1:], x * jx[1:] + y * jy[1:]))
    both = np.stack([orders[1:], -orders[1:]], axis=1).reshape(-1, 2)
    return Harmonics(both, *(np.repeat(v, 2) for v in (radius / sheet.lattice.scale, te, tm)))


def modal_impedance(
    wavenumber: Any, frequency: Any, polarization: str, *, eps_r: Any = 1.0, mu_r: Any = 1.0
) -> Array:
    """η_TE = jωμ / α and η_TM = α / jωε, above cutoff as below."""
    frequency = _checks.positive("frequency", frequency)
    ratio = _decay_rate(wavenumber, frequency, eps_r, mu_r) / (frequency * WAVENUMBER_PER_HERTZ)
    is_tm = _checks.polarization_index(polarization)
    return ETA_0 * (ratio / (1j * eps_r) if is_tm else 1j * mu_r / ratio)


def modal_capacitance(
    wavenumber: Any, frequency: Any = 0.0, *, eps_r: Any = 1.0, mu_r: Any = 1.0
) -> Array:
    """C_h = ε / α of a TM harmonic. Frequency 0 gives the static value."""
    return EPSILON_0 * eps_r / _decay_rate(wavenumber, frequency, eps_r, mu_r)


def modal_inductance(
    wavenumber: Any, frequency: Any = 0.0, *, eps_r: Any = 1.0, mu_r: Any = 1.0
) -> Array:
    """L_h = μ / α of a TE harmonic. Frequency 0 gives the static value."""
    return MU_0 * mu_r / _decay_rate(wavenumber, frequency, eps_r, mu_r)


def static_capacitance(sheet: Sheet) -> float:
    """1 / C = Σ A_h / 2C_h when freestanding, to the sheet's own cut or to convergence."""
    wavenumber, (_, tm) = _summed_amplitudes(sheet)
    return float(2 * EPSILON_0 / (tm @ wavenumber))


def static_inductance(sheet: Sheet) -> float:
    """L = Σ A_h L_h / 2 when freestanding, to the sheet's own cut or to convergence."""
    wavenumber, (te, _) = _summed_amplitudes(sheet)
    return float(MU_0 / 2 * (te @ (1 / wavenumber)))


def rigorous_permittivity(sheet: Sheet, count: int | None = None) -> PermittivityModel:
    """The sum over every ring of `harmonics`, with the weights a_h = A_h C_0 / 2C_h."""
    found = harmonics(sheet, count)
    radii = found.wavenumber * np.sqrt(sheet.lattice.area) / (2 * np.pi)
    _, first, ring = np.unique(radii.round(9), return_index=True, return_inverse=True)
    weights = np.bincount(ring, found.tm * found.wavenumber)
    return PermittivityModel(weights, radii[first], period=sheet.lattice)


def _decay_rate(wavenumber: Any, frequency: Any, eps_r: Any, mu_r: Any) -> Array:
    wavenumber = _checks.non_negative("wavenumber", wavenumber)
    free = _checks.non_negative("frequency", frequency) * WAVENUMBER_PER_HERTZ
    return propagation_constant(eps_r * free**2 + 0j, mu_r, wavenumber**2 + np.zeros(()))


def _single_profile(sheet: Sheet) -> Request:
    if not isinstance(sheet, Sheet) or not sheet.pattern.single:
        raise InputError('harmonic amplitudes belong to one profile. Use current="single".')
    return Request((sheet.pattern,), Form.of((sheet.pattern,)), ACCURACIES[sheet.accuracy], Reach())


def _summed_amplitudes(sheet: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """A few wavenumbers, and (TE or TM) amplitudes on them that stand for all the harmonics."""
    expansion = prepared(_single_profile(sheet)).expansion
    (block,) = expansion.blocks
    amplitudes = block.matrices[0][0, :, :, 0, 0] / (block.fundamental[0] ** 2).sum()
    return expansion.wavenumbers / sheet.lattice.scale, amplitudes
