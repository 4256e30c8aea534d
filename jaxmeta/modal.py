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
from jaxmeta.galerkin.discretize.levels import bases_at
from jaxmeta.galerkin.problem import Problem
from jaxmeta.galerkin.reduce.cache import reduced
from jaxmeta.layers.lines import propagation_constant
from jaxmeta.numerics.arrays import Array
from jaxmeta.solver.description.describe import describe
from jaxmeta.structure.accuracy import Resolution
from jaxmeta.structure.sheet import MAX_HARMONICS, Sheet
from jaxmeta.structure.stack import Stack

_STATIC = 1e-4  # Of the first cutoff.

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
    """Every harmonic but the incident one, by rising wavenumber.

    Attributes:
        tm: The amplitudes A_h of the TM harmonics.
    """

    orders: np.ndarray
    """(m, n)."""
    wavenumber: np.ndarray
    """Transverse, in rad/m."""
    te: np.ndarray
    """A_h = |J·e_h|², over the same for the incident harmonic."""
    tm: np.ndarray


def harmonics(sheet: Sheet, count: int | None = None) -> Harmonics:
    """The `Harmonics` with |m|, |n| ≤ count: by default the sheet's own cut, or else 50."""
    problem = _single_profile(sheet)
    pattern = problem.patterns[0]
    count = (pattern.harmonics or 50) if count is None else count
    orders = pattern.lattice.orders(box=_checks.count("count", count, 1, MAX_HARMONICS))
    wavevectors = orders @ pattern.lattice.reciprocal
    jx, jy = bases_at(problem, Resolution(0))[0].spectrum(orders, np.ones((1, 1)))[..., 0]
    radius = np.linalg.norm(wavevectors[1:], axis=1)
    x, y = wavevectors[1:].T / radius
    incident = abs(jx[0]) ** 2 + abs(jy[0]) ** 2
    te, tm = (abs(j) ** 2 / incident for j in (x * jy[1:] - y * jx[1:], x * jx[1:] + y * jy[1:]))
    both = np.stack([orders[1:], -orders[1:]], axis=1).reshape(-1, 2)
    return Harmonics(both, *(np.repeat(v, 2) for v in (radius / sheet.lattice.scale, te, tm)))


def modal_impedance(
    wavenumber: Any, frequency: Any, polarization: str, *, eps_r: Any = 1.0, mu_r: Any = 1.0
) -> Array:
    """η_TE = jωμ / α or η_TM = α / jωε in ohms, above cutoff as below.

    Args:
        wavenumber: The harmonic's transverse wavenumber, in rad/m.
        eps_r, mu_r: Those of the medium.
    """
    frequency = _checks.positive("frequency", frequency)
    ratio = _decay_rate(wavenumber, frequency, eps_r, mu_r) / (frequency * WAVENUMBER_PER_HERTZ)
    is_tm = _checks.polarization_index(polarization)
    return ETA_0 * (ratio / (1j * eps_r) if is_tm else 1j * mu_r / ratio)


def modal_capacitance(
    wavenumber: Any, frequency: Any = 0.0, *, eps_r: Any = 1.0, mu_r: Any = 1.0
) -> Array:
    """C_h = ε / α of a TM harmonic, in farads. Frequency 0 gives the static value.

    Args:
        wavenumber: The harmonic's transverse wavenumber, in rad/m.
        eps_r, mu_r: Those of the medium.
    """
    return EPSILON_0 * eps_r / _decay_rate(wavenumber, frequency, eps_r, mu_r)


def modal_inductance(
    wavenumber: Any, frequency: Any = 0.0, *, eps_r: Any = 1.0, mu_r: Any = 1.0
) -> Array:
    """L_h = μ / α of a TE harmonic, in henries. Frequency 0 gives the static value.

    Args:
        wavenumber: The harmonic's transverse wavenumber, in rad/m.
        eps_r, mu_r: Those of the medium.
    """
    return MU_0 * mu_r / _decay_rate(wavenumber, frequency, eps_r, mu_r)


def static_capacitance(sheet: Sheet) -> float:
    """The freestanding C in farads, from 1 / C = Σ A_h / 2C_h, to the sheet's own cut or to convergence."""
    return 2 * EPSILON_0 / _static_sums(sheet)[1] * sheet.lattice.scale


def static_inductance(sheet: Sheet) -> float:
    """The freestanding L = Σ A_h L_h / 2 in henries, to the sheet's own cut or to convergence."""
    # The sum for the whole current is known, and its TM part converges quickly.
    whole, listed = _static_sums(sheet)[0], harmonics(sheet, sheet.pattern.harmonics or 200)
    return float(MU_0 / 2 * (whole * sheet.lattice.scale - listed.tm @ (1 / listed.wavenumber)))


def rigorous_permittivity(sheet: Sheet, count: int | None = None) -> PermittivityModel:
    """The `PermittivityModel` of every ring of `harmonics` up to `count`, with a_h = A_h C_0 / 2C_h."""
    found = harmonics(sheet, count)
    radii = found.wavenumber * np.sqrt(sheet.lattice.area) / (2 * np.pi)
    _, first, ring = np.unique(radii.round(9), return_index=True, return_inverse=True)
    weights = np.bincount(ring, found.tm * found.wavenumber)
    return PermittivityModel(weights, radii[first], period=sheet.lattice)


def _decay_rate(wavenumber: Any, frequency: Any, eps_r: Any, mu_r: Any) -> Array:
    wavenumber = _checks.non_negative("wavenumber", wavenumber)
    free = _checks.non_negative("frequency", frequency) * WAVENUMBER_PER_HERTZ
    return propagation_constant(eps_r * free**2 + 0j, mu_r, wavenumber**2 + np.zeros(()))


def _single_profile(sheet: Sheet) -> Problem:
    if not isinstance(sheet, Sheet) or not sheet.pattern.single:
        raise InputError('harmonic amplitudes belong to one profile. Use current="single".')
    return (
        describe(Stack([sheet]), _STATIC * sheet.lattice.cutoff_frequency, 0.0, 0.0)
        .groups[0]
        .problem
    )


def _static_sums(sheet: Sheet) -> list[float]:
    """Σ |J̃|² / k and Σ |k·J̃|² / k over the higher harmonics, with the fundamental's |J̃| as 1."""
    model = reduced(_single_profile(sheet)).fine.model
    (block,) = model.blocks
    sums = block.tables[0].reshape(2, -1) @ (1 / np.hypot(*model.nodes.T))
    return (sums / (block.fundamental[0] ** 2).sum()).tolist()
