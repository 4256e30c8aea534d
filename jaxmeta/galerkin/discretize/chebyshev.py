"""Entire-domain Chebyshev currents on a rectangle, which have the right singularity at each edge.

Along each side, with ξ from -1 to 1, there are two families: t_n = T_n(ξ) / √(1 - ξ²), and
s_n = √(1 - ξ²) U_(n-1)(ξ) / n, whose derivative is -t_n. Then Jx = s_m t_n and Jy = t_m s_n.
The paper's single profile is Jy = t_0 s_1.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from scipy import sparse, special

from jaxmeta.structure.pattern import Pattern


@dataclass(frozen=True)
class Side:
    """The functions along one side: t_0 ... t_degree, s_1 ... s_degree, and then any dt_n/dx."""

    centre: float
    half: float
    period: float
    degree: int
    with_derivatives: bool

    def transforms(self, wavenumber: np.ndarray) -> Complex[np.ndarray, "wavenumber function"]:
        """∫ f exp(jkx) dx / √period. That of t_n is π jⁿ J_n(ka), for a half-width a."""
        argument = wavenumber * self.half
        argument = np.where(argument == 0, 1e-30, argument)[:, None]
        orders = np.arange(self.degree + 1)
        t = np.pi * np.array([1, 1j, -1, -1j])[orders % 4] * _bessel(self.degree, argument[:, 0])
        derivatives = [-1j * wavenumber[:, None] * t] if self.with_derivatives else []
        factor = self.half * np.exp(1j * wavenumber * self.centre) / math.sqrt(self.period)
        return factor[:, None] * np.hstack([t, t[:, 1:] / (1j * argument), *derivatives])

    def values(self, angle: np.ndarray) -> Float[np.ndarray, "angle function"]:
        """Each t_n and s_n at ξ = cos(angle)."""
        orders, angle = np.arange(self.degree + 1), angle[:, None]
        t = np.cos(orders * angle) / np.sin(angle)
        return np.hstack([t, np.sin(orders[1:] * angle) / orders[1:]])


class ChebyshevBasis:
    """Its elements are products of one function along each side, which `factors` lists."""

    def __init__(self, pattern: Pattern, degrees: tuple[int, int], with_curl: bool) -> None:
        self.lattice, self.degrees, self.with_curl = pattern.lattice, degrees, with_curl
        periods = self.lattice.first, self.lattice.second
        self.sides = tuple(
            Side((low + high) / 2, (high - low) / 2, period, degree, with_curl)
            for low, high, period, degree in zip(*pattern.box, periods, degrees, strict=True)
        )
        m, n = np.mgrid[: degrees[0] + 1, : degrees[1] + 1].reshape(2, -1)[:, 1:]
        along_x, along_y = np.flatnonzero(m), np.flatnonzero(n)
        either = np.concatenate([along_x, along_y])
        self.size, self.orders = len(either), (m[either], n[either])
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
        divergence = -1 / np.where(self.is_x, self.sides[0].half, self.sides[1].half)
        entries = [
            (1.0 * self.is_x, functions),
            (1.0 * ~self.is_x, functions),
            (divergence, self.size + either),
        ]
        entries += [(1.0 - 2 * self.is_x, self.size + len(m) + functions)] * with_curl
        self.elements = tuple(
            sparse.csr_array((values, (rows, functions)), shape) for values, rows in entries
        )

    def spectrum(self, orders: np.ndarray, coefficients: Any) -> np.ndarray:
        used = np.flatnonzero(abs(coefficients).sum(axis=1))
        product = np.ones((len(used), len(orders)), complex)
        for side, factor, order in zip(self.sides, self.factors, orders.T, strict=True):
            distinct, inverse = np.unique(order, return_inverse=True)
            transforms = side.transforms(2 * np.pi * distinct / side.period)
            product *= transforms.T[factor[used]][:, inverse]
        along = self.is_x[used], ~self.is_x[used]
        return np.stack([(coefficients[used[rows]].T @ product[rows]).T for rows in along])

    def mirror(self, axis: int) -> sparse.csr_array:
        return sparse.diags_array((-1.0) ** self.orders[axis], format="csr")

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


def _bessel(degree: int, argument: np.ndarray) -> Float[np.ndarray, "argument order"]:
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
