"""Progress on standard error: a bar for work of a known length, and a line for a search."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Whether to show the bar, or a function to tell the title, the steps done and their total instead.
Progress = bool | Callable[[str, int, int], None]


@contextmanager
def progress_bar(
    title: str, total: int, shown: Progress, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Yields the function that advances it."""
    if callable(tell := shown):

        def advance(steps: int) -> None:
            nonlocal done
            tell(title, done := done + steps, total)

        advance(0)
        yield advance
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), disable=not shown, redirect_stdout=False) as bar:
        task = bar.add_task(f"{title} (resumed)" if done else title, total=total, completed=done)
        yield lambda steps: bar.advance(task, steps)


@contextmanager
def status_line(title: str, usual_steps: int, shown: Progress) -> Iterator[Callable[[str], None]]:
    """Yields the function that tells of a step, and of how the search stands after it.

    A terminal has one line that changes. A file or a pipe gets a new line each second, if there is news.
    """
    steps, start, last = 0, time.monotonic(), (-2.0, "")
    text = title
    in_place = shown is True and sys.stderr.isatty()

    def tell(status: str) -> None:
        nonlocal steps, last, text
        text, seconds = f"{title}: {status}" if status else title, time.monotonic() - start
        if callable(shown):
            shown(text, steps, max(steps, usual_steps))
        elif in_place:
            print(f"\r{f'{text} ({seconds:.0f} s)':<79}", end="", file=sys.stderr, flush=True)
        elif shown and text != last[1] and (seconds > last[0] + 1 or last[1] == title):
            print(text, file=sys.stderr, flush=True)
            last = seconds, text
        steps += 1

    tell("")
    try:
        yield tell
    finally:
        if in_place:
            print(file=sys.stderr)
        elif shown is True and text != last[1]:
            print(text, file=sys.stderr)
