"""Where the incident power goes: into the ports, into grating lobes, and into heat."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex

from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta.galerkin.fill.harmonics import near_orders
from jaxmeta.layers.waves import Lines
from jaxmeta.numerics.arrays import (
    Array,
    known_value,
    library,
    squared_magnitude,
)
from jaxmeta.solver.description.describe import Description, describe
from jaxmeta.solver.description.numbers import Points
from jaxmeta.solver.evaluation import network
from jaxmeta.solver.evaluation.evaluate import at_every_point
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.solver.evaluation.patterns import Patterns
from jaxmeta.solver.evaluation.scatterer import Layout
from jaxmeta.solver.fields.losses import Losses, by_name, losses_of
from jaxmeta.solver.fields.sources import (
    higher_wavevectors,
    joined,
    patterns_in,
    polar,
    sheet_sources,
    solutions_of,
    via_sources,
)
from jaxmeta.structure.stack import Stack, all_media


class PowerBalance(eqx.Module):
    """Fractions of the incident power. They sum to 1 for each incident port, the last axis.

    Attributes:
        transmitted, absorbed: `(..., 4)`: what leaves by the far side in the fundamental, and what
            becomes heat.
    """

    reflected: Array
    """`(..., 4)`: in the fundamental harmonic, both polarizations."""
    transmitted: Array
    absorbed: Array
    lobes: Array
    """`(..., order, side, 4)`: in each grating lobe, leaving by the front (0) or the back (1)."""
    orders: tuple[tuple[int, int], ...] = eqx.field(static=True)
    """The (m, n) of each lobe. Those that do not propagate carry nothing."""
    absorbed_in: dict[str, Array] = eqx.field(default_factory=dict)
    """`(..., 4)` by the name of each layer, sheet, load and loaded via. They add up to `absorbed`."""
    voltages: dict[str, Array] = eqx.field(default_factory=dict)
    """`(..., 4)`: the peak volts across each load and via's part, for 1 W on each m² of the stack."""

    @property
    def scattered(self) -> Array:
        """`(..., 4)`: in all grating lobes together."""
        return self.lobes.sum(axis=(-3, -2))


def power_balance(
    stack: Stack, frequency: Any, *, theta: Any = 0.0, phi: Any = 0.0
) -> PowerBalance:
    """Where the incident power goes, as a `PowerBalance` in the shape of the inputs.

    Frequency is in hertz and angles are in radians. A compact model's grating lobes count as absorbed.
    """
    description = describe(stack, frequency, theta, phi)
    layout = layout_of(description)
    balance, losses = at_every_point(_with_losses, layout, description)
    absorbed_in, voltages = by_name(losses, description)
    return _balance(balance, description, absorbed_in, voltages)


def port_and_lobe_powers(stack: Stack, frequency: Any, theta: Any, phi: Any) -> PowerBalance:
    """The same without the losses item by item, which cost several solves."""
    description = describe(stack, frequency, theta, phi)
    return _balance(
        at_every_point(_powers, layout_of(description), description), description, {}, {}
    )


def _balance(powers: tuple, description: Description, *by_item: dict) -> PowerBalance:
    (power, lobes), xp, from_front = powers, library(powers), np.arange(4) < 2
    front, back = power[..., :2, :].sum(axis=-2), power[..., 2:, :].sum(axis=-2)
    return PowerBalance(
        xp.where(from_front, front, back),
        xp.where(from_front, back, front),
        1 - front - back - lobes.sum(axis=(-3, -2)),
        lobes,
        tuple(orders_of(description)),
        *by_item,
    )


def absorbed(s: Array, stack: Stack, frequency: Array, theta: Array, phi: Array) -> Array:
    """For each incident port. From S alone, unless a grating lobe may carry power away."""
    lobes = known_value(lobes_propagate(stack, frequency, theta))
    if lobes is None or lobes.any():
        return port_and_lobe_powers(stack, frequency, theta, phi).absorbed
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


def _powers(layout: Layout, points: Points) -> tuple[Array, Array]:
    s, drive, _ = network.scatter(layout, points)
    lobes = higher_orders(layout, points, drive)
    by_side = squared_magnitude(lobes).reshape(len(lobes), 2, 2, *s.shape[1:]).sum(axis=2)
    return squared_magnitude(s), by_side


def _with_losses(layout: Layout, points: Points) -> tuple[tuple[Array, Array], Losses]:
    return _powers(layout, points), losses_of(layout, points)


def orders_of(description: Description) -> list[tuple[int, int]]:
    """The (m, n) of `higher_orders`, which include all that can propagate."""
    halves = [near_orders(group.problem)[1:] for group in description.groups]
    return [(m, n) for half in halves for m, n in np.vstack([half, -half]).tolist()]


def higher_orders(
    layout: Layout, points: Points, drive: Array
) -> Complex[Array, "order out in point"]:
    xp, patterns = library(layout, points), patterns_in(layout)
    none = xp.zeros((0, 4, 4, len(points.wavenumber)), complex)
    return xp.concatenate([none, *(_radiated(group, layout, points, drive) for group in patterns)])


def _radiated(
    patterns: Patterns, layout: Layout, points: Points, drive: Array
) -> Complex[Array, "order out in point"]:
    """The wave that the currents drive through each harmonic's line to the outer faces."""
    xp, media, model = library(layout, points), points.media, patterns.model
    environment = patterns.placement.environment(layout.planes, points)
    solved = (
        model,
        environment,
        solutions_of(patterns, environment, patterns.placement.azimuth(points), drive),
        model.near,
    )
    sources = joined(sheet_sources(*solved), via_sources(*solved).of(slice(1, None)))
    index = polar(higher_wavevectors(model, environment, model.near))[0] / environment.wavenumber
    lines, ends = Lines(media, index), np.array([0, -1])
    voltages = lines.at(lines.driven(*sources), ends % len(media.permittivity), np.zeros((2, 1)))[0]
    weights = network.port_weights(media, index**2)[:, None]
    propagating = (media.permittivity * media.permeability).real[ends, None] > index**2
    waves = xp.where(propagating[:, None, None], voltages * weights, 0)
    by_order = waves.transpose(3, 0, 2, 1, 4).reshape(2 * model.near, 4, *drive.shape[1:])
    return xp.concatenate([by_order[::2], by_order[1::2]])
