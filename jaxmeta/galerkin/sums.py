"""Weighted sums over every harmonic of products of two sheets' currents."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from jaxmeta.galerkin.currents.basis import Basis, Tail
from jaxmeta.galerkin.plan import Plan

X, Y, DIVERGENCE = range(3)
Kernel = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Currents:
    """Combinations of a basis's functions, with their spectra at a plan's harmonics."""

    basis: Basis
    plan: Plan
    magnetic: bool
    spectrum: np.ndarray
    combinations: np.ndarray | None = None

    @classmethod
    def whole(cls, basis: Basis, plan: Plan, magnetic: bool) -> "Currents":
        return cls(basis, plan, magnetic, basis.spectrum(plan.wavevectors))

    @property
    def size(self) -> int:
        return self.spectrum.shape[-1]

    def combined(self, combinations: np.ndarray) -> "Currents":
        spectrum = self.spectrum.real.copy() @ combinations + 1j * (
            self.spectrum.imag.copy() @ combinations
        )
        if self.combinations is not None:
            combinations = self.combinations @ combinations
        return Currents(self.basis, self.plan, self.magnetic, spectrum, combinations)

    def apply(self, operator: Any) -> Any:
        """An operator on the basis's coefficients, made to act on those of the combinations."""
        return operator if self.combinations is None else operator @ self.combinations

    @cached_property
    def elements(self) -> list[Any]:
        return [self.apply(operator) for operator in self.basis.elements]

    @property
    def field(self) -> np.ndarray:
        """The spectrum of the unknown itself: J on metal, and E = z × M in an aperture."""
        return np.stack([-self.spectrum[1], self.spectrum[0]]) if self.magnetic else self.spectrum

    @cached_property
    def overlap(self) -> np.ndarray:
        return _dense(self.apply(self.apply(self.basis.overlap()).T))


class PairSums:
    """Σ w(k) conj(u_p) v_q, where u and v are each X, Y or the DIVERGENCE of one sheet's currents.

    Between metal and an aperture the products have no short-range form, so those sums stop at the
    plan's last harmonic.
    """

    def __init__(self, first: Currents, second: Currents, tails: dict[Any, Tail | None]) -> None:
        """`tails` remembers the costly short-range integrals between pairs of bases."""
        self.first, self.second, self.plan = first, second, first.plan
        self.mixed = first.magnetic != second.magnetic
        self.tail = None
        if not self.mixed and self.plan.box is None:
            key = first.basis, second.basis
            if key not in tails:
                tails[key] = first.basis.tail(second.basis, self.plan.tail_start)
            self.tail = tails[key]
        self._rows = self._real_rows(first)
        self._columns = self._rows if second is first else self._real_rows(second)

    def _real_rows(self, currents: Currents) -> list[np.ndarray]:
        x, y = currents.field if self.mixed else currents.spectrum
        kx, ky = self.plan.wavevectors.T[..., None]
        return [np.vstack([part.real, part.imag]) for part in (x, y, -1j * (kx * x + ky * y))]

    def weighted(
        self, weights: np.ndarray, beyond: Kernel | None = None, odd: bool = False
    ) -> Callable[[int, int], np.ndarray]:
        """The sums for `weights` at the plan's harmonics, and the kernel `beyond` them.

        Weights that are `odd` in the wavevector give an imaginary sum, which is returned over j.
        """
        short_range = None
        if self.tail is not None and beyond is not None:
            samples, fit, at_harmonics = self._tail_fit
            mix = fit @ beyond(samples)
            short_range = self.tail.matrix(mix)
            weights = weights - at_harmonics @ mix
        doubled = np.tile(weights * np.where(self.plan.wavenumbers > 0, 2, 1), 2)

        @cache
        def potentials(v: int) -> Any:
            return short_range @ self.second.elements[v]

        def total(u: int, v: int) -> np.ndarray:
            if u > v and self.second is self.first:
                return -computed(v, u).T if odd else computed(v, u).T
            return computed(u, v)

        @cache
        def computed(u: int, v: int) -> np.ndarray:
            columns = self._columns[v]
            if odd:
                real, imaginary = np.split(columns, 2)
                columns = np.vstack([imaginary, -real])
            result = (self._rows[u].T * doubled) @ columns
            if short_range is not None:
                result += _dense(self.first.elements[u].T @ potentials(v))
            return result

        return total

    def radial(self, kernel: Kernel, *parts: int) -> np.ndarray:
        """Σ kernel(|k|) conj(u_p) u_q, added over the parts u."""
        total = self.weighted(kernel(self.plan.wavenumbers), kernel)
        return sum((total(part, part) for part in parts[1:]), start=total(parts[0], parts[0]))

    @cached_property
    def _tail_fit(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sample wavenumbers, the map from samples to kernel weights, and the kernels' spectra."""
        assert self.tail is not None
        samples = self.plan.tail_start * np.geomspace(0.98, 1e6, 500)
        # Kernels go as 1 / k, and a harmonic's share of the sum falls with k too.
        importance = samples**0.6
        fit = np.linalg.pinv(importance[:, None] * self.tail.kernels(samples), 1e-9) * importance
        return samples, fit, self.tail.kernels(self.plan.wavenumbers)


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
