"""Whole surfaces."""

import warnings
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

import jaxmeta as jm
from benchmarks.timing import best, cold_command, in_baselines
from jaxmeta.design.optimizing.panels import PanelSearch
from jaxmeta.surfaces.synthesis import Synthesis

HERE = Path(__file__).parent
EXAMPLES = HERE.parent / "examples" / "surfaces"


def seconds_of(cells):
    """For the value, and for the value with its gradient by every cell."""
    design, size = jm.load(EXAMPLES / "lens.toml"), 3e-3 * cells**0.5
    design = replace(design, surface=jm.Surface(size=size), feed=jm.Feed(at=(0, 0, -size), q=7))
    search = PanelSearch(design)
    synthesis = Synthesis(search.aperture, search.table, design.goals)
    places = synthesis.from_phases()
    value = jax.jit(lambda own: synthesis.objective.loss(synthesis.waves(own)))
    return best(value, places), best(synthesis.value_and_gradient, places)


def afresh(design, found):
    """The same radiation, with each cell solved at its own size and angle and not from the table."""
    from jaxmeta.surfaces.table import on_ludwig_axes

    illumination = found.aperture.illumination
    theta, phi = np.arcsin(np.hypot(*illumination.slant.T)), np.angle(illumination.slant @ [1, 1j])
    stack = jm.with_values(design.stack, design.surface.cells)
    s = np.asarray(jm.solve(stack, found.frequency[:, None], theta=theta, phi=phi).s)
    waves = (on_ludwig_axes(s[..., :2], phi) @ illumination.field[..., None]).reshape(
        len(s), -1, 2, 2
    )
    return replace(found, waves=waves.swapaxes(1, 2))


def rows():
    seconds, _, memory = cold_command("optimize", HERE / "ka_band.toml")
    yield "2,053 cells, cold", f"{in_baselines(seconds)}, {memory:.1f} GB", "100,000 B, 2 GB"
    (value, few), (_, many) = seconds_of(10_000), seconds_of(100_000)
    yield "Value and gradient, over the value", f"{few / value:.1f}×", "4×"
    yield "100,000 cells, over 10,000", f"{many / few:.1f}× ({many:.2f} s)", "15×"
    design = jm.load(EXAMPLES / "reflectarray.toml")
    search = PanelSearch(design)
    for name, goals, steps in (
        ("The table of phases", design.goals[:1], 0),
        ("Descent on the gain", design.goals[:1], 150),
        ("Descent with the mask", design.goals, 150),
    ):
        with warnings.catch_warnings(action="ignore"):
            panel = search.best(goals, steps)
        found = afresh(panel.design, panel.radiation)
        gain = found.gain(goals[0].theta, goals[0].phi)[:, 0].min()
        lobe = max(peak.side_lobe for peak in found.peaks)
        yield f"{name}, worst over a 10% band", f"{gain:.2f} dBi, side lobes {lobe:.1f} dB", ""
