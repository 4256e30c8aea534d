"""How far an extraction can be trusted."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.files.quantities import show
from jaxmeta.measurement.bench import Knob, as_real
from jaxmeta.measurement.estimation import Estimates
from jaxmeta.measurement.roughness import noise_from, prominences

RESOLVED = 2.0  # Standard uncertainties that a value must stand above zero.
_INSEPARABLE = 0.995


def require_resonance(files: Sequence[np.ndarray], entries: Sequence[tuple[int, int]]) -> None:
    """Each measurement needs, in one of its files, a notch or a peak that stands clear of the noise."""
    flat = np.all([_is_flat(values, entries) for values in files], axis=0)
    if flat.any():
        which = f"measurement {flat.argmax()} of the batch" if len(flat) > 1 else "the measurement"
        raise InputError(
            f"{which} has no resonance in its band. Measure over a band that holds the notch or peak."
        )


def _is_flat(values: np.ndarray, entries: Sequence[tuple[int, int]]) -> np.ndarray:
    transmitted = [i for i, (out, into) in enumerate(entries) if out != into]
    # Behind a ground plane, transmission is only noise.
    strong = transmitted and np.abs(values[:, :, transmitted]).max() > 0.02
    curves = np.abs(values[:, :, transmitted] if strong else values)
    noise = noise_from(np.diff(curves, 2, axis=1), axis=1)
    prominence = np.maximum(prominences(curves, axis=1), prominences(-curves, axis=1)).max(axis=1)
    # Without loss over a ground plane, a resonance shows in the phase alone.
    turning = np.abs(np.unwrap(np.angle(values), axis=1)[:, -1] - np.angle(values[:, 0])) * (
        curves.min() > 0.7
    )
    return ~(
        (prominence > np.clip(8 * noise, 0.01, 0.3)).any(axis=1)
        | ((turning > np.pi / 2).any(axis=1) & (not strong))
    )


def covariance(found: Estimates, free: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Of the free positions, from the residual's size and the covariance of the fixed ones."""
    count = free.sum()
    curvature, crossed = found.curvature[:, :count, :count], found.curvature[:, :count, count:]
    sizes = np.sqrt(np.diagonal(curvature, axis1=1, axis2=2)) + 1e-15
    scale = sizes[:, :, None] * sizes[:, None, :]
    inverse = np.linalg.inv(curvature / scale + 1e-13 * np.eye(count)) / scale
    variance = found.cost / max(1, as_real(found.residual).shape[-1] - count)
    # A misfit is smooth, so its points are not independent and do not average out.
    excess = np.where(
        found.fits, 0, found.cost * np.maximum(0, 1 - (found.noise / (found.rms + 1e-30)) ** 2) / 4
    )
    carried = inverse @ crossed
    return (variance + excess + 1e-20)[:, None, None] * inverse + carried @ prior @ carried.mT


def correlations(spread: np.ndarray) -> np.ndarray:
    deviation = np.sqrt(np.diagonal(spread, axis1=1, axis2=2)) + 1e-300
    return spread / deviation[:, :, None] / deviation[:, None, :]


def doubts(
    knobs: Sequence[Knob],
    found: Estimates,
    values: np.ndarray,
    sigmas: np.ndarray,
) -> list[str]:
    messages = []
    # From the data alone. A stated uncertainty moves all unknowns together, which is no fault.
    free = np.arange(found.position.shape[1]) < len(knobs)
    correlation = correlations(covariance(found, free, np.zeros(((~free).sum(),) * 2)))

    def say(holds: np.ndarray, message: str) -> None:
        if holds.any():
            messages.append(
                message
                + (f" ({holds.sum()} of {len(holds)} measurements)" if len(holds) > 1 else "")
            )

    worst = np.argmax(found.rms * ~found.fits)
    say(
        ~found.fits,
        f"The model does not fit the data: the residual is {found.rms[worst]:.2g}, and the noise "
        f"{found.noise[worst]:.2g}. Check the stack, or also fit an air gap, a delay or an amplitude.",
    )
    say(~found.converged & found.fits, "The fit did not converge.")
    for i, j in combinations(range(len(knobs)), 2):
        say(
            abs(correlation[:, i, j]) > _INSEPARABLE,
            f"The data can hardly separate {knobs[i].name} from {knobs[j].name}: their correlation "
            f"is {max(correlation[:, i, j], key=abs):.4f}. Fix one, or measure more.",
        )
    for knob, value, sigma in zip(knobs, values.T, sigmas.T, strict=True):
        if "tan_delta" in knob.name.rpartition(".")[2]:
            faint = (value < RESOLVED * sigma) & found.fits
            bound = (value + RESOLVED * sigma)[faint].max(initial=0)
            say(
                faint,
                f"{knob.name} is below what the surface can resolve: take it as under {bound:.2g}.",
            )
        say(
            (sigma > (knob.high - knob.low) / 3) & found.fits,
            f"The data says almost nothing about {knob.name}.",
        )
        natural_floor = knob.low == (1 if knob.name.endswith(("eps_r", "eps_z")) else 0)
        edge = 1e-9 * (knob.high - knob.low)
        say(
            (value >= knob.high - edge) | ((value <= knob.low + edge) & (not natural_floor)),
            f"{knob.name} is at a bound of its range, {show(knob.low, knob.unit)} to "
            f"{show(knob.high, knob.unit)}. Widen it.",
        )
    return messages
