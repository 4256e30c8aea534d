"""Random stacks, on which a reduced basis is learned and judged."""

from itertools import pairwise
from typing import Any

import numpy as np

from jaxmeta.galerkin.assembly.matrix import Setting
from jaxmeta.galerkin.request import Request
from jaxmeta.layers.lines import Media
from jaxmeta.layers.surfaces import OPEN_CIRCUIT, PLACEHOLDER, PostNumbers, SheetNumbers
from jaxmeta.structure.accuracy import USUAL_PERMITTIVITY
from jaxmeta.structure.neighbourhood import MediumRange, Neighbourhood
from jaxmeta.structure.pattern import Pattern

_CONDUCTOR = -1e9j
_POOREST_METAL = 0.01  # Its impedance over η₀.
_USUAL: Any = MediumRange(
    (1, USUAL_PERMITTIVITY), (1e-3, 0.1), (1, 1.5), (1e-3, 4e-3), (0.7, 1.4), (1e-3, 0.5)
)  # If traced.
_DAMPED = 0.5  # A loss angle beyond which a layer guides no wave.
_NO_LAYER = 2e-6  # Periods.


class _Draws:
    def __init__(self, random: np.random.Generator, count: int) -> None:
        self.random, self.count = random, count

    def uniform(self, low: float, high: float, *shape: int) -> np.ndarray:
        return self.random.uniform(low, high, (*shape, self.count))

    def log_uniform(self, low: float, high: float, *shape: int) -> np.ndarray:
        return low * (high / low) ** self.uniform(0, 1, *shape)

    def chance(self, probability: float, *shape: int) -> np.ndarray:
        return self.uniform(0, 1, *shape) < probability


def random_setting(request: Request, count: int, random: np.random.Generator) -> Setting:
    draw, near = _Draws(random, count), request.neighbourhood
    return _any_stack(request, draw) if near is None else _nearby_stack(request, near, draw)


def _nearby_stack(request: Request, near: Neighbourhood, draw: _Draws) -> Setting:
    drawn = [
        [draw.log_uniform(*(a or b)) for a, b in zip(m, _USUAL, strict=True)] for m in near.media
    ]
    eps, electric_loss, mu, magnetic_loss, anisotropy, thickness = np.swapaxes(drawn, 0, 1)
    reach, ends = request.reach, [*near.planes, *[len(near.media) - 2] * near.grounded]
    for start, stop in pairwise(ends):
        if any(medium.thickness is None for medium in near.media[start + 1 : stop + 1]):
            between = thickness[start + 1 : stop + 1]
            least = reach.spacing if stop in near.planes else reach.ground
            between *= np.maximum(1, least / between.sum(axis=0))

    guides = (thickness > _NO_LAYER) & (np.maximum(electric_loss, magnetic_loss) < _DAMPED)
    densest = np.where(guides, eps * mu / np.minimum(anisotropy, 1), 1).max(axis=0)
    top = np.minimum(
        2 * np.pi * reach.size / densest**0.5, (near.wave.wavenumber or (0, np.inf))[1]
    )
    # Evenly through the band, with more at its top, where the currents change most.
    share = (draw.random.permutation(draw.count) + draw.uniform(0, 1)) / draw.count
    lowest = np.minimum((near.wave.wavenumber or (0, 0))[0] / top, 0.8) ** (1 / 0.7)
    lowest = np.maximum(lowest, 0.1 if request.is_bound else 0.002)
    wavenumber = top * (lowest + (1 - lowest) * share) ** 0.7

    # Bound waves are damped, so that the false resonances of `loops.py` ask for no currents.
    electric_loss = np.maximum(electric_loss, 0.7 * request.is_bound)
    permittivity = eps * np.exp(-1j * np.minimum(electric_loss, np.pi))
    permeability = mu * np.exp(-1j * np.minimum(magnetic_loss, np.pi))
    phases, face = thickness * wavenumber, 0
    for pattern in request.patterns:
        face += 1 + bool(pattern.thickness)
        if pattern.thickness:
            own = near.planes[face - 1]
            permittivity[own], permeability[own], anisotropy[own], phases[own] = (
                PLACEHOLDER,
                1,
                1,
                1,
            )
    media = Media(
        permittivity,
        permeability,
        phases[1:-1],
        near.grounded,
        None if (anisotropy == 1).all() else anisotropy + 0j,
    )
    tilt = wavenumber * draw.uniform(*(near.wave.transverse_index or (0, 1)))
    tilt = np.clip(tilt, -request.plan.largest_shift, request.plan.largest_shift)
    azimuth = draw.uniform(*(near.wave.azimuth or (0, np.pi))) + np.pi * draw.chance(0.5)
    if request.is_bound:
        tilt = request.plan.largest_shift * draw.uniform(0, 1) ** 0.7
    surfaces = [_surface(request, own, wavenumber, draw) for own in request.patterns]
    posts = [
        PostNumbers(
            draw.uniform(*own.box[0]),
            draw.uniform(*own.box[1]),
            draw.uniform(*own.radii),
            own.is_loaded * _load(draw),
        )
        for own in request.posts
    ]
    shift = tilt * np.array([np.cos(azimuth), np.sin(azimuth)])
    return Setting(media, near.planes, wavenumber, shift, surfaces, near.others, posts)


def _any_stack(request: Request, draw: _Draws) -> Setting:
    """Two layers on each side of a lone sheet, from films to slabs, at any frequency and angle."""
    reach, count = request.reach, draw.count
    permittivity = np.where(draw.chance(0.25, 4), 1, draw.log_uniform(1, USUAL_PERMITTIVITY, 4))
    thickness = draw.log_uniform(1e-4, 0.5, 4)
    # Thick slabs near the top of the band guide waves, which drive currents of their own.
    guiding = np.arange(count) % 3 < request.is_thorough
    thickness = np.where(guiding, 0.5 * (2 * thickness) ** 0.3, thickness)
    behind = (reach.ground, max(0.5, 4 * reach.ground)) if request.grounded else (0.01, 0.5)
    thickness[0], thickness[-1] = draw.log_uniform(0.01, 0.5), draw.log_uniform(*behind)
    # A small reach is asked for by stacks that are light, and those may be lit up to its very top.
    permittivity = permittivity ** np.where(draw.chance(0.25), draw.uniform(0, 1), 1)
    size = reach.size * draw.uniform(0.01, 1) ** np.where(guiding, 0.3, 1.2)
    wavenumber = 2 * np.pi * size / np.sqrt(permittivity.max(axis=0))
    back = np.where(draw.chance(0.9 if request.grounded else 0.15), _CONDUCTOR, 1)
    lossy = permittivity * (1 - 1j * draw.log_uniform(1e-3, 0.1, 4))
    surface = _surface(request, request.patterns[0], wavenumber, draw)
    phases, planes = thickness * wavenumber, [2]
    if request.patterns[0].thickness:
        lossy, phases = np.insert(lossy, 2, PLACEHOLDER, axis=0), np.insert(phases, 2, 1, axis=0)
        planes.append(3)
    every = np.vstack([np.ones(count), lossy, back])
    media = Media(every, np.ones(every.shape), phases, False)
    tilt = np.minimum(wavenumber, request.plan.largest_shift) * np.sin(draw.uniform(0, np.pi / 2))
    azimuth = draw.uniform(0, 2 * np.pi)
    shift = tilt * np.array([np.cos(azimuth), np.sin(azimuth)])
    return Setting(media, planes, wavenumber, shift, [surface])


def _surface(
    request: Request, pattern: Pattern, wavenumber: np.ndarray, draw: _Draws
) -> SheetNumbers:
    """Any metal and any parts, since those are what users tune."""
    surface = SheetNumbers(
        _metal(pattern, draw) if pattern.lossy else None,
        tuple(_load(draw) for _ in pattern.loads),
    )
    if not pattern.thickness:
        return surface
    fill = np.minimum(draw.log_uniform(1, 5), (2 * np.pi * request.reach.size / wavenumber) ** 2)
    height = draw.log_uniform(pattern.thickness[0] / 5, 2 * pattern.thickness[1]) * wavenumber
    height = np.minimum(height, 2 * np.pi * request.reach.depth / np.sqrt(fill))
    return surface._replace(thickness=height, fill=fill * (1 - 0.002j))


def _metal(pattern: Pattern, draw: _Draws) -> np.ndarray:
    if pattern.is_reactive:
        # Nearly without loss, such a sheet guides waves of its own.
        signs, size = draw.random.choice([-1, 1], draw.count), draw.log_uniform(0.01, 3)
        return size * np.exp(1j * signs * (np.pi / 2 - draw.log_uniform(0.01, 1.5)))
    size = draw.log_uniform(1e-5, 3 if pattern.is_resistive else _POOREST_METAL)
    return size * np.exp(1j * draw.uniform(0, 1.2))


def _load(draw: _Draws) -> np.ndarray:
    """Half are nearly pure reactances of a size that tunes a sheet."""
    any_part = draw.log_uniform(3e-3, OPEN_CIRCUIT) * np.exp(1j * draw.uniform(-1.5, 1.5))
    reactance = draw.log_uniform(0.01, 3) * (0.03 + np.where(draw.chance(0.5), 1j, -1j))
    return np.where(draw.chance(0.5), reactance, any_part)
