"""A stack whose free-form sheets are pixels: S for one pattern, or for every flip of it at once.

The stack's other sheets keep their full-wave response, and meet the pixels through the fundamental.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxmeta._constants import ETA_0
from jaxmeta.design.optimizing.drawing import rooftops
from jaxmeta.design.optimizing.drawing.flips import PivotedMatrix
from jaxmeta.design.optimizing.drawing.grid import PixelGrid
from jaxmeta.layers.kernels import te_tm_directions
from jaxmeta.layers.lines import transfer_impedances
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.description.numbers import transverse_index
from jaxmeta.solver.evaluation import network
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.structure.sheet import Sheet, free_places, surface_impedance
from jaxmeta.structure.stack import Layer, Stack


class Incidence(NamedTuple):
    """One value for each point."""

    frequency: np.ndarray
    theta: np.ndarray
    phi: np.ndarray


class PixelModel:
    def __init__(self, stack: Stack, incidence: Incidence, grid: PixelGrid) -> None:
        sheets: list[Any] = [stack.items[place] for place in free_places(stack)]
        background, planes = _without_free_sheets(stack)
        description = describe(background, *incidence)
        layout, points = layout_of(description), description.numbers.flattened()
        lattice, rotation = sheets[0].lattice, sheets[0].lattice_rotation
        cell = rooftops.PixelCell(grid.size, (lattice.first, lattice.second), rotation, planes)
        losses = [surface_impedance(sheet, incidence.frequency) for sheet in sheets]
        metal = np.array(
            [0j * incidence.frequency + (0 if z is None else z) / ETA_0 for z in losses]
        )

        shared = [
            rooftops.reflections(grid.symmetries, shift)
            for shift in rooftops.shift_of(cell, points).T
        ]
        self.blocks: list[tuple[PivotedMatrix, list[int], bool]] = []
        for kind in dict.fromkeys(shared):
            own = [index for index, other in enumerate(shared) if other == kind]
            # Lit head-on, a square pattern treats y as it does x.
            is_twinned = len(kind) == 2 and set(grid.symmetries) == {"square"}
            for parity in rooftops.parities(grid.size, len(planes), kind)[is_twinned:]:
                filled = [rooftops.matrix_of(cell, points, i, metal[:, i], parity) for i in own]
                self.blocks.append((PivotedMatrix(grid, parity, filled), own, is_twinned))
        directions = np.moveaxis(te_tm_directions(points.phi - rotation), -1, 0)
        self.directions = np.array([np.kron(np.eye(len(planes)), own) for own in directions])
        self.to_ports = _embedding(layout, points, planes)

    def s(self, bits: np.ndarray) -> Complex[np.ndarray, "point 4 2"]:
        """Lit from the front."""
        return self._connected([block.solved(bits)[:, None] for block, *_ in self.blocks])[0]

    def start(self, bits: np.ndarray) -> None:
        for block, *_ in self.blocks:
            block.start(bits)

    def flip(self, bit: int) -> None:
        for block, *_ in self.blocks:
            block.flip(bit)

    def after_flips(self) -> Complex[np.ndarray, "bit point 4 2"]:
        return self._connected([block.after_flips() for block, *_ in self.blocks])

    def _connected(self, reactions: list[np.ndarray]) -> np.ndarray:
        count, size = len(self.directions), self.directions.shape[-1]
        response = np.zeros((count, reactions[0].shape[1], size, size), complex)
        twin = np.arange(size) ^ 1
        for (_, own, is_twinned), reaction in zip(self.blocks, reactions, strict=True):
            response[own] += reaction + is_twinned * reaction[..., twin[:, None], twin]
        bare, outgoing, incoming, between = self.to_ports
        outgoing, incoming = outgoing @ self.directions, self.directions.mT @ incoming
        between = self.directions.mT @ between @ self.directions - np.eye(size)
        # I = T (V + I), with V = incoming - Z I.
        both = response.reshape(count, -1, size) @ np.concatenate([between, incoming], axis=-1)
        both = both.reshape(*response.shape[:-1], -1)
        currents = _solved(np.eye(size) + both[..., :size], both[..., size:])
        return (
            bare[:, None] - np.einsum("poi,pbij->pboj", outgoing, currents, optimize=True)
        ).swapaxes(0, 1)


def entries(size: int, symmetries: tuple[str, ...], incidence: Incidence, rotation: float) -> float:
    """In all the matrices of a model, which sets both its memory and the cost of a flip."""
    azimuth = incidence.phi - rotation
    total = 0.0
    for shift in (np.sin(incidence.theta) * np.array([np.cos(azimuth), np.sin(azimuth)])).T:
        kind = rooftops.reflections(symmetries, shift)
        is_single = kind in ((), ((-1, -1),)) or (len(kind) == 2 and set(symmetries) == {"square"})
        total += (2 - is_single) * (2 * len(symmetries) * size**2 / 2 ** len(kind)) ** 2
    return total


def _solved(system: np.ndarray, sources: np.ndarray) -> np.ndarray:
    if system.shape[-1] > 2:
        return np.linalg.solve(system, sources)
    (a, b), (c, d) = np.moveaxis(system, (-2, -1), (0, 1))[..., None]
    first, second = sources[..., 0, :], sources[..., 1, :]
    return (
        np.stack([d * first - b * second, a * second - c * first], -2) / (a * d - b * c)[..., None]
    )


def _without_free_sheets(stack: Stack) -> tuple[Stack, tuple[int, ...]]:
    """Each gives way to a layer of its own height. With the plane at which each lay."""
    items, planes, plane = list(stack.items), [], 0
    for place, item in enumerate(stack.items):
        height = item.thickness if isinstance(item, Sheet) else None
        if place in free_places(stack):
            items[place] = Layer(thickness=0.0 if height is None else height, eps_r=1.0)
            planes.append(plane)
        plane += isinstance(items[place], Layer) or height is not None
    return Stack(items), tuple(planes)


def _embedding(layout: Any, points: Any, planes: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """S without the pixels, and impedances from them to the ports, back again, and among them."""
    every = np.array([0, points.media.back_plane, *planes, *layout.planes])
    order, squared = np.argsort(every, kind="stable"), transverse_index(points)[None] ** 2
    lines: np.ndarray = np.array(transfer_impedances(points.media, every[order].tolist(), squared))[
        ..., 0, :
    ]
    z = np.moveaxis(network.expanded(lines[np.ix_(*[np.argsort(order)] * 2)]), -1, 0)
    own = 4 + 2 * len(planes)
    if layout.planes:
        response = np.moveaxis(network.responses(layout, points), -1, 0)
        aperture = np.diag(np.repeat(layout.apertures, 2) * 1.0)
        on_voltage = response - aperture
        system = np.eye(len(aperture)) - aperture - response + on_voltage @ z[:, own:, own:]
        z = z - z[..., own:] @ np.linalg.solve(system, on_voltage @ z[:, own:])
    weights = network.port_weights(points.media, squared).reshape(4, -1).T
    outgoing, incoming = weights[..., None] * z[:, :4, :own], 2 * weights[:, None, :2]
    bare = outgoing[..., :2] * incoming - np.eye(4, 2)
    return bare, outgoing[..., 4:], z[:, 4:own, :2] * incoming, z[:, 4:own, 4:own]
