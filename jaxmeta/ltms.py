"""The loss tangent measurement surface: a sample's permittivity from a resonance's shift and Q.

Q is that of `jaxmeta.resonance` for the model and the measurement alike: the Q of the Lorentzian
with the same level and curvature of |S|² at the extremum.
"""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import optimize

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.compact.circuit import without_bands
from jaxmeta.design.document import Design
from jaxmeta.measurement.roughness import noise_from, prominences
from jaxmeta.numerics import extremum
from jaxmeta.solver.describe import with_fixed_reach
from jaxmeta.solver.resonance import KINDS, resonance, search_grid
from jaxmeta.structure.parameters import find, require_single, with_values

if TYPE_CHECKING:
    import xarray

__all__ = ["MeasuredResonance", "invert", "measured_resonance", "ratio_map", "ratios"]

_PAPER_EPS_R = np.linspace(1, 6, 11)
_PAPER_TAN_DELTA = np.geomspace(0.003, 0.3, 9)
_MOST_SEARCHED = 81
_MOST_EPS_R = 30.0


class MeasuredResonance(NamedTuple):
    frequency: float
    q: float


def ratios(
    design: Design,
    eps_r: Any,
    tan_delta: Any,
    thickness: Any = None,
    *,
    sample: str = "sample",
    polarization: str = "te",
) -> tuple[Any, Any]:
    """f1 / f0 and Q1 / Q0: with the sample, over without it. The arguments broadcast."""
    require_single(design.stack, design.theta, design.phi)
    grid = search_grid(design.frequency)
    grid = grid if len(grid) <= _MOST_SEARCHED else np.geomspace(grid[0], grid[-1], _MOST_SEARCHED)
    light: dict[str, Any] = {"theta": design.theta, "phi": design.phi, "polarization": polarization}
    values = {f"{sample}.eps_r": eps_r, f"{sample}.tan_delta": tan_delta}
    if thickness is not None:
        values[f"{sample}.thickness"] = thickness
    empty = resonance(with_values(design.stack, {f"{sample}.thickness": 0.0}), grid, **light)
    if empty.status:
        raise InputError(
            f"the empty surface has no resonance: {empty.reason}. Widen the design's band."
        )
    loaded = resonance(with_values(design.stack, values), grid, **light)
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
    """The paper's map, labelled by thickness, eps_r and tan_delta. NaN where the band ends."""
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
    """The ε_r and tan δ that give these two ratios, at the design's sample thickness."""
    wanted = np.log(
        [
            _checks.dimension("frequency_ratio", frequency_ratio),
            _checks.dimension("q_ratio", q_ratio),
        ]
    )
    densest = with_values(design.stack, {f"{sample}.eps_r": _MOST_EPS_R})
    design = Design(
        without_bands(with_fixed_reach(design.stack, design.frequency, design.theta, densest)),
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


def measured_resonance(
    frequency: Any,
    s: Any,
    *,
    kind: str = "notch",
    calibrated: bool = True,
    reflection: bool = False,
) -> MeasuredResonance:
    """The deepest notch or highest peak of a measured trace.

    A `calibrated` trace, in which a through connection is 1, needs only magnitudes. Any other
    needs phase, and goes to scikit-rf's circle fit, which gives the same Q for a Lorentzian.
    """
    notch = _checks.choice("kind", kind, KINDS) == "notch"
    frequency, s = np.atleast_1d(_checks.non_negative("frequency", frequency)), np.asarray(s)
    if s.shape != frequency.shape or len(s) < 9 or not np.isfinite(s).all():
        raise InputError("a trace needs nine or more frequencies, and one finite value for each.")
    rising = np.argsort(frequency)
    frequency, s = frequency[rising], s[rising]
    height = np.abs(s) ** 2 * (-1 if notch else 1)
    prominence = prominences(height)
    index = int(np.argmax(np.where(prominence > prominence.max() / 3, height, -np.inf)))
    noise = noise_from(np.diff(height, 2))
    if not prominence[index] > max(min(8 * noise, np.ptp(height) / 2), 0.01 * np.abs(height).max()):
        raise InputError(
            f"the trace has no resonance in its band that is a {kind}. Widen the band."
        )
    # The points down to half of its height, and for a circle fit ten times as far.
    within = height > height[index] - prominence[index] / 2
    low, high = (np.argmin(np.append(side, False)) for side in (within[index::-1], within[index:]))
    reach = max(4, min(int(low), int(high))) * (1 if calibrated else 10)
    window = slice(max(0, index - reach), index + reach + 1)
    if calibrated:
        return _from_magnitudes(frequency[window], np.abs(s[window]) ** 2, notch)
    return _from_circle(frequency[window], s[window], notch, reflection)


def _from_magnitudes(frequency: np.ndarray, power: np.ndarray, notch: bool) -> MeasuredResonance:
    """|S|² near a resonance is a cubic over a quadratic, to good accuracy."""
    middle, half = frequency.mean(), np.ptp(frequency) / 2
    x = (frequency - middle) / half

    def curve(terms: np.ndarray, x: Any) -> Any:
        return np.polyval(terms[:4], x) / (1 + x * (terms[4] + x * terms[5]))

    start = np.linalg.lstsq(
        np.column_stack([np.vander(x, 4), -power * x, -power * x**2]), power, rcond=1e-3
    )[0]
    weights = 1 / np.sqrt(power + 0.01 * power.max())
    start[4:] = 0, max(start[5], 0)
    terms = optimize.least_squares(
        lambda t: np.append((curve(t, x) - power) * weights, 1e-3 * t[0]),
        start,
        bounds=([-np.inf] * 4 + [-0.9, 0], [np.inf] * 4 + [0.9, np.inf]),
    ).x
    sign = 1 if notch else -1
    at = optimize.minimize_scalar(
        lambda x: sign * curve(terms, x), bounds=(-1, 1), options={"xatol": 1e-9}
    ).x
    before, level, after = curve(terms, at + np.array([-1e-3, 0, 1e-3]))
    curvature = (before - 2 * level + after) / (1e-3 * half) ** 2
    return MeasuredResonance(
        float(middle + half * at),
        float(extremum.loaded_q(middle + half * at, level, curvature, notch)),
    )


def _from_circle(
    frequency: np.ndarray, s: np.ndarray, notch: bool, reflection: bool
) -> MeasuredResonance:
    import skrf

    if not np.iscomplexobj(s) or not s.imag.any():
        raise InputError("an uncalibrated trace needs its phase. Export real and imaginary parts.")
    network = skrf.Network(frequency=skrf.Frequency.from_f(frequency, unit="Hz"), s=s)
    form = "reflection" if reflection else "absorption" if notch else "transmission"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = skrf.qfactor.Qfactor(network, res_type=form).fit(
            method="NLQFIT7" if reflection else "NLQFIT6"
        )
    if not (frequency[0] < found.f_L < frequency[-1] and found.Q_L > 0):
        raise InputError(
            "the trace is not a resonance circle. Check its kind and its time convention."
        )
    return MeasuredResonance(float(found.f_L), float(found.Q_L))
