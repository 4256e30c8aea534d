"""One tab's work. It outlives the tab's connection, so that a reload finds it again."""

import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxmeta.design.documents.document import Design, load_text
from jaxmeta.files.sections import toml_and_text
from jaxmeta.files.text import confined_to
from jaxmeta.page.draft import Draft

_ONE_DRAG = 1.0  # Seconds. Moves of one slider that follow each other so soon are one step.


class Step(NamedTuple):
    text: str | None  # A design that was made in Python has none.
    values: Mapping[str, float]  # What the sliders have changed since.
    files: tuple[Path, ...]  # The design's own path, and then all that it may read.


class Workspace:
    def __init__(
        self, text: str | None, files: tuple[Path, ...], made: Design | None = None
    ) -> None:
        self._steps, self._index, self._made = [Step(text, {}, files)], 0, made
        self._folder = tempfile.TemporaryDirectory(prefix="jaxmeta-")
        self._last_move: tuple[Any, float] = None, 0.0
        self.panel_cells = 10

    @property
    def step(self) -> Step:
        return self._steps[self._index]

    def can_move(self, by: int) -> bool:
        return 0 <= self._index + by < len(self._steps)

    def move(self, by: int) -> None:
        """Undo, or redo."""
        self._index, self._last_move = self._index + by * self.can_move(by), (None, 0.0)

    def record(self, step: Step, slider: str | None = None) -> None:
        (last, when), now = self._last_move, time.monotonic()
        if step != self.step:
            is_same_drag = slider is not None and slider == last and now - when < _ONE_DRAG
            self._index += not is_same_drag
            self._steps[self._index :], self._last_move = [step], (slider, now)

    def store(self, name: str, content: bytes) -> Path:
        """Where an upload is now kept. Each has a folder of its own, so that undo finds an earlier one."""
        plain = name.replace("\\", "/").rpartition("/")[2].strip(". ").replace(":", "_")[-120:]
        path = Path(tempfile.mkdtemp(dir=self._folder.name), plain or "upload")
        path.write_bytes(content)
        return path

    def design(self, step: Step, as_specification: bool = False) -> Design:
        """Without the sliders' values."""
        if step.text is None:
            assert self._made is not None
            return self._made
        draft = Draft(step.text)
        with confined_to(step.files[1:]):
            return load_text(
                draft.as_specification() if as_specification else draft.as_design(), step.files[0]
            )

    def close(self) -> None:
        self._folder.cleanup()


def opened(path: Path, *others: Path) -> Step:
    """A design file that may read these others alone."""
    return Step(Draft(toml_and_text(path)[1]).text, {}, (path, *others))
