"""The response of pixel sheets, and exactly what flipping each pixel would make it.

The matrix is kept with the rooftops that lie on metal pivoted out, and the ports' own block is then the
response. Switching a few rooftops on or off is one more small pivot. So one inverse gives the effect of
every pixel, and at its full size where a derivative would give only its slope.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Complex, Float
from scipy.linalg import blas

from jaxmeta.design.optimizing.drawing.grid import PixelGrid
from jaxmeta.design.optimizing.drawing.rooftops import Parity
from jaxmeta.numerics.arrays import Array, library
from jaxmeta.numerics.devices import on_device, uses_device
from jaxmeta.numerics.linear import solve_each

_FLIPS_BEFORE_REFRESHING = 300  # Each leaves a little rounding in the inverse.


class PivotedMatrix:
    """The currents of one symmetry, at some points that share it."""

    def __init__(
        self,
        grid: PixelGrid,
        parity: Parity,
        filled: Sequence[tuple[Complex[np.ndarray, "n n"], Float[np.ndarray, "port n"]]],
    ) -> None:
        whole = np.array([np.block([[z, c.T], [c, 0 * c @ c.T]]) for z, c in filled])
        self.whole: Array = jax.device_put(whole) if uses_device() else whole
        self.ports = np.arange(len(parity.first), whole.shape[1])
        before = np.stack([np.roll(grid.bit_of, 1, axis) for axis in (1, 2)], axis=1)
        after = np.stack([grid.bit_of] * 2, axis=1)
        self.ends = np.array([before.ravel()[parity.first], after.ravel()[parity.first]])
        meets = (self.ends[:, None] == np.arange(grid.count)[:, None]).any(axis=0)
        # For each bit, the currents that it touches, and then others as padding.
        self.touched = np.argsort(~meets, axis=1, kind="stable")[:, : meets.sum(axis=1).max()]

    def solved(self, bits: np.ndarray) -> Complex[np.ndarray, "point port port"]:
        """The response of one pattern, on its metal alone."""
        on = _chosen(np.arange(self.ends.shape[1]), bits[self.ends].all(axis=0))
        return np.asarray(_run(_gain, self.whole, *on, self.ports))

    def start(self, bits: np.ndarray) -> None:
        self.bits, self._flips, self.pivoted = bits.copy(), 0, self.whole.copy()
        self._pivot(np.arange(self.ends.shape[1]), bits[self.ends].all(axis=0))

    def after_flips(self) -> Complex[np.ndarray, "point bit port port"]:
        switched = self._switched(np.arange(len(self.touched)))
        found = -np.asarray(self.pivoted[:, None, self.ports[0] :, self.ports[0] :])
        found, counts = np.repeat(found, len(switched), axis=1), switched.sum(axis=1)
        # On the host, bits that switch as many currents go together, and need no padding.
        kinds = 1 + 0 * counts if uses_device() else counts
        for kind in np.unique(kinds[kinds > 0]):
            bits = np.flatnonzero(kinds == kind)
            own = _chosen(self.touched[bits], switched[bits])
            found[:, bits] += np.asarray(_run(_gain, self.pivoted, *own, self.ports))
        return found

    def flip(self, bit: int) -> None:
        switched = self._switched(np.array([bit]))[0]
        self.bits[bit] ^= True
        self._flips += 1
        if self._flips < _FLIPS_BEFORE_REFRESHING:
            self._pivot(self.touched[bit], switched)
        else:
            self.start(self.bits)

    def _pivot(self, currents: np.ndarray, is_on: np.ndarray) -> None:
        if is_on.any():
            self.pivoted = _run(_exchanged, self.pivoted, *_chosen(currents, is_on))

    def _switched(self, flipped: np.ndarray) -> np.ndarray:
        """For each flip, which of the currents that it touches go on or off."""
        ends = self.ends[:, self.touched[flipped]]
        was_on = self.bits[ends].all(axis=0)
        return was_on != (self.bits[ends] ^ (ends == flipped[:, None])).all(axis=0)


def _chosen(currents: np.ndarray, is_on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that are on. A device needs fixed shapes, so there the others stay, behind a mask."""
    if uses_device():
        return currents, is_on
    currents = currents[is_on].reshape(*currents.shape[:-1], -1)
    return currents, np.ones(currents.shape, bool)


def _run(function: Callable, *arrays: Array) -> Array:
    return on_device(function, *arrays) if uses_device() else function(*arrays)


def _pivot_block(matrices: Array, own: Array, is_on: Array) -> Array:
    block = matrices[:, own[..., None], own[..., None, :]]
    both = is_on[..., None] & is_on[..., None, :]
    return library(matrices).where(both, block, np.eye(own.shape[-1]))


def _gain(matrices: Array, own: Array, is_on: Array, ports: Array) -> Array:
    """M[ports, own] M[own, own]⁻¹ M[own, ports], for each row of `own`."""
    sources = matrices[:, own[..., None], ports] * is_on[..., None]
    moved = solve_each(_pivot_block(matrices, own, is_on), sources)
    return matrices[:, ports[:, None], own[..., None, :]] @ moved


def _exchanged(matrices: Array, own: Array, is_on: Array) -> Array:
    """M - (M E + E) (Eᵀ M E)⁻¹ (Eᵀ M - Eᵀ) trades the currents E for their fields. Twice undoes it."""
    xp, picked = library(matrices), own[:, None] == np.arange(matrices.shape[1])
    columns, rows = (
        matrices[:, :, own] + picked.T,
        (matrices[:, own] - 1.0 * picked) * is_on[:, None],
    )
    rows = solve_each(_pivot_block(matrices, own, is_on), rows)
    if xp is not np:
        return matrices - columns @ rows
    for matrix, left, right in zip(matrices, columns, rows, strict=True):
        blas.zgemm(-1, right.T, left.T, 1, matrix.T, overwrite_c=True)
    return matrices
