"""Work that all angles of incidence in one plane can share."""

from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from jaxmeta.galerkin.assembly.matrix import Block, Expansion, monomial_powers, powers_in
from jaxmeta.galerkin.reduced.cache import prepared
from jaxmeta.galerkin.request import Request
from jaxmeta.numerics.arrays import with_fields


@lru_cache(maxsize=8)
def along(request: Request, azimuth: float) -> Expansion:
    """The same tables in powers of |κ| alone. In a plane of symmetry, TE and TM are solved apart too."""
    expansion, (reduced,), _ = prepared(request)
    expansion, direction = in_one_plane(expansion, azimuth), (np.cos(azimuth), np.sin(azimuth))
    (block,) = expansion.blocks
    blocks: tuple[Block, ...] = (block,)
    for index, mirror in enumerate(request.mirrors):
        halves = [
            [own.signs[:, index] == (-1 if axis == mirror else 1) for own in reduced]
            for axis in (0, 1)
        ]
        if abs(direction[mirror]) < 1e-14 and all(kept.any() for half in halves for kept in half):
            blocks = tuple(_restricted(block, half, axis) for axis, half in enumerate(halves))
    return with_fields(expansion, blocks=blocks)


def in_one_plane(expansion: Expansion, azimuth: float) -> Expansion:
    direction, (block,) = np.array([np.cos(azimuth), np.sin(azimuth)]), expansion.blocks
    matrices = tuple(_collapsed(table, direction) for table in block.matrices)
    local = tuple(None if table is None else _collapsed(table, direction) for table in block.local)
    block = with_fields(block, matrices=matrices, local=local)
    return with_fields(expansion, blocks=(block,), direction=direction)


def _collapsed(table: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return np.tensordot(shares_along(direction, table), table, 1)


def shares_along(direction: np.ndarray, table: np.ndarray) -> np.ndarray:
    """(power of |κ|, monomial of the table)."""
    powers = np.array(powers_in(table))
    degrees = [i for i, j in monomial_powers(powers.max()) if not j]
    return np.prod(direction**powers, axis=1) * np.equal.outer(degrees, powers.sum(axis=1))


def _restricted(block: Block, kept: list[np.ndarray], axis: int) -> Block:
    def cut(table: np.ndarray, a: int, b: int) -> np.ndarray:
        return np.ascontiguousarray(table[..., kept[a], :][..., kept[b]])

    parts = range(len(kept))
    pairs = combinations_with_replacement(parts, 2)
    return Block(
        tuple(cut(table, a, b) for table, (a, b) in zip(block.matrices, pairs, strict=True)),
        tuple(block.fundamental[a][axis : axis + 1, kept[a]] for a in parts),
        tuple(block.near[a][..., kept[a]] for a in parts),
        tuple(None if table is None else cut(table, a, a) for a, table in enumerate(block.local)),
        tuple(
            pair
            and tuple(
                modes_of_hole._replace(sources=modes_of_hole.sources[..., own])
                for modes_of_hole in pair
            )
            for pair, own in zip(block.hole_modes, kept, strict=True)
        ),
        (axis,),
    )
