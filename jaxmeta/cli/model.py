"""`jaxmeta fit` and `jaxmeta permittivity`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import jaxmeta as jm
from jaxmeta._errors import InputError, located, warn
from jaxmeta.cli import options, terminal
from jaxmeta.cli.options import PLOT_SUFFIXES, DesignFile, Json, Plot, Polarization, save_plot
from jaxmeta.files.output import check_output
from jaxmeta.files.quantities import quantity, show


def fit(
    path: Annotated[
        Path,
        Argument(
            metavar="DESIGN|TRAINING", help="A design file, or a list of exported simulations."
        ),
    ],
    out: Annotated[Path | None, Option(help="Write the model to a .json file.")] = None,
    plot: Plot = None,
    currents: Annotated[
        int | None,
        Option(help="How many currents. By default, the fewest that meet the tolerance."),
    ] = None,
    tolerance: Annotated[
        float | None, Option(help="The error in S for 95% of the points. By default, 0.004.")
    ] = None,
    theta: Annotated[
        str | None, Option(help="For a design: fit up to this angle. By default, its own.")
    ] = None,
    phi: Annotated[
        str | None, Option(help="And in these planes of incidence, as in 0deg:90deg.")
    ] = None,
    modes: Annotated[
        int | None,
        Option(
            help="Fit one current, with so many rings of dispersive modes. 0 gives the series LC model."
        ),
    ] = None,
    orders: Annotated[
        str | None,
        Option(help="For one current: the approximating orders, as in 1,3,10,30 or 1:300:6:log."),
    ] = None,
    paper: Annotated[
        bool,
        Option("--paper", help="The paper's circuit: one TE and one TM mode, with C and L pinned."),
    ] = False,
    band: Annotated[
        str | None, Option(help="Fit this band, as in 2GHz:20GHz, and do not search for one.")
    ] = None,
    polarization: Annotated[str | None, Option(help="te (the default) or tm.")] = None,
    as_json: Json = False,
) -> None:
    """Fit a compact model to our solver, or to another solver's exports."""
    from jaxmeta.cli import circuits
    from jaxmeta.compact.permittivity import PAPER_ORDERS, only_plane
    from jaxmeta.compact.training_file import lists_simulations

    check_output(out, (".json",))
    check_output(plot, PLOT_SUFFIXES)
    with located("--orders"):
        radii = options.values(orders, "") if orders else PAPER_ORDERS
    with located("--band"):
        limits = options.bounds(band, "Hz") if band else None
    with located("--theta or --phi"):
        angles = [
            text and [quantity(end, "rad") for end in text.split(":")] for text in (theta, phi)
        ]
    has_one_current = paper or modes is not None or orders is not None
    if has_one_current and (currents is not None or tolerance is not None or any(angles)):
        raise InputError(
            "--paper, --modes and --orders fit one current at normal incidence. Leave them out, or "
            "leave out --currents, --tolerance, --theta and --phi."
        )
    source: Any
    if lists_simulations(path):
        source, own_angles = jm.models.TrainingSet.load(path, polarization), (0.0, 0.0)
    else:
        design = jm.load(path)
        with located(str(path)):
            only_plane(design.stack)
        source, own_angles = design.stack.sheets[0], (design.theta, design.phi)
        if design.theta and has_one_current:
            warn(
                "The paper's circuit is fitted at normal incidence, and not at the design's angle."
            )
    with located(str(path)):
        if has_one_current:
            report = circuits.of_one_current(
                source, 3 if modes is None else modes, radii, paper, limits, polarization or "te"
            )
        else:
            given: dict[str, Any] = {} if tolerance is None else {"tolerance": tolerance}
            given |= {"theta": angles[0] or own_angles[0], "phi": angles[1] or own_angles[1]}
            result = jm.models.fit_matrix_circuit(source, currents=currents, band=limits, **given)
            report = circuits.of_matrices(result)
    if out:
        report.model.save(out)
    save_plot(plot, report.draw)
    if as_json:
        terminal.print_json(report.document)
        return
    for table in report.tables:
        terminal.table(*table)


def permittivity(
    path: DesignFile, polarization: Polarization = "te", as_json: Json = False
) -> None:
    """Print the effective permittivity and permeability that the layers give the sheet."""
    from jaxmeta.cli import circuits

    design = jm.load(path)
    with located(str(path)):
        if len(design.stack.sheets) != 1:
            raise InputError(
                "an effective permittivity is that of one sheet. Give the stack exactly one."
            )
        if design.theta:
            warn("Effective values are found at normal incidence, and not at the design's angle.")
        middle = (design.frequency.min() + design.frequency.max()) / 2
        static = complex(
            jm.models.effective_permittivity(design.stack, middle, polarization=polarization)
        )
        medium = jm.models.effective_medium(design.stack, polarization=polarization)
        each = []
        if not isinstance(design.stack.sheets[0], jm.models.Circuit):
            each = jm.models.sheet_resonances(design.stack)
    loss = max(0.0, -static.imag / static.real)
    if not np.isfinite(medium.permeability):
        warn(
            "mu_eff needs a resonance below the first grating lobe, freestanding too, and there is none."
        )
    if as_json:
        found = {
            "mu_eff": medium.permeability,
            "eps_eff_at_resonance": medium.permittivity,
            "resonance": medium.frequency,
            "resonances": [circuits.resonance_document(one) for one in each],
        }
        terminal.print_json({"eps_eff": static.real, "tan_delta_eff": loss} | found)
        return
    terminal.table(
        "Static",
        (),
        [("eps_eff", f"{static.real:.5g}"), ("tan_delta_eff", f"{round(loss, 9):.3g}")],
    )
    if np.isfinite(medium.permeability):
        rows = [("eps_eff", f"{medium.permittivity:.5g}"), ("mu_eff", f"{medium.permeability:.5g}")]
        rows += [
            ("C", f"{medium.capacitance * 1e15:.5g} fF"),
            ("L", f"{medium.inductance * 1e9:.5g} nH"),
        ]
        terminal.table(f"At the resonance, {show(medium.frequency, 'Hz')}", (), rows)
    if each:
        terminal.table(*circuits.resonance_table("Each resonance", each))
