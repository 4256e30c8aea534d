"""A lossless stack's reactance matrix X, for waves that travel along it."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex

from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError
from jaxmeta.galerkin.geometry.family import Family
from jaxmeta.galerkin.geometry.moving import MovingModel
from jaxmeta.galerkin.geometry.pieces import mixed
from jaxmeta.galerkin.model.matrix import near_wavevectors
from jaxmeta.galerkin.model.system import row_signs, system_of
from jaxmeta.galerkin.reduce.bound import BoundModel, Modes, static
from jaxmeta.layers.guided import guided_modes
from jaxmeta.layers.kernels import Environment
from jaxmeta.numerics.arrays import Array, is_traced, known_value, library, with_fields
from jaxmeta.numerics.sequences import evenly_spread, spread
from jaxmeta.numerics.threads import one_blas_thread
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.description.numbers import Points, batch_shape, numbers_of
from jaxmeta.structure.film import refuse_films
from jaxmeta.structure.lattice import Lattice, turned_vectors
from jaxmeta.structure.stack import Stack, all_media, is_grounded

_LIGHT_LINE = 1 - 1e-9
_TRAINING_POINTS = 24
_MOST_ROUNDS = 3  # Of enrichment, before the modes are sought again.
_HEADROOM = (
    1.1  # Modes are followed a little beyond the band, since a poor basis puts them too high.
)
_DAMPING = 0.5  # The loss angle of every medium in training.
_LEAST_NEAR = (
    13.0  # Harmonics out to here drive the training, which reaches each part of a supercell.
)

Matrices = Complex[Array, "point p p"]


class Reactance:
    def __init__(self, stack: Stack, band: tuple[float, float], vectors: np.ndarray | None) -> None:
        if batch_shape(stack) or stack.fixture:
            raise InputError("bands takes one stack in the open, with no arrays among its numbers.")
        refuse_films(stack, "bound modes are found without loss, which a film has.")
        stack = with_fields(stack, preparation=None)
        self.stack, self.high, self.highest = jax.tree.map(known, stack), band[1], band[1]
        with suppress(InputError):
            numbers_of(
                self.stack, _HEADROOM * self.high
            )  # A material's table may end with the band.
            self.highest = _HEADROOM * self.high
        self.bound: Any = None
        self.reciprocal, self._false_parts = np.zeros((2, 2)), {}  # type: ignore[var-annotated]
        if stack.sheets:
            with one_blas_thread():
                self._prepare(stack, band[0], vectors)

    def at(self, frequency: Array, vectors: Array) -> tuple[Matrices, Array, Array]:
        """X, and the counts and residuals of the waves that the bare layers guide."""
        if self.bound is None:
            points = self._points(frequency)
            squared = (vectors**2).sum(axis=1)[None] / points.wavenumber**2
            return np.zeros((len(frequency), 0, 0)), *guided_modes(points.media, (), squared)
        environment = self._environment(frequency, vectors)
        xp, transverse, wavenumber = (
            library(environment),
            environment.transverse,
            environment.wavenumber,
        )
        every = xp.concatenate(
            [transverse[:, None], near_wavevectors(self.model, transverse)], axis=1
        )
        shorts = np.compress(self.model.apertures, environment.planes).tolist()
        elastance, coupling, _ = self._false_part(environment)
        reactance = self._matrix(environment) + elastance / wavenumber[:, None, None] - coupling
        return reactance, *guided_modes(
            environment.media, shorts, (every**2).sum(axis=0) / wavenumber**2
        )

    @one_blas_thread()
    def confirms(self, frequency: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Whether the whole basis has each of these modes too. If not, the reduced one has now grown."""
        agrees, doubtful = np.ones(len(frequency), bool), np.arange(len(frequency))
        # One that lies above the band need only be seen to stay there.
        slack = 0.2 * np.maximum(frequency / self.high - 1, 0)
        for _ in range(_MOST_ROUNDS * (self.bound is not None)):
            if not len(doubtful):
                break
            doubtful_points = frequency[doubtful], vectors[doubtful]
            values, modes = np.linalg.eigh(self.at(*doubtful_points)[0])
            modes = modes[np.arange(len(values)), :, np.abs(values).argmin(axis=1)]
            environment = self._environment(*doubtful_points)
            loops = np.einsum("npq,nq->pn", self._false_part(environment)[2], modes)
            doubtful = doubtful[
                ~self.bound.confirms(Modes(environment, modes.T, loops, slack[doubtful]))
            ]
            if len(doubtful):
                agrees[doubtful], self.model, self._false_parts = False, self.bound.model, {}
        return agrees

    def traced(self, stack: Stack) -> "Reactance":
        """For the same stack with traced numbers. Its tables are linear in any dimensions."""
        twin = copy.copy(self)
        twin.stack = stack
        if self.bound is not None and (variation := self.group.variation):
            values, bound = variation.values(stack.sheets), self.bound  # type: ignore[arg-type]
            family = Family(bound.problem, variation.drawing, variation.range, variation.scales)
            model = MovingModel(
                bound.problem, bound.interpolation, bound.resolution, bound.model, bound.kept
            )
            point = library(values).stack(values)
            weights = library(point).append(1, point - known(point))
            twin.model = with_fields(
                self.model, blocks=mixed(weights, family.tangent(known(point), model))
            )
            twin.placement = with_fields(self.placement, period=variation.scale(values))
        return twin

    def moved(self, stacks: Sequence[Stack]) -> Iterator["Reactance"]:
        """For plain stacks that differ very slightly from its own, on the same reduced basis."""
        bound = self.bound
        model = MovingModel(
            bound.problem, bound.interpolation, bound.resolution, bound.model, bound.kept
        )
        for stack in stacks:
            twin, (group,) = copy.copy(self), describe(stack, self.high, 0.0, 0.0).groups
            twin.stack, twin.placement, twin._false_parts = stack, group.placement, {}  # noqa: SLF001
            twin.model = with_fields(self.model, blocks=model.at(group.problem.patterns))
            yield twin

    def folded(self, vectors: Array) -> Array:
        """Into the first Brillouin zone."""
        if not self.stack.sheets:
            return vectors
        plain, around = known(vectors), np.mgrid[-1:2, -1:2].reshape(2, -1).T
        shifts = (
            np.round(plain @ np.linalg.inv(self.reciprocal))[:, None] + around
        ) @ self.reciprocal
        nearest = np.linalg.norm(plain[:, None] - shifts, axis=-1).argmin(axis=1)
        return vectors - shifts[np.arange(len(plain)), nearest]

    def outer_index(self, frequency: Any) -> np.ndarray:
        media = all_media(self.stack)
        outer = media[:1] if is_grounded(self.stack) else [media[0], media[-1]]
        squares = [m.permittivity(frequency).real * m.permeability(frequency).real for m in outer]
        return np.sqrt(np.max(np.broadcast_arrays(*squares), axis=0))

    def light_line(self, vectors: np.ndarray) -> np.ndarray:
        """The frequency above which each wavevector radiates."""
        free = np.linalg.norm(self.folded(vectors), axis=1) / WAVENUMBER_PER_HERTZ
        return np.asarray(_LIGHT_LINE * free / self.outer_index(self.high))

    def _prepare(self, stack: Stack, low: float, vectors: np.ndarray | None) -> None:
        description = describe(stack, low, 0.0, 0.0)
        if [len(group.members) for group in description.groups] != [len(stack.sheets)]:
            raise InputError("modes need full-wave sheets that share a cell, and no compact model.")
        (self.group,), self.planes = description.groups, description.planes
        problem, variation, self.placement = (
            self.group.problem,
            self.group.variation,
            self.group.placement,
        )
        if any(pattern.thickness or pattern.single for pattern in problem.patterns):
            raise InputError(
                "modes are found for thin metal, solved full-wave. Remove the sheets' thickness."
            )
        if variation:
            values = list(map(known, description.dimensions))
            problem = replace(problem, patterns=variation.drawing(values))
            self.placement = with_fields(self.placement, period=variation.scale(values))
        self.turn = turned_vectors(Lattice(1.0, 1.0), self.group.cell.rotation)
        self.reciprocal = problem.lattice.reciprocal @ self.turn / self.placement.period

        shares = evenly_spread(_TRAINING_POINTS, 3)
        if vectors is None or not len(vectors):
            vectors = (shares[:, 1:] - 0.5) @ self.reciprocal
        vectors = self.folded(vectors[np.resize(spread(len(vectors), len(shares)), len(shares))])
        # No mode is bound above the light line at the zone's corner, however high the band goes.
        corner = np.linalg.norm(self.reciprocal) / 2
        top = max(
            low, min(self.highest, corner / WAVENUMBER_PER_HERTZ / self.outer_index(self.high))
        )
        tops = np.clip(self.light_line(vectors), max(low, top / 4), top)
        frequency = np.maximum(low, tops * (0.1 + 0.9 * shares[:, 0]))
        training = self._environment(frequency, vectors)
        damped = with_fields(
            training.media, permittivity=training.media.permittivity * (1 - 1j * _DAMPING)
        )
        scope = (
            describe(self.stack, np.array([low, top]), 0.0, 0.0)
            .groups[0]
            .problem.scope._replace(
                transverse=float(corner * self.placement.period),
                directions=((1.0, 0.0), (0.0, 1.0)),
            )
        )
        scope = scope._replace(wavenumber=max(scope.wavenumber, _LEAST_NEAR))
        self.bound = BoundModel(
            replace(
                problem, scope=scope, training=with_fields(training, media=damped), is_bound=True
            )
        )
        self.model = self.bound.model

    def _points(self, frequency: Array) -> Points:
        return _lossless(numbers_of(self.stack, frequency).flattened(np.shape(frequency)))

    def _environment(self, frequency: Array, vectors: Array) -> Environment:
        transverse = (self.folded(vectors) @ self.turn.T).T * self.placement.period
        return with_fields(
            self.placement.environment(self.planes, self._points(frequency)), transverse=transverse
        )

    def _matrix(self, environment: Environment) -> Matrices:
        matrix = system_of(self.model, environment).matrix
        matrix = -1j * library(matrix).moveaxis(
            row_signs(self.model, len(matrix))[:, None, None] * matrix, -1, 0
        )
        return (matrix + matrix.conj().mT) / 2

    def _false_part(self, environment: Environment) -> tuple[Matrices, ...]:
        """What loops have of the static matrix -E / k + C, where C joins metal to apertures.

        It is Pᴴ E P, Pᴴ C P, and P = 1 - W (Wᴴ E W)⁻¹ Wᴴ E for the charged currents W.
        """
        xp, model, transverse = (
            library(self.model, environment),
            self.model,
            known(environment.transverse).T,
        )
        keys, is_plain = (
            [kappa.tobytes() for kappa in transverse],
            not is_traced(model, environment),
        )
        if is_plain and all(key in self._false_parts for key in keys):
            return tuple(np.array([self._false_parts[key] for key in keys]).swapaxes(0, 1))  # type: ignore[return-value]
        matrix = self._matrix(slow := static(environment))
        signs = row_signs(model, matrix.shape[-1])
        is_mixed = signs[:, None] != signs
        elastance = -matrix * ~is_mixed * slow.wavenumber[:, None, None]
        charged = np.array([self.bound.charges.at(kappa) for kappa in transverse])
        felt = charged.conj().mT @ elastance
        held = charged @ xp.linalg.solve(felt @ charged + 1e-13 * np.eye(charged.shape[2]), felt)
        loops = np.eye(len(signs)) - held
        # A via that lands beside an aperture does couple to its loops.
        products = (
            *(
                loops.conj().mT @ operator @ loops
                for operator in (elastance, matrix * is_mixed * (not model.vias))
            ),
            loops,
        )
        self._false_parts.update(
            zip(keys, zip(*products, strict=True), strict=True) if is_plain else ()
        )
        return products  # type: ignore[return-value]


def known(value: Array) -> Array:
    if not is_traced(value):
        return value
    if (plain := known_value(value)) is None:
        raise InputError(
            "bands cannot run under jit or vmap. It takes grad, and arrays of wavevectors."
        )
    return plain


def _lossless(points: Points) -> Points:
    media = points.media
    media = with_fields(
        media,
        permittivity=media.permittivity.real + 0j,
        permeability=media.permeability.real + 0j,
        anisotropy=None if media.anisotropy is None else media.anisotropy.real + 0j,
    )

    def reactive(impedance: Array) -> Array:
        return None if impedance is None else 1j * (impedance.imag + 1e-12)

    surfaces = tuple(
        surface._replace(
            impedance=reactive(surface.impedance),
            loads=tuple(map(reactive, surface.loads)),
            vias=tuple(via._replace(impedance=reactive(via.impedance)) for via in surface.vias),
        )
        for surface in points.surfaces
    )
    return points._replace(media=media, surfaces=surfaces)
