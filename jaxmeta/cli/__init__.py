"""The `jaxmeta` command. Each subcommand imports what it needs when it runs."""

import gc
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from jaxmeta._errors import AccuracyWarning, InputError
from jaxmeta._version import RELEASE
from jaxmeta.cli import (
    bands,
    design,
    doctor,
    examples,
    export,
    fields,
    inspect,
    measure,
    model,
    simulate,
    surface,
    sweep,
    terminal,
    tune,
)
from jaxmeta.cli.compiled import kept_on_disk
from jaxmeta.files.text import recording
from jaxmeta.numerics.threads import one_blas_thread

app = typer.Typer(
    help="Simulate, sweep, fit and design metasurfaces in layered dielectrics.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    simulate.simulate,
    simulate.cell,
    fields.fields,
    fields.sensitivity,
    bands.bands,
    tune.tune,
    sweep.sweep,
    sweep.tolerance,
    model.fit,
    model.permittivity,
    design.optimize,
    design.synthesize,
    surface.radiate,
    surface.codebook,
    export.export,
    measure.extract,
    measure.resonance,
    measure.ltms,
    inspect.inspect,
    examples.examples,
    doctor.doctor,
):
    app.command()(command)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(RELEASE)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Importing the libraries makes many objects and no garbage.
    gc.set_threshold(100_000)
    said = set()

    def show_warning(message: object, *_: object, **__: object) -> None:
        # Each solve of one command may put other figures in the same warning.
        kind = re.sub(r"(about|to|is) [\d.e+-]+", "", str(message))
        if kind not in said:
            said.add(kind)
            terminal.complain("warning", message)

    with warnings.catch_warnings(), recording(), one_blas_thread(), kept_on_disk():
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = show_warning
        try:
            app(arguments, prog_name="jaxmeta")
        except InputError as error:
            terminal.complain("error", error)
            sys.exit(2)
