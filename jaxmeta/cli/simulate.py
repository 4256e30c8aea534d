"""`jaxmeta simulate` and `jaxmeta cell`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

import jaxmeta as jm
from jaxmeta import _checks
from jaxmeta._errors import InputError, located, unknown_name, warn
from jaxmeta.cli import terminal
from jaxmeta.cli.options import PLOT_SUFFIXES, DesignFile, Json, Plot, Polarization, save_plot
from jaxmeta.files.output import check_output
from jaxmeta.files.quantities import quantity, show

_LEAST_SEARCHED = 201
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
    from jaxmeta._solve import at_accuracy
    from jaxmeta.files.response import SUFFIXES, write_response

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
        modelled = [name for name in _checks.POLARIZATIONS if name not in response._unmodelled]
        for name in (
            response._unmodelled if out and out.suffix.lower() != ".s2p" else [polarization]
        ):
            response.reflection(name)  # Warns of a polarization that a compact model lacks.
        # A coarse list could step over a notch, and a long one is slow to search.
        band = np.linspace(
            design.frequency.min(),
            design.frequency.max(),
            np.clip(len(design.frequency), _LEAST_SEARCHED, 2001),
        )
        found = {
            name: jm.resonances(stack, band, polarization=name, **light) if np.ptp(band) else []
            for name in modelled
        }
        _warn_of_lobes(stack, design.frequency, light)
        error = (
            float(np.max(jm.estimate_error(stack, design.frequency, **light)))
            if estimate_error
            else None
        )
    if out:
        write_response(out, response, stack, port)
    save_plot(
        plot,
        lambda plots: plots.response(stack, response, [r for each in found.values() for r in each]),
    )

    listed: list[dict[str, Any]] = [
        {
            "polarization": name,
            "kind": r.kind,
            "channel": r.channel,
            "frequency": r.frequency,
            "q": r.q,
            "level": r.level,
        }
        for name, each in found.items()
        for r in each
    ]
    if as_json:
        terminal.print_json({"resonances": listed, "error_estimate": error})
        return
    print_stack(stack, design.frequency.mean())
    rows = [
        (
            r["polarization"].upper(),
            f"{r['channel']} {r['kind']}",
            f"{r['frequency'] / 1e9:#.5g} GHz",
            f"{r['q']:.4g}",
            _level(r["level"]),
        )
        for r in listed
    ]
    if rows:
        terminal.table(
            "Resonances", ("Polarization", "Kind", "Frequency", "Loaded Q", "Level"), rows
        )
    else:
        print("No resonance inside the band.")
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
    from jaxmeta._parameters import item_names
    from jaxmeta._stack import Surface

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


def print_stack(stack: "jm.Stack", frequency: float) -> None:
    from jaxmeta._parameters import item_names

    rows = [
        (name, _described(item, frequency))
        for name, item in zip(item_names(stack), stack.items, strict=True)
    ]
    terminal.table("Stack, front to back", (), rows or [("free space", "")])


def _described(item: Any, frequency: float) -> str:
    if isinstance(item, jm.Ground):
        return "ground plane"
    if isinstance(item, jm.Layer | jm.HalfSpace):
        parts = [show(item.thickness, "m") if isinstance(item, jm.Layer) else "half-space"]
        if item.material is None:
            parts += [f"eps_r {item.eps_r:g}", *_optional(item, tan_delta="")]
        else:
            value = item.material.permittivity(frequency)
            parts.append(
                f"eps_r {value.real:.4g}, tan_delta {-value.imag / value.real:.3g} at {show(frequency, 'Hz')}"
            )
        return ", ".join(
            parts + _optional(item, conductivity="S/m") + [f"mu_r {item.mu_r:g}"] * (item.mu_r != 1)
        )
    periods = dict.fromkeys(show(size, "m") for size in (item.lattice.first, item.lattice.second))
    period = f"period {' by '.join(periods)}"
    if not isinstance(item, jm.Sheet):
        return f"compact model, {period}"
    shape = getattr(item._shape._maker, "__name__", "outline") + " aperture" * item.aperture
    sizes = [f"{name} {show(size, 'm')}" for name, size in item._shape._dimensions]
    return ", ".join(
        [shape, *sizes, period, *_optional(item, sheet_resistance="ohm", conductivity="S/m")]
    )


def _optional(item: Any, **units: str) -> list[str]:
    return [
        f"{name} {show(getattr(item, name), unit)}"
        for name, unit in units.items()
        if getattr(item, name)
    ]


def _level(amplitude: float) -> str:
    return (
        f"{round(20 * np.log10(amplitude), 2) + 0:.2f} dB" if amplitude > 1e-5 else "below -100 dB"
    )


def _warn_of_lobes(stack: "jm.Stack", frequency: np.ndarray, light: dict[str, Any]) -> None:
    from jaxmeta._fields import lobes_propagate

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
