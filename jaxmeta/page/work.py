"""What the page asks of the library. None of it touches the screen."""

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import jaxmeta as jm
from jaxmeta._errors import InputError
from jaxmeta.design.documents.saving import text_with_values
from jaxmeta.design.optimizing.margins import Margin, margins
from jaxmeta.solver.adjoint import ANGLES
from jaxmeta.solver.results import export, readings
from jaxmeta.solver.results.sensitivity import resonance_derivatives
from jaxmeta.structure.stack import is_grounded

VIEWS = ("Magnitude (dB)", "Phase (deg)", "Absorption", "Axial ratio (dB)")
Curves = dict[str, np.ndarray]


def changed(design: jm.Design, values: Mapping[str, float]) -> jm.Design:
    numbers = {name: value for name, value in values.items() if name not in ANGLES}
    angles: Any = {name: value for name, value in values.items() if name in ANGLES}
    return replace(design, stack=jm.with_values(design.stack, numbers), **angles)


def solved(design: jm.Design) -> jm.Response:
    response = jm.solve(
        design.stack, np.unique(design.frequency), theta=design.theta, phi=design.phi
    )
    if not np.isfinite(np.asarray(response.s)).all():
        raise InputError("the solve overflowed. Check the size of this number.")
    return response


def curves(design: jm.Design, response: jm.Response, view: str) -> Curves:
    if view in VIEWS[2:]:
        kind = "absorption" if view == VIEWS[2] else "axial_ratio"
        found = readings.readings(design.stack, response, design.theta, design.phi, [kind])[view]
        return {name: own for name, own in found.items() if "HCP" not in name}
    s = np.asarray(response.s)
    channels = [("transmission", 2), ("reflection", 0)][is_grounded(design.stack) :]
    return {
        f"{name.upper()} {channel}": _shown(s[:, first + port, port], view)
        for port, name in enumerate(("te", "tm"))
        for channel, first in channels
        if name not in response.unmodelled
    }


def measured_curves(data: jm.SParameters, view: str) -> Curves:
    if view in VIEWS[2:] or (view == VIEWS[1] and not data.has_phase):
        return {}
    return {name: _shown(data.s[:, out, 0], view) for out, name in enumerate(("S11", "S21"))}


def read_measurement(name: str, content: bytes) -> jm.SParameters:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "measured").with_suffix(Path(name).suffix[:8])
        path.write_bytes(content)
        try:
            return jm.read_sparameters(path)
        except InputError as error:
            raise InputError(str(error).replace(str(path), name)) from None


def resonances(design: jm.Design) -> list[tuple[str, jm.Resonance]]:
    band = np.unique(design.frequency)
    return [
        (name, found)
        for name in ("te", "tm")[: 2 * (len(band) > 2)]
        for found in jm.resonances(
            design.stack, band, theta=design.theta, phi=design.phi, polarization=name
        )
    ]


def goal_margins(design: jm.Design) -> list[Margin]:
    """But for those of a surface or a band gap, which take too long for a slider."""
    wanted = [goal for goal in design.goals if not isinstance(goal, jm.goals.BandGap)]
    return [] if design.surface else margins(design.stack, design, wanted)


def ranking(
    design: jm.Design, polarization: str, chosen: jm.Resonance, values: Mapping[str, float]
) -> list[tuple[str, float]]:
    """The percent that a resonance moves for 1% more of each number, greatest first."""
    scales, design = (
        {name: abs(own) for name, own in values.items() if own},
        changed(design, values),
    )
    slopes = resonance_derivatives(
        design.stack, chosen, scales, design.theta, design.phi, polarization
    )
    found = [(name, slopes.get(name, 0.0) * own / chosen.frequency) for name, own in values.items()]
    if not np.isfinite([share for _, share in found]).all():
        raise InputError("this resonance has no derivative here, or the outline cannot move.")
    return sorted(found, key=lambda pair: -abs(pair[1]))


def download(design: jm.Design, values: Mapping[str, float], suffix: str) -> bytes:
    own = changed(design, values)
    if suffix == ".toml":
        return text_with_values(design, values).encode()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "response.s4p")
        export.write_response(path, solved(own), own.stack, 0, {}, np.zeros(2))
        return path.read_bytes()


def _shown(s: np.ndarray, view: str) -> np.ndarray:
    return np.angle(s, deg=True) if view == VIEWS[1] else 20 * np.log10(np.maximum(np.abs(s), 1e-9))
