"""The frequency and loaded Q of a measured trace. A cable's delay and loss bias neither."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.measurement.roughness import noise_from, prominences
from jaxmeta.numerics import extremum
from jaxmeta.solver.results.resonance import KINDS

_WINGS = 10  # Half-widths on each side that show a resonance's own baseline.
_LEAST_WINGS = 1.5
_CALLED_FOR = 1.03  # The factor by which a delay must lower the residual.
_SAME_BASELINE = 0.02  # Of the notch's depth, which moves Q by 1%.
_RIPPLE = 0.6  # Times 1 / Q: how far the layers themselves move the baseline under a broad notch.
_MISFIT = 0.1  # Of its depth.
_STEEPEST_LOSS = 10.0  # Of a cable, in nepers of power for each unit of log frequency.
_FAR_DOWN = 0.5  # A calibrated trace nearly always passes more power than this somewhere.


class MeasuredResonance(NamedTuple):
    """A trace's resonant frequency in hertz, and its loaded `q`."""

    frequency: float
    q: float


class _Lorentzian(NamedTuple):
    pole: MeasuredResonance
    top: float  # The most power on its circle, which is 1 for a notch without loss.
    is_whole: bool  # Whether it describes the trace out to where that has levelled off.


def measured_resonance(
    frequency: Any,
    s: Any,
    *,
    kind: str = "notch",
    calibrated: bool = True,
    reflection: bool = False,
    baseline: float | None = None,
) -> MeasuredResonance:
    """The `MeasuredResonance` of a trace's deepest notch or highest peak.

    Args:
        calibrated: True gives the Q of `jaxmeta.resonance`, from the level and the curvature. False
            gives that of the Lorentzian through the whole resonance, on a baseline of its own.
        reflection: Whether the trace is S11. Its Q is found in the same way.
        baseline: |S| of a through connection. By default it is 1, unless the trace is plainly a
            whole notch on another level, as behind a lossy cable. It is then taken as uncalibrated.
        kind: "notch" or "peak".
        s: One S-parameter at each frequency: complex, or its linear magnitude.
    """
    notch = _checks.choice("kind", kind, KINDS) == "notch"
    frequency, s = np.atleast_1d(_checks.non_negative("frequency", frequency)), np.asarray(s)
    if s.shape != frequency.shape or len(s) < 9 or not np.isfinite(s).all():
        raise InputError("a trace needs nine or more frequencies, and one finite value for each.")
    rising = np.argsort(frequency)
    frequency, s = frequency[rising], s[rising] + 0j
    power = np.abs(s) ** 2
    height = -power if notch else power
    prominence = prominences(height)
    index = int(np.argmax(np.where(prominence > prominence.max() / 3, height, -np.inf)))
    noise = noise_from(np.diff(height, 2))
    if not prominence[index] > max(min(8 * noise, np.ptp(height) / 2), 0.01 * power.max()):
        raise InputError(
            f"the trace has no resonance in its band that is a {kind}. Widen the band."
        )
    # The points down to half of its height.
    within = height > height[index] - prominence[index] / 2
    reach = max(
        4,
        min(int(np.argmin(np.append(side, False))) for side in (within[index::-1], within[index:])),
    )
    near, wide = (slice(max(0, index - n), index + n + 1) for n in (reach, _WINGS * reach))
    if not calibrated:
        return _lorentzian(frequency[wide], s[wide], frequency[near]).pole
    top = 1.0 if baseline is None else _checks.dimension("baseline", baseline) ** 2
    if notch and baseline is None:
        own = _lorentzian(frequency[wide], s[wide], frequency[near])
        if _is_behind_a_cable(own, power, power[index]):
            return own.pole
    if notch and power[index] >= top:
        raise InputError(
            "the notch lies above its baseline. Use --uncalibrated, or give --baseline."
        )
    return _at_extremum(frequency[near], power[near] / (top if notch else power[index]), notch)


def _is_behind_a_cable(own: _Lorentzian, power: np.ndarray, lowest: float) -> bool:
    slack = _SAME_BASELINE * (own.top - lowest) + _RIPPLE / own.pole.q
    if own.is_whole and abs(own.top - 1) > slack:
        warn(
            f"The notch hangs from {10 * np.log10(own.top):.3g} dB, which is taken for a cable's loss. "
            "Say so with --uncalibrated, or give --baseline 0dB if the loss is the surface's own."
        )
        return True
    if not _FAR_DOWN < power.max() < 2 - _FAR_DOWN:
        warn(
            f"The trace reaches {10 * np.log10(power.max()):.3g} dB, and Q is measured against 0 dB. If "
            "a through connection has another level, give that as --baseline, or use --uncalibrated."
        )
    return False


def _lorentzian(frequency: np.ndarray, s: np.ndarray, near: np.ndarray) -> _Lorentzian:
    """S = (a + b / (1 + jx)) exp(-γf), with x = 2Q (f / f₀ - 1), where γ is a cable's loss and delay.

    Its power, A + (B + Cx) / (1 + x²), is fitted first, since no delay can lead that astray.
    """
    middle, half, scale = near.mean(), np.ptp(near) / 2, np.abs(s).max()
    place, s = (frequency - middle) / half, s / scale
    power, steepest = np.abs(s) ** 2, _STEEPEST_LOSS * np.ptp(frequency) / middle

    root = 2 * (np.sqrt(frequency / middle) - 1) * middle / np.ptp(frequency)  # Of the skin effect.

    def detuning(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (place - shape[0]) * np.exp(-shape[1]), (place - shape[0]) / np.ptp(place)

    def in_power(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, _ = detuning(shape)
        terms = np.array([1 + x * x, 1 + 0 * x, x]) / (1 + x * x) * np.exp(shape[2] * root)
        return _projected(terms, power, (power + 0.01) ** -0.5)

    def in_phase(shape: np.ndarray, turn: int, weights: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
        x, across = detuning(shape)
        cable = np.exp(shape[2] / 2 * root + 1j * shape[3] * across)
        terms = np.array([cable, cable / (1 + 1j * turn * x)])
        return _projected(terms, s, weights)

    shape = _fitted(in_power, np.zeros(3), steepest)
    residual, (level, even, odd) = in_power(shape)
    top, x = level + (even + np.hypot(even, odd)) / 2, detuning(shape)[0]
    is_whole = min(-x[0], x[-1]) > _LEAST_WINGS and residual.std() < _MISFIT * abs(even)
    if s.imag.any():
        # The resonance adds at most a turn to the cable's phase. Either time convention serves.
        step = np.angle((s[1:] * s[:-1].conj()).sum()) * (len(s) - 1)
        starts = product(step + np.linspace(-8, 8, 81), (1, -1))
        delay, turn = min(
            starts, key=lambda own: in_phase(np.append(shape, own[0]), own[1])[0].std()
        )
        # As NPL does: weights from the last fit, and no delay unless the data call for one.
        shape = np.append(shape, delay)
        for _ in range(2):
            model = partial(in_phase, turn=turn, weights=(1 + detuning(shape)[0] ** 2) ** -0.5)
            shape = _fitted(model, shape, steepest)
        plain = _fitted(lambda own: model(np.append(own, 0)), shape[:3], steepest)
        if model(np.append(plain, 0))[0].std() < _CALLED_FOR * model(shape)[0].std():
            shape = plain
    centre = middle + half * shape[0]
    pole = MeasuredResonance(float(centre), float(centre / (2 * half * np.exp(shape[1]))))
    return _Lorentzian(pole, float(top * scale**2), bool(is_whole))


def _projected(
    terms: np.ndarray, data: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted residual of the best mix of the terms, and that mix."""
    mix = np.linalg.lstsq((terms * weights).T, data * weights)[0]
    return ((mix @ terms - data) * weights).view(float), mix


def _fitted(model: Callable[[np.ndarray], tuple], start: np.ndarray, steepest: float) -> np.ndarray:
    """The centre, the logarithm of the width, the slope of the loss, and any delay."""
    limits = np.array([3.0, 4.0, steepest, np.inf])[: len(start)]
    return optimize.least_squares(
        lambda shape: np.append(model(shape)[0], 1e-6 * shape[2]), start, bounds=(-limits, limits)
    ).x


def _at_extremum(frequency: np.ndarray, power: np.ndarray, notch: bool) -> MeasuredResonance:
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
    centre = middle + half * at
    return MeasuredResonance(
        float(centre), float(extremum.loaded_q(centre, level, curvature, notch))
    )
