"""What the Galerkin sums need from any set of currents."""

from typing import Any, Protocol

import numpy as np

MAX_UNKNOWNS = 12_000


class Tail(Protocol):
    """Sums over all harmonics, to infinity, for a family of kernels that are short-ranged in space."""

    def kernels(self, wavenumber: np.ndarray) -> np.ndarray:
        """The family's spectra, as (wavenumber, kernel)."""

    def matrix(self, weights: np.ndarray) -> Any:
        """The sum between two bases' scalar elements, for a weighted mix of the kernels."""


class Basis(Protocol):
    size: int

    elements: tuple[Any, Any, Any]
    """Sparse maps from coefficients to the scalar elements of Jx, Jy and div J."""

    def spectrum(self, wavevectors: np.ndarray) -> np.ndarray:
        """∫ J exp(jk·r) dS / √area, as (component, harmonic, function)."""

    def tail(self, other: Any, start: float) -> Tail | None:
        """Kernels that can represent any smooth one beyond the wavenumber `start`."""

    def overlap(self) -> Any:
        """∫ J_p · J_q dS, which a sheet resistance multiplies. None where it diverges."""

    def picture(self) -> tuple[np.ndarray, Any, Any]:
        """Triangles, and maps from coefficients to Jx and Jy at their centres."""
