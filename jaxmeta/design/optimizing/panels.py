"""`jaxmeta.optimize` for a whole surface, and the states that steer one to each of many beams."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxmeta import goals
from jaxmeta._errors import InputError
from jaxmeta.design.documents.document import Design
from jaxmeta.design.optimizing.margins import Margin
from jaxmeta.files.progress import Progress, progress_bar
from jaxmeta.files.quantities import show
from jaxmeta.numerics.threads import one_blas_thread
from jaxmeta.solver.results.estimate import Assessment, assess
from jaxmeta.solver.solve import solve
from jaxmeta.structure.parameters import with_values
from jaxmeta.surfaces.aperture import Aperture
from jaxmeta.surfaces.objective import Objective
from jaxmeta.surfaces.radiation import Radiation, checked_cells, per_cell, radiation_of
from jaxmeta.surfaces.synthesis import Places, Synthesis
from jaxmeta.surfaces.table import axes_of_variables, on_ludwig_axes, tabulate


class Panel(NamedTuple):
    design: Design
    margins: list[Margin]
    radiation: Radiation


class PanelSearch:
    """One table of the cells serves any number of goals."""

    def __init__(self, design: Design) -> None:
        self.design, self.aperture = design, Aperture.of(design)
        if others := set(design.variables) - set(per_cell(design)):
            raise InputError(
                f"{min(others)} is one value for all the cells, and a surface is designed cell by "
                "cell. Set per_cell = true, or tune it first without the [surface]."
            )
        Objective(self.aperture, design.goals, 1, 1)  # Refuses a goal before the work is done.
        free = axes_of_variables(design.stack, per_cell(design))
        given = checked_cells(design, len(self.aperture.sites.indices))
        if fixed := set(given).difference(*(axis.names for axis in free)):
            raise InputError(
                f"the cells differ in {min(fixed)}, which is not a variable. Make it one, or "
                "remove its column."
            )
        self.table = tabulate(
            design.stack, free, self.aperture.illumination.slant, self.aperture.frequency
        )

    @one_blas_thread()
    def best(self, wanted: Sequence[Any], steps: int, progress: Progress = False) -> Panel:
        """With no steps, it is the table of phases alone."""
        synthesis = Synthesis(self.aperture, self.table, wanted)
        places = synthesis.from_phases()
        if steps:
            with progress_bar("Descending", steps, progress) as advance:
                places = synthesis.descended(places, steps, advance)
        return self._panel(replace(self.design, goals=tuple(wanted)), places, synthesis)

    def _panel(self, design: Design, places: Places, synthesis: Synthesis) -> Panel:
        pairs = zip(self.table.axes, places, strict=True)
        cells = {name: own for axis, place in pairs for name, own in axis.values(place).items()}
        assert design.surface
        design = replace(design, surface=replace(design.surface, cells=cells))
        dense = Objective(self.aperture, design.goals, len(self.aperture.frequency), 8)
        dense.co = synthesis.objective.co
        report = [_margin(goal, dense, synthesis.waves(places)) for goal in design.goals]
        return Panel(design, report, radiation_of(design, self.aperture, self.table, list(places)))


def assess_cells(design: Design, found: Radiation) -> Assessment:
    """Of the brightest cell, drawn and solved afresh. Its gap from the table is counted as error."""
    assert design.surface
    illumination = found.aperture.illumination
    cell = int(np.abs(illumination.field).sum(axis=(0, 2)).argmax())
    stack = with_values(
        design.stack, {name: own[cell] for name, own in design.surface.cells.items()}
    )
    x, y = illumination.slant[cell]
    theta, phi = np.arcsin(np.hypot(x, y)), np.arctan2(y, x)
    s = np.asarray(solve(stack, found.frequency, theta=theta, phi=phi).s)
    incident = illumination.field[:, cell, :, None]
    fresh = (on_ludwig_axes(s[..., :2], phi) @ incident)[..., 0]
    gap = np.abs(fresh - found.waves[:, :, cell].reshape(-1, 4)).max() / np.abs(incident).max()
    doubt = assess(stack, found.frequency, theta, phi, s)
    return doubt._replace(errors=doubt.errors + gap)


def _margin(goal: Any, objective: Objective, waves: np.ndarray) -> Margin:
    frequency, plane = objective.aperture.frequency, objective.aperture.illumination.is_plane
    unit = "dB" if getattr(goal, "relative", False) else "dBsm" if plane else "dBi"
    if isinstance(goal, goals.Beam | goals.Focus):
        aims = [aim for aim in objective.aims if aim.goal is goal]
        level, index = min((float(objective.level(aim, waves)), aim.frequency) for aim in aims)
        margin = 0.0 if goal.above is None else level - goal.above
        if isinstance(goal, goals.Beam):
            title = f"beam at theta {show(goal.theta, 'rad')}, phi {show(goal.phi, 'rad')}"
        else:
            title, unit = f"focus at {', '.join(show(own, 'm') for own in goal.at)}", "dB"
    else:
        worst = []
        for limit in (own for own in objective.limits if own.goal is goal):
            excess = objective.excess(limit, waves)
            worst.append(
                (excess.max(), objective.levels(limit, waves)[excess.argmax()], limit.frequency)
            )
        excess, level, index = max(worst)
        margin = -float(excess)
        title = {goals.GainMask: "gain", goals.CrossPolarization: "cross-polarization"}.get(
            type(goal), "radar cross-section"
        )
    for word in ("above", "below"):
        if (bound := getattr(goal, word, None)) is not None:
            title += f" {word} {bound:g} {unit}"
    return Margin(title, f"{level:.2f} {unit} at {show(frequency[index], 'Hz')}", margin, "dB")
