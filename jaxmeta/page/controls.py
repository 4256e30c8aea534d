"""A slider and a field for each named number."""

import html
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from bokeh import models

from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import Design
from jaxmeta.files.quantities import quantity, shown_unit
from jaxmeta.files.text import printable
from jaxmeta.structure.parameters import parameters

WIDTH = 372
_SELDOM = ("eps_z", "tan_delta_z", "mu_r", "scale", "fill_eps_r")
# For a number that starts at zero: the top of its slider. A length's is in periods.
_FROM_ZERO = {
    "": 0.05,
    "m": 0.02,
    "rad": math.pi / 2,
    "S/m": 1.0,
    "ohm": 100.0,
    "H": 1e-9,
    "F": 1e-12,
}


def text(content: str = "", **options: Any) -> models.Div:
    """For markup in which users' words have been `escaped`."""
    return models.Div(text=content, disable_math=True, **options)


def escaped(words: object) -> str:
    return html.escape(printable(words))


class Control:
    def __init__(
        self, name: str, si: str, value: float, ends: tuple[float, float], is_usual: bool = True
    ) -> None:
        self.name, self.si, self.start, self.value, self.is_usual = name, si, value, value, is_usual
        self.unit, self.factor = shown_unit(abs(value) or ends[1], si) if si else ("", 1.0)
        self.changed: Callable[[Control], None] = lambda _: None
        self._is_setting = False
        low, high = min(ends[0], value) / self.factor, max(ends[1], value) / self.factor
        self.slider = models.Slider(
            start=low,
            end=high,
            value=value / self.factor,
            step=10.0 ** math.floor(math.log10((high - low) / 200)),
            show_value=False,
            tooltips=False,
            width=118,
            margin=(8, 8, 0, 4),
            name=f"slider {name}",
        )
        self.field = models.TextInput(width=88, margin=(0, 2), name=f"field {name}")
        self.tick = models.Checkbox(margin=(8, 2, 0, 6), disabled=name in ("theta", "phi"))
        self.error = text(
            width=WIDTH - 40, visible=False, styles={"color": "#b3261e"}, css_classes=["error"]
        )
        label = text(
            escaped(name), width=112, margin=(6, 0, 0, 2), styles={"overflow-wrap": "anywhere"}
        )
        row = models.Row(children=[self.tick, label, self.slider, self.field])
        self.layout = models.Column(children=[row, self.error], visible=is_usual, margin=(2, 0))
        self.set(value)
        self.slider.on_change("value", lambda _, old, new: self._moved(new * self.factor))
        self.field.on_change("value", self._typed)

    @property
    def ends(self) -> tuple[float, float]:
        return self.slider.start * self.factor, self.slider.end * self.factor

    def set(self, value: float, slide: bool = True) -> None:
        self._is_setting, self.value, shown = True, value, value / self.factor
        self.field.value = f"{shown:.6g} {self.unit}".strip()
        if slide:
            ends = {"start": min(self.slider.start, shown), "end": max(self.slider.end, shown)}
            self.slider.update(value=shown, **ends)
        self._is_setting = False

    def complain(self, message: object) -> None:
        self.error.update(text=escaped(message), visible=bool(message))

    def _moved(self, value: float, slide: bool = False) -> None:
        if not self._is_setting:
            self.set(float(f"{value:.12g}"), slide)
            self.changed(self)

    def _typed(self, _: str, old: str, new: str) -> None:
        with suppress(ValueError):
            new = f"{float(new)!r} {self.unit}"
        try:
            value = quantity(new, self.si)
        except InputError as error:
            self.value = math.nan
            self.complain(error)
            self.changed(self)
            return
        self._moved(value, slide=True)


def controls_of(design: Design) -> list[Control]:
    period = design.stack.sheets[0].lattice.scale if design.stack.sheets else 0.01
    found = []
    for name, parameter in parameters(design.stack).items():
        if parameter.field in ("offset", "points"):
            continue
        value, bounds = float(parameter.value), design.variables.get(name)
        top = _FROM_ZERO.get(parameter.unit, 1.0) * (period if parameter.unit == "m" else 1)
        ends = (-top * parameter.may_be_negative, top)
        if value and parameter.unit != "rad":
            low, high = (0.7, 1.3) if parameter.is_geometry else (0.25, 2)
            ends = min(low * value, high * value), max(low * value, high * value)
        if parameter.field in ("eps_r", "eps_z", "mu_r", "fill_eps_r"):
            ends = min(1, value), ends[1]
        if is_bounded := isinstance(bounds, list | tuple) and isinstance(bounds[0], float | int):
            ends = tuple(bounds)
        is_usual = (
            bool(value) or parameter.field == "tan_delta"
        ) and parameter.field not in _SELDOM
        found.append(Control(name, parameter.unit, value, ends, is_usual or is_bounded))
        found[-1].tick.active = is_bounded
    return [
        *found,
        Control("theta", "rad", design.theta, (0, math.radians(80))),
        Control("phi", "rad", design.phi, (0, math.pi)),
    ]
