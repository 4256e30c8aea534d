"""The kernel at the far harmonics, from its values at a few of them.

This is the empirical interpolation method (Barrault, Maday, Nguyen and Patera, 2004), which makes the
operator affine. A greedy search picks the few training kernels that span all the others. Pivoted QR then
picks as many harmonics, the *nodes*, at which to match them:

    |G|ᵖ g(G + κ) ≈ Σ_j u_j(G) |G_j|ᵖ g(G_j + κ).

It is the paper's "approximating orders", carried to any accuracy and to any angle. The cardinal functions
u_j are real, so that a lossless stack stays exactly lossless.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxmeta.galerkin.fill.harmonics import Harmonics
from jaxmeta.galerkin.fill.tail import tail_importance, tail_samples
from jaxmeta.galerkin.model.matrix import kernels_at, potential_kernels, squared_at_nodes
from jaxmeta.galerkin.model.tables import UnknownKind, UnknownSet, pairs_among
from jaxmeta.galerkin.problem import Problem
from jaxmeta.layers.kernels import Environment
from jaxmeta.numerics.arrays import with_fields
from jaxmeta.numerics.sequences import spread

FREQUENCY_STEP = 1e-4  # Relative. The interpolation holds this far from a training point too.
_FEWEST_CANDIDATES = 48
_MOST_SNAPSHOTS = 256
_NUDGED, _NUDGE = 24, 0.05


class Interpolation(NamedTuple):
    nodes: Float[np.ndarray, "node 2"]
    follows_angle: Float[np.ndarray, " node"]
    listed: Float[np.ndarray, "sign harmonic node"]  # u_j at G and, if κ is not 0, at -G.
    tail: Float[np.ndarray, "sample node"]

    def squared_nodes(self, transverse: np.ndarray) -> Float[np.ndarray, "node point"]:
        return squared_at_nodes(self.nodes, self.follows_angle, transverse)


def powers_between(test: UnknownKind, source: UnknownKind) -> tuple[int, int]:
    """The p for which g_J and g_ρ fall as 1 / kᵖ at large k."""
    return (1, 1) if test.magnetic == source.magnetic else (0, 2)


def interpolation_for(
    problem: Problem, sets: Sequence[UnknownSet], harmonics: Harmonics, tolerance: float
) -> Interpolation:
    """Good to a relative `tolerance` at the problem's training points."""
    first_far = max(1, harmonics.count_below(problem.near_limit * (1 + 1e-9)))
    if problem.is_oblique:
        far = np.stack([harmonics.wavevectors, -harmonics.wavevectors], axis=1)[first_far:]
        near, far = np.empty((0, 2)), far.reshape(-1, 2)
    else:
        radii = harmonics.wavenumbers.round(9)
        _, first, ring = np.unique(radii, return_index=True, return_inverse=True)
        near, far = np.split(harmonics.wavevectors[first[1:]], [ring[first_far - 1]])

    samples = tail_samples(harmonics.tail_start)[: 0 if harmonics.box else None]
    candidates = _Candidates(
        np.vstack([far, np.outer(samples, [1, 0])]),
        np.append(np.ones(len(far)), 0 * samples),
        np.append(np.ones(len(far)), tail_importance()[: len(samples)] ** 1.5),
    )
    chosen, cardinal = _cardinal_functions(candidates, _snapshot_points(problem), sets, tolerance)

    # Each ring of near harmonics is a node that stands for itself alone.
    cardinal = linalg.block_diag(np.eye(len(near)), cardinal)
    on_list, on_tail = np.split(cardinal, [len(near) + len(far)])
    if problem.is_oblique:
        by_sign = on_list.reshape(len(far) // 2, 2, len(chosen)).swapaxes(0, 1)
        listed = np.pad(by_sign, ((0, 0), (first_far, 0), (0, 0)))
    else:
        listed = np.pad(on_list, ((1, 0), (0, 0)))[None, ring]
    nodes = np.vstack([near, candidates.wavevectors[chosen]])
    follows_angle = np.append(np.ones(len(near)), candidates.follows_angle[chosen])
    return Interpolation(nodes, follows_angle, listed, on_tail)


@dataclass(frozen=True)
class _Candidates:
    """For nodes, by rising wavenumber."""

    wavevectors: Float[np.ndarray, "candidate 2"]
    follows_angle: Float[np.ndarray, " candidate"]
    importance: Float[np.ndarray, " candidate"]

    def __len__(self) -> int:
        return len(self.importance)

    def thinned(self, count: int) -> "_Candidates":
        """The lowest, where the kernel changes most, and then ever fewer."""
        listed = int(self.follows_angle.sum())
        lower = np.geomspace(count / 4, count / 4 + listed, 3 * count // 4)[:-1] - count / 4
        upper = np.arange(listed, len(self), 4 * len(self) // (len(self) - listed + count) + 5)
        kept = np.unique([*range(min(count // 4, listed)), *lower.astype(int)[:listed], *upper])
        return _Candidates(self.wavevectors[kept], self.follows_angle[kept], self.importance[kept])

    def snapshots(
        self, environment: Environment, sets: Sequence[UnknownSet]
    ) -> Float[np.ndarray, "kernel point candidate"]:
        """The real and imaginary parts of every |G|ᵖ g, relative to the sets' own kernels."""
        squared = squared_at_nodes(self.wavevectors, self.follows_angle, environment.transverse)
        kernels, radii = kernels_at(sets, environment, squared), np.hypot(*self.wavevectors.T)
        scaled = {}
        for a, b in pairs_among(len(sets)):
            weights = radii ** np.array(powers_between(sets[a].kind, sets[b].kind))[:, None]
            both = potential_kernels(kernels[a][b], squared, sets[a], sets[b])
            scaled[a, b] = np.array(both).mT * weights[:, None]
        sizes = [np.abs(scaled[a, a]).min(axis=-1, keepdims=True) for a in range(len(sets))]
        relative = [
            values
            / (
                np.sqrt(sizes[a] * sizes[b])
                if sets[a].kind.magnetic == sets[b].kind.magnetic
                else 1
            )
            for (a, b), values in scaled.items()
        ]
        parts = [part for values in relative for part in (values.real, values.imag)]
        return np.concatenate(parts) * self.importance


def _snapshot_points(problem: Problem) -> Environment:
    """Training points, and some beside them. A kernel's derivative is matched only if those span it."""
    training = problem.training[spread(len(problem.training), _MOST_SNAPSHOTS)]
    points = training.joined(
        training[spread(len(training), 8)].at_scaled_frequency(1 + 100 * FREQUENCY_STEP)
    )
    if not problem.is_differentiated:
        return points
    some, random = (
        training[np.linspace(0, len(training) - 1, _NUDGED).astype(int)],
        np.random.default_rng(0),
    )
    nudged = {
        name: values * random.uniform(1 - _NUDGE, 1, values.shape)
        for name in ("permittivity", "permeability", "phase_thickness")
        for values in [getattr(some.media, name)]
    }
    return points.joined(with_fields(some, media=with_fields(some.media, **nudged)))


def _cardinal_functions(
    candidates: _Candidates, training: Environment, sets: Sequence[UnknownSet], tolerance: float
) -> tuple[np.ndarray, Float[np.ndarray, "candidate node"]]:
    """Which candidates are nodes, and each one's u_j. Few snapshots are needed at every candidate."""
    if not len(candidates):
        return np.empty(0, int), np.empty((0, 0))
    count = _FEWEST_CANDIDATES
    while True:
        few = candidates.thinned(count)
        spanning = _spanning_rows(few.snapshots(training, sets).reshape(-1, len(few)), tolerance)
        if 2 * len(spanning) < len(few) or count > 4 * len(candidates):
            break
        count *= 2
    kernel, point = np.divmod(spanning, len(training))
    points, place = np.unique(point, return_inverse=True)
    space = linalg.qr(
        candidates.snapshots(training[points], sets)[kernel, place].T, mode="economic"
    )[0]
    chosen = np.sort(linalg.qr(space.T, mode="r", pivoting=True)[1][: len(spanning)])
    cardinal = linalg.solve(space[chosen].T, space.T).T
    return chosen, cardinal * candidates.importance[chosen] / candidates.importance[:, None]


def _spanning_rows(rows: np.ndarray, tolerance: float) -> list[int]:
    """By Gram-Schmidt with pivoting, until every row is within an RMS `tolerance` of their span."""
    chosen: list[int] = []
    least = tolerance**2 * rows.shape[1]
    while len(chosen) < rows.shape[1]:
        energies = np.einsum("ij,ij->i", rows, rows)
        if energies.max() < least:
            break
        chosen.append(int(energies.argmax()))
        direction = rows[chosen[-1]] / np.sqrt(energies.max())
        rows = linalg.blas.dger(-1.0, direction, rows @ direction, a=rows.T, overwrite_a=True).T
    return chosen
