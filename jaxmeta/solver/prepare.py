"""A stack with its tables attached, so that many solves share them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.numerics.arrays import Array, is_traced, known_value, with_fields
from jaxmeta.numerics.sequences import evenly_spread
from jaxmeta.solver.description.describe import describe, with_problems
from jaxmeta.solver.description.numbers import batch_shape
from jaxmeta.solver.description.preparation import Preparation
from jaxmeta.solver.evaluation.layout import scatterers_of
from jaxmeta.solver.evaluation.varied import VariedPatterns
from jaxmeta.structure.parameters import find_all, require_single, with_values
from jaxmeta.structure.sheet import Sheet, every_dimension
from jaxmeta.structure.stack import Stack

_POINTS_A_RANGE, _MOST_POINTS = 128, 256
_FEWEST_FREQUENCIES = 21  # That stand for a band.


def prepare(
    stack: Stack,
    band: Any,
    *,
    theta: Any = 0.0,
    phi: Any = 0.0,
    ranges: Mapping[str, Any] | None = None,
) -> Stack:
    """The same stack, with its tables attached as leaves of the pytree.

    Within the ranges a solve of it prepares nothing more, and with up to three dimensions of geometry
    it never calls the host. Outside them a plain solve prepares afresh, and a traced one gives NaN.

    Args:
        band: The lowest and the highest frequency, in hertz.
        theta, phi: One angle in radians, or the lowest and the highest.
        ranges: For named numbers, as in "core.thickness", the lowest and the highest value.
    """
    if not isinstance(stack, Stack) or is_traced(stack, band, theta, phi, ranges):
        raise InputError(
            "prepare takes a Stack of plain numbers. Call it outside jit, vmap and grad."
        )
    require_single(stack)
    ranges = dict(ranges or {})
    band = _pair("band", _checks.positive("band", band))
    theta, phi = (
        _pair("theta", _checks.real("theta", theta)),
        _pair("phi", _checks.real("phi", phi)),
    )
    for name, parameter in zip(ranges, find_all(stack, ranges, scalar=False), strict=True):
        if parameter.field not in ("offset", "points"):
            ranges[name] = parameter.checked_bounds(ranges[name], name)
    ready = prepared_over(stack, band, theta, phi, ranges, is_differentiated=True)
    if ready.preparation is None:
        return ready
    scatterers = (
        scatterer.with_every_piece() if isinstance(scatterer, VariedPatterns) else scatterer
        for scatterer in ready.preparation.scatterers
    )
    return with_fields(
        ready, preparation=with_fields(ready.preparation, scatterers=tuple(scatterers))
    )


def prepared_over(
    stack: Stack,
    band: Any,
    theta: Any,
    phi: Any,
    ranges: Mapping[str, Any],
    most_points: int = _MOST_POINTS,
    **options: bool,
) -> Stack:
    """For all between the least and the greatest of each. Outlines are prepared when they are first met."""
    if not any(isinstance(sheet, Sheet) for sheet in stack.sheets):
        return stack
    parameters = find_all(stack, ranges, scalar=False)
    ends = [np.array([np.min(wave), np.max(wave)], float) for wave in (band, theta, phi)]
    for parameter, given in zip(parameters, ranges.values(), strict=True):
        given, each = np.asarray(given, float), np.shape(parameter.value)
        ends.append(
            given
            if each and given.ndim > 1
            else np.multiply.outer([given.min(), given.max()], np.ones(each))
        )
    varying = sum(int((limits[0] != limits[1]).sum()) for limits in ends)
    count = min(most_points, _POINTS_A_RANGE * max(varying, 1))
    shares = (
        iter(evenly_spread(count, varying).T)
        if varying < 8
        else iter(np.random.default_rng(0).random((varying, count)))
    )

    def sampled(limits: np.ndarray) -> np.ndarray:
        if limits.ndim > 1:
            return np.stack([sampled(limits[:, index]) for index in range(limits.shape[1])], axis=1)
        if limits[0] == limits[1]:
            return limits[0]
        # Evenly for half the points, and by ratio for the rest, which a wide range needs at its low end.
        share = next(shares)
        values = limits[0] + share * (limits[1] - limits[0])
        values[::2] = (
            limits[0] * (limits[1] / limits[0]) ** share[::2] if limits[0] > 0 else values[::2]
        )
        values[-2:] = limits
        return values

    frequency, theta, phi, *values = map(sampled, ends)
    if np.ndim(frequency):
        frequency[-3:] = ends[0][[0, 1, 1]]
    for parameter, draws, (low, high) in zip(parameters, values, ends[3:], strict=True):
        if np.ndim(draws):
            draws[0] = np.clip(parameter.value, low, high)
    sample = with_values(
        with_fields(stack, preparation=None), dict(zip(ranges, values, strict=True))
    )
    return with_fields(
        stack,
        preparation=prepared_for(sample, frequency, theta, phi, **options).preparation,
    )


def prepared_for(
    stack: Stack,
    frequency: Array,
    theta: Array = 0.0,
    phi: Array = 0.0,
    **options: bool,
) -> Stack:
    """For these points, and any between them. The numbers may be arrays, or traced.

    The options are fields of each `Problem`.
    """
    description = describe(stack, frequency, theta, phi)
    if description.scatterers is not None or not description.groups:
        return stack
    if (
        1
        < len(np.unique(known if (known := known_value(frequency)) is not None else 0))
        < _FEWEST_FREQUENCIES
    ):
        band = np.linspace(np.min(known), np.max(known), _FEWEST_FREQUENCIES)  # type: ignore[arg-type]
        description = describe(
            stack, band.reshape(-1, *(1,) * len(batch_shape(stack, theta, phi))), theta, phi
        )
    description = with_problems(description, **options)
    return with_fields(
        stack, preparation=Preparation.of(description, scatterers_of(description, is_pinned=True))
    )


def linearized(
    stack: Stack, values: Mapping[str, float] | None = None, in_one_size: bool = False
) -> Stack:
    """A prepared stack, with its tables taken as linear in the dimensions about its own or these.

    With `in_one_size` the tables are padded, so that one compiled program serves every outline.
    """
    if stack.preparation is None:
        return stack
    sheets: list[Any] = with_values(stack, values or {}).sheets
    scatterers = []
    for scatterer in stack.preparation.scatterers:
        if isinstance(scatterer, VariedPatterns):
            members, slots = scatterer.placement.members, scatterer.variation.drawing.free
            point = [every_dimension(sheets[members[member]])[name] for member, name in slots]
            scatterer = scatterer.linearized(np.array(point), in_one_size)
        scatterers.append(scatterer)
    return with_fields(
        stack, preparation=with_fields(stack.preparation, scatterers=tuple(scatterers))
    )


def _pair(name: str, given: Any) -> np.ndarray:
    values = np.ravel(given)
    if len(values) not in (1, 2) or values[0] > values[-1]:
        raise InputError(
            f"{name} is reversed or incomplete. Give one value, or the lower and then the higher."
        )
    return values
