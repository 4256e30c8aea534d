"""From a few hundred currents to the few that a solve needs, learned on random stacks.

Galerkin's method is variational: the error in S is the square of the error in the current. Stacks
that were held out decide how many currents to keep.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from jaxmeta.galerkin.candidates import Candidates
from jaxmeta.galerkin.matrix import (
    Expansion,
    Illumination,
    higher_harmonic_matrices,
    hybrid_kernels,
)
from jaxmeta.galerkin.plan import Plan
from jaxmeta.galerkin.tables import tabulate
from jaxmeta.layers.lines import Media

_BATCH = 8
_QUANTILE = 0.9  # The rest lie on resonances so sharp that no fixed tolerance holds.


@dataclass(frozen=True)
class Learned:
    """Currents on the whole basis, scaled so that strength 1 is just worth keeping."""

    vectors: np.ndarray
    duals: np.ndarray  # The same, times the energy matrix.


@dataclass(frozen=True)
class _Snapshot:
    matrix: np.ndarray
    sources: np.ndarray  # (p, sheet, axis), scaled so that sourcesᵀ currents is a change in S.
    currents: np.ndarray


def learn(
    sheets: Sequence[Candidates],
    lossy: Sequence[bool],
    blocks: Sequence[tuple[int, ...]],
    tails: dict[Any, Any],
) -> list[list[Learned]]:
    """`[block][sheet]`, for one sheet or two neighbours."""
    plan = sheets[0].currents.plan
    spaces = [sheet.orthonormal() for sheet in sheets]
    currents = [sheet.currents.combined(space) for sheet, space in zip(sheets, spaces, strict=True)]
    expansion = tabulate([((0, 1), currents)], lossy, 0, tails)
    random = np.random.default_rng(0)
    count = plan.accuracy.snapshots * (2 if plan.oblique or len(sheets) > 1 else 1)
    snapshots = [
        snapshot
        for batch in range(count // _BATCH)
        for snapshot in _solve_random_stacks(expansion, plan, lossy, random, batch % 6 == 4)
    ]
    cuts = np.cumsum([space.shape[1] for space in spaces])[:-1]
    learned = []
    for axes in blocks:
        held_out, training = snapshots[::3], snapshots[1::3] + snapshots[2::3]
        cutoff = _cutoff(_directions(training, axes, cuts), held_out, axes, plan.accuracy.tolerance)
        directions_of_sheets = _directions(snapshots, axes, cuts)
        ranked = np.sort(np.concatenate([strengths for _, strengths in directions_of_sheets]))[::-1]
        cutoff = min(cutoff, max(0.999 * ranked[: plan.least_currents][-1], 1e-3 * cutoff))
        block = []
        for sheet, space, (directions, strengths) in zip(
            sheets, spaces, directions_of_sheets, strict=True
        ):
            kept = max(1, int((strengths >= cutoff / 2).sum()))
            vectors = space @ (directions[:, :kept] * strengths[:kept] / cutoff)
            block.append(Learned(vectors, sheet.energy @ vectors))
        learned.append(block)
    return learned


def _directions(
    snapshots: Sequence[_Snapshot], axes: tuple[int, ...], cuts: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each sheet's principal currents, and their root-mean-square strengths."""
    currents = np.hstack([s.currents[..., axes].reshape(len(s.currents), -1) for s in snapshots])
    # One very sharp resonance must not crowd out the ordinary stacks.
    norms = np.linalg.norm(currents, axis=0)
    currents = currents / np.maximum(1, norms / (np.quantile(norms, 0.9) + 1e-30))
    columns = np.hstack([currents.real, currents.imag]) / np.sqrt(len(snapshots))
    return [linalg.svd(part, full_matrices=False)[:2] for part in np.split(columns, cuts)]


def _cutoff(
    directions: Sequence[tuple[np.ndarray, np.ndarray]],
    held_out: Sequence[_Snapshot],
    axes: tuple[int, ...],
    tolerance: float,
) -> float:
    """The greatest strength at which the directions can be cut and still meet the tolerance."""
    strengths = np.concatenate([strength for _, strength in directions])
    order = np.argsort(-strengths)
    order = order[strengths[order] > 1e-3 * tolerance * min(1, strengths.max())]
    space = linalg.block_diag(*(vectors for vectors, _ in directions))[:, order].astype(complex)
    size = len(space)
    sources = np.stack([s.sources[..., axes].reshape(size, -1) for s in held_out])
    exact = sources.mT @ np.stack([s.currents[..., axes].reshape(size, -1) for s in held_out])
    matrices, sources = np.stack([space.T @ s.matrix @ space for s in held_out]), space.T @ sources

    def error(kept: int) -> float:
        reduced = np.linalg.solve(matrices[:, :kept, :kept], sources[:, :kept])
        errors = np.abs(sources[:, :kept].mT @ reduced - exact).max(axis=(1, 2))
        return float(np.quantile(errors, _QUANTILE))

    too_few, enough = 0, len(order)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if error(middle) <= tolerance else (middle, enough)
    ranked = strengths[order]
    return float(np.sqrt(ranked[enough - 1] * ranked[min(enough, len(order) - 1)]))


def _solve_random_stacks(
    expansion: Expansion,
    plan: Plan,
    lossy: Sequence[bool],
    random: np.random.Generator,
    grounded: bool,
) -> list[_Snapshot]:
    media, planes, light = _random_stacks(plan, len(lossy), random, grounded)
    resistances = [10 ** random.uniform(-5, 0.5, _BATCH) if loss else None for loss in lossy]
    (matrices,) = higher_harmonic_matrices(expansion, media, planes, light, resistances)
    # The fundamental's impedance is taken as at normal incidence, which is close enough to train on.
    kernel: np.ndarray = np.array(
        hybrid_kernels(media, planes, expansion.apertures, np.zeros((1, _BATCH)))
    )
    coupling = linalg.block_diag(*expansion.blocks[0].fundamental)
    snapshots = []
    for point in range(_BATCH):
        fundamental = kernel[:, :, 0, 0, point]
        matrix = matrices[..., point] + coupling.T @ (np.kron(fundamental, np.eye(2)) @ coupling)
        sources = coupling.T * np.repeat(np.sqrt(np.abs(np.diag(fundamental).real)), 2)
        shape = (len(matrix), -1, 2)
        currents = np.linalg.solve(matrix, sources)
        snapshots.append(_Snapshot(matrix, sources.reshape(shape), currents.reshape(shape)))
    return snapshots


def _random_stacks(
    plan: Plan, sheets: int, random: np.random.Generator, grounded: bool
) -> tuple[Media, tuple[int, ...], Illumination]:
    """Two layers on each side of every sheet, from films to slabs, at any frequency in reach."""
    shape = (2 * sheets + 2, _BATCH)
    planes = tuple(range(2, shape[0], 2))
    permittivity = np.where(random.random(shape) < 0.25, 1, 13 ** random.random(shape))
    thickness = 10 ** random.uniform(-4, -0.3, shape)
    thickness[[0, -1]] = 10 ** random.uniform(-2, -0.3, (2, _BATCH))
    if sheets > 1:
        spacing = plan.least_spacing * (0.3 / plan.least_spacing) ** random.random(_BATCH)
        thickness[2:4] = spacing * random.uniform(0.1, 1, (2, _BATCH))
    loss = 10 ** random.uniform(-3, -1, shape)
    outer = np.ones((1, _BATCH))

    size = plan.reach.size * random.uniform(0.01, 1, _BATCH) ** 1.3
    wavenumber = 2 * np.pi * size / np.sqrt(permittivity.max(axis=0))
    shift = np.minimum(wavenumber, plan.largest_shift) * np.sin(
        random.uniform(0, np.pi / 2, _BATCH)
    )
    azimuth = random.uniform(0, 2 * np.pi, _BATCH)
    media = Media(
        np.vstack([outer, permittivity * (1 - 1j * loss), outer]),
        np.ones((shape[0] + 2, _BATCH)),
        thickness * wavenumber,
        grounded,
    )
    return (
        media,
        planes,
        Illumination(wavenumber, shift * np.array([np.cos(azimuth), np.sin(azimuth)])),
    )
