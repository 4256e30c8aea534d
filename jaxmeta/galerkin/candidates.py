"""From thousands of basis functions to a few hundred currents that contain every likely answer.

Static problems are real and quick to solve. Their responses to the low harmonics, and the slowly
varying modes that those lead to, span the dynamic solutions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from jaxmeta.galerkin.sums import DIVERGENCE, Currents, Kernel, PairSums, X, Y

_SMALL_ENOUGH = 260  # A basis of this size needs no thinning out.
_LEADING = 40  # The currents whose change under films and neighbours is followed.


@dataclass(frozen=True)
class Candidates:
    currents: Currents
    inductance: np.ndarray
    elastance: np.ndarray
    vectors: np.ndarray | None  # Weighted by their importance. None stands for the whole basis.

    @property
    def energy(self) -> np.ndarray:
        """The inner product in which currents are compared: stored energy at one wavelength."""
        return 2 * np.pi * self.inductance + self.elastance / (2 * np.pi)

    def orthonormal(self) -> np.ndarray:
        energy = self.energy
        if self.vectors is None:
            scale = 1 / np.sqrt(np.diag(energy))
            values, vectors = linalg.eigh(scale[:, None] * energy * scale)
            kept = values > 1e-11 * values[-1]
            return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        plan = self.currents.plan
        most = int(plan.accuracy.cells_per_period / 30 * (140 + 9 * plan.wavelengths**2))
        vectors, strengths = principal(self.vectors, energy @ self.vectors)
        return vectors[:, strengths > 0.1 * plan.accuracy.tolerance][:, :most]


def principal(vectors: np.ndarray, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal principal directions and their strengths. `duals` is energy @ vectors."""
    values, mixes = linalg.eigh(vectors.T @ duals)
    kept = np.flatnonzero(values > 1e-13 * values[-1])[::-1]
    strengths = np.sqrt(values[kept])
    return vectors @ (mixes[:, kept] / strengths), strengths


def alone(currents: Currents, lossy: bool, tails: dict[Any, Any]) -> Candidates:
    sums = PairSums(currents, currents, tails)
    inductance, elastance = sums.radial(_coulomb, X, Y), sums.radial(_coulomb, DIVERGENCE)
    found = Candidates(currents, inductance, elastance, None)
    if currents.size <= _SMALL_ENOUGH:
        return found
    energy, plan = found.energy, currents.plan

    solve = _static_solver(inductance, elastance, np.pi * plan.wavelengths)
    waves, importance = _plane_waves(currents, 2 * np.pi * (plan.wavelengths + 1))
    vectors = [_normalized(solve(waves), energy) * importance]
    for _ in range(2):
        vectors.append(_normalized(solve(inductance @ vectors[-1]), energy) * importance)
    sources = _sources(np.hstack(vectors), found, energy)

    def respond(inductance: np.ndarray, elastance: np.ndarray, wavenumber: float) -> None:
        responses = _static_solver(inductance, elastance, wavenumber)(sources)
        vectors.append(_normalized(responses, energy) * _falling(sources.shape[1]))

    for thickness, contrast, wavenumber in ((5e-4, 8.0, 3.0), (5e-3, 8.0, 0.5), (3e-3, 0.15, 3.0)):
        film = _under_film(thickness, contrast, currents.magnetic)
        if currents.magnetic:
            respond(sums.radial(film, X, Y), elastance, wavenumber)
        else:
            respond(inductance, sums.radial(film, DIVERGENCE), wavenumber)
    grounded = _over_ground(0.02, currents.magnetic)
    respond(sums.radial(grounded, X, Y), sums.radial(grounded, DIVERGENCE), 3.0)
    if lossy:
        for resistance in (0.003, 0.1):
            respond(inductance + resistance * currents.overlap, elastance, 3.0)
    return Candidates(currents, inductance, elastance, np.hstack(vectors))


def together(first: Candidates, second: Candidates, tails: dict[Any, Any]) -> list[Candidates]:
    """Add the currents that each of two close sheets induces on the other."""
    pair = first, second
    if first.vectors is None and second.vectors is None:
        return list(pair)
    energies = [sheet.energy for sheet in pair]
    vectors = [[s.orthonormal() if s.vectors is None else s.vectors] for s in pair]
    sources = [_sources(v[0], s, e) for v, s, e in zip(vectors, pair, energies, strict=True)]
    importance = np.concatenate([_falling(source.shape[1]) for source in sources])
    sums = PairSums(first.currents, second.currents, tails)
    for spacing in (0.003, 0.012, 0.05):
        if spacing < first.currents.plan.least_spacing:
            continue
        matrix = _coupled_matrix(first, second, sums, spacing, 3.0, tails)
        responses = solver(matrix)(linalg.block_diag(*sources))
        parts = np.split(responses, [first.currents.size])
        norm = np.sqrt(sum(((e @ p) * p).sum(axis=0) for e, p in zip(energies, parts, strict=True)))
        for found, part in zip(vectors, parts, strict=True):
            found.append(part * importance / norm)
    return [
        Candidates(
            s.currents, s.inductance, s.elastance, None if s.vectors is None else np.hstack(v)
        )
        for s, v in zip(pair, vectors, strict=True)
    ]


def _coupled_matrix(
    first: Candidates,
    second: Candidates,
    sums: PairSums,
    spacing: float,
    wavenumber: float,
    tails: dict[Any, Any],
) -> np.ndarray:
    def static(sums: PairSums, kernel: Kernel) -> np.ndarray:
        return wavenumber * sums.radial(kernel, X, Y) + sums.radial(kernel, DIVERGENCE) / wavenumber

    def decay(k: np.ndarray) -> np.ndarray:
        return np.exp(-spacing / _coulomb(k))

    own = [wavenumber * s.inductance + s.elastance / wavenumber for s in (first, second)]
    if sums.mixed:
        # The aperture's sheet is a ground plane to the metal.
        metal = int(first.currents.magnetic)
        currents = (first, second)[metal].currents
        own[metal] = static(PairSums(currents, currents, tails), _over_ground(spacing, False)) / 2
        own[1 - metal] *= 2
        coupling = sums.radial(decay, X, Y)
        return np.block([[own[0], -coupling], [coupling.T, own[1]]])
    if first.currents.magnetic:
        # Between apertures the kernels are 1 + coth and -csch of the cavity, halved.
        def cavity(k: np.ndarray) -> np.ndarray:
            return _coulomb(k) / (1 - decay(k) ** 2)

        own = [static(PairSums(s.currents, s.currents, tails), cavity) for s in (first, second)]
        coupling = -static(sums, lambda k: cavity(k) * decay(k))
    else:
        coupling = static(sums, lambda k: _coulomb(k) * decay(k))
    return np.block([[own[0], coupling], [coupling.T, own[1]]])


def _coulomb(k: np.ndarray) -> np.ndarray:
    """1 / k, kept finite for the fundamental."""
    return 1 / np.hypot(k, 2.0)


def _under_film(thickness: float, contrast: float, magnetic: bool) -> Kernel:
    def kernel(k: np.ndarray) -> np.ndarray:
        # The permittivity seen through the film, over that of the medium beyond it.
        seen = (1 + contrast * np.tanh(k * thickness)) / (1 + np.tanh(k * thickness) / contrast)
        return _coulomb(k) * (seen if magnetic else 1 / seen)

    return kernel


def _over_ground(height: float, magnetic: bool) -> Kernel:
    return lambda k: (
        _coulomb(k) * (1 - np.exp(-2 * height / _coulomb(k))) ** (-1 if magnetic else 1)
    )


def _plane_waves(currents: Currents, wavenumber: float) -> tuple[np.ndarray, np.ndarray]:
    """The low harmonics as real sources, and their importance."""
    low = currents.plan.wavenumbers <= wavenumber
    spectrum = currents.spectrum[:, low]
    waves = np.concatenate([*spectrum.real, *spectrum.imag]).T
    importance = np.tile(1 / (1 + (2.5 * currents.plan.wavenumbers[low] / wavenumber) ** 3), 4)
    felt = np.linalg.norm(waves, axis=0) > 1e-9 * np.linalg.norm(waves, axis=0).max()
    return waves[:, felt], importance[felt]


def _sources(vectors: np.ndarray, sheet: Candidates, energy: np.ndarray) -> np.ndarray:
    """The lowest harmonics, and the fields of the leading currents."""
    count = int(_LEADING * max(1, sheet.currents.plan.wavelengths / 4))
    leading = principal(vectors, energy @ vectors)[0][:, :count]
    return np.hstack([_plane_waves(sheet.currents, 1e-3)[0], sheet.inductance @ leading])


def _falling(count: int) -> np.ndarray:
    return 1 / (1 + np.arange(count) / 8)


def _normalized(vectors: np.ndarray, energy: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(np.abs(((energy @ vectors) * vectors).sum(axis=0)))


def _static_solver(inductance: np.ndarray, elastance: np.ndarray, wavenumber: float) -> Callable:
    return solver(wavenumber**2 * inductance + elastance)


def solver(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    factors = linalg.lu_factor(matrix.T, overwrite_a=True, check_finite=False)
    return lambda sources: linalg.lu_solve(factors, sources, trans=1, check_finite=False)
