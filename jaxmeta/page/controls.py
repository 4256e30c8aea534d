"""A slider and a field for each named number."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from bokeh import models

from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import Design
from jaxmeta.files.quantities import quantity, shown_unit
from jaxmeta.page import searches, work
from jaxmeta.page.forms import Complaint, entry, escaped, text
from jaxmeta.page.session import Session
from jaxmeta.structure.parameters import parameters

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
            width=106,
            margin=(8, 8, 0, 4),
            name=f"slider {name}",
        )
        self.field = entry(width=84, margin=(1, 2), name=f"field {name}")
        self.tick = models.Checkbox(margin=(8, 2, 0, 6), disabled=name in ("theta", "phi"))
        self.complain = Complaint()
        label = text(
            escaped(name), width=112, margin=(6, 0, 0, 2), styles={"overflow-wrap": "anywhere"}
        )
        row = models.Row(children=[self.tick, label, self.slider, self.field])
        self.layout = models.Column(children=[row, self.complain.layout], margin=(2, 0))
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


class TuneTab:
    """Its sliders are made only while it is in view, since a browser takes a while over each."""

    def __init__(self, session: Session, invalid: Callable[[], None]) -> None:
        self.session, self._invalid, self.controls = session, invalid, list[Control]()
        self._made_for: Design | None = None
        self._list, self._more = (
            models.Column(margin=(6, 0)),
            models.Toggle(label="Show every number", height=28),
        )
        self._more.on_change("active", lambda _, old, new: self._lay_out())
        self._aim = entry(placeholder="Resonance: 7 GHz", width=140, name="aim", margin=(4, 3))
        self.job = searches.Job(session, "Optimize ticked", self._optimize)
        self.job.buttons.children = [self._aim, *self.job.buttons.children]
        self.layout = [self._list, self._more, self.job.buttons, self.job.report]

    def show(self) -> None:
        """Follow the session's design, which undo or an edit may have changed."""
        session, values = self.session, self.session.workspace.step.values
        if self._made_for is not session.start:
            self._made_for, self.controls = session.start, controls_of(session.start)
            for control in self.controls:
                control.changed = self._changed
            self._lay_out()
        numbers = {name: number.value for name, number in parameters(session.design.stack).items()}
        for control in self.controls:
            # A number that was left alone may follow another, as eps_z follows eps_r.
            if control.name not in values and control.name in numbers:
                control.start = float(numbers[control.name])
            if (value := values.get(control.name, control.start)) != control.value:
                control.set(value)

    def lock(self, is_locked: bool) -> None:
        """While the text is not the one that the sliders were made for."""
        self._list.disabled = is_locked

    def _lay_out(self) -> None:
        self._list.children = [c.layout for c in self.controls if c.is_usual or self._more.active]

    def _changed(self, control: Control) -> None:
        if any(math.isnan(other.value) for other in self.controls):
            self.session.asked += 1
            return self._invalid()
        control.complain("")
        values = {other.name: other.value for other in self.controls if other.value != other.start}
        number = parameters(self.session.start.stack).get(control.name)
        is_geometry = number is None or number.is_geometry
        moved = work.Slider(control.name, control.value, control.ends, is_geometry)
        self.session.slide(values, moved, control.complain)

    def _optimize(self) -> None:
        session, aim = self.session, self._aim.value.strip()
        design, step = session.design, session.workspace.step
        bounds = {control.name: control.ends for control in self.controls if control.tick.active}

        def done(best: Any) -> str:
            session.go_to(
                step._replace(values={**step.values, **best.values}), self.controls[0].complain
            )
            return searches.verdict(best)

        self.job.start(lambda: searches.optimized(design, bounds, aim, self.job), done)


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
        found.append(
            Control(name, parameter.unit, value, ends, work.is_usual(parameter) or is_bounded)
        )
        found[-1].tick.active = is_bounded
    return [
        *found,
        Control("theta", "rad", design.theta, (0, math.radians(80))),
        Control("phi", "rad", design.phi, (0, math.pi)),
    ]
