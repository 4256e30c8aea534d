"""What training data can and cannot determine."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxmeta._errors import InputError
from jaxmeta.compact.terms import Terms
from jaxmeta.compact.training import Observed

_UNDETERMINED = 0.02  # A standard error of this much of the reactance at resonance.


def require_enough(data: Sequence[object], orders: int) -> None:
    if len(data) < orders:
        raise InputError(
            f"too few training stacks: {len(data)} cannot fix the weights of {orders} orders. "
            f"Give {orders} or more, with substrates from thin to thick, or use fewer orders."
        )


def require_variety(terms: Terms, data: Sequence[Observed]) -> None:
    require_rank(np.array([1 / terms.permittivities(one)[:, 0] for one in data]))


def require_rank(inverse_permittivities: np.ndarray) -> None:
    """From each stack's (stack, order) modal values."""
    strengths = np.linalg.svd(inverse_permittivities, compute_uv=False)
    needed = min(inverse_permittivities.shape[1], 3)
    if (strengths > 0.005 * strengths[0]).sum() < needed:
        raise InputError(
            "the training stacks are too much alike to tell the orders apart. Use a freestanding "
            "sheet, and substrates whose thickness runs from about P/300 to P/10."
        )


def is_aperture(data: Sequence[Observed]) -> bool:
    """A metal pattern is capacitive below its resonance, and an aperture inductive."""
    starts = [one.impedance[: max(2, len(one.frequency) // 8)].imag for one in data]
    return bool(np.nanmedian(np.concatenate(starts)) > 0)


def resonances(data: Sequence[Observed], aperture: bool, low: float, high: float) -> list[float]:
    """The first resonance of each simulation, or infinity where there is none in the band."""
    found, backwards = [], 0
    for one in data:
        with np.errstate(all="ignore"):
            value = one.load / one.impedance if aperture else one.impedance / one.load
            rising = (1 / one.impedance if aperture else one.impedance).imag
        # Noise also changes the sign where the sheet is nearly invisible, and a pole does too.
        smooth = np.minimum(abs(value[:-1]), abs(value[1:])) < 10
        inside = smooth & (one.frequency[:-1] >= low) & (one.frequency[1:] <= high)
        crossings = np.flatnonzero((rising[:-1] < 0) & (rising[1:] >= 0) & inside)
        found.append(float(one.frequency[crossings[0] + 1]) if len(crossings) else np.inf)
        backwards += np.nanmedian(np.diff(rising)) < 0 if len(rising) > 8 else 0
    if backwards > len(data) / 2:
        raise InputError(
            "the sheet's reactance falls with frequency, which no passive sheet's does. The data "
            'probably uses exp(-iωt): set time_convention = "physics".'
        )
    if np.isinf(found).all():
        raise InputError(
            "no simulation has a resonance in its band below the first grating lobe, so L and C "
            "cannot be told apart. Extend the band over the resonance."
        )
    return found


def freestanding_band(
    terms: Terms,
    data: Sequence[Observed],
    values: np.ndarray,
    frequency: np.ndarray,
    owners: np.ndarray,
) -> tuple[float, float]:
    """The fitted frequencies, each scaled by its stack's √ε_eff."""
    weights = values[-1 - len(terms.orders) : -1] + 1e-30
    inverse = [weights @ (1 / terms.permittivities(one)[:, 0]) / weights.sum() for one in data]
    scaled = frequency * np.abs(inverse)[owners] ** -0.5
    cutoff = terms.lattice.cutoff_frequency
    # Far below resonance the circuit is exact, so data that reaches there holds down to 0 Hz.
    low = 0.0 if scaled.min() < 0.15 * min(cutoff, scaled.max()) else scaled.min()
    tops = [scaled[owners == owner].max() for owner in np.unique(owners)]
    return float(low), float(min(np.median(tops), max(cutoff, frequency.max())))


def indistinct(
    residuals: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    names: Sequence[str],
    noise: float,
) -> tuple[tuple[str, ...], ...]:
    """Groups of coefficients that can change together while the residuals stay within the noise."""
    fitted = [index for index, name in enumerate(names) if name]
    steps, here = 1e-6 * np.eye(len(point))[fitted], residuals(point)
    jacobian = np.array([(residuals(point + step) - here) / 1e-6 for step in steps]).T
    _, strengths, directions = np.linalg.svd(jacobian, full_matrices=False)
    groups = [
        tuple(names[fitted[i]] for i in np.flatnonzero(abs(direction) > 0.3 * abs(direction).max()))
        for direction in directions[strengths * _UNDETERMINED < noise][::-1]
    ]
    return tuple(dict.fromkeys(groups))
