"""`jaxmeta.tolerance`: how manufacturing spread moves a resonance, and how many parts meet their goals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.design.documents.document import Design
from jaxmeta.design.optimizing import evaluation
from jaxmeta.design.variables import Tolerance, distribution
from jaxmeta.solver.prepare import prepared_over
from jaxmeta.solver.results.resonance import resonance, search_grid
from jaxmeta.structure.parameters import find_all, require_single
from jaxmeta.sweeping.tracking import Tracker
from jaxmeta.sweeping.yields import GoalYield, goal_yield, judged_goals


@dataclass(frozen=True, eq=False)
class ToleranceResult:
    """What `tolerance` found. Frequencies are in hertz, and NaN if the design has no resonance.

    Attributes:
        nominal, mean, sigma: The design's own resonance, and the samples' mean and standard
            deviation.
        resonances, samples: `(sample,)`: each one's resonance, and by name each one's numbers.
    """

    nominal: float
    mean: float
    sigma: float
    interval: tuple[float, float]
    """Holds 95% of the resonances."""
    yield_: float | None
    """The fraction whose resonance is within the limit or, without a limit, that meet the goals."""
    shares: dict[str, float]
    """Each number's share of the variance. What is left of 1 comes from numbers acting together."""
    resonances: np.ndarray
    samples: dict[str, np.ndarray]
    goals: GoalYield | None = None
    """If the design has masks, targets or resonances among its goals."""


def tolerance(
    design: Design,
    tolerances: Mapping[str, Any] | None = None,
    *,
    limit: tuple[float, float] | None = None,
    samples: int = 4096,
    polarization: str = "te",
    seed: int = 0,
) -> ToleranceResult:
    """A `ToleranceResult` from so many `samples`: the main resonance's spread, and the yield.

    Args:
        tolerances: For named numbers, independent distributions: each a `Tolerance`, or a frozen one
            from `scipy.stats`. By default they are the design's.
        limit: The lowest and the highest resonance that passes, in hertz.
    """
    tolerances = design.tolerances if tolerances is None else tolerances
    if not tolerances:
        raise InputError('no tolerance is given. Give one, as in "core.eps_r=0.05".')
    if limit is not None and not _checks.positive("limit", limit[0]) < _checks.positive(
        "limit", limit[1]
    ):
        raise InputError("the limit is reversed or empty. Give the lower frequency first.")
    require_single(design.stack, design.theta, design.phi)
    count = _checks.count("samples", samples, 16, 10**7)
    has_goals = bool(judged_goals(design))
    evaluation.check_goals(design, judged_goals(design))
    nominal: Any = None
    if len(np.unique(design.frequency)) > 2 or not has_goals:
        incidence: Any = {"theta": design.theta, "phi": design.phi, "polarization": polarization}
        nominal = resonance(design.stack, search_grid(design.frequency), **incidence)
        if nominal.status and (limit is not None or not has_goals):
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

    theta, phi = np.column_stack(
        [
            evaluation.every_angle(replace(design, goals=judged_goals(design))),
            [design.theta, design.phi],
        ]
    )
    stack = prepared_over(design.stack, design.frequency, theta, phi, drawn)
    of_goals = goal_yield(design, stack, drawn) if has_goals else None
    passing = of_goals.overall if of_goals else None
    if nominal is None or nominal.status:
        unknown = np.full(count, np.nan)
        return ToleranceResult(
            np.nan, np.nan, np.nan, (np.nan, np.nan), passing, {}, unknown, drawn, of_goals
        )
    grid = search_grid(design.frequency)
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
        passing if limit is None else float(np.mean((found >= limit[0]) & (found <= limit[1]))),
        dict(
            zip(
                drawn,
                _shares([values[known] for values in drawn.values()], found[known]),
                strict=True,
            )
        ),
        found,
        drawn,
        of_goals,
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
