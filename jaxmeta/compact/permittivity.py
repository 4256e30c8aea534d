"""Effective permittivity as a weighted sum over evanescent modes, and Costa's single term."""

import operator
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxmeta import _checks
from jaxmeta._constants import WAVENUMBER_PER_HERTZ
from jaxmeta._errors import InputError
from jaxmeta.layers.lines import Media
from jaxmeta.numerics.arrays import Array, fold, known_value, library, reciprocal, scaled
from jaxmeta.numerics.fusion import stored
from jaxmeta.solver.description.numbers import flat_points
from jaxmeta.structure.film import refuse_films
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.stack import Layer, Medium, Stack, all_media, sheet_planes

PAPER_ORDERS = tuple(10 ** (k / 2) for k in range(4))
_CONDUCTOR = 1e15  # To an evanescent mode, a ground plane is a medium of endless admittance.


class PermittivityModel(eqx.Module):
    """1 / ε_eff = Σ 2 b_k / (ε_left,k + ε_right,k), over modes of harmonic radius ρ_k.

    With a few `orders` this is the paper's K-term model. With every harmonic and its weight a_h it
    is the rigorous sum. The weights are scaled to sum to 1.

    Args:
        period: One length in metres, or two.
    """

    weights: Array
    orders: Array
    lattice: Lattice = eqx.field(static=True)

    def __init__(self, weights: Any, orders: Any = PAPER_ORDERS, *, period: Any) -> None:
        weights = _checks.non_negative("weights", weights)
        self.orders = _checks.positive("orders", orders)
        if np.ndim(weights) != 1 or np.shape(weights) != np.shape(self.orders):
            raise InputError("give a list of orders, and one weight for each.")
        self.weights = weights / _checks.positive("the sum of the weights", weights.sum())
        self.lattice = Lattice.of(period)

    def __call__(self, stack: Stack, frequency: Any = None) -> Array:
        """The complex ε_eff at the stack's sheet. `frequency` matters only to its materials."""
        media, wavenumber, shape = static_media(stack, frequency)
        modal = mean_permittivity(media, only_plane(stack), self.decay_rates(wavenumber))
        return reciprocal(self.weights @ reciprocal(modal)).reshape(shape)

    def decay_rates(self, wavenumber: Array) -> Array:
        """Each order's rate of decay over this free-space wavenumber."""
        return decay_rates(self.orders, self.lattice, wavenumber)


def input_permittivity(
    layers: Sequence[Medium], order: Any, *, period: Any, frequency: Any = None
) -> Array:
    """The permittivity that a mode of harmonic radius `order` sees, from the sheet into these layers.

    They are listed from the sheet outwards. A list of orders adds a last axis.

    Args:
        period: One length in metres, or two.
    """
    stack = Stack([Layer(thickness=0.0, eps_r=1.0), *layers])
    media, wavenumber, shape = static_media(stack, frequency)
    order = _checks.positive("order", order)
    rates = decay_rates(library(order).ravel(order), Lattice.checked(period), wavenumber)
    seen = _looking_outwards(media, *_static_constants(media), 0, rates)[1]
    return seen.T.reshape(shape + np.shape(order))


def single_term_permittivity(stack: Stack, shape_factor: Any, frequency: Any = None) -> Array:
    """ε_eff by Costa's model, in which each side relaxes as exp(-αd / P). α is the `shape_factor`."""
    media, wavenumber, shape = static_media(stack, frequency)
    plane = only_plane(stack)
    if media.grounded:
        raise InputError("the single-term model has no place for a ground plane.")
    rate = _checks.positive("shape_factor", shape_factor) / np.sqrt(stack.sheets[0].lattice.area)
    permittivity, thickness = _static_constants(media)
    decays = library(media, rate).exp(-rate * thickness / wavenumber)
    total = 0.0
    for outer, inwards in ((0, range(plane)), (-1, range(media.back_plane - 1, plane - 1, -1))):
        seen = permittivity[outer]
        for layer in inwards:
            own = permittivity[layer + 1]
            seen = own + (seen - own) * decays[layer]
        total = total + seen / 2
    return library(total).reshape(total, shape)


def decay_rates(orders: Array, lattice: Lattice, wavenumber: Array) -> Array:
    """α = 2πρ / √(Px Py) in units of k₀, as (mode, point)."""
    return orders[:, None] * (2 * np.pi / lattice.area**0.5 / wavenumber)


def mean_permittivity(media: Media, plane: int, rates: Array) -> Array:
    """(ε_left + ε_right) / 2 for each TM mode far below its cutoff."""
    return sum(_looking_outwards(media, *_static_constants(media), plane, rates)) * 0.5


def mean_reluctivity(media: Media, plane: int, rates: Array) -> Array:
    """The same for TE modes, in which 1 / μ plays the part of ε."""
    return (
        sum(_looking_outwards(media, 1 / media.permeability, media.phase_thickness, plane, rates))
        * 0.5
    )


def _static_constants(media: Media) -> tuple[Array, Array]:
    """Statically a uniaxial layer is isotropic, with ε = √(ε_r ε_z), and √(ε_r / ε_z) as thick."""
    if media.anisotropy is None:
        return media.permittivity, media.phase_thickness
    stretch = library(media).sqrt(media.anisotropy)
    return media.permittivity / stretch, media.phase_thickness * stretch[1:-1]


def _looking_outwards(
    media: Media, constants: Array, thickness: Array, plane: int, rates: Array
) -> list[Array]:
    xp, times = library(media, rates), operator.mul if np.iscomplexobj(thickness) else scaled

    def add_layer(state: tuple[Array], layer: tuple[Array, Array]) -> tuple[Array]:
        (seen,), (own, tanh) = state, layer
        return (own * (seen + times(own, tanh)) * reciprocal(own + times(seen, tanh)),)

    constants = constants + 0j
    tanh = stored(xp.tanh(thickness[:, None] * rates))
    sides = []
    back = xp.full_like(constants[-1], _CONDUCTOR) if media.grounded else constants[-1]
    for outer, layers in (
        (constants[0], (constants[1 : plane + 1], tanh[:plane])),
        (back, (constants[plane + 1 : -1][::-1], tanh[plane:][::-1])),
    ):
        state = (xp.broadcast_to(outer, rates.shape),)
        sides.append(fold(add_layer, state, layers)[0][0] if len(layers[0]) else state[0])
    return sides


def static_media(stack: Stack, frequency: Any) -> tuple[Media, Array, tuple[int, ...]]:
    frequency = material_frequency(stack, frequency)
    points, shape = flat_points(stack, frequency)
    return points.media, points.wavenumber, shape


def material_frequency(stack: Stack, frequency: Any) -> Array:
    """Any frequency will do, unless a medium conducts or disperses."""
    if frequency is not None:
        return _checks.positive("frequency", frequency)
    for medium in all_media(stack):
        conductivity = known_value(medium.conductivity)
        if (
            medium.material
            or medium.mu_material
            or (conductivity is not None and conductivity.any())
        ):
            raise InputError("a medium's permittivity depends on frequency. Give a frequency.")
    return 1 / WAVENUMBER_PER_HERTZ


def only_plane(stack: Stack) -> int:
    refuse_films(stack, "a conducting film leaves a sheet no static permittivity.")
    if len(stack.sheets) != 1:
        raise InputError(f"this needs a stack with one sheet, and it has {len(stack.sheets)}.")
    if getattr(stack.sheets[0], "thickness", None) is not None:
        raise InputError(
            "this needs thin metal, which is one shunt impedance. Leave out its thickness."
        )
    return sheet_planes(stack)[0]
