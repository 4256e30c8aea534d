"""The numbers by which a made surface differs from its drawing."""

from dataclasses import replace

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.design.reshaping import Family
from jaxmeta.measurement.bench import Knob
from jaxmeta.numerics.trees import with_fields
from jaxmeta.shapes import Shape
from jaxmeta.structure.parameters import item_names, parameters, with_values
from jaxmeta.structure.pattern import place
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Stack

_MOST_ETCH = 0.012  # Of the period.


def surface_knobs(
    stack: Stack, largest: Stack, frequency: float, theta: float
) -> tuple[list[Knob], Family]:
    """A built-in shape's dimensions, any other outline's edge position, or a circuit's L and C."""
    if len(stack.sheets) != 1:
        raise InputError(
            "an empty measurement calibrates one sheet, and the design has another number."
        )
    (sheet,) = stack.sheets
    owner = item_names(stack)[[item is sheet for item in stack.items].index(True)]
    if not isinstance(sheet, Sheet):
        elements = (("inductance", "H"), ("capacitance", "F"))
        knobs = [
            Knob(f"{owner}.{n}", "circuit", u, (v := float(getattr(sheet, n))), v / 2, 2 * v)
            for n, u in elements
        ]
        return knobs, Family({})
    if sheet._pattern.samples is not None:
        raise InputError(
            "a sampled current has no outline to calibrate. Fit a circuit to it first."
        )

    most, knobs = _MOST_ETCH * sheet.lattice.scale, []
    for name, parameter in parameters(stack).items():
        if parameter.is_geometry and parameter.field != "period":
            change = min(most, 0.3 * abs(parameter.value))
            if change and _can_be_drawn(stack, name, parameter.value + change):
                knobs.append(
                    Knob(
                        name,
                        "shape",
                        "m",
                        parameter.value,
                        parameter.value - change,
                        parameter.value + change,
                    )
                )

    def resized(offsets: np.ndarray) -> Stack:
        return with_values(
            largest,
            {k.name: k.start + x * (k.high - k.start) for k, x in zip(knobs, offsets, strict=True)},
        )

    if knobs:
        return knobs, Family.prepare(resized, len(knobs), frequency, theta)

    area = sheet._shape._area
    change = min(most / 2, 0.3 * area.area / area.length)

    def etched(offsets: np.ndarray) -> Stack:
        outline = place(Shape(area.buffer(-change * offsets[0], join_style="mitre")), sheet.lattice)
        pattern = replace(sheet._pattern, outline=outline)
        return Stack(
            with_fields(x, _pattern=pattern) if isinstance(x, Sheet) else x for x in largest.items
        )

    return [Knob(f"{owner}.etch", "shape", "m", 0.0, -change, change)], Family.prepare(
        etched, 1, frequency, theta
    )


def _can_be_drawn(stack: Stack, name: str, value: float) -> bool:
    try:
        with_values(stack, {name: value})
    except InputError:
        return False
    return True
