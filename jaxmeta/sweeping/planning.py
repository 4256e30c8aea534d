"""From what a user asks to vary and keep, to a grid that is known to be solvable."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, located, unknown_name
from jaxmeta.compact.permittivity import only_plane
from jaxmeta.design.documents.document import Design
from jaxmeta.galerkin.geometry.family import is_quicker_afresh
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.evaluation.derived import INCIDENT, checked_offsets, insertion_phase
from jaxmeta.solver.prepare import prepared_over
from jaxmeta.solver.results.resonance import search_grid
from jaxmeta.structure.parameters import (
    find,
    find_all,
    require_single,
    si_unit,
    with_values,
)
from jaxmeta.structure.sheet import require_drawn
from jaxmeta.structure.stack import Stack
from jaxmeta.sweeping.grid import CIRCULAR, DERIVED, S_NAMES, WAVE, Grid, Variable, label

MAX_POINTS = 10**12
MAX_AXIS = 10**7
_MAX_PATTERNS = 10**7
_KEEPABLE = {
    "transmission": ["transmission"],
    "reflection": ["reflection"],
    "resonance": ["resonance", "q", "resonance_status"],
    "q": ["resonance", "q", "resonance_status"],
    "eps_eff": ["eps_eff"],
    "mu_eff": ["mu_eff", "eps_eff_at_resonance"],
    "s": S_NAMES,
    "circular": CIRCULAR,
} | {name: [name] for name in (*S_NAMES, *DERIVED)}


def plan_grid(
    design: Design,
    vary: Mapping[str, Any],
    keep: Sequence[str],
    derivatives: Sequence[str],
    polarization: str,
    precision: int,
    incident: str = "slant",
    offsets: Any = 0.0,
) -> Grid:
    stack = design.stack
    require_single(stack, design.theta, design.phi)
    require_drawn(*stack.items)
    wave = {
        name.strip().lower(): values
        for name, values in vary.items()
        if name.strip().lower() in WAVE
    }
    names = [name for name in vary if name.strip().lower() not in WAVE]
    found = dict(zip(names, find_all(stack, names, WAVE), strict=True))
    axes = {}
    for name in sorted(vary, key=lambda name: not (name in found and found[name].is_geometry)):
        if name in found:
            axes[found[name].name] = _axis(name, found[name].checked(vary[name]))
        elif (angle := name.strip().lower()) != "frequency":
            axes[angle] = _axis(angle, _checks.real(angle, vary[name]))
    if len({label(name) for name in axes}) < len(axes):
        raise InputError("two axes have names that differ only in punctuation. Rename one item.")
    frequency = _axis(
        "frequency", _checks.positive("frequency", wave.get("frequency", design.frequency))
    )
    variables = _variables(stack, keep, derivatives)
    if any(variable.is_spectrum for variable in variables):
        axes["frequency"] = frequency
    if not axes:
        raise InputError("there is nothing to sweep. Give one or more numbers to vary.")
    geometry = tuple(p.name for p in found.values() if p.is_geometry)
    outlines = math.prod(len(axes[name]) for name in geometry)
    if outlines > _MAX_PATTERNS:
        raise InputError(f"the grid has {outlines:,} outlines, and the limit is {_MAX_PATTERNS:,}.")
    period = max((sheet.lattice.scale for sheet in stack.sheets), default=1.0)
    spans = [np.ptp(axes[name]) / (2 if si_unit(name) == "rad" else period) for name in geometry]
    afresh = is_quicker_afresh(outlines, spans) and not any(v.by in geometry for v in variables)
    grid = Grid(
        stack,
        axes,
        geometry if afresh else (),
        frequency,
        {"theta": float(design.theta), "phi": float(design.phi)},
        variables,
        _checks.choice("polarization", polarization, _checks.POLARIZATIONS),
        int(_checks.choice("precision", precision, ("32", "64"))),
        _checks.choice("incident", incident, INCIDENT),
        tuple(checked_offsets(offsets).tolist()),
    )
    _check_feasible(grid, geometry)
    return grid


def prepared_stack(grid: Grid, dimensions: Mapping[str, float]) -> Stack:
    """With these dimensions drawn, and its sheets prepared for every other value of the grid."""
    ranges = {n: values for n, values in grid.axes.items() if n not in WAVE and n not in dimensions}
    theta, phi = (grid.axes.get(name, grid.angles[name]) for name in ("theta", "phi"))
    stack = with_values(grid.stack, dimensions)
    for by in {own.by for own in grid.variables if own.by} - {"frequency", *ranges}:
        # A derivative needs tables that follow its number.
        if by in WAVE:
            theta, phi = (
                np.add.outer(own, [-1e-3, 1e-3]) if n == by else own
                for n, own in (("theta", theta), ("phi", phi))
            )
        elif (parameter := find(stack, by)).is_geometry:
            sheet: Any = stack.items[parameter.places[0]]
            ranges[by] = parameter.value + np.array([-1, 1]) * 1e-3 * (
                1 if parameter.unit != "m" else sheet.lattice.scale
            )
    return prepared_over(stack, grid.frequency, theta, phi, ranges)


def _axis(name: str, values: Any) -> np.ndarray:
    values = np.atleast_1d(values)
    if values.ndim != 1 or not 0 < len(values) <= MAX_AXIS:
        raise InputError(f"{name} needs a list of from 1 to {MAX_AXIS:,} values.")
    return np.array(values)


def _variables(
    stack: Stack, keep: Sequence[str], derivatives: Sequence[str]
) -> tuple[Variable, ...]:
    quantities: dict[str, None] = {}
    for word in [keep] if isinstance(keep, str) else keep:
        if (key := word.strip().lower()) not in _KEEPABLE:
            raise unknown_name("quantity", word, _KEEPABLE)
        quantities |= dict.fromkeys(_KEEPABLE[key])
    if not quantities:
        raise InputError("nothing is kept. Name one or more quantities.")
    by: list[str | None] = [None]
    for name in [derivatives] if isinstance(derivatives, str) else derivatives:
        if name.lower() in WAVE:
            by.append(name.lower())
        else:
            by.append(find_all(stack, [name], WAVE)[0].name)
    every = (Variable(quantity, name) for name in dict.fromkeys(by) for quantity in quantities)
    return tuple(
        v
        for v in every
        if not (v.by and v.quantity == "resonance_status")
        and (v.by != "frequency" or v.is_spectrum)
    )


def _check_feasible(grid: Grid, geometry: tuple[str, ...]) -> None:
    """Whatever would stop the sweep half way stops it now."""
    if math.prod(grid.shape) > MAX_POINTS:
        raise InputError(
            f"the grid has {math.prod(grid.shape):.3g} points, and the limit is {MAX_POINTS:.0e}."
        )
    quantities = {variable.quantity for variable in grid.variables}
    if "resonance" in quantities:
        search_grid(grid.frequency)
    if quantities & {"eps_eff", "mu_eff"}:
        with located("eps_eff and mu_eff"):
            only_plane(grid.stack)
    if "insertion_phase" in quantities:
        insertion_phase(1.0, grid.stack, grid.frequency.min(), 0.0)
    steepest = float(np.abs(grid.axes.get("theta", grid.angles["theta"])).max())
    if steepest >= math.pi / 2:
        raise InputError(f"theta reaches {math.degrees(steepest):g} deg. Keep it under 90 deg.")
    others = {
        n: np.array([[v.min()], [v.max()]])
        for n, v in grid.axes.items()
        if n not in (*WAVE, *geometry)
    }
    band = np.array([grid.frequency.min(), grid.frequency.max()])
    for corner in itertools.product(
        *((grid.axes[n].min(), grid.axes[n].max()) for n in geometry[:8])
    ):
        sizes = dict(zip(geometry, corner, strict=False))
        describe(with_values(with_values(grid.stack, sizes), others), band, steepest, 0.0)
