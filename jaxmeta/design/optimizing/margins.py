"""How well each goal is met, as it is reported."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmeta import goals
from jaxmeta.design.documents.document import Design
from jaxmeta.design.optimizing.judging import Curve, evaluated, excess_of
from jaxmeta.files.quantities import show
from jaxmeta.solver.results.diagram import band_diagram
from jaxmeta.structure.stack import Stack

_WAVEVECTORS = 13


@dataclass(frozen=True)
class Margin:
    """One goal, from a fresh solve at its worst point. `margin` is positive when it is met."""

    goal: str
    achieved: str
    margin: float
    unit: str

    @property
    def met(self) -> bool:
        return bool(self.margin >= 0)


def margins(stack: Stack, design: Design, wanted: Sequence[Any]) -> list[Margin]:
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
                report.append(Margin(title, achieved, 100 * (allowed - abs(error)), "%"))
        else:
            report.append(_curve_margin(goal, found))
    return report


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
