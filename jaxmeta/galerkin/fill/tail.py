"""The tail: every harmonic beyond the listed ones.

Its kernel is fitted by a mix of kernels whose sum over *all* harmonics is known. What that mix adds at
the listed harmonics is taken off again there.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Protocol

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxmeta.galerkin.discretize.basis import Basis
from jaxmeta.galerkin.discretize.chebyshev import ChebyshevBasis
from jaxmeta.galerkin.discretize.rwg import RWGBasis
from jaxmeta.galerkin.fill.gaussian_tail import GaussianTail
from jaxmeta.galerkin.fill.harmonics import Harmonics
from jaxmeta.galerkin.fill.short_range import Quadrature, ShortRangeTail
from jaxmeta.numerics.memo import remembered

_SAMPLES = np.geomspace(0.98, 1e6, 160)  # Times the wavenumber at which the tail starts.
_FINEST_MIXED = 2e4  # Between metal and an aperture the kernel does not fall, so it is cut off.

Outer = Callable[[RWGBasis], Quadrature] | None


class Tail(Protocol):
    """Sums over all harmonics between the elements of two bases, for a family of kernels."""

    @staticmethod
    def kernels(start: float, wavenumber: np.ndarray) -> Float[np.ndarray, "wavenumber kernel"]:
        """The family's spectra."""

    def potentials(
        self,
        mixes: Float[np.ndarray, "kernel mix"],
        sources: Float[np.ndarray, "element column"],
        tested: Int[np.ndarray, " row"],
    ) -> Float[np.ndarray, "mix row column"]:
        """Each mix's potential, integrated over some of the test elements."""

    def static(self, elements: sparse.csr_array) -> Float[np.ndarray, "p p"]:
        """The sums among functions of one parity in one basis, for the `static_mix`."""

    @property
    def static_mix(self) -> Float[np.ndarray, " kernel"]:
        """A mix that is 1 / k at high wavenumbers, and quick to sum."""


def tail_between(
    test: Basis, source: Basis, start: float, on_test: Outer = None, on_source: Outer = None
) -> Tail:
    """Between meshes, one of the two may be named for the outer integral, by giving its quadrature."""
    if isinstance(test, ChebyshevBasis) and isinstance(source, ChebyshevBasis):
        return GaussianTail(test, source, start)
    assert isinstance(test, RWGBasis) and isinstance(source, RWGBasis)
    return _between_meshes(test, source, start, on_test, on_source)


@remembered(lambda tail: 12 * tail.integrals.nnz)
def _between_meshes(
    test: RWGBasis, source: RWGBasis, start: float, on_test: Outer, on_source: Outer
) -> ShortRangeTail:
    if on_test:
        return ShortRangeTail.one_way(on_test(test), source, start)
    if on_source or id(test) > id(source):
        return _between_meshes(source, test, start, on_source, None).transposed()
    return ShortRangeTail.between_triangles(test, source, start)


def tail_samples(start: float) -> np.ndarray:
    """The wavenumbers at which a kernel is fitted."""
    return start * _SAMPLES


def tail_importance() -> np.ndarray:
    """How much a relative error at each sample matters: a harmonic's share of the energy falls with k."""
    return _SAMPLES**-0.4


@lru_cache(maxsize=16)
def tail_fit(
    kernels: Callable, harmonics: Harmonics, power: int
) -> tuple[Float[np.ndarray, "kernel sample"], Float[np.ndarray, "harmonic kernel"]]:
    """The least-squares map from kᵖ g(k) at the samples to a mix for g, and the kernels at the list."""
    start, k = harmonics.tail_start, tail_samples(harmonics.tail_start)
    weights = tail_importance() * (True if power == 1 else k < 2 * _FINEST_MIXED)
    fit = np.linalg.pinv((weights * k**power)[:, None] * kernels(start, k), 1e-9) * weights
    radii, ring = np.unique(harmonics.wavenumbers.round(9), return_inverse=True)
    return fit / (1 if power == 1 else 1 + (k / _FINEST_MIXED) ** 4), kernels(start, radii)[ring]
