"""Sheets between prepared ones, which makes a pattern's dimensions differentiable."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import equinox as eqx
import jax
import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.galerkin.matrix import Block, Expansion
from jaxmeta.numerics.arrays import Array


class Blend(eqx.Module):
    """The sheets' immittances add with these weights. Unlike S, those are smooth at resonance."""

    expansions: Expansion  # Every array has the prepared sheet as its first axis.
    periods: Array
    weights: Array


def stacked(expansions: Sequence[Expansion]) -> Expansion:
    """Padded with idle currents to one size, so that one compiled kernel serves them all."""
    structures = {str(jax.tree.structure(e)) + str(e.wavenumbers.shape) for e in expansions}
    if len(structures) > 1:
        raise InputError(
            "the pattern changes its symmetry or its number of harmonics within these bounds. Narrow them."
        )
    sizes = [
        np.max([[values.shape[-1] for values in block.fundamental] for block in blocks], axis=0)
        for blocks in zip(*(expansion.blocks for expansion in expansions), strict=True)
    ]
    # Rounding up makes it likely that the next round's sheets need no new compile.
    sizes = [np.where(size > 2, -(-size // 4) * 4, 2) for size in sizes]
    padded = [
        eqx.tree_at(lambda e: e.blocks, e, tuple(map(_padded, e.blocks, sizes))) for e in expansions
    ]
    return jax.tree.map(lambda *values: np.stack(values), *padded)


def _padded(block: Block, sizes: np.ndarray) -> Block:
    def grown(values: np.ndarray, *last: int) -> np.ndarray:
        shape = (*values.shape[: -len(last)], *last)
        return np.pad(
            values, [(0, new - old) for new, old in zip(shape, values.shape, strict=True)]
        )

    matrices = []
    pairs = combinations_with_replacement(range(len(sizes)), 2)
    for (a, b), table in zip(pairs, block.matrices, strict=True):
        matrices.append(grown(table, sizes[a], sizes[b]))
        idle = np.arange(table.shape[-1], sizes[a] if a == b else 0)
        matrices[-1][0, 0, -1, idle, idle] = 1
    return Block(
        tuple(matrices),
        tuple(map(grown, block.fundamental, sizes)),
        tuple(map(grown, block.near, sizes)),
        tuple(
            None if o is None else grown(o, n, n)
            for o, n in zip(block.overlaps, sizes, strict=True)
        ),
        block.axes,
    )
