"""What a user should be told about a fit: whether it can be trusted, and what would help."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from jaxmeta.files.quantities import show
from jaxmeta.measurement.bench import AIR_GAP, Bench, Knob
from jaxmeta.measurement.data import entry_name
from jaxmeta.measurement.estimation import MODEL_FLOOR, Estimates
from jaxmeta.measurement.uncertainty import white_covariance

RESOLVED = 2.0  # Standard uncertainties that a value must stand above zero.
_INSEPARABLE = 0.995
_MOST_LEFT = 0.4  # Of the data's size. Dispersion leaves less, and a wrong branch nearly all.
MOST_DOUBT = 0.1  # Of a value, in its uncertainty.
_FAR_WORSE = 3.0


def is_loss(knob: Knob) -> bool:
    return "tan_delta" in knob.name.rpartition(".")[2]


def correlations(spread: np.ndarray) -> np.ndarray:
    deviation = np.sqrt(np.diagonal(spread, axis1=1, axis2=2)) + 1e-300
    return spread / deviation[:, :, None] / deviation[:, None, :]


def fits(
    knobs: Sequence[Knob],
    found: Estimates,
    measured: np.ndarray,
    values: np.ndarray,
    sigmas: np.ndarray,
    shares: Sequence[dict[str, float]],
) -> np.ndarray:
    """False where a misfit puts the answer in doubt. A real bench always leaves some."""
    is_large = found.rms > _MOST_LEFT * np.sqrt((np.abs(measured) ** 2).mean(axis=(1, 2)) / 2)
    judged = [k.role != "bench" and k.low > 0 for k in knobs]
    is_vague = (sigmas > MOST_DOUBT * np.abs(values))[:, judged].any(axis=1)
    has_gap = np.array([own.get(AIR_GAP, 0) > 0.5 for own in shares])
    is_noise = found.is_white | (found.rms < MODEL_FLOOR)
    return is_noise | ~(is_large | is_vague | has_gap)


def at_bounds(knobs: Sequence[Knob], values: np.ndarray) -> np.ndarray:
    low, high = np.array([[knob.low, knob.high] for knob in knobs]).T
    return np.minimum(values - low, high - values) <= 1e-9 * (high - low)


def rivals(best: Estimates, others: Estimates | None) -> np.ndarray:
    """The positions of other minima that are no worse than the errors of the data could make them."""
    if others is None:
        return best.position[:0]
    allowed = 12 * best.cost / best.observations + np.where(best.is_white, 0, best.cost) + 1e-12
    return others.position[others.cost < best.cost + allowed]


def doubts(
    bench: Bench,
    knobs: Sequence[Knob],
    found: Estimates,
    values: np.ndarray,
    sigmas: np.ndarray,
    does_fit: np.ndarray,
    shares: Sequence[dict[str, float]],
) -> list[str]:
    messages = []
    # From the data alone. A stated uncertainty moves all unknowns together, which is no fault.
    free = np.arange(found.position.shape[1]) < len(knobs)
    correlation = correlations(white_covariance(found, free))

    def say(holds: np.ndarray, message: str) -> None:
        if holds.any():
            among = f" ({holds.sum()} of {len(holds)} measurements)" * (len(holds) > 1)
            messages.append(message + among)

    worst = int(np.argmax(found.rms * ~does_fit))
    say(
        ~does_fit,
        f"The model does not fit the data: the residual is {found.rms[worst]:.2g}, and the noise "
        f"{found.noise[worst]:.2g}. Check the stack{_remedies(bench, found, worst)}.",
    )
    is_moved = np.array([own.get("offset", 0) > 0.5 for own in shares])
    say(
        is_moved & does_fit & (sigmas[:, 0] > 0.01 * np.abs(values[:, 0])),
        "The reference planes seem a little out, which the uncertainty allows for. --delay fits them.",
    )
    say(~found.converged & does_fit, "The fit did not converge.")
    for i, j in combinations(range(len(knobs)), 2):
        say(
            abs(correlation[:, i, j]) > _INSEPARABLE,
            f"The data can hardly separate {knobs[i].name} from {knobs[j].name}: their correlation "
            f"is {max(correlation[:, i, j], key=abs):.4f}. Fix one, or measure more.",
        )
    pressed = at_bounds(knobs, values)
    for knob, value, sigma, is_pressed in zip(knobs, values.T, sigmas.T, pressed.T, strict=True):
        if is_loss(knob):
            faint = (value < RESOLVED * sigma) & does_fit
            bound = (value + RESOLVED * sigma)[faint].max(initial=0)
            say(
                faint,
                f"{knob.name} is below what this measurement can resolve: take it as under {bound:.2g}.",
            )
        say(
            (sigma > (knob.high - knob.low) / 3) & does_fit,
            f"The data says almost nothing about {knob.name}.",
        )
        say(
            is_pressed & ((value != 0) | ~does_fit),
            f"{knob.name} is at a bound of its range, {show(knob.low, knob.unit)} to "
            f"{show(knob.high, knob.unit)}. Set another with --unknown NAME=LOW:HIGH.",
        )
    return messages + ([] if (pressed & (values != 0)).any() else _odd_entries(bench, found))


def _remedies(bench: Bench, found: Estimates, index: int) -> str:
    fitted = {name.removesuffix(".thickness") for name, _ in bench.wiring.names}
    residual, has_phase = found.residual[index], bench.wiring.has_phase
    by_delay = np.abs(np.fft.fft(residual * np.hanning(len(residual))[:, None], axis=0)) ** 2
    applies = {
        "--delay": has_phase and not fitted & {"front_offset", "back_offset"},
        "--air-gap": bool(bench.stack.sheets) and AIR_GAP not in fitted,
        "--amplitude": not has_phase and "amplitude" not in fitted,
        "--gate auto": has_phase
        and bench.gate is None
        and by_delay[8:-8].sum() > by_delay.sum() / 2,
        "--by-frequency": has_phase and not bench.stack.sheets,
    }
    flags = " or ".join(flag for flag, does in applies.items() if does)
    return f", or try {flags}" * bool(flags)


def _odd_entries(bench: Bench, found: Estimates) -> list[str]:
    sizes = np.sqrt((np.abs(bench.through_gate(found.residual)) ** 2).mean(axis=(0, 1)))
    names = np.array([entry_name(entry) for entry in bench.wiring.entries])
    is_odd = sizes > max(_FAR_WORSE * np.quantile(sizes, 0.5, method="lower"), 0.01)
    if not is_odd.any():
        return []
    return [
        f"{' and '.join(names[is_odd])} fit{'s' * int(is_odd.sum() == 1)} far worse than the rest, at "
        f"{sizes.max():.2g} against {sizes[~is_odd].max():.2g}. Try --entries {','.join(names[~is_odd])}."
    ]
