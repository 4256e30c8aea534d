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
from jaxmeta.files.quantities import show

_POOR_RESIDUAL, _POOR_WORST = 0.02, 0.15


def fit(
    path: Annotated[
        Path,
        Argument(
            metavar="DESIGN|TRAINING", help="A design file, or a list of exported simulations."
        ),
    ],
    out: Annotated[Path | None, Option(help="Write the model to a .json file.")] = None,
    plot: Plot = None,
    modes: Annotated[
        int, Option(help="Rings of modes kept dispersive. 0 gives the series LC model.")
    ] = 3,
    orders: Annotated[
        str | None, Option(help="The approximating orders, as in 1,3,10,30 or 1:300:6:log.")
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
    from jaxmeta.compact.model_file import model_document
    from jaxmeta.compact.permittivity import PAPER_ORDERS, only_plane
    from jaxmeta.compact.training import unseen_error
    from jaxmeta.compact.training_file import lists_simulations

    check_output(out, (".json",))
    check_output(plot, PLOT_SUFFIXES)
    with located("--orders"):
        radii = options.values(orders, "") if orders else PAPER_ORDERS
    with located("--band"):
        limits = options.bounds(band, "Hz") if band else None
    teacher: Any = None
    if lists_simulations(path):
        training = jm.models.TrainingSet.load(path, polarization)
    else:
        design = jm.load(path)
        with located(str(path)):
            only_plane(design.stack)
            if design.theta:
                warn(
                    "A compact model is fitted at normal incidence, and not at the design's angle."
                )
            teacher = design.stack.sheets[0]
            thicknesses = jm.models.training_thicknesses(teacher.lattice, radii)
            training = jm.models.TrainingSet.from_sheet(
                teacher,
                thicknesses=thicknesses,
                bonded=modes > 0 and not paper,
                polarization=polarization or "te",
            )
    with located(str(path)):
        result = jm.models.fit_circuit(
            training,
            modes=1 if paper else modes,
            orders=radii,
            pinned=paper,
            extended=modes > 0,
            band=limits,
        )
        if result.residual > _POOR_RESIDUAL or result.worst > _POOR_WORST:
            raise InputError(
                f"the circuit does not follow the data: its error in S is {result.residual:.2g} rms and "
                f"{result.worst:.2g} at worst, so no model is written. A circuit has one resonance and "
                "keeps the polarization. Narrow --band, or keep more --modes."
            )
    model, unseen = result.model, teacher and unseen_error(result.model, teacher)
    if out:
        model.save(out)
    save_plot(plot, lambda plots: plots.circuit_fit(training, result))
    suggested = jm.models.training_thicknesses(model.lattice, radii)
    if as_json:
        report = {
            key: getattr(result, key)
            for key in ("residual", "worst", "converged", "indistinct", "fitted_up_to")
        }
        terminal.print_json(
            {
                "model": model_document(model),
                "unseen_error": unseen,
                "suggested_thicknesses": suggested,
            }
            | report
        )
        return
    terminal.table(
        "Parallel circuit" if model.aperture else "Series circuit", (), _coefficients(model)
    )
    assert model.band is not None
    rows = [
        ("error in S", f"{result.residual:.2g} rms, {result.worst:.2g} at worst"),
        ("converged", "yes" if result.converged else "no"),
        (
            "valid band",
            f"{model.band[0] / 1e9:.3g} to {model.band[1] / 1e9:.3g} GHz freestanding, and "
            "lower by the root of eps_eff in a stack",
        ),
        ("polarization", f"{model.polarization}, at normal incidence"),
        *(("hard to tell apart", ", ".join(group)) for group in result.indistinct[:3]),
        ("suggested substrates", ", ".join(show(thickness, "m") for thickness in suggested)),
    ]
    if unseen:
        rows.append(
            (
                "unseen stacks",
                f"resonance within {unseen[0]:.2%} typically, {unseen[1]:.2%} at worst",
            )
        )
    terminal.table("Fit", (), rows)


def permittivity(
    path: DesignFile, polarization: Polarization = "te", as_json: Json = False
) -> None:
    """Print the effective permittivity and permeability that the layers give the sheet."""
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


def _coefficients(model: Any) -> list[tuple[str, str]]:
    rows = [
        ("L_ho", f"{model.inductance * 1e9:.5g} nH"),
        ("C_ho", f"{model.capacitance * 1e15:.5g} fF"),
    ]
    if model.resistance > (1e-6 if model.aperture else 1e-2):
        rows.append(
            ("G", f"{model.resistance:.4g} S")
            if model.aperture
            else ("R", f"{model.resistance:.4g} ohm")
        )
    if model.bypass:
        rows.append(
            (
                "bypass",
                f"{model.bypass * 1e9:.4g} nH"
                if model.aperture
                else f"{model.bypass * 1e15:.4g} fF",
            )
        )
    if model.redistribution:
        rows.append(("redistribution", f"{model.redistribution:.4f}"))
    for radius, te, tm in zip(
        model.mode_orders, model.te_amplitudes, model.tm_amplitudes, strict=True
    ):
        rows.append((f"A at order {radius:.3g}", f"TE {te:.4f}, TM {tm:.4f}"))
    weights = zip(model.permittivity.orders, model.permittivity.weights, strict=True)
    return rows + [(f"b at order {order:.3g}", f"{weight:.4f}") for order, weight in weights]
