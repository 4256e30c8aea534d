"""`jaxmeta simulate` and `jaxmeta cell`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

import jaxmeta as jm
from jaxmeta import _checks
from jaxmeta._errors import InputError, located, unknown_name, warn
from jaxmeta.cli import describe, terminal
from jaxmeta.cli.options import PLOT_SUFFIXES, DesignFile, Json, Plot, Polarization, save_plot
from jaxmeta.files.output import check_output
from jaxmeta.files.quantities import quantity, show

_POINTS_SEARCHED = (201, 2001)
_NEGLIGIBLE_POWER = 1e-6


def simulate(
    path: DesignFile,
    out: Annotated[Path | None, Option(help="Write S to a .s4p, .s2p or .csv file.")] = None,
    plot: Plot = None,
    polarization: Annotated[str, Option(help="The one that a .s2p file keeps: te or tm.")] = "te",
    accuracy: Annotated[str | None, Option(help="draft, default or fine, for every sheet.")] = None,
    estimate_error: Annotated[
        bool, Option("--estimate-error", help="Solve again to estimate the error in S.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Compute a design's S-parameters, and print its resonances."""
    from jaxmeta.solver.export import SUFFIXES, write_response
    from jaxmeta.solver.solve import at_accuracy

    check_output(out, SUFFIXES)
    check_output(plot, PLOT_SUFFIXES)
    port = _checks.polarization_index(polarization)
    design = jm.load(path)
    stack = at_accuracy(design.stack, accuracy) if accuracy else design.stack
    light: dict[str, Any] = {"theta": design.theta, "phi": design.phi}
    with located(str(path)):
        response = jm.solve(stack, design.frequency, **light)
        if not np.isfinite(np.asarray(response.s)).all():
            raise InputError(
                "the solve overflowed. Check the sizes and units of the stack's numbers."
            )
        four_port = out and out.suffix.lower() != ".s2p"
        for name in _checks.POLARIZATIONS if four_port else [polarization]:
            response.reflection(name)  # Warns of a polarization that a compact model lacks.
        found = _resonances(stack, design.frequency, light, response._unmodelled)
        _warn_of_lobes(stack, design.frequency, light)
        error = None
        if estimate_error:
            error = float(np.max(jm.estimate_error(stack, design.frequency, **light)))
    if out:
        write_response(out, response, stack, port)
    save_plot(plot, lambda plots: plots.response(stack, response, [one for _, one in found]))

    if as_json:
        keys = "kind", "channel", "frequency", "q", "level"
        listed = [{"polarization": name} | {k: getattr(r, k) for k in keys} for name, r in found]
        terminal.print_json({"resonances": listed, "error_estimate": error})
        return
    describe.print_stack(stack, design.frequency.mean())
    describe.print_resonances(found)
    if error is not None:
        print(f"Estimated largest error in S: {error:.2g}")


def cell(
    path: DesignFile,
    plot: Annotated[Path, Option(help="Draw to a .png, .pdf or .svg file.")],
    frequency: Annotated[
        str | None, Option(help='Draw the current at this frequency, as in "7 GHz".')
    ] = None,
    sheet: Annotated[str | None, Option(help="The sheet's name. By default, the first.")] = None,
    polarization: Polarization = "te",
) -> None:
    """Draw a sheet's unit cell, or the current on it."""
    from jaxmeta.structure.parameters import item_names
    from jaxmeta.structure.stack import Surface

    check_output(plot, PLOT_SUFFIXES)
    design = jm.load(path)
    stack = design.stack
    names = [
        name
        for name, item in zip(item_names(stack), stack.items, strict=True)
        if isinstance(item, Surface)
    ]
    with located(str(path)):
        if not names:
            raise InputError("the stack has no sheet to draw.")
        if sheet is not None and sheet not in names:
            raise unknown_name("sheet", sheet, names)
    index = names.index(sheet) if sheet else 0
    if frequency is None:
        save_plot(plot, lambda plots: plots.unit_cell(stack.sheets[index]))
        return
    with located("--frequency"):
        hertz = quantity(frequency, "Hz")
    light = {"theta": design.theta, "phi": design.phi, "polarization": polarization}
    save_plot(plot, lambda plots: plots.current(stack, hertz, sheet=index, **light))


def _resonances(
    stack: "jm.Stack", frequency: np.ndarray, light: dict[str, Any], unmodelled: tuple[str, ...]
) -> list[tuple[str, "jm.Resonance"]]:
    if not np.ptp(frequency):
        return []
    # A coarse list could step over a notch, and a long one is slow to search.
    band = np.linspace(frequency.min(), frequency.max(), np.clip(len(frequency), *_POINTS_SEARCHED))
    return [
        (name, found)
        for name in _checks.POLARIZATIONS
        if name not in unmodelled
        for found in jm.resonances(stack, band, polarization=name, **light)
    ]


def _warn_of_lobes(stack: "jm.Stack", frequency: np.ndarray, light: dict[str, Any]) -> None:
    from jaxmeta.solver.fields import lobes_propagate

    above = np.sort(frequency[lobes_propagate(stack, frequency, light["theta"])])
    if not len(above):
        return
    if not all(isinstance(sheet, jm.Sheet) for sheet in stack.sheets):
        warn(f"A grating lobe may carry power away from {show(above[0], 'Hz', 4)} upwards.")
        return
    above = above[:: len(above) // 500 + 1]
    lost = np.asarray(jm.power_balance(stack, above, **light).scattered).max(axis=-1)
    if lost.max() > _NEGLIGIBLE_POWER:
        onset = above[np.argmax(lost > _NEGLIGIBLE_POWER)]
        warn(
            f"A grating lobe carries power away from {show(onset, 'Hz', 4)} upwards: "
            f"up to {100 * lost.max():.3g}% of it, which the four ports do not show."
        )
