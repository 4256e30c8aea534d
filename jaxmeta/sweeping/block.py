"""Computing one block of a sweep, here or on a worker."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import AccuracyWarning, InputError
from jaxmeta.compact.effective import effective_medium, effective_permittivity
from jaxmeta.numerics.arrays import is_traced
from jaxmeta.numerics.threads import in_parallel
from jaxmeta.solver.evaluation import derived
from jaxmeta.solver.evaluation.network import ALL_ENTRIES
from jaxmeta.solver.fields.power import absorbed
from jaxmeta.solver.results.resonance import resonance, search_grid
from jaxmeta.solver.solve import s_entries
from jaxmeta.structure.parameters import find, with_values
from jaxmeta.structure.stack import Stack, is_grounded
from jaxmeta.sweeping.grid import CIRCULAR, SAMPLE, WAVE, Block, Grid, Variable
from jaxmeta.sweeping.planning import prepared_stack
from jaxmeta.sweeping.tracking import Tracker

_derivative_functions: dict[Any, Callable] = {}


def compute_block(grid: Grid, block: Block) -> tuple[Block, dict[str, np.ndarray], list[str]]:
    """The block, its variables by name, and any warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        results = (_one_by_one if grid.samples and grid.geometry else _results)(grid, block)
    return block, results, [str(w.message) for w in caught if w.category is AccuracyWarning]


def _results(grid: Grid, block: Block) -> dict[str, np.ndarray]:
    cut = dict(zip(grid.axes, block, strict=True))
    sizes = {name: part.stop - part.start for name, part in cut.items()}
    dimensions = {name: float(grid.axes[name][cut[name]][0]) for name in grid.geometry}
    stack, wanted = prepared_stack(grid, dimensions), grid.variables_in(block)
    results: dict[str, np.ndarray] = {}
    for by in dict.fromkeys(variable.by for variable in wanted):
        variables = [variable for variable in wanted if variable.by == by]
        names = tuple(variable.quantity for variable in variables)
        values = _block_values(grid, cut, padded=by is not None)
        if by is None:
            quantities = _quantities(grid, stack, names, values)
        else:
            quantities = _derivatives(grid, stack, names, by, tuple(dimensions.values()))(values)
        for variable in variables:
            padded = np.asarray(quantities[variable.quantity])
            unpadded = padded[tuple(map(slice, sizes.values()))[: padded.ndim]]
            shape = [sizes[name] for name in grid.axes_of(variable)]
            results[variable.name] = np.broadcast_to(unpadded, shape).astype(
                variable.dtype, copy=False
            )
    return results


def _one_by_one(grid: Grid, block: Block) -> dict[str, np.ndarray]:
    """Samples that each have their own outline. One that cannot be drawn gives NaN."""

    def of_sample(index: int) -> dict[str, np.ndarray]:
        try:
            alone = grid.at_sample(index)
        except InputError:
            lengths = [part.stop - part.start for part in block[1:]]
            return {
                v.name: np.full(lengths * v.is_spectrum, v.missing, v.dtype)
                for v in grid.variables_in(block)
            }
        return _results(alone, block[1:])

    rows = in_parallel(of_sample, range(block[0].start, block[0].stop))
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}


def _block_values(grid: Grid, cut: dict[str, slice], padded: bool) -> dict[str, np.ndarray]:
    """Each axis along its own dimension, with frequency apart. Padding keeps one compiled shape."""
    values: dict[str, np.ndarray] = {}
    rank = len(cut) - ("frequency" in cut)
    for axis, (name, part) in enumerate(cut.items()):
        stop = part.start + grid.block_shape[axis] if padded else part.stop
        chosen = grid.axes[name].take(np.arange(part.start, stop), mode="clip")
        if name == SAMPLE:
            values |= {number: column[chosen] for number, column in grid.samples.items()}
        elif name not in grid.geometry:
            values[name] = (
                chosen
                if name == "frequency"
                else chosen.reshape([-1 if a == axis else 1 for a in range(rank)])
            )
    return values


def _quantities(
    grid: Grid, stack: Stack, names: tuple[str, ...], values: dict[str, Any]
) -> dict[str, Any]:
    rank = len(grid.axes) - ("frequency" in grid.axes)
    values = {name: np.full((1,) * rank, angle) for name, angle in grid.angles.items()} | values
    frequency = values.pop("frequency", None)
    numbers = {name: value for name, value in values.items() if name not in WAVE}
    found: dict[str, Any] = {"drawable": 1}
    if spectra := [name for name in names if Variable(name, None).is_spectrum]:
        spread = {name: value[..., None] for name, value in values.items()}
        theta, phi = spread.pop("theta"), spread.pop("phi")
        found |= _spectra(grid, with_values(stack, spread), spectra, frequency, theta, phi)
    varied, shape = with_values(stack, numbers), _checks.common_shape(values)
    if "resonance" in names and is_traced(values):
        main = resonance(
            varied,
            grid.frequency,
            theta=values["theta"],
            phi=values["phi"],
            polarization=grid.polarization,
        )
        found |= {"resonance": main.frequency, "q": main.q}
    elif "resonance" in names:
        tracker = Tracker(stack, search_grid(grid.frequency), grid.polarization)
        flat = tracker.on_grid({name: np.atleast_1d(value) for name, value in values.items()})
        found |= dict(
            zip(("resonance", "q", "resonance_status"), flat.reshape(3, *shape), strict=True)
        )
    if "eps_eff" in names:
        middle = (grid.frequency.min() + grid.frequency.max()) / 2
        found["eps_eff"] = effective_permittivity(varied, middle, polarization=grid.polarization)
    if "mu_eff" in names:
        medium = effective_medium(varied, polarization=grid.polarization)
        found |= {"mu_eff": medium.permeability, "eps_eff_at_resonance": medium.permittivity}
    return {name: found[name] for name in names}


def _spectra(
    grid: Grid, stack: Stack, names: list[str], frequency: Any, theta: Any, phi: Any
) -> dict[str, Any]:
    port = _checks.polarization_index(grid.polarization)
    named = {"transmission": (port + 2, port), "reflection": (port, port)}
    named |= {f"s{i + 1}{j + 1}": (i, j) for i, j in ALL_ENTRIES}
    if set(names) <= set(named) and not any(grid.offsets):
        s = s_entries(
            stack, frequency, theta, phi, tuple(named[name] for name in names), grid.precision
        )
        return {name: s[..., index] for index, name in enumerate(names)}

    s = s_entries(stack, frequency, theta, phi, ALL_ENTRIES, grid.precision)
    at_faces = s.reshape(*s.shape[:-1], 4, 4)
    s = derived.at_planes(at_faces, stack, frequency, theta, np.array(grid.offsets))
    found = {name: s[..., *entry] for name, entry in named.items()}
    if set(names) & set(CIRCULAR):
        turned = derived.circular(s)
        found |= {name: turned[..., index // 2, index % 2] for index, name in enumerate(CIRCULAR)}
    if "axial_ratio" in names:
        wave, first = (
            derived.outgoing(s, derived.INCIDENT[grid.incident]),
            0 if is_grounded(stack) else 2,
        )
        found["axial_ratio"] = derived.axial_ratio(wave[..., first], wave[..., first + 1])
    if "insertion_phase" in names:
        found["insertion_phase"] = derived.insertion_phase(
            at_faces[..., port + 2, port], stack, frequency, theta
        )
    if "absorption" in names:
        found["absorption"] = absorbed(s, stack, frequency, theta, phi)[..., port]
    return found


def _derivatives(
    grid: Grid, stack: Stack, names: tuple[str, ...], by: str, dimensions: tuple
) -> Callable:
    """Every point depends on its own value of a number alone, so one forward pass gives all."""

    def derivatives(values: dict[str, Any]) -> dict[str, Any]:
        rank = len(grid.axes) - ("frequency" in grid.axes)
        nominal = (
            grid.angles[by] if by in grid.angles else 0.0 if by in WAVE else find(stack, by).value
        )
        start = values.get(by, jax.numpy.full((1,) * rank, nominal))
        moved = jax.jvp(
            lambda x: _quantities(grid, stack, names, values | {by: x}), (start,), (0 * start + 1,)
        )
        return {name: derivative + 0 * moved[0][name] for name, derivative in moved[1].items()}

    key = grid.fingerprint, names, by, dimensions
    if key not in _derivative_functions and len(_derivative_functions) > 16:
        _derivative_functions.clear()
    return _derivative_functions.setdefault(key, jax.jit(derivatives))
