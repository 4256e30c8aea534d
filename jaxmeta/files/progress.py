"""A progress bar with a time estimate, on standard error."""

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
