"""The holder of a bare sample: a coaxial line or a rectangular waveguide."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._constants import ETA_0, SPEED_OF_LIGHT
from jaxmeta._errors import InputError, unknown_name
from jaxmeta.numerics.arrays import Array

# The inner broad wall in inches, by the EIA's number.
_BROAD_WALLS = {
    "2300": 23.0, "2100": 21.0, "1800": 18.0, "1500": 15.0, "1150": 11.5, "975": 9.75, "770": 7.7,
    "650": 6.5, "510": 5.1, "430": 4.3, "340": 3.4, "284": 2.84, "229": 2.29, "187": 1.872,
    "159": 1.59, "137": 1.372, "112": 1.122, "102": 1.02, "90": 0.9, "75": 0.75, "62": 0.622,
    "51": 0.51, "42": 0.42, "34": 0.34, "28": 0.28, "22": 0.224, "19": 0.188, "15": 0.148,
    "12": 0.122, "10": 0.1, "8": 0.08, "7": 0.065, "6": 0.065, "6.5": 0.065, "5": 0.051,
    "5.1": 0.051, "4": 0.043, "4.3": 0.043, "3": 0.034, "3.4": 0.034, "2.8": 0.028, "2.2": 0.022,
    "1.9": 0.019, "1.5": 0.015, "1.2": 0.012, "1": 0.01,
}  # fmt: skip


@dataclass(frozen=True)
class Fixture:
    """A holder for bare layers. Both polarizations are then its one mode: TEM, or TE10."""

    cutoff: float
    """In hertz, when empty."""
    impedance: float
    """In ohms: that of the empty fixture, far above its cutoff."""

    @classmethod
    def coax(cls, impedance: float = 50.0) -> "Fixture":
        """A coaxial line of this characteristic impedance, in ohms."""
        return cls(0.0, _checks.dimension("impedance", impedance))

    @classmethod
    def waveguide(cls, size: Any) -> "Fixture":
        """From a name such as "WR-90", or the two inner sides in metres."""
        if isinstance(size, str):
            number = re.sub(r"^wr\W*0*", "", size.strip().lower()).removesuffix(".0")
            if number not in _BROAD_WALLS:
                raise unknown_name("waveguide", size, [f"WR-{own}" for own in _BROAD_WALLS])
            size = 0.0254 * _BROAD_WALLS[number]
        sides = np.ravel(_checks.positive("size", size))
        if len(sides) not in (1, 2):
            raise InputError("size is the guide's two inner sides.")
        return cls(SPEED_OF_LIGHT / (2 * float(sides.max())), ETA_0)

    def guided(self, permittivity: Array, permeability: Array, frequency: Array) -> Array:
        """ε - (f_c / f)² / μ. A plane wave in that has the mode's γ, and its impedance jωμ / γ."""
        return permittivity - (self.cutoff / frequency) ** 2 / permeability
