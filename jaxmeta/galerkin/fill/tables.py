"""The matrices that depend on geometry alone, and that the layers' impedances later multiply."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.galerkin.assembly.local import Part
from jaxmeta.galerkin.assembly.matrix import Block, Expansion, monomial_powers
from jaxmeta.galerkin.fill.holes import thick_unknowns
from jaxmeta.galerkin.fill.sums import PairSums
from jaxmeta.galerkin.fill.unknowns import Currents, Unknowns, thin_unknowns
from jaxmeta.galerkin.request import Request
from jaxmeta.numerics.threads import in_parallel
from jaxmeta.structure.pattern import Pattern

_MAX_BYTES = 4e9
_COLUMNS_AT_ONCE = 48

Sheets = Sequence[Sequence[Unknowns]]  # For each sheet, its one or two sets of unknowns.


def unknowns_of(
    pattern: Pattern, basis: Any, request: Request, axes: tuple[int, ...]
) -> list[Unknowns]:
    if pattern.thickness:
        return thick_unknowns(pattern, basis, request, axes)
    return [thin_unknowns(pattern, basis, request, axes)]


def sheets_of(request: Request, bases: Sequence[Any], axes: tuple[int, ...]) -> Sheets:
    """Sheets with one pattern share their unknowns."""
    pairs = list(zip(request.patterns, bases, strict=True))
    made = {pair: unknowns_of(*pair, request, axes) for pair in dict.fromkeys(pairs)}
    return [made[pair] for pair in pairs]


def parts_of(sheets: Sheets) -> tuple[Part, ...]:
    parts: list[Part] = []
    for sheet, own in enumerate(sheets):
        face = len(parts)
        for unknowns in own:
            parity = unknowns.role.parity
            parts.append(
                Part(unknowns.role, sheet, ((face, 1), (face + 1, parity))[: 1 + abs(parity)])
            )
    return tuple(parts)


def expansion_of(request: Request, sheets: Sheets, blocks: Sequence[Block]) -> Expansion:
    plan, parts = request.plan, parts_of(sheets)
    return Expansion(
        wavenumbers=plan.nodes if plan.oblique else np.concatenate([plan.rings[0], plan.nodes]),
        near_wavevectors=plan.wavevectors[plan.near],
        blocks=tuple(blocks),
        parts=parts,
        apertures=tuple(part.role.magnetic for part in parts),
        oblique=plan.oblique,
        twinned=request.blocks == ((0,),),
        posts=tuple(post._replace(last=plan.tail_start) for post in request.posts),
        listed_wavevectors=plan.wavevectors[1:] if request.posts else None,
    )


def require_room(request: Request, sizes: Sequence[int]) -> None:
    """For the tables of so many currents on each part."""
    plan = request.plan
    terms = len(monomial_powers(plan.accuracy.angle_degree + 2)) if plan.oblique else 1
    rows = 2 * terms * plan.node_count + (0 if plan.oblique else 2 * len(plan.rings[0]))
    if 8 * rows * sum(a * b for a, b in combinations_with_replacement(sizes, 2)) > _MAX_BYTES:
        raise InputError(
            f"preparing these sheets would pass the limit of {_MAX_BYTES / 1e9:g} GB. "
            "Lower the accuracy, the frequency or the number of sheets."
        )


def tabulate(
    request: Request,
    sheets: Sheets,
    axes: tuple[int, ...],
    vectors: Sequence[np.ndarray],
    potentials: Sequence[Any],
) -> Block:
    """For these combinations of each part's unknowns."""
    plan, parts = request.plan, parts_of(sheets)
    unknowns = [one for sheet in sheets for one in sheet]
    pairs = list(combinations_with_replacement(range(len(parts)), 2))
    require_room(request, [own.shape[1] for own in vectors])
    combined = {
        one: one.combined(own) for one, own in dict(zip(unknowns, vectors, strict=True)).items()
    }
    currents = [combined[one] for one in unknowns]
    keys = [
        (unknowns[a], unknowns[b], request.within_range(parts[a].sheet, parts[b].sheet))
        for a, b in pairs
    ]
    sums = {key: PairSums(*key, plan) for key in dict.fromkeys(keys)}

    def table(key: tuple[Unknowns, Unknowns, bool]) -> np.ndarray:
        return sums[key].table(combined[key[0]], combined[key[1]], plan.accuracy.angle_degree)

    tables = dict(zip(sums, in_parallel(table, sums), strict=True))
    local = [local_table(one, own, own) for one, own in zip(unknowns, vectors, strict=True)]
    return block_of(request, currents, [tables[key] for key in keys], local, potentials, axes)


def block_of(
    request: Request,
    currents: Sequence[Currents],
    matrices: Sequence[np.ndarray],
    local: Sequence[np.ndarray | None],
    potentials: Sequence[Any],
    axes: tuple[int, ...],
) -> Block:
    return Block(
        matrices=tuple(matrices),
        fundamental=tuple(own.field(slice(1))[list(axes), 0].real for own in currents),
        near=tuple(own.field(own.unknowns.plan.near) for own in currents),
        local=tuple(local),
        hole_modes=tuple(
            chosen and own.unknowns.hole_modes.tables(own.coefficients, chosen)
            for own, chosen in zip(currents, potentials, strict=True)
        ),
        axes=axes,
        listed=tuple(own.field(slice(1, None)) for own in currents if request.posts),
    )


def local_table(unknowns: Unknowns, rows: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """(monomial, term, p, q), with the terms in the order of `local_weights`."""
    if not unknowns.operators:
        return None
    chunks = np.array_split(columns, columns.shape[1] // _COLUMNS_AT_ONCE + 1, axis=1)
    tables = [
        np.concatenate([operator.table(rows, chunk) for chunk in chunks], axis=-1)
        for operator in unknowns.operators.values()
    ]
    monomials = max(map(len, tables))
    return np.concatenate(
        [np.pad(t, [(0, monomials - len(t))] + [(0, 0)] * 3) for t in tables], axis=1
    )
