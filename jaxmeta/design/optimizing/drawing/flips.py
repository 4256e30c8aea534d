"""The response of pixel sheets, and exactly what flipping each pixel would make it.

The matrix is kept with the rooftops that lie on metal pivoted out, and the ports' own block is then the
response. Switching a few rooftops on or off is one more small pivot. So one inverse gives the effect of
every pixel, and at its full size where a derivative would give only its slope.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float
from scipy.linalg import blas

from jaxmeta.design.optimizing.drawing.grid import PixelGrid
from jaxmeta.design.optimizing.drawing.rooftops import Parity

_FLIPS_BEFORE_REFRESHING = 300  # Each leaves a little rounding in the inverse.


class PivotedMatrix:
    """The currents of one symmetry, at some points that share it."""

    def __init__(
        self,
        grid: PixelGrid,
        parity: Parity,
        filled: Sequence[tuple[Complex[np.ndarray, "n n"], Float[np.ndarray, "port n"]]],
    ) -> None:
        self.matrices, self.coupling = (np.array(own) for own in zip(*filled, strict=True))
        before = np.stack([np.roll(grid.bit_of, 1, axis) for axis in (1, 2)], axis=1)
        after = np.stack([grid.bit_of] * 2, axis=1)
        self.ends = np.array([before.ravel()[parity.first], after.ravel()[parity.first]])
        meets = (self.ends[:, None] == np.arange(grid.count)[:, None]).any(axis=0)
        # For each bit, the currents that it touches, and then others as padding.
        self.touched = np.argsort(~meets, axis=1, kind="stable")[:, : meets.sum(axis=1).max()]

    def solved(self, bits: np.ndarray) -> Complex[np.ndarray, "point port port"]:
        """The response of one pattern, on its metal alone."""
        on = np.flatnonzero(bits[self.ends].all(axis=0))
        coupling = self.coupling[..., on]
        return coupling @ np.linalg.solve(self.matrices[:, on[:, None], on], coupling.mT)

    def start(self, bits: np.ndarray) -> None:
        self.bits, self._flips = bits.copy(), 0
        size = self.matrices.shape[1]
        self.pivoted = np.pad(self.matrices, [(0, 0), *[(0, self.coupling.shape[1])] * 2])
        self.pivoted[:, size:, :size], self.pivoted[:, :size, size:] = (
            self.coupling,
            self.coupling.mT,
        )
        self._pivot(np.flatnonzero(bits[self.ends].all(axis=0)))

    def after_flips(self) -> Complex[np.ndarray, "point bit port port"]:
        switched, pivoted = self._switched(np.arange(len(self.touched))), self.pivoted
        ports = slice(self.matrices.shape[1], None)
        found = np.repeat(-pivoted[:, None, ports, ports], len(switched), axis=1)
        counts = switched.sum(axis=1)
        for count in np.unique(counts[counts > 0]):
            bits = np.flatnonzero(counts == count)
            own = self.touched[bits][switched[bits]].reshape(-1, count)
            moved = np.linalg.solve(
                pivoted[:, own[..., None], own[:, None]], pivoted[:, own, ports]
            )
            found[:, bits] += pivoted.mT[:, own, ports].mT @ moved
        return found

    def flip(self, bit: int) -> None:
        own = self.touched[bit, self._switched(np.array([bit]))[0]]
        self.bits[bit] ^= True
        self._flips += 1
        if self._flips < _FLIPS_BEFORE_REFRESHING:
            self._pivot(own)
        else:
            self.start(self.bits)

    def _pivot(self, own: np.ndarray) -> None:
        """Trade these currents for their fields. Doing so twice undoes it."""
        for matrix in self.pivoted if len(own) else ():
            rows = matrix[own]
            inverse = np.linalg.inv(rows[:, own])
            columns = matrix[:, own] @ inverse
            blas.zgemm(-1, rows.T, columns.T, 1, matrix.T, overwrite_c=True)
            matrix[own], matrix[:, own] = -inverse @ rows, columns
            matrix[own[:, None], own] = inverse

    def _switched(self, flipped: np.ndarray) -> np.ndarray:
        """For each flip, which of the currents that it touches go on or off."""
        ends = self.ends[:, self.touched[flipped]]
        was_on = self.bits[ends].all(axis=0)
        return was_on != (self.bits[ends] ^ (ends == flipped[:, None])).all(axis=0)
