"""What `jaxmeta fit` reports of each kind of circuit."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmeta import models
from jaxmeta._errors import InputError
from jaxmeta.compact.model_file import model_document
from jaxmeta.compact.training import unseen_error
from jaxmeta.files.quantities import show
from jaxmeta.structure.stack import Stack

_POOR_RESIDUAL, _POOR_WORST = 0.02, 0.15

Table = tuple[str, Sequence[str], Sequence[Sequence[str]]]  # Its title, headings and rows.


class Report(NamedTuple):
    model: Any
    document: dict[str, Any]
    tables: list[Table]
    draw: Callable[[Any], Any]


def of_matrices(fit: models.MatrixFit) -> Report:
    model, unseen = fit.model, fit.unseen
    resonances = models.sheet_resonances(Stack([model]))
    angles = "at normal incidence"
    if model.theta[1]:
        angles = "theta {:.3g} to {:.3g} deg, phi {:.3g} to {:.3g} deg".format(
            *np.degrees([*model.theta, *model.phi])
        )
    rows = [
        (
            "currents",
            f"{model.currents}" + " for each polarization" * (model.polarization == "both"),
        ),
        *_quality(fit),
        ("polarization", f"{model.polarization}, {angles}"),
    ]
    if unseen:
        errors = "median {:.2g}, 95% within {:.2g}, worst {:.2g}".format(*unseen)
        rows.append(("unseen stacks", f"error in S: {errors}, on {fit.unseen_stacks}"))
    rows += [("hard to tell apart", f"{group[0]} to {group[-1]}") for group in fit.indistinct]
    rows += [("simulate next", fit.suggestion)] * bool(fit.suggestion)
    document = _document(fit) | {
        "currents": model.currents,
        "resonances": [resonance_document(one) for one in resonances],
        "unseen": unseen and unseen._asdict(),
        "suggestion": fit.suggestion,
        "unseen_error": fit.unseen_shift,
        "suggested_thicknesses": models.training_thicknesses(model.lattice),
    }
    weights = [
        (f"{one.frequency / 1e9:.4g} GHz", *(f"{b:.3f}" for b in one.weights)) for one in resonances
    ]
    tables = [
        resonance_table("Freestanding resonances", resonances),
        ("Weights b_k, by order", ("", *(f"{order:.3g}" for order in model.terms.orders)), weights),
    ]
    tables = [*tables * bool(resonances), ("Fit", (), rows)]
    return Report(model, document, tables, lambda plots: plots.matrix_fit(fit))


def of_one_current(
    source: Any, modes: int, orders: Any, is_papers: bool, band: Any, polarization: str
) -> Report:
    training, thicknesses = source, models.training_thicknesses(source.lattice, orders)
    if is_taught := not isinstance(source, models.TrainingSet):
        training = models.TrainingSet.from_sheet(
            source,
            thicknesses=thicknesses,
            bonded=modes > 0 and not is_papers,
            polarization=polarization,
        )
    fit = models.fit_circuit(
        training,
        modes=1 if is_papers else modes,
        orders=orders,
        pinned=is_papers,
        extended=modes > 0,
        band=band,
    )
    if fit.residual > _POOR_RESIDUAL or fit.worst > _POOR_WORST:
        raise InputError(
            f"the circuit does not follow the data: its error in S is {fit.residual:.2g} rms and "
            f"{fit.worst:.2g} at worst, so no model is written. One current has one resonance and "
            "keeps the polarization. Leave out --paper, --modes and --orders, or narrow --band."
        )
    model, unseen = fit.model, unseen_error(fit.model, source) if is_taught else None
    rows = [
        *_quality(fit),
        ("polarization", f"{model.polarization}, at normal incidence"),
        *(("hard to tell apart", ", ".join(group)) for group in fit.indistinct[:3]),
        ("suggested substrates", ", ".join(show(thickness, "m") for thickness in thicknesses)),
    ]
    if unseen:
        rows.append(
            ("unseen stacks", "resonance within {:.2%} typically, {:.2%} at worst".format(*unseen))
        )
    title = "Parallel circuit" if model.aperture else "Series circuit"
    return Report(
        model,
        _document(fit) | {"unseen_error": unseen, "suggested_thicknesses": thicknesses},
        [(title, (), _coefficients(model)), ("Fit", (), rows)],
        lambda plots: plots.circuit_fit(training, fit),
    )


def resonance_table(title: str, resonances: Sequence[models.SheetResonance]) -> Table:
    rows = [
        (
            show(one.frequency, "Hz"),
            "parallel" if one.is_parallel else "series",
            "any" if one.polarization is None else f"{np.degrees(one.polarization):.0f} deg from x",
            f"{one.inductance * 1e9:.4g} nH",
            f"{one.capacitance * 1e15:.4g} fF",
            f"{one.resistance:.3g} ohm" if 1e-6 < one.resistance < 1e9 else "",
            f"{one.permittivity.real:.4g}",
        )
        for one in resonances
    ]
    return title, ("frequency", "kind", "field", "L", "C", "R", "eps_eff"), rows


def resonance_document(resonance: models.SheetResonance) -> dict[str, Any]:
    document, permittivity = resonance._asdict(), complex(resonance.permittivity)
    del document["permittivity"]
    return document | {
        "eps_eff": permittivity.real,
        "tan_delta_eff": max(0.0, -permittivity.imag / permittivity.real),
    }


def _document(fit: Any) -> dict[str, Any]:
    keys = "residual", "worst", "converged", "indistinct", "fitted_up_to"
    return {"model": model_document(fit.model)} | {key: getattr(fit, key) for key in keys}


def _quality(fit: Any) -> list[tuple[str, str]]:
    low, high = np.array(fit.model.band) / 1e9
    return [
        ("error in S", f"{fit.residual:.2g} rms, {fit.worst:.2g} at worst"),
        ("converged", "yes" if fit.converged else "no"),
        (
            "valid band",
            f"{low:.3g} to {high:.3g} GHz freestanding, and lower by the layers' refractive index",
        ),
    ]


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
