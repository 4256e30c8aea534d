"""Rao-Wilton-Glisson currents: a unit flux across each side that two triangles share."""

import numpy as np
from scipy import sparse

from jaxmeta.galerkin.currents.short_range import ShortRangeTail
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.meshing import periodic


class TriangleBasis:
    def __init__(self, triangles: np.ndarray, lattice: Lattice) -> None:
        self.triangles, self.lattice = triangles, lattice
        self.areas = periodic.areas(triangles)
        sides = periodic.sides(triangles)
        labels = periodic.identify(sides.mean(axis=1), lattice)
        _, first, sharing = np.unique(labels, return_index=True, return_counts=True)
        every = np.arange(len(sides))
        sign = np.where(first[labels] == every, 1.0, -1.0)
        self.edges = sides[first]
        self.size = int((sharing == 2).sum())

        # A side's own current is (r - opposite corner) / 2A, and leaves through that side.
        self._side_to_edge = sparse.csr_array((sign, (every, labels)))
        self._outflow = self._side_to_edge[:, np.flatnonzero(sharing == 2)]
        self._sum_sides = sparse.csr_array((np.ones(len(sides)), (every // 3, every)))
        self.incidence = (self._sum_sides @ self._side_to_edge).T
        mean = (triangles.mean(axis=1, keepdims=True) - triangles).reshape(-1, 2)
        twice_area = np.repeat(2 * self.areas, 3)
        jx, jy, divergence = (
            self._sum_sides @ sparse.diags_array(values / twice_area) @ self._outflow
            for values in (mean[:, 0], mean[:, 1], 2.0)
        )
        self.elements = jx, jy, divergence

    def spectrum(self, wavevectors: np.ndarray) -> np.ndarray:
        """From the divergence and the curl, both of which reduce to integrals along edges."""
        span = self.edges[:, 1] - self.edges[:, 0]
        charge_jump = (self.incidence @ self.elements[2]).T.tocsr()
        mean_jump, slope_jump = self._tangential_jumps()
        wavenumber = np.linalg.norm(wavevectors, axis=1)
        radius = np.where(wavenumber > 0, wavenumber, 1)
        along = wavevectors / radius[:, None]

        phase = np.exp(1j * (self.edges.mean(axis=1) @ wavevectors.T))
        x = span @ wavevectors.T / 2
        safe = np.where(np.abs(x) > 1e-3, x, 1)
        sinc = np.sinc(x / np.pi)
        moment = np.where(np.abs(x) > 1e-3, (sinc - np.cos(x)) / safe, x / 3 - x**3 / 30)
        outward = -periodic.left_of(span) @ along.T
        longitudinal = charge_jump @ (outward * sinc * phase) / radius**2
        transverse = (mean_jump @ (sinc * phase) + 1j * (slope_jump @ (moment * phase))) / (
            1j * radius
        )
        across = periodic.left_of(along)
        spectrum = np.stack(
            [(longitudinal * along[:, i] + transverse * across[:, i]).T for i in (0, 1)]
        )
        for i in (0, 1):
            spectrum[i, wavenumber == 0] = self.areas @ self.elements[i]
        return spectrum / np.sqrt(self.lattice.area)

    def _tangential_jumps(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The jump in (J · edge vector) at each edge's middle, and its change out to the end."""
        sides = periodic.sides(self.triangles)
        span = sides[:, 1] - sides[:, 0]
        jx, jy, divergence = (self._sum_sides.T @ values for values in self.elements)
        lever = sides.mean(axis=1) - np.repeat(self.triangles.mean(axis=1), 3, axis=0)
        diagonal = sparse.diags_array
        middle = (
            diagonal(span[:, 0]) @ jx
            + diagonal(span[:, 1]) @ jy
            + diagonal((lever * span).sum(axis=1) / 2) @ divergence
        )
        slope = diagonal((span * span).sum(axis=1) / 4) @ divergence
        return (middle.T @ abs(self._side_to_edge)).tocsr(), (slope.T @ self._side_to_edge).tocsr()

    def tail(self, other: "TriangleBasis", start: float) -> ShortRangeTail:
        return ShortRangeTail(self, other, start)

    def overlap(self) -> sparse.csr_array:
        spread = ((self.triangles - self.triangles.mean(axis=1, keepdims=True)) ** 2).sum(
            axis=(1, 2)
        )
        weights = self.areas, self.areas, self.areas * spread / 48
        return sum(
            values.T @ sparse.diags_array(weight) @ values
            for values, weight in zip(self.elements, weights, strict=True)
        )

    def picture(self) -> tuple[np.ndarray, sparse.csr_array, sparse.csr_array]:
        return self.triangles, self.elements[0], self.elements[1]
