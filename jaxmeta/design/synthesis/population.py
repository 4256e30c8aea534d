"""Stacks of so many ideal sheets, improved by mutation and descent.

A stack is one vector of *genes*. Its choices, such as each sheet's kind and each ply's laminate, are
variables that a descent holds fixed, so that stacks of every make descend side by side.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmeta._constants import ETA_0, WAVENUMBER_PER_HERTZ
from jaxmeta.design.documents.build_keys import Build
from jaxmeta.design.optimizing import evaluation
from jaxmeta.design.optimizing.objective import Objective
from jaxmeta.design.synthesis.circuits import IdealStacks, response
from jaxmeta.design.synthesis.families import FINEST, KINDS, MOST_FEATURES
from jaxmeta.goals import WidestBand
from jaxmeta.numerics.minimax import Descent, Region, by_differences, descend
from jaxmeta.numerics.threads import in_parallel
from jaxmeta.structure.metal import foil_impedance

COPPER = 5.8e7  # S/m.
PLIES = 3  # In each gap.
_ABSENT = -1  # In place of a ply's laminate.
_LOBE_FREE = 0.95  # Of the period at which a grating lobe would start.
_PERIOD_SPAN = 10.0
SAMPLES_AN_OCTAVE = 7
_DRAWN, _STARTS, _SURVIVORS = 3000, 80, 8  # For each sheet, in a generation.
_STEPS, _HALVING, _TOLERANCE = 40, 5, 0.003
# Added to the merit, in which 0.1 is about a tenth more thickness.
_COST_OF_A_PLY, _COST_OF_A_FEATURE, _COST_OF_COUPLING = 0.02, 0.15, 3.0
_STRAY_SHORTFALL = 3.0  # Of a stack with a stray resonance within a mask.
_ELITE, _ROWS_AT_ONCE = 16, 400

Genes = Float[np.ndarray, "row gene"]


class Candidate(NamedTuple):
    """One stack, in SI units."""

    merit: float
    worst: float  # Its greatest shortfall.
    doubt: float  # What the solver is likely to add to that.
    period: float
    stack: IdealStacks  # Of one row.
    laminates: np.ndarray  # (gap, ply), by their index in the build.
    is_mirrored: bool

    @property
    def make(self) -> tuple:
        """What two candidates share if a full-wave search would take one to the other."""
        gaps = tuple(tuple(dict.fromkeys(gap[gap != _ABSENT].tolist())) for gap in self.laminates)
        return tuple(self.stack.kinds[0].tolist()), gaps


class Population:
    def __init__(self, objective: Objective, build: Build, sheets: int, seed: int) -> None:
        self.objective, self.build, self.sheets = objective, build, sheets
        self._random, self._samples = (
            np.random.default_rng([seed, sheets]),
            objective.first_samples(SAMPLES_AN_OCTAVE),
        )
        lowest, highest = objective.band * WAVENUMBER_PER_HERTZ / (2 * np.pi)
        steepest = np.abs(np.sin(evaluation.every_angle(objective.design)[0])).max()
        self._longest_period = _LOBE_FREE / (highest * (1 + steepest))
        self._oblique_bands = np.reshape(
            [
                (grid.min(), grid.max())
                for goal, grid in zip(objective.goals, objective.grids, strict=True)
                if not isinstance(goal, WidestBand)
                and evaluation.angles(objective.design, goal)[0].any()
            ],
            (-1, 2),
        )
        self._thickest = min(build.max_thickness, 1.5 / lowest)
        self._kinds = [
            index
            for index, kind in enumerate(KINDS)
            if (build.sheet_resistance or not kind.is_resistive)
            and build.min_feature < kind.family.narrowest * self._longest_period
        ]
        self._permittivities = np.array(
            [*(s.laminate.eps_r * (1 - 1j * s.laminate.tan_delta) for s in build.supplies), 1]
        )
        self._copper = foil_impedance(objective.band.mean(), COPPER, 35e-6, None).real

        # Where each gene lies. The edges of any widest bands come last.
        shapes = (), (), (sheets,), (sheets, MOST_FEATURES), (sheets,), *[(sheets + 1, PLIES)] * 2
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)])
        places = [
            np.arange(a, b).reshape(shape)
            for a, b, shape in zip(ends, ends[1:], shapes, strict=False)
        ]
        self._is_mirrored, self._period, self._kind, self._share, self._resistance = places[:5]
        self._laminate, self._thickness = places[5:]
        self._size = ends[-1] + objective.edge_count
        self._twin = np.arange(self._size)  # The gene that each copies, in a mirrored stack.
        for genes in places[2:]:
            is_of_ply = genes is self._laminate or genes is self._thickness
            self._twin[genes] = np.minimum(genes, genes[::-1, ::-1] if is_of_ply else genes[::-1])
        self._elite = np.zeros((0, self._size))

    def evolve(self, report: Callable[[], None]) -> list[Candidate]:
        """The best stacks of different makes, after one more generation."""
        if self.sheets and not self._kinds:
            return []
        scale = max(self.sheets, 0.5)
        genes = self._drawn(int(_DRAWN * scale))
        if len(self._elite):
            genes[::2] = self._mutated(genes[::2])
        genes = self._buildable(genes)
        if not len(genes):
            return []
        genes = genes[np.argsort(self._functions(genes).max(axis=1))]
        # Resonant sheets start far from their best, so each choice of kinds gets its turn.
        starts = genes[np.argsort(_rank_among_alike(genes[:, self._kind]), kind="stable")]
        descents = [Descent(start, self._region(start)) for start in starts[: int(_STARTS * scale)]]
        linearized, survivors = by_differences(self._functions), int(_SURVIVORS * scale)
        for _ in descend(linearized, descents, _STEPS, _TOLERANCE, _HALVING, survivors):
            report()
        genes = np.vstack([self._elite, *(descent.point for descent in descents)])
        best: dict[tuple, tuple[Candidate, np.ndarray]] = {}
        for candidate, row in sorted(
            zip(self._candidates(genes), genes, strict=True), key=lambda pair: pair[0].merit
        ):
            best.setdefault(candidate.make, (candidate, row))
        candidates, rows = zip(*best.values(), strict=True)
        kinds = np.array(rows)[:, self._kind]
        chosen = np.flatnonzero(
            _rank_among_alike(kinds) < max(4, _ELITE // len(np.unique(kinds, axis=0)))
        )[:_ELITE]
        self._elite = np.array(rows)[chosen]
        return [candidates[index] for index in chosen]

    def _drawn(self, count: int) -> Genes:
        """At random. Outer plies are the likeliest to be left out."""
        random, genes = self._random, self._random.random((count, self._size))
        genes[:, self._is_mirrored] = random.random(count) < 0.6 * (not self.build.ground)
        genes[:, self._kind] = random.choice(self._kinds or [0], (count, self.sheets))
        genes[:, self._period] **= 0.6
        laminates = random.integers(len(self.build.supplies), size=(count, *self._laminate.shape))
        is_absent = random.random(laminates.shape) < random.uniform(0.25, 0.8, (count, 1, 1))
        genes[:, self._laminate] = np.where(is_absent, _ABSENT, laminates)
        thickness = np.zeros(laminates.shape)
        for index, (laminate, is_any_between) in enumerate(self.build.supplies):
            here = (laminates == index) & ~is_absent
            if is_any_between:
                low, high = np.minimum(
                    laminate.thicknesses, max(self._thickest, laminate.thicknesses[0])
                )
                thickness[here] = low + (high - low) * random.random(here.sum()) ** 2
            else:
                thickness[here] = random.choice(laminate.thicknesses, here.sum())
        genes[:, self._thickness] = thickness
        edges = genes[:, self._size - self.objective.edge_count :]
        edges[:, ::2], edges[:, 1::2] = edges[:, ::2] / 2, (1 + edges[:, 1::2]) / 2
        return genes

    def _mutated(self, donors: Genes) -> Genes:
        """Elite stacks, each with a few of its sheets, its plies or its period from a random one."""
        genes = self._elite[self._random.integers(len(self._elite), size=len(donors))]
        genes = self._mirrored(genes)
        units = [
            [self._period],
            [self._is_mirrored],
            *(
                np.r_[self._kind[s], self._share[s], self._resistance[s]]
                for s in range(self.sheets)
            ),
            *zip(self._laminate.ravel(), self._thickness.ravel(), strict=True),
        ]
        for unit in units:
            rows = np.flatnonzero(self._random.random(len(genes)) < 2.5 / len(units))
            genes[np.ix_(rows, np.ravel(unit))] = donors[np.ix_(rows, np.ravel(unit))]
        return genes

    def _mirrored(self, genes: Genes) -> Genes:
        return np.where(genes[:, self._is_mirrored, None] > 0, genes[:, self._twin], genes)

    def _buildable(self, genes: Genes) -> Genes:
        """The distinct stacks that are within the thickness, and whose sheets are held and kept apart."""
        genes = np.unique(self._mirrored(genes), axis=0)
        gaps = genes[:, self._thickness].sum(axis=2)
        inner, total = gaps[:, 1:] if self.build.ground else gaps[:, 1:-1], gaps.sum(axis=1)
        is_sound = (inner > 0).all(axis=1) & (total > 0) & (total <= self.build.max_thickness)
        # Two plies of one laminate are one ply, unless it is stocked in only some thicknesses.
        first, middle, last = np.moveaxis(genes[:, self._laminate].astype(int), -1, 0)
        is_free = np.array([*(supply.is_any_between for supply in self.build.supplies), False])
        after_first = np.where(middle == _ABSENT, last, middle)
        is_doubled = (is_free[first] & (first == after_first)) | (is_free[last] & (last == middle))
        return genes[is_sound & ~is_doubled.any(axis=1)]

    def _region(self, genes: np.ndarray) -> Region:
        low, high = genes.copy(), genes.copy()
        free = [self._period] * bool(self.sheets) + [
            *range(self._size - self.objective.edge_count, self._size)
        ]
        for sheet, kind in enumerate(KINDS[int(index)] for index in genes[self._kind]):
            free += [
                *self._share[sheet, : len(kind.family.widest)],
                *[self._resistance[sheet]] * kind.is_resistive,
            ]
        low[np.array(free, int)], high[np.array(free, int)] = 0, 1
        for index, gene in zip(genes[self._laminate].ravel(), self._thickness.ravel(), strict=True):
            laminate, is_any_between = self.build.supplies[int(index)]
            if index != _ABSENT and is_any_between:
                low[gene], high[gene] = np.minimum(
                    laminate.thicknesses, max(self._thickest, genes[gene])
                )
        twin = self._twin if genes[self._is_mirrored] else np.arange(self._size)
        is_copy = twin != np.arange(self._size)
        low[is_copy] = high[is_copy] = genes[is_copy]
        copies = np.bincount(twin[self._thickness].ravel(), minlength=self._size)
        limits = np.append(copies / self.build.max_thickness, -1)[None]
        return Region(low, high, limits)

    def _stacks(self, genes: Genes) -> tuple[IdealStacks, Float[np.ndarray, " row"]]:
        """And the period of each, in metres."""
        genes, build = self._mirrored(genes), self.build
        kinds = genes[:, self._kind].astype(int)
        narrowest = np.array([kind.family.narrowest for kind in KINDS])[kinds].min(
            axis=1, initial=1
        )
        shortest = np.maximum(self._longest_period / _PERIOD_SPAN, build.min_feature / narrowest)
        period = shortest * (self._longest_period / shortest) ** genes[:, self._period]
        finest = np.maximum(FINEST, build.min_feature / period)
        features, resistance = np.zeros((*kinds.shape, MOST_FEATURES)), np.zeros(kinds.shape)
        for index in np.unique(kinds):
            kind, (rows, sheets) = KINDS[index], np.nonzero(kinds == index)
            shares = genes[rows[:, None], self._share[sheets]]
            features[rows, sheets, : len(kind.family.widest)] = kind.family.features(
                shares, finest[rows]
            )
            low, high = build.sheet_resistance if kind.is_resistive else (self._copper,) * 2  # type: ignore[misc]
            resistance[rows, sheets] = (
                low * (high / low) ** genes[rows, self._resistance[sheets]] / ETA_0
            )
        thickness = genes[:, self._thickness] / period[:, None, None]
        permittivity = self._permittivities[genes[:, self._laminate].astype(int)]
        return IdealStacks(
            thickness, permittivity, kinds, features, resistance, build.ground
        ), period

    def _shortfalls(
        self, genes: Genes, stacks: IdealStacks, period: np.ndarray, samples: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Of each goal, and then of the room that is left to a grating lobe, and to a stray resonance."""
        objective = self.objective
        frequencies = objective.frequencies(genes, list(samples))
        frequency, theta, _ = evaluation.points_of(objective.design, objective.goals, frequencies)
        wavenumber = frequency.reshape(-1, len(theta)) * WAVENUMBER_PER_HERTZ * period[:, None]
        s, onset, strays = response(stacks, wavenumber, theta)
        curves = evaluation.curves_of(s, None, objective.design, objective.goals, frequencies)
        by_goal = zip(objective.goals, curves, samples, strict=True)
        # A stray resonance lies a little below its static estimate, by dispersion.
        stray = 0.95 * strays[..., None] / (WAVENUMBER_PER_HERTZ * period[:, None, None])
        low, high = self._oblique_bands.T
        depth = np.log(np.minimum(stray / low, high / stray) + 1e-9).max(
            axis=(1, 2), initial=-np.inf
        )
        of_goals = (
            objective.of_curve(goal, curve.values, indices) for goal, curve, indices in by_goal
        )
        return [*of_goals, 100 * (onset - 1), _STRAY_SHORTFALL * np.tanh(1 + 12 * depth)]

    def _functions(self, genes: Genes, samples: Sequence[np.ndarray] = ()) -> np.ndarray:
        def of_rows(rows: Genes) -> np.ndarray:
            plies, (stacks, period) = self._mirrored(rows)[:, self._thickness], self._stacks(rows)
            cost = _COST_OF_A_PLY * (plies > 0).sum(axis=(1, 2)) + _doubt(stacks)
            shortfalls = self._shortfalls(rows, stacks, period, samples or self._samples)
            return (
                self.objective.functions(shortfalls, rows, plies.sum(axis=(1, 2))) + cost[:, None]
            )

        return np.vstack(
            in_parallel(of_rows, np.array_split(genes, -(-len(genes) // _ROWS_AT_ONCE)))
        )

    def _candidates(self, genes: Genes) -> list[Candidate]:
        """Judged between the samples too."""
        checked, (stacks, periods) = self.objective.between(self._samples), self._stacks(genes)
        merits, shortfalls = (
            self._functions(genes, checked).max(axis=1),
            self._shortfalls(genes, stacks, periods, checked),
        )
        worst = np.max([part.reshape(len(genes), -1).max(axis=1) for part in shortfalls], axis=0)
        laminates, doubts = self._mirrored(genes)[:, self._laminate].astype(int), _doubt(stacks)
        return [
            Candidate(
                merits[row],
                worst[row],
                doubts[row],
                periods[row],
                IdealStacks._make(
                    [*(part[row : row + 1] for part in stacks[:-1]), stacks.is_grounded]
                ),
                laminates[row],
                bool(genes[row, self._is_mirrored]),
            )
            for row in range(len(genes))
        ]


def _doubt(stacks: IdealStacks) -> Float[np.ndarray, " row"]:
    """A cost on what the circuits follow least well: intricate sheets, and sheets that are close."""
    features = np.array([len(kind.family.widest) for kind in KINDS])[stacks.kinds].sum(axis=1)
    coupling = np.exp(-4 * np.pi * stacks.thickness[:, 1:-1].sum(axis=2)).sum(axis=1)
    return _COST_OF_A_FEATURE * features + _COST_OF_COUPLING * coupling


def _rank_among_alike(rows: np.ndarray) -> np.ndarray:
    """For each row, how many equal ones come before it."""
    label = np.unique(np.pad(rows, ((0, 0), (0, 1))), axis=0, return_inverse=True)[1]
    order = np.argsort(label, kind="stable")
    ranks = np.empty(len(rows), int)
    ranks[order] = np.arange(len(rows)) - np.searchsorted(label[order], label[order])
    return ranks
