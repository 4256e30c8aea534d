"""From a few hundred currents to the few that a solve needs, learned on random stacks.

Galerkin's method is variational: the error in S is the square of the error in the current. Stacks
that were held out decide how many currents to keep.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from jaxmeta.galerkin.fill.tables import require_room
from jaxmeta.galerkin.reduced.enrichment import Enrichment, ReducedBasis
from jaxmeta.galerkin.reduced.residuals import ReducedSolution
from jaxmeta.galerkin.reduced.stacks import random_setting
from jaxmeta.numerics.devices import heavy_product, heavy_solve
from jaxmeta.numerics.threads import in_parallel

_GROWN_ON = 16  # Stacks in each round.
_MOST_ROUNDS = 14
_AT_ONCE = 16
_QUANTILE = 0.9  # The rest lie on resonances so sharp that no fixed tolerance holds.
_BAND_MARGIN = 1.3
_STRONGEST = 10.0  # Currents on close sheets can be huge and all but cancel.
_FAINT_ENERGY = 0.5  # A resonant current holds several times this.

Directions = list[tuple[np.ndarray, np.ndarray]]  # For each part: currents, and their strengths.


def grow(enrichment: Enrichment, random: np.random.Generator) -> float:
    """Until a round leaves the answers as they were. Returns how far the last one moved them."""
    request, quiet_rounds = enrichment.request, 0
    for _ in range(_MOST_ROUNDS):
        setting = random_setting(request, _GROWN_ON, random)
        moved = float(np.quantile(enrichment.improve(setting, request.tolerance), _QUANTILE))
        quiet_rounds += moved < request.tolerance / 2
        # About half of these are kept, or more, so a refusal need not wait for the learning.
        halves = [len(own.owners) // 2 for own in enrichment.reduced_bases]
        require_room(replace(request, purpose="solving"), halves)
        if quiet_rounds > request.is_thorough:
            break
    return moved


def learn(enrichment: Enrichment, random: np.random.Generator) -> list[np.ndarray]:
    """For each part, combinations of its reduced basis, scaled so that strength 1 is just worth keeping."""
    request, tolerance = enrichment.request, enrichment.request.tolerance
    count = request.accuracy.snapshots * (1 if request.is_specific else 2)
    expansion = enrichment.expansion()
    settings = [random_setting(request, _AT_ONCE, random) for _ in range(-(-count // _AT_ONCE))]
    held = max(1, len(settings) // 3)

    def solved(index: int) -> tuple:
        solution = ReducedSolution(expansion, settings[index])
        kept = solution if index < held else None
        return enrichment.emphasis(solution), enrichment.weighted(solution), kept

    *found, solutions = zip(*in_parallel(solved, range(len(settings))), strict=True)
    emphasis, snapshots = map(np.concatenate, found)
    snapshots *= emphasis[:, None, None]
    training = _directions(snapshots[held * _AT_ONCE :], enrichment.reduced_bases)
    cutoff = _cutoff(training, solutions[:held], tolerance, emphasis)
    directions = _directions(snapshots, enrichment.reduced_bases)
    cutoff /= 2 if request.is_thorough and request.grounded else 1
    may_resonate = (
        np.linalg.norm(snapshots, axis=1).max(axis=1) / emphasis
    ).max() ** 2 > _FAINT_ENERGY
    if may_resonate and (not request.form.rectangles or request.is_thorough):
        # Narrow traces need few currents on average, but more at their sharp resonances.
        ranked = np.sort(np.concatenate([strengths for _, strengths in directions]))[::-1]
        least = ranked[: round(0.7 * request.accuracy.cells_per_period)][-1]
        cutoff = min(cutoff, max(0.999 * least, 1e-3 * cutoff))
    return [vectors * strengths / cutoff for vectors, strengths in directions]


def kept_currents(
    reduced_basis: ReducedBasis, learned: Sequence[np.ndarray], most: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Combinations of the unknowns that are worth keeping, and the subspace that each is in."""
    unknowns = reduced_basis.unknowns
    wanted = np.hstack(
        [np.pad(own, ((0, len(reduced_basis.owners) - len(own)), (0, 0))) for own in learned]
    )
    each = [
        _principal(wanted[reduced_basis.owners == index]) for index in range(len(unknowns.slices))
    ]
    ranked = np.sort(np.concatenate([strengths for _, strengths in each]))[::-1]
    count = min(max(1, int((ranked >= 1).sum())), most or len(ranked))
    highest = 2 * np.pi * unknowns.plan.reach.size * _BAND_MARGIN
    while True:
        kept = []
        for index, (vectors, strengths) in enumerate(each):
            own, chosen = unknowns.slices[index], vectors[:, strengths >= ranked[count - 1]]
            chosen = reduced_basis.vectors[own, reduced_basis.owners == index] @ chosen
            pure = unknowns.metrics[index].purified(chosen, highest) if chosen.size else chosen
            kept.append(np.pad(pure, ((own.start, len(reduced_basis.vectors) - own.stop), (0, 0))))
        sizes = [vectors.shape[1] for vectors in kept]
        if most is None or sum(sizes) <= most or count == 1:
            return np.hstack(kept)[:, :most], np.repeat(range(len(kept)), sizes)[:most]
        count = max(1, count - (sum(sizes) - most))


def _directions(snapshots: np.ndarray, reduced_bases: Sequence[ReducedBasis]) -> Directions:
    """The principal currents within each subspace, and their root-mean-square strengths."""
    currents = np.hstack(list(snapshots))
    # One very sharp resonance must not crowd out the ordinary stacks.
    norms = np.linalg.norm(currents, axis=0)
    currents = currents / np.maximum(1, norms / min(np.quantile(norms, 0.9) + 1e-30, _STRONGEST))
    columns = np.hstack([currents.real, currents.imag]) / np.sqrt(len(snapshots))
    found = []
    for reduced_basis, part in zip(
        reduced_bases,
        np.split(columns, np.cumsum([len(s.owners) for s in reduced_bases])[:-1]),
        strict=True,
    ):
        vectors, strengths = np.zeros((len(part), len(part))), np.zeros(len(part))
        for index in np.unique(reduced_basis.owners):
            own = np.flatnonzero(reduced_basis.owners == index)
            vectors[np.ix_(own, own)], strengths[own] = _principal(part[own])
        found.append((vectors, strengths))
    return found


def _principal(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = linalg.eigh(columns @ columns.T, driver="evd")
    return vectors, np.sqrt(np.maximum(values, 0))


def _cutoff(
    directions: Directions,
    held_out: Sequence[ReducedSolution],
    tolerance: float,
    emphasis: np.ndarray,
) -> float:
    """The greatest strength at which the directions can be cut and still meet the tolerance."""
    strengths = np.concatenate([strength for _, strength in directions])
    order = np.argsort(-strengths)
    order = order[strengths[order] > 1e-3 * tolerance * min(1, strengths.max())]
    space = linalg.block_diag(*(vectors for vectors, _ in directions))[:, order]
    posts = held_out[0].on_posts.shape[1]  # Their unknowns are always kept, and so come first.
    space = np.roll(linalg.block_diag(space, np.eye(posts)), posts, axis=1) if posts else space

    def projected(solution: ReducedSolution) -> tuple[np.ndarray, ...]:
        matrices = solution.matrices
        for _ in range(2):
            matrices = heavy_product(space.T, np.ascontiguousarray(matrices).view(float))
            matrices = matrices.view(complex).mT
        return matrices, space.T @ solution.sources, space.T @ solution.tests, solution.reactions

    systems = in_parallel(projected, held_out)

    def error(kept: int) -> float:
        kept += posts

        def of(system: tuple[np.ndarray, ...]) -> np.ndarray:
            matrices, sources, tests, exact = system
            reduced = heavy_solve(matrices[:, :kept, :kept], sources[:, :kept])
            return np.abs(tests[:, :kept].mT @ reduced - exact).max(axis=(1, 2))

        errors = np.concatenate(in_parallel(of, systems))
        return float(np.quantile(errors * emphasis[: len(errors)] ** 2, _QUANTILE))

    too_few, enough = 0, len(order)
    while enough - too_few > 1 + enough // 40:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if error(middle) <= tolerance else (middle, enough)
    ranked = strengths[order]
    return float(np.sqrt(ranked[enough - 1] * ranked[min(enough, len(order) - 1)]))
