"""What the currents do beyond the four ports: grating lobes, absorption, and the current itself."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import shapely
from jaxtyping import Complex

from jaxmeta import _checks
from jaxmeta._constants import ETA_0, WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError
from jaxmeta.galerkin.discretize.levels import bases_at
from jaxmeta.galerkin.fill.harmonics import near_orders
from jaxmeta.galerkin.fill.operator import Operator
from jaxmeta.galerkin.model.matrix import higher_harmonic_matrices, near_wavevectors, with_opposites
from jaxmeta.galerkin.model.vias import via_terms
from jaxmeta.galerkin.reduce.cache import reduced
from jaxmeta.layers.kernels import Environment, te_tm_directions
from jaxmeta.layers.lines import IS_TM, drive_apertures_by_voltage, transfer_impedances
from jaxmeta.numerics import linear
from jaxmeta.numerics.arrays import (
    Array,
    is_traced,
    known_value,
    library,
    squared_magnitude,
    with_fields,
)
from jaxmeta.solver.description.describe import Description, describe
from jaxmeta.solver.description.numbers import Points
from jaxmeta.solver.evaluation import network
from jaxmeta.solver.evaluation.evaluate import at_every_point
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.solver.evaluation.patterns import Patterns, loaded, port_signs, with_vias
from jaxmeta.solver.evaluation.scatterer import Layout, turned
from jaxmeta.structure.lattice import Lattice, turned_vectors
from jaxmeta.structure.meshing.periodic import cell_offset
from jaxmeta.structure.stack import Stack, all_media


class PowerBalance(eqx.Module):
    """Fractions of the incident power. They sum to 1 for each incident port, the last axis."""

    reflected: Array
    """`(..., 4)`: in the fundamental harmonic, both polarizations."""
    transmitted: Array
    absorbed: Array
    lobes: Array
    """`(..., order, side, 4)`: in each grating lobe, leaving by the front (0) or the back (1)."""
    orders: tuple[tuple[int, int], ...] = eqx.field(static=True)
    """The (m, n) of each lobe. Those that do not propagate carry nothing."""

    @property
    def scattered(self) -> Array:
        """`(..., 4)`: in all grating lobes together."""
        return self.lobes.sum(axis=(-3, -2))


class SurfaceCurrent(NamedTuple):
    """For an incident tangential field of 1 V/m in free space."""

    triangles: np.ndarray
    """`(cell, corner, 2)`, in metres."""
    values: np.ndarray
    """`(cell, 2)`: complex Jx and Jy in A/m, or in an aperture the magnetic current in V/m."""
    magnetic: bool


def power_balance(
    stack: Stack, frequency: Any, *, theta: Any = 0.0, phi: Any = 0.0
) -> PowerBalance:
    """Where the incident power goes. A compact model's grating lobes count as absorbed."""
    description = describe(stack, frequency, theta, phi)
    power, lobes = at_every_point(_powers, layout_of(description), description)
    xp = library(power)
    front, back = power[..., :2, :].sum(axis=-2), power[..., 2:, :].sum(axis=-2)
    from_front = np.arange(4) < 2
    return PowerBalance(
        xp.where(from_front, front, back),
        xp.where(from_front, back, front),
        1 - front - back - lobes.sum(axis=(-3, -2)),
        lobes,
        tuple(orders_of(description)),
    )


def absorbed(s: Array, stack: Stack, frequency: Array, theta: Array, phi: Array) -> Array:
    """For each incident port. From S alone, unless a grating lobe may carry power away."""
    lobes = known_value(lobes_propagate(stack, frequency, theta))
    if lobes is None or lobes.any():
        return power_balance(stack, frequency, theta=theta, phi=phi).absorbed
    return 1 - squared_magnitude(s).sum(axis=-2)


def lobes_propagate(stack: Stack, frequency: np.ndarray, theta: Array) -> np.ndarray:
    """Where, at the worst φ, a higher harmonic can travel in an outer medium."""
    media, xp = (
        all_media(stack),
        library(frequency, theta, all_media(stack)[0], all_media(stack)[-1]),
    )
    front, back = (
        xp.sqrt(abs(m.permittivity(frequency) * m.permeability(frequency)))
        for m in (media[0], media[-1])
    )
    reach = (
        frequency * WAVENUMBER_PER_HERTZ * (xp.maximum(front, back) + front * abs(xp.sin(theta)))
    )
    cutoffs = [sheet.lattice.first_cutoff / _growth(sheet) for sheet in stack.sheets]
    return reach > min(cutoffs, default=np.inf)


def _growth(sheet: Any) -> float:
    """How much a period that varies may exceed the sheet's own."""
    if "period" not in getattr(sheet, "varied", {}):
        return 1.0
    known = known_value(sheet.varied["period"])
    return np.inf if known is None else known.max() / sheet.lattice.first


def surface_current(
    stack: Stack,
    frequency: float,
    *,
    theta: float = 0.0,
    phi: float = 0.0,
    polarization: str = "te",
    sheet: int = 0,
) -> SurfaceCurrent:
    """The current on one of the stack's sheets, counted from 0, when lit from the front."""
    description = describe(with_fields(stack, preparation=None), frequency, theta, phi)
    if description.shape or description.dimensions or is_traced(stack, description.numbers):
        raise InputError("a surface current is for one stack, one frequency and one angle.")
    if not stack.sheets:
        raise InputError("the stack has no sheet to carry a current.")
    sheet = _checks.count("sheet", sheet, 0, len(stack.sheets) - 1)
    index = next((i for i, group in enumerate(description.groups) if sheet in group.members), None)
    if index is None or description.groups[index].problem.patterns[0].samples is not None:
        raise InputError("a compact model or a sampled current has no outline to draw on.")
    group, layout, points = (
        description.groups[index],
        layout_of(description),
        description.numbers.flattened(),
    )
    problem, member, port = (
        group.problem,
        group.members.index(sheet),
        _checks.polarization_index(polarization),
    )
    (interpolation, fine, _), magnetic = reduced(problem), problem.patterns[member].magnetic
    patterns = Patterns(fine.model, group.placement, None)
    environment, solved = _solved(patterns, layout, points, network.scatter(layout, points).drive)

    bases = bases_at(problem, fine.level)
    triangles, *maps = bases[member].picture()
    values: Any = 0.0
    for number, (_, unknowns) in enumerate(solved):
        block = number * (not problem.is_twinned)
        operator = Operator(problem, interpolation, bases, problem.blocks[block])
        sets = zip(operator.sets, operator.unknowns, fine.kept[block].bases, unknowns, strict=False)
        coefficients = sum(
            whole.embedding @ (kept.vectors @ x[:, port, 0])
            for unknown_set, whole, kept, x in sets
            if unknown_set.sheet == member
        )
        on_cells = np.column_stack([matrix @ coefficients for matrix in maps])
        values = values + (
            on_cells
            if number == block
            else _swapped(on_cells, triangles, problem.lattice, magnetic)
        )
    phase = np.exp(-1j * triangles.mean(axis=1) @ environment.transverse)
    scale = np.sqrt(problem.lattice.area) / (1 if magnetic else ETA_0)
    turn = turned_vectors(Lattice(1.0, 1.0), group.cell.rotation)
    return SurfaceCurrent(
        triangles @ turn * group.cell.lattice.scale, values @ turn * phase * scale, magnetic
    )


def _swapped(
    values: np.ndarray, triangles: np.ndarray, lattice: Lattice, magnetic: bool
) -> np.ndarray:
    """The same current with x and y exchanged, sampled on the same triangles."""
    centres = triangles.mean(axis=1)
    cells = shapely.STRtree(shapely.polygons(triangles - cell_offset(centres, lattice)[:, None]))
    nearest = cells.nearest(
        shapely.points(centres[:, ::-1] - cell_offset(centres[:, ::-1], lattice))
    )
    return values[nearest, ::-1] * (-1 if magnetic else 1)


def _solved(
    patterns: Patterns, layout: Layout, points: Points, drive: Array
) -> tuple[Environment, list[tuple[list[Array], list[Array]]]]:
    """For each block and set: the near harmonics' spectra, and (p, port, point) unknowns.

    Those of any vias come after the last set's.
    """
    model, environment = patterns.model, patterns.placement.environment(layout.planes, points)
    rows = np.ravel(2 * np.array(patterns.faces)[:, None] + [0, 1])
    by_axis = turned(
        drive[rows], te_tm_directions(patterns.placement.azimuth(points)).swapaxes(0, 1)
    )
    solutions = []
    if model.vias:
        matrix, _, driven = with_vias(model, environment)
        unknowns, (block,) = linear.solve(matrix, linear.product(driven, by_axis)), model.blocks
        spectra = [with_opposites(each[:, 1 : 1 + model.near]) for each in block.spectra]
        return environment, [(spectra, library(unknowns).split(unknowns, np.cumsum(block.sizes)))]
    for block, higher in zip(
        model.blocks, higher_harmonic_matrices(model, environment), strict=True
    ):
        matrix, coupling = loaded(model, block, higher, environment)
        signed = coupling.T * port_signs(model, block)
        spectra = [with_opposites(each[:, 1 : 1 + model.near]) for each in block.spectra]
        for axes in [block.axes, (1,)] if model.is_twinned else [block.axes]:
            driven = by_axis[np.ravel(2 * np.arange(len(patterns.faces))[:, None] + axes)]
            unknowns = linear.solve(matrix, linear.product(signed[..., None], driven))
            if axes != block.axes:
                near = model.wavevectors[1 : 1 + model.near]
                every = library(near).concatenate([near, -near])
                images = ((every[:, None, ::-1] - every) ** 2).sum(axis=-1).argmin(axis=1)
                spectra = [near[::-1][:, images] for near in spectra]
            solutions.append(
                (spectra, library(unknowns).split(unknowns, np.cumsum(block.sizes)[:-1]))
            )
    return environment, solutions


def _powers(layout: Layout, points: Points) -> tuple[Array, Array]:
    s, drive = network.scatter(layout, points)
    lobes = higher_orders(layout, points, drive)
    by_side = squared_magnitude(lobes).reshape(len(lobes), 2, 2, *s.shape[1:]).sum(axis=2)
    return squared_magnitude(s), by_side


def orders_of(description: Description) -> list[tuple[int, int]]:
    """The (m, n) of `higher_orders`, which include all that can propagate."""
    halves = [near_orders(group.problem)[1:] for group in description.groups]
    return [(m, n) for half in halves for m, n in np.vstack([half, -half]).tolist()]


def higher_orders(
    layout: Layout, points: Points, drive: Array
) -> Complex[Array, "order out in point"]:
    xp, patterns = (
        library(layout, points),
        [p for p in layout.scatterers if isinstance(p, Patterns)],
    )
    none = xp.zeros((0, 4, 4, len(points.wavenumber)), complex)
    return xp.concatenate([none, *(_radiated(group, layout, points, drive) for group in patterns)])


def _radiated(
    patterns: Patterns, layout: Layout, points: Points, drive: Array
) -> Complex[Array, "order out in point"]:
    """-√Y Σ Z (e·J): what the currents drive through each harmonic's line to the outer faces."""
    xp, media, model = library(layout, points), points.media, patterns.model
    environment, solved = _solved(patterns, layout, points, drive)
    wavevectors = near_wavevectors(model, environment.transverse)
    radius = xp.sqrt((wavevectors**2).sum(axis=0) + 1e-24)
    x, y = (wavevectors + np.array([1e-12, 0])[:, None, None] * (radius < 2e-12)) / radius
    squared = (radius / environment.wavenumber) ** 2
    hybrid = drive_apertures_by_voltage(
        transfer_impedances(media, (0, *environment.planes, media.back_plane), squared),
        (False, *model.apertures, False),
    )
    voltages: Array = 0.0  # (side, polarization, incident port, harmonic, point).
    for spectra, unknowns in solved:
        for part, near, coefficients in zip(model.sets, spectra, unknowns, strict=False):
            along_x, along_y = xp.einsum("ahp,pin->aihn", near, coefficients)
            amplitudes = xp.stack([x * along_y - y * along_x, x * along_x + y * along_y])
            to_sides = xp.stack(
                [sum(s * hybrid[side][face + 1] for face, s in part.faces) for side in (0, -1)]
            )
            voltages = voltages - to_sides[:, :, None] * amplitudes
    if model.vias:
        on_faces = via_terms(model, environment, with_fundamental=False).on_metal
        for face, currents in enumerate(on_faces):
            along = xp.einsum("mhn,min->ihn", currents, solved[0][1][-1])
            to_sides = xp.stack([hybrid[side][face + 1] for side in (0, -1)]) * IS_TM
            voltages = voltages - to_sides[:, :, None] * along
    weights = network.port_weights(media, squared)[:, :, None]
    ends = np.array([0, -1])
    propagating = (media.permittivity * media.permeability).real[ends, None] > squared
    waves = xp.where(propagating[:, None, None], voltages * weights, 0)
    return xp.moveaxis(waves.reshape(4, *waves.shape[2:]), 2, 0)
