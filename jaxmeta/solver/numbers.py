"""A stack's numbers in the shapes that the user gave, and flattened as kernels take them."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.layers.lines import Media
from jaxmeta.numerics.arrays import Array, library
from jaxmeta.solver.network import Points
from jaxmeta.structure.constants import ETA_0, WAVENUMBER_PER_HERTZ
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Stack, Surface, all_media, is_grounded, sheet_planes


class Numbers(eqx.Module):
    """Arrays that broadcast to one shape."""

    permittivity: list[Array]  # Of each medium, with the outer ones at the ends.
    permeability: list[Array]
    thickness: list[Array]  # Of each layer.
    wavenumber: Array
    theta: Array
    phi: Array
    sheets: tuple[Any, ...]  # Each lossy pattern's surface impedance over η₀.
    grounded: bool = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return _checks.common_shape(self)

    def flattened(self) -> Points:
        shape = self.shape

        def flat(value: Array) -> Array:
            return library(value).broadcast_to(value, shape).reshape(-1)

        def rows(values: Sequence[Array]) -> Array:
            if not values:
                return np.empty((0, math.prod(shape)))
            xp = library(values)
            if xp is np or any(np.ndim(value) for value in values):
                return xp.stack([flat(value) for value in values])
            return xp.broadcast_to(xp.stack(values)[:, None], (len(values), math.prod(shape)))

        wavenumber = flat(self.wavenumber)
        phase = rows(self.thickness) * wavenumber
        media = Media(rows(self.permittivity), rows(self.permeability), phase, self.grounded)
        sheets = jax.tree.map(flat, self.sheets)
        return Points(media, wavenumber, flat(self.theta), flat(self.phi), sheets)


def numbers_of(stack: Stack, frequency: Array, theta: Array = 0.0, phi: Array = 0.0) -> Numbers:
    media = all_media(stack)
    try:
        permittivity = [medium.permittivity(frequency) for medium in media]
        sheets = tuple(_surface_impedance(sheet, frequency) for sheet in stack.sheets)
        thickness = _never_shorted(stack)
    except InputError:
        raise
    except (ValueError, TypeError):
        _checks.common_shape(stack, frequency)
        raise
    permeability = [medium.mu_r for medium in media]
    wavenumber = frequency * WAVENUMBER_PER_HERTZ
    return Numbers(
        permittivity, permeability, thickness, wavenumber, theta, phi, sheets, is_grounded(stack)
    )


def flat_points(
    stack: Stack, frequency: Array, theta: Array = 0.0
) -> tuple[Points, tuple[int, ...]]:
    """Every number broadcast to one shape and flattened, and that shape."""
    numbers = numbers_of(stack, frequency, theta)
    return numbers.flattened(), numbers.shape


def _never_shorted(stack: Stack) -> list[Array]:
    """The thicknesses, where a sheet is kept a hair's breadth from the next sheet or the ground."""
    thickness = [layer.thickness for layer in stack.layers]
    planes = (*sheet_planes(stack), *[len(thickness)] * is_grounded(stack))
    for start, stop in pairwise(planes):
        touching = sum(thickness[start:stop]) == 0
        thickness[start] = thickness[start] + touching * 1e-12 * stack.sheets[0].lattice.scale
    return thickness


def _surface_impedance(sheet: Surface, frequency: Array) -> Any:
    if not isinstance(sheet, Sheet):
        return None
    impedance = sheet._surface_impedance(frequency)
    return None if impedance is None else impedance / ETA_0
