"""`jaxmeta tune`."""

import contextlib
import os
import time
import webbrowser
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxmeta as jm


def tune(
    path: Annotated[
        Path | None, Argument(metavar="DESIGN", help="A design file. By default, an empty stack.")
    ] = None,
    port: Annotated[int, Option(help="By default, any that is free.")] = 0,
    browser: Annotated[bool, Option(help="Open the page in a browser.")] = True,
) -> None:
    """Build and tune a design in a browser. Your files are never written to."""
    page = jm.tune(path, port=port)
    print(f"The page is at {page.url}\nPress Ctrl-C to stop.", flush=True)
    if browser:
        webbrowser.open(page.url)
    with contextlib.suppress(KeyboardInterrupt):
        while True:  # On Windows a sleep can be interrupted, and an endless wait cannot.
            time.sleep(0.5)
    if not page.stop():
        # Compiled code cannot be interrupted, and the page has nothing to save.
        os._exit(0)  # noqa: SLF001
