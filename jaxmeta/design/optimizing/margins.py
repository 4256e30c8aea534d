"""How well each goal is met, as it is reported."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmeta import goals
from jaxmeta.design.documents.document import Design
from jaxmeta.design.optimizing.evaluation import Curve, angles, evaluated, excess_of
from jaxmeta.files.quantities import show
from jaxmeta.solver.results.diagram import band_diagram
from jaxmeta.solver.results.estimate import assess, estimate_error
from jaxmeta.structure.stack import Stack

_WAVEVECTORS = 13
_POINTS_JUDGED = 6
_DECIBELS_PER_NEPER = 20 / np.log(10)


@dataclass(frozen=True)
class Margin:
    """One goal, from a fresh solve at its worst point. `margin` is positive when it is met.

    `uncertainty` is how much of the margin the solver's estimated error could take, if that was judged.
    """

    goal: str
    achieved: str
    margin: float
    unit: str
    uncertainty: float = 0.0

    @property
    def met(self) -> bool:
        return bool(self.margin >= 0)

    @property
    def verdict(self) -> str:
        """It is "uncertain" if the goal is met by less than the estimated error."""
        return "met" if self.margin >= self.uncertainty else "uncertain" if self.met else "NOT MET"


def margins(
    stack: Stack, design: Design, wanted: Sequence[Any], with_uncertainty: bool = False
) -> list[Margin]:
    gaps = [goal for goal in wanted if isinstance(goal, goals.BandGap)]
    report, others = (
        _gap_margins(stack, design, gaps),
        [g for g in wanted if not isinstance(g, goals.BandGap)],
    )
    for goal, found in evaluated(stack, design, others, fine=True):
        if isinstance(goal, goals.LeastThickness):
            report.append(Margin("least thickness", show(float(np.mean(found)), "m"), 0.0, ""))
        elif isinstance(goal, goals.Resonance):
            asked = [
                (n, v, u)
                for n, v, u in (("resonance", goal.frequency, "Hz"), ("Q", goal.q, ""))
                if v
            ]
            for (name, value, unit), (errors, allowed, _) in zip(asked, found, strict=True):
                error = float(np.ravel(errors)[np.argmax(np.abs(errors))])
                achieved = (
                    show(value * (1 + error), unit)
                    if np.isfinite(error)
                    else "no resonance in the band"
                )
                title = f"{name} {show(value, unit)} ± {100 * allowed:g}%"
                margin = Margin(title, achieved, 100 * (allowed - abs(error)), "%")
                if with_uncertainty and margin.met and unit == "Hz":
                    shift = _resonance_shift(design, goal, value * (1 + error))
                    margin = replace(margin, uncertainty=100 * shift)
                report.append(margin)
        else:
            margin = _curve_margin(goal, found)
            if with_uncertainty and margin.met and not isinstance(goal, goals.WidestBand):
                margin = replace(margin, uncertainty=_curve_uncertainty(design, goal, found))
            report.append(margin)
    return report


def _resonance_shift(design: Design, goal: Any, frequency: float) -> float:
    """The estimated error of a resonance at the goal's steepest angle, as a share of its frequency."""
    theta, phi = (angle[-1] for angle in angles(design, goal))
    grid = np.unique(design.frequency)
    found = assess(design.stack, grid, theta, phi, resonances=[(frequency, theta)])
    return float(found.resonance_shifts[0])


def _curve_uncertainty(design: Design, goal: Any, found: Curve) -> float:
    """What the estimated error in S takes from the least margin, judged where the curve is tightest."""
    theta, phi = angles(design, goal)
    values = np.asarray(found.values)
    spare = -excess_of(goal, values)
    # The quantity's change for each unit of error in S.
    if goal.quantity == "absorption":
        slope = 2 * np.sqrt(np.clip(1 - values, 1e-4, 1))
    elif goal.quantity == "axial_ratio":
        slope = _DECIBELS_PER_NEPER * (1 + 10 ** (values / 20))
    else:
        slope = _DECIBELS_PER_NEPER / 10 ** (np.maximum(values, values + spare) / 20)
    tightest = np.unravel_index(np.argsort(spare / slope, axis=None)[:_POINTS_JUDGED], spare.shape)
    angle, frequency = tightest[1] % len(theta), found.frequency[tightest[2]]
    error = np.asarray(estimate_error(design.stack, frequency, theta=theta[angle], phi=phi[angle]))
    return max(0.0, float(spare.min() - (spare[tightest] - slope[tightest] * error).min()))


def _gap_margins(stack: Stack, design: Design, wanted: Sequence[Any]) -> list[Margin]:
    band = float(np.min(design.frequency)), float(np.max(design.frequency))
    gaps, report = band_diagram(stack, band, _WAVEVECTORS).gaps if wanted else [], []
    for low, high in (goal.band for goal in wanted):
        spare = [(min(np.log(low / a), np.log(b / high)), a, b) for a, b in gaps]
        margin, a, b = max(spare, default=(-1.0, 0, 0))
        achieved = f"{show(a, 'Hz', 4)} to {show(b, 'Hz', 4)}" if gaps else "no gap"
        title = f"band gap over {show(low, 'Hz')} to {show(high, 'Hz')}"
        report.append(Margin(title, achieved, 100 * float(margin), "%"))
    return report


def _curve_margin(goal: Any, found: Curve) -> Margin:
    unit = "" if goal.quantity == "absorption" else "dB"
    excess = excess_of(goal, np.asarray(found.values))
    limits = [
        f"{w} {v:g} {unit}".strip()
        for w in ("above", "below")
        if (v := getattr(goal, w, None)) is not None
    ]
    title = f"{goal.quantity.replace('_', ' ')} {' and '.join(limits)}"
    title = f"order {goal.order} {title}" if goal.order else title
    if isinstance(goal, goals.WidestBand):
        edges = np.flatnonzero(
            np.diff(excess.max(axis=(0, 1)) <= 0, prepend=False, append=False)
        ).reshape(-1, 2)
        if not len(edges):
            return Margin(
                f"widest band with {title}", "no band", -float(excess.max(axis=(0, 1)).min()), unit
            )
        start, stop = edges[np.argmax(edges[:, 1] - edges[:, 0])]
        low, high = found.frequency[[start, stop - 1]]
        achieved = f"{show(low, 'Hz', 4)} to {show(high, 'Hz', 4)} ({high / low:.2f}:1)"
        return Margin(f"widest band with {title}", achieved, 0.0, "")
    worst = np.unravel_index(np.argmax(excess), excess.shape)
    band = f"{show(found.frequency.min(), 'Hz')} to {show(found.frequency.max(), 'Hz')}"
    title = (
        f"{title}, {band}"
        if limits
        else f"{title}within {goal.tolerance:g} {unit} of the target, {band}"
    )
    achieved = f"{found.values[worst]:.4g} {unit} at {show(found.frequency[worst[2]], 'Hz')}"
    return Margin(title, achieved, -float(excess[worst]), unit)
