"""From what a user asks to vary and keep, to a grid that is known to be solvable."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, located, unknown_name
from jaxmeta.compact.permittivity import only_plane
from jaxmeta.design.documents.document import Design
from jaxmeta.galerkin.geometry.family import is_quicker_afresh
from jaxmeta.galerkin.reduce.cache import reduced
from jaxmeta.numerics.threads import in_parallel
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.evaluation.derived import INCIDENT, checked_offsets, insertion_phase
from jaxmeta.solver.prepare import prepared_over
from jaxmeta.solver.results.resonance import search_grid
from jaxmeta.structure.parameters import (
    find,
    find_all,
    redrawn_with,
    require_single,
    si_unit,
    with_values,
)
from jaxmeta.structure.sheet import Sheet, require_drawn
from jaxmeta.structure.stack import Stack
from jaxmeta.sweeping.grid import CIRCULAR, DERIVED, S_NAMES, SAMPLE, WAVE, Grid, Variable, label

MAX_POINTS = 10**12
MAX_AXIS = 10**7
_MAX_PATTERNS = 10**7
_PILOTS = 4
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
    sample: int | None = None,
    seed: int = 0,
) -> Grid:
    """With `sample`, each number in `vary` but the frequency has a range, in place of its values."""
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
    samples = {} if sample is None else _latin_hypercube(axes, sample, seed)
    ranges, axes = (
        dict(axes),
        {SAMPLE: np.arange(len(next(iter(samples.values()))))} if samples else axes,
    )
    frequency = _axis(
        "frequency", _checks.positive("frequency", wave.get("frequency", design.frequency))
    )
    variables = _variables(stack, keep, derivatives)
    if any(variable.is_spectrum for variable in variables):
        axes["frequency"] = frequency
    if not axes:
        raise InputError("there is nothing to sweep. Give one or more numbers to vary.")
    geometry = tuple(p.name for p in found.values() if p.is_geometry)
    outlines = len(axes[SAMPLE]) if samples else math.prod(len(axes[name]) for name in geometry)
    if outlines > _MAX_PATTERNS:
        raise InputError(f"the grid has {outlines:,} outlines, and the limit is {_MAX_PATTERNS:,}.")
    period = max((sheet.lattice.scale for sheet in stack.sheets), default=1.0)
    spans = [np.ptp(ranges[name]) / (2 if si_unit(name) == "rad" else period) for name in geometry]
    afresh = is_quicker_afresh(outlines, spans) and not any(v.by in geometry for v in variables)
    if samples and geometry:
        variables += (Variable("drawable", None),)
        # A derivative is compiled once for them all. Other outlines go one by one unless all are alike.
        ends = {name: ranges[name] for name in geometry}
        afresh = not any(v.by for v in variables) and (afresh or not _keeps_its_form(stack, ends))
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
        samples=samples,
    )
    _check_feasible(grid, geometry)
    if grid.samples and grid.geometry and outlines > 4 * _PILOTS:
        return replace(grid, is_judged=not _pilots_need_no_refinement(grid))
    return grid


def prepared_stack(grid: Grid, dimensions: Mapping[str, float]) -> Stack:
    """With these dimensions drawn, and its sheets prepared for every other value of the grid."""
    ranges = {
        n: values for n, values in grid.varied.items() if n not in WAVE and n not in dimensions
    }
    theta, phi = (grid.varied.get(name, grid.angles[name]) for name in ("theta", "phi"))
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
    is_differentiated = any(variable.by for variable in grid.variables)
    return prepared_over(
        stack,
        grid.frequency,
        theta,
        phi,
        ranges,
        is_differentiated=is_differentiated,
        is_judged=grid.is_judged,
    )


def _pilots_need_no_refinement(grid: Grid) -> bool:
    """Whether the first few samples all stop at the usual level. The others' meshes then judge themselves."""

    def stops_there(pilot: Grid) -> bool:
        groups = prepared_stack(pilot, {}).preparation.groups
        return all(
            reduced(problem).fine.resolution.level == problem.accuracy.usual_level
            for problem in (group.problem for group in groups)
        )

    pilots = [pilot for _, pilot in itertools.islice(grid.drawable_samples(), _PILOTS)]
    return all(in_parallel(stops_there, pilots))


def _latin_hypercube(
    ranges: Mapping[str, np.ndarray], count: int, seed: int
) -> dict[str, np.ndarray]:
    """Each number has one value in each of `count` equal parts of its range."""
    count = _checks.count("sample", count, 1, MAX_AXIS)
    random, samples = np.random.default_rng(_checks.count("seed", seed, 0, 2**63)), {}
    if not ranges:
        raise InputError("there is nothing to sample. Give one or more numbers a range.")
    for name, ends in ranges.items():
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise InputError(f"to be sampled, {name} needs a lower and then a higher value.")
        shares = (random.permutation(count) + random.random(count)) / count
        samples[name] = ends[0] + shares * (ends[1] - ends[0])
    return samples


def _keeps_its_form(stack: Stack, ranges: Mapping[str, np.ndarray]) -> bool:
    """Whether the outlines can be drawn at every corner of these ranges, with rectangles as rectangles."""
    parameters = find_all(stack, ranges)
    try:
        drawn = [
            redrawn_with(stack, dict(zip(parameters, corner, strict=True)))
            for corner in itertools.product(*ranges.values())
        ]
    except InputError:
        return False
    return (
        len(
            {
                tuple(bool(s.pattern.rectangle) for s in each.sheets if isinstance(s, Sheet))
                for each in drawn
            }
        )
        == 1
    )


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
    steepest = float(np.abs(grid.varied.get("theta", grid.angles["theta"])).max())
    if steepest >= math.pi / 2:
        raise InputError(f"theta reaches {math.degrees(steepest):g} deg. Keep it under 90 deg.")
    others = {
        n: np.array([[v.min()], [v.max()]])
        for n, v in grid.varied.items()
        if n not in (*WAVE, *geometry)
    }
    band = np.array([grid.frequency.min(), grid.frequency.max()])
    # Samples that are drawn one by one are marked where they cannot be.
    geometry = () if grid.samples and grid.geometry else geometry
    for corner in itertools.product(
        *((grid.varied[n].min(), grid.varied[n].max()) for n in geometry[:8])
    ):
        sizes = dict(zip(geometry, corner, strict=False))
        describe(with_values(with_values(grid.stack, sizes), others), band, steepest, 0.0)
