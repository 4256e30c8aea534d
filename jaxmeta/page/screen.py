"""The one screen: where its parts lie, and what each shows of the session."""

import base64
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from bokeh import models
from bokeh.document import Document

import jaxmeta as jm
from jaxmeta._errors import InputError, gathered_warnings
from jaxmeta.files.examples import examples_folder
from jaxmeta.files.quantities import show
from jaxmeta.page import forms, tables, work
from jaxmeta.page.charts import MapPair, Pictures, ResponseChart
from jaxmeta.page.controls import TuneTab
from jaxmeta.page.draft import EMPTY
from jaxmeta.page.forms import BAD, BUSY, FAINT, GOOD, WIDTH, button, escaped, heading, text
from jaxmeta.page.searches import SynthesisTab, YieldTab
from jaxmeta.page.session import Session
from jaxmeta.page.stack_tab import StackTab
from jaxmeta.page.workspace import Step, Workspace, opened

NEW = Step(EMPTY, {}, (Path("design.toml"),))
_TABS = "Stack", "Tune", "Synthesize", "Yield"
_MOST_RANKED, _MOST_ROWS = 7, 12
_LINE, _SCROLLS = "1px solid #dfe3e8", {"overflow-y": "auto", "overflow-x": "hidden"}


class Screen:
    def __init__(self, document: Document, workspace: Workspace, token: str) -> None:
        self.session, self._token = Session(document, workspace, self), token
        self.shown: tuple[jm.Design, jm.Response] | None = None
        self.pinned: tuple[jm.Design, jm.Response] | None = None
        self.measurement: jm.SParameters | None = None
        self.resonances: list[tuple[str, jm.Resonance]] = []
        self.chart, self.maps, self.pictures = ResponseChart(), MapPair(), Pictures(230)
        self.stack, self.masks = StackTab(self.session), tables.masks(self.session)
        self.tune = TuneTab(
            self.session, partial(self._mark, "Old curve: a field holds no number", BAD)
        )
        self.synthesis, self.yields = SynthesisTab(self.session), YieldTab(self.session)
        self.complaint = forms.Complaint(700)
        right = [self._tools(), self.complaint.layout, self.notes, self._charts(), self._readings()]
        columns = [self._tabs(), models.Column(children=right, sizing_mode="stretch_both")]
        self.layout = models.Column(
            children=[self._header(), models.Row(children=columns, sizing_mode="stretch_both")],
            sizing_mode="stretch_both",
        )
        self.tab.active = (
            1 if workspace.step.text is None or self.session.draft().tables("stack") else 0
        )
        self.session.go_to(workspace.step, self.complaint)

    def waiting(self) -> None:
        self._mark("Solving…", BUSY)

    def edited(self, is_structural: bool) -> None:
        self.tune.lock(True)
        step = self.session.workspace.step
        stem = escaped(step.files[0].stem)
        links = [
            f'<a href="download/{self._token}{suffix}" download="{stem}_tuned{suffix}">{words}</a>'
            for suffix, words in ((".toml", "Design"), (".s4p", "Touchstone"), (".zip", "Board"))[
                step.text is None :
            ]
        ]
        self.downloads.text = f"Download {' · '.join(links)} of"
        if step.text is not None and is_structural:
            self.masks.show(self.session.draft())
            self._show_tab()
        elif step.text is not None and self._tab == "Stack":
            self.stack.show_list(self.session.draft())

    def previewed(self, design: jm.Design, response: jm.Response) -> None:
        self._draw(self.chart.current, (design, response))
        self.waiting()
        self.chart.mark(is_old=False)

    def solved(self, response: jm.Response, said: list[str], is_latest: bool) -> None:
        self.shown = self.session.design, response
        self._draw(self.chart.current, self.shown)
        if is_latest:
            self._mark("Up to date", GOOD, is_old=False)
            self.note(*said)
            self.tune.lock(False)
            if self._tab == "Tune":
                self.tune.show()

    def note(self, *words: object) -> None:
        self.notes.update(text="<br>".join(map(escaped, dict.fromkeys(words))), visible=bool(words))

    def failed(self) -> None:
        self._mark("Old curve: the design is not valid", BAD)

    def readings(self, design: jm.Design) -> list[Callable[[], Callable[[], None]]]:
        def reading(
            compute: Callable[[jm.Design], Any], shown: Callable[[Any], None]
        ) -> Callable[[], None]:
            try:
                return partial(shown, compute(design))
            except InputError as error:
                return partial(self.note, error)

        jobs: list[Any] = [
            (lambda design: design.stack, self.pictures.show),
            (work.resonances, self._show_resonances),
            (work.goal_margins, self.masks.show_margins),
            *[(work.by_angle, self.maps.show)] * (self._view == "By angle"),
            *[(work.estimated_error, self._show_error)] * bool(design.stack.sheets),
        ]
        return [partial(reading, *job) for job in jobs]

    @property
    def _view(self) -> str:
        return (*work.VIEWS, *work.MAPS)[self.view.active]

    @property
    def _tab(self) -> str:
        return _TABS[self.tab.active]

    def _mark(self, words: str, colour: str, is_old: bool = True) -> None:
        self.status.update(
            text=words, tags=[self.session.asked], styles={"color": colour, "font-weight": "600"}
        )
        self.undo.disabled, self.redo.disabled = (
            not self.session.workspace.can_move(by) for by in (-1, 1)
        )
        self.chart.mark(is_old)
        if is_old:
            self.maps.mark(is_old)
            self.masks.show_margins([])
            self.ranks.text = self.error.text = ""
            self.yields.job.report.text *= self.yields.job.run.disabled
            self.found.styles = {"opacity": "0.35"}

    def _show_tab(self) -> None:
        for name, page in zip(_TABS, self._pages, strict=True):
            page.visible = name == self._tab
        if self._tab == "Tune":
            return self.tune.show() if self.session.is_valid else None
        shown: Any = {"Stack": self.stack, "Synthesize": self.synthesis, "Yield": self.yields.rows}
        try:
            shown[self._tab].show(self.session.draft())
        except InputError as error:
            self.note(error)

    def _show_resonances(self, resonances: list[tuple[str, jm.Resonance]]) -> None:
        self.resonances = resonances[:_MOST_ROWS]
        rows = [
            (f"{name.upper()} {r.kind}", show(r.frequency, "Hz"), f"Q {r.q:.3g}")
            for name, r in self.resonances
        ]
        self.found.update(text=forms.table(rows) or "None in the band.", styles={"opacity": "1"})
        labels = [(str(index), f"{row[0]}, {row[1]}") for index, row in enumerate(rows)]
        self.chosen.update(
            options=labels, value=self.chosen.value if self.chosen.value in dict(labels) else "0"
        )
        self._show_field()

    def _show_error(self, errors: np.ndarray) -> None:
        self.error.text = f"Estimated error in S: {errors.max():.2g} at most"
        if self.shown and self._view == work.VIEWS[0]:
            self.chart.show_doubt(
                np.unique(self.shown[0].frequency), work.curves(*self.shown, self._view), errors
            )

    def _show_field(self) -> None:
        design = self.session.design
        if self._view == "Field":
            name, found = (
                self.resonances[int(self.chosen.value)] if self.resonances else ("te", None)
            )
            frequency = found.frequency if found else float(np.mean(design.frequency))

            def job() -> Callable[[], None]:
                try:
                    return partial(self.maps.show, work.field_maps(design, name, frequency))
                except InputError as error:
                    return partial(self.note, error)

            self.session.when_idle(job)

    def _draw(self, source: Any, solved: tuple[jm.Design, jm.Response] | None) -> None:
        view = self._view if self._view in work.VIEWS else work.VIEWS[0]
        if source is self.chart.current:
            self.chart.frame(view, self.session.design)
        curves = work.curves(*solved, view) if solved else {}
        self.chart.show(source, np.unique(solved[0].frequency if solved else []), curves)

    def _reframe(self) -> None:
        self.maps.layout.visible, self.chart.figure.visible = (
            self._view in work.MAPS,
            self._view in work.VIEWS,
        )
        self._draw(self.chart.current, self.shown)
        self._draw(self.chart.pinned, self.pinned)
        if (data := self.measurement) is not None:
            self.chart.show(
                self.chart.measured, data.frequency, work.measured_curves(data, self._view)
            )
        if self.session.is_valid:
            self.session.refresh(self.complaint)

    def _pin(self, active: bool) -> None:
        self.pinned = self.shown if active else None
        self._draw(self.chart.pinned, self.pinned)

    def _overlay(self, picker: Any) -> None:
        try:
            with gathered_warnings() as said:
                self.measurement = data = work.read_measurement(
                    picker.filename, base64.b64decode(picker.value)
                )
            self.chart.show(
                self.chart.measured, data.frequency, work.measured_curves(data, self._view)
            )
        except InputError as error:
            said = [str(error)]
        self.note(*said)

    def _rank(self) -> None:
        if not self.resonances:
            return
        session, asked = self.session, self.session.asked
        job = partial(
            work.ranking,
            session.design,
            *self.resonances[int(self.chosen.value)],
            session.usual_numbers(),
        )

        def done(shares: Any) -> None:
            if isinstance(shares, Exception):
                self.ranks.text = escaped(shares)
            elif asked == session.asked:
                self.ranks.text = "For 1% more of:" + forms.table(
                    [(n, f"{share:+.3f}%") for n, share in shares[:_MOST_RANKED]]
                )

        self.ranks.text = "Working…"
        session.in_background(job, done)

    def _travel(self, by: int) -> None:
        self.session.workspace.move(by)
        self.session.go_to(self.session.workspace.step, self.complaint)

    def _start_from(self, step: Step) -> None:
        self.session.go_to(step, self.complaint)
        draft = self.session.draft()
        self.tab.active = 1 if draft.tables("stack") else 2 if draft.tables("build") else 0

    def _open(self, picker: Any) -> None:
        workspace, step = self.session.workspace, self.session.workspace.step
        paths = [
            workspace.store(name, base64.b64decode(data))
            for name, data in zip(picker.filename, picker.value, strict=True)
        ]
        designs = [path for path in paths if path.suffix.lower() == ".toml"] or paths[
            : len(paths) == 1 and self.session.is_valid
        ]
        others = [path for path in paths if path not in designs]
        try:
            if designs:
                self._start_from(opened(designs[0], *others))
            elif others:
                self.session.go_to(
                    step._replace(files=(step.files[0], *others, *step.files[1:])), self.complaint
                )
        except InputError as error:
            self.note(f"{designs[0].name}: {error}")

    def _header(self) -> Any:
        folder = examples_folder()
        examples = {path.stem: path for path in sorted(folder.glob("*.toml"))}
        specifications = {
            f"specification: {path.stem}": path for path in sorted(folder.glob("specs/*.toml"))
        }

        def start(name: str) -> None:
            if name:
                path = (examples | specifications).get(name)
                self._start_from(opened(path) if path else NEW)
                chooser.value = ""

        choices = [
            ("", "Start from…"),
            *((name, name) for name in ("an empty stack", *examples, *specifications)),
        ]
        chooser = forms.select(choices, "", start, width=130, margin=(8, 3), css_classes=["start"])
        picker = forms.file_button("Open…", "open", multiple=True)
        picker.on_change("value", lambda _, old, new: self.session.later(self._open, picker))
        self.undo, self.redo = (
            button(word, partial(self._travel, by), margin=(7, 3))
            for word, by in (("Undo", -1), ("Redo", 1))
        )
        self.status = text(name="status", css_classes=["status"], margin=(12, 8, 0, 16))
        self.error = text(
            css_classes=["estimate"],
            styles={"color": FAINT},
            sizing_mode="stretch_width",
            margin=(12, 8),
        )
        self.downloads, workspace = text(margin=(12, 2)), self.session.workspace
        cells = forms.select(
            [(str(n), f"{n} × {n} cells") for n in (1, 5, 10, 20, 30, 50)],
            str(workspace.panel_cells),
            lambda count: setattr(workspace, "panel_cells", int(count)),
            margin=(8, 10, 0, 3),
        )
        title = text("<b>jaxmeta</b>", styles={"font-size": "17px"}, margin=(9, 12))
        return models.Row(
            children=[
                title,
                chooser,
                picker,
                self.undo,
                self.redo,
                self.status,
                self.error,
                self.downloads,
                cells,
            ],
            sizing_mode="stretch_width",
            height=43,
            styles={"border-bottom": _LINE, "background": "#f6f7f9"},
        )

    def _tabs(self) -> Any:
        self.tab = models.RadioButtonGroup(
            labels=list(_TABS), active=1, width=WIDTH - 18, height=30, margin=(7, 8, 3, 8)
        )
        self._pages = [
            models.Column(
                children=tab.layout,
                sizing_mode="stretch_both",
                styles=_SCROLLS,
                visible=tab is self.tune,
            )
            for tab in (self.stack, self.tune, self.synthesis, self.yields)
        ]
        self.tab.on_change("active", lambda _, old, new: self._show_tab())
        return models.Column(
            children=[self.tab, *self._pages],
            width=WIDTH,
            sizing_mode="stretch_height",
            styles={"border-right": _LINE},
        )

    def _tools(self) -> Any:
        self.view = models.RadioButtonGroup(
            labels=["dB", "Phase", "Absorption", "Axial ratio", *work.MAPS],
            active=0,
            height=30,
            margin=(7, 8, 3, 8),
        )
        self.view.on_change("active", lambda _, old, new: self._reframe())
        pin, picker = (
            models.Toggle(label="Pin curve", height=30, margin=(7, 3)),
            forms.file_button("Lay a measurement over…", "measured"),
        )
        pin.on_change("active", lambda _, old, new: self._pin(new))
        picker.on_change("value", lambda _, old, new: self.session.later(self._overlay, picker))
        self.notes = text(
            sizing_mode="stretch_width", visible=False, styles={"color": BUSY}, margin=(2, 8)
        )
        return models.Row(children=[self.view, pin, picker])

    def _charts(self) -> Any:
        pictures = models.Column(
            children=[self.pictures.cell, self.pictures.side], sizing_mode="stretch_height"
        )
        return models.Row(
            children=[self.chart.figure, self.maps.layout, pictures], sizing_mode="stretch_both"
        )

    def _readings(self) -> Any:
        self.found, self.ranks = (
            text(css_classes=[name], margin=(2, 8)) for name in ("resonances", "ranks")
        )
        self.chosen = forms.select(
            [], "0", lambda _: self._show_field(), width=160, margin=(4, 3, 2, 8)
        )
        choosing = models.Row(children=[self.chosen, button("Rank", self._rank)])
        panels = [
            models.Column(
                children=[heading("Masks, and their margins"), self.masks.layout],
                sizing_mode="stretch_both",
                styles=_SCROLLS,
            ),
            models.Column(
                children=[heading("Resonances"), choosing, self.found, self.ranks],
                width=240,
                sizing_mode="stretch_height",
                styles=_SCROLLS | {"border-left": _LINE},
            ),
        ]
        return models.Row(
            children=panels, height=172, sizing_mode="stretch_width", styles={"border-top": _LINE}
        )
