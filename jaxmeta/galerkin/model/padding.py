"""Tables padded to a few sizes, so that one compiled program serves many patterns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmeta.galerkin.model.tables import HoleModes, ReducedModel, SymmetryBlock, pairs_among
from jaxmeta.numerics.arrays import with_fields

Sizes = tuple[tuple[int, ...], ...]  # For each block, the number of vectors of each set.


def largest_sizes(models: Sequence[ReducedModel]) -> Sizes:
    """Rounded up, so that each of the models fits."""
    by_block = zip(*(model.blocks for model in models), strict=True)
    return tuple(
        tuple(map(rounded_up, np.max([b.sizes for b in blocks], axis=0).tolist()))
        for blocks in by_block
    )


def with_room(model: ReducedModel) -> ReducedModel:
    """For the vectors that the same sheets need with other dimensions. A single profile needs none."""
    sizes = [
        [rounded_up(3 * n // 2 + 4) if n > 1 else n for n in block.sizes] for block in model.blocks
    ]
    return with_fields(model, blocks=resized(model.blocks, sizes))


def rounded_up(count: int) -> int:
    """To one of four steps in each octave."""
    step = 2 ** max(0, count.bit_length() - 3)
    return -(-count // step) * step


def in_few_sizes(model: ReducedModel) -> ReducedModel:
    """With its vectors rounded up, and an even number of nodes."""
    nodes, extra = len(model.nodes), len(model.nodes) % 2

    def with_idle_nodes(table: np.ndarray) -> np.ndarray:
        by_node = np.split(table, len(table) // nodes)
        return np.concatenate([np.pad(tables, ((0, extra), (0, 0), (0, 0))) for tables in by_node])

    blocks = resized(model.blocks, largest_sizes([model]))
    return with_fields(
        model,
        nodes=np.pad(model.nodes, ((0, extra), (0, 0)), "edge"),
        follows_angle=np.pad(model.follows_angle, (0, extra), "edge"),
        blocks=tuple(with_fields(b, tables=tuple(map(with_idle_nodes, b.tables))) for b in blocks),
    )


def resized(
    blocks: Sequence[SymmetryBlock], sizes: Sequence[Sequence[int]]
) -> tuple[SymmetryBlock, ...]:
    """Each set gains idle vectors at its front, or loses its weakest. Any leading axes are kept."""
    return tuple(map(_resized, blocks, sizes))


def _resized(block: SymmetryBlock, sizes: Sequence[int]) -> SymmetryBlock:
    def hole_modes(modes: HoleModes, size: int) -> HoleModes:
        count, kept = potential_count(size), modes.mass.shape[-1]
        # The strongest potentials come first.
        sources, stiffness, mass = (
            modes.sources[..., ::-1, :],
            *(m[..., ::-1, ::-1] for m in modes[1:]),
        )
        return HoleModes(
            _with_ends(sources, count, size)[..., ::-1, :],
            _with_ends(stiffness, count, count)[..., ::-1, ::-1],
            _with_ends(mass, count, count)[..., ::-1, ::-1] + np.diag(np.arange(count) >= kept),
        )

    is_used = np.split(1 - block.is_padding, np.cumsum(block.sizes)[:-1], axis=-1)
    pairs = zip(block.tables, pairs_among(len(sizes)), strict=True)
    return SymmetryBlock(
        tuple(_with_ends(table, sizes[a], sizes[b]) for table, (a, b) in pairs),
        tuple(map(_with_ends, block.spectra, sizes)),
        tuple(
            t if t is None else _with_ends(t, n, n) for t, n in zip(block.local, sizes, strict=True)
        ),
        tuple(
            both and tuple(hole_modes(modes, n) for modes in both)
            for both, n in zip(block.hole_modes, sizes, strict=True)
        ),
        1 - np.concatenate(list(map(_with_ends, is_used, sizes)), axis=-1),
        block.axes,
    )


def potential_count(fields: int) -> int:
    """For a thick hole at an angle. Each field needs its own, or the many crowd out the few that matter."""
    return max(40, 3 * fields // 2)


def _with_ends(values: np.ndarray, *lengths: int) -> np.ndarray:
    """Its last axes at these lengths, aligned at their ends."""
    padded = np.zeros((*values.shape[: -len(lengths)], *lengths), values.dtype)
    common: Any = (
        ...,
        *(slice(-n, None) for n in np.minimum(lengths, values.shape[-len(lengths) :])),
    )
    padded[common] = values[common]
    return padded
