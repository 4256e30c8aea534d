"""For each space of unknowns: the energy in which currents are compared, and a rough inverse of the matrix.

A closed loop of current holds no charge, and so never resonates. A current that is mostly a loop but
holds a little charge does, at a frequency that means nothing. Adding the pure loop to a reduced basis
separates the two, and the false resonance is gone.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from jaxmeta.numerics.devices import heavy_operator, heavy_solver
from jaxmeta.numerics.threads import computed_once

_SLOW = 0.1  # A squared wavenumber far below that of any true resonance.
_LARGEST_LOOP_SHARE = 0.15

Weights = dict[str, np.ndarray]  # The local weights at some points.


class Metric(Protocol):
    def energy(self, vectors: np.ndarray) -> np.ndarray:
        """The inner product's matrix, times the vectors."""

    def stiffness(self, weights: Weights) -> np.ndarray | float:
        """At each point, what a unit of that energy adds to the matrix."""

    def correction(self, residual: np.ndarray, layers: np.ndarray, weights: Weights) -> np.ndarray:
        """Roughly the current that a complex (unknown, source, point) residual drives.

        The matrix is about j `layers[0]` L - j `layers[1]` E at each point, for the inductance and
        the elastance of the sheet alone.
        """

    def first_guesses(self, waves: np.ndarray, wavenumber: float) -> list[np.ndarray]:
        """Currents that these sources are likely to lead to."""

    def purified(self, vectors: np.ndarray, highest: float) -> np.ndarray:
        """The same span, with no false resonance below a wavenumber."""


class StaticMetric:
    """For currents that radiate freely: the inductance and elastance of the sheet alone."""

    def __init__(
        self, inductance: np.ndarray, elastance: np.ndarray, damping: sparse.csr_array | None
    ) -> None:
        self.inductance, self.elastance, self.damping = inductance, elastance, damping
        self._magnetic, self._electric = heavy_operator(inductance), heavy_operator(elastance)

    def energy(self, vectors: np.ndarray) -> np.ndarray:
        """That stored at one wavelength per period."""
        return 2 * np.pi * self._magnetic(vectors) + self._electric(vectors) / (2 * np.pi)

    def stiffness(self, weights: Weights) -> float:
        return 1.0

    def correction(self, residual: np.ndarray, layers: np.ndarray, weights: Weights) -> np.ndarray:
        damped = np.zeros(layers.shape[1], bool)
        for name in {"metal", "loads"} & set(weights) if self.damping is not None else ():
            damped |= np.abs(weights[name]).max(axis=0) > 0.04 * layers[0]
        found = np.empty_like(residual)
        for chosen, damping in ((~damped, False), (damped, True)):
            if chosen.any():
                charged, loops = (
                    part.view(complex).reshape(len(residual), -1, chosen.sum())
                    for part in self._split(as_real(residual[..., chosen]), damping)
                )
                found[..., chosen] = charged / layers[1, chosen] - loops * _SLOW / layers[0, chosen]
        return found

    def first_guesses(self, waves: np.ndarray, wavenumber: float) -> list[np.ndarray]:
        guesses = []
        for _ in range(2):
            charged, loops = self._split(waves, False)
            guesses.append(charged + loops * _SLOW / wavenumber**2)
            waves = self._magnetic(guesses[-1])
        return guesses

    def purified(self, vectors: np.ndarray, highest: float) -> np.ndarray:
        """As static modes from the highest down, so that elimination meets the resonant ones last."""
        for _ in range(8):
            squared, vectors = self._modes(vectors)
            loops = vectors[:, (squared > 1e-5 * _SLOW) & (squared < highest**2)]
            if not loops.size:
                break
            for _ in range(3):
                loops = _SLOW * self._plain(self._magnetic(loops))
            shares, mixes = linalg.eigh(loops.T @ self._magnetic(loops))
            if shares[-1] < _LARGEST_LOOP_SHARE:
                break
            vectors = np.hstack([vectors, loops @ mixes[:, shares >= _LARGEST_LOOP_SHARE]])
        squared, vectors = self._modes(vectors)
        return (vectors / np.sqrt(2 * np.pi + np.abs(squared) / (2 * np.pi)))[:, ::-1]

    def _modes(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Squared resonant wavenumbers, and their currents with unit inductance."""
        values, mixes = linalg.eigh(vectors.T @ self._magnetic(vectors))
        kept = values > 1e-12 * values[-1]
        vectors = vectors @ (mixes[:, kept] / np.sqrt(values[kept]))
        squared, modes = linalg.eigh(vectors.T @ self._electric(vectors))
        return squared, vectors @ modes

    def _split(self, sources: np.ndarray, damped: bool) -> tuple[np.ndarray, np.ndarray]:
        """The slow response, as the part that holds charge and the part that holds none."""
        solve = self._damped if damped else self._plain
        whole = solve(sources)
        induced = self._magnetic(whole)
        loops = _SLOW * solve(induced + (self.damping @ whole if damped else 0))
        return np.ascontiguousarray(whole - loops), np.ascontiguousarray(loops)

    @computed_once
    def _plain(self) -> Callable[[np.ndarray], np.ndarray]:
        return heavy_solver(_SLOW * self.inductance + self.elastance)

    @computed_once
    def _damped(self) -> Callable[[np.ndarray], np.ndarray]:
        return heavy_solver(_SLOW * (self.inductance + self.damping) + self.elastance)


class SparseMetric:
    """For fields that one local term holds down, such as those on a good conductor."""

    def __init__(self, matrix: sparse.csr_array, term: str, row: int) -> None:
        self.matrix, self.term, self.row = matrix, term, row

    def energy(self, vectors: np.ndarray) -> np.ndarray:
        return self.matrix @ vectors

    def stiffness(self, weights: Weights) -> np.ndarray:
        return np.abs(weights[self.term][self.row])

    def correction(self, residual: np.ndarray, layers: np.ndarray, weights: Weights) -> np.ndarray:
        found = np.ascontiguousarray(self._factors.solve(as_real(residual)))
        return found.view(complex).reshape(residual.shape) / self.stiffness(weights)

    @computed_once
    def _factors(self) -> Any:
        return splu(sparse.csc_array(self.matrix))

    def first_guesses(self, waves: np.ndarray, wavenumber: float) -> list[np.ndarray]:
        return []

    def purified(self, vectors: np.ndarray, highest: float) -> np.ndarray:
        return vectors


def as_real(values: np.ndarray) -> np.ndarray:
    """Complex (row, ...) as real (row, column), so that a real operator can act on it."""
    return (
        np.ascontiguousarray(values)
        .reshape(len(values), int(np.prod(values.shape[1:])))
        .view(float)
    )


def principal(vectors: np.ndarray, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal principal directions and their strengths. `duals` is energy @ vectors."""
    values, mixes = linalg.eigh(vectors.T @ duals, driver="evd")
    kept = np.flatnonzero(values > 1e-12 * values.max(initial=1e-100))[::-1]
    strengths = np.sqrt(values[kept])
    return vectors @ (mixes[:, kept] / strengths), strengths
