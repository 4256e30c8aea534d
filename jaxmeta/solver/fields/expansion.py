"""The total electric and magnetic field anywhere, from the currents that a solve found."""

import math
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxmeta import _checks
from jaxmeta._constants import ETA_0
from jaxmeta._errors import InputError, warn
from jaxmeta.files.quantities import show
from jaxmeta.galerkin.fill.harmonics import kept_orders
from jaxmeta.layers.lines import wave_admittances
from jaxmeta.numerics.arrays import Array, is_hidden, known_value, library, with_fields
from jaxmeta.solver.description.describe import Description, Group, describe
from jaxmeta.solver.description.numbers import Points, face_planes
from jaxmeta.solver.evaluation import network
from jaxmeta.solver.evaluation.evaluate import at_every_point
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.solver.evaluation.scatterer import Layout
from jaxmeta.solver.fields import sources as of
from jaxmeta.solver.fields.harmonic_sum import (
    Components,
    Harmonics,
    Places,
    higher_fields,
    needed_wavenumber,
    term_by_term,
)
from jaxmeta.solver.fields.metal import plain_sheet, via_clearance, within_metal
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Stack
from jaxmeta.structure.validity import warn_outside_models

NEAREST = 0.015  # In periods. The field holds from this far from a sheet or a via.
MOST_POINTS = 2e7
_MOST_ORDERS = 72
_TAPER_START = 0.6  # Of the last harmonic. A sum that stopped dead would ring.
_FARTHEST = 1e7  # In radians of free-space phase.


class Fields(eqx.Module):
    """E and H as complex amplitudes. Any axes of the stack or the frequency come before the points'."""

    e: Array
    """`(..., 3)`, in V/m."""
    h: Array
    """`(..., 3)`, in A/m."""


class _Lit(NamedTuple):
    """A group's sources for one incident wave."""

    sheets: of.Sources
    vias: of.Sources
    period: Array
    turn: Array  # Of its lattice.


def fields(
    stack: Stack,
    frequency: Any,
    points: Any,
    *,
    polarization: str = "te",
    theta: Any = 0.0,
    phi: Any = 0.0,
) -> Fields:
    """The total `Fields` at some points, for a wave of 1 V/m from the front. It is differentiable.

    The incident tangential field has zero phase at the origin. Inside metal and behind a ground plane
    the field is zero. Within 1.5% of the period of a sheet or a via it is blurred, with a warning.

    Args:
        frequency: In hertz. It broadcasts with the angles and with the stack's arrays.
        points: `(..., 3)`, in metres. The front face is z = 0, and z grows towards the back. A point on
            an interface counts as in front of it.
        polarization: "te" or "tm".
        theta, phi: In radians.
    """
    port, points = _checks.polarization_index(polarization), _checks.real("points", points)
    if np.shape(points)[-1:] != (3,):
        raise InputError(f"points must have the shape (..., 3), and not {np.shape(points)}.")
    stack = with_fields(stack, preparation=None) if isinstance(stack, Stack) else stack
    description = describe(stack, frequency, theta, phi)
    _check(description, points)
    warn_outside_models(stack, frequency)
    batch, flat = description.numbers.flattened(description.shape), points.reshape(-1, 3)
    groups = tuple(_listing(description, group, batch, flat[:, 2]) for group in description.groups)
    description = replace(description, groups=groups)
    layout, rank = layout_of(description), len(description.shape)
    solved = at_every_point(_sources_kernel(port), layout, description, may_compile=False)

    def at(index: int) -> Components:
        where = np.unravel_index(index, description.shape)
        lit = jax.tree.map(lambda values: values[where[:rank]][..., None], solved)
        one = jax.tree.map(lambda values: values[..., index : index + 1], batch)
        return _total(description, layout, one, index, port, lit[0], lit[1], flat)

    each = [at(index) for index in range(math.prod(description.shape) * bool(len(flat)))]
    both = library(each).asarray(each, complex).reshape(*description.shape, *points.shape[:-1], 6)
    return Fields(both[..., :3], both[..., 3:] / ETA_0)


def _check(description: Description, points: Array) -> None:
    stack = description.stack
    if not all(isinstance(sheet, Sheet) for sheet in stack.sheets):
        raise InputError("a compact model has no currents, and so no fields. Use its pattern.")
    if stack.fixture and stack.fixture.cutoff:
        raise InputError("the fields are those of a plane wave. Remove the fixture.")
    if (count := math.prod(description.shape) * (points.size // 3)) > MOST_POINTS:
        raise InputError(
            f"the fields at {count:,} points would not fit in memory, and the limit is "
            f"{MOST_POINTS:,.0f}. Ask for fewer at a time."
        )
    reach = known_value(abs(points).max(initial=0) * description.numbers.wavenumber)
    if reach is not None and reach.max(initial=0) > _FARTHEST:
        raise InputError("a point is over a million wavelengths away. Points are in metres.")


def _plane_heights(stack: Stack, points: Points) -> Float[Array, "plane point"]:
    """k₀z of each plane, with thick metal's own height in place of its placeholder's."""
    phases = points.media.phase_thickness
    heights = list(phases * (phases > 1e-11))
    for planes, surface in zip(face_planes(stack), points.surfaces, strict=True):
        heights[planes[0] : planes[-1]] = [surface.thickness] * (len(planes) - 1)
    return library(points).cumsum(library(points).stack([0 * points.wavenumber, *heights]), axis=0)


def _via_span(group: Group, planes: tuple[int, ...], last: int) -> list[tuple[int, int]]:
    ends = [*(planes[face] for face in group.faces), last]
    return [(ends[site.landings[0]], ends[site.landings[-1]]) for site in group.problem.vias]


def _listing(description: Description, group: Group, batch: Points, z: Array) -> Group:
    """The group, with as many harmonics as reach the nearest point. It is rounded up, to be shared."""
    problem, orders = group.problem, float(_MOST_ORDERS)
    heights = _plane_heights(description.stack, batch) / batch.wavenumber
    if not is_hidden(heights, z) and np.size(z) and np.size(heights):
        heights, z = (
            np.asarray(known_value(heights)),
            np.unique(np.asarray(known_value(z)))[:, None],
        )
        spans = [(description.planes[face],) * 2 for face in group.faces]
        spans += _via_span(group, description.planes, batch.media.back_plane)
        distance = min(np.maximum(heights[a] - z, z - heights[b]).min() for a, b in spans)
        needed = needed_wavenumber(distance / group.cell.lattice.scale, *problem.scope[:2])
        orders = min(orders, 2 ** (math.ceil(2 * math.log2(needed / (2 * np.pi))) / 2))
    listed = max(
        2 * np.pi * orders, problem.near_limit / _TAPER_START, problem.lattice.first_cutoff
    )
    return group._replace(problem=replace(problem, listed=listed))


@cache
def _sources_kernel(port: int) -> Any:
    def kernel(layout: Layout, points: Points) -> tuple[Array, list[_Lit]]:
        _, drive, currents = network.scatter(layout, points)
        groups = []
        for patterns in of.patterns_in(layout):
            model, placement = patterns.model, patterns.placement
            environment, azimuth = (
                placement.environment(layout.planes, points),
                placement.azimuth(points),
            )
            solutions = of.solutions_of(patterns, environment, azimuth, drive[:, port : port + 1])
            solved = model, environment, solutions, len(model.wavevectors) - 1
            period = placement.period + 0 * azimuth
            groups.append(
                _Lit(
                    of.sheet_sources(*solved), of.via_sources(*solved), period, points.phi - azimuth
                )
            )
        return currents[:, port : port + 1], groups

    return kernel


def _total(
    description: Description,
    layout: Layout,
    one: Points,
    index: int,
    port: int,
    currents: Array,
    groups: list[_Lit],
    points: Float[Array, "place 3"],
) -> Components:
    """At one frequency, for one stack."""
    xp, media, stack = library(one, currents, points), one.media, description.stack
    heights, scaled = _plane_heights(stack, one)[:, 0], points * one.wavenumber[0]
    medium = xp.searchsorted(heights * (1 + 1e-13), scaled[:, 2])
    depth = scaled[:, 2] - xp.concatenate([heights[:1], heights])[medium]
    places = Places(scaled[:, :2], medium, depth)

    planes = [
        tuple(description.planes[face] for face in group.faces) for group in description.groups
    ]
    vias = [(own, lit.vias) for own, lit in zip(planes, groups, strict=True)]
    lines, sources = of.fundamental_sources(layout, one, currents, np.array([port]), vias)
    squared, direction = lines.transverse**2, xp.stack([xp.cos(one.phi), xp.sin(one.phi)])
    admittance = wave_admittances(media, squared)[0]
    incident = (
        (np.arange(2) == port)[:, None, None] * network.port_weights(media, squared)[0] / admittance
    )
    waves, along = (
        lines.lit(sources.injected, incident, sources.axial),
        lines.transverse[0] * direction,
    )
    every = [
        _harmonics(group, lit, one, along[:, 0])
        for group, lit in zip(description.groups, groups, strict=True)
    ]

    def summed(places: Places) -> Components:
        total = term_by_term(lines, waves, direction, along, places)
        z = places.depth + xp.concatenate([heights[:1], heights])[places.medium]
        for group, own, harmonics in zip(description.groups, planes, every, strict=True):
            distance = abs(z[:, None] - heights[np.array(own)]).min(axis=1)
            spans = _via_span(group, description.planes, media.back_plane)
            beside = (
                sum(
                    ((a < places.medium) & (places.medium <= b) for a, b in spans),
                    0 * places.medium,
                )
                > 0
            )
            total = total + higher_fields(media, harmonics, places, distance, beside)
        return total

    total = summed(places)
    is_void = media.grounded & (medium > media.back_plane)
    for group, lit in zip(description.groups, groups, strict=True):
        for member in group.members:
            first, *rest = face_planes(stack)[member]
            if rest:
                total = _between_faces(summed, one, member, first, places, total)
                sheet = plain_sheet(stack.sheets[member], description.shape, index)
                is_void = is_void | within_metal(sheet, points[:, :2], medium == first + 1)
        spans = _via_span(group, description.planes, media.back_plane)
        clearance = via_clearance(group, lit.period[0], lit.turn[0], one, spans, places)
        is_void = is_void | (clearance < 0)
        _warn_if_near(
            description,
            group,
            heights,
            scaled[:, 2],
            clearance,
            is_void,
            lit.period * one.wavenumber,
        )

    # |E| of a TM wave includes its part along the axis.
    tangential = (1 + port * abs(squared / lines.gamma[0, -1] ** 2)) ** -0.5
    return xp.where(is_void[:, None], 0, total * (tangential / incident[port]))


def _harmonics(group: Group, lit: _Lit, one: Points, incident: Array) -> Harmonics:
    xp, problem = library(lit), group.problem
    orders = of.in_pairs(kept_orders(problem))
    share = np.linalg.norm(orders @ problem.lattice.reciprocal, axis=1) / max(
        problem.listed, 2 * np.pi * _MOST_ORDERS
    )
    taper = np.cos(np.pi / 2 * np.clip((share - _TAPER_START) / (1 - _TAPER_START), 0, 1)) ** 2
    sources = of.joined(lit.sheets, lit.vias.of(slice(1, None)))
    cosine, sine = xp.cos(lit.turn[0]), xp.sin(lit.turn[0])
    reciprocal = problem.lattice.reciprocal @ xp.array([[cosine, sine], [-sine, cosine]])
    tapered = jax.tree.map(lambda values: values * taper[:, None], sources)
    return Harmonics(orders, reciprocal / (lit.period * one.wavenumber), incident, tapered)


def _between_faces(
    summed: Any, one: Points, sheet: int, plane: int, places: Places, total: Components
) -> Components:
    """`total`, with the field in thick metal's holes interpolated between its two faces."""
    xp, media, surface = library(total), one.media, one.surfaces[sheet]
    is_inside = places.medium == plane + 1
    known = known_value(is_inside)
    chosen = np.arange(len(total)) if known is None else np.flatnonzero(known)
    if not len(chosen):
        return total
    inside, blend = places.of(chosen), 0.0
    share = inside.depth / surface.thickness[0]
    before = media.phase_thickness[plane - 1, 0] if plane else 0.0
    for medium, depth, weight in ((plane, before, 1 - share), (plane + 2, 0.0, share)):
        values = summed(Places(inside.across, np.full(len(chosen), medium), depth + 0 * share))
        axial = media.permittivity[medium, 0] / (
            1 if media.anisotropy is None else media.anisotropy[medium, 0]
        )
        ratios = xp.array([1, 1, axial / surface.fill[0], 1, 1, media.permeability[medium, 0]])
        blend = blend + weight[:, None] * values * ratios
    rank = np.searchsorted(chosen, np.arange(len(total))).clip(max=len(chosen) - 1)
    return xp.where(is_inside[:, None], blend[rank], total)  # type: ignore[index]


def _warn_if_near(
    description: Description,
    group: Group,
    heights: Array,
    z: Array,
    clearance: Array,
    is_void: Array,
    period: Array,
) -> None:
    """Lengths are in radians, but for `clearance` from the vias, which is in periods."""
    faces = [face_planes(description.stack)[member] for member in group.members]
    spans = [
        library(heights, z).maximum(heights[own[0]] - z, z - heights[own[-1]]) for own in faces
    ]
    nearest = (
        library(spans, clearance).stack([clearance, *(span / period for span in spans)]).min(axis=0)
    )
    is_near = known_value((nearest < 0.999 * NEAREST) & ~is_void)
    if is_near is not None and is_near.any():
        warn(
            f"Some points are within {show(NEAREST * group.cell.lattice.scale, 'm', 3)} of a sheet or a "
            "via, which is too close for the sum of harmonics. The field there is blurred over about half "
            "that distance, and is too low at edges. In thick metal's holes it is interpolated."
        )
