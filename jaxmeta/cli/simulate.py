"""`jaxmeta simulate` and `jaxmeta cell`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

import jaxmeta as jm
from jaxmeta import _checks
from jaxmeta._errors import InputError, located, warn
from jaxmeta.cli import options, summary, terminal
from jaxmeta.cli.options import PLOT_SUFFIXES, DesignFile, Json, Plot, Polarization, save_plot
from jaxmeta.files.quantities import quantity, show
from jaxmeta.numerics.arrays import with_fields

_NEGLIGIBLE_POWER = 1e-6
_MOST_POINTS = 2_000_000


def simulate(
    path: DesignFile,
    out: Annotated[Path | None, Option(help="Write S to a .s4p, .s2p, .ts or .csv file.")] = None,
    plot: Plot = None,
    polarization: Annotated[str, Option(help="The one that a .s2p file keeps: te or tm.")] = "te",
    accuracy: Annotated[str | None, Option(help="draft, default or fine, for every sheet.")] = None,
    show_: Annotated[
        list[str] | None,
        Option("--show", help="Add circular, axial_ratio, absorption, insertion_phase or phase."),
    ] = None,
    theta: Annotated[str | None, Option(help="An angle, or a scan as in 0deg:60deg:31.")] = None,
    reference_offset: options.ReferenceOffset = "0",
    estimate_error: Annotated[
        bool,
        Option("--estimate-error", help="Estimate the error at every point, and not at a sample."),
    ] = False,
    as_json: Json = False,
) -> None:
    """Compute a design's S-parameters, and print its resonances and their estimated error."""
    from jaxmeta.design.optimizing.margins import margins
    from jaxmeta.solver.description.describe import at_accuracy
    from jaxmeta.solver.evaluation import derived
    from jaxmeta.solver.prepare import prepared_for
    from jaxmeta.solver.results import estimate, export, readings

    port = _checks.polarization_index(polarization)
    design = options.load(path, (out, export.SUFFIXES), (plot, PLOT_SUFFIXES))
    with located("--reference-offset"):
        offsets = derived.checked_offsets(options.values(reference_offset, "m"))
    with located("--theta"):
        angles = options.values(theta, "rad") if theta else np.array([design.theta])
        _checks.count("the number of points", len(angles) * len(design.frequency), 1, _MOST_POINTS)
        if len(angles) > 1 and out and out.suffix.lower() != ".csv":
            raise InputError("a Touchstone file holds one angle. Write a scan to a .csv file.")
    kinds = [word.strip().replace("-", "_") for words in show_ or [] for word in words.split(",")]
    asked = kinds[:]
    incidence: dict[str, Any] = {
        "theta": angles[:, None] if len(angles) > 1 else float(angles[0]),
        "phi": design.phi,
    }
    with located(str(path)):
        stack = at_accuracy(design.stack, accuracy) if accuracy else design.stack
        stack = prepared_for(stack, design.frequency, **incidence)
        at_faces = jm.solve(stack, design.frequency, **incidence)
        if not np.isfinite(np.asarray(at_faces.s)).all():
            raise InputError(
                "the solve overflowed. Check the sizes and units of the stack's numbers."
            )
        moved = derived.at_planes(
            np.asarray(at_faces.s), stack, design.frequency, incidence["theta"], offsets
        )
        response = with_fields(at_faces, s=moved)
        four_port = out and out.suffix.lower() != ".s2p"
        for name in _checks.POLARIZATIONS if four_port else [polarization]:
            response.reflection(name)  # Warns of a polarization that a compact model lacks.
        wanted = (
            []
            if design.surface
            else [g for g in design.goals if not isinstance(g, jm.goals.BandGap)]
        )
        judged = margins(stack, design, wanted)
        if plot:
            named = {getattr(goal, "quantity", None) for goal in wanted}
            kinds += [
                kind
                for kind in ("absorption", "axial_ratio")
                if kind in named and kind not in kinds
            ]
        curves: readings.Readings = {}
        for kind in kinds:
            source = at_faces if kind == "insertion_phase" else response
            curves |= readings.readings(
                stack,
                source,
                incidence["theta"],
                design.phi,
                [kind],
                len(angles) == 1 and kind in asked,
            )
        features = summary.features(
            stack, design.frequency, angles, design.phi, offsets, response.unmodelled
        )
        _warn_of_lobes(stack, design.frequency, float(np.abs(angles).max()), design.phi)
        at = [(one.frequency, angle) for angle, _, one in features.resonances]
        doubt = estimate.assess(
            stack, design.frequency, s=np.asarray(at_faces.s), resonances=at, **incidence
        )
        if estimate_error:
            every = jm.estimate_error(stack, design.frequency, **incidence)
            doubt = doubt._replace(errors=np.append(doubt.errors, every))
        estimate.warn_if_doubtful(doubt)
    if out:
        extras = {"theta [deg]": np.degrees(incidence["theta"])} if len(angles) > 1 else {}
        extras |= {
            f"{axis}: {name}": values
            for axis, own in curves.items()
            for name, values in own.items()
        }
        export.write_response(out, response, stack, port, extras, offsets)
    if len(angles) > 1:
        save_plot(plot, lambda plots: plots.scan(stack, response, angles, curves))
    else:
        save_plot(
            plot,
            lambda plots: plots.response(
                stack, response, [r for *_, r in features.resonances], curves, wanted
            ),
        )

    if as_json:
        terminal.print_json(
            summary.as_document(features, doubt, curves, response)
            | {"goals": summary.margin_entries(judged)}
        )
        return
    summary.print_stack(stack, design.frequency.mean())
    summary.print_features(features, doubt, len(angles) > 1)
    summary.print_readings(curves, response)
    summary.print_margins("Goals", judged)
    summary.print_error(doubt)


def cell(
    path: DesignFile,
    plot: Annotated[Path, Option(help="Draw to a .png, .pdf or .svg file.")],
    frequency: Annotated[
        str | None, Option(help='Draw the current at this frequency, as in "7 GHz".')
    ] = None,
    sheet: options.SheetName = None,
    polarization: Polarization = "te",
    view: options.View = "front",
) -> None:
    """Draw a sheet's unit cell and the stack, or the current on it."""
    design = options.load(path, (plot, PLOT_SUFFIXES))
    with located(str(path)):
        stack, index = design.stack, options.sheet_index(design.stack, sheet)
    if frequency is None:
        save_plot(plot, lambda plots: plots.unit_cell(stack.sheets[index], view=view, stack=stack))
        return
    with located("--frequency"):
        hertz = quantity(frequency, "Hz")
    incidence = {"theta": design.theta, "phi": design.phi, "polarization": polarization}
    save_plot(plot, lambda plots: plots.current(stack, hertz, sheet=index, view=view, **incidence))


def _warn_of_lobes(stack: "jm.Stack", frequency: np.ndarray, theta: float, phi: float) -> None:
    from jaxmeta.solver.fields.power import lobes_propagate, port_and_lobe_powers

    above = np.sort(frequency[lobes_propagate(stack, frequency, theta)])
    if not len(above):
        return
    if not all(isinstance(sheet, jm.Sheet) for sheet in stack.sheets):
        warn(f"A grating lobe may carry power away from {show(above[0], 'Hz', 4)} upwards.")
        return
    above = above[:: len(above) // 500 + 1]
    lost = np.asarray(port_and_lobe_powers(stack, above, theta, phi).scattered).max(axis=-1)
    if lost.max() > _NEGLIGIBLE_POWER:
        onset = above[np.argmax(lost > _NEGLIGIBLE_POWER)]
        warn(
            f"A grating lobe carries power away from {show(onset, 'Hz', 4)} upwards: "
            f"up to {100 * lost.max():.3g}% of it, which the four ports do not show."
        )
