"""How right an answer is: from solving again without the reduction and the tables, and on a coarser basis."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Complex

from jaxmeta._errors import warn
from jaxmeta.galerkin.reduced.cache import prepared
from jaxmeta.galerkin.reduced.check import Check, coarser
from jaxmeta.galerkin.request import Request
from jaxmeta.numerics.arrays import is_traced, with_fields, without_gradient
from jaxmeta.numerics.devices import on_host
from jaxmeta.numerics.threads import in_parallel
from jaxmeta.solver.description.describe import Description, Group, describe
from jaxmeta.solver.description.numbers import Points, batch_shape, map_batch
from jaxmeta.solver.evaluation.evaluate import evaluate
from jaxmeta.solver.evaluation.patterns import Patterns
from jaxmeta.solver.evaluation.prepare import layout_of, patterns_of, prepare
from jaxmeta.solver.evaluation.scatterer import Responses
from jaxmeta.solver.solve import solve
from jaxmeta.structure.stack import Stack

WORRYING = 0.02
_WORRYING_SHIFT = 0.005
_STEP = 1e-5  # Of frequency, for the slope and the bend of S.
_SHIFTS = np.geomspace(1e-5, 0.06, 200)  # Those that are tried.
# The share of each difference that is counted. A coarser basis overstates the error where the basis
# converges quickly: at thick metal's blunt edges, and most of all for Chebyshev functions.
_OF_REDUCTION = 1.3
_OF_BASIS = {"mesh": 1.1, "thick": 0.8, "rectangles": 0.5}
_COARSE_MESH_SHIFT = 0.04  # Of frequency, for an outline that only a plain grid could follow.
_STEEPEST, _SPREAD = 4, 3  # Points of a spectrum that are checked.


def estimate_error(stack: Stack, frequency: Any, *, theta: Any = 0.0, phi: Any = 0.0) -> jax.Array:
    """An estimate, at each point, of the largest error in any entry of S.

    It covers the basis, its reduction, the tables in wavenumber, angle and dimensions, and the cut in
    harmonics. It does not cover how far a single profile or a compact model is from the full-wave
    answer. Each point takes milliseconds, so give it a sample of a large grid.
    """
    s = solve(stack, frequency, theta=theta, phi=phi).s
    if not is_traced(s):
        return jax.device_put(error_of(np.asarray(s), stack, frequency, theta, phi))

    given = without_gradient((s, stack, *map(jax.numpy.asarray, (frequency, theta, phi))))
    return on_host(error_of, s.shape[:-2], *given, batching="sequential")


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
    shape, like = batch_shape(stack, frequency, theta, phi), describe(stack, frequency, theta, phi)
    s = np.asarray(solve(stack, frequency, theta=theta, phi=phi).s if s is None else s)
    chosen = _telling_points(s.reshape(-1, shape[-1] if shape else 1, 16))

    def picked(values: Any) -> Any:
        return np.broadcast_to(values, shape).ravel()[chosen] if np.ndim(values) else values

    low, high = np.min(frequency), np.max(frequency)
    stack, phi = map_batch(picked, stack), picked(phi)
    frequency, theta = (
        np.append(np.broadcast_to(picked(own), len(chosen)), more)
        for own, more in zip((frequency, theta), np.reshape(resonances, (-1, 2)).T, strict=True)
    )
    # Inwards, since a material's table may end with the band.
    step = _STEP * np.where(frequency > (low + high) / 2, -1, 1) * (high > low * 1.001)
    stencil = _as_part_of(like, stack, frequency * (1 + step * np.arange(3)[:, None]), theta, phi)
    here, near, far = np.asarray(evaluate(prepare(stencil), stencil))
    found = _Comparison.of(here, _as_part_of(like, stack, frequency, theta, phi))
    grid = np.concatenate([-_SHIFTS[::-1], [0], _SHIFTS])
    shifted = _followed(here, near, far, np.where(step, step, 1), grid)
    misfits = np.abs(shifted - np.stack([found.whole, found.coarse])[:, None]).max(axis=-1)
    # Where the response is flat, no shift is credited with an error that is smaller than itself.
    best, modest = (np.argmin(misfits + cost * np.abs(grid)[:, None], axis=1) for cost in (1e-9, 1))
    left = np.stack([found.whole, found.coarse]) - shifted[modest, np.arange(len(here))]

    def shift(index: np.ndarray) -> np.ndarray:
        whole, coarse = grid[index]
        return found.total(np.abs(whole), np.abs(whole - coarse)) + _SHIFTS[0] * 10

    unexplained = found.total(_largest(left[0]), _largest(left[0] - left[1])) + found.rest
    return Assessment(
        chosen,
        found.errors(here),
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
    slope = (4 * near - 3 * here - far) / (2 * step[:, None])
    bend = (here - 2 * near + far) / step[:, None] ** 2
    pole = -(slope.conj() * bend).sum(axis=1) / (2 * (np.abs(slope) ** 2).sum(axis=1) + 1e-12)
    return np.asarray(here + slope * (shifts[:, None] / (1 + shifts[:, None] * pole))[..., None])


def _largest(differences: np.ndarray) -> np.ndarray:
    return np.abs(differences).max(axis=-1)


def warn_if_doubtful(found: Assessment) -> None:
    """A slight shift of a sharp resonance makes a large error in S, and harms nobody."""
    if not (found.unexplained <= WORRYING and found.shift <= _WORRYING_SHIFT):
        warn(
            f"The estimated error in S is {found.error:.2g}: a shift in frequency of up to "
            f'{100 * found.shift:.2g}%, and {found.unexplained:.2g} more. For less, set accuracy = "fine".'
        )


def error_of(s: np.ndarray, stack: Stack, frequency: Any, theta: Any, phi: Any) -> np.ndarray:
    entries = s.reshape(*s.shape[:-2], 16)
    return _Comparison.of(entries, describe(stack, frequency, theta, phi)).errors(entries)


def _as_part_of(like: Description, stack: Stack, *light: Any) -> Description:
    """Some of a description's points, with the sheets prepared as for them all."""
    own = describe(stack, *light)
    pairs = zip(own.groups, like.groups, strict=True)
    return replace(own, groups=[group._replace(request=other.request) for group, other in pairs])


class _Comparison(NamedTuple):
    """The 16 entries of S on the whole basis, and on a coarser one."""

    whole: np.ndarray
    coarse: np.ndarray
    share: float  # Of their difference that is counted.
    rest: float  # What neither shows.

    @staticmethod
    def of(s: np.ndarray, description: Description) -> "_Comparison":
        groups, rest = description.groups, description.neglected
        if not groups:
            return _Comparison(s, s, 0.0, rest)
        meshes = (getattr(basis, "mesh", None) for g in groups for basis in g.request.bases())
        if any(mesh and mesh.is_coarse for mesh in meshes):
            frequency, numbers = (
                description.frequency * (1 - _COARSE_MESH_SHIFT),
                description.numbers,
            )
            lower = solve(description.stack, frequency, theta=numbers.theta, phi=numbers.phi).s
            return _Comparison(s, np.reshape(lower, s.shape), 1.0, rest + WORRYING)

        def solved(coarsen: bool) -> np.ndarray:
            layout = layout_of(description, [_checked(description, g, coarsen) for g in groups])
            return np.reshape(evaluate(layout, description, compile_above=np.inf), s.shape)

        whole, coarse = in_parallel(solved, (False, True))
        # The differences pass through zero here and there, where the error does not.
        floor = max(group.request.accuracy.tolerance for group in groups) ** 0.75 / 2
        share = max(_OF_BASIS[_kind_of_basis(group.request)] for group in groups)
        return _Comparison(whole, coarse, share, rest + floor)

    def total(self, of_reduction: np.ndarray, of_basis: np.ndarray) -> np.ndarray:
        return _OF_REDUCTION * of_reduction + self.share * of_basis

    def errors(self, s: np.ndarray) -> np.ndarray:
        return self.total(_largest(s - self.whole), _largest(self.whole - self.coarse)) + self.rest


def _kind_of_basis(request: Request) -> str:
    if all(pattern.thickness for pattern in request.patterns):
        return "thick"
    return "rectangles" if request.form.rectangles else "mesh"


class _CheckedPatterns(eqx.Module):
    """A scatterer that is solved on its whole basis. It runs in NumPy alone."""

    own: Patterns
    check: Check = eqx.field(static=True)
    entries: int = eqx.field(static=True, default=2**20)

    @property
    def faces(self) -> tuple[int, ...]:
        return self.own.faces

    def response(self, planes: Sequence[int], points: Points) -> Responses:
        near, setting = self.check.request.neighbourhood, self.own.setting(planes, points)
        expansion = self.check.expansion(setting._replace(others=near.others if near else ()))
        return with_fields(self.own, expansion=expansion).response(planes, points)


class _CheckedOutlines(eqx.Module):
    """The same for dimensions that vary: each outline is drawn and meshed afresh."""

    dimensions: int = eqx.field(static=True)
    make: Any = eqx.field(static=True)
    entries: int = eqx.field(static=True, default=2**20)

    def at(self, values: np.ndarray) -> _CheckedPatterns:
        return self.make(values)


def _checked(description: Description, group: Group, coarsen: bool) -> Any:
    request, variation, own = group.request, group.variation, patterns_of(description, group, None)
    if request.patterns[0].single:
        finer = replace(
            request, accuracy=replace(request.accuracy, nodes=request.accuracy.nodes + 6)
        )
        if variation is None:
            return with_fields(own, expansion=prepared(finer).expansion)

    def at(values: np.ndarray | None) -> Any:
        drawn, scale = request, 1.0
        if variation is not None and values is not None:
            drawn = replace(request, patterns=variation.drawing(values))
            if variation.period is not None:
                scale = values[variation.period] / variation.own[variation.period]
        placed = with_fields(own, period=own.period * scale)
        if request.patterns[0].single:
            return with_fields(
                placed, expansion=prepared(replace(finer, patterns=drawn.patterns)).expansion
            )
        start = None if coarsen or values is not None else prepared(drawn).reduced
        return _CheckedPatterns(placed, Check(coarser(drawn) if coarsen else drawn, start))

    return at(None) if variation is None else _CheckedOutlines(len(variation.values), at)
