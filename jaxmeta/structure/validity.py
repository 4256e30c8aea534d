"""Warnings for a material whose model is used outside the frequencies at which it holds."""

from typing import Any

import numpy as np

from jaxmeta._constants import EPSILON_0, MU_0
from jaxmeta._errors import warn
from jaxmeta.files.quantities import show
from jaxmeta.numerics.arrays import is_traced, known_value
from jaxmeta.structure.conductors import Graphene, bulk_conductivity
from jaxmeta.structure.film import Film
from jaxmeta.structure.materials import WidebandDebye
from jaxmeta.structure.parameters import item_names
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Medium, Stack

# Electrons in gold, copper and silver scatter every 25 to 40 fs, so here ωτ passes one half.
_STEADY_CONDUCTION = 3e12
_THICKEST_FILM = 0.5  # |γ|t, at which transmission is 4% off.
_THICKEST_PATTERN = 0.02


def warn_outside_models(stack: Stack, frequency: Any) -> None:
    known = known_value(frequency)
    if known is None or not known.size:
        return
    lowest, highest = known.min(), known.max()
    for place, item in enumerate(stack.items):
        for part in (item, getattr(item, "fill", None)):
            if cause := _misuse(part, lowest, highest) or _unlike_a_sheet(part, known):
                warn(f"In {item_names(stack)[place]}, {cause}")


def _misuse(item: Any, lowest: float, highest: float) -> str | None:
    if highest > _STEADY_CONDUCTION:
        conductivity = known_value(getattr(item, "conductivity", None))
        is_dielectric = isinstance(item, Medium) and not isinstance(item, Film)
        least = 2 * np.pi * EPSILON_0 * _STEADY_CONDUCTION / 100 * is_dielectric
        if conductivity is not None and conductivity.max() > least:
            return (
                f"a DC conductivity does not hold above about {show(_STEADY_CONDUCTION, 'Hz')}, where "
                "the carriers' inertia matters. The result may be far off, and the error estimate "
                'does not count that. Use a Drude material, or a metal by name: material = "gold".'
            )
    for law in (getattr(item, "material", None), getattr(item, "mu_material", None)):
        if isinstance(law, WidebandDebye):
            low, high = known_value(law.low), known_value(law.high)
            if (
                low is not None
                and high is not None
                and (lowest < low.max() or highest > high.min())
            ):
                return (
                    f"the wideband Debye model holds from {show(low.max(), 'Hz')} to "
                    f"{show(high.min(), 'Hz')}, and its loss fades outside that. Move low and high, or "
                    "use a table."
                )
    return None


def _unlike_a_sheet(item: Any, frequency: np.ndarray) -> str | None:
    if not isinstance(item, Film | Sheet) or is_traced(item.material, item.metal_thickness):
        return None
    if isinstance(item.material, Graphene) and np.any(item.material.is_smeared(frequency)):
        return (
            "graphene's interband term is taken at zero temperature, which does not hold where twice "
            "the chemical potential is within a few kT of a photon's energy. It may be several percent off."
        )
    if item.metal_thickness is None or is_traced(item.conductivity):
        return None
    if isinstance(item, Film):
        decay = np.abs(2 * np.pi * frequency * MU_0 * bulk_conductivity(item, frequency)) ** 0.5
        if np.max(decay * item.metal_thickness) > _THICKEST_FILM:
            return (
                "the film is too thick to be a sheet: the field changes through it, and less passes "
                "than is computed. Make it a layer."
            )
    elif item.material is not None and item.thickness is None:
        share = np.max(item.metal_thickness) / item.lattice.scale
        if share > _THICKEST_PATTERN:
            return (
                f"the metal is too thick to be a sheet: over {_THICKEST_PATTERN:.0%} of the period. Its "
                "height is left out, which moves a resonance. Give it as thickness."
            )
    return None
