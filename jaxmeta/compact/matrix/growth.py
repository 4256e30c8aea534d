"""A circuit grown from data, one current at a time.

Each new current is the resonance that best explains what the circuit so far leaves over. The descent then
starts on an error that is averaged over wide windows of frequency. That finds a sharp resonance from afar,
where the error itself has no slope.
"""

from itertools import product

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxmeta.compact.matrix.descent import Descent, descended, solved
from jaxmeta.compact.matrix.samples import Samples
from jaxmeta.compact.matrix.terms import LINEAR_MONOMIALS, MONOMIALS, Coefficients, Terms

_POLES = np.concatenate([[0.03, 0.08], np.geomspace(0.12, 1.1, 38), [1.3, 1.7, 2.5]])  # In cutoffs.
_STRENGTHS = 0.1, 0.25, 0.6, 1.5
_FALLS = 0.1, 0.7  # A current's energy falls as the radius to minus one of these powers.
_WINDOWS = 0.06, 0.02  # In cutoffs.
_RESTRAINT = 0.01
_TRIED = 3
_SEED = 0.02  # The size of a factor that starts from nothing. At zero it would have no slope.


def without_currents(terms: Terms, axes: int) -> Coefficients:
    return Coefficients(
        np.zeros((terms.term_count, 0, 0)),
        np.zeros((MONOMIALS if terms.harmonics else 1, axes, 0)),
        np.zeros((2, len(terms.harmonics), 2, LINEAR_MONOMIALS, 0)),
    )


def at_an_angle(normal: Coefficients, terms: Terms) -> Coefficients:
    """The same circuit, with room for the terms that follow the angle."""
    spectra = _seeded_spectra(terms, normal.currents)
    return Coefficients(
        normal.factors, np.pad(normal.coupling, ((0, MONOMIALS - 1), (0, 0), (0, 0))), spectra
    )


def settled(
    start: Coefficients,
    samples: Samples,
    used: Bool[np.ndarray, " term"],
    windows: tuple = _WINDOWS,
) -> Descent:
    """After descents on ever sharper errors."""
    for width in windows:
        start = descended(start, samples, used, 10, width, _RESTRAINT).coefficients
    return descended(start, samples, used, 25, restraint=_RESTRAINT)


def grown(
    known: Coefficients, terms: Terms, samples: Samples, used: Bool[np.ndarray, " term"]
) -> Descent:
    """With one more current."""
    starts = [
        descended(
            _with_current(known, terms, used, *new), samples, used, 8, _WINDOWS[0], _RESTRAINT
        )
        for new in _likeliest_currents(known, terms, samples)
    ]
    return settled(min(starts, key=lambda start: start.cost).coefficients, samples, used)


def _likeliest_currents(
    known: Coefficients, terms: Terms, samples: Samples
) -> list[tuple[Float[np.ndarray, " term"], Float[np.ndarray, "monomial axis"]]]:
    """The diagonal and the coupling of each, from an exact update of rank one to K."""
    response, load, weight = solved(known, samples).response, samples.load, samples.weight
    windows, entries = samples.smoothing(_WINDOWS[0]).astype(np.complex64), weight.any(axis=0)
    left_over = windows @ (weight * (samples.response - response))[:, entries]
    diagonals = np.array([_diagonal(terms, *shape) for shape in product(_POLES, _FALLS)])
    impedances = (samples.weights @ diagonals.T).astype(np.complex64)
    couplings, costs = _trial_couplings(known, samples), []
    for coupling in couplings:
        ports = (samples.directions @ (samples.monomials @ coupling)[..., None])[..., 0]
        out = ports - (response @ (load * ports)[..., None])[..., 0]
        into = ports.conj() - ((ports.conj() * load)[:, None] @ response)[:, 0]
        radiation = (ports.conj() * load * out).sum(axis=1).astype(np.complex64)
        shares = (weight * out[:, :, None] * into[:, None])[:, entries].astype(np.complex64)
        gained = (windows * shares.T[:, None]) @ (1 / (impedances + radiation[:, None]))
        costs.append((np.abs(gained - left_over.T[..., None]) ** 2).sum(axis=(0, 1)))
    by_pole = np.reshape(costs, (len(couplings), len(_POLES), len(_FALLS))).swapaxes(0, 1)
    least = np.pad(by_pole.min(axis=(1, 2)), 1, constant_values=np.inf)
    dips = np.flatnonzero((least[1:-1] <= least[:-2]) & (least[1:-1] <= least[2:]))
    chosen = []
    for pole in dips[np.argsort(least[1:-1][dips])[:_TRIED]]:
        coupling, fall = np.unravel_index(by_pole[pole].argmin(), by_pole.shape[1:])
        chosen.append((_diagonal(terms, _POLES[pole], _FALLS[fall]), couplings[coupling]))
    return chosen


def _trial_couplings(known: Coefficients, samples: Samples) -> list[np.ndarray]:
    """Along each direction, and at an angle also those that vanish at normal incidence."""
    monomials, axes = known.coupling.shape[:2]
    angles = np.arange(8) * np.pi / 8
    directions = np.column_stack([np.cos(angles), np.sin(angles)]) if axes == 2 else np.ones((1, 1))
    couplings = [np.outer(np.eye(monomials)[0], direction) for direction in directions]
    for monomial in range(1, min(monomials, LINEAR_MONOMIALS)):
        if np.abs(samples.monomials[:, monomial]).max() > 1e-9:
            couplings += [np.outer(np.eye(monomials)[monomial], axis) for axis in np.eye(axes)]
    unit = np.median(np.abs(samples.load)) ** -0.5
    return [strength * unit * coupling for coupling in couplings for strength in _STRENGTHS]


def _diagonal(terms: Terms, pole: float, fall: float) -> Float[np.ndarray, " term"]:
    """For a current of unit energy that resonates at this share of the cutoff."""
    radii, diagonal = np.array(terms.radii), np.zeros(terms.term_count)
    electric, magnetic = radii**-fall, np.minimum(radii, 2.5) ** 2 / radii**1.5
    size = 1 / pole if terms.aperture else pole
    diagonal[terms.tm], diagonal[terms.te] = (
        size * electric / electric.sum(),
        magnetic / magnetic.sum() / size,
    )
    return diagonal


def _with_current(
    known: Coefficients, terms: Terms, used: np.ndarray, diagonal: np.ndarray, coupling: np.ndarray
) -> Coefficients:
    factors = np.pad(known.factors, ((0, 0), (0, 1), (0, 1)))
    factors[:, -1, -1] = used * np.sqrt(diagonal + _SEED**2)
    return Coefficients(
        factors,
        np.concatenate([known.coupling, coupling[..., None]], axis=-1),
        np.concatenate([known.spectra, _seeded_spectra(terms, 1, known.currents)], axis=-1),
    )


def _seeded_spectra(terms: Terms, currents: int, seed: int = 0) -> Complex[np.ndarray, "..."]:
    spectra = np.zeros((2, len(terms.harmonics), 2, LINEAR_MONOMIALS, currents))
    spectra[:, :, :, 0] = np.random.default_rng(seed).normal(
        0, 2 * _SEED, spectra[:, :, :, 0].shape
    )
    return spectra
