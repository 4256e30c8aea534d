"""Chebyshev currents on a rectangle, which have the right singularity at each edge.

Along each side, with ξ from -1 to 1, there are two families: t_n = T_n(ξ) / √(1 - ξ²), and
s_n = √(1 - ξ²) U_(n-1)(ξ) / n, whose slope is -t_n. Then Jx = s_m t_n and Jy = t_m s_n.
The paper's single profile is Jy = t_0 s_1.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse, special

from jaxmeta._errors import InputError
from jaxmeta.structure.accuracy import Accuracy
from jaxmeta.structure.pattern import Pattern

_MAX_DEGREE_PRODUCT = 4000
_WIDTH_RATIO = 0.7
_COLUMNS_AT_ONCE = 4
_FILM_SCALE = 0.02  # Resolved near every edge, for the sake of thin films.


@dataclass(frozen=True)
class _Side:
    """Functions along one side, in the order t_0 ... t_degree, s_1 ... s_degree, and the slopes of t_n."""

    centre: float
    half: float
    period: float
    degree: int
    with_slopes: bool

    def transforms(self, wavenumber: np.ndarray) -> np.ndarray:
        argument = wavenumber * self.half
        argument = np.where(argument == 0, 1e-30, argument)[:, None]
        orders = np.arange(self.degree + 1)
        t = np.pi * np.array([1, 1j, -1, -1j])[orders % 4] * _bessel(self.degree, argument[:, 0])
        slopes = [-1j * wavenumber[:, None] * t] * self.with_slopes
        factor = self.half * np.exp(1j * wavenumber * self.centre) / math.sqrt(self.period)
        return factor[:, None] * np.hstack([t, t[:, 1:] / (1j * argument), *slopes])

    def values(self, angle: np.ndarray) -> np.ndarray:
        """At ξ = cos(angle)."""
        orders, angle = np.arange(self.degree + 1), angle[:, None]
        t = np.cos(orders * angle) / np.sin(angle)
        return np.hstack([t, np.sin(orders[1:] * angle) / orders[1:]])

    @property
    def asymptotic_order(self) -> int:
        """The harmonic beyond which the Bessel functions have their large-argument form."""
        bessel = max(100, 2 * self.degree**2) / (2 * np.pi * self.half)
        return int(
            self.period
            * max(6000 if self.with_slopes else 512, bessel, 20 / (self.period - 2 * self.half))
        )


class RectangleBasis:
    def __init__(self, pattern: Pattern, degrees: tuple[int, int], with_curl: bool) -> None:
        assert pattern.rectangle is not None
        left, bottom, right, top = pattern.rectangle
        self.lattice, self.degrees, self.with_curl = pattern.lattice, degrees, with_curl
        self.sides = (
            _Side(
                (left + right) / 2, (right - left) / 2, self.lattice.first, degrees[0], with_curl
            ),
            _Side(
                (bottom + top) / 2, (top - bottom) / 2, self.lattice.second, degrees[1], with_curl
            ),
        )
        m, n = np.mgrid[: degrees[0] + 1, : degrees[1] + 1].reshape(2, -1)[:, 1:]
        along_x, along_y = np.flatnonzero(m), np.flatnonzero(n)
        either = np.concatenate([along_x, along_y])
        self.size, self._orders = len(either), (m[either], n[either])
        self.is_x = np.arange(self.size) < len(along_x)
        # The elements are the currents themselves, the charges t_m t_n, and each current's curl.
        x = m[either] + degrees[0] * self.is_x
        y = n[either] + degrees[1] * ~self.is_x
        curl_x, curl_y = x + (2 * degrees[0] + 1) * ~self.is_x, y + (2 * degrees[1] + 1) * self.is_x
        self.factors = (
            np.concatenate([x, m, *[curl_x] * with_curl]),
            np.concatenate([y, n, *[curl_y] * with_curl]),
        )
        functions, shape = np.arange(self.size), (len(self.factors[0]), self.size)
        slopes = -1 / np.where(self.is_x, self.sides[0].half, self.sides[1].half)
        entries = [
            (1.0 * self.is_x, functions),
            (1.0 * ~self.is_x, functions),
            (slopes, self.size + either),
        ]
        entries += [(1.0 - 2 * self.is_x, self.size + len(m) + functions)] * with_curl
        self.elements = tuple(
            sparse.csr_array((v, (rows, functions)), shape) for v, rows in entries
        )

    def spectrum(self, orders: np.ndarray, combinations: Any) -> np.ndarray:
        used = np.flatnonzero(abs(combinations).sum(axis=1))
        product = np.ones((len(used), len(orders)), complex)
        for side, factor, order in zip(self.sides, self.factors, orders.T, strict=True):
            distinct, inverse = np.unique(order, return_inverse=True)
            product *= side.transforms(2 * np.pi * distinct / side.period).T[factor[used]][
                :, inverse
            ]
        return np.stack(
            [
                (combinations[used[own]].T @ product[own]).T
                for own in (self.is_x[used], ~self.is_x[used])
            ]
        )

    def tail(self, other: "RectangleBasis", start: float) -> "_GaussianTail":
        return _GaussianTail(self, other, start)

    def mirror(self, axis: int) -> sparse.csr_array:
        return sparse.diags_array((-1.0) ** self._orders[axis], format="csr")

    def picture(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        corners, values = [], []
        for side, factor in zip(self.sides, self.factors, strict=True):
            angles = np.linspace(0, np.pi, 8 + int(60 * side.half))
            corners.append(side.centre + side.half * np.cos(angles))
            values.append(side.values((angles[1:] + angles[:-1]) / 2)[:, factor[: self.size]])
        grid = np.stack(np.meshgrid(*corners, indexing="ij"), axis=-1)
        halves = [
            np.stack([grid[:-1, :-1], middle, grid[1:, 1:]], axis=2).reshape(-1, 3, 2)
            for middle in (grid[1:, :-1], grid[:-1, 1:])
        ]
        product = np.tile((values[0][:, None] * values[1]).reshape(-1, self.size), (2, 1))
        return np.concatenate(halves), product * self.is_x, product * ~self.is_x


def chebyshev_degrees(pattern: Pattern, accuracy: Accuracy, wavelengths: float) -> tuple[int, int]:
    """Enough to follow the wave along each side, and the finest feature at its ends."""
    assert pattern.rectangle is not None
    left, bottom, right, top = pattern.rectangle
    sizes = np.array([right - left, top - bottom])
    gaps = np.array([pattern.lattice.first, pattern.lattice.second]) - sizes
    finest = np.minimum(np.minimum(sizes.min(), gaps), _FILM_SCALE)
    at_ends = accuracy.edge_order * (1 + np.sqrt(np.minimum(sizes / finest, 400)))
    along = np.pi * sizes * wavelengths
    x, y = np.ceil(np.maximum(at_ends + 0.6 * along, at_ends / 2 + along)).astype(int)
    if x * y > _MAX_DEGREE_PRODUCT:
        raise InputError(
            f"the patch needs {2 * x * y:,} currents at this electrical size and accuracy, and the "
            f"limit is {2 * _MAX_DEGREE_PRODUCT:,}. Lower the frequency or the accuracy."
        )
    return int(x), int(y)


class _GaussianTail:
    """Gaussians exp(-k²s²) separate in x and y, so each double sum is two single ones."""

    def __init__(self, first: RectangleBasis, second: RectangleBasis, start: float) -> None:
        self.first, self.second, self.start = first, second, start
        self.widths = _widths(start)
        self.static_mix = np.full(
            len(self.widths), -2 * math.log(_WIDTH_RATIO) / math.sqrt(math.pi)
        )

    def reversed(self) -> "_GaussianTail":
        return _GaussianTail(self.second, self.first, self.start)

    @staticmethod
    def kernels(start: float, wavenumber: np.ndarray) -> np.ndarray:
        return _widths(start) * np.exp(-((wavenumber[:, None] * _widths(start)) ** 2))

    def potentials(self, mixes: np.ndarray, sources: np.ndarray, tested: np.ndarray) -> np.ndarray:
        used = np.flatnonzero(sources.any(axis=1))
        if not len(used) or not len(tested):
            return np.zeros((mixes.shape[1], len(tested), sources.shape[1]))
        (x, ax, bx), (y, ay, by) = self._among(tested, used)
        grid = np.zeros((x.shape[2], sources.shape[1], y.shape[2]))
        grid[bx, :, by] = sources[used]
        found = np.empty((mixes.shape[1], len(tested), sources.shape[1]))
        for start in range(0, sources.shape[1], _COLUMNS_AT_ONCE):
            part = grid[:, start : start + _COLUMNS_AT_ONCE]
            along_y = part.reshape(-1, y.shape[2]) @ y.mT
            both = x @ along_y.reshape(len(x), x.shape[2], -1)
            mixed = np.tensordot(mixes * self.widths[:, None], both, (0, 0))
            mixed = mixed.reshape(len(found), x.shape[1], part.shape[1], y.shape[1]).swapaxes(2, 3)
            found[..., start : start + _COLUMNS_AT_ONCE] = mixed[:, ax, ay]
        return found

    def static(self, elements: sparse.csr_array) -> np.ndarray:
        used = np.flatnonzero(abs(elements).sum(axis=1))
        (x, ax, bx), (y, ay, by) = self._among(used, used)
        products = np.tensordot(x * (self.static_mix * self.widths)[:, None, None], y, (0, 0))
        return elements[used].T @ (elements[used].T @ products[ax, :, ay][:, bx, by]).T

    def _among(self, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Along x and then y: the sums that these elements need, and each one's place in them."""
        for sums, a, b in zip(
            self._side_sums, self.first.factors, self.second.factors, strict=True
        ):
            (left, row), (right, column) = (
                np.unique(f, return_inverse=True) for f in (a[rows], b[columns])
            )
            yield np.ascontiguousarray(sums[:, left][:, :, right]), row, column

    @cached_property
    def _side_sums(self) -> list[np.ndarray]:
        pairs = zip(self.first.sides, self.second.sides, strict=True)
        return [_gaussian_sums(a, b, self.start) for a, b in pairs]


def _widths(start: float) -> np.ndarray:
    return 2.2 / start * _WIDTH_RATIO ** np.arange(44)


@lru_cache(maxsize=16)
def _gaussian_sums(a: _Side, b: _Side, start: float) -> np.ndarray:
    """Σ conj(a's transforms) (b's transforms) exp(-k²s²) over one side's harmonics."""
    last = min(max(a.asymptotic_order, b.asymptotic_order), 200_000)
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
    for a_end in (-1.0, 1.0):
        for b_end in (-1.0, 1.0):
            if abs(a.centre + a_end * a.half - b.centre - b_end * b.half) < 1e-9 and a_end == b_end:
                strength = math.sqrt(a.half * b.half) / 4 * a_end**m * b_end**n
                sums[:, : a.degree + 1, : b.degree + 1] += integral[:, None, None] * strength
    return sums


def _bessel(degree: int, argument: np.ndarray) -> np.ndarray:
    """J_0 ... J_degree. The upward recurrence is quick, and stable beyond the order."""
    values = np.empty((len(argument), degree + 1))
    large = np.abs(argument) > degree + 1
    values[~large] = special.jv(np.arange(degree + 1), argument[~large, None])
    x = argument[large]
    columns = [special.j0(x), special.j1(x)]
    for order in range(1, degree):
        columns.append(2 * order / x * columns[-1] - columns[-2])
    values[large] = np.column_stack(columns[: degree + 1])
    return values
