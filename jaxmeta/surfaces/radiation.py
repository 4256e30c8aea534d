"""`jaxmeta.radiate`: a surface's far field, its peak, and where its gain went."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex
from scipy import ndimage

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.numerics.arrays import Array, is_traced, library, squared_magnitude
from jaxmeta.numerics.threads import one_blas_thread
from jaxmeta.structure.parameters import find, require_single
from jaxmeta.surfaces.aperture import SIDES, Aperture, cosine, sky, slant_of
from jaxmeta.surfaces.feed import POLARIZATIONS
from jaxmeta.surfaces.surface import PerCell
from jaxmeta.surfaces.table import CellTable, axes_of_cells, axes_of_variables, tabulate

_UNLIKE_SHARE = 0.3  # Of neighbouring pairs. The manual has what supercells with so many showed.
_LOBES_REFINED = 6
_ROUNDING_DB = 0.05


class Peak(NamedTuple):
    """The strongest direction at one frequency. Angles are in radians."""

    frequency: float
    side: str
    theta: float
    phi: float
    level: float
    """In dBi, or in dBsm under a plane wave."""
    cross_polar: float
    """In dB from the co-polar level, in that direction."""
    beam_widths: tuple[float, float]
    """Between half powers: in the plane of the normal, and across it."""
    side_lobe: float
    """The highest on that side, in dB from the peak."""
    budget: dict[str, float]
    """Efficiencies in dB: spillover, loss, taper and phase. They add to `level` less `ideal`."""
    ideal: float
    """Of the same area, evenly lit and in phase."""


@dataclass(frozen=True, eq=False)
class Radiation:
    """What `radiate` gives: a surface's far and near fields.

    Edges, the feed's shadow and the light that misses the surface are left out.

    Attributes:
        aperture: The field that each cell radiates.
    """

    frequency: np.ndarray
    centres: np.ndarray
    """`(cell, 2)`, in metres."""
    waves: Complex[Array, "frequency side cell 2"]
    """What leaves each cell by the front and by the back, on Ludwig's x and y."""
    aperture: Aperture = field(repr=False)
    _side: str | None = field(repr=False)

    @property
    def unit(self) -> str:
        """That of its levels: dBi under a feed, and dBsm under a plane wave."""
        return "dBsm" if self.aperture.illumination.is_plane else "dBi"

    def far_field(self, theta: Any, phi: Any, side: str | None = None) -> Array:
        """`(frequency, ..., 2)`, on Ludwig's x and y. Its square is the gain, or the cross-section."""
        slant, own = (
            slant_of(_checks.real("theta", theta), _checks.real("phi", phi)),
            self._index(side),
        )
        if np.any(np.abs(theta) > np.pi / 2 + 1e-9):
            raise InputError(
                "theta is from the side's own normal, up to 90 deg. Give it in radians."
            )
        each = [
            self.aperture.far_field(waves[own], index, slant.reshape(-1, 2)).reshape(slant.shape)
            for index, waves in enumerate(self.waves)
        ]
        return library(each).stack(each)

    def gain(self, theta: Any, phi: Any, side: str | None = None) -> Array:
        """`(frequency, ..., 2)`: co-polar and cross-polar, in `unit`."""
        power = squared_magnitude(self.far_field(theta, phi, side) @ self._states(side).conj().T)
        return 10 * library(power).log10(power + 1e-30)

    def field_at(self, points: Any) -> Array:
        """`(frequency, ..., 3)`: the surface's E, for an incident 1 V/m or an isotropic 1 V/m at 1 m."""
        points = np.asarray(_checks.real("points", points))
        if points.shape[-1:] != (3,):
            raise InputError("points needs x, y and z along its last axis.")
        aperture, xp = self.aperture, library(self.waves)
        found = [
            xp.einsum("cab,cb->a", aperture.near_weights(index, p), waves[aperture.side_of(p)])
            for index, waves in enumerate(self.waves)
            for p in points.reshape(-1, 3)
        ]
        return xp.stack(found).reshape(-1, *points.shape)

    @cached_property
    def side(self) -> str:
        """That of the design's first goal, or else the one that more power leaves by."""
        if self._side or self.aperture.grounded:
            return self._side or "front"
        if is_traced(self.waves):
            raise InputError('under a trace, say which side: "front" or "back".')
        return SIDES[int(np.argmax(squared_magnitude(self.waves).sum(axis=(0, 2, 3))))]

    @cached_property
    def peaks(self) -> list[Peak]:
        """One for each frequency, on `side`."""
        return [self._peak(index) for index in range(len(self.frequency))]

    def _index(self, side: str | None) -> int:
        return SIDES.index(_checks.choice("side", side or self.side, SIDES))

    def _states(self, side: str | None) -> np.ndarray:
        """Co-polar and cross-polar: the incident state and the opposite one, with the stronger first."""
        first, waves = self.aperture.illumination.state, self.waves[:, self._index(side)]
        states = np.array([first, first[::-1].conj() * [-1, 1]])
        if is_traced(waves):
            return states
        strengths = squared_magnitude(np.asarray(waves) @ states.conj().T).sum(axis=(0, 1))
        return states if strengths[0] >= strengths[1] else states[::-1]

    def power_over(self, index: int, slant: np.ndarray) -> np.ndarray:
        """Both polarizations at one frequency, at sin θ (cos φ, sin φ), and 0 beyond the horizon."""
        flat, waves = slant.reshape(-1, 2), np.asarray(self.waves[index, self._index(None)])
        visible, power = (flat**2).sum(axis=1) <= 1, np.zeros(len(flat))
        power[visible] = squared_magnitude(
            self.aperture.far_field(waves, index, flat[visible])
        ).sum(1)
        return power.reshape(slant.shape[:-1])

    @one_blas_thread()
    def _peak(self, index: int) -> Peak:
        aperture, waves = self.aperture, np.asarray(self.waves[index, self._index(None)])
        width = min(0.2, 2 * np.pi / aperture.wavenumber[index] / aperture.sites.diameter)
        grid = sky(width / 2.5)
        power = self.power_over(index, grid)
        if not power.max() > 0:
            raise InputError(f"nothing leaves by the {self.side}.")
        tops = np.flatnonzero((power == ndimage.maximum_filter(power, 3)) & (power > 0))
        lobes = grid.reshape(-1, 2)[tops[np.argsort(-power.flat[tops])[:_LOBES_REFINED]]]
        for step in width / 2.5 / 4.0 ** np.arange(4):
            around = lobes[:, None] + step * sky(0.25).reshape(-1, 2)
            levels = self.power_over(index, around)
            lobes = around[np.arange(len(lobes)), levels.argmax(axis=1)]
        levels = levels.max(axis=1)
        slant, level = lobes[levels.argmax()].round(7) + 0.0, levels.max()
        others = levels[np.linalg.norm(lobes - slant, axis=1) > width / 2]
        shares = np.einsum("cab,cb->ca", aperture.far_weights(index, slant), waves)
        co, cross = squared_magnitude(self._states(None).conj() @ shares.sum(axis=0))
        ideal, budget = _budget(aperture, index, waves, slant, shares)
        if (excess := _decibels(level) - ideal) > _ROUNDING_DB:
            warn(
                f"The peak is {excess:.2f} dB above the ideal of its area, so it is at least that much "
                "too high. A sum of cells fails for steep beams, and for surfaces under a wavelength."
            )
        return Peak(
            float(self.frequency[index]),
            self.side,
            float(np.arcsin(min(1, np.hypot(*slant)))),
            float(np.arctan2(slant[1], slant[0])),
            _decibels(level),
            _decibels(cross / (co + 1e-300)),
            self._widths(index, slant, level, width),
            _decibels(others.max(initial=0) / level),
            budget,
            ideal,
        )

    def _widths(
        self, index: int, slant: np.ndarray, level: float, width: float
    ) -> tuple[float, float]:
        peak, phi = np.append(slant, cosine(slant)), np.arctan2(slant[1], slant[0])
        across = np.array([-np.sin(phi), np.cos(phi), 0])
        angles = np.geomspace(width / 20, np.pi / 2, 600)
        tangents = np.array(
            [sign * t for t in (np.cross(across, peak), across) for sign in (1, -1)]
        )
        arcs = np.cos(angles)[:, None] * peak + np.sin(angles)[:, None] * tangents[:, None]
        halves = []
        for share in self.power_over(index, arcs[..., :2]) * (arcs[..., 2] >= 0) / level:
            end = max(1, int(np.argmax(share < 0.5)))
            halves.append(np.interp(0.5, share[[end, end - 1]], angles[[end, end - 1]]))
        return float(halves[0] + halves[1]), float(halves[2] + halves[3])


def radiate(design: Any, *, side: str | None = None) -> Radiation:
    """The `Radiation` of a design's `surface`, lit by its `feed` or else by its plane wave.

    The surface's `cells` may be traced, within the bounds of the design's `per_cell` variables.

    Args:
        side: "front" or "back".
    """
    if not hasattr(design, "surface"):
        raise InputError("give a Design that has a surface.")
    require_single(design.stack, design.theta, design.phi)
    with jax.ensure_compile_time_eval():
        aperture = Aperture.of(design)
        cells = checked_cells(design, len(aperture.sites.indices))
        axes = axes_of_cells(design.stack, cells, axes_of_variables(design.stack, per_cell(design)))
        table = tabulate(design.stack, axes, aperture.illumination.slant, aperture.frequency)
    return radiation_of(design, aperture, table, [axis.place(cells) for axis in table.axes], side)


def radiation_of(
    design: Any, aperture: Aperture, table: CellTable, places: list[Array], side: str | None = None
) -> Radiation:
    s = table.at(places, table.angles(aperture.illumination.slant))
    if not is_traced(s):
        _warn_of_unlike_neighbours(aperture, table, places, s)
    waves = (s * aperture.illumination.field.swapaxes(0, 1)[:, :, None]).sum(axis=3)
    waves = waves.reshape(*waves.shape[:2], 2, 2).transpose(1, 2, 0, 3)
    sides = (getattr(goal, "side", None) for goal in design.goals)
    side = _checks.choice("side", side, SIDES) if side else next(filter(None, sides), None)
    return Radiation(aperture.frequency, aperture.sites.centres, waves, aperture, side)


def per_cell(design: Any) -> dict[str, PerCell]:
    return {name: own for name, own in design.variables.items() if isinstance(own, PerCell)}


def checked_cells(design: Any, count: int) -> Mapping[str, Array]:
    cells = {}
    for name, values in design.surface.cells.items():
        parameter = find(design.stack, name)
        if np.shape(values) != (count,):
            raise InputError(f"{name} needs one value for each of the surface's {count:,} cells.")
        cells[parameter.name] = parameter.checked(values)
    return cells


def circular_parts(field: np.ndarray, side: str) -> np.ndarray:
    """Right and left hands. A wave that leaves by the front travels along -z."""
    hands = np.array([POLARIZATIONS["rhcp"], POLARIZATIONS["lhcp"]])
    return np.asarray(field @ (hands if side == "front" else hands.conj()).T)


def _budget(
    aperture: Aperture, index: int, waves: np.ndarray, slant: np.ndarray, shares: np.ndarray
) -> tuple[float, dict[str, float]]:
    illumination, area = aperture.illumination, aperture.sites.cell_area
    caught, leaving = (
        area * squared_magnitude(own).sum(axis=1) @ cosine(illumination.slant)
        for own in (illumination.field[index], waves)
    )
    directivity = aperture.wavenumber[index] ** 2 / np.pi * area * len(waves) * cosine(slant)
    ideal = directivity * (caught if illumination.is_plane else 1)
    spillover = 1.0 if illumination.is_plane else caught / (4 * np.pi)
    in_phase = np.linalg.norm(shares, axis=1).sum() ** 2
    budget = {
        "spillover": spillover,
        "loss": leaving / caught,
        "taper": in_phase / (ideal * spillover * leaving / caught + 1e-300),
        "phase": squared_magnitude(shares.sum(axis=0)).sum() / in_phase,
    }
    return _decibels(ideal), {name: _decibels(share) for name, share in budget.items()}


def _warn_of_unlike_neighbours(
    aperture: Aperture, table: CellTable, places: list[np.ndarray], s: np.ndarray
) -> None:
    grid = aperture.sites.numbered()
    pairs = np.hstack([[own[1:].ravel(), own[:-1].ravel()] for own in (grid, grid.T)])
    first, second = pairs[:, (pairs >= 0).all(axis=0)]
    middle = s[:, s.shape[1] // 2]
    unlike = np.abs(middle[first] - middle[second]).max(axis=(1, 2), initial=0) > 2**0.5
    for axis, place in zip(table.axes, places, strict=True):
        unlike |= axis.is_range & (np.abs(place[first] - place[second]) > len(axis.nodes) / 2)
    if len(unlike) and unlike.mean() > _UNLIKE_SHARE:
        warn(
            f"{unlike.mean():.0%} of neighbouring cells differ by over 90 deg or half their range, yet "
            "each is solved as if among its likes. Check a supercell of them with diffraction."
        )


def _decibels(power: float) -> float:
    return float(10 * np.log10(power + 1e-30))
