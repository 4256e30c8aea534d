"""The complex amplitude and the direction of every Floquet order."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.galerkin.model.matrix import near_wavevectors
from jaxmeta.numerics.arrays import Array, known_value, library
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.description.numbers import Points
from jaxmeta.solver.evaluation import network
from jaxmeta.solver.evaluation.evaluate import at_every_point
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.solver.evaluation.scatterer import Layout
from jaxmeta.solver.fields.power import higher_orders, orders_of
from jaxmeta.structure.stack import Stack


class Diffraction(eqx.Module):
    """The complex amplitude and the direction of each Floquet order. Angles are in radians."""

    s: Array
    """`(..., order, out, in)`, normalized to power, and 0 where an order does not propagate."""
    theta: Array
    """`(..., order)`: from the normal in the front medium, or NaN if it cannot travel there."""
    phi: Array
    _orders: tuple[tuple[int, int], ...] = eqx.field(static=True)

    @property
    def orders(self) -> list[tuple[int, int]]:
        """(0, 0), and then each (m, n), whose wavevector is the incident one plus m b₁ + n b₂."""
        return list(self._orders)


def diffraction(stack: Stack, frequency: Any, *, theta: Any = 0.0, phi: Any = 0.0) -> Diffraction:
    """A `Diffraction` of every order that propagates. Under a trace, some that do not are listed too.

    Each has TE and TM by its own azimuth, and its phase at the centre of the cell on the outer face.
    """
    every = every_order(stack, frequency, theta, phi)
    s, angles = known_value(every.s), known_value(every.theta)
    if s is None or angles is None:
        return every
    is_lit = s.any(axis=(-2, -1)) | np.isfinite(angles)
    kept = np.flatnonzero(is_lit.reshape(-1, len(every.orders)).any(axis=0))
    orders = tuple(every.orders[index] for index in kept)
    return Diffraction(
        every.s[..., kept, :, :], every.theta[..., kept], every.phi[..., kept], orders
    )


def every_order(stack: Stack, frequency: Any, theta: Any, phi: Any) -> Diffraction:
    description = describe(stack, frequency, theta, phi)
    if stack.sheets and [len(g.members) for g in description.groups] != [len(stack.sheets)]:
        raise InputError(
            "orders need full-wave sheets that share a cell. Give them one lattice, and use no "
            "compact model."
        )
    s, polar, azimuth = at_every_point(_orders, layout_of(description), description)
    return Diffraction(s, polar, azimuth, ((0, 0), *orders_of(description)))


def _orders(layout: Layout, points: Points) -> tuple[Array, Array, Array]:
    xp, (s, drive, _) = library(layout, points), network.scatter(layout, points)
    theta, phi = [points.theta[None]], [points.phi[None]]
    patterns: Any
    for patterns in layout.scatterers:
        environment = patterns.placement.environment(layout.planes, points)
        x, y = near_wavevectors(patterns.model, environment.transverse) / environment.wavenumber
        front = (points.media.permittivity[0] * points.media.permeability[0]).real
        sine = xp.sqrt((x * x + y * y) / front + 1e-30)
        theta.append(xp.where(sine < 1, xp.arcsin(xp.where(sine < 1, sine, 0)), np.nan))
        turned = (x + 1e-30 + 1j * y) * xp.exp(
            1j * (points.phi - patterns.placement.azimuth(points))
        )
        phi.append(xp.angle(turned))
    every = xp.concatenate([s[None], higher_orders(layout, points, drive)])
    return every, xp.concatenate(theta), xp.concatenate(phi)
