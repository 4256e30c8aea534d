"""Solving some stacks on a reduced basis, and what the whole basis finds wrong with the answer."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Complex

from jaxmeta.galerkin.assembly.local import local_weights
from jaxmeta.galerkin.assembly.matrix import (
    Expansion,
    Setting,
    fundamental_matrix,
    higher_harmonic_matrices,
    kernels_at,
    near_wavevectors,
)
from jaxmeta.galerkin.assembly.posts import bordered, post_terms
from jaxmeta.galerkin.currents.basis import DIVERGENCE, X, Y
from jaxmeta.galerkin.fill.metrics import as_real
from jaxmeta.galerkin.fill.sums import PairSums
from jaxmeta.galerkin.fill.unknowns import Currents, Unknowns
from jaxmeta.layers.lines import transfer_impedances, wave_admittances
from jaxmeta.layers.surfaces import hybrid_of, te_tm_directions
from jaxmeta.numerics.devices import heavy_product, heavy_solve
from jaxmeta.numerics.threads import in_parallel

_FINE_DETAIL = 40.0  # Radians per period: a residual varies over a few cells of the mesh.

Fields = Complex[np.ndarray, "axis sign harmonic source point"]  # At +G and at -G.


class ReducedSolution:
    """One block, driven by each incident wave, so that `reactions` are changes in S."""

    def __init__(self, expansion: Expansion, setting: Setting) -> None:
        self.expansion, self.setting, (block,) = expansion, setting, expansion.blocks
        every, points = range(len(expansion.parts)), len(setting.wavenumber)
        self.cuts = np.cumsum(block.sizes)
        self.weights = [
            local_weights(part.role, setting.surfaces[part.sheet], setting.wavenumber)
            for part in expansion.parts
        ]
        axes = list(block.axes)
        directions = te_tm_directions(np.arctan2(*setting.shift[::-1]))
        if not expansion.oblique:
            directions = np.broadcast_to(np.eye(2)[axes, :, None], (len(axes), 2, points))
        waves = _incident_waves(expansion, setting)[:, :, : len(axes)]
        # (part, axis, source, point).
        drives = waves[:, None] * directions.swapaxes(0, 1)[:, None]
        self.drives = drives.reshape(len(every), 2, -1, points)

        (higher,) = higher_harmonic_matrices(expansion, setting)
        self.matrices = np.moveaxis(higher + fundamental_matrix(expansion, block, setting), -1, 0)
        self.sources = np.concatenate(
            [
                own.T @ np.moveaxis(drive[axes], -1, 0)
                for own, drive in zip(block.fundamental, self.drives, strict=True)
            ],
            axis=1,
        )
        self.tests, self.posts = self.sources, None
        if expansion.posts:
            self.posts = posts = post_terms(expansion, setting, with_fundamental=True)
            matrices = bordered(expansion, np.moveaxis(self.matrices, 0, -1), posts)
            along = (self.drives * posts.directions[:, 0, None]).sum(axis=1)
            self.matrices, self.tests, self.sources = (
                np.moveaxis(matrices, -1, 0),
                *(
                    np.concatenate([self.sources, np.einsum("fmn,fsn->nms", own, along)], axis=1)
                    for own in (posts.sources, posts.tests)
                ),
            )
        solved = heavy_solve(self.matrices, self.sources)
        self.reactions = self.tests.mT @ solved
        # Each is (point, unknown, source).
        self.currents, self.on_posts = np.split(solved, self.cuts[-1:], axis=1)

    def residuals(
        self,
        currents: Sequence[Currents],
        vectors: Sequence[np.ndarray],
        sums: Sequence[Sequence[PairSums]],
    ) -> list[Complex[np.ndarray, "unknown source point"]]:
        """For each part. `vectors` are the combinations of its unknowns that `currents` stand for."""
        solved = [
            np.moveaxis(part, 0, -1) for part in np.split(self.currents, self.cuts[:-1], axis=1)
        ]
        spectra = [_spectra(own, x) for own, x in zip(currents, solved, strict=True)]
        kernels = self._kernels

        def of_part(a: int) -> np.ndarray:
            unknowns = currents[a].unknowns
            forces = np.zeros_like(spectra[a])
            forces[:, 0, 0] = _from_field(unknowns, self.drives[a])
            if self.posts:
                along = np.einsum("mhn,nms->hsn", self.posts.fields[a], self.on_posts)
                field = _from_field(unknowns, self.posts.directions[:, :, None] * along)
                forces[:, 0] -= field[:, : forces.shape[2]]
                forces[:, 1, 1:] -= field[:, forces.shape[2] :]
            residual = -self._local(a, unknowns, _times(vectors[a], solved[a]))
            for b, other in enumerate(currents):
                pair = sums[a][b]
                forces -= self._harmonics(pair, kernels[a][b], other.unknowns, spectra[b])
                if pair.tail is not None:
                    residual -= self._tail(pair, kernels[a][b], other, solved[b])
            plus, minus = forces[:, 0], forces[:, 1]
            rows = np.stack([plus + minus, 1j * (minus - plus)], axis=2).reshape(
                -1, *forces.shape[-2:]
            )
            whole = unknowns.whole.spectrum
            return residual + _times(whole.reshape(-1, whole.shape[-1]).T, rows)

        return in_parallel(of_part, range(len(currents)))

    def self_weights(self, part: int, own: PairSums) -> np.ndarray:
        """(2, point): what the layers multiply a part's inductance and elastance by, for fine detail."""
        node = np.argmin(np.abs(np.log(own.plan.nodes / _FINE_DETAIL)))
        return np.abs(np.array(self._at_nodes(own, self._kernels[part][part]))[:, node])

    @cached_property
    def _kernels(self) -> list[list[np.ndarray]]:
        """At the nodes, and then at the fundamental and each near harmonic."""
        expansion, shift = self.expansion, self.setting.shift
        near = np.concatenate([shift[:, None], near_wavevectors(expansion, shift)], axis=1)
        nodes = expansion.wavenumbers[:, None] ** 2 + 0 * shift[0]
        return kernels_at(expansion, self.setting, np.concatenate([nodes, (near**2).sum(axis=0)]))

    def _at_nodes(self, pair: PairSums, kernels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights of each node's sum of currents, and of its sum of charges."""
        stop, nodes = len(self.expansion.wavenumbers), 1 if pair.mixed else pair.plan.nodes[:, None]
        across, along = kernels[:: -1 if pair.dual else 1, stop - pair.plan.node_count : stop]
        return across * nodes, (along - across) / nodes

    def _harmonics(
        self, pair: PairSums, kernels: np.ndarray, source: Unknowns, spectra: Fields
    ) -> Fields:
        plan = pair.plan
        k = np.array([1, -1])[:, None, None] * plan.wavevectors.T[:, None, :, None]
        k = k + self.setting.shift[:, None, None]
        current, charge = (
            np.stack([pair.weights(power, 0)[0] @ weights] * 2)
            for power, weights in zip(pair.powers, self._at_nodes(pair, kernels), strict=True)
        )
        exact = kernels[:: -1 if pair.dual else 1, len(self.expansion.wavenumbers) :]
        across, along = np.stack(
            np.split(np.insert(exact, plan.near.stop, 0, axis=1), 2, axis=1), axis=1
        )
        near = slice(plan.near.stop)
        current[:, near] += across
        charge[:, near] += (along - across) / ((k[:, :, near] ** 2).sum(axis=0) + 1e-24)
        current[1, 0] = charge[1, 0] = 0
        if pair.mixed and source.role.magnetic:
            spectra = np.stack([-spectra[1], spectra[0]])
        k = k[..., None, :]
        forces = current[:, :, None] * spectra + k * (
            charge[:, :, None] * (k * spectra).sum(axis=0)
        )
        return _from_field(pair.first, forces) if pair.mixed else forces

    def _tail(
        self, pair: PairSums, kernels: np.ndarray, source: Currents, solved: np.ndarray
    ) -> np.ndarray:
        values = [_times(part, solved) for part in source.elements(pair.mixed)]
        shift, (current, charge) = self.setting.shift, self._at_nodes(pair, kernels)

        def potential(power: int, weights: np.ndarray, sources: np.ndarray) -> np.ndarray:
            each = pair.potentials(power, as_real(sources), not pair.plan.oblique).view(complex)
            return np.einsum(
                "ntsp,np->tsp", each.reshape(len(each), -1, *sources.shape[1:]), weights
            )

        density = 1j * values[DIVERGENCE]
        if pair.plan.oblique:
            density = density + shift[0] * values[X] + shift[1] * values[Y]
        scalar = potential(pair.powers[1], charge, density)
        vector = (potential(pair.powers[0], current, values[u]) + shift[u] * scalar for u in (X, Y))
        return np.asarray(sum(map(_times, pair.whole_tests, (*vector, -1j * scalar))))

    def _local(self, part: int, unknowns: Unknowns, solved: np.ndarray) -> np.ndarray:
        total = np.zeros_like(solved)
        for name, terms in unknowns.operators.items():
            total += terms.applied(solved, self.setting.shift, self.weights[part][name])
        return total


def _incident_waves(
    expansion: Expansion, setting: Setting
) -> Complex[np.ndarray, "part wave polarization point"]:
    """What waves of unit power from either side put on each part, mixed into as few as there are parts."""
    media, count = setting.media, len(setting.planes)
    feeds = [0, *[media.back_plane] * (not media.grounded), *setting.others]
    planes = np.array([*setting.planes, *feeds])
    order = np.argsort(planes, kind="stable")
    squared = (setting.shift**2).sum(axis=0)[None] / setting.wavenumber**2
    apertures = np.array([*expansion.apertures, *[False] * len(feeds)])[order].tolist()
    hybrid: np.ndarray = np.array(
        hybrid_of(transfer_impedances(media, planes[order].tolist(), squared), apertures)
    )
    at_faces = hybrid[np.ix_(np.argsort(order)[:count], np.argsort(order)[count:])][:, :, :, 0]
    sides = 2 - media.grounded
    at_faces[:, :sides] *= np.abs(wave_admittances(media, squared)[:sides, :, 0]) ** 0.5
    waves = np.array([sum(s * at_faces[f] for f, s in part.spread) for part in expansion.parts])
    mixes, strengths, _ = np.linalg.svd(waves.transpose(2, 3, 0, 1), full_matrices=False)
    return np.asarray(mixes * strengths[:, :, None]).transpose(2, 3, 0, 1)


def _times(operator: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A real matrix on complex (row, source, point)."""
    dense = isinstance(operator, np.ndarray)
    found = heavy_product(operator, as_real(values)) if dense else operator @ as_real(values)
    return np.ascontiguousarray(found).view(complex).reshape(-1, *values.shape[1:])


def _spectra(currents: Currents, solved: np.ndarray) -> Fields:
    rows = currents.spectrum
    parts = _times(rows.reshape(int(np.prod(rows.shape[:-1])), -1), solved).reshape(
        *rows.shape[:-1], *solved.shape[1:]
    )
    return np.stack([parts[:, :, 0] + sign * parts[:, :, 1] for sign in (1j, -1j)], axis=1)


def _from_field(unknowns: Unknowns, forces: np.ndarray) -> np.ndarray:
    """What acts on J or on E, as it acts on the basis's own J or M."""
    return np.stack([forces[1], -forces[0]]) if unknowns.role.magnetic else forces
