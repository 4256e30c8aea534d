"""The numbers by which a made surface differs from its drawing."""

from jaxmeta._errors import InputError
from jaxmeta.compact.circuit import CompactModel
from jaxmeta.measurement.bench import Knob
from jaxmeta.structure.outlines import Made
from jaxmeta.structure.parameters import item_names, with_values
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Stack

_MOST_ETCH = 0.012  # Of the period.


def surface_knobs(stack: Stack) -> list[Knob]:
    """A built-in shape's dimensions, any other outline's edge position, or a circuit's L and C."""
    if len(stack.sheets) != 1:
        raise InputError(
            "an empty measurement calibrates one sheet, and the design has another number."
        )
    (sheet,) = stack.sheets
    owner = item_names(stack)[[item is sheet for item in stack.items].index(True)]
    if isinstance(sheet, CompactModel):
        return [
            Knob(f"{owner}.{name}", "circuit", unit, value, value / 2, 2 * value)
            for name, (value, unit) in sheet.adjustable().items()
        ]
    assert isinstance(sheet, Sheet)
    if sheet.pattern.samples is not None:
        raise InputError(
            "a sampled current has no outline to calibrate. Fit a circuit to it first."
        )

    most, knobs = _MOST_ETCH * sheet.lattice.scale, []
    for field, value in sheet.shape.dimensions if isinstance(sheet.shape.origin, Made) else ():
        name, change = f"{owner}.{field}", min(most, 0.3 * abs(value))
        if change and _can_be_drawn(stack, name, value + change):
            knobs.append(Knob(name, "shape", "m", value, value - change, value + change))
    change = min(
        most / 2, 0.3 * sheet.lattice.scale * sheet.pattern.area.area / sheet.pattern.area.length
    )
    return knobs or [
        Knob(f"{owner}.etch", "shape", "m", sheet.etch, sheet.etch - change, sheet.etch + change)
    ]


def _can_be_drawn(stack: Stack, name: str, value: float) -> bool:
    try:
        with_values(stack, {name: value})
    except InputError:
        return False
    return True
