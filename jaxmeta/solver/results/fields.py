"""What the currents do beyond the four ports: grating lobes, absorption, and the current itself."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import shapely
from jaxtyping import Complex

from jaxmeta import _checks
from jaxmeta._constants import ETA_0, WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError
from jaxmeta.galerkin.assembly.matrix import (
    Setting,
    near_wavevectors,
    with_opposites,
)
from jaxmeta.galerkin.assembly.posts import post_terms
from jaxmeta.galerkin.fill.tables import sheets_of
from jaxmeta.galerkin.reduced.cache import prepared
from jaxmeta.galerkin.request import Request
from jaxmeta.layers.lines import IS_TM, drive_apertures_by_voltage, transfer_impedances
from jaxmeta.layers.surfaces import te_tm_directions
from jaxmeta.numerics import linear
from jaxmeta.numerics.arrays import Array, is_traced, known_value, library, squared_magnitude
from jaxmeta.solver.description.cells import turned_vectors
from jaxmeta.solver.description.describe import Description, describe
from jaxmeta.solver.description.numbers import Points
from jaxmeta.solver.evaluation import network
from jaxmeta.solver.evaluation.evaluate import at_every_point
from jaxmeta.solver.evaluation.patterns import Patterns, loaded, port_signs
from jaxmeta.solver.evaluation.prepare import prepare
from jaxmeta.solver.evaluation.scatterer import Layout, turned
from jaxmeta.structure.lattice import Lattice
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
    power, lobes = at_every_point(_powers, prepare(description), description)
    xp = library(power)
    front, back = power[..., :2, :].sum(axis=-2), power[..., 2:, :].sum(axis=-2)
    from_front = np.arange(4) < 2
    return PowerBalance(
        xp.where(from_front, front, back),
        xp.where(from_front, back, front),
        1 - front - back - lobes.sum(axis=(-3, -2)),
        lobes,
        tuple(near_orders(description)),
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
    description = describe(stack, frequency, theta, phi)
    if description.shape or is_traced(stack, description.numbers):
        raise InputError("a surface current is for one stack, one frequency and one angle.")
    if not stack.sheets:
        raise InputError("the stack has no sheet to carry a current.")
    sheet = _checks.count("sheet", sheet, 0, len(stack.sheets) - 1)
    index = next((i for i, group in enumerate(description.groups) if sheet in group.members), None)
    if index is None or description.groups[index].request.patterns[0].samples is not None:
        raise InputError("a compact model or a sampled current has no outline to draw on.")
    (members, cell, request, _), layout = description.groups[index], prepare(description)
    points, member, port = (
        description.numbers.flattened(),
        members.index(sheet),
        _checks.polarization_index(polarization),
    )
    own: Any = layout.scatterers[index]
    setting, solved = _solved(own, layout, points, network.scatter(layout, points).drive)

    bases, magnetic = request.bases(), request.patterns[member].magnetic
    triangles, *maps = bases[member].picture()
    parts = [i for i, part in enumerate(own.expansion.parts) if part.sheet == member]
    values: Any = 0.0
    for number, (_, unknowns) in enumerate(solved):
        block = number * (not own.expansion.twinned)
        sets, kept = (
            sheets_of(request, bases, request.blocks[block])[member],
            prepared(request).reduced[block],
        )
        coefficients = sum(
            one.embedding @ (kept[i].vectors @ unknowns[i][:, port, 0])
            for one, i in zip(sets, parts, strict=True)
        )
        found = np.column_stack([matrix @ coefficients for matrix in maps])
        values = values + (
            found if number == block else _swapped(found, triangles, request, magnetic)
        )
    phase = np.exp(-1j * triangles.mean(axis=1) @ setting.shift)
    scale = np.sqrt(request.plan.lattice.area) / (1 if magnetic else ETA_0)
    turn = turned_vectors(Lattice(1.0, 1.0), cell.rotation)
    return SurfaceCurrent(triangles @ turn * own.period, values @ turn * phase * scale, magnetic)


def _swapped(
    values: np.ndarray, triangles: np.ndarray, request: Request, magnetic: bool
) -> np.ndarray:
    """The same current with x and y exchanged, sampled on the same triangles."""
    centres, lattice = triangles.mean(axis=1), request.plan.lattice
    cells = shapely.STRtree(shapely.polygons(triangles - cell_offset(centres, lattice)[:, None]))
    nearest = cells.nearest(
        shapely.points(centres[:, ::-1] - cell_offset(centres[:, ::-1], lattice))
    )
    return values[nearest, ::-1] * (-1 if magnetic else 1)


def _solved(
    own: Patterns, layout: Layout, points: Points, drive: Array
) -> tuple[Setting, list[tuple[list[Array], list[Array]]]]:
    """For each block and part: the near harmonics' spectra, and (p, port, point) unknowns.

    Those of any vias come after the last part's.
    """
    expansion, setting = (
        own.expansion,
        own.setting([layout.planes[face] for face in own.faces], points),
    )
    rows = np.ravel(2 * np.array(own.faces)[:, None] + [0, 1])
    by_axis = turned(drive[rows], te_tm_directions(own.azimuth(points)).swapaxes(0, 1))
    found = []
    if expansion.posts:
        matrix, _, driven = own.with_posts(setting)
        unknowns, (block,) = linear.solve(matrix, linear.product(driven, by_axis)), expansion.blocks
        spectra = [with_opposites(near, 1, conjugate=True) for near in block.near]
        return setting, [(spectra, library(unknowns).split(unknowns, np.cumsum(block.sizes)))]
    for block, higher in zip(expansion.blocks, own.matrices(setting), strict=True):
        matrix, coupling = loaded(expansion, block, higher, setting)
        signed = coupling.T * port_signs(expansion, block)
        spectra = [with_opposites(near, 1, conjugate=True) for near in block.near]
        for axes in [block.axes, (1,)] if expansion.twinned else [block.axes]:
            driven = by_axis[np.ravel(2 * np.arange(len(own.faces))[:, None] + axes)]
            unknowns = linear.solve(matrix, linear.product(signed[..., None], driven))
            if axes != block.axes:
                every = with_opposites(expansion.near_wavevectors, 0)
                images = ((every[:, None, ::-1] - every) ** 2).sum(axis=-1).argmin(axis=1)
                spectra = [near[::-1][:, images] for near in spectra]
            found.append((spectra, library(unknowns).split(unknowns, np.cumsum(block.sizes)[:-1])))
    return setting, found


def _powers(layout: Layout, points: Points) -> tuple[Array, Array]:
    s, drive = network.scatter(layout, points)
    lobes = higher_orders(layout, points, drive)
    by_side = squared_magnitude(lobes).reshape(len(lobes), 2, 2, *s.shape[1:]).sum(axis=2)
    return squared_magnitude(s), by_side


def near_orders(description: Description) -> list[tuple[int, int]]:
    """The (m, n) of `higher_orders`, which include all that can propagate."""
    plans = [group.request.plan for group in description.groups]
    return [(m, n) for p in plans for m, n in with_opposites(p.orders[p.near], 0).tolist()]


def higher_orders(
    layout: Layout, points: Points, drive: Array
) -> Complex[Array, "order out in point"]:
    xp, patterns = (
        library(layout, points),
        [p for p in layout.scatterers if isinstance(p, Patterns)],
    )
    none = xp.zeros((0, 4, 4, len(points.wavenumber)), complex)
    return xp.concatenate([none, *(_radiated(own, layout, points, drive) for own in patterns)])


def _radiated(
    own: Patterns, layout: Layout, points: Points, drive: Array
) -> Complex[Array, "order out in point"]:
    """-√Y Σ Z (e·J): what the currents drive through each harmonic's line to the outer faces."""
    xp, media, expansion = library(layout, points), points.media, own.expansion
    setting, solved = _solved(own, layout, points, drive)
    wavevectors = near_wavevectors(expansion, setting.shift)
    radius = xp.sqrt((wavevectors**2).sum(axis=0) + 1e-24)
    x, y = (wavevectors + np.array([1e-12, 0])[:, None, None] * (radius < 2e-12)) / radius
    squared = (radius / setting.wavenumber) ** 2
    hybrid = drive_apertures_by_voltage(
        transfer_impedances(media, (0, *setting.planes, media.back_plane), squared),
        (False, *expansion.apertures, False),
    )
    voltages: Array = 0.0  # (side, polarization, incident port, harmonic, point).
    for spectra, unknowns in solved:
        for part, near, found in zip(expansion.parts, spectra, unknowns, strict=False):
            along_x, along_y = xp.einsum("ahp,pin->aihn", near, found)
            amplitudes = xp.stack([x * along_y - y * along_x, x * along_x + y * along_y])
            to_sides = xp.stack(
                [sum(s * hybrid[side][face + 1] for face, s in part.spread) for side in (0, -1)]
            )
            voltages = voltages - to_sides[:, :, None] * amplitudes
    if expansion.posts:
        on_faces = post_terms(expansion, setting, with_fundamental=False).on_metal
        for face, currents in enumerate(on_faces):
            along = xp.einsum("mhn,min->ihn", currents, solved[0][1][-1])
            to_sides = xp.stack([hybrid[side][face + 1] for side in (0, -1)]) * IS_TM
            voltages = voltages - to_sides[:, :, None] * along
    weights = network.port_weights(media, squared)[:, :, None]
    ends = np.array([0, -1])
    propagating = (media.permittivity * media.permeability).real[ends, None] > squared
    waves = xp.where(propagating[:, None, None], voltages * weights, 0)
    return xp.moveaxis(waves.reshape(4, *waves.shape[2:]), 2, 0)
