"""How well each goal is met, as it is reported."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxmeta import goals
from jaxmeta.design.documents.document import Design
from jaxmeta.design.optimizing import evaluation
from jaxmeta.design.optimizing.evaluation import Curve, angles, dense_frequencies, excess_of
from jaxmeta.files.quantities import show
from jaxmeta.solver.results.diagram import Diagram, band_diagram
from jaxmeta.solver.results.estimate import assess, estimate_error
from jaxmeta.structure.stack import Stack

_WAVEVECTORS = 13
_POINTS_JUDGED = 6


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
    """One for each goal, at its worst point on a dense grid. A resonance with a Q has two."""
    on_curves = [goal for goal in wanted if evaluation.is_on_curve(goal)]
    frequencies = [dense_frequencies(design, goal) for goal in on_curves]
    curves = evaluation.curves(stack, design, on_curves, frequencies)
    of_curves = list(map(_curve_margin, on_curves, curves))
    if with_uncertainty:
        of_curves = _with_uncertainties(design, on_curves, curves, of_curves)
    has_gap = any(isinstance(goal, goals.BandGap) for goal in wanted)
    diagram: Any = has_gap and gap_diagram(design.stack, design)
    report = []
    for goal in wanted:
        if isinstance(goal, goals.LeastThickness):
            thickness = float(np.mean(sum(layer.thickness for layer in stack.layers)))
            report.append(Margin("least thickness", show(thickness, "m"), 0.0, ""))
        elif isinstance(goal, goals.BandGap):
            report.append(_gap_margin(goal, diagram))
        elif isinstance(goal, goals.Resonance):
            report += _resonance_margins(stack, design, goal, with_uncertainty)
        else:
            report.append(of_curves.pop(0))
    return report


def gap_diagram(stack: Stack, design: Design) -> Diagram:
    """The band diagram in which gaps are sought."""
    band = float(np.min(design.frequency)), float(np.max(design.frequency))
    return band_diagram(stack, band, _WAVEVECTORS)


def nearest_gap(diagram: Diagram, goal: goals.BandGap) -> tuple[float, float] | None:
    """The edges of the gap that comes nearest to holding the goal's band."""
    return max(diagram.gaps, key=lambda gap: _gap_spare(goal, gap), default=None)


def _gap_spare(goal: goals.BandGap, gap: tuple[float, float]) -> float:
    """In percent of frequency."""
    return 100 * float(np.log(min(goal.band[0] / gap[0], gap[1] / goal.band[1])))


def _gap_margin(goal: goals.BandGap, diagram: Diagram) -> Margin:
    title = f"band gap over {show(goal.band[0], 'Hz')} to {show(goal.band[1], 'Hz')}"
    if (gap := nearest_gap(diagram, goal)) is None:
        return Margin(title, "no gap", -100.0, "%")
    return Margin(
        title, " to ".join(show(edge, "Hz", 4) for edge in gap), _gap_spare(goal, gap), "%"
    )


def _resonance_margins(
    stack: Stack, design: Design, goal: goals.Resonance, with_uncertainty: bool
) -> list[Margin]:
    grid, report = dense_frequencies(design, goal), []
    kinds = {"frequency": ("resonance", "Hz", goal.tolerance), "q": ("Q", "", goal.q_tolerance)}
    for name, errors in evaluation.resonance_errors(stack, design, goal, grid).items():
        (title, unit, allowed), asked = kinds[name], getattr(goal, name)
        error = float(errors.flat[np.argmax(np.abs(errors))])
        achieved = (
            show(asked * (1 + error), unit) if np.isfinite(error) else "no resonance in the band"
        )
        title = f"{title} {show(asked, unit)} ± {100 * allowed:g}%"
        margin = Margin(title, achieved, 100 * (allowed - abs(error)), "%")
        if with_uncertainty and margin.met and name == "frequency":
            theta, phi = (angle[-1] for angle in angles(design, goal))
            doubt = assess(
                design.stack, grid, theta, phi, resonances=[(asked * (1 + error), theta)]
            )
            margin = replace(margin, uncertainty=100 * float(doubt.resonance_shifts[0]))
        report.append(margin)
    return report


def _with_uncertainties(
    design: Design, wanted: Sequence[Any], curves: Sequence[Curve], report: list[Margin]
) -> list[Margin]:
    """With what the estimated error in S takes from each margin, where its curve is tightest."""
    judged, points = [], []
    for index, (goal, curve) in enumerate(zip(wanted, curves, strict=True)):
        if report[index].met and not isinstance(goal, goals.WidestBand):
            spare, (theta, phi) = -excess_of(goal, curve.values), angles(design, goal)
            is_power = goal.quantity in ("transmission", "reflection")
            rate = evaluation.sensitivity(goal.quantity, curve.values + spare * is_power)
            tightest = np.unravel_index(
                np.argsort(spare / rate, axis=None)[:_POINTS_JUDGED], spare.shape
            )
            angle = tightest[1] % len(theta)
            points.append([curve.frequency[tightest[2]], theta[angle], phi[angle]])
            judged.append((index, spare[tightest], rate[tightest]))
    if not judged:
        return report
    frequency, theta, phi = np.hstack(points)
    errors = np.asarray(estimate_error(design.stack, frequency, theta=theta, phi=phi))
    for index, spare, rate in judged:
        error, errors = np.split(errors, [len(spare)])
        taken = max(0.0, report[index].margin - float((spare - rate * error).min()))
        report[index] = replace(report[index], uncertainty=taken)
    return report


def _curve_margin(goal: Any, curve: Curve) -> Margin:
    unit = "" if goal.quantity == "absorption" else "dB"
    excess = excess_of(goal, np.asarray(curve.values))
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
        low, high = curve.frequency[[start, stop - 1]]
        achieved = f"{show(low, 'Hz', 4)} to {show(high, 'Hz', 4)} ({high / low:.2f}:1)"
        return Margin(f"widest band with {title}", achieved, 0.0, "")
    worst = np.unravel_index(np.argmax(excess), excess.shape)
    band = f"{show(curve.frequency.min(), 'Hz')} to {show(curve.frequency.max(), 'Hz')}"
    title = (
        f"{title}, {band}"
        if limits
        else f"{title}within {goal.tolerance:g} {unit} of the target, {band}"
    )
    achieved = f"{curve.values[worst]:.4g} {unit} at {show(curve.frequency[worst[2]], 'Hz')}"
    return Margin(title, achieved, -float(excess[worst]), unit)
