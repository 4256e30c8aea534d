"""Terms of the matrix that do not pass through the layers: those of metal, loads and holes."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from jaxmeta.galerkin.model.matrix import by_monomial
from jaxmeta.numerics.arrays import real_map


class LocalTerms(NamedTuple):
    """Lᴴ G_t L for each term t, where L = maps[0] + jκx maps[1] + jκy maps[2] samples a current."""

    maps: Sequence[Any]  # Sparse. With only one, the angle has no effect.
    kernels: Callable[[np.ndarray], Iterable[np.ndarray]]  # Each G_t on real (sample, column).

    @staticmethod
    def of_matrices(embedding: Any, matrices: Sequence[Any]) -> "LocalTerms":
        return LocalTerms([embedding], lambda columns: [matrix @ columns for matrix in matrices])

    def table(
        self, rows: np.ndarray, columns: np.ndarray, directions: np.ndarray
    ) -> Inexact[np.ndarray, "monomial_and_term p q"]:
        maps = list(self.maps[:1])
        if len(self.maps) > 1:
            maps += [x * self.maps[1] + y * self.maps[2] for x, y in directions]
        tests = np.stack([(sampling @ rows).T for sampling in maps])
        products = np.array(
            [[tests @ g for g in self.kernels(sampling @ columns)] for sampling in maps]
        )
        return np.concatenate(by_monomial(lambda d, e: products[e, :, d], len(maps) - 1))

    def applied(
        self,
        currents: Complex[np.ndarray, "coordinate point"],
        transverse: Float[np.ndarray, "2 point"],
        weights: Complex[np.ndarray, "term point"],
    ) -> Complex[np.ndarray, "coordinate point"]:
        """Σ_t w_t Lᴴ G_t L x."""
        factors = list(zip(self.maps, (1, *(1j * transverse)), strict=False))
        samples: Any = sum(real_map(sampling.dot, currents) * by for sampling, by in factors)
        terms = real_map(lambda columns: np.stack(list(self.kernels(columns))), samples)
        total = (terms * weights[:, None]).sum(axis=0)
        return np.sum(
            [real_map(sampling.T.dot, total) * np.conj(by) for sampling, by in factors], 0
        )
