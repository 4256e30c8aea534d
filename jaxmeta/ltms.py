"""The loss tangent measurement surface: a sample's permittivity from a resonance's shift and Q.

Q is that of `jaxmeta.resonance` for the model and the measurement alike: the Q of the Lorentzian
with the same level and curvature of |S|² at the extremum.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import optimize

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.compact.circuit import without_bands
from jaxmeta.design.documents.document import Design
from jaxmeta.measurement.traces import MeasuredResonance, measured_resonance
from jaxmeta.numerics.arrays import is_traced
from jaxmeta.solver.prepare import prepared_over
from jaxmeta.solver.results.resonance import resonance, search_grid
from jaxmeta.structure.parameters import find, require_single, with_values
from jaxmeta.structure.stack import Stack

if TYPE_CHECKING:
    import xarray

__all__ = ["MeasuredResonance", "invert", "measured_resonance", "ratio_map", "ratios"]

_PAPER_EPS_R = np.linspace(1, 6, 11)
_PAPER_TAN_DELTA = np.geomspace(0.003, 0.3, 9)
_MOST_SEARCHED = 81
_MOST_EPS_R = 30.0


def ratios(
    design: Design,
    eps_r: Any,
    tan_delta: Any,
    thickness: Any = None,
    *,
    sample: str = "sample",
    polarization: str = "te",
) -> tuple[Any, Any]:
    """f1 / f0 and Q1 / Q0: with the sample, over without it. The arguments broadcast.

    Args:
        eps_r, tan_delta, thickness: The sample's. By default its thickness is the design's, in
            metres.
        sample: The name of the layer that is the sample.
    """
    require_single(design.stack, design.theta, design.phi)
    grid = search_grid(design.frequency)
    grid = grid if len(grid) <= _MOST_SEARCHED else np.geomspace(grid[0], grid[-1], _MOST_SEARCHED)
    incidence: dict[str, Any] = {
        "theta": design.theta,
        "phi": design.phi,
        "polarization": polarization,
    }
    values = {f"{sample}.eps_r": eps_r, f"{sample}.tan_delta": tan_delta}
    if thickness is not None:
        values[f"{sample}.thickness"] = thickness
    stack = design.stack
    if stack.preparation is None and not is_traced(stack, values):
        stack = _prepared(design, sample, values)
    empty = resonance(with_values(stack, {f"{sample}.thickness": 0.0}), grid, **incidence)
    if empty.status:
        raise InputError(
            f"the empty surface has no resonance: {empty.reason}. Widen the design's band."
        )
    loaded = resonance(with_values(stack, values), grid, **incidence)
    return loaded.frequency / empty.frequency, loaded.q / empty.q


def ratio_map(
    design: Design,
    eps_r: Any = _PAPER_EPS_R,
    tan_delta: Any = _PAPER_TAN_DELTA,
    thickness: Any = None,
    *,
    sample: str = "sample",
    polarization: str = "te",
) -> "xarray.Dataset":
    """The paper's map, as an xarray dataset over thickness, eps_r and tan_delta. NaN where the band ends.

    Args:
        sample: The name of the layer that is the sample.
    """
    import xarray

    thickness = find(design.stack, f"{sample}.thickness").value if thickness is None else thickness
    axes = {
        "thickness": np.ravel(thickness),
        "eps_r": np.ravel(eps_r),
        "tan_delta": np.ravel(tan_delta),
    }
    d, e, loss = np.ix_(*axes.values())
    frequency, q = ratios(design, e, loss, d, sample=sample, polarization=polarization)
    dataset = xarray.Dataset(
        {"frequency_ratio": (list(axes), frequency), "q_ratio": (list(axes), q)}, axes
    )
    dataset["thickness"].attrs["units"] = "m"
    return dataset


def invert(
    design: Design,
    frequency_ratio: float,
    q_ratio: float,
    *,
    sample: str = "sample",
    polarization: str = "te",
) -> tuple[float, float]:
    """The ε_r and tan δ that give these two ratios, at the design's sample thickness.

    Args:
        frequency_ratio, q_ratio: Measured with the sample, over without it.
    """
    wanted = np.log(
        [
            _checks.dimension("frequency_ratio", frequency_ratio),
            _checks.dimension("q_ratio", q_ratio),
        ]
    )
    ranges = {f"{sample}.eps_r": (1, _MOST_EPS_R), f"{sample}.tan_delta": (0, 1)}
    design = Design(
        without_bands(_prepared(design, sample, ranges)),
        design.frequency,
        design.theta,
        design.phi,
    )

    def errors(point: np.ndarray) -> np.ndarray:
        found = np.log(ratios(design, *point, sample=sample, polarization=polarization))
        return np.nan_to_num((found.T - wanted) * [10, 1], nan=10.0)

    trials = np.reshape(
        np.meshgrid(np.geomspace(1.01, _MOST_EPS_R / 1.01, 10), [0.01, 0.2]), (2, -1)
    )
    start = trials[:, (errors(trials) ** 2).sum(axis=1).argmin()]
    found = optimize.least_squares(
        errors, start, bounds=([1, 0], [_MOST_EPS_R, 1]), diff_step=1e-5, xtol=1e-10
    )
    if np.abs(found.fun).max() > 1e-3:
        raise InputError(
            f"no sample gives these ratios: the closest is eps_r {found.x[0]:.3g} with tan_delta "
            f"{found.x[1]:.2g}. Check the thickness, the band, and that Q is defined as here."
        )
    return float(found.x[0]), float(found.x[1])


def _prepared(design: Design, sample: str, values: dict[str, Any]) -> Stack:
    """One model for the empty surface and the loaded one, so that its errors cancel in a ratio."""
    values = {f"{sample}.thickness": 0.0} | values
    ranges = {name: np.append(own, find(design.stack, name).value) for name, own in values.items()}
    ranges[f"{sample}.thickness"] = np.append(ranges[f"{sample}.thickness"], 0.0)
    return prepared_over(design.stack, design.frequency, design.theta, design.phi, ranges)
