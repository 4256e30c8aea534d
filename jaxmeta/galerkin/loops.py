"""Keeping a reduced basis free of false resonances.

A closed loop of current holds no charge, and so never resonates. A current that is mostly a loop
but holds a little charge does, at a frequency that means nothing. Adding the pure loop to the basis
separates the two, and the false resonance is gone.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from jaxmeta.galerkin.candidates import Candidates, solver

_SLOW = 0.1  # A squared wavenumber far below that of any true resonance.
_BAND_MARGIN = 1.3
_LARGEST_LOOP_SHARE = 0.15


def loop_projector(sheet: Candidates) -> Callable[[np.ndarray], np.ndarray]:
    """The part of each current that holds no charge, by inverse iteration."""
    solve = solver(sheet.inductance + sheet.elastance / _SLOW)

    def project(vectors: np.ndarray) -> np.ndarray:
        for _ in range(3):
            vectors = solve(sheet.inductance @ vectors)
        return vectors

    return project


def without_false_resonances(
    vectors: np.ndarray, sheet: Candidates, project: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The same currents and the loops that they need, as static modes from the highest down."""
    highest = (2 * np.pi * sheet.currents.plan.reach.size * _BAND_MARGIN) ** 2
    for _ in range(8):
        squared, vectors = _static_modes(vectors, sheet)
        in_band = vectors[:, (squared > 1e-5 * _SLOW) & (squared < highest)]
        if not in_band.size:
            break
        loops = project(in_band)
        shares, mixes = linalg.eigh(loops.T @ (sheet.inductance @ loops))
        if shares[-1] < _LARGEST_LOOP_SHARE:
            break
        vectors = np.hstack([vectors, loops @ mixes[:, shares >= _LARGEST_LOOP_SHARE]])
    squared, vectors = _static_modes(vectors, sheet)
    return (vectors / np.sqrt(2 * np.pi + np.abs(squared) / (2 * np.pi)))[:, ::-1]


def _static_modes(vectors: np.ndarray, sheet: Candidates) -> tuple[np.ndarray, np.ndarray]:
    """Squared resonant wavenumbers, and their currents with unit inductance."""
    values, mixes = linalg.eigh(vectors.T @ (sheet.inductance @ vectors))
    kept = values > 1e-12 * values[-1]
    vectors = vectors @ (mixes[:, kept] / np.sqrt(values[kept]))
    squared, modes = linalg.eigh(vectors.T @ (sheet.elastance @ vectors))
    return squared, vectors @ modes
