"""Terms of the Galerkin matrix that do not pass through the layers: metal, loads and holes."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmeta.galerkin.fill.metrics import as_real


class LocalTerms(NamedTuple):
    """Lᴴ G_t L for each term t, where L = maps[0] + jκx maps[1] + jκy maps[2] samples a current."""

    maps: Sequence[Any]  # Sparse. With only one, the angle has no effect.
    kernels: Callable[[np.ndarray], Iterable[np.ndarray]]  # Each G_t on real (sample, column).

    def table(self, rows: np.ndarray, columns: np.ndarray) -> Float[np.ndarray, "monomial t p q"]:
        """By monomials of κ. The odd ones are stored over j."""
        tests = np.stack([(own @ rows).T for own in self.maps])
        m = np.array([[tests @ g for g in self.kernels(own @ columns)] for own in self.maps])
        m = m.transpose(2, 0, 1, 3, 4)
        if len(m) == 1:
            return m[0]
        even = m[0, 0], m[1, 1], m[1, 2] + m[2, 1], m[2, 2]
        return np.stack([*even, m[0, 1] - m[1, 0], m[0, 2] - m[2, 0]])

    def applied(
        self,
        currents: Complex[np.ndarray, "unknown source point"],
        shift: Float[np.ndarray, "2 point"],
        weights: Complex[np.ndarray, "t point"],
    ) -> Complex[np.ndarray, "unknown source point"]:
        """Σ w_t Lᴴ G_t L x."""

        def as_complex(values: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(values).view(complex).reshape(-1, *currents.shape[1:])

        factors = list(zip(self.maps, (1, *(1j * shift)), strict=False))
        samples: Any = sum(as_complex(own @ as_real(currents)) * by for own, by in factors)
        terms = zip(weights, self.kernels(as_real(samples)), strict=True)
        total: Any = sum(weight * as_complex(own) for weight, own in terms)
        return np.asarray(
            sum(as_complex(own.T @ as_real(total)) * np.conj(by) for own, by in factors)
        )
