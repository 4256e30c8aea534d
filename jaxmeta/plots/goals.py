"""Goals on a plot. Shading is what they forbid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmeta import goals
from jaxmeta.plots.canvas import finish_spectrum
from jaxmeta.structure.stack import Stack, is_grounded


def by_quantity(wanted: Sequence[Any], stack: Stack) -> dict[str, list[Any]]:
    """The goals of each panel. Those that name no quantity go with the stack's usual one."""
    usual = "reflection" if is_grounded(stack) else "transmission"
    named = [goal.quantity for goal in wanted if hasattr(goal, "quantity")] or [usual]
    panels: dict[str, list[Any]] = {}
    for goal in wanted:
        default = usual if isinstance(goal, goals.Resonance) else named[0]
        panels.setdefault(getattr(goal, "quantity", default), []).append(goal)
    return panels or {usual: []}


def probes_of(quantity: str, wanted: Sequence[Any]) -> list[Any]:
    """Goals that ask for this quantity at each of these goals' angles and polarizations."""
    lit = [goal for goal in wanted if hasattr(goal, "theta")] or [goals.Resonance(q=1)]
    waves = {repr((g.theta, g.phi, g.polarization)): g for g in lit}.values()
    return [
        goals.WidestBand(
            quantity=quantity, above=0, theta=g.theta, phi=g.phi, polarization=g.polarization
        )
        for g in waves
    ]


def finish_panel(axes: Any, quantity: str, wanted: Sequence[Any], frequency: np.ndarray) -> None:
    """Label the axes of one quantity, and draw its goals."""
    unit = "" if quantity == "absorption" else " (dB)"
    finish_spectrum(axes, quantity.replace("_", " ").capitalize() + unit, -40)
    if quantity == "axial_ratio":
        axes.set_ylim(0, 12)
    for goal in wanted:
        draw_goal(axes, goal, frequency)
    axes.legend(fontsize=8)


def draw_goal(axes: Any, goal: Any, frequency: np.ndarray, colour: str = "C3") -> None:
    bottom, top = axes.get_ylim()
    if isinstance(goal, goals.Mask):
        for limit, beyond in ((goal.above, bottom - 100), (goal.below, top + 100)):
            if limit is not None:
                axes.fill_between(np.array(goal.band) / 1e9, limit, beyond, color=colour, alpha=0.2)
    elif isinstance(goal, goals.WidestBand):
        axes.axhline(
            goal.below if goal.above is None else goal.above,
            color=colour,
            linestyle="--",
            label="limit",
        )
    elif hasattr(goal, "values"):
        axes.errorbar(
            np.array(goal.frequency) / 1e9,
            goal.values,
            goal.tolerance,
            fmt=".",
            color=colour,
            label="target",
        )
    elif getattr(goal, "frequency", None):
        axes.axvline(goal.frequency / 1e9, color=colour, linestyle="--", linewidth=1, label="goal")
    axes.set_ylim(bottom, top)
