"""The long jobs: synthesis, optimization and the yield."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from bokeh import models

import jaxmeta as jm
from jaxmeta._errors import InputError
from jaxmeta.design.documents.build_keys import BUILD_KEYS
from jaxmeta.design.documents.saving import text_with_values
from jaxmeta.files.quantities import quantity, show
from jaxmeta.page import forms, tables
from jaxmeta.page.draft import USUAL_LIMITS, Draft
from jaxmeta.page.forms import FAINT, WIDTH, Complaint, button, escaped, heading, text
from jaxmeta.page.session import Session, Stopped
from jaxmeta.page.workspace import Step
from jaxmeta.structure.laminates import CATALOGUE

_YIELD_SAMPLES = 512


class Job:
    """A button that starts a search, one that stops it, and its progress."""

    def __init__(
        self, session: Session, label: str, start: Callable[[], None], may_stop: bool = True
    ) -> None:
        self.session, self.run = session, button(label, start, button_type="primary")
        self.stop = button("Stop", session.stopping.set, disabled=True, visible=may_stop)
        self.report = text(width=WIDTH - 30, margin=(3, 8), css_classes=["progress"])
        self.buttons = models.Row(children=[self.run, self.stop], margin=(2, 5))

    def start(self, job: Callable[[], Any], done: Callable[[Any], str]) -> None:
        """`done` returns what to report."""

        def ended(result: Any) -> None:
            self.run.disabled, self.stop.disabled = False, True
            if isinstance(result, Exception):
                self.report.text = (
                    "Stopped. Nothing was changed."
                    if isinstance(result, Stopped)
                    else escaped(result)
                )
            else:
                self.report.text = done(result)

        self.report.text, self.run.disabled, self.stop.disabled = "Working…", True, False
        self.session.in_background(job, ended)

    def progress(self, title: str, done: int, total: int) -> None:
        if self.session.stopping.is_set():
            raise Stopped
        bar = f'<progress style="width:330px" value="{done}" max="{total}"></progress><br>{escaped(title)}'
        self.session.later(lambda: self.report.update(text=bar))


class SynthesisTab:
    def __init__(self, session: Session) -> None:
        self.session, self.job = session, Job(session, "Synthesize", self._start)
        self._limits, self._others, self.complaint = models.Column(), models.Column(), Complaint()
        about = "It finds a stack that meets the masks below, within these limits."
        self.layout = [
            text(about, styles={"color": FAINT}, margin=(8, 8), width=WIDTH - 30),
            *(self._limits, self.complaint.layout, self.job.buttons, self.job.report, self._others),
        ]

    def show(self, draft: Draft) -> None:
        limits, keys = USUAL_LIMITS | draft.table(("build",)), BUILD_KEYS
        chosen = (
            limits["laminates"] if isinstance(limits["laminates"], list) else [limits["laminates"]]
        )
        rows = []
        if all(isinstance(name, str) and name in CATALOGUE for name in chosen):
            stock = models.MultiChoice(
                options=list(CATALOGUE),
                value=chosen,
                width=220,
                margin=(2, 3),
                css_classes=["key-laminates"],
            )
            stock.on_change(
                "value", lambda _, old, new: self._set("laminates", list(new), self.complaint)
            )
            rows, keys = [forms.labelled("laminates", stock)], keys[1:]
        self._limits.children = [*rows, *forms.form(keys, limits, self._set)]

    def _set(self, key: str, value: Any, complaint: Complaint) -> None:
        self.session.edit(lambda draft: draft.set(("build",), {key: value}), complaint)
        try:
            self.session.workspace.design(self.session.workspace.step, as_specification=True)
            complaint("")
        except InputError as error:
            complaint(error)

    def _start(self) -> None:
        workspace, step = self.session.workspace, self.session.workspace.step
        self._others.children = []

        def done(result: jm.Synthesis) -> str:
            choices: list[Any] = [
                (
                    result.description,
                    f"{show(result.thickness, 'm', 3)}, the best",
                    lambda progress: result,
                )
            ]
            for other in result.runners_up:
                about = f"{show(other.thickness, 'm', 3)}, margin {other.margin:+.3f} in S"
                choices.append(
                    (
                        other.description,
                        about + ", for ideal sheets" * (not other.is_full_wave),
                        other.finish,
                    )
                )
            rows = [
                models.Row(
                    children=[
                        button(
                            "Use",
                            partial(self._use, finish),
                            margin=(4, 3, 4, 8),
                            css_classes=["use"],
                        ),
                        text(
                            f'{escaped(name)}<br><span style="color:{FAINT}">{about}</span>',
                            width=WIDTH - 95,
                        ),
                    ]
                )
                for name, about, finish in choices
            ]
            self._others.children = [heading("The best, and the runners-up"), *rows]
            return self._adopt(result)

        self.job.start(
            lambda: jm.synthesize(
                workspace.design(step, as_specification=True), progress=self.job.progress
            ),
            done,
        )

    def _use(self, finish: Callable[..., jm.Optimum]) -> None:
        if not self.job.run.disabled:
            self.job.start(lambda: finish(self.job.progress), self._adopt)

    def _adopt(self, result: jm.Optimum) -> str:
        draft, step = (
            Draft(text_with_values(result.start, result.values)),
            self.session.workspace.step,
        )
        if limits := self.session.draft().table(("build",)):
            draft.set(("build",), limits)
        self.session.go_to(Step(draft.text, {}, step.files), self.complaint)
        return verdict(result)


class YieldTab:
    def __init__(self, session: Session) -> None:
        self.session, self.rows = session, tables.tolerances(session)
        self.job = Job(session, "Find the yield", self._start, may_stop=False)
        about = "The share of parts that meet the masks, when these numbers stray."
        self.layout = [
            text(about, styles={"color": FAINT}, margin=(8, 8), width=WIDTH - 30),
            self.rows.layout,
            self.job.buttons,
            self.job.report,
        ]

    def _start(self) -> None:
        design, asked = self.session.design, self.session.asked

        def done(found: jm.ToleranceResult) -> str:
            if asked != self.session.asked or not self.session.is_valid:
                return "The design has changed, or is not valid."
            if not found.goals:
                spread = f"{show(found.mean, 'Hz')} ± {show(found.sigma, 'Hz', 2)}"
                return f"There are no masks. The resonance is at {spread}."
            costs = sorted(found.goals.costs.items(), key=lambda pair: -pair[1])
            rows = [(name, f"costs {cost:.0%}") for name, cost in costs if cost > 0]
            return f"<b>Yield {found.goals.overall:.0%}</b> of {_YIELD_SAMPLES} parts{forms.table(rows)}"

        self.job.start(lambda: jm.tolerance(design, samples=_YIELD_SAMPLES), done)


def optimized(design: jm.Design, bounds: Mapping[str, Any], aim: str, job: Job) -> jm.Optimum:
    """`aim` is a resonance as it was typed, which takes the place of the design's own."""
    goals = [goal for goal in design.goals if not (aim and isinstance(goal, jm.goals.Resonance))]
    goals += [jm.goals.Resonance(frequency=quantity(aim, "Hz"))] if aim else []
    if not (bounds and goals):
        raise InputError("Tick the numbers that may change, and give a mask or a resonance.")
    return jm.optimize(design, bounds, goals, progress=job.progress)


def verdict(best: jm.Optimum) -> str:
    doubt = ", one by less than the solver's estimated error" * best.uncertain
    return f"Every goal is met{doubt}." if best.met else "The best found misses a goal."
