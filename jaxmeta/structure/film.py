"""A sheet with no pattern."""

from typing import Any

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.numerics.arrays import Array
from jaxmeta.structure import conductors
from jaxmeta.structure.stack import Layer, Stack

_LEAST_IMPEDANCE = 1e-10  # In ohms. It keeps the admittance of a perfect film finite.


class Film(Layer):
    """A uniform conducting sheet, which needs no lattice and may lie in a fixture.

    It adds nothing to the stack's height, and shunts every harmonic alike. So it counts among the
    stack's layers, and not among its patterned sheets.

    Args:
        sheet_resistance, sheet_reactance: In ohms a square, in series with any material.
        conductivity: In S/m, for a film of `metal_thickness`.
        material: `Graphene`; or with `metal_thickness` a metal's name, a bulk law or a table.
        metal_thickness: In metres. It must be well under the skin depth.
    """

    sheet_resistance: Array
    sheet_reactance: Array
    metal_thickness: Array

    def __init__(
        self,
        *,
        sheet_resistance: Any = None,
        sheet_reactance: Any = None,
        conductivity: Any = None,
        material: Any = None,
        metal_thickness: Any = None,
        name: str | None = None,
    ) -> None:
        super().__init__(thickness=0.0, eps_r=1.0, name=name)
        if all(x is None for x in (sheet_resistance, sheet_reactance, conductivity, material)):
            raise InputError("a film needs a sheet_resistance, a conductivity or a material.")
        self.material = conductors.checked_material(material, conductivity, metal_thickness)
        if material is None and (conductivity is None) != (metal_thickness is None):
            raise InputError("a film's conductivity and its metal_thickness go together.")
        self.sheet_resistance, self.sheet_reactance, self.conductivity, self.metal_thickness = (
            None if value is None else check(key, value)
            for key, check, value in (
                ("sheet_resistance", _checks.non_negative, sheet_resistance),
                ("sheet_reactance", _checks.real, sheet_reactance),
                ("conductivity", _checks.positive, conductivity),
                ("metal_thickness", _checks.positive, metal_thickness),
            )
        )

    def permittivity(self, frequency: Array) -> Array:
        """1, since its `impedance` stands for its material."""
        return 1 + 0j

    def permeability(self, frequency: Array) -> Array:
        """1."""
        return 1.0

    def impedance(self, frequency: Array) -> Array:
        """In ohms a square, at a frequency in hertz."""
        total = conductors.stated_impedance(self, frequency) + _LEAST_IMPEDANCE
        bulk = conductors.bulk_conductivity(self, frequency)
        return total if bulk is None else total + 1 / (bulk * self.metal_thickness + 1e-30)


def refuse_films(stack: Stack, reason: str) -> None:
    if any(isinstance(item, Film) for item in stack.items):
        raise InputError(f"{reason} Remove the film.")
