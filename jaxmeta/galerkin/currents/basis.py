"""What the Galerkin sums need from any set of currents."""

from typing import Any, Protocol

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import sparse

X, Y, DIVERGENCE, CURL = range(4)


class Tail(Protocol):
    """Sums over all harmonics, to infinity, for a family of kernels that are short-ranged in space."""

    @staticmethod
    def kernels(start: float, wavenumber: np.ndarray) -> Float[np.ndarray, "wavenumber kernel"]:
        """The family's spectra."""

    def reversed(self) -> "Tail":
        """From the first basis to the second."""

    def potentials(
        self,
        mixes: Float[np.ndarray, "kernel mix"],
        sources: Float[np.ndarray, "element column"],
        tested: Int[np.ndarray, " row"],
    ) -> Float[np.ndarray, "mix row column"]:
        """From the second basis's elements to some of the first's."""

    def static(self, elements: sparse.csr_array) -> Float[np.ndarray, "p p"]:
        """The sums among currents of one symmetry in one basis, for the `static_mix` of kernels."""

    @property
    def static_mix(self) -> Float[np.ndarray, " kernel"]:
        """A mix that is 1 / k at high wavenumbers, and quick to sum."""


class Basis(Protocol):
    size: int

    def __hash__(self) -> int: ...

    @property
    def elements(self) -> tuple[sparse.csr_array, ...]:
        """Maps from coefficients to scalar elements, for X, Y, DIVERGENCE and if asked for CURL."""

    def spectrum(
        self, orders: Int[np.ndarray, "harmonic 2"], combinations: Any
    ) -> Complex[np.ndarray, "2 harmonic p"]:
        """∫ J exp(jk·r) dS / √area, for some combinations of the functions."""

    def tail(self, other: Any, start: float) -> Tail | None:
        """Kernels that can represent any smooth one beyond the wavenumber `start`."""

    def mirror(self, axis: int) -> sparse.csr_array:
        """The signed permutation that reverses an axis. The basis must have that symmetry."""

    def picture(self) -> tuple[Float[np.ndarray, "cell 3 2"], Any, Any]:
        """Triangles, and maps from coefficients to Jx and Jy at their centres."""


def of_parity(mirrors: list[sparse.csr_array], signs: tuple[int, ...], among: np.ndarray) -> Any:
    """A sparse map onto the functions that each mirror multiplies by its sign."""
    identity = sparse.eye_array(len(among), format="csc")
    projector = identity
    for mirror, sign in zip(mirrors, signs, strict=True):
        projector = projector @ (identity + sign * mirror)
    projector = sparse.csc_array(projector)
    projector.eliminate_zeros()
    projector.sort_indices()
    filled = np.flatnonzero(np.diff(projector.indptr))
    first_of_orbit = filled[projector.indices[projector.indptr[filled]] == filled]
    return projector[:, first_of_orbit[among[first_of_orbit]]].sign()
