"""A reduced model of the waves that are bound to a surface, which confirms each mode on the whole basis."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxmeta.galerkin.discretize.levels import bases_at
from jaxmeta.galerkin.fill.operator import Operator
from jaxmeta.galerkin.problem import Problem
from jaxmeta.galerkin.reduce.charges import Charges
from jaxmeta.galerkin.reduce.greedy import Corrections, Greedy
from jaxmeta.galerkin.reduce.refinement import Kept, interpolation_of
from jaxmeta.layers.kernels import Environment
from jaxmeta.numerics.arrays import with_fields
from jaxmeta.numerics.sequences import spread
from jaxmeta.numerics.threads import in_parallel
from jaxmeta.structure.accuracy import LEVELS, Resolution

STATIC = 1e-5  # Of the frequency.
# Times the tolerance: what a mode may miss of its energy, which is twice its relative error.
_MODE_SHARE = 20
_TRAINING_SHARE = 100  # The same for the damped answers, which need only hold every mode roughly.
_MOST_ROUNDS = 30
_AT_ONCE = 16


class Modes(NamedTuple):
    environment: Environment
    currents: Complex[np.ndarray, "p point"]
    loops: Complex[np.ndarray, "p point"]  # Their part whose charge was not counted.
    slack: Float[np.ndarray, " point"]  # Added to the tolerance.


def static(environment: Environment) -> Environment:
    """With the same κ, at so low a frequency that only charge matters."""
    return with_fields(environment.at_scaled_frequency(STATIC), transverse=environment.transverse)


class BoundModel:
    """It is trained on a damped copy of the stack, where every mode is broad and none is missed."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.interpolation = problem, interpolation_of(problem)
        # No other level judges this one, so it is finer for what converges slowly: a mesh, and vias on it.
        finer = (not all(problem.symmetry.rectangles)) * (1 + bool(problem.vias))
        self.resolution = Resolution(problem.accuracy.levels[: 2 + finer][-1])
        self.operator = Operator(
            problem, self.interpolation, bases_at(problem, self.resolution), (0, 1)
        )
        self._greedy = greedy = Greedy(self.operator, LEVELS[self.resolution.level].cosines)
        points = np.arange(len(problem.training))
        for _ in range(_MOST_ROUNDS):
            state = greedy.state(points)
            errors, directions = greedy.corrections(state, points % len(state.errors), points)
            if errors.max() < _TRAINING_SHARE * problem.accuracy.tolerance:
                break
            greedy.add(greedy.strongest(directions))
        self._tabulate()

    def confirms(self, modes: Modes) -> Bool[np.ndarray, " point"]:
        """Whether the whole basis agrees with each. Those that it does not have now enriched the model."""
        greedy, allowed = self._greedy, _MODE_SHARE * self.problem.accuracy.tolerance + modes.slack
        chunks = np.array_split(np.arange(len(allowed)), -(-len(allowed) // _AT_ONCE))
        corrections = in_parallel(lambda chunk: self._corrections(modes, chunk), chunks)
        of_current, of_charge = (
            np.concatenate([part[index].errors for part in corrections]) for index in (0, 1)
        )
        # The frequency is stationary, so its error is a product of two residuals.
        errors = of_current + np.sqrt(of_current * of_charge)
        if len(failing := np.flatnonzero(errors > allowed)):
            both = self._corrections(modes, failing[spread(len(failing), _AT_ONCE)])
            added = zip(
                *(greedy.strongest(correction.directions) for correction in both), strict=True
            )
            greedy.add([list(map(np.dstack, zip(*of_set, strict=True))) for of_set in added])
            self._tabulate()
        return errors <= allowed

    def _corrections(self, modes: Modes, chosen: np.ndarray) -> list[Corrections]:
        """For the equation that the modes were found by, and for the charge that it leaves out."""
        greedy, environment = self._greedy, modes.environment[chosen]
        whole = greedy.residuals(environment, modes.currents[:, chosen])
        false = [
            STATIC * residual
            for residual in greedy.residuals(static(environment), modes.loops[:, chosen])
        ]
        energies = greedy.energies(environment, modes.currents[:, chosen])
        return [
            greedy.corrections_for(environment, residual, energies)
            for residual in (list(map(np.subtract, whole, false)), false)
        ]

    def _tabulate(self) -> None:
        bases, operator = self._greedy.bases(), self.operator
        self.kept = (Kept(tuple(bases), (None,) * len(bases)),)
        block = operator.block_of(*self._greedy.projection_on(bases))
        self.model = operator.model_of([block], LEVELS[self.resolution.level].cosines)
        self.charges = Charges(self.model, operator.unknowns, bases, self.problem.training)
