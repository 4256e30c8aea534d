"""Warnings for a material whose model is used outside the frequencies at which it holds."""

from typing import Any

import numpy as np

from jaxmeta._constants import EPSILON_0
from jaxmeta._errors import warn
from jaxmeta.files.quantities import show
from jaxmeta.numerics.arrays import known_value
from jaxmeta.structure.materials import WidebandDebye
from jaxmeta.structure.parameters import item_names
from jaxmeta.structure.stack import Medium, Stack

# Electrons in gold, copper and silver scatter every 25 to 40 fs, so here ωτ passes one half.
_STEADY_CONDUCTION = 3e12


def warn_outside_models(stack: Stack, frequency: Any) -> None:
    known = known_value(frequency)
    if known is None or not known.size:
        return
    lowest, highest = known.min(), known.max()
    for place, item in enumerate(stack.items):
        for part in (item, getattr(item, "fill", None)):
            if cause := _misuse(part, lowest, highest):
                warn(f"In {item_names(stack)[place]}, {cause}")


def _misuse(item: Any, lowest: float, highest: float) -> str | None:
    if highest > _STEADY_CONDUCTION:
        conductivity = known_value(getattr(item, "conductivity", None))
        least = 2 * np.pi * EPSILON_0 * _STEADY_CONDUCTION / 100 * isinstance(item, Medium)
        if conductivity is not None and conductivity.max() > least:
            return (
                f"a DC conductivity does not hold above about {show(_STEADY_CONDUCTION, 'Hz')}, where "
                "the carriers' inertia matters. The result may be far off, and the error estimate "
                "does not count that. Use a Drude material."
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
