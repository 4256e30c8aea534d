"""How a resonance moves with a stack's numbers, and the figures by which a sensor is judged."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxmeta._errors import InputError, unknown_name
from jaxmeta.solver.adjoint import with_derivatives
from jaxmeta.solver.prepare import prepared_for
from jaxmeta.solver.results.bandwidth import band_edges
from jaxmeta.solver.results.resonance import Resonance, Sought, resonance, resonances, search_grid
from jaxmeta.structure.parameters import item_names, parameters, require_single, with_values
from jaxmeta.structure.stack import AnySheet, Ground, Layer, Medium, Stack

SATURATED = 0.9
_DEPTHS = np.geomspace(1e-3, 0.5, 18)  # In periods.
_WINDOW = np.linspace(
    0.85, 1.1, 151
)  # In which a resonance is followed from one depth to the next.


class Sensitivity(NamedTuple):
    """How one resonance responds to one layer. What does not apply is NaN.

    Attributes:
        frequency, kind: In hertz, and "notch" or "peak".
    """

    frequency: float
    kind: str
    by_index: float
    """df/dn, in hertz for each unit of refractive index."""
    by_thickness: float
    """df/dt, in hertz a metre."""
    width: float
    """In hertz, between the points of half power."""
    figure_of_merit: float
    """|df/dn| over the width."""
    saturation_depth: float
    """The thickness at which |df/dn| reaches 90% of the most that a thicker layer gives."""


def sensitivity(
    stack: Stack,
    frequency: Any,
    layer: str,
    *,
    theta: float = 0.0,
    phi: float = 0.0,
    polarization: str = "te",
) -> list[Sensitivity]:
    """A `Sensitivity` for each resonance among these frequencies, to the layer or half-space of this name."""
    require_single(stack, theta, phi)
    media = [
        n
        for n, item in zip(item_names(stack), stack.items, strict=True)
        if isinstance(item, Medium)
    ]
    if layer not in media:
        raise unknown_name("layer", layer, media)
    numbers, grid = parameters(stack), search_grid(frequency)
    if (eps_r := f"{layer}.eps_r") not in numbers:
        raise InputError(
            f"{layer} has no one refractive index. Give it an eps_r in place of its material."
        )
    index, thickness = float(numbers[eps_r].value) ** 0.5, f"{layer}.thickness"
    scales = {
        name: float(numbers[name].value) or 1e-6 for name in (eps_r, thickness) if name in numbers
    }
    lit: dict[str, Any] = {"theta": theta, "phi": phi, "polarization": polarization}

    ready = prepared_for(stack, grid, theta, phi)
    found = resonances(ready, grid, **lit)
    curve = Sought.of(stack, polarization, None, None).curve(ready, grid, theta, phi)
    place, every = numbers[eps_r].places[0], []
    for one, edges in zip(found, band_edges(curve, grid, found), strict=True):
        slopes = resonance_derivatives(stack, one, scales, **lit)
        by_index, width = 2 * index * slopes[eps_r], edges.width
        width = one.frequency / one.q if np.isnan(width) else width
        depth = (
            _saturation(stack, layer, one, scales[eps_r], lit) if _is_open(stack, place) else np.nan
        )
        by_thickness = slopes.get(thickness, np.nan)
        every.append(
            Sensitivity(
                one.frequency, one.kind, by_index, by_thickness, width, abs(by_index) / width, depth
            )
        )
    return every


def resonance_derivatives(
    stack: Stack,
    found: Resonance,
    scales: Mapping[str, float],
    theta: float,
    phi: float,
    polarization: str,
) -> dict[str, float]:
    """df/dx by the adjoint, for each named number. `scales` has the usual size of each."""
    step, port = (
        found.frequency / max(20, found.q) / 200,
        Sought.of(stack, polarization, None, None).port,
    )
    s, derivatives = with_derivatives(
        stack, found.frequency + step * np.arange(-1, 2), theta, phi, scales
    )
    entry = ..., port + 2 * (found.channel == "transmission"), port
    bend = np.diff(np.abs(s[entry]) ** 2, 2)[0]
    # The extremum moves so that the derivative of |S|² by frequency stays zero.
    changes = {name: 2 * (s[entry].conj() * derivatives[name][entry]).real for name in scales}
    return {
        name: float((change[0] - change[2]) / 2 / bend * step) for name, change in changes.items()
    }


def _is_open(stack: Stack, place: int) -> bool:
    """Whether it is a layer with metal on one side alone, which may then grow without end."""
    sides = stack.items[:place], stack.items[place + 1 :]
    bounded = sum(any(isinstance(item, AnySheet | Ground) for item in side) for side in sides)
    return isinstance(stack.items[place], Layer) and bounded == 1 and bool(stack.sheets)


def _saturation(
    stack: Stack, layer: str, found: Resonance, eps_r: float, lit: dict[str, Any]
) -> float:
    depths, name = (
        _DEPTHS * max(sheet.lattice.scale for sheet in stack.sheets),
        f"{layer}.thickness",
    )
    start, slopes = (
        np.searchsorted(depths, parameters(stack)[name].value),
        np.full(len(depths), np.nan),
    )
    band = found.frequency * np.linspace(_WINDOW[0] / eps_r**0.5, _WINDOW[-1] * eps_r**0.5, 14)
    ready = prepared_for(
        with_values(stack, {name: depths[:, None]}), band, lit["theta"], lit["phi"]
    )
    for steps in (range(start, len(depths)), range(start - 1, -1, -1)):
        last = found
        for step in steps:
            deeper = with_values(ready, {name: depths[step]})
            last = resonance(
                deeper, last.frequency * _WINDOW, kind=found.kind, near=last.frequency, **lit
            )
            if last.status:
                break
            slopes[step] = abs(
                *resonance_derivatives(deeper, last, {f"{layer}.eps_r": eps_r}, **lit).values()
            )
    # It must have been followed far enough to level off.
    known = np.flatnonzero(~np.isnan(slopes))
    if len(known) < 3 or slopes[known[-2]] < 0.97 * slopes[known].max() <= slopes[known[-1]]:
        return np.nan
    rising = np.maximum.accumulate(slopes[known])
    return float(np.exp(np.interp(SATURATED * rising[-1], rising, np.log(depths[known]))))
