"""Several sparse matrices of interactions in space, each of shorter range than the last.

Rows that lie close together meet nearly the same columns. So they are multiplied as small dense blocks,
at the speed of BLAS, which is over ten times that of a sparse product.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse, spatial

from jaxmeta.numerics.arrays import Array, library
from jaxmeta.numerics.devices import on_device, resident, uses_device

_ROWS_TOGETHER = 48
_SOURCES_AT_ONCE = 32  # On a device, where each new number of them would need a compile.


class _Rows(NamedTuple):
    """Some neighbouring rows of every matrix."""

    columns: Int[Array, " column"]  # Those that the most matrices meet come first.
    stacks: list[Float[Array, "matrix row column"]]

    def mixed(self, mixes: Array, sources: Array) -> Float[Array, "mix row source"]:
        xp, near, rows = library(self, sources), sources[self.columns], self.stacks[0].shape[1]
        each = [
            own.reshape(len(own) * rows, own.shape[-1]) @ near[: own.shape[-1]]
            for own in self.stacks
        ]
        together = mixes.T @ xp.concatenate(each).reshape(len(mixes), -1)
        return together.reshape(len(together), rows, -1)


class NestedMatrices:
    def __init__(
        self, matrices: Sequence[sparse.csr_array], places: Float[np.ndarray, "row 2"]
    ) -> None:
        self.size, self.is_sent = len(places), uses_device()
        order = spatial.KDTree(places).indices
        self.runs = np.array_split(order, 2 ** int(np.log2(max(1, self.size / _ROWS_TOGETHER))))
        self.blocks: Any = [
            _dense([own[run] for own in matrices], self.is_sent) for run in self.runs
        ]
        if self.is_sent:
            self.blocks = resident(jax.tree.map(_padded, *self.blocks))

    def mixed(
        self, mixes: Float[np.ndarray, "matrix mix"], sources: Float[np.ndarray, "column source"]
    ) -> Float[np.ndarray, "mix row source"]:
        """Σ_i mixes[i] · matrix_i @ sources."""
        found = np.empty((mixes.shape[1], self.size, sources.shape[1]))
        products = (
            _on_device(self.blocks, mixes, sources)
            if self.is_sent
            else (block.mixed(mixes, sources) for block in self.blocks)
        )
        for rows, product in zip(self.runs, products, strict=True):
            found[:, rows] = product[:, : len(rows)]
        return found


def _dense(parts: Sequence[sparse.csr_array], one_by_one: bool) -> _Rows:
    depth = np.zeros(parts[0].shape[1], int)
    for index, part in enumerate(parts, start=1):
        depth[part.indices] = index
    columns = np.argsort(-depth, kind="stable")[: np.count_nonzero(depth)]
    widths = np.array([np.count_nonzero(depth > index) for index in range(len(parts))])
    # Those of about one width are stacked, since each call has a cost of its own.
    octaves = np.log2((widths[0] + 1) / (widths + 1)).astype(int)
    groups = np.arange(len(parts)) if one_by_one else octaves
    position, stacks = np.empty_like(depth), []
    position[columns] = np.arange(len(columns))
    for members in (np.flatnonzero(groups == group) for group in np.unique(groups)):
        stacks.append(np.zeros((len(members), parts[0].shape[0], widths[members[0]])))
        for block, part in zip(stacks[-1], (parts[i] for i in members.tolist()), strict=True):
            moved = part.data, position[part.indices], part.indptr
            sparse.csr_array(moved, block.shape).toarray(out=block)
    return _Rows(columns, stacks)


def _padded(*arrays: np.ndarray) -> np.ndarray:
    """Stacked, with zeros to fill each to the largest."""
    shape = np.max([own.shape for own in arrays], axis=0)
    found = np.zeros((len(arrays), *shape), arrays[0].dtype)
    for slot, own in zip(found, arrays, strict=True):
        slot[tuple(map(slice, own.shape))] = own
    return found


def _on_device(
    blocks: _Rows, mixes: np.ndarray, sources: np.ndarray
) -> Float[np.ndarray, "block mix row source"]:
    count = sources.shape[1]
    runs = 1 + (max(count, 1) - 1) // _SOURCES_AT_ONCE
    padded = np.pad(sources, ((0, 0), (0, runs * _SOURCES_AT_ONCE - count)))
    found = [on_device(_every_block, blocks, mixes, own) for own in np.hsplit(padded, runs)]
    return np.concatenate(found, axis=-1)[..., :count]


_every_block = jax.vmap(_Rows.mixed, (0, None, None))
