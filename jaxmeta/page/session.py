"""What one open page is showing, and the threads that keep it up to date."""

import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from bokeh.document import Document

import jaxmeta as jm
from jaxmeta._errors import InputError, gathered_warnings
from jaxmeta.design.documents.saving import text_with_values
from jaxmeta.page import work
from jaxmeta.page.draft import Draft
from jaxmeta.page.workspace import Step, Workspace
from jaxmeta.structure.parameters import parameters

_PAUSE = 0.3  # Seconds without a change, after which the slower readings are taken.


class Stopped(Exception):
    """Raised from a search's progress, to end it."""


class Sliding(NamedTuple):
    """What stays the same while one slider moves, and so what a prepared stack serves."""

    step: Step  # Without that slider's value.
    name: str
    ends: tuple[float, float]


class View(Protocol):
    def waiting(self) -> None: ...
    def edited(self, is_structural: bool) -> None: ...
    def previewed(self, design: jm.Design, response: jm.Response) -> None: ...
    def solved(self, response: jm.Response, said: list[str], is_latest: bool) -> None: ...
    def failed(self) -> None: ...
    def note(self, *words: object) -> None: ...
    def readings(self, design: jm.Design) -> Sequence[Callable[[], Callable[[], None]]]:
        """Jobs for a pause, each of which returns what to do on the screen."""


class Session:
    """Work runs on other threads, and comes back through the document's own loop."""

    def __init__(self, document: Document, workspace: Workspace, view: View) -> None:
        self.document, self.workspace, self._view = document, workspace, view
        # The last that was valid: as its text has it, and with the sliders' values.
        self.start = self.design = jm.Design(jm.Stack([]), np.array([1e9, 2e9]))
        self._loaded: tuple[Any, jm.Design] = (), self.start
        self.asked = 0  # Counts the changes, so that an answer to an earlier one is known for old.
        self.stopping, self.is_valid = threading.Event(), False
        self._pools = [ThreadPoolExecutor(1) for _ in range(4)]
        self._previews, self._quick, self._idle, self._slow = self._pools
        self._prepared_for: Sliding | None = None
        self._prepared = self.start
        self._drawn = 0  # The change whose curve is on the screen.
        self._complaints: list[Callable[[object], None]] = []

    def draft(self) -> Draft:
        """The document, with the sliders' values written in."""
        text, values, _ = self.workspace.step
        if text is None:
            raise InputError(
                "This design was made in Python. Open a design file to change its form."
            )
        if not values:
            return Draft(text)
        draft = Draft(text_with_values(self._start_of(self.workspace.step), values))
        if limits := Draft(text).table(("build",)):
            draft.set(("build",), limits)
        return draft

    def usual_numbers(self) -> dict[str, float]:
        return {
            name: float(p.value)
            for name, p in parameters(self.design.stack).items()
            if work.is_usual(p) and p.value
        }

    def edit(
        self,
        change: Callable[[Draft], Any],
        complain: Callable[[object], None],
        is_structural: bool = False,
        files: Sequence[Path] = (),
    ) -> None:
        """An edit that leaves the design invalid is kept all the same, since the next may mend it."""
        try:
            change(draft := self.draft())
        except InputError as error:
            self._complaints.append(complain)
            return complain(error)
        path, *others = self.workspace.step.files
        self.go_to(Step(draft.text, {}, (path, *files, *others)), complain, is_structural)

    def slide(
        self, values: Mapping[str, float], moved: work.Slider, complain: Callable[[object], None]
    ) -> None:
        """A prepared stack follows the slider at once, and the design is solved afresh at a pause."""
        self.workspace.record(step := self.workspace.step._replace(values=values), moved.name)
        others = {name: value for name, value in values.items() if name != moved.name}
        sliding = Sliding(step._replace(values=others), moved.name, moved.ends)
        solving = self.refresh(complain, delay=_PAUSE if self._prepared_for == sliding else 0.0)
        if not moved.is_geometry:
            self._previews.submit(self._preview, self.asked, sliding, moved, solving)

    def go_to(
        self, step: Step, complain: Callable[[object], None], is_structural: bool = True
    ) -> None:
        self.workspace.record(step)
        self.refresh(complain)
        self._view.edited(is_structural)

    def refresh(self, complain: Callable[[object], None], delay: float = 0.0) -> Future[None]:
        """The future of a fresh solve, which starts after `delay` seconds unless the design changes."""
        self.asked += 1
        if not delay:  # Else a preview is on its way, and marking the page would hold it up.
            self._view.waiting()
        return self._quick.submit(self._solve, self.asked, self.workspace.step, complain, delay)

    def later(self, action: Callable[..., None], *arguments: Any) -> None:
        self.document.add_next_tick_callback(partial(action, *arguments))

    def tell(self, words: str) -> None:
        self.later(self._view.note, words)

    def when_idle(self, job: Callable[[], Callable[[], None]]) -> None:
        """Do a job and then what it returns, unless the design changes first."""
        asked = self.asked

        def run() -> None:
            if asked == self.asked:
                with gathered_warnings():
                    action = job()
                self.later(lambda: action() if asked == self.asked else None)

        self._idle.submit(run)

    def in_background(self, job: Callable[[], Any], done: Callable[[Any], None]) -> None:
        """`done` gets the result, or whatever was raised."""

        def run() -> None:
            try:
                with gathered_warnings():
                    self.later(done, job())
            except Exception as error:
                self.later(done, error)

        self.stopping.clear()
        self._slow.submit(run)

    def download(self, suffix: str) -> bytes:
        step = self.workspace.step
        if suffix != ".toml":
            design = work.changed(self._start_of(step), step.values)
            return work.download(design, suffix, step.files[0].stem, self.workspace.panel_cells)
        draft = self.draft()
        is_specification = draft.tables("goal") and not draft.tables("stack")
        return (draft.as_specification() if is_specification else draft.as_design()).encode()

    def close(self) -> None:
        """Drop what is waiting, and stop any search at its next step."""
        self.asked += 1
        self.stopping.set()

    def has_ended(self, seconds: float) -> bool:
        """Whether its threads fall idle within this time."""
        return not wait([pool.submit(int) for pool in self._pools], seconds).not_done

    def _start_of(self, step: Step) -> jm.Design:
        if (loaded := self._loaded)[0] != (step.text, step.files):
            loaded = self._loaded = (step.text, step.files), self.workspace.design(step)
        return loaded[1]

    def _preview(
        self, asked: int, sliding: Sliding, moved: work.Slider, solving: Future[None]
    ) -> None:
        if asked != self.asked:
            return
        with suppress(InputError), gathered_warnings():  # The fresh solve reports both.
            if self._prepared_for != sliding:
                wait([solving])  # The first curve comes sooner with the cores to itself.
                design = work.changed(self._start_of(sliding.step), sliding.step.values)
                self._prepared, self._prepared_for = work.prepared(design, moved), sliding
            design = work.changed(self._prepared, {moved.name: moved.value})
            self.later(self._previewed, asked, design, work.solved(design))

    def _previewed(self, asked: int, design: jm.Design, response: jm.Response) -> None:
        if asked > self._drawn:
            self._drawn = asked
            self._view.previewed(design, response)

    def _solve(
        self, asked: int, step: Step, complain: Callable[[object], None], delay: float
    ) -> None:
        time.sleep(delay * (asked == self.asked))
        if asked != self.asked:
            return
        try:
            with gathered_warnings() as said:
                design = work.changed(start := self._start_of(step), step.values)
                self.later(self._solved, asked, start, design, work.solved(design), said[:])
        except Exception as error:  # Whatever it is, the page must not stay busy for ever.
            self.later(self._failed, asked, complain, error)

    def _solved(
        self,
        asked: int,
        start: jm.Design,
        design: jm.Design,
        response: jm.Response,
        said: list[str],
    ) -> None:
        self.start, self.design = start, design
        if asked == self.asked:
            self._complain(None, "")
        if asked >= self._drawn:
            self._drawn = asked
            self._view.solved(response, said, asked == self.asked)
        if asked == self.asked:
            self.when_idle(lambda: time.sleep(_PAUSE) or (lambda: None))  # type: ignore[func-returns-value]
            for job in self._view.readings(design):
                self.when_idle(job)

    def _failed(self, asked: int, complain: Callable[[object], None], error: Exception) -> None:
        if asked == self.asked:
            self._drawn = asked
            self._complain(complain, error)
            self._view.failed()

    def _complain(self, complain: Callable[[object], None] | None, message: object) -> None:
        """Only the latest complaint stands."""
        for earlier in self._complaints:
            earlier("")
        self._complaints, self.is_valid = [complain] if complain else [], complain is None
        if complain:
            complain(message)
