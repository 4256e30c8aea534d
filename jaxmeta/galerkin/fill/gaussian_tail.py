"""The sum over infinitely many harmonics between rectangles.

The kernel is fitted by Gaussians s exp(-k²s²). Those separate in x and y, so each double sum is a product
of two single ones.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from jaxtyping import Float
from scipy import sparse, special

from jaxmeta.galerkin.discretize.chebyshev import ChebyshevBasis, Side

_WIDTH_RATIO = 0.7
_WIDTHS = 44
_ENTRIES_AT_ONCE = 2**17


class GaussianTail:
    # ∫ exp(-k²s²) ds = √π / 2k, by the trapezium rule in log s.
    static_mix = np.full(_WIDTHS, -2 * math.log(_WIDTH_RATIO) / math.sqrt(math.pi))

    def __init__(self, test: ChebyshevBasis, source: ChebyshevBasis, start: float) -> None:
        self.test, self.source, self.start, self.widths = test, source, start, _widths(start)

    @staticmethod
    def kernels(start: float, wavenumber: np.ndarray) -> np.ndarray:
        return _widths(start) * np.exp(-((wavenumber[:, None] * _widths(start)) ** 2))

    def potentials(self, mixes: np.ndarray, sources: np.ndarray, tested: np.ndarray) -> np.ndarray:
        potentials = np.zeros((mixes.shape[1], len(tested), sources.shape[1]))
        used = np.flatnonzero(sources.any(axis=1))
        if not len(used) or not len(tested):
            return potentials
        (x, test_x, source_x), (y, test_y, source_y) = self._side_sums(tested, used)
        grid = np.zeros((x.shape[2], sources.shape[1], y.shape[2]))
        grid[source_x, :, source_y] = sources[used]
        step = max(1, _ENTRIES_AT_ONCE // (_WIDTHS * x.shape[2] * y.shape[1]))
        for start in range(0, sources.shape[1], step):
            part = grid[:, start : start + step]
            along_y = part.reshape(-1, y.shape[2]) @ y.mT
            both = x @ along_y.reshape(_WIDTHS, x.shape[2], -1)
            mixed = (mixes * self.widths[:, None]).T @ both.reshape(_WIDTHS, -1)
            mixed = mixed.reshape(len(mixed), x.shape[1], -1, y.shape[1]).swapaxes(2, 3)
            potentials[..., start : start + step] = mixed[:, test_x, test_y]
        return potentials

    def static(self, elements: sparse.csr_array) -> np.ndarray:
        used = np.flatnonzero(np.diff(elements.indptr))
        (x, rows_x, columns_x), (y, rows_y, columns_y) = self._side_sums(used, used)
        products = np.tensordot(x * (self.static_mix * self.widths)[:, None, None], y, (0, 0))
        between = products[rows_x, :, rows_y][:, columns_x, columns_y]
        return elements[used].T @ (elements[used].T @ between).T

    def _side_sums(self, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Along x and then y: the sums that these elements need, and each one's place in them."""
        for axis in (0, 1):
            sums = _gaussian_sums(self.test.sides[axis], self.source.sides[axis], self.start)
            left, row = np.unique(self.test.factors[axis][rows], return_inverse=True)
            right, column = np.unique(self.source.factors[axis][columns], return_inverse=True)
            yield sums[:, left[:, None], right], row, column


def _widths(start: float) -> np.ndarray:
    return 2.2 / start * _WIDTH_RATIO ** np.arange(_WIDTHS)


@lru_cache(maxsize=64)
def _gaussian_sums(a: Side, b: Side, start: float) -> Float[np.ndarray, "width function function"]:
    """Σ conj(a's transforms) (b's transforms) exp(-k²s²) over one side's harmonics."""
    last = min(max(_asymptotic_order(a), _asymptotic_order(b)), 200_000)
    spacing, widths = 2 * np.pi / a.period, _widths(start)
    wavenumber = spacing * np.arange(last + 1)
    first = a.transforms(wavenumber)
    second = first if a == b else b.transforms(wavenumber)
    damping = 2 * np.exp(-((wavenumber * widths[:, None]) ** 2))
    damping[:, 0] = 1
    first, second = (
        np.stack([v.real, v.imag], axis=1).reshape(-1, v.shape[1]) for v in (first, second)
    )
    ends = 2 * (damping > 1e-17).sum(axis=1)
    weights = np.repeat(damping, 2, axis=1)
    sums = np.stack(
        [(first[:n].T * w[:n]) @ second[:n] for w, n in zip(weights, ends, strict=True)]
    )
    # Beyond the last harmonic only edges that coincide add up, and the sum becomes an integral.
    integral = special.exp1((spacing * (last + 0.5) * widths) ** 2)
    m, n = np.ogrid[: a.degree + 1, : b.degree + 1]
    for end in (-1.0, 1.0):
        if abs(a.centre + end * a.half - b.centre - end * b.half) < 1e-9:
            strength = math.sqrt(a.half * b.half) / 4 * end ** (m + n)
            sums[:, : a.degree + 1, : b.degree + 1] += integral[:, None, None] * strength
    return sums


def _asymptotic_order(side: Side) -> int:
    """The harmonic beyond which the Bessel functions have their large-argument form."""
    bessel = max(100, 2 * side.degree**2) / (2 * np.pi * side.half)
    across_gap = 20 / (side.period - 2 * side.half)
    return int(side.period * max(6000 if side.with_derivatives else 512, bessel, across_gap))
