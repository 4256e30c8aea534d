"""From thousands of basis functions to a few hundred currents that hold the answers to given stacks.

Each round solves the stacks on the currents so far. What the whole basis finds wrong with those
answers is added, so no kind of current has to be foreseen.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import numpy as np

from jaxmeta.galerkin.assembly.matrix import Expansion, Setting, powers_in
from jaxmeta.galerkin.fill import tables
from jaxmeta.galerkin.fill.metrics import as_real, principal
from jaxmeta.galerkin.fill.sums import PairSums
from jaxmeta.galerkin.fill.unknowns import Unknowns
from jaxmeta.galerkin.reduced.residuals import ReducedSolution
from jaxmeta.galerkin.request import Request
from jaxmeta.numerics.threads import in_parallel

_MOST_GUESSES = 24  # In each subspace, for each wavelength in the period.
_RESONANT_ENERGY, _SHARP_ENERGY, _MOST_EMPHASIS = 2.0, 20.0, 50.0


class ReducedBasis:
    """Combinations of some unknowns, orthonormal in each subspace. They are only ever added to."""

    def __init__(self, unknowns: Unknowns, start: np.ndarray | None = None) -> None:
        self.unknowns, whole = unknowns, unknowns.whole
        self.vectors, self.owners = np.empty((whole.size, 0)), np.empty(0, int)
        self.currents = unknowns.combined(self.vectors)
        # Each subspace's metric times its vectors.
        self._energies = [self.vectors[own] for own in unknowns.slices]
        self.add(self._guesses() if start is None else self._parted(start), 1e-3, whole.size)

    def add(self, candidates: Sequence[np.ndarray], least: float, most: int) -> int:
        """The directions of each subspace's candidates that are new and stronger than `least`."""
        added = []
        for index, (own, metric) in enumerate(
            zip(self.unknowns.slices, self.unknowns.metrics, strict=True)
        ):
            known, new = self.vectors[own, self.owners == index], candidates[index]
            for threshold in (least, 0.5):
                new = new - known @ (self._energies[index].T @ new)
                new, strengths = principal(new, metric.energy(new))
                new = new[:, strengths > threshold][:, :most]
            self._energies[index] = np.hstack([self._energies[index], metric.energy(new)])
            added.append(np.zeros((len(self.vectors), new.shape[1])))
            added[-1][own] = new
        fresh = np.hstack(added)
        self.owners = np.append(
            self.owners, np.repeat(range(len(added)), [a.shape[1] for a in added])
        )
        self.vectors = np.hstack([self.vectors, fresh])
        self.currents = self.currents.joined(self.unknowns.combined(fresh))
        return fresh.shape[1]

    def _parted(self, vectors: np.ndarray) -> list[np.ndarray]:
        return [vectors[own, vectors[own].any(axis=0)] for own in self.unknowns.slices]

    def _guesses(self) -> list[np.ndarray]:
        """Static responses to the low harmonics."""
        unknowns, plan = self.unknowns, self.unknowns.plan
        highest = 2 * np.pi * (plan.wavelengths + 0.5)
        low = plan.wavenumbers <= highest
        importance = 1 / (1 + (2.5 * plan.wavenumbers[low] / highest) ** 3)
        waves = unknowns.whole.spectrum[:, low].reshape(-1, len(self.vectors)).T
        importance = np.tile(np.repeat(importance, 2), 2)
        found = []
        for own, metric in zip(unknowns.slices, unknowns.metrics, strict=True):
            felt = np.linalg.norm(waves[own], axis=0) > 1e-9 * np.abs(waves).max()
            guesses = metric.first_guesses(waves[own][:, felt], highest / 2)
            guesses = [
                g * importance[felt] / np.sqrt(np.abs((g * metric.energy(g)).sum(axis=0)))
                for g in guesses
            ]
            every = np.hstack([waves[own][:, :0], *guesses])
            vectors, strengths = principal(every, metric.energy(every))
            most = (
                _MOST_GUESSES
                * plan.wavelengths
                / max(1, 2 ** len(unknowns.subspaces[0].signs) / 1.5)
            )
            found.append(vectors[:, strengths > 0.01][:, : int(most) + 2])
        return found


class Enrichment:
    """Some sheets' reduced bases, with their tables kept up to date."""

    def __init__(
        self, request: Request, sheets: Sequence[Sequence[ReducedBasis]], axes: tuple[int, ...]
    ) -> None:
        self.request, self.axes = request, axes
        self.reduced_bases = [reduced_basis for sheet in sheets for reduced_basis in sheet]
        self.sheets = [[reduced_basis.unknowns for reduced_basis in sheet] for sheet in sheets]
        parts = tables.parts_of(self.sheets)
        self.sums = [
            [
                PairSums(
                    a.unknowns, b.unknowns, request.within_range(p.sheet, q.sheet), request.plan
                )
                for b, q in zip(self.reduced_bases, parts, strict=True)
            ]
            for a, p in zip(self.reduced_bases, parts, strict=True)
        ]
        self._tables: dict[tuple, np.ndarray] = {}
        self._last: ReducedSolution | None = None

    def expansion(self, with_hole_modes: bool = False) -> Expansion:
        reduced_bases = self.reduced_bases
        pairs = list(combinations_with_replacement(range(len(reduced_bases)), 2))
        distinct = {self._key(*pair): pair for pair in pairs}
        in_parallel(lambda pair: self._pair_table(*pair), distinct.values())
        matrices = [self._tables[self._key(*pair)] for pair in pairs]
        potentials = [
            reduced_basis.unknowns.hole_modes.potentials(reduced_basis.currents.coefficients)
            if with_hole_modes and reduced_basis.unknowns.hole_modes
            else None
            for reduced_basis in reduced_bases
        ]
        local = [self._local_table(reduced_basis) for reduced_basis in reduced_bases]
        block = tables.block_of(
            self.request,
            [reduced_basis.currents for reduced_basis in reduced_bases],
            matrices,
            local,
            potentials,
            self.axes,
        )
        return tables.expansion_of(self.request, self.sheets, [block])

    def improve(self, setting: Setting, tolerance: float) -> np.ndarray:
        """One round. At each point, how far it moved the answer."""
        solution, reduced_bases = self._solution(setting), self.reduced_bases
        residuals = solution.residuals(
            [s.currents for s in reduced_bases], [s.vectors for s in reduced_bases], self.sums
        )
        # One very sharp resonance must not crowd out the other stacks.
        size = np.linalg.norm(solution.currents, axis=(1, 2))
        raised = self.emphasis(solution)
        typical = size.max() if self.request.is_check else 3 * np.median(size)
        emphasis = raised / np.maximum(1, size / (typical + 1e-30))
        candidates: dict[ReducedBasis, list[tuple]] = {
            reduced_basis: [] for reduced_basis in reduced_bases
        }
        for part, reduced_basis in enumerate(reduced_bases):
            layers = solution.self_weights(part, self.sums[part][part])
            candidates[reduced_basis].append((residuals[part], layers, solution.weights[part]))
        most = max(8, int(2.5 * len(size) / np.sqrt(len(reduced_bases[0].unknowns.subspaces))))

        def grow(reduced_basis: ReducedBasis) -> int:
            corrections = [
                np.hstack(
                    [
                        as_real(
                            metric.correction(residual[own], layers, weights)
                            * (np.sqrt(metric.stiffness(weights)) * emphasis)
                        )
                        for residual, layers, weights in candidates[reduced_basis]
                    ]
                )
                for own, metric in zip(
                    reduced_basis.unknowns.slices, reduced_basis.unknowns.metrics, strict=True
                )
            ]
            return reduced_basis.add(corrections, 0.2 * np.sqrt(tolerance), most)

        if not sum(in_parallel(grow, candidates)):
            return np.zeros(len(size))
        moved = np.abs(self._solution(setting).reactions - solution.reactions)
        return moved.max(axis=(1, 2)) * raised**2

    def _solution(self, setting: Setting) -> ReducedSolution:
        """The last is kept, since a round that stays at the same points starts from it."""
        sizes, last = (
            tuple(len(reduced_basis.owners) for reduced_basis in self.reduced_bases),
            self._last,
        )
        if last is None or last.setting is not setting or last.expansion.blocks[0].sizes != sizes:
            last = self._last = ReducedSolution(self.expansion(), setting)
        return last

    def weighted(self, solution: ReducedSolution) -> np.ndarray:
        """The currents, each scaled so that its square is the energy that it holds at its point."""
        points, scales = len(solution.currents), []
        for reduced_basis, weights in zip(self.reduced_bases, solution.weights, strict=True):
            metrics = reduced_basis.unknowns.metrics
            stiffness = [np.broadcast_to(metric.stiffness(weights), points) for metric in metrics]
            scales.append(np.sqrt(stiffness)[reduced_basis.owners].T)
        return solution.currents * np.hstack(scales)[..., None]

    def emphasis(self, solution: ReducedSolution) -> np.ndarray:
        """Random stacks seldom resonate. The relative error of a weak current tells of one that would."""
        request = self.request
        if not (request.is_check or request.is_relative):
            return np.ones(len(solution.currents))
        energy = np.linalg.norm(self.weighted(solution), axis=1).max(axis=1) ** 2
        if request.is_check:
            # On a sharp resonance, the error that matters is that in its frequency.
            return np.minimum(1, _SHARP_ENERGY / (energy + 1e-30)) ** 0.25
        # A bound mode has no S. The error in its frequency is that in the reaction, over the energy.
        least = 0 if request.is_bound else 1
        return np.clip(_RESONANT_ENERGY / (energy + 1e-30), least, _MOST_EMPHASIS) ** 0.5

    def _key(self, a: int, b: int) -> tuple:
        """Pairs of sheets with the same patterns share a table."""
        return self.reduced_bases[a], self.reduced_bases[b], self.sums[a][b].tail is None

    def _pair_table(self, a: int, b: int) -> np.ndarray:
        first, second = self.reduced_bases[a], self.reduced_bases[b]

        def between(row: int, column: int, rows: slice, columns: slice) -> np.ndarray:
            left, right = (
                self.reduced_bases[row].currents[rows],
                self.reduced_bases[column].currents[columns],
            )
            return self.sums[row][column].table(left, right, 0)

        key = self._key(a, b)
        return self._bordered(
            key, first, second, lambda r, c: between(a, b, r, c), lambda r, c: between(b, a, r, c)
        )

    def _local_table(self, reduced_basis: ReducedBasis) -> np.ndarray | None:
        def between(rows: slice, columns: slice) -> np.ndarray | None:
            return tables.local_table(
                reduced_basis.unknowns,
                reduced_basis.vectors[:, rows],
                reduced_basis.vectors[:, columns],
            )

        return (
            self._bordered((reduced_basis,), reduced_basis, reduced_basis, between, between)
            if reduced_basis.unknowns.operators
            else None
        )

    def _bordered(
        self,
        key: tuple,
        first: ReducedBasis,
        second: ReducedBasis,
        forward: Callable,
        backward: Callable,
    ) -> np.ndarray:
        """The table so far, with only the rows and columns of the new currents worked out."""
        old, (rows, columns) = self._tables.get(key), (len(first.owners), len(second.owners))
        p, q = (0, 0) if old is None else old.shape[-2:]
        if old is not None and (p, q) == (rows, columns):
            return old
        right = forward(slice(0, rows), slice(q, columns))
        if old is not None:
            below = right[..., :q, :] if first is second else backward(slice(0, q), slice(p, rows))
            signs = np.array([(-1) ** (i + j) for i, j in powers_in(old)]).reshape(
                -1, *[1] * (old.ndim - 1)
            )
            grown = np.empty((*old.shape[:-2], rows, columns))
            grown[..., :p, :q], grown[..., p:, :q], grown[..., q:] = old, signs * below.mT, right
            right = grown
        self._tables[key] = right
        return right
