"""All the work on a group of sheets that depends on geometry alone."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from jaxmeta.galerkin.assembly.matrix import Expansion
from jaxmeta.galerkin.fill import tables
from jaxmeta.galerkin.fill.unknowns import Unknowns
from jaxmeta.galerkin.reduced import selection
from jaxmeta.galerkin.reduced.enrichment import Enrichment, ReducedBasis
from jaxmeta.galerkin.request import Request
from jaxmeta.numerics.threads import in_parallel, one_blas_thread


class Reduced(NamedTuple):
    """The few currents that were kept of one part's unknowns."""

    vectors: np.ndarray
    signs: np.ndarray  # (p, mirror): what each mirror multiplies each current's field by.
    potentials: tuple[np.ndarray, ...] | None  # For thick metal at an angle.


class Prepared(NamedTuple):
    expansion: Expansion
    reduced: tuple[tuple[Reduced, ...], ...]  # [block][part].
    unsettled: float  # How far the last round of learning moved S. Large if it did not converge.


@one_blas_thread()
def prepare(request: Request) -> Prepared:
    bases, blocks, reduced, unsettled = request.bases(), [], [], 0.0
    for index, axes in enumerate(request.blocks):
        sheets = tables.sheets_of(request, bases, axes)
        most = request.most_currents[index] if request.most_currents else None
        kept, moved = _reduced(request, sheets, axes, most)
        reduced.append(kept)
        unsettled = max(unsettled, moved)
        blocks.append(_tabulated(request, sheets, axes, reduced[-1]))
        for unknowns in chain.from_iterable(sheets):
            unknowns.release()
    return Prepared(tables.expansion_of(request, sheets, blocks), tuple(reduced), unsettled)


def refilled(
    request: Request, bases: Sequence[Any], reduced: Sequence[Sequence[Reduced]]
) -> Expansion:
    """The tables of the same combinations, on bases that have been moved to other outlines."""
    blocks = []
    for axes, kept in zip(request.blocks, reduced, strict=True):
        sheets = tables.sheets_of(request, bases, axes)
        blocks.append(_tabulated(request, sheets, axes, kept))
    return tables.expansion_of(request, sheets, blocks)


def _tabulated(
    request: Request, sheets: tables.Sheets, axes: tuple[int, ...], kept: Sequence[Reduced]
) -> Any:
    return tables.tabulate(
        request, sheets, axes, [own.vectors for own in kept], [own.potentials for own in kept]
    )


def _reduced(
    request: Request, sheets: tables.Sheets, axes: tuple[int, ...], most: Sequence[int] | None
) -> tuple[tuple[Reduced, ...], float]:
    """The sheets are learned together. Those with one pattern keep the same currents."""
    every = [unknowns for sheet in sheets for unknowns in sheet]
    if request.patterns[0].single:
        strength = np.abs(every[0].whole.field(slice(None))).max()
        return (Reduced(np.array([[1 / strength]]), np.empty((1, 0)), None),), 0.0
    reduced_bases = {
        reduced_basis.unknowns: reduced_basis
        for reduced_basis in in_parallel(ReducedBasis, dict.fromkeys(every))
    }
    learned: dict[Unknowns, list[np.ndarray]] = {unknowns: [] for unknowns in reduced_bases}
    enrichment = Enrichment(
        replace(request, purpose="learning"),
        [[reduced_bases[unknowns] for unknowns in sheet] for sheet in sheets],
        axes,
    )
    random = np.random.default_rng(0)
    moved = selection.grow(enrichment, random)
    for reduced_basis, directions in zip(
        enrichment.reduced_bases, selection.learn(enrichment, random), strict=True
    ):
        learned[reduced_basis.unknowns].append(
            directions / np.sqrt(enrichment.reduced_bases.count(reduced_basis))
        )

    kept = {}
    for unknowns, reduced_basis in reduced_bases.items():
        limit = most and min(
            size for size, part in zip(most, every, strict=True) if part is unknowns
        )
        vectors, owners = selection.kept_currents(reduced_basis, learned[unknowns], limit or None)
        signs = np.array([space.signs for space in unknowns.subspaces])[owners]
        potentials = unknowns.hole_modes and unknowns.hole_modes.potentials(
            unknowns.embedding @ vectors
        )
        kept[unknowns] = Reduced(vectors, signs, potentials)
    return tuple(kept[unknowns] for unknowns in every), moved
