"""What a sheet is made of: a resistance, a foil, a bulk material with a thickness, or graphene."""

from typing import Any

import equinox as eqx
import numpy as np
from scipy import constants

from jaxmeta import _checks
from jaxmeta._constants import EPSILON_0, SPEED_OF_LIGHT
from jaxmeta._errors import InputError, unknown_name
from jaxmeta.numerics.arrays import Array, is_traced, known_value, library
from jaxmeta.structure.materials import Drude, Material

UNIVERSAL_CONDUCTANCE = constants.e**2 / (4 * constants.hbar)
_EV_PER_KELVIN = constants.k / constants.e
_EV_PER_HERTZ = constants.h / constants.e

# The plasma and damping wavenumbers in 1/cm, from Ordal et al., Appl. Opt. 24, 4493 (1985).
_METALS = {
    "aluminium": (11.9e4, 660),
    "copper": (5.96e4, 73.2),
    "gold": (7.28e4, 215),
    "nickel": (3.94e4, 352),
    "platinum": (4.15e4, 558),
    "silver": (7.27e4, 145),
    "titanium": (2.03e4, 382),
}
_SYMBOLS = dict(zip(("al", "cu", "au", "ni", "pt", "ag", "ti"), _METALS, strict=True))
METALS = tuple(_METALS)


class Graphene(eqx.Module):
    """One layer of graphene by the Kubo formula, with its interband term at zero temperature.

    Args:
        chemical_potential: In electronvolts, of either sign.
        relaxation_time: In seconds.
        temperature: In kelvins.
    """

    chemical_potential: Array
    relaxation_time: Array
    temperature: Array

    def __init__(
        self, *, chemical_potential: Any, relaxation_time: Any, temperature: Any = 300.0
    ) -> None:
        self.chemical_potential = _checks.real("chemical_potential", chemical_potential)
        self.relaxation_time = _checks.positive("relaxation_time", relaxation_time)
        self.temperature = _checks.positive("temperature", temperature)

    def conductance(self, frequency: Array) -> Array:
        """The complex conductance of a square in siemens, at a frequency in hertz.

        With W = ħ(ω - j/τ), it is e²/4jπħ times 8kT ln(2 cosh(μ/2kT)) / W + ln((2|μ| - W) / (2|μ| + W)).
        """
        known = known_value(self.chemical_potential)
        if known is not None and 0 < np.abs(known).max(initial=0) < 1e-17:
            raise InputError("chemical_potential is in electronvolts, and not in joules.")
        xp, potential = library(self, frequency), self.chemical_potential
        thermal = 2 * _EV_PER_KELVIN * self.temperature
        energy = _EV_PER_HERTZ * (frequency - 0.5j / (np.pi * self.relaxation_time))
        intraband = 4 * thermal * xp.logaddexp(potential / thermal, -potential / thermal) / energy
        interband = xp.log((2 * abs(potential) - energy) / (2 * abs(potential) + energy))
        return UNIVERSAL_CONDUCTANCE / (1j * np.pi) * (intraband + interband)

    def is_smeared(self, frequency: Array) -> Array:
        """Where temperature would change the interband term, and that term is over 2% of the whole."""
        from_edge = abs(2 * abs(self.chemical_potential) - _EV_PER_HERTZ * frequency)
        matters = abs(self.conductance(frequency)) < 50 * UNIVERSAL_CONDUCTANCE
        return matters & (from_edge < 6 * _EV_PER_KELVIN * self.temperature)


def metal(name: str) -> Drude:
    """The Drude law of a common metal, by its name or its symbol. It holds up to about 150 THz."""
    key = str(name).strip().lower().replace("aluminum", "aluminium")
    if (key := _SYMBOLS.get(key, key)) not in _METALS:
        raise unknown_name("metal", name, METALS)
    plasma, damping = (100 * SPEED_OF_LIGHT * wavenumber for wavenumber in _METALS[key])
    return Drude(frequency=plasma, damping=damping)


def checked_material(material: Any, conductivity: Any, thickness: Any) -> Any:
    """A sheet's `material`, which may be a metal's name. `thickness` is whichever one the sheet has."""
    if material is None:
        return None
    material = metal(material) if isinstance(material, str) else material
    if not isinstance(material, Material | Graphene):
        raise InputError("a sheet's material is Graphene, a metal's name, a bulk law or a table.")
    if conductivity is not None:
        raise InputError("a material sets the conductivity itself. Give one or the other.")
    if isinstance(material, Graphene) and thickness is not None:
        raise InputError("graphene is one atom thick. Remove its thickness.")
    if isinstance(material, Material) and thickness is None:
        raise InputError(
            'a bulk material needs the film\'s thickness, as in metal_thickness = "50 nm".'
        )
    return material


def bulk_conductivity(sheet: Any, frequency: Array) -> Array | None:
    """Complex, in S/m: that of the material, less the vacuum whose place it takes."""
    if isinstance(sheet.material, Material):
        return 2j * np.pi * EPSILON_0 * frequency * (sheet.material.permittivity(frequency) - 1)
    return sheet.conductivity


def stated_impedance(sheet: Any, frequency: Array) -> Array:
    """In ohms a square: any graphene's, in series with the stated resistance and reactance."""
    material = sheet.material
    total = 1 / material.conductance(frequency) if isinstance(material, Graphene) else 0j
    for part, unit in ((sheet.sheet_resistance, 1), (sheet.sheet_reactance, 1j)):
        total = total if part is None else total + unit * part
    return total


def unless_zero(value: Array) -> Array | None:
    """Zero is left out of a sheet's leaves, so that tracing cannot make thin, perfect metal otherwise."""
    return value if is_traced(value) or np.any(value) else None
