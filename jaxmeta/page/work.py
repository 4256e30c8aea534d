"""What the page asks of the library. None of it touches the screen."""

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxmeta as jm
from jaxmeta._errors import InputError
from jaxmeta.design.documents.fabrication import board_of
from jaxmeta.design.optimizing.margins import Margin, margins
from jaxmeta.files.board import write_board
from jaxmeta.files.quantities import show, shown_unit
from jaxmeta.solver.adjoint import ANGLES
from jaxmeta.solver.fields import planes
from jaxmeta.solver.results import export, readings
from jaxmeta.solver.results.sensitivity import resonance_derivatives
from jaxmeta.structure.parameters import Parameter
from jaxmeta.structure.stack import is_grounded

VIEWS = ("Magnitude (dB)", "Phase (deg)", "Absorption", "Axial ratio (dB)")
MAPS = ("By angle", "Field")
_SELDOM = ("eps_z", "tan_delta_z", "mu_r", "scale", "fill_eps_r", "offset", "points")
Curves = dict[str, np.ndarray]


class Map(NamedTuple):
    title: str
    x_label: str
    y_label: str
    x: np.ndarray
    y: np.ndarray
    values: np.ndarray  # (y, x).
    limits: tuple[float, float]
    is_to_scale: bool = False


class Slider(NamedTuple):
    name: str
    value: float
    ends: tuple[float, float]
    is_geometry: bool  # Or an angle. Preparing for a range of those costs more than it saves.


def prepared(design: jm.Design, slider: Slider) -> jm.Design:
    """The design with its stack ready for any value of the slider."""
    band, ranges = (design.frequency.min(), design.frequency.max()), {slider.name: slider.ends}
    stack = jm.prepare(design.stack, band, theta=design.theta, phi=design.phi, ranges=ranges)
    return replace(design, stack=stack)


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
    if not design.stack.items:
        return {}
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
        for name in ("te", "tm")[: 2 * (len(band) > 2 and bool(design.stack.items))]
        for found in jm.resonances(
            design.stack, band, theta=design.theta, phi=design.phi, polarization=name
        )
    ]


def goal_margins(design: jm.Design) -> list[list[Margin]]:
    """For each goal. Those of a surface or a band gap take too long for a slider, and get none."""
    is_quick = not design.surface and bool(design.stack.items)
    return [
        margins(design.stack, design, [goal])
        if is_quick and not isinstance(goal, jm.goals.BandGap)
        else []
        for goal in design.goals
    ]


def estimated_error(design: jm.Design) -> np.ndarray:
    """In S, at each frequency."""
    band = np.unique(design.frequency)
    return np.asarray(jm.estimate_error(design.stack, band, theta=design.theta, phi=design.phi))


def by_angle(design: jm.Design) -> list[Map]:
    """For TE and TM: transmission, or over a ground plane reflection."""
    band, angles, first = (
        np.unique(design.frequency),
        np.arange(0, 76, 3),
        0 if is_grounded(design.stack) else 2,
    )
    band = np.linspace(band[0], band[-1], min(len(band), 201))
    s = np.asarray(
        jm.solve(design.stack, band, theta=np.radians(angles)[:, None], phi=design.phi).s
    )
    titles = (f"{name} {'transmission' if first else 'reflection'} (dB)" for name in ("TE", "TM"))
    return [
        Map(
            title,
            "Frequency (GHz)",
            "θ (deg)",
            band / 1e9,
            angles,
            _shown(s[..., first + p, p], VIEWS[0]),
            (-30, 0),
        )
        for p, title in enumerate(titles)
    ]


def field_maps(design: jm.Design, polarization: str, frequency: float) -> list[Map]:
    """|E| over the incident: just before the first sheet, and in a section along E through its peak."""
    maps, origin, normal = [], None, None
    lit: dict[str, Any] = {"polarization": polarization, "theta": design.theta, "phi": design.phi}
    is_along_y = (polarization == "te") == (abs(np.cos(design.phi)) > 0.7)
    for _ in range(2):
        plane = planes.plane_of(design.stack, frequency, origin, normal, None, 140)
        strength = np.linalg.norm(
            planes.field_map(design.stack, frequency, plane, **lit).e, axis=-1
        )
        unit, factor = shown_unit(plane.size.max() / 2, "m")
        across, along = (plane.steps + (plane.axes @ plane.origin)[:, None]) / factor
        first, second = plane.axes.argmax(axis=1)
        cut = f"{'xyz'[3 - first - second]} = {show(plane.origin[3 - first - second], 'm', 3)}"
        title, top = (
            f"|E| / |E₀| at {show(frequency, 'Hz', 4)}, {cut}",
            np.quantile(strength, 0.998),
        )
        labels = f"{'xyz'[first]} ({unit})", f"{'xyz'[second]} ({unit})"
        maps.append(Map(title, *labels, across, along, strength, (0, top), True))
        normal = np.eye(3)[0 if is_along_y else 1]
        origin = np.where(normal, plane.points.reshape(-1, 3)[strength.argmax()], np.nan)
    return maps


def is_usual(number: Parameter) -> bool:
    """Whether a number is one that people commonly change."""
    return number.field not in _SELDOM and (
        bool(np.any(number.value)) or number.field == "tan_delta"
    )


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


def download(design: jm.Design, suffix: str, name: str, cells: int) -> bytes:
    """A Touchstone file, or the board of a panel with so many cells a side."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result").with_suffix(suffix)
        if suffix == ".zip":
            write_board(path, board_of(design, name, (1, 1) if design.surface else (cells, cells)))
        else:
            export.write_response(path, solved(design), design.stack, 0, {}, np.zeros(2))
        return path.read_bytes()


def _shown(s: np.ndarray, view: str) -> np.ndarray:
    return np.angle(s, deg=True) if view == VIEWS[1] else 20 * np.log10(np.maximum(np.abs(s), 1e-9))
