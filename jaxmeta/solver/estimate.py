"""How right an answer is: from solving again without the reduction and the tables, and on a coarser basis."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmeta._errors import warn
from jaxmeta.galerkin.cache import prepared
from jaxmeta.galerkin.check import Check, coarser
from jaxmeta.galerkin.request import Request
from jaxmeta.numerics.arrays import is_traced, with_fields, without_gradient
from jaxmeta.numerics.devices import on_host
from jaxmeta.solver.describe import Description, Group, describe
from jaxmeta.solver.evaluate import evaluate
from jaxmeta.solver.numbers import Points, batch_shape, map_batch
from jaxmeta.solver.patterns import Patterns
from jaxmeta.solver.prepare import layout_of, patterns_of
from jaxmeta.solver.scatterer import Responses
from jaxmeta.solver.solve import solve
from jaxmeta.structure.stack import Stack

WORRYING = 0.02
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


def sample_errors(
    stack: Stack, frequency: np.ndarray, theta: Any, phi: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices among spectra that lie along the last axis, and the error at each.

    An error is mostly a shift in frequency, so the largest is where the response is steepest.
    """
    shape = batch_shape(stack, frequency, theta, phi)
    both = np.reshape([1, 1 - 1e-5], (2, *[1] * len(shape))) * frequency
    s, beside = np.asarray(
        solve(stack, np.maximum(both, np.min(frequency)), theta=theta, phi=phi).s
    )
    steepness = np.abs(s - beside).max(axis=(-2, -1)).ravel()
    padded = np.pad(steepness, 1)
    is_peak = (steepness >= padded[2:]) & (steepness >= padded[:-2])
    peaks = np.argsort(-steepness * np.where(is_peak, 1, 0.3))
    spread = np.linspace(0, len(steepness) - 1, _SPREAD).astype(int)
    chosen = np.unique([*peaks[:_STEEPEST], *spread])

    def picked(values: Any) -> Any:
        return np.broadcast_to(values, shape).ravel()[chosen] if np.ndim(values) else values

    whole = describe(stack, frequency, theta, phi)
    frequency, theta, phi = map(picked, (frequency, theta, phi))
    sample = s.reshape(-1, 4, 4)[chosen], map_batch(picked, stack)
    return chosen, error_of(*sample, frequency, theta, phi, whole)


def warn_if_large(error: float) -> None:
    if not error <= WORRYING:
        warn(
            f"The estimated error in S is {error:.2g}, at the steepest part of the response. "
            'For less, set accuracy = "fine".'
        )


def error_of(
    s: np.ndarray,
    stack: Stack,
    frequency: Any,
    theta: Any,
    phi: Any,
    like: Description | None = None,
) -> np.ndarray:
    """`like` describes all the points that these are a sample of, which set how the sheets were prepared."""
    description = describe(stack, frequency, theta, phi)
    if like is not None:
        pairs = zip(description.groups, like.groups, strict=True)
        description = replace(
            description, groups=[own._replace(request=other.request) for own, other in pairs]
        )
    error, groups = np.full(description.shape, description.neglected), description.groups
    if not groups:
        return error

    def difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.abs(first - second).max(axis=(-2, -1))

    if any(
        getattr(getattr(b, "mesh", None), "is_coarse", False)
        for g in groups
        for b in g.request.bases()
    ):
        lower = solve(
            stack, description.frequency * (1 - _COARSE_MESH_SHIFT), theta=theta, phi=phi
        ).s
        return error + difference(s, np.asarray(lower)) + WORRYING
    whole, coarse = (
        evaluate(
            layout_of(description, [_checked(description, group, coarsen) for group in groups]),
            description,
            compile_above=np.inf,
        ).reshape(s.shape)
        for coarsen in (False, True)
    )
    # The differences pass through zero here and there, where the error does not.
    floor = max(group.request.accuracy.tolerance for group in groups) ** 0.75 / 2
    share = max(_OF_BASIS[_kind_of_basis(group.request)] for group in groups)
    return error + _OF_REDUCTION * difference(s, whole) + share * difference(whole, coarse) + floor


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
        expansion = self.check.expansion(self.own.setting(planes, points))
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
