"""A circuit as a sum of known curves with unknown coefficients, which is the form that is fitted.

The coefficients are, in order: the redistribution, A_TE and A_TM of each ring, the magnetic term, the
loss, one electric term for each approximating order, and the bypass. Lengths are in units of √area.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxmeta._constants import EPSILON_0, ETA_0, MU_0, WAVENUMBER_PER_HERTZ
from jaxmeta.compact.circuit import Circuit, dispersive_modes
from jaxmeta.compact.permittivity import PermittivityModel, decay_rates, mean_permittivity
from jaxmeta.compact.training import Observed
from jaxmeta.structure.lattice import Lattice


@dataclass(frozen=True)
class Terms:
    lattice: Lattice
    orders: tuple[float, ...]
    modes: int
    aperture: bool
    polarization: str

    @property
    def length(self) -> float:
        return self.lattice.area**0.5

    @cached_property
    def _rings(self) -> tuple[np.ndarray, np.ndarray]:
        """The harmonic radii of the lowest TE rings, and of the lowest TM rings, that are excited."""
        wavevectors = self.lattice.orders(box=self.modes + 1)[1:] @ self.lattice.reciprocal
        wavevectors *= self.length / (2 * np.pi)
        radii = np.linalg.norm(wavevectors, axis=1).round(9)
        along = int(self.polarization != "tm")
        te, tm = (
            np.unique(radii[abs(wavevectors[:, a]) > 1e-9])[: self.modes]
            for a in (1 - along, along)
        )
        return te, tm

    @property
    def names(self) -> list[str]:
        te, tm = self._rings
        return [
            "redistribution",
            *(f"A_TE({radius:.3g})" for radius in te),
            *(f"A_TM({radius:.3g})" for radius in tm),
            "L",
            "R",
            *(f"b({order:.3g})" for order in self.orders),
            "bypass",
        ]

    def curves(self, data: Observed) -> np.ndarray:
        """(point, coefficient): Z over η₀, or an aperture's Y times η₀. The ends are 0 and jk."""
        wavenumber = data.frequency * WAVENUMBER_PER_HERTZ
        jk = 1j * wavenumber * self.length
        rings = [
            dispersive_modes(
                data.media, data.plane, wavenumber, radii, self.lattice, self.aperture
            )[kind]
            for kind, radii in enumerate(self._rings)
        ]
        modal = self.permittivities(data)
        magnetic, electric = (1 / jk, jk * modal) if self.aperture else (jk, 1 / (jk * modal))
        return np.vstack([0 * jk, *rings, magnetic, np.ones_like(jk), electric, jk]).T

    def permittivities(self, data: Observed) -> np.ndarray:
        rates = decay_rates(
            np.array(self.orders), self.lattice, data.frequency * WAVENUMBER_PER_HERTZ
        )
        return mean_permittivity(data.media, data.plane, rates)

    def circuit(self, coefficients: np.ndarray, band: tuple[float, float]) -> Circuit:
        (redistribution,), te, tm, (magnetic, loss), electric, (bypass,) = np.split(
            coefficients, np.cumsum([1, self.modes, self.modes, 2, len(self.orders)])
        )
        radii = np.union1d(*self._rings)
        amplitudes = np.zeros((2, len(radii)))
        for row, rings, values in zip(amplitudes, self._rings, (te, tm), strict=True):
            row[np.searchsorted(radii, rings)] = values
        # The dispersive modes can leave nothing to the static terms.
        magnetic, electric = max(magnetic, 1e-12), electric + 1e-12 * (not electric.any())
        power = -1 if self.aperture else 1
        return Circuit(
            inductance=MU_0 * self.length * magnetic**power,
            capacitance=EPSILON_0 * self.length * electric.sum() ** -power,
            permittivity=PermittivityModel(electric, self.orders, period=self.lattice),
            resistance=loss * ETA_0**power,
            bypass=bypass * self.length * (MU_0 if self.aperture else EPSILON_0),
            redistribution=min(redistribution, 1.0),
            mode_orders=radii,
            te_amplitudes=amplitudes[0],
            tm_amplitudes=amplitudes[1],
            aperture=self.aperture,
            polarization=self.polarization,
            band=band,
        )
