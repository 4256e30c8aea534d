"""What the currents do beyond the four ports: grating lobes, absorption, and the current itself."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.galerkin.cache import prepared
from jaxmeta.galerkin.matrix import Block, near_wavevectors, with_opposites
from jaxmeta.layers.lines import drive_apertures_by_voltage, transfer_impedances
from jaxmeta.numerics import linear
from jaxmeta.numerics.arrays import Array, library, squared_magnitude
from jaxmeta.solver import network
from jaxmeta.solver.batching import evaluate
from jaxmeta.solver.network import Group, Layout, Points
from jaxmeta.solver.problem import pose
from jaxmeta.structure.constants import ETA_0, WAVENUMBER_PER_HERTZ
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
    problem = pose(stack, frequency, theta, phi)
    if any(group.blend for group in problem.layout.groups):
        raise InputError(
            "grating lobes cannot be followed while a pattern's dimensions vary. Lower the band."
        )
    power, lobes = (
        values.reshape(*problem.shape, *values.shape[1:])
        for values in evaluate(_powers, problem.layout, problem.points)
    )
    xp = library(power)
    front, back = power[..., :2, :].sum(axis=-2), power[..., 2:, :].sum(axis=-2)
    from_front = np.arange(4) < 2
    plans = [request.plan() for request in problem.requests if request]
    orders = [
        tuple(o) for plan in plans for o in with_opposites(plan.orders[plan.near], 0).tolist()
    ]
    return PowerBalance(
        xp.where(from_front, front, back),
        xp.where(from_front, back, front),
        1 - front - back - lobes.sum(axis=(-3, -2)),
        lobes,
        tuple(orders),
    )


def lobes_propagate(stack: Stack, frequency: np.ndarray, theta: Array) -> np.ndarray:
    """Where, at the worst φ, a higher harmonic can travel in an outer medium."""
    media = all_media(stack)
    front, back = (np.sqrt(abs(m.permittivity(frequency)) * m.mu_r) for m in (media[0], media[-1]))
    reach = (
        frequency * WAVENUMBER_PER_HERTZ * (np.maximum(front, back) + front * abs(np.sin(theta)))
    )
    return reach > min((sheet.lattice.first_cutoff for sheet in stack.sheets), default=np.inf)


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
    problem = pose(stack, frequency, theta, phi)
    if problem.shape or _checks.is_traced(problem.layout, problem.points):
        raise InputError("a surface current is for one stack, one frequency and one angle.")
    if not stack.sheets:
        raise InputError("the stack has no sheet to carry a current.")
    sheet = _checks.count("sheet", sheet, 0, len(stack.sheets) - 1)
    layout, points = problem.layout, problem.points
    group, request = next(
        pair
        for pair in zip(layout.groups, problem.requests, strict=True)
        if sheet in pair[0].members
    )
    if request is None or request.patterns[0].samples is not None:
        raise InputError("a compact model or a sampled current has no outline to draw on.")
    member, drawing = group.members.index(sheet), prepared(request)
    port = _checks.polarization_index(polarization)
    blocks = _coefficients(group, layout, points, network.scatter(layout, points).drive)
    values = sum(
        pictures[member] @ found[member][:, port, 0]
        for pictures, (_, found) in zip(drawing.pictures, blocks, strict=True)
    )
    triangles, magnetic = drawing.triangles[member], request.patterns[member].magnetic
    phase = np.exp(-1j * triangles.mean(axis=1) @ network.illumination(group, points).shift)
    scale = np.sqrt(request.patterns[member].lattice.area) / (1 if magnetic else ETA_0)
    return SurfaceCurrent(triangles * group.period, np.transpose(values) * phase * scale, magnetic)


def _coefficients(
    group: Group, layout: Layout, points: Points, drive: Array
) -> Iterator[tuple[Block, list[Array]]]:
    """Each block, and for each of its sheets the (p, incident port, point) unknowns."""
    assert group.expansion is not None
    for block, matrix, coupling in network.loaded_matrices(group, layout, points):
        signed = coupling.T * network.port_signs(group.expansion, block)
        driven = drive[np.array(network.port_indices(group, block))]
        unknowns = linear.solve(matrix, linear.product(signed[..., None], driven))
        cuts = np.cumsum([values.shape[-1] for values in block.fundamental])[:-1]
        yield block, library(unknowns).split(unknowns, cuts)


def _powers(layout: Layout, points: Points) -> tuple[Array, Array]:
    xp = library(layout, points)
    s, drive = network.scatter(layout, points)
    lobes = [_lobes(group, layout, points, drive) for group in layout.groups if group.expansion]
    return squared_magnitude(s), xp.concatenate([xp.zeros((0, 2, *s.shape[1:])), *lobes])


def _lobes(group: Group, layout: Layout, points: Points, drive: Array) -> Array:
    """(harmonic, side, incident port, point)."""
    assert group.expansion is not None
    xp, media = library(layout, points), points.media
    light = network.illumination(group, points)
    wavevectors = near_wavevectors(group.expansion, light)
    radius = xp.sqrt((wavevectors**2).sum(axis=0) + 1e-24)
    x, y = (wavevectors + np.array([1e-12, 0])[:, None, None] * (radius < 2e-12)) / radius
    squared = (radius / light.wavenumber) ** 2
    planes = (0, *(layout.planes[member] for member in group.members), media.back_plane)
    hybrid = drive_apertures_by_voltage(
        transfer_impedances(media, planes, squared), (False, *group.expansion.apertures, False)
    )
    voltages: Array = 0.0  # (side, polarization, incident port, harmonic, point).
    for block, unknowns in _coefficients(group, layout, points, drive):
        for member, found in enumerate(unknowns):
            spectra = with_opposites(block.near[member], 1, conjugate=True)
            along_x, along_y = xp.einsum("ahp,pin->aihn", spectra, found)
            amplitudes = xp.stack([x * along_y - y * along_x, x * along_x + y * along_y])
            to_faces = xp.stack([hybrid[face][member + 1] for face in (0, -1)])
            voltages = voltages + to_faces[:, :, None] * amplitudes
    weights = network.port_weights(media, squared)[:, :, None]
    power = (squared_magnitude(voltages) * weights**2).sum(axis=1)
    ends = np.array([0, -1])
    propagating = (media.permittivity.real * media.permeability)[ends, None, None] > squared
    return xp.moveaxis(xp.where(propagating, power, 0), 2, 0)
