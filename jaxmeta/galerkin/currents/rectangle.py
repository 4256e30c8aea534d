"""Chebyshev currents on a rectangle, which have the right singularity at each edge.

Along each side, with ξ from -1 to 1, there are two families: t_n = T_n(ξ) / √(1 - ξ²), and
s_n = √(1 - ξ²) U_(n-1)(ξ) / n, whose slope is -t_n. Then Jx = s_m t_n and Jy = t_m s_n.
The paper's single profile is Jy = t_0 s_1.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from jaxmeta._errors import InputError
from jaxmeta.structure.accuracy import Accuracy
from jaxmeta.structure.pattern import Pattern

_MAX_DEGREE_PRODUCT = 2600
_FILM_SCALE = 0.02  # Resolved near every edge, for the sake of thin films.


@dataclass(frozen=True)
class _Side:
    """Functions along one side, in the order t_0 ... t_degree, s_1 ... s_degree."""

    centre: float
    half: float
    period: float
    degree: int

    def transforms(self, wavenumber: np.ndarray) -> np.ndarray:
        argument = wavenumber * self.half
        argument = np.where(argument == 0, 1e-30, argument)[:, None]
        orders = np.arange(self.degree + 1)
        t = np.pi * np.array([1, 1j, -1, -1j])[orders % 4] * _bessel(self.degree, argument[:, 0])
        factor = self.half * np.exp(1j * wavenumber * self.centre) / math.sqrt(self.period)
        return factor[:, None] * np.hstack([t, t[:, 1:] / (1j * argument)])

    def values(self, angle: np.ndarray) -> np.ndarray:
        """At ξ = cos(angle)."""
        orders, angle = np.arange(self.degree + 1), angle[:, None]
        t = np.cos(orders * angle) / np.sin(angle)
        return np.hstack([t, np.sin(orders[1:] * angle) / orders[1:]])

    @property
    def asymptotic_order(self) -> int:
        """The harmonic beyond which the Bessel functions have their large-argument form."""
        bessel = max(100, 2 * self.degree**2) / (2 * np.pi * self.half)
        return int(self.period * max(512, bessel, 20 / (self.period - 2 * self.half)))


class RectangleBasis:
    def __init__(self, pattern: Pattern, degrees: tuple[int, int], centred: bool) -> None:
        """`centred` keeps only the functions that a normally incident wave excites."""
        assert pattern.rectangle is not None
        left, bottom, right, top = pattern.rectangle
        self.sides = (
            _Side((left + right) / 2, (right - left) / 2, pattern.lattice.first, degrees[0]),
            _Side((bottom + top) / 2, (top - bottom) / 2, pattern.lattice.second, degrees[1]),
        )
        m, n = np.mgrid[: degrees[0] + 1, : degrees[1] + 1].reshape(2, -1)
        wanted = (m + n) % 2 == 1 if centred else m + n > 0
        m, n = m[wanted], n[wanted]
        along_x, along_y = np.flatnonzero(m), np.flatnonzero(n)
        self.size = len(along_x) + len(along_y)
        # The elements are the currents themselves, followed by the charges t_m t_n.
        self.factors = (
            np.concatenate([degrees[0] + m[along_x], m[along_y], m]),
            np.concatenate([n[along_x], degrees[1] + n[along_y], n]),
        )
        functions = np.arange(self.size)
        self.is_x = functions < len(along_x)
        slopes = -1 / np.where(self.is_x, self.sides[0].half, self.sides[1].half)
        charges = self.size + np.concatenate([along_x, along_y])
        shape = (self.size + len(m), self.size)
        self.elements = (
            sparse.csr_array((1.0 * self.is_x, (functions, functions)), shape),
            sparse.csr_array((1.0 * ~self.is_x, (functions, functions)), shape),
            sparse.csr_array((slopes, (charges, functions)), shape),
        )

    def spectrum(self, wavevectors: np.ndarray) -> np.ndarray:
        product = np.ones((len(wavevectors), self.size), complex)
        for side, factor, wavenumber in zip(self.sides, self.factors, wavevectors.T, strict=True):
            distinct, inverse = np.unique(wavenumber, return_inverse=True)
            product *= side.transforms(distinct)[:, factor[: self.size]][inverse]
        return np.stack([product * self.is_x, product * ~self.is_x])

    def tail(self, other: "RectangleBasis", start: float) -> "_GaussianTail":
        return _GaussianTail(self, other, start)

    def overlap(self) -> None:
        return None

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
        self.first, self.second = first, second
        self.widths = 2.2 / start * 0.7 ** np.arange(44)

    def kernels(self, wavenumber: np.ndarray) -> np.ndarray:
        return self.widths * np.exp(-((wavenumber[:, None] * self.widths) ** 2))

    def matrix(self, weights: np.ndarray) -> np.ndarray:
        x, y = self._side_sums
        products = np.tensordot(x * (weights * self.widths)[:, None, None], y, (0, 0))
        (ax, ay), (bx, by) = self.first.factors, self.second.factors
        return products[ax, :, ay][:, bx, by]

    @cached_property
    def _side_sums(self) -> list[np.ndarray]:
        pairs = zip(self.first.sides, self.second.sides, strict=True)
        return [_gaussian_sums(a, b, self.widths) for a, b in pairs]


def _gaussian_sums(a: _Side, b: _Side, widths: np.ndarray) -> np.ndarray:
    """Σ conj(a's transforms) (b's transforms) exp(-k²s²) over one side's harmonics."""
    last = min(max(a.asymptotic_order, b.asymptotic_order), 200_000)
    spacing = 2 * np.pi / a.period
    wavenumber = spacing * np.arange(last + 1)
    first = a.transforms(wavenumber)
    second = first if a == b else b.transforms(wavenumber)
    damping = 2 * np.exp(-((wavenumber * widths[:, None]) ** 2))
    damping[:, 0] = 1
    first, second = (np.vstack([values.real, values.imag]) for values in (first, second))
    sums = np.stack([(first.T * np.tile(row, 2)) @ second for row in damping])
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
