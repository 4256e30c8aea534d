"""A progress bar with a time estimate, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    title: str, total: int, shown: bool, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Yields the function that advances it."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), disable=not shown, redirect_stdout=False) as bar:
        task = bar.add_task(f"{title} (resumed)" if done else title, total=total, completed=done)
        yield lambda steps: bar.advance(task, steps)
