"""The terms of a matrix circuit. Each is a positive semidefinite table times a passive weight.

    Z = Σ_k z_TE(ρ_k) FᵀF + Σ_k z_TM(ρ_k) FᵀF + Σ_n (jk)ⁿ FᵀF + Σ_±G z(|κ ± G|) fᴴf

Each term has its own factor. For an aperture the kernels z are admittances. They are scaled so that in
free space, far below cutoff, each is jk or 1 / jk, with k in units of the first cutoff.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmeta.compact.permittivity import mean_permittivity, mean_reluctivity
from jaxmeta.layers.lines import transfer_impedances
from jaxmeta.numerics.arrays import Array, join, library, reciprocal, scaled, with_fields
from jaxmeta.numerics.fusion import stored
from jaxmeta.solver.description.numbers import Points, transverse_index
from jaxmeta.structure.lattice import Lattice, turned_vectors

LUMPED = ("resistance", "skin", "inductance", "elastance")  # jk to the powers 0, ½, 1 and -1.
MONOMIALS = 6  # Those of jκ, up to the second degree.
LINEAR_MONOMIALS = 3
_FAR_RADII = 2.5, 5.0, 11.0, 27.0, 80.0, 300.0
_LAST_RING = 1.8  # Harmonics up to this radius keep their own.
_BAND_RADII = np.array([1.0, 2.0, 4.0, 8.0])


class Terms(NamedTuple):
    """Wavenumbers are in units of the first cutoff."""

    lattice: Lattice
    radii: tuple[float, ...]
    harmonics: tuple[tuple[float, float], ...]  # One G of each ± pair that follows the angle.
    aperture: bool

    @staticmethod
    def of(lattice: Lattice, aperture: bool) -> "Terms":
        """For normal incidence."""
        lowest = lattice.orders(_LAST_RING * lattice.first_cutoff)[1:] @ lattice.reciprocal
        rings = np.unique((np.linalg.norm(lowest, axis=1) / lattice.first_cutoff).round(9))
        return Terms(lattice, (*rings.tolist(), *_FAR_RADII), (), aperture)

    def at_an_angle(self, rotation: float = 0.0) -> "Terms":
        """With the lowest harmonic along each axis of the lattice, and any others as low."""
        lattice = self.lattice
        basis = (
            2 * np.pi * np.linalg.inv(turned_vectors(lattice, rotation)).T / lattice.first_cutoff
        )
        reach = np.linalg.norm(basis, axis=1).max() * lattice.first_cutoff
        orders = lattice.orders(min(reach, _LAST_RING * lattice.first_cutoff))[1:]
        return self._replace(harmonics=tuple(map(tuple, (orders @ basis).tolist())))

    @property
    def term_count(self) -> int:
        return 2 * len(self.radii) + len(LUMPED)

    @property
    def te(self) -> np.ndarray:
        """The places of the TE terms. The TM terms follow them, and the lumped ones come last."""
        return np.arange(len(self.radii))

    @property
    def tm(self) -> np.ndarray:
        return len(self.radii) + self.te

    @property
    def orders(self) -> np.ndarray:
        """The radii as the paper counts them, in units of 2π / √(Px Py)."""
        return (
            np.array(self.radii) * self.lattice.first_cutoff * self.lattice.area**0.5 / (2 * np.pi)
        )

    def lumped(self, name: str) -> int:
        return 2 * len(self.radii) + LUMPED.index(name)

    def weights(
        self, points: Points, plane: int
    ) -> tuple[Complex[Array, "term point"], Complex[Array, "sign polarization harmonic point"]]:
        """Of the tables, and of the harmonics that follow the angle."""
        xp, size = library(points), points.wavenumber / self.lattice.first_cutoff
        radii, count = np.array(self.radii, size.dtype), len(self.radii)
        squared = radii[:, None] ** 2 + 0 * size
        if self.harmonics:
            vectors = np.array(self.harmonics, size.dtype).T
            shifted = np.hstack([vectors, -vectors])[..., None] + self.transverse(points)[:, None]
            squared = xp.concatenate([squared, (shifted**2).sum(axis=0)])
            radii = np.concatenate([radii, *[np.linalg.norm(vectors, axis=0)] * 2])
        impedances = transfer_impedances(points.media, [plane], stored(squared / size**2))[0][0]
        kernels = scaled(impedances, 2 * np.stack([radii, 1 / radii])[..., None])
        kernels = reciprocal(kernels) if self.aperture else kernels
        zero, root = 0 * size, xp.sqrt(size / 2)
        lumped = join(
            xp.stack([1 + zero, root, zero, zero]), xp.stack([zero, root, size, -1 / size])
        )
        following = kernels[:, count:].reshape(2, 2, len(self.harmonics), len(size)).swapaxes(0, 1)
        return xp.concatenate([kernels[0, :count], kernels[1, :count], lumped]), following

    def transverse(self, points: Points) -> Float[Array, "2 point"]:
        """κ."""
        xp, size = library(points), points.wavenumber / self.lattice.first_cutoff
        return size * transverse_index(points) * xp.stack([xp.cos(points.phi), xp.sin(points.phi)])

    def monomials(self, points: Points) -> Complex[Array, "monomial point"]:
        x, y = 1j * self.transverse(points)
        return library(points).stack([1 + 0 * x, x, y, x * x, x * y, y * y])

    def band_index(self, points: Points, plane: int) -> Float[np.ndarray, " point"]:
        """How far the layers and the angle lower the band in which a circuit holds.

        It is the greatest refractive index that any of the lower harmonics sees, plus the transverse one.
        """
        rates = _BAND_RADII[:, None] * self.lattice.first_cutoff / points.wavenumber
        # A ground plane raises the capacitance as much as it lowers the inductance.
        media = with_fields(points.media, grounded=False)
        squared = mean_permittivity(media, plane, rates) / mean_reluctivity(media, plane, rates)
        return np.sqrt(np.abs(squared).max(axis=0)) + np.abs(transverse_index(points))


class Coefficients(NamedTuple):
    """All that is fitted. Every array is real."""

    factors: Float[Array, "term current current"]
    coupling: Float[Array, "monomial axis current"]  # To the fundamental harmonic.
    # The rows f, for +G. Those for -G have the conjugate coefficients, which keeps reciprocity.
    spectra: Float[Array, "polarization harmonic part monomial current"]

    @property
    def currents(self) -> int:
        return self.coupling.shape[-1]

    @property
    def tables(self) -> Float[Array, "term current current"]:
        return self.factors.mT @ self.factors

    def rows(
        self, monomials: Complex[Array, "monomial point"]
    ) -> Complex[Array, "sign polarization harmonic current point"]:
        xp = library(self, monomials)
        parts = xp.einsum("ehrmp,mn->rehpn", self.spectra, monomials[: self.spectra.shape[3]])
        return xp.stack([parts[0] + 1j * parts[1], parts[0] - 1j * parts[1]])
