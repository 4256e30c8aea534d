"""The one screen: its widgets, and what each of them sets going."""

import base64
import math
import secrets
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any

import numpy as np
from bokeh import models
from bokeh.document import Document

import jaxmeta as jm
from jaxmeta._errors import InputError, gathered_warnings
from jaxmeta.files.examples import examples_folder
from jaxmeta.files.quantities import quantity, show
from jaxmeta.page import work
from jaxmeta.page.charts import Pictures, ResponseChart
from jaxmeta.page.controls import WIDTH, Control, controls_of, escaped, text
from jaxmeta.structure.parameters import parameters

Screens = dict[str, "Screen"]  # By each open page's secret.

_MOST_RANKED, _MOST_ROWS = 7, 12
_PAGE = """{% block postamble %}<link rel="icon" href="data:,"><style>
html, body { height: 100%; margin: 0; overflow: hidden; background: white }</style>{% endblock %}"""
_GOOD, _BAD, _BUSY = "#1b7a4b", "#b3261e", "#9a6700"


class _Stopped(Exception):
    pass


def open_page(document: Document, design: jm.Design | None, screens: Screens) -> None:
    document.title, document.template = "jaxmeta", _PAGE
    token, root = secrets.token_hex(16), models.Column(sizing_mode="stretch_both")

    def close() -> None:
        if screen := screens.pop(token, None):
            screen.close()

    document.on_session_destroyed(lambda _: close())
    document.add_root(root)
    examples = {path.stem: path for path in sorted(examples_folder().glob("*.toml"))}
    chooser = models.Select(options=list(examples), value="bond_layer", width=200, name="example")

    def start(own: jm.Design) -> None:
        close()
        screen = Screen(document, own, token, None if design else chooser)
        screens[token], root.children = screen, [screen.layout]

    chooser.on_change("value", lambda _, old, new: start(jm.load(examples[new])))
    start(design or jm.load(examples["bond_layer"]))


class Screen:
    """Work runs on other threads, and comes back through the document's own loop."""

    def __init__(self, document: Document, design: jm.Design, token: str, chooser: Any) -> None:
        self.document, self.start, self.design = document, design, design
        self.quick, self.slow, self.stopping = (
            ThreadPoolExecutor(1),
            ThreadPoolExecutor(1),
            threading.Event(),
        )
        self.asked = 0  # Counts the changes, so that an answer to an earlier one is known for old.
        self.shown: tuple[jm.Design, jm.Response] | None = None
        self.pinned: tuple[jm.Design, jm.Response] | None = None
        self.measurement: jm.SParameters | None = None
        self.resonances: list[tuple[str, jm.Resonance]] = []
        self.controls, self.chart, self.pictures = (
            controls_of(design),
            ResponseChart(np.asarray(design.frequency)),
            Pictures(250),
        )
        for control in self.controls:
            control.changed = self.update
        self.status = text(
            name="status", css_classes=["status"], sizing_mode="stretch_width", margin=(11, 8)
        )
        self.notes = text(sizing_mode="stretch_width", visible=False, styles={"color": _BUSY})
        self.view = models.RadioButtonGroup(
            labels=["dB", "Phase", "Absorption", "Axial ratio"], active=0
        )
        self.view.on_change("active", lambda _, old, new: self._reframe())
        self.layout = models.Column(
            children=[
                self._header(token, chooser),
                models.Row(children=self._columns(), sizing_mode="stretch_both"),
            ],
            sizing_mode="stretch_both",
        )
        self.chart.frame(work.VIEWS[0], design)
        self.pictures.show(design.stack)
        self.update(None)

    @property
    def values(self) -> dict[str, float]:
        return {own.name: own.value for own in self.controls if own.value != own.start}

    def download(self, suffix: str) -> bytes:
        return work.download(self.start, self.values, suffix)

    def close(self) -> None:
        """Drop what is waiting, and stop any search at its next step."""
        self.asked += 1
        self.stopping.set()

    def has_ended(self, seconds: float) -> bool:
        """Whether its threads fall idle within this time."""
        return not wait([pool.submit(int) for pool in (self.quick, self.slow)], seconds).not_done

    def update(self, control: Control | None) -> None:
        self.asked += 1
        self.chart.mark(is_old=True)
        self.ranks.text = ""
        for table in (self.found, self.goals):
            table.styles = {"opacity": "0.35"}
        if any(math.isnan(own.value) for own in self.controls):
            self._say("Old curve: a field holds no number", _BAD)
            return
        self._say("Solving…", _BUSY)
        self.quick.submit(self._solve, self.asked, self.values, control)

    @property
    def _view(self) -> str:
        return work.VIEWS[self.view.active]

    def _later(self, action: Callable[..., None], *arguments: Any) -> None:
        self.document.add_next_tick_callback(partial(action, *arguments))

    def _say(self, words: str, colour: str) -> None:
        self.status.update(text=escaped(words), styles={"color": colour, "font-weight": "600"})

    def _solve(self, asked: int, values: dict[str, float], control: Control | None) -> None:
        """The curve first, and the rest only if nothing newer is waiting."""
        try:
            with gathered_warnings() as said:
                if asked == self.asked:
                    design = work.changed(self.start, values)
                    self._later(self._solved, asked, design, work.solved(design), said[:])
                if asked == self.asked:
                    resonances = work.resonances(design)
                if asked == self.asked:
                    self._later(self._read_off, asked, resonances, work.goal_margins(design))
        except Exception as error:  # Whatever it is, the page must not stay busy for ever.
            self._later(self._failed, asked, control, error)

    def _solved(
        self, asked: int, design: jm.Design, response: jm.Response, said: list[str]
    ) -> None:
        self.shown, self.design = (design, response), design
        self._draw(self.chart.current, self.shown)
        if asked == self.asked:
            self.chart.mark(is_old=False)
            self._say("Up to date", _GOOD)
            self.notes.update(
                text="<br>".join(map(escaped, dict.fromkeys(said))), visible=bool(said)
            )
            numbers = parameters(design.stack)
            for control in self.controls:
                control.complain("")
                # A number that was left alone may follow another, as eps_z follows eps_r.
                if control.value == control.start and control.name in numbers:
                    control.start = float(numbers[control.name].value)
                    if control.start != control.value:
                        control.set(control.start)

    def _failed(self, asked: int, control: Control | None, error: Exception) -> None:
        if asked == self.asked:
            self.chart.mark(is_old=True)
            self._say("Old curve: the design is not valid", _BAD)
            (control or self.controls[0]).complain(error)

    def _read_off(self, asked: int, resonances: list, margins: list) -> None:
        if asked != self.asked:
            return
        self.pictures.show(self.design.stack)
        self.resonances = resonances
        rows = [
            (name.upper(), own.kind, show(own.frequency, "Hz"), f"Q {own.q:.3g}")
            for name, own in resonances
        ]
        self.found.update(text=_table(rows) or "None in the band.", styles={"opacity": "1"})
        labels = [(str(index), f"{row[0]} {row[1]}, {row[2]}") for index, row in enumerate(rows)]
        self.chosen.update(
            options=labels, value=self.chosen.value if self.chosen.value in dict(labels) else "0"
        )
        verdicts = [
            (m.goal, f"{m.margin:+.3g} {m.unit}", "met" if m.met else "NOT MET") for m in margins
        ]
        self.goals.update(text=_table(verdicts) or "The design has none.", styles={"opacity": "1"})

    def _draw(self, source: Any, solved: tuple[jm.Design, jm.Response] | None) -> None:
        curves = work.curves(*solved, self._view) if solved else {}
        self.chart.show(source, np.unique(self.start.frequency), curves)

    def _reframe(self) -> None:
        self.chart.frame(self._view, self.start)
        self._draw(self.chart.current, self.shown)
        self._draw(self.chart.pinned, self.pinned)
        if (data := self.measurement) is not None:
            self.chart.show(
                self.chart.measured, data.frequency, work.measured_curves(data, self._view)
            )

    def _pin(self, active: bool) -> None:
        self.pinned = self.shown if active else None
        self._draw(self.chart.pinned, self.pinned)

    def _overlay(self, picker: Any) -> None:
        try:
            with gathered_warnings() as said:
                self.measurement = work.read_measurement(
                    picker.filename, base64.b64decode(picker.value)
                )
            self._reframe()
        except InputError as error:
            said = [str(error)]
        self.notes.update(text="<br>".join(map(escaped, said)), visible=bool(said))

    def _in_background(
        self, report: Any, job: Callable[[], Any], done: Callable[[Any], None]
    ) -> None:
        def run() -> None:
            try:
                with gathered_warnings():
                    self._later(done, job())
            except Exception as error:
                words = "Stopped. Nothing was changed." if isinstance(error, _Stopped) else error
                self._later(lambda: report.update(text=escaped(words)))
            self._later(self._set_busy, False)

        report.text = "Working…"
        self._set_busy(True)
        self.slow.submit(run)

    def _set_busy(self, is_busy: bool) -> None:
        self.rank.disabled = self.run.disabled = is_busy
        self.stop.disabled = True

    def _rank(self) -> None:
        if not self.resonances:
            return
        asked, usual = (
            self.asked,
            {c.name: c.value for c in self.controls if c.is_usual and c.value},
        )
        job = partial(work.ranking, self.design, *self.resonances[int(self.chosen.value)], usual)

        def done(shares: list[tuple[str, float]]) -> None:
            rows = [(name, f"{share:+.3f}%") for name, share in shares[:_MOST_RANKED]]
            self.ranks.text = _table(rows) if asked == self.asked else "The design has changed."

        self._in_background(self.ranks, job, done)

    def _optimize(self) -> None:
        ticked = {own.name: own for own in self.controls if own.tick.active}
        design, aim, bounds = (
            self.design,
            self.aim.value.strip(),
            {n: c.ends for n, c in ticked.items()},
        )

        def progress(title: str, done: int, total: int) -> None:
            if self.stopping.is_set():
                raise _Stopped
            bar = f'{escaped(title)} <progress value="{done}" max="{total}"></progress>'
            self._later(lambda: self.progress.update(text=bar))

        def job() -> jm.Optimum:
            goals = [g for g in design.goals if not (aim and isinstance(g, jm.goals.Resonance))]
            goals += [jm.goals.Resonance(frequency=quantity(aim, "Hz"))] if aim else []
            if not (ticked and goals):
                raise InputError(
                    "Tick the numbers that may change, and give a goal or a resonance."
                )
            return jm.optimize(design, bounds, goals, progress=progress)

        def done(best: jm.Optimum) -> None:
            for name, value in best.values.items():
                ticked[name].set(value)
            doubt = ", one by less than the solver's estimated error" * best.uncertain
            self.progress.text = (
                f"Every goal is met{doubt}." if best.met else "The best found misses a goal."
            )
            self.update(None)

        self.stopping.clear()
        self._in_background(self.progress, job, done)
        self.stop.disabled = False

    def _header(self, token: str, chooser: Any) -> Any:
        stem = self.start.source.inputs[0].stem if self.start.source else "design"
        links = [
            f'<a href="download/{token}{suffix}" download="{escaped(stem)}_tuned{suffix}">{words}</a>'
            for suffix, words in ((".toml", "Design"), (".s4p", "Touchstone"))[
                not self.start.source :
            ]
        ]
        title = text(
            f"<b>jaxmeta</b>&ensp;{'' if chooser else escaped(stem)}",
            styles={"font-size": "17px"},
            margin=(8, 10),
        )
        children = [
            title,
            *filter(None, [chooser]),
            self.status,
            text(f"Download: {' · '.join(links)}", margin=(11, 14)),
        ]
        return models.Row(
            children=children,
            sizing_mode="stretch_width",
            styles={"border-bottom": "1px solid #ddd", "background": "#f6f7f9"},
        )

    def _columns(self) -> list[Any]:
        more = models.Toggle(label="Show every number")
        more.on_change("active", lambda _, old, new: self._show_all(new))
        numbers = models.Column(
            children=[*(own.layout for own in self.controls), more],
            sizing_mode="stretch_both",
            styles={"overflow-y": "auto", "overflow-x": "hidden", "padding-top": "6px"},
        )
        self.aim = models.TextInput(placeholder="Resonance: 7 GHz", width=150, name="aim")
        self.run, self.stop = (
            models.Button(label="Optimize ticked", button_type="primary"),
            models.Button(label="Stop", disabled=True),
        )
        self.run.on_click(self._optimize)
        self.stop.on_click(self.stopping.set)
        self.progress = text(height=34, width=WIDTH - 20, css_classes=["progress"])
        left = [numbers, models.Row(children=[self.aim, self.run, self.stop]), self.progress]

        pin, picker = models.Toggle(label="Pin curve"), models.FileInput(width=200, margin=(9, 0))
        pin.on_change("active", lambda _, old, new: self._pin(new))
        picker.on_change("value", lambda _, old, new: self._later(self._overlay, picker))
        tools = models.Row(
            children=[self.view, pin, text("Measured:", margin=(11, 4, 0, 8)), picker]
        )
        self.found, self.goals, self.ranks = (
            text(css_classes=[n]) for n in ("resonances", "goals", "ranks")
        )
        self.chosen, self.rank = models.Select(width=165), models.Button(label="Rank")
        self.rank.on_click(self._rank)
        below = [
            _panel("Resonances", self.found),
            _panel(
                "What moves it, for 1% more",
                models.Row(children=[self.chosen, self.rank]),
                self.ranks,
            ),
            _panel("Goals, and their margins", self.goals),
        ]
        pictures = models.Column(
            children=[self.pictures.cell, self.pictures.side], sizing_mode="stretch_height"
        )
        right = [
            tools,
            self.notes,
            models.Row(children=[self.chart.figure, pictures], sizing_mode="stretch_both"),
            models.Row(
                children=below,
                height=200,
                sizing_mode="stretch_width",
                styles={"border-top": "1px solid #ddd"},
            ),
        ]
        return [
            models.Column(
                children=left,
                width=WIDTH,
                sizing_mode="stretch_height",
                styles={"border-right": "1px solid #ddd"},
            ),
            models.Column(children=right, sizing_mode="stretch_both"),
        ]

    def _show_all(self, everything: bool) -> None:
        for control in self.controls:
            control.layout.visible = everything or control.is_usual


def _panel(title: str, *children: Any) -> Any:
    parts = [text(f"<b>{title}</b>", margin=(6, 5, 0, 5)), *children]
    return models.Column(
        children=parts,
        sizing_mode="stretch_both",
        styles={"overflow-y": "auto", "padding-left": "8px"},
    )


def _table(rows: Sequence[Sequence[str]]) -> str:
    colours = {"met": _GOOD, "NOT MET": _BAD}
    lines = (
        "".join(
            f'<td style="padding-right:12px;color:{colours.get(c, "inherit")}">{_unbroken(c)}</td>'
            for c in row
        )
        for row in rows[:_MOST_ROWS]
    )
    return (
        f"<table style='border-spacing:0'><tr>{'</tr><tr>'.join(lines)}</tr></table>"
        if rows
        else ""
    )


def _unbroken(words: str) -> str:
    return escaped(words).replace(" ", "&nbsp;") if len(words) < 12 else escaped(words)
