"""The four-term model against Costa's single term, two-sided and one-sided."""

import numpy as np

import jaxmeta as jm
from experiments.common import (
    TRAINING,
    Row,
    fitted_weights,
    full,
    one_sided,
    panels,
    single,
    two_sided,
)
from jaxmeta.units import mm, um

THICKNESS, EPS_R = np.geomspace(0.1 * um, 10 * mm, 61)[:, None], np.array([1.2, 2, 3, 4, 5])


def curves(sheet):
    """For each arrangement: the solver's value, the four terms' and the single term's."""
    training = two_sided(sheet, TRAINING)
    factor = jm.models.fit_single_term(training, jm.models.effective_permittivity(training))
    models = (
        jm.models.effective_permittivity,
        fitted_weights(sheet),
        lambda s: jm.models.single_term_permittivity(s, factor),
    )
    return np.real(
        [
            [model(build(sheet, THICKNESS, EPS_R)) for model in models]
            for build in (two_sided, one_sided)
        ]
    )


def run():
    found = np.array([curves(single()), curves(full())])
    errors = 100 * abs(found[:, :, 1:] / found[:, :, :1] - 1)
    figure, every = panels(2, 2, width=5.4, sharex=True)
    for (top, bottom), values, error, title in zip(
        every.T, found[0], errors[0], ("Two-sided", "One-sided"), strict=True
    ):
        for index, eps_r in enumerate(EPS_R):
            x, colour = THICKNESS / mm, f"C{index}"
            top.semilogx(
                x[::3],
                values[0, ::3, index],
                ".",
                color=colour,
                label=rf"$\varepsilon_r$ = {eps_r:g}",
            )
            for model, style in enumerate(("-", "--")):
                top.semilogx(x, values[model + 1, :, index], style, color=colour, linewidth=1)
                bottom.loglog(x, error[model, :, index], style, color=colour, linewidth=1)
        top.set(title=title, ylabel="Effective permittivity")
        bottom.set(xlabel="Thickness (mm)", ylabel="Error (%)", ylim=(1e-3, 20))
    every[0, 0].legend(fontsize=8)
    figure.suptitle("Dots: single profile, N = 50. Solid: four terms. Dashed: one term.")

    weights = zip(
        (0.109, 0.421, 0.358, 0.112),
        *(fitted_weights(sheet).weights for sheet in (single(), full())),
        strict=True,
    )
    worst = errors.max(axis=(3, 4))
    thin = "Four orders cannot follow the uncut sum in films under 10 um"
    return {"four_terms_against_one": figure}, [
        *(Row(f"b_{k}", str(paper), *ours) for k, (paper, *ours) in enumerate(weights, start=1)),
        Row("Four-term error, two-sided (%)", "under 0.2", *worst[:, 0, 0], thin),
        Row("Four-term error, one-sided (%)", "under 0.2", *worst[:, 1, 0], thin),
        Row(
            "Single-term error, two-sided (%)",
            "9.6",
            *worst[:, 0, 1],
            "Depends on how its shape factor is fitted",
        ),
    ]
