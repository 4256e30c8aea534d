"""The greedy reduced basis method.

Each round solves the training points on the reduced basis, applies the whole operator to the worst few
answers, and adds the corrections that their residuals ask for. Random vectors, the *probes*, ride along in
the tables. Tested by them, the residual's norm is known at every point for the price of a few more rows
(Smetana, Zahm and Patera, 2019).

An error is measured as a share of the stored energy. That is the relative shift which it would give a
resonance, and it varies smoothly with frequency, so a sharp resonance between two points is covered too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxmeta.galerkin.fill.operator import Operator, Tables
from jaxmeta.galerkin.fill.unknowns import Currents
from jaxmeta.galerkin.model.local_weights import local_weights
from jaxmeta.galerkin.model.matrix import kernels_at, potential_kernels
from jaxmeta.galerkin.model.tables import ReducedModel, UnknownSet, pairs_among
from jaxmeta.galerkin.reduce.subspaces import (
    Subspace,
    Weights,
    elastance_times,
    solved_in,
    subspaces_of,
)
from jaxmeta.galerkin.reduce.training import Solution, impressed_fields, solved
from jaxmeta.layers.kernels import Environment
from jaxmeta.numerics.arrays import real_map
from jaxmeta.numerics.linear import principal_mixes
from jaxmeta.numerics.sequences import spread
from jaxmeta.numerics.threads import in_parallel

_PROBES = 4  # In each subspace.
_ACTIVE_POINTS = 12  # Those that a round solves, between two sweeps of them all.
_CASES = 8  # Residuals in a round.
_WEAKEST_SHARE = 0.05  # Of a round's strongest correction. Weaker ones wait, and may not be needed.
_MOST_ROUNDS = 60
_DETAIL = 40.0  # The wavenumber of a usual residual, which varies over a few cells.
_LEAST_ENERGY = 0.1  # Times k₀. Sheets that store less than this hardly scatter at all.
_SPANNED = 1e-4  # What may be left of a unit vector that the basis spans.
_IS_PROBE = -1

WithDuals = Float[np.ndarray, "2 coordinate p"]  # Vectors, and the inner product's A times them.


class ReducedBasis(NamedTuple):
    """Of one set of unknowns."""

    vectors: Float[np.ndarray, "coordinate p"]
    owners: Int[np.ndarray, " p"]  # The subspace of each.
    strengths: Float[np.ndarray, " p"]  # The root of the greatest share of energy that it holds.

    def above(self, floor: float) -> "ReducedBasis":
        """From the weakest up. The strongest is always kept."""
        order = np.argsort(self.strengths)
        kept = order[self.strengths[order] >= min(floor, self.strengths.max(initial=0))]
        return ReducedBasis(self.vectors[:, kept], self.owners[kept], self.strengths[kept])


class Directions(NamedTuple):
    vectors: WithDuals
    strengths: Float[np.ndarray, " p"]

    def above(self, floor: float) -> np.ndarray:
        return self.vectors[..., self.strengths >= floor]


class Corrections(NamedTuple):
    errors: Float[np.ndarray, " case"]  # As shares of the energy.
    directions: list[list[Directions]]  # That would mend them, for each set and subspace.


class State(NamedTuple):
    """Of some training points. A *case* is one source at one point."""

    points: np.ndarray
    solution: Solution
    errors: Float[np.ndarray, "source point"]  # As shares of the energy.
    stored: Float[np.ndarray, "set source point"]
    energies: Float[
        np.ndarray, "source point"
    ]  # Their sum, within the bounds that errors refer to.
    # For each set: its unknowns, scaled so that their squares are shares of the energy.
    shares: list[Complex[np.ndarray, "p case"]]


class Stiffness(NamedTuple):
    """For each subspace of one set."""

    of_error: Float[np.ndarray, "subspace point"]
    of_energy: Float[np.ndarray, "subspace point"]


class Greedy:
    def __init__(self, operator: Operator, cosines: int, most_energy: float = np.inf) -> None:
        """An error is a share of the stored energy, or of `most_energy` at a sharper resonance."""
        self.most_energy = most_energy
        self.operator, self.cosines, self.training = operator, cosines, operator.problem.training
        self.every = range(len(operator.sets))
        detailed = weights_of(operator, self.training)[1]
        self.subspaces: list[list[Subspace]] = in_parallel(
            lambda a: subspaces_of(operator.unknowns[a], _damping(detailed[a])), self.every
        )
        self.stiffness = self._stiffness(self.training)
        self.vectors = probes = in_parallel(self._probes, self.every)
        self.currents = [
            u.currents(v, True) for u, v in zip(operator.unknowns, probes, strict=True)
        ]
        self.owners = [np.full(of_set.shape[1], _IS_PROBE) for of_set in probes]
        self.duals = [
            np.zeros_like(of_set) for of_set in probes
        ]  # A times each vector but the probes.
        self.tables: Any = None
        self.add([[] for _ in self.every])

    def run(self, tolerance: float) -> list[State]:
        """Until the error is within the tolerance at every training point.

        Returns the sweeps. The first is of every point, and each later one of those that had failed.
        """
        waiting, sweeps = np.arange(len(self.training)), []
        active = spread(len(waiting), _ACTIVE_POINTS)
        for _ in range(_MOST_ROUNDS):
            state = self.state(active)
            # However little the sheets scatter, that is not nothing.
            is_empty = (
                all((owners == _IS_PROBE).all() for owners in self.owners) and state.errors.any()
            )
            if state.errors.max() <= tolerance and not is_empty:
                sweeps.append(
                    state := state if len(active) == len(waiting) else self.state(waiting)
                )
                errors = state.errors.max(axis=0)
                if errors.max() <= tolerance:
                    return sweeps
                active = waiting[worst(errors, tolerance, _ACTIVE_POINTS)]
                waiting = waiting[errors > tolerance]
            # By rank, so that the order in which the sources are listed does not matter.
            ranked = np.argsort(-state.errors, axis=0)
            errors = np.take_along_axis(state.errors, ranked, axis=0).ravel()
            cases = worst(errors, 0 if is_empty else tolerance, _CASES)
            corrections = self.corrections(state, ranked.ravel()[cases], cases % len(state.points))
            self.add(self.strongest(corrections.directions))
        return [*sweeps, self.state(waiting)]

    def state(self, points: np.ndarray) -> State:
        environment, is_probe = self.training[points], np.concatenate(self.owners) == _IS_PROBE
        solution = solved(self.model(), environment, self.operator.problem.is_bound, is_probe)
        of_error = np.concatenate(
            [np.repeat(stiffness.of_error, _PROBES, axis=0) for stiffness in self.stiffness]
        )
        errors = (np.abs(solution.probed) ** 2 / of_error[:, None, points]).sum(axis=0) / _PROBES
        weighted = self._weighted(solution.unknowns, self.stiffness, points)
        stored = np.array([(np.abs(scaled) ** 2).sum(axis=0) for scaled in weighted])
        energies = np.minimum(
            stored.sum(axis=0) + _LEAST_ENERGY * environment.wavenumber, self.most_energy
        )
        shares = [np.nan_to_num(x / energies**0.5).reshape(len(x), errors.size) for x in weighted]
        return State(points, solution, np.nan_to_num(errors / energies), stored, energies, shares)

    def model(self) -> ReducedModel:
        """With the probes among its vectors."""
        block = self.operator.block_of(self.currents, self.tables)
        return self.operator.model_of([block], self.cosines)

    def corrections(self, state: State, sources: np.ndarray, points: np.ndarray) -> Corrections:
        """To some of a state's cases."""
        solution, environment = state.solution, self.training[state.points[points]]
        residuals = self.residuals(
            environment,
            solution.unknowns[:, sources, points],
            solution.drives[..., sources, points],
        )
        return self.corrections_for(environment, residuals, state.energies[sources, points])

    def residuals(
        self,
        environment: Environment,
        unknowns: Complex[np.ndarray, "p case"],
        drives: np.ndarray | None = None,
    ) -> list[Complex[np.ndarray, "coordinate case"]]:
        """On each set's whole basis. `drives` are (set, 2, harmonic, case)."""
        *parts, on_vias = self._split(unknowns)
        drives = (
            np.zeros((len(parts), 2, 1, len(environment)), complex) if drives is None else drives
        )
        # The probes come first, and carry no current.
        currents = [
            np.pad(x, ((len(owners) - len(x), 0), (0, 0)))
            for x, owners in zip(parts, self.owners, strict=True)
        ]
        impressed = impressed_fields(self.model(), environment, drives, currents, on_vias)
        return self.operator.residuals(environment, self.currents, currents, impressed)

    def energies(
        self, environment: Environment, unknowns: Complex[np.ndarray, "p case"]
    ) -> np.ndarray:
        weighted = self._weighted(unknowns[:, None], self._stiffness(environment))
        return np.sum([(np.abs(x[:, 0]) ** 2).sum(axis=0) for x in weighted], axis=0)

    def on_whole_basis(self, unknowns: Complex[np.ndarray, "p case"]) -> list[np.ndarray]:
        """Each set's currents, in its own coordinates."""
        pairs = zip(self.bases(), self._split(unknowns), strict=False)
        return [real_map(basis.vectors.dot, x) for basis, x in pairs]

    def corrections_for(
        self, environment: Environment, residuals: list[np.ndarray], energies: np.ndarray
    ) -> Corrections:
        stiffness = self._stiffness(environment)

        def of_set(a: int) -> list[tuple[np.ndarray, Directions]]:
            subspaces, scales = self.subspaces[a], stiffness[a].of_error * energies
            if self.operator.problem.is_bound:
                steps = self._bound_steps(a, residuals[a], scales, environment.transverse)
            else:
                steps = list(map(np.divide, solved_in(subspaces, residuals[a]), scales))
            scaled = [
                (step * np.sqrt(scale)).view(float)
                for step, scale in zip(steps, scales, strict=True)
            ]
            return [
                self._new_directions(a, subspace, np.stack([vectors, subspace.gram(vectors)]))
                for subspace, vectors in zip(subspaces, scaled, strict=True)
            ]

        by_set = in_parallel(of_set, self.every)
        errors = (
            np.sum([each for by_subspace in by_set for each, _ in by_subspace], axis=0)
            .reshape(-1, 2)
            .sum(axis=1)
        )
        return Corrections(
            errors, [[directions for _, directions in by_subspace] for by_subspace in by_set]
        )

    def bases(self) -> list[ReducedBasis]:
        """All but the probes."""
        kept = [owners != _IS_PROBE for owners in self.owners]
        return [
            ReducedBasis(v[:, k], o[k], np.ones(k.sum()))
            for v, o, k in zip(self.vectors, self.owners, kept, strict=True)
        ]

    def add(self, directions: Sequence[Sequence[WithDuals]]) -> None:
        """For each set and each of its subspaces. What the basis already spans is left out."""
        operator, old, added = self.operator, self.tables, []
        for a, unknowns in enumerate(operator.unknowns):
            known = len(self.owners[a])
            for index, (subspace, vectors) in enumerate(
                zip(self.subspaces[a], directions[a], strict=False)
            ):
                self._append(
                    a, index, self._new_directions(a, subspace, vectors)[1].above(_SPANNED)
                )
            added.append(unknowns.currents(self.vectors[a][:, known:], True))
            self.currents[a] = self.currents[a].joined(added[-1])
        operator.require_room([currents.size for currents in self.currents])
        new = operator.projected(
            self.currents, added, [(a, b) for a in self.every for b in self.every]
        )
        pairs = {
            (a, b): _extended(old and old.pairs[a, b], new.pairs[a, b], new.pairs[b, a])
            for a, b in new.pairs
            if a <= b
        }
        local = [
            None if table is None else _extended(old and old.local[a], table, table)
            for a, table in enumerate(new.local)
        ]
        self.tables = Tables(pairs, local)

    def start_from(self, bases: Sequence[ReducedBasis]) -> None:
        def of_subspace(basis: ReducedBasis, index: int, subspace: Subspace) -> WithDuals:
            vectors = basis.vectors[subspace.rows, basis.owners == index]
            return np.stack([vectors, subspace.gram(vectors)])

        sets = zip(bases, self.subspaces, strict=True)
        self.add(
            [
                [of_subspace(basis, *indexed) for indexed in enumerate(every)]
                for basis, every in sets
            ]
        )

    def move_to(self, operator: Operator) -> None:
        """Go on with the same vectors and inner product, on a basis whose nodes have moved."""
        self.operator = operator
        self.currents = [
            u.currents(v, True) for u, v in zip(operator.unknowns, self.vectors, strict=True)
        ]
        self.tables = operator.projected(self.currents, self.currents, pairs_among(len(self.every)))

    def compressed(self, states: Sequence[State], tolerance: float) -> list[ReducedBasis]:
        """The fewest principal directions that leave out no more than `tolerance` of any case's energy.

        Each set's vectors are ordered from the weakest, so that elimination meets the resonant ones last.
        """
        # An open load must carry next to no current, which the slightest omission would undo.
        tolerance *= not any(unknowns.kind.loads for unknowns in self.operator.sets)
        bases, shares = [], []
        for a in self.every:
            owners = self.owners[a][self.owners[a] != _IS_PROBE]
            each, mixes = (state.shares[a] for state in states), np.zeros((len(owners),) * 2)
            cases = np.hstack([np.pad(x, ((0, len(owners) - len(x)), (0, 0))) for x in each])
            for members in (np.flatnonzero(owners == index) for index in np.unique(owners)):
                mixes[np.ix_(members, members)] = np.linalg.eigh(
                    (cases[members] @ cases[members].conj().T).real
                )[1]
            shares.append(np.abs(mixes.T @ cases) ** 2)
            vectors = self.vectors[a][:, len(self.owners[a]) - len(owners) :] @ mixes
            bases.append(ReducedBasis(vectors, owners, np.sqrt(shares[-1].max(axis=1))))
        strengths = np.concatenate([basis.strengths for basis in bases])
        order = np.argsort(strengths)
        is_needed = np.cumsum(np.concatenate(shares)[order], axis=0).max(axis=1) > tolerance
        floor = strengths[order][is_needed].min(initial=np.inf)
        return [basis.above(floor) for basis in bases]

    def projection_on(self, bases: Sequence[ReducedBasis]) -> tuple[list[Currents], Tables]:
        """The tables of vectors that this basis spans, with no new fill."""
        mixes = [dual.T @ basis.vectors for dual, basis in zip(self.duals, bases, strict=True)]
        currents = [
            Currents(*(part @ mix for part in of_set))
            for of_set, mix in zip(self.currents, mixes, strict=True)
        ]
        pairs = {
            (a, b): mixes[a].T @ table @ mixes[b] for (a, b), table in self.tables.pairs.items()
        }
        local = [
            None if t is None else mix.T @ t @ mix
            for t, mix in zip(self.tables.local, mixes, strict=True)
        ]
        return currents, Tables(pairs, local)

    def _bound_steps(
        self, a: int, residuals: np.ndarray, scales: np.ndarray, transverse: np.ndarray
    ) -> list[np.ndarray]:
        """Where κ outweighs k, a loop is of use only with the current that cancels its charge -jκ·J."""
        (charged, loops), unknowns = self.subspaces[a], self.operator.unknowns[a]
        step = real_map(charged.solve, residuals)
        loop = (
            real_map(loops.solve, residuals - elastance_times(unknowns, step, transverse))
            / scales[1]
        )
        return [
            step / scales[0] - real_map(charged.solve, elastance_times(unknowns, loop, transverse)),
            loop,
        ]

    def strongest(self, candidates: list[list[Directions]]) -> list[list[np.ndarray]]:
        tops = [
            max(directions.strengths.max(initial=0) for directions in of_set)
            for of_set in candidates
        ]
        # A set with no vectors yet takes its strongest, so that a faint transmission is not zero.
        floors = [
            max(tops) if owners.max() != _IS_PROBE else top
            for owners, top in zip(self.owners, tops, strict=True)
        ]
        return [
            [directions.above(_WEAKEST_SHARE * floor) for directions in of_set]
            for of_set, floor in zip(candidates, floors, strict=True)
        ]

    def _stiffness(self, environment: Environment) -> list[Stiffness]:
        by_set = []
        for subspaces, *weights in zip(
            self.subspaces, *weights_of(self.operator, environment), strict=True
        ):
            smooth, detailed = (
                np.array([subspace.stiffness(w) for subspace in subspaces]) for w in weights
            )
            by_set.append(Stiffness(detailed, np.minimum(smooth, detailed)))
        return by_set

    def _probes(self, a: int) -> np.ndarray:
        random, size = np.random.default_rng(0), self.operator.unknowns[a].size
        probes = np.zeros((size, len(self.subspaces[a]), _PROBES))
        for index, subspace in enumerate(self.subspaces[a]):
            probes[subspace.rows, index] = subspace.probes(
                random.normal(size=probes[subspace.rows, index].shape)
            )
        return probes.reshape(size, -1)

    def _new_directions(
        self, a: int, subspace: Subspace, vectors: WithDuals
    ) -> tuple[np.ndarray, Directions]:
        """The energy that each vector has beyond the basis, and the principal directions of that."""
        known = np.stack([self.vectors[a][subspace.rows], self.duals[a][subspace.rows]])
        for _ in range(2):
            vectors = vectors - known @ (known[1].T @ vectors[0])
        mixes, strengths = principal_mixes(*vectors)
        return vectors.prod(axis=0).sum(axis=0), Directions(vectors @ mixes, strengths)

    def _append(self, a: int, index: int, vectors: WithDuals) -> None:
        whole = np.zeros((2, len(self.vectors[a]), vectors.shape[-1]))
        whole[:, self.subspaces[a][index].rows] = vectors
        self.vectors[a] = np.hstack([self.vectors[a], whole[0]])
        self.duals[a] = np.hstack([self.duals[a], whole[1]])
        self.owners[a] = np.append(self.owners[a], [index] * vectors.shape[-1]).astype(int)

    def _split(self, unknowns: np.ndarray) -> list[np.ndarray]:
        """Those of each set, and then the vias'."""
        return np.split(
            unknowns, np.cumsum([(owners != _IS_PROBE).sum() for owners in self.owners])
        )

    def _weighted(
        self, unknowns: np.ndarray, stiffness: list[Stiffness], points: Any = slice(None)
    ) -> list[np.ndarray]:
        """Each set's unknowns, scaled so that their squares are energies."""
        sets = zip(self._split(unknowns), self.owners, stiffness, strict=False)
        return [
            x * np.sqrt(weights.of_energy[o[o != _IS_PROBE]][:, None, points])
            for x, o, weights in sets
        ]


def weights_of(operator: Operator, environment: Environment) -> list[list[Weights]]:
    """For each set: at the smoothest far harmonic, and then for the detail of a usual residual."""
    smooth = max(2 * np.pi, 1.3 * operator.problem.near_limit)
    return [_weights_at(operator.sets, environment, k) for k in (smooth, max(_DETAIL, smooth))]


def _weights_at(
    sets: Sequence[UnknownSet], training: Environment, wavenumber: float
) -> list[Weights]:
    """A close sheet can cancel part of a set's field, as a ground plane does."""
    by_set = []
    squared = np.full((1, len(training)), wavenumber**2)
    kernels = kernels_at(sets, training, squared)
    for a, unknowns in enumerate(sets):
        cancelled = [
            np.abs(1 - kernels[a][b] ** 2 / (kernels[a][a] * kernels[b][b])).min(axis=(0, 1))
            for b, other in enumerate(sets)
            if other.sheet != unknowns.sheet
        ]
        share = np.min([np.ones(len(training)), *cancelled], axis=0)
        current, charge = (
            np.abs(g[0]) * share
            for g in potential_kernels(kernels[a][a], squared, unknowns, unknowns)
        )
        local = local_weights(unknowns.kind, training.sheets[unknowns.sheet], training.wavenumber)
        by_set.append(Weights(wavenumber, current, charge, local))
    return by_set


def _damping(weights: Weights) -> float:
    """The median of the sheet's impedance over the layers', in steps that similar problems share."""
    ratio = np.median(weights.sheet_impedance / (weights.current * weights.wavenumber))
    return float(4 ** np.round(np.log(min(ratio, 1)) / np.log(4))) if ratio > 0.1 / _DETAIL else 0.0


def worst(errors: np.ndarray, tolerance: float, count: int) -> np.ndarray:
    """Those beyond the tolerance are cut into runs, and each run gives its worst: neighbours are alike."""
    failing = np.flatnonzero(errors > tolerance)
    runs = np.array_split(failing, min(count, len(failing)))
    return np.array([run[errors[run].argmax()] for run in runs])


def _extended(old: np.ndarray | None, columns: np.ndarray, transposed: np.ndarray) -> np.ndarray:
    """A Hermitian pair's table with new columns, and with new rows from the other way round."""
    rows = transposed.conj().mT
    table = np.zeros((len(columns), columns.shape[1], rows.shape[2]), columns.dtype)
    if old is not None:
        table[:, : old.shape[1], : old.shape[2]] = old
    table[:, table.shape[1] - rows.shape[1] :] = rows
    table[:, :, table.shape[2] - columns.shape[2] :] = columns
    return table
