"""From the wave that leaves each cell to the field anywhere, by the equivalence principle.

Directions are given by their slant, sin θ (cos φ, sin φ), with θ from their own side's normal.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError
from jaxmeta.numerics.arrays import Array, library
from jaxmeta.numerics.interpolation import fourier_sum
from jaxmeta.structure.stack import Stack, all_media, is_grounded
from jaxmeta.surfaces.feed import Illumination, from_feed, plane_wave
from jaxmeta.surfaces.surface import PerCell, Sites, sites_of

SIDES = ("front", "back")
Waves = Complex[Array, "cell 2"]  # On Ludwig's x and y, at one frequency and on one side.


@dataclass(frozen=True, eq=False)
class Aperture:
    sites: Sites
    illumination: Illumination
    frequency: np.ndarray
    depth: float  # From the front face to the back.
    grounded: bool
    is_uniform: bool  # Whether the cells are all alike, and all lit alike.

    @staticmethod
    def of(design: Any) -> "Aperture":
        stack, frequency = design.stack, np.atleast_1d(design.frequency)
        if design.surface is None:
            raise InputError("the design has no [surface]. Give it an outline and a size.")
        _require_free_space(stack, frequency)
        sites = sites_of(design.surface, stack, frequency)
        if design.feed is None:
            wave = design.theta, design.phi, design.polarization
            illumination = plane_wave(sites.centres, frequency, *wave)
        else:
            illumination = from_feed(design.feed, sites.centres, sites.vectors, frequency)
        heights = [getattr(item, "thickness", None) or 0.0 for item in stack.items]
        varies = design.surface.cells or any(
            isinstance(variable, PerCell) for variable in design.variables.values()
        )
        is_uniform = illumination.is_plane and not varies
        return Aperture(
            sites, illumination, frequency, float(sum(heights)), is_grounded(stack), is_uniform
        )

    @property
    def wavenumber(self) -> np.ndarray:
        return self.frequency * WAVENUMBER_PER_HERTZ

    @cached_property
    def _tangential(self) -> Float[np.ndarray, "cell 4 2"]:
        """From a cell's wave to E and ηH × n on its face."""
        return np.concatenate(_projections(self.illumination.slant), axis=1)

    def far_field(
        self, waves: Waves, index: int, slant: np.ndarray
    ) -> Complex[Array, "direction 2"]:
        """On Ludwig's x and y. Its square is the gain, or under a plane wave the cross-section."""
        xp, k, sites = library(waves), self.wavenumber[index], self.sites
        sources = (self._tangential * waves[:, None]).sum(axis=2)
        grid = xp.concatenate([sources, np.zeros((1, 4))])[sites.numbered()]
        sums = fourier_sum(grid, k * slant @ sites.vectors.T)
        shift = np.exp(1j * k * slant @ sites.origin)[:, None]
        return (self._to_direction(index, slant) * sums[:, None]).sum(axis=2) * shift

    def far_weights(self, index: int, slant: np.ndarray) -> Complex[np.ndarray, "cell 2 2"]:
        """The same for one direction, as a matrix on each cell's wave."""
        phase = np.exp(1j * self.wavenumber[index] * self.sites.centres @ slant)
        return self._to_direction(index, slant[None]) @ self._tangential * phase[:, None, None]

    def near_weights(self, index: int, point: np.ndarray) -> Complex[np.ndarray, "cell 3 2"]:
        """To Ex, Ey and Ez at a point, from the dipoles ηJ = -ηH × n and M = -n × E of each cell."""
        k, side = self.wavenumber[index], self.side_of(point)
        rays = (
            point - np.c_[self.sites.centres, np.full(len(self.sites.indices), side * self.depth)]
        )
        distance = np.linalg.norm(rays, axis=1)[:, None, None]
        rays, near = rays[..., None] / distance, 1 / (1j * k * distance)
        electric, magnetic = np.split(np.insert(self._tangential, [2, 4], 0, axis=1), 2, axis=1)
        radial = rays * (rays * magnetic).sum(axis=1, keepdims=True)
        of_j = (1 + near + near**2) * magnetic - (1 + 3 * near + 3 * near**2) * radial
        turned = _cross_z(electric, side)
        of_m = (1 + near) * np.cross(rays, turned, axis=1)
        green = np.exp(-1j * k * distance) / (4 * np.pi * distance)
        return np.asarray(1j * k * self.sites.cell_area * green * (of_j + of_m))

    def side_of(self, point: np.ndarray) -> int:
        clearance = self.sites.cell_area**0.5
        if -clearance < point[2] < self.depth + clearance or (self.grounded and point[2] > 0):
            raise InputError(
                "a point is behind the ground, or within a cell's width of the stack. The front "
                "face is z = 0, and z is negative in front of it."
            )
        return int(point[2] > 0)

    def _to_direction(self, index: int, slant: np.ndarray) -> Complex[np.ndarray, "direction 2 4"]:
        """jk/4π (E_ρ + cos θ V_ρ, cos θ E_φ + V_φ), for V = ηH × n."""
        k = self.wavenumber[index]
        size = (
            k * self.sites.cell_area / (4 * np.pi) * (4 * np.pi) ** (self.illumination.is_plane / 2)
        )
        both = np.concatenate(_projections(slant)[::-1], axis=2)
        return 1j * size * both * self._share(k, slant)[:, None, None]

    def _share(self, k: float, slant: np.ndarray) -> np.ndarray:
        """A cell's own pattern, scaled to conserve power among the grating lobes that can travel.

        Without any it is 1: the steps from cell to cell then radiate nothing, and so cost nothing.
        """
        vectors = self.sites.vectors
        steps = np.linalg.inv(vectors).T * 2 * np.pi / k
        most = np.ceil(k * np.linalg.norm(vectors, axis=1) / np.pi).astype(int)
        turns = (slant - self.illumination.slant.mean(axis=0)) @ vectors.T * k / (2 * np.pi)
        own, total = np.prod(np.sinc(turns), axis=1), np.full(len(slant), 1e-30)
        if self.is_uniform:  # There are no steps, and this makes the sum over cells an integral.
            return np.asarray(own)
        for order in np.ndindex(*(2 * most + 1)):
            alias = turns + order - most
            # What varies slowly from cell to cell belongs to the specular wave, even past the horizon.
            slow = np.prod(np.cos(np.pi * np.clip(alias, -0.5, 0.5)) ** 2, axis=1)
            weight = np.maximum(cosine(slant + (order - most) @ steps), slow * cosine(slant))
            total += np.prod(np.sinc(alias), axis=1) ** 2 * weight
        return np.asarray(own * np.sqrt((cosine(slant) + 1e-30 / (own**2 + 1e-30)) / total))


def cosine(slant: np.ndarray) -> np.ndarray:
    """cos θ, and zero beyond the horizon."""
    return np.sqrt(np.maximum(1 - (slant**2).sum(axis=-1), 0))


def slant_of(theta: Any, phi: Any) -> np.ndarray:
    return np.stack(
        np.broadcast_arrays(np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi)), -1
    )


def sky(step: float) -> Float[np.ndarray, "u v 2"]:
    """An even grid of slants, whose corners lie beyond the horizon."""
    line = np.linspace(-1, 1, 2 * int(np.ceil(1 / step)) + 1)
    return np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1)


def _projections(slant: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matrices that shorten by cos θ: along the slant, and across it."""
    height = cosine(slant)[:, None, None]
    outer = slant[:, :, None] * slant[:, None] / (1 + height)
    return np.eye(2) - outer, height * np.eye(2) + outer


def _cross_z(field: np.ndarray, side: int) -> np.ndarray:
    """-n × E, for the outward normal of a side."""
    return np.stack([field[:, 1], -field[:, 0], field[:, 2]], axis=1) * (2 * side - 1)


def _require_free_space(stack: Stack, frequency: np.ndarray) -> None:
    media = all_media(stack)
    for medium in media[:1] if is_grounded(stack) else (media[0], media[-1]):
        if np.any(medium.permittivity(frequency) != 1) or np.any(
            medium.permeability(frequency) != 1
        ):
            raise InputError("a surface stands in free space. Remove the stack's half-spaces.")
