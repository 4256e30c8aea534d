"""What the method of moments needs from any set of basis functions."""

from typing import Any, Protocol

import numpy as np
from jaxtyping import Complex, Float, Int
from scipy import sparse

X, Y, DIVERGENCE, CURL = range(4)


class Basis(Protocol):
    size: int

    def __hash__(self) -> int: ...

    @property
    def elements(self) -> tuple[sparse.csr_array, ...]:
        """Maps from coefficients to scalar elements in space, for X, Y, DIVERGENCE and CURL."""

    def spectrum(
        self, orders: Int[np.ndarray, "harmonic 2"], coefficients: Any
    ) -> Complex[np.ndarray, "2 harmonic p"]:
        """J̃(G) = ∫ J exp(jG·r) dS / √area, for each column of coefficients."""

    def mirror(self, axis: int) -> sparse.csr_array:
        """The signed permutation that reverses an axis. The basis must have that symmetry."""

    def picture(self) -> tuple[Float[np.ndarray, "cell 3 2"], Any, Any]:
        """Triangles, and maps from coefficients to Jx and Jy at their centres."""


def of_parity(mirrors: list[sparse.csr_array], signs: tuple[int, ...], among: np.ndarray) -> Any:
    """A sparse map onto the functions that each mirror multiplies by its sign, among the chosen ones."""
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
