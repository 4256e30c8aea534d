"""Z_eq, ε_eff = C1 / C0 and μ_eff = L1 / L0 of any sheet, from the solver itself."""

from typing import Any, NamedTuple

import numpy as np

from jaxmeta import _checks
from jaxmeta._constants import ETA_0
from jaxmeta._errors import InputError
from jaxmeta.compact.circuit import Circuit
from jaxmeta.compact.permittivity import material_frequency, only_plane
from jaxmeta.numerics import stencil
from jaxmeta.numerics.arrays import (
    Array,
    known_value,
    library,
    repeat_while,
    with_fields,
    without_gradient,
)
from jaxmeta.solver.description.describe import Description, describe, tightened
from jaxmeta.solver.description.numbers import batch_shape
from jaxmeta.solver.evaluation.evaluate import at_every_point
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.solver.evaluation.network import responses
from jaxmeta.solver.prepare import prepared_for
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import HalfSpace, Layer, Stack, all_media, axial_permittivity

_STATIC = 1e-3  # Of the first cutoff.
_STATIC_SHARE = (
    1e-3  # Of the usual tolerance. A static field takes few currents, and a ratio needs both.
)
_SEARCH = np.geomspace(0.02, 0.995, 40)


class EffectiveMedium(NamedTuple):
    """What a sheet sees at its first resonance, from the slope of its reactance. NaN if it has none.

    Attributes:
        permittivity, permeability: ε_eff and μ_eff.
        frequency, inductance, capacitance: Of that resonance, in hertz, henries and farads.
    """

    permittivity: Array
    permeability: Array
    frequency: Array
    inductance: Array
    capacitance: Array


def equivalent_impedance(
    stack: Stack, frequency: Any, *, theta: Any = 0.0, phi: Any = 0.0, polarization: str = "te"
) -> Array:
    """Z_eq in ohms: the shunt impedance by which the stack's one sheet loads the incident wave."""
    only_plane(stack)
    return _shunt_impedance(describe(stack, frequency, theta, phi), polarization)


def _shunt_impedance(description: Description, polarization: str) -> Array:
    port = _checks.polarization_index(polarization)
    if 1 - port not in getattr(description.stack.sheets[0], "axes", (0, 1)):
        raise InputError(f"the compact model was not fitted for {polarization.upper()}.")
    layout = layout_of(description)
    response = at_every_point(responses, layout, description)[..., port, port]
    ratio = (1 - response) / response
    return ETA_0 * (1 / ratio if layout.apertures[0] else ratio)


def effective_permittivity(
    stack: Stack, frequency: Any = None, *, polarization: str = "te"
) -> Array:
    """The complex static ε_eff at the stack's one sheet. `frequency` is for its materials."""
    only_plane(stack)
    frequency = material_frequency(stack, frequency)
    sheet = lossless(stack.sheets[0])
    low = _STATIC * sheet.lattice.cutoff_frequency
    parallel = _resonates_in_parallel(sheet, polarization)

    def capacitance(stack: Stack) -> Array:
        multiples = np.arange(1, 2 + parallel).reshape(-1, *(1,) * len(batch_shape(stack)))
        description = tightened(describe(stack, multiples * low, 0.0, 0.0), _STATIC_SHARE)
        products = multiples / _shunt_impedance(description, polarization)
        # In parallel, jωY = 1 / L - ω²C.
        return products[1] - products[0] if parallel else products[0]

    frozen = [
        frozen_at(item, frequency) if item is not stack.sheets[0] else sheet for item in stack.items
    ]
    return capacitance(Stack(frozen)) / capacitance(Stack([sheet]))


def effective_medium(stack: Stack, *, polarization: str = "te") -> EffectiveMedium:
    """The `EffectiveMedium` at resonance, where the dispersion of the lowest modes shows."""
    only_plane(stack)
    sheet = lossless(stack.sheets[0])
    parallel = _resonates_in_parallel(sheet, polarization)
    stack = Stack(sheet if item is stack.sheets[0] else item for item in stack.items)
    frequency, inductance, capacitance = _at_resonance(stack, polarization, parallel)
    _, free_inductance, free_capacitance = _at_resonance(Stack([sheet]), polarization, parallel)
    ratios = capacitance / free_capacitance, inductance / free_inductance
    return EffectiveMedium(*ratios, frequency, inductance, capacitance)


def _at_resonance(stack: Stack, polarization: str, parallel: bool) -> tuple[Array, Array, Array]:
    grid = _SEARCH * stack.sheets[0].lattice.cutoff_frequency
    for medium in all_media(stack):
        table = getattr(medium.material, "frequency", None)
        if np.ndim(table) == 1 and (listed := known_value(table)) is not None:  # type: ignore[arg-type]
            grid = np.clip(grid, 1.01 * listed[0], 0.99 * listed[-1])
    column = grid.reshape(-1, *(1,) * len(batch_shape(stack)))
    stack = prepared_for(stack, np.concatenate([0.99 * column[:1], column, 1.01 * column[-1:]]))
    steady = without_gradient(stack)

    def rising_curve(stack: Stack, frequency: Array) -> Array:
        impedance = equivalent_impedance(stack, frequency, polarization=polarization)
        return (1 / impedance if parallel else impedance).imag

    samples = rising_curve(steady, column)
    xp = library(samples)
    crossings = (samples[:-1] < 0) & (samples[1:] >= 0)
    index = xp.argmax(crossings, axis=0)

    def halve(state: tuple) -> tuple:
        rounds, low, high = state
        below = rising_curve(steady, (low + high) / 2) < 0
        return (
            rounds + 1,
            xp.where(below, (low + high) / 2, low),
            xp.where(below, high, (low + high) / 2),
        )

    bracket = 0, xp.asarray(grid)[index], xp.asarray(grid)[index + 1]
    _, low, high = repeat_while(lambda state: state[0] < 6, halve, bracket)
    centre, step, offset = (low + high) / 2, 1e-3 * low, 0.0
    coefficients = stencil.polynomial(rising_curve(stack, stencil.around(centre, step)))
    for _ in range(4):
        value, slope, _ = stencil.value_and_derivatives(coefficients, offset)
        offset = offset - value / slope
    frequency = library(offset).where(crossings.any(axis=0), centre + step * offset, np.nan)
    storing = slope / (4 * np.pi * step) + 0 * frequency
    other = 1 / ((2 * np.pi * frequency) ** 2 * storing)
    return (frequency, other, storing) if parallel else (frequency, storing, other)


def _resonates_in_parallel(sheet: Any, polarization: str) -> bool:
    """Whether it shorts a slow wave, as an aperture or a wire grid does."""
    if isinstance(sheet, Circuit):
        return sheet.aperture
    impedance = equivalent_impedance(
        Stack([lossless(sheet)]),
        _STATIC * sheet.lattice.cutoff_frequency,
        polarization=polarization,
    )
    return bool(impedance.imag > 0)


def lossless(sheet: Any) -> Any:
    """L and C belong to the pattern, so its resistance and a model's band are set aside."""
    if not isinstance(sheet, Sheet):
        return sheet.without_loss()
    return with_fields(sheet, sheet_resistance=None, conductivity=None, material=None)


def frozen_at(item: Any, frequency: Array) -> Any:
    """A medium that keeps, at any frequency, the permittivity that it has at this one."""
    if not isinstance(item, Layer | HalfSpace):
        return item
    value, axial = item.permittivity(frequency), axial_permittivity(item, frequency)
    frozen = {} if axial is None else {"eps_z": axial.real, "tan_delta_z": -axial.imag / axial.real}
    frozen |= {"eps_r": value.real, "tan_delta": -value.imag / value.real}
    return with_fields(item, conductivity=0.0, material=None, **frozen)
