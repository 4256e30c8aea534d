"""How right an answer is: from the last two levels of the basis, and the reduced basis's residual."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex

from jaxmeta._errors import warn
from jaxmeta.galerkin.discretize.levels import bases_at, fineness_at
from jaxmeta.galerkin.discretize.rwg import RWGBasis
from jaxmeta.galerkin.model.tables import ReducedModel
from jaxmeta.galerkin.problem import Problem
from jaxmeta.galerkin.reduce.cache import covering
from jaxmeta.galerkin.reduce.refinement import agree, allowance, is_on_a_grid
from jaxmeta.numerics.arrays import is_traced, with_fields, without_gradient
from jaxmeta.numerics.devices import on_host
from jaxmeta.numerics.threads import in_parallel
from jaxmeta.solver.description.describe import Description, describe
from jaxmeta.solver.description.numbers import Points, batch_shape, map_batch
from jaxmeta.solver.description.training import MOST_POINTS
from jaxmeta.solver.evaluation.chunks import over_points
from jaxmeta.solver.evaluation.evaluate import entries_kernel
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.solver.evaluation.network import ALL_ENTRIES
from jaxmeta.solver.evaluation.patterns import Patterns
from jaxmeta.solver.prepare import prepared_for
from jaxmeta.solver.solve import solve
from jaxmeta.structure.accuracy import Resolution
from jaxmeta.structure.sheet import Sheet, with_dimensions
from jaxmeta.structure.stack import Stack
from jaxmeta.structure.validity import warn_outside_models

WORRYING = 0.02
_WORRYING_SHIFT = 0.005
_STEP = 1e-5  # Of frequency, for the derivative and the bend of S.
_SHIFTS = np.geomspace(1e-5, 0.06, 200)  # Those that are tried.
# The share of each difference that is counted: from a model of the very point, and between two levels.
# Rectangles converge quickly, and the corners of thick metal and of loads slowly.
_OF_MODEL, _OF_RECTANGLES, _OF_MESH, _OF_CORNERS = 1.3, 0.5, 0.9, 1.8
_UNSEEN = 0.11  # A shift in frequency, for each mesh, times the square of its cells in a period.
_OF_TAIL = 0.05  # The same, over (κ / k)² at the start of the tail, whose kernel leaves κ out.
_COARSE_MESH_SHIFT = 0.04  # Of frequency, for an outline that only a plain grid could follow.
_STEEPEST_DERIVATIVE = (
    1000  # A steeper one belongs to a wave in the layers, which the basis hardly moves.
)
_STEEPEST, _SPREAD = 4, 3  # Points of a spectrum that are checked.


def estimate_error(stack: Stack, frequency: Any, *, theta: Any = 0.0, phi: Any = 0.0) -> jax.Array:
    """An estimate of the largest error in any entry of S, in the shape to which the inputs broadcast.

    It covers the basis, its reduction, the tables in wavenumber and dimensions, and the cut in
    harmonics. It does not cover how far a single profile or a compact model is from the full-wave
    answer. Every outline, and every 256 points, take a solve, so give it a sample of a large grid.
    """
    description = describe(stack, frequency, theta, phi)
    is_plain = not is_traced(stack, frequency, theta, phi)
    is_direct = stack.preparation is None and not description.dimensions
    if is_plain and is_direct and math.prod(description.shape) <= MOST_POINTS:
        # The answer is that of the estimate's own model.
        warn_outside_models(stack, frequency)
        return jax.device_put(error_of(None, stack, frequency, theta, phi))
    s = solve(stack, frequency, theta=theta, phi=phi).s
    if is_plain:
        return jax.device_put(error_of(np.asarray(s), stack, frequency, theta, phi))
    given = without_gradient(
        (s, with_fields(stack, preparation=None), *map(jax.numpy.asarray, (frequency, theta, phi)))
    )
    return on_host(error_of, np.empty(s.shape[:-2]), *given)


class Assessment(NamedTuple):
    """Of some spectra, from a sample of their points. A shift is a share of the frequency."""

    points: np.ndarray  # Flat indices. Any resonances come after them in `errors`.
    errors: np.ndarray  # In S.
    shift: float  # The largest that is needed to explain those.
    unexplained: float  # The largest error in S that is left after such shifts.
    resonance_shifts: np.ndarray

    @property
    def error(self) -> float:
        return float(self.errors.max())


def assess(
    stack: Stack,
    frequency: np.ndarray,
    theta: Any,
    phi: Any,
    s: np.ndarray | None = None,
    resonances: Sequence[tuple[float, float]] = (),
) -> Assessment:
    """Spectra lie along the last axis. `resonances` are the frequency and θ of those of one stack.

    An error is mostly a shift in frequency, so the largest is where the response is steepest.
    """
    shape, stack = (
        batch_shape(stack, frequency, theta, phi),
        prepared_for(stack, frequency, theta, phi),
    )
    s = np.asarray(solve(stack, frequency, theta=theta, phi=phi).s if s is None else s)
    chosen = _telling_points(s.reshape(-1, shape[-1] if shape else 1, 16))

    def picked(values: Any) -> Any:
        return np.broadcast_to(values, shape).ravel()[chosen] if np.ndim(values) else values

    low, high = np.min(frequency), np.max(frequency)
    stack, phi = map_batch(picked, stack), picked(phi)
    frequency, theta = (
        np.append(np.broadcast_to(picked(sampled), len(chosen)), more)
        for sampled, more in zip((frequency, theta), np.reshape(resonances, (-1, 2)).T, strict=True)
    )
    # Inwards, since a material's table may end with the band.
    step = _STEP * np.where(frequency > (low + high) / 2, -1, 1) * (high > low * 1.001)
    stencil = frequency * (1 + step * np.arange(3)[:, None])
    here, near, far = np.reshape(solve(stack, stencil, theta=theta, phi=phi).s, (3, -1, 16))
    comparison = _Comparison.of(stack, frequency, theta, phi)
    grid = np.concatenate([-_SHIFTS[::-1], [0], _SHIFTS])
    shifted = _followed(here, near, far, np.where(step, step, 1), grid)
    misfits = np.abs(shifted - np.stack([comparison.fine, comparison.coarse])[:, None]).max(axis=-1)
    # Where the response is flat, no shift is credited with an error that is smaller than itself.
    best, modest = (np.argmin(misfits + cost * np.abs(grid)[:, None], axis=1) for cost in (1e-9, 1))
    left = np.stack([comparison.fine, comparison.coarse]) - shifted[modest, np.arange(len(here))]

    def shift(index: np.ndarray) -> np.ndarray:
        whole, coarse = grid[index]
        return comparison.total(np.abs(whole), np.abs(whole - coarse)) + comparison.shift

    unexplained = comparison.total(_largest(left[0]), _largest(left[0] - left[1])) + comparison.rest
    return Assessment(
        chosen,
        comparison.errors(here),
        float(shift(modest).max()),
        float(unexplained.max()),
        shift(best)[len(chosen) :],
    )


def _telling_points(s: Complex[np.ndarray, "spectrum frequency 16"]) -> np.ndarray:
    """Flat indices: the steepest points, and a few throughout."""
    steps = np.pad(_largest(np.diff(s, axis=1)), ((0, 0), (1, 1)))
    steepness = (steps[:, 1:] + steps[:, :-1]).ravel()
    padded = np.pad(steepness, 1)
    is_peak = (steepness >= padded[2:]) & (steepness >= padded[:-2])
    peaks = np.argsort(-steepness * np.where(is_peak, 1, 0.3))
    spread = np.linspace(0, len(steepness) - 1, _SPREAD).astype(int)
    return np.unique([*peaks[:_STEEPEST], *spread])


def _followed(
    here: np.ndarray, near: np.ndarray, far: np.ndarray, step: np.ndarray, shifts: np.ndarray
) -> Complex[np.ndarray, "shift point 16"]:
    """S + δ S′ / (1 + δ q), which is exact around one pole, from three points a step apart."""
    derivative = (4 * near - 3 * here - far) / (2 * step[:, None])
    bend = (here - 2 * near + far) / step[:, None] ** 2
    pole = -(derivative.conj() * bend).sum(axis=1) / (
        2 * (np.abs(derivative) ** 2).sum(axis=1) + 1e-12
    )
    return np.asarray(
        here + derivative * (shifts[:, None] / (1 + shifts[:, None] * pole))[..., None]
    )


def _largest(differences: np.ndarray) -> np.ndarray:
    return np.abs(differences).max(axis=-1)


def warn_if_doubtful(assessment: Assessment) -> None:
    """A slight shift of a sharp resonance makes a large error in S, and harms nobody."""
    if not (assessment.unexplained <= WORRYING and assessment.shift <= _WORRYING_SHIFT):
        warn(
            f"The estimated error in S is {assessment.error:.2g}: a shift in frequency of up to "
            f"{100 * assessment.shift:.2g}%, and {assessment.unexplained:.2g} more. "
            'For less, set accuracy = "fine".'
        )


def error_of(s: np.ndarray | None, stack: Stack, *incidence: Any) -> np.ndarray:
    """The estimate in NumPy. Any preparation is set aside, so that its own error shows."""
    comparison = _Comparison.of(with_fields(stack, preparation=None), *incidence)
    errors = comparison.errors(comparison.fine if s is None else s.reshape(-1, 16))
    return errors.reshape(batch_shape(stack, *incidence))


class _Comparison(NamedTuple):
    """Of each point, in a flat list."""

    fine: Complex[
        np.ndarray, "point 16"
    ]  # From a model that was trained on this very point and outline.
    coarse: Complex[np.ndarray, "point 16"]  # From the level before.
    share: np.ndarray  # Of their difference that is counted.
    shift: np.ndarray  # In frequency, that the reduction may add.
    of_reduction: np.ndarray  # The same in S.
    rest: np.ndarray  # What neither shows.

    @staticmethod
    def of(stack: Stack, *incidence: Any) -> "_Comparison":
        shape = batch_shape(stack, *incidence)
        count = math.prod(shape)

        def flat(values: Any) -> Any:
            return np.broadcast_to(values, shape).ravel() if np.ndim(values) else values

        stack, incidence = map_batch(flat, stack), tuple(map(flat, incidence))
        varied = [v for sheet in stack.sheets for v in getattr(sheet, "varied", {}).values()]
        sizes = np.column_stack([np.zeros(count), *(np.broadcast_to(v, count) for v in varied)])
        outline = np.unique(sizes, axis=0, return_inverse=True)[1]
        alike = (np.flatnonzero(outline == label) for label in np.unique(outline))
        lots = [
            lot
            for points in alike
            for lot in np.array_split(points, -(-len(points) // MOST_POINTS))
        ]

        def of_lot(lot: np.ndarray) -> _Comparison:
            def picked(values: Any) -> Any:
                return values[lot] if np.ndim(values) else values

            drawn = _drawn(map_batch(picked, stack))
            return _Comparison._at(
                describe(
                    drawn,
                    np.broadcast_to(picked(incidence[0]), len(lot)),
                    *map(picked, incidence[1:]),
                )
            )

        parts, order = in_parallel(of_lot, lots), np.argsort(np.concatenate([[], *lots]))
        if not parts:
            return _Comparison(*np.zeros((2, 0, 16)), *np.zeros((4, 0)))
        return _Comparison(*(np.concatenate(each)[order] for each in zip(*parts, strict=True)))

    @staticmethod
    def _at(description: Description) -> "_Comparison":
        groups, points = description.groups, description.numbers.flattened(description.shape)
        pairs = [_last_two_levels(group.problem) for group in groups]

        def solved(models: list[ReducedModel], at: Points) -> np.ndarray:
            scatterers = tuple(
                Patterns(m, g.placement, None) for m, g in zip(models, groups, strict=True)
            )
            kernel = entries_kernel(ALL_ENTRIES, 64)
            return np.asarray(
                over_points(kernel, layout_of(description, scatterers), at, may_compile=False)
            )

        best = [levels.fine for levels in pairs]
        fine, coarse = solved(best, points), solved([levels.coarse for levels in pairs], points)
        derivative = _largest(solved(best, points.at_scaled_frequency(1 + _STEP)) - fine) / _STEP
        shift = sum(levels.residual for levels in pairs)
        # At a sharp resonance the search went on until the error in S itself was small.
        of_reduction = np.minimum(
            shift * derivative, sum(levels.most_error for levels in pairs) / 2
        )
        shift = shift / 100 + max((levels.unseen_shift for levels in pairs), default=0)
        of_reduction += shift * np.minimum(derivative, _STEEPEST_DERIVATIVE)
        shares = [levels.share for levels in pairs]
        # The difference between two levels passes through zero here and there, where the error does not.
        rest = (
            description.neglected
            + 3 * max((levels.residual for levels in pairs), default=0) ** 0.75
        )
        if any(levels.is_on_a_grid for levels in pairs):
            coarse, shares = solved(best, points.at_scaled_frequency(1 - _COARSE_MESH_SHIFT)), [1.0]
            rest += WORRYING
        each = np.ones(len(fine))
        return _Comparison(
            fine, coarse, max(shares, default=0) * each, shift * each, of_reduction, rest * each
        )

    def total(self, of_model: np.ndarray, of_basis: np.ndarray) -> np.ndarray:
        return np.asarray(_OF_MODEL * of_model + self.share * of_basis)

    def errors(self, s: np.ndarray) -> np.ndarray:
        of_basis = self.total(_largest(s - self.fine), _largest(self.fine - self.coarse))
        return of_basis + self.of_reduction + self.rest


class _Levels(NamedTuple):
    fine: ReducedModel
    coarse: ReducedModel
    residual: float
    unseen_shift: float  # What two levels may share, and so hide from their difference.
    most_error: float  # In S, that the reduced basis was allowed.
    share: float  # Of their difference that is counted.
    is_on_a_grid: bool


def _last_two_levels(problem: Problem) -> _Levels:
    """Those at which the refinement stops for these points, however far it went for others."""
    _, finest, coarser = covering(problem)
    models, level = [*coarser, finest.model], finest.resolution.level - len(coarser) + bool(coarser)
    while len(models) > 2 and not agree(problem, models[0], models[1], allowance(problem, level)):
        models, level = models[1:], level + 1
    bases, residual = (
        bases_at(problem, Resolution(level)),
        max(finest.residual, problem.accuracy.tolerance),
    )
    meshes = sum(isinstance(basis, RWGBasis) for basis in bases)
    share, unseen = (
        _OF_MESH if meshes else _OF_RECTANGLES,
        _UNSEEN * meshes / fineness_at(problem, level).cells ** 2,
    )
    unseen += _OF_TAIL * (problem.scope.transverse / problem.tail_start) ** 2
    share = (
        _OF_CORNERS
        if any(pattern.thickness or pattern.loads for pattern in problem.patterns)
        else share
    )
    most_error = (
        allowance(problem, level) * problem.accuracy.error * residual / problem.accuracy.tolerance
    )
    return _Levels(
        models[:2][-1], models[0], residual, unseen, most_error, share, is_on_a_grid(bases)
    )


def _drawn(stack: Stack) -> Stack:
    """With its dimensions, which are the same at every point, as plain numbers."""
    if not any(getattr(sheet, "varied", None) for sheet in stack.sheets):
        return stack
    items = (
        with_dimensions(item, {name: float(np.ravel(v)[0]) for name, v in item.varied.items()})
        if isinstance(item, Sheet) and item.varied
        else item
        for item in stack.items
    )
    return with_fields(stack, items=tuple(items), preparation=None)
