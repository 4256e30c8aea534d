"""A stack's numbers in the shapes that the user gave, and flattened as kernels take them."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxmeta import _checks
from jaxmeta._constants import ETA_0, WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError
from jaxmeta.layers.kernels import PLACEHOLDER, Environment, SheetNumbers, ViaNumbers, at_most_open
from jaxmeta.layers.lines import Media
from jaxmeta.numerics.arrays import Array, library, with_fields
from jaxmeta.structure.film import Film
from jaxmeta.structure.loads import sheet_impedance
from jaxmeta.structure.materials import Table
from jaxmeta.structure.sheet import Sheet, surface_impedance
from jaxmeta.structure.stack import (
    FREE_SPACE,
    AnySheet,
    Item,
    Stack,
    all_media,
    axial_permittivity,
    is_grounded,
    sheet_planes,
    wave_constants,
)

# To the lines a film is a layer that is this many radians thick, and has the film's admittance.
FILM_PHASE = 1e-12


class Points(NamedTuple):
    """All that varies between points, along the last axis."""

    media: Media
    wavenumber: Float[Array, " point"]
    theta: Float[Array, " point"]
    phi: Float[Array, " point"]
    surfaces: tuple[SheetNumbers, ...]  # One for each sheet.

    def at_scaled_frequency(self, factor: float) -> "Points":
        """The same materials and angles, at another frequency."""
        media = with_fields(self.media, phase_thickness=factor * self.media.phase_thickness)
        surfaces = tuple(surface.at_scaled_frequency(factor) for surface in self.surfaces)
        return self._replace(media=media, wavenumber=factor * self.wavenumber, surfaces=surfaces)


class Numbers(eqx.Module):
    """Arrays that broadcast to one shape."""

    permittivity: list[Array]  # Of each medium, with the outer ones at the ends.
    permeability: list[Array]
    anisotropy: list[Array] | None
    thickness: list[Array]  # Of each layer.
    wavenumber: Array
    theta: Array
    phi: Array
    surfaces: tuple[SheetNumbers, ...]
    grounded: bool = eqx.field(static=True)
    films: dict[int, Array]  # The impedance over η₀ of each layer that is a film.

    @property
    def shape(self) -> tuple[int, ...]:
        return _checks.common_shape(self)

    def flattened(self, shape: tuple[int, ...] | None = None) -> Points:
        shape = self.shape if shape is None else shape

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
        permittivity, phases = list(self.permittivity), rows(self.thickness) * wavenumber
        if self.films:
            phases = phases + FILM_PHASE * np.isin(range(len(phases)), [*self.films])[:, None]
        for layer, impedance in self.films.items():
            permittivity[layer + 1] = 1 + 1 / (1j * impedance * phases[layer].reshape(shape))
        media = Media(
            rows(permittivity),
            rows(self.permeability),
            phases,
            self.grounded,
            self.anisotropy and rows(self.anisotropy),
        )
        return Points(
            media, wavenumber, flat(self.theta), flat(self.phi), jax.tree.map(flat, self.surfaces)
        )


def numbers_of(stack: Stack, frequency: Array, theta: Array = 0.0, phi: Array = 0.0) -> Numbers:
    media, wavenumber = all_media(stack), frequency * WAVENUMBER_PER_HERTZ
    try:
        constants = [wave_constants(stack, medium, frequency) for medium in media]
        permittivity, permeability = map(list, zip(*constants, strict=True))
        axial = [axial_permittivity(medium, frequency) for medium in media]
        ratios = [
            1 + 0j if z is None else eps / z for eps, z in zip(permittivity, axial, strict=True)
        ]
        surfaces = tuple(_surface(sheet, frequency) for sheet in stack.sheets)
        thickness = _never_shorted(stack)
        films = [x.impedance(frequency) / ETA_0 if isinstance(x, Film) else None for x in media]
    except InputError:
        raise
    except (ValueError, TypeError):
        batch_shape(stack, frequency)
        raise
    for planes in face_planes(stack):
        for plane in planes[1:]:
            for values, placeholder in (
                (permittivity, PLACEHOLDER),
                (permeability, 1.0),
                (ratios, 1 + 0j),
                (films, None),
            ):
                values.insert(plane, placeholder)
            thickness.insert(plane - 1, 1 / wavenumber)
    anisotropy = ratios if any(z is not None for z in axial) else None
    return Numbers(
        permittivity,
        permeability,
        anisotropy,
        thickness,
        wavenumber,
        theta,
        phi,
        surfaces,
        is_grounded(stack),
        {layer: film for layer, film in enumerate(films[1:]) if film is not None},
    )


def face_planes(stack: Stack) -> list[tuple[int, ...]]:
    """For each sheet, the number of layers in front of each of its faces. Thick metal counts as one."""
    faces, thick = [], 0
    for sheet, plane in zip(stack.sheets, sheet_planes(stack), strict=True):
        is_thick = isinstance(sheet, Sheet) and sheet.thickness is not None
        faces.append(tuple(range(plane + thick, plane + thick + is_thick + 1)))
        thick += is_thick
    return faces


def flat_points(
    stack: Stack, frequency: Array, theta: Array = 0.0
) -> tuple[Points, tuple[int, ...]]:
    """Every number broadcast to one shape and flattened, and that shape."""
    numbers = numbers_of(stack, frequency, theta)
    return numbers.flattened(), numbers.shape


def transverse_index(points: Points) -> Float[Array, " point"]:
    """The incident transverse wavenumber over k₀. In a lossy front medium, its real part."""
    xp = library(points)
    squared = points.media.permittivity[0] * points.media.permeability[0]
    return xp.sqrt((xp.abs(squared) + squared.real) / 2) * xp.sin(points.theta)


class Placement(eqx.Module):
    """Where some coupled sheets lie in a stack, and how their cell is scaled and turned."""

    period: Array
    rotation: Array
    members: tuple[int, ...] = eqx.field(static=True)  # Among the stack's sheets.
    faces: tuple[int, ...] = eqx.field(static=True)  # Among the stack's faces.

    def azimuth(self, points: Points | Numbers) -> Array:
        """φ from the lattice's own x axis."""
        turn = points.surfaces[self.members[0]].turn
        return points.phi - self.rotation - (0 if turn is None else turn)

    def environment(self, planes: Sequence[int], points: Points) -> Environment:
        """`planes` are those of all the stack's faces."""
        xp, wavenumber, azimuth = (
            library(self, points),
            points.wavenumber * self.period,
            self.azimuth(points),
        )
        transverse = (
            wavenumber * transverse_index(points) * xp.stack([xp.cos(azimuth), xp.sin(azimuth)])
        )
        sheets = tuple(
            surface._replace(
                turn=None,
                vias=tuple(
                    via._replace(
                        x=via.x / self.period,
                        y=via.y / self.period,
                        radius=via.radius / self.period,
                    )
                    for via in surface.vias
                ),
            )
            for surface in (points.surfaces[member] for member in self.members)
        )
        others = tuple(plane for face, plane in enumerate(planes) if face not in self.faces)
        its_planes = tuple(planes[face] for face in self.faces)
        return Environment(points.media, wavenumber, transverse, sheets, its_planes, others)


def batch_shape(stack: Stack, *others: Any) -> tuple[int, ...]:
    """The shape to which a stack's numbers broadcast. Tables and compact models are shared."""

    leaves = [
        leaf for leaf in jax.tree.leaves(stack.items, is_leaf=is_shared) if not is_shared(leaf)
    ]
    return _checks.common_shape(
        leaves, [np.asarray(x) if isinstance(x, list | tuple) else x for x in others]
    )


def map_batch(change: Callable[[Array], Array], stack: Stack) -> Stack:
    """The stack with each of the numbers that broadcast changed."""
    items = jax.tree.map(
        lambda leaf: leaf if is_shared(leaf) else change(leaf), stack.items, is_leaf=is_shared
    )
    return with_fields(stack, items=items)


def is_shared(node: Any) -> bool:
    return isinstance(node, Table | AnySheet) and not isinstance(node, Sheet)


def _never_shorted(stack: Stack) -> list[Array]:
    """The thicknesses, where a sheet is kept a hair's breadth from the next sheet or the ground."""
    thickness = [0.0 if isinstance(x, Film) else x.thickness for x in stack.layers]
    planes = (*sheet_planes(stack), *[len(thickness)] * is_grounded(stack))
    for start, stop in pairwise(planes):
        touching = sum(thickness[start:stop]) == 0
        thickness[start] = thickness[start] + touching * 1e-12 * stack.sheets[0].lattice.scale
    return thickness


def _surface(sheet: Item, frequency: Array) -> SheetNumbers:
    if not isinstance(sheet, Sheet):
        return SheetNumbers()
    impedance, is_thick = surface_impedance(sheet, frequency), sheet.thickness is not None
    turn = sheet.varied.get("lattice_rotation")
    return SheetNumbers(
        None if impedance is None else impedance / ETA_0 + 1e-12 * is_thick,
        tuple(at_most_open(sheet_impedance(load, frequency) / ETA_0) for load in sheet.loads),
        sheet.thickness * frequency * WAVENUMBER_PER_HERTZ if is_thick else None,
        (sheet.fill or FREE_SPACE).permittivity(frequency) if is_thick else None,
        None if turn is None else turn - sheet.lattice_rotation,
        tuple(
            ViaNumbers(v.x, v.y, v.diameter / 2, v.impedance(frequency) / ETA_0) for v in sheet.vias
        ),
    )
