"""Tables as flat vectors, padded with idle currents to one size so that one kernel serves every outline."""

from itertools import combinations_with_replacement

import jax
import numpy as np

from jaxmeta.galerkin.assembly.local import HoleModes
from jaxmeta.galerkin.assembly.matrix import Block, Expansion
from jaxmeta.galerkin.fill.holes import potential_count
from jaxmeta.galerkin.reduced.oblique import in_one_plane, shares_along
from jaxmeta.numerics.arrays import Array, join, with_fields


class Packing:
    def __init__(self, own: Expansion, azimuth: float | None, slack: bool) -> None:
        self.azimuth = azimuth
        self.sizes = tuple(
            tuple(size + slack * (1 + size // 8) for size in block.sizes) for block in own.blocks
        )
        self.template = self._padded(own)
        self.size = len(self.flat(own))

    def flat(self, expansion: Expansion) -> np.ndarray:
        leaves = jax.tree.leaves(self._padded(expansion).blocks)
        return np.concatenate([np.ascontiguousarray(leaf).ravel().view(float) for leaf in leaves])

    def expansion(self, flat: Array) -> Expansion:
        """Along any leading axes."""
        leaves, structure = jax.tree.flatten(self.template.blocks)
        found, start = [], 0
        for leaf in leaves:
            part = flat[..., start : (start := start + leaf.nbytes // 8)]
            part = join(part[..., ::2], part[..., 1::2]) if np.iscomplexobj(leaf) else part
            found.append(part.reshape(*flat.shape[:-1], *leaf.shape))
        return with_fields(self.template, blocks=jax.tree.unflatten(structure, found))

    def transposed(self, cotangent: np.ndarray, like: Expansion) -> tuple[Block, ...]:
        """Weights on a flat vector, as weights on the tables that it was made from."""
        blocks, direction = self.expansion(cotangent).blocks, self.template.direction
        if direction is not None:
            matrices, local = jax.tree.map(
                lambda given, own: np.tensordot(shares_along(direction, own), given, (0, 0)),
                *((block.matrices, block.local) for block in (blocks[0], like.blocks[0])),
            )
            blocks = (with_fields(blocks[0], matrices=matrices, local=local),)
        return jax.tree.map(
            lambda given, own: given[tuple(map(slice, own.shape))], blocks, like.blocks
        )

    def _padded(self, expansion: Expansion) -> Expansion:
        if self.azimuth is not None:
            expansion = in_one_plane(expansion, self.azimuth)
        return with_fields(expansion, blocks=tuple(map(_padded, expansion.blocks, self.sizes)))


def _padded(block: Block, sizes: tuple[int, ...]) -> Block:
    def grown(values: np.ndarray, *last: int) -> np.ndarray:
        found = np.zeros((*values.shape[: -len(last)], *last), values.dtype)
        found[tuple(map(slice, values.shape))] = values
        return found

    def grown_modes(modes_of_hole: HoleModes, size: int) -> HoleModes:
        count = potential_count(size)
        idle = np.diag(np.arange(count) >= len(modes_of_hole.mass))
        stiffness, mass = (grown(values, count, count) for values in modes_of_hole[1:])
        return HoleModes(grown(modes_of_hole.sources, count, size), stiffness, mass + idle)

    matrices = []
    for (a, b), table in zip(
        combinations_with_replacement(range(len(sizes)), 2), block.matrices, strict=True
    ):
        matrices.append(grown(table, sizes[a], sizes[b]))
        idle = np.arange(table.shape[-1], sizes[a] if a == b else 0)
        matrices[-1][0, 0, -1, idle, idle] = 1
    return Block(
        tuple(matrices),
        tuple(map(grown, block.fundamental, sizes)),
        tuple(map(grown, block.near, sizes)),
        tuple(
            None if table is None else grown(table, n, n)
            for table, n in zip(block.local, sizes, strict=True)
        ),
        tuple(
            pair and tuple(grown_modes(modes_of_hole, n) for modes_of_hole in pair)
            for pair, n in zip(block.hole_modes, sizes, strict=True)
        ),
        block.axes,
        tuple(map(grown, block.listed, sizes)),
    )
