"""A reduced model on each level of basis in turn, until two levels agree."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import call
from typing import Any, NamedTuple

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.galerkin.discretize.basis import Basis
from jaxmeta.galerkin.discretize.levels import bases_at, unknown_count
from jaxmeta.galerkin.discretize.rwg import RWGBasis
from jaxmeta.galerkin.fill.harmonics import harmonics_of, kept_orders
from jaxmeta.galerkin.fill.interpolation import FREQUENCY_STEP, Interpolation, interpolation_for
from jaxmeta.galerkin.fill.operator import Operator, sets_of
from jaxmeta.galerkin.model.tables import ReducedModel
from jaxmeta.galerkin.problem import Problem
from jaxmeta.galerkin.reduce.greedy import Greedy, ReducedBasis
from jaxmeta.galerkin.reduce.indicator import MeshError, is_tolerated, mesh_errors, refined
from jaxmeta.galerkin.reduce.training import reactions_of
from jaxmeta.numerics.arrays import with_fields
from jaxmeta.numerics.threads import has_idle_core, in_parallel, one_blas_thread
from jaxmeta.structure.accuracy import LEVELS, Resolution

_UNUSUAL_SHARE = 0.05  # Of points that were guessed, so many may disagree between levels.
_JUDGE_SLACK = 3.0  # Times the tolerance, for the first level, which only judges the second.
_COSTLY_UNKNOWNS, _USUAL_UNKNOWNS, _LEAST_ALLOWANCE = 1500, 2500, 0.15


class Kept(NamedTuple):
    """What one block keeps of each set."""

    bases: tuple[ReducedBasis, ...]
    potentials: tuple[Any, ...]  # For thick metal at an angle.


class Discretization(NamedTuple):
    """A reduced model on one level."""

    resolution: Resolution
    model: ReducedModel
    kept: tuple[Kept, ...]  # For each block.
    residual: float  # The greatest share of the energy that it misses at a training point.
    reactions: np.ndarray  # (entry, training point).


class Reduction(NamedTuple):
    interpolation: Interpolation
    fine: Discretization
    coarser: tuple[ReducedModel, ...]  # Of each level before it. They show the mesh's error.


@one_blas_thread()
def reduce(problem: Problem) -> Reduction:
    """The reduced model on the first level that agrees with the one before, and all the coarser ones."""
    interpolation, levels = interpolation_of(problem), problem.accuracy.levels
    if problem.patterns[0].single:
        return Reduction(interpolation, _single_profile(problem, interpolation), ())
    if not problem.is_judged:
        step = _Step(problem, interpolation, Resolution(problem.accuracy.usual_level))
        if is_tolerated(step.errors()):
            return Reduction(interpolation, step.discretization, ())
    step = _first_step(problem, interpolation)
    coarse, fine, coarser, gain = None, step.discretization, [], 1.0
    for _ in levels[1:]:
        if coarse and _has_converged(problem, coarse, fine, gain):
            break
        resolution, gain = refined(problem, fine.resolution, step.errors())
        del step  # Its whole bases take the most memory.
        try:
            if coarse and is_on_a_grid(bases_at(problem, resolution)):
                break
            step = _Step(problem, interpolation, resolution)
        except InputError:
            if not coarse:
                raise
            # Too large to solve. The estimate tells how far the last two levels are apart.
            break
        coarse, fine = fine, step.discretization
        coarser.append(coarse.model)
    return Reduction(interpolation, fine, tuple(coarser))


def _first_step(problem: Problem, interpolation: Interpolation) -> "_Step":
    """A small problem leaves a core idle. It fills the next level, whose sheets seldom need refining."""
    first, *later = map(Resolution, problem.accuracy.levels)
    jobs: list[Callable] = [partial(_Step, problem, interpolation, first)]
    if later and has_idle_core() and unknown_count(problem, first.level) < _USUAL_UNKNOWNS:
        jobs.append(partial(_filled, problem, interpolation, later[0]))
    return in_parallel(call, jobs)[0]


def _filled(
    problem: Problem, interpolation: Interpolation, resolution: Resolution
) -> list[Operator]:
    """The operator of each block. Each sheet's integrals are remembered."""
    bases = bases_at(problem, resolution)
    return [Operator(problem, interpolation, bases, axes).fill() for axes in problem.blocks]


def _has_converged(
    problem: Problem, coarse: Discretization, fine: Discretization, gain: float
) -> bool:
    """The more that local refinement was to gain, the less of the difference is left as error."""
    share = allowance(problem, fine.resolution.level) * gain
    return agree(problem, coarse.model, fine.model, share, coarse.reactions - fine.reactions)


@one_blas_thread()
def with_listed_spectra(problem: Problem, reduction: Reduction) -> Reduction:
    """The same currents, with their spectra as far as this problem lists them."""
    fine, blocks = reduction.fine, []
    bases = bases_at(problem, fine.resolution)
    for axes, block, kept in zip(problem.blocks, fine.model.blocks, fine.kept, strict=True):
        operator = Operator(problem, reduction.interpolation, bases, axes)
        spectra = tuple(
            unknowns.as_field(operator.listed_spectrum(index, basis.vectors))
            for index, (unknowns, basis) in enumerate(
                zip(operator.unknowns, kept.bases, strict=True)
            )
        )
        blocks.append(with_fields(block, spectra=spectra))
    wavevectors = kept_orders(problem) @ problem.lattice.reciprocal
    model = with_fields(fine.model, blocks=tuple(blocks), wavevectors=wavevectors)
    return reduction._replace(fine=fine._replace(model=model))


def allowance(problem: Problem, level: int) -> float:
    """The share of the accuracy's limits that a level is held to. A small basis is cheap to refine."""
    share = np.clip(unknown_count(problem, level) / _COSTLY_UNKNOWNS, _LEAST_ALLOWANCE, 1)
    # A plasmon converges at first order, so a level's error is a few times its step from the last.
    return float(share / (3 if any(pattern.kinetic for pattern in problem.patterns) else 1))


def interpolation_of(problem: Problem) -> Interpolation:
    """Close sheets depend on small differences between kernels, and one profile costs little."""
    closeness = np.clip(4 * np.pi * min(problem.scope.gaps, default=1.0), 0.02, 1)
    tolerance = problem.accuracy.interpolation * (0.01 if problem.patterns[0].single else closeness)
    return interpolation_for(problem, sets_of(problem), harmonics_of(problem), tolerance)


class _Step:
    """The Galerkin model of one resolution, on the reduced basis that its training points need."""

    def __init__(
        self, problem: Problem, interpolation: Interpolation, resolution: Resolution
    ) -> None:
        self.problem, self.level = problem, resolution.level
        operators = _filled(problem, interpolation, resolution)
        self._searches, blocks, kept, residuals, reactions = zip(
            *in_parallel(self._searched, operators), strict=True
        )
        model = operators[0].model_of(blocks, LEVELS[self.level].cosines)
        self.discretization = Discretization(
            resolution, model, kept, float(max(residuals)), np.concatenate(reactions)
        )

    def errors(self) -> list[dict[int, MeshError]]:
        """For each block, those that its currents show on each meshed sheet."""
        return in_parallel(lambda search: mesh_errors(self.level, *search), self._searches)

    def _searched(self, operator: Operator) -> tuple:
        """Of one block: its search and first sweep, tables, basis, residual and reactions."""
        problem, level, accuracy = self.problem, self.level, self.problem.accuracy
        share = slack = 1.0
        if not problem.is_guessed:
            # A large basis has a larger error of its own, and a small one is cheap to search further.
            share = allowance(problem, level)
            slack = np.clip(unknown_count(problem, level) / _USUAL_UNKNOWNS, 0.5, 2)
        tolerance = accuracy.tolerance * (_JUDGE_SLACK if level < accuracy.usual_level else slack)
        # The error in S is the share of the energy that is missed, times that energy.
        greedy = Greedy(
            operator, LEVELS[level].cosines, share * accuracy.error / accuracy.tolerance
        )
        sweeps = greedy.run(tolerance)
        kept = kept_of(operator, greedy.compressed(sweeps, tolerance / 2))
        block = operator.block_of(*greedy.projection_on(kept.bases), kept.potentials)
        reactions = sweeps[0].solution.reactions
        for state in sweeps[1:]:
            reactions[..., state.points] = state.solution.reactions
        flat = reactions.reshape(-1, len(problem.training))
        return (greedy, sweeps[0]), block, kept, sweeps[-1].errors.max(), flat


def kept_of(operator: Operator, bases: Sequence[ReducedBasis]) -> Kept:
    transverse = operator.problem.scope.transverse
    potentials = (
        unknowns.hole_modes
        and unknowns.hole_modes.potentials(unknowns.embedding @ basis.vectors, transverse)
        for unknowns, basis in zip(operator.unknowns, bases, strict=True)
    )
    return Kept(tuple(bases), tuple(potentials))


def agree(
    problem: Problem,
    first: ReducedModel,
    second: ReducedModel,
    share: float = 1.0,
    difference: np.ndarray | None = None,
) -> bool:
    """Whether two models' reactions differ by no more than a share of the accuracy's error and shift.

    Around one pole, a relative shift δ changes S by exactly δ √(S₁′ S₂′), however sharp the resonance.
    """
    if difference is None:
        difference = np.subtract(
            *(reactions_of(m, problem.training, problem.is_bound) for m in (first, second))
        )
    accuracy, excess = (
        problem.accuracy,
        np.abs(difference).max(axis=0) - share * problem.accuracy.error,
    )
    allowed, doubtful = (
        _UNUSUAL_SHARE * problem.is_guessed * len(excess),
        np.flatnonzero(excess > 0),
    )
    if len(doubtful) <= allowed:
        return True
    here = problem.training[doubtful]
    both = here.joined(here.at_scaled_frequency(1 + FREQUENCY_STEP))

    def derivative(model: ReducedModel) -> np.ndarray:
        before, after = np.split(reactions_of(model, both, problem.is_bound), 2, axis=1)
        return np.abs(after - before).max(axis=0) / FREQUENCY_STEP

    explained = (
        share * accuracy.shift * np.sqrt(np.prod(in_parallel(derivative, (first, second)), axis=0))
    )
    return bool((excess[doubtful] > explained).sum() <= allowed)


def is_on_a_grid(bases: Sequence[Basis]) -> bool:
    """A mesh falls back on a plain grid if it would be too large, and is then no finer than the last."""
    return any(basis.mesh.is_coarse for basis in bases if isinstance(basis, RWGBasis))


def _single_profile(problem: Problem, interpolation: Interpolation) -> Discretization:
    operator = Operator(problem, interpolation, bases_at(problem, Resolution(0)), (0, 1))
    vectors = np.array([[1 / np.abs(operator.unknowns[0].spectrum).max()]])
    kept = Kept((ReducedBasis(vectors, np.zeros(1, int), np.ones(1)),), (None,))
    model = operator.model_of([operator.block([vectors], kept.potentials)], 0)
    return Discretization(Resolution(0), model, (kept,), 0.0, np.empty(0))
