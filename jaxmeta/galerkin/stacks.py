"""Random stacks within a request's reach, on which a reduced basis is learned and judged."""

from collections.abc import Sequence

import numpy as np

from jaxmeta.galerkin.matrix import Setting
from jaxmeta.galerkin.request import Request
from jaxmeta.layers.lines import Media
from jaxmeta.layers.surfaces import OPEN_CIRCUIT, PLACEHOLDER, Surface
from jaxmeta.structure.pattern import Pattern

_CONDUCTOR = -1e9j
_POOREST_METAL = 0.01  # Its impedance over η₀.


def random_setting(
    request: Request, patterns: Sequence[Pattern], count: int, random: np.random.Generator
) -> Setting:
    """Two layers on each side of every sheet, from films to slabs, at any frequency and angle."""

    def log_uniform(low: float, high: float, *shape: int) -> np.ndarray:
        return low * (high / low) ** random.random((*shape, count))

    def metal(pattern: Pattern) -> np.ndarray:
        if pattern.is_reactive:
            # Nearly without loss, such a sheet guides waves of its own.
            signs = random.choice([-1, 1], count)
            return log_uniform(0.01, 3) * np.exp(1j * signs * (np.pi / 2 - log_uniform(0.01, 1.5)))
        size = log_uniform(1e-5, 3 if pattern.is_resistive else _POOREST_METAL)
        return size * np.exp(1j * random.uniform(0, 1.2, count))

    def load(capacitive: bool, inductive: bool) -> np.ndarray:
        size, phase = log_uniform(3e-3, OPEN_CIRCUIT), random.uniform(-1.5, 1.5, count)
        any_part = size * np.exp(1j * np.clip(phase, -1.5 * capacitive, 1.5 * inductive))
        # A capacitor resonates with every loop of current that crosses it, so it comes up often.
        is_capacitor = capacitive & (random.random(count) < 0.5)
        return np.where(is_capacitor, log_uniform(0.01, 3) * (0.03 - 1j), any_part)

    reach, layers = request.reach, 2 * len(patterns) + 2
    permittivity = np.where(random.random((layers, count)) < 0.25, 1, log_uniform(1, 13, layers))
    thickness = log_uniform(1e-4, 0.5, layers)
    # Thick slabs near the top of the band guide waves, which drive currents of their own.
    guiding = np.arange(count) % 3 < request.is_thorough
    thickness = np.where(guiding, 0.5 * (2 * thickness) ** 0.3, thickness)
    thickness[0], thickness[-1] = (
        log_uniform(0.01, 0.5),
        log_uniform(
            *((reach.ground, max(0.5, 4 * reach.ground)) if request.grounded else (0.01, 0.5))
        ),
    )
    for between in range(2, layers - 2, 2):
        spacing = log_uniform(reach.spacing, max(0.4, 4 * reach.spacing))
        thickness[between : between + 2] = spacing * random.dirichlet([1, 1], count).T
    # A small reach is asked for by stacks that are light, and those may be lit up to its very top.
    permittivity = permittivity ** np.where(random.random(count) < 0.25, random.random(count), 1)
    size = reach.size * random.uniform(0.01, 1, count) ** np.where(guiding, 0.3, 1.2)
    wavenumber = 2 * np.pi * size / np.sqrt(permittivity.max(axis=0))
    grounded = random.random(count) < (0.9 if request.grounded else 0.15)

    rows = list(
        zip(
            permittivity * (1 - 1j * log_uniform(1e-3, 0.1, layers)),
            thickness * wavenumber,
            strict=True,
        )
    )
    planes: list[int] = []
    surfaces = []
    for index, pattern in enumerate(patterns):
        planes.append(len(planes) + index + 2)
        surface = Surface(
            metal(pattern) if pattern.lossy else None,
            tuple(load(*kinds) for kinds in pattern.reactances),
        )
        if pattern.thickness:
            fill = np.minimum(log_uniform(1, 5), permittivity.max(axis=0))
            height = log_uniform(pattern.thickness[0] / 5, 2 * pattern.thickness[1]) * wavenumber
            height = np.minimum(height, 2 * np.pi * reach.depth / np.sqrt(fill))
            surface = surface._replace(thickness=height, fill=fill * (1 - 0.002j))
            rows.insert(planes[-1], (np.full(count, PLACEHOLDER), np.ones(count)))
            planes.append(planes[-1] + 1)
        surfaces.append(surface)

    inner, phases = map(np.array, zip(*rows, strict=True))
    outer = np.ones(count), np.where(grounded, _CONDUCTOR, 1)
    media = Media(
        np.vstack([outer[0], inner, outer[1]]), np.ones((len(rows) + 2, count)), phases, False
    )
    tilt = np.minimum(wavenumber, request.plan.largest_shift) * np.sin(
        random.uniform(0, np.pi / 2, count)
    )
    azimuth = random.uniform(0, 2 * np.pi, count)
    return Setting(
        media, planes, wavenumber, tilt * np.array([np.cos(azimuth), np.sin(azimuth)]), surfaces
    )
