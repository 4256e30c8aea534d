"""The response of pixel sheets, and exactly what flipping each pixel would make it.

A rooftop that leaves the metal is switched off by a large resistance. A flip changes a few of those, so
Woodbury's identity gives its whole effect from the inverse that is already known: the derivative by
every pixel, at its full size.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float
from scipy.linalg import blas

from jaxmeta.design.drawing.grid import Grid
from jaxmeta.design.drawing.rooftops import Parity

_OPEN = 1e6  # Times a rooftop's own impedance.
_FLIPS_BEFORE_REFRESHING = 300  # Each leaves a little rounding in the inverse.


class Block:
    """The currents of one symmetry, at some points that share it."""

    def __init__(
        self,
        grid: Grid,
        parity: Parity,
        filled: Sequence[tuple[Complex[np.ndarray, "n n"], Float[np.ndarray, "port n"]]],
    ) -> None:
        self.matrices, self.coupling = (np.array(own) for own in zip(*filled, strict=True))
        self.open = _OPEN * np.abs(self.matrices.diagonal(0, 1, 2)).max(axis=1, keepdims=True)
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
        self.inverse = np.empty_like(self.matrices)
        is_off = ~bits[self.ends].all(axis=0)
        for inverse, matrix, resistance in zip(self.inverse, self.matrices, self.open, strict=True):
            inverse[...] = np.linalg.inv(matrix + np.diag(resistance * is_off))
        self.left, self.right = self.coupling @ self.inverse, self.inverse @ self.coupling.mT

    def after_flips(self) -> Complex[np.ndarray, "point bit port port"]:
        every = np.arange(len(self.touched))
        switched = self._switched(every)
        now = self.coupling @ self.right
        found = np.repeat(now[:, None], len(every), axis=1)
        # Most flips switch few of the currents that they touch, and many switch none.
        counts = np.count_nonzero(switched, axis=1)
        widths = np.minimum(2 ** np.ceil(np.log2(counts + 1e-9)).clip(0), switched.shape[1])
        for width in np.unique(widths[counts > 0]).astype(int):
            bits = np.flatnonzero((widths == width) & (counts > 0))
            order = np.argsort(switched[bits] == 0, axis=1, kind="stable")[:, :width]
            own, change = (np.take_along_axis(a[bits], order, 1) for a in (self.touched, switched))
            change = (self.open[..., None] * change)[..., None]
            system = np.eye(width) + change * self.inverse[:, own[:, :, None], own[:, None]]
            moved = np.linalg.solve(system, change * self.right[:, own])
            found[:, bits] -= self.left.mT[:, own].mT @ moved
        return found

    def flip(self, bit: int) -> None:
        switched = self._switched(np.array([bit]))[0]
        own, switched = self.touched[bit, switched != 0], switched[switched != 0]
        self.bits[bit] ^= True
        self._flips += 1
        if self._flips >= _FLIPS_BEFORE_REFRESHING:
            return self.start(self.bits)
        for point, inverse in enumerate(self.inverse if len(own) else ()):
            core = np.linalg.inv(np.diag(1 / (self.open[point] * switched)) + inverse[own][:, own])
            columns, rows = inverse[:, own] @ core, inverse[own]
            self.left[point] -= self.left[point][:, own] @ core @ rows
            self.right[point] -= columns @ self.right[point, own]
            blas.zgemm(-1, rows.T, columns.T, 1, inverse.T, overwrite_c=True)

    def _switched(self, flipped: np.ndarray) -> np.ndarray:
        """For each flip, 1 where a current that it touches goes off and -1 where one comes on."""
        ends = self.ends[:, self.touched[flipped]]
        was_on = self.bits[ends].all(axis=0)
        return was_on.astype(int) - (self.bits[ends] ^ (ends == flipped[:, None])).all(axis=0)
