"""`jaxmeta.tolerance`: how manufacturing spread moves a resonance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.design.documents.document import Design
from jaxmeta.design.variables import Tolerance, distribution
from jaxmeta.solver.prepare import prepared_over
from jaxmeta.solver.results.resonance import resonance, search_grid
from jaxmeta.structure.parameters import find_all, require_single
from jaxmeta.sweeping.tracking import Tracker


@dataclass(frozen=True, eq=False)
class ToleranceResult:
    """Frequencies are in hertz."""

    nominal: float
    mean: float
    sigma: float
    interval: tuple[float, float]
    """Holds 95% of the resonances."""
    yield_: float | None
    """The fraction within the limit. A sample with no resonance in the band fails."""
    shares: dict[str, float]
    """Each number's share of the variance. What is left of 1 comes from numbers acting together."""
    resonances: np.ndarray
    samples: dict[str, np.ndarray]


def tolerance(
    design: Design,
    tolerances: Mapping[str, Any] | None = None,
    *,
    limit: tuple[float, float] | None = None,
    samples: int = 4096,
    polarization: str = "te",
    seed: int = 0,
) -> ToleranceResult:
    """Sample independent distributions: each a `Tolerance`, or a frozen one from `scipy.stats`."""
    tolerances = design.tolerances if tolerances is None else tolerances
    if not tolerances:
        raise InputError('no tolerance is given. Give one, as in "core.eps_r=0.05".')
    if limit is not None and not _checks.positive("limit", limit[0]) < _checks.positive(
        "limit", limit[1]
    ):
        raise InputError("the limit is reversed or empty. Give the lower frequency first.")
    require_single(design.stack, design.theta, design.phi)
    count = _checks.count("samples", samples, 16, 10**7)
    grid = search_grid(design.frequency)
    nominal = resonance(
        design.stack, grid, theta=design.theta, phi=design.phi, polarization=polarization
    )
    if nominal.status:
        raise InputError(
            f"the design has no resonance to follow: {nominal.reason}. Widen its band."
        )

    quantiles = stats.qmc.LatinHypercube(len(tolerances), seed=seed).random(count).T
    drawn = {}
    for parameter, spread, quantile in zip(
        find_all(design.stack, tolerances), tolerances.values(), quantiles, strict=True
    ):
        values = (
            distribution(spread, parameter.value) if isinstance(spread, Tolerance) else spread
        ).ppf(quantile)
        if (values <= 0).any() and parameter.may_be_zero and not parameter.may_be_negative:
            warn(
                f"{np.mean(values <= 0):.2%} of the samples of {parameter.name} fell below "
                "zero, and are taken as zero."
            )
            values = np.maximum(values, 0)
        drawn[parameter.name] = parameter.checked(values)

    stack = prepared_over(design.stack, grid, design.theta, design.phi, drawn)
    angles = {"theta": np.full(count, design.theta), "phi": np.full(count, design.phi)}
    guess = np.array([nominal.frequency, nominal.q])[:, None] * np.ones(count)
    found = Tracker(stack, grid, polarization, float(nominal.frequency)).followed(
        drawn | angles, guess, 6
    )[0]
    known = np.isfinite(found)
    if known.sum() < 8:
        raise InputError("almost no sample has a resonance in the band. Widen the band.")
    if not known.all():
        warn(
            f"{np.mean(~known):.2%} of the samples have no resonance in the band, and are left "
            "out of the spread."
        )
    low, high = np.quantile(found[known], [0.025, 0.975])
    return ToleranceResult(
        float(nominal.frequency),
        float(found[known].mean()),
        float(found[known].std(ddof=1)),
        (float(low), float(high)),
        None if limit is None else float(np.mean((found >= limit[0]) & (found <= limit[1]))),
        dict(
            zip(
                drawn,
                _shares([values[known] for values in drawn.values()], found[known]),
                strict=True,
            )
        ),
        found,
        drawn,
    )


def _shares(inputs: list[np.ndarray], output: np.ndarray) -> list[float]:
    """First-order Sobol indices, from a cubic in each input fitted all together."""
    scores = [(values - values.mean()) / (values.std() or 1) for values in inputs]
    terms = [score[:, None] ** np.arange(1, 4) for score in scores]
    fitted = np.linalg.lstsq(np.column_stack([*terms, np.ones(len(output))]), output)[0][:-1]
    own = np.array(
        [(term @ part).var() for term, part in zip(terms, fitted.reshape(-1, 3), strict=True)]
    )
    left = (output - np.column_stack(terms) @ fitted).var()
    return (own / (own.sum() + left or 1)).tolist()
