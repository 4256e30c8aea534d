"""Another solver's simulations as the source of a circuit's data, and the checks that they must pass."""

import jax
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, located
from jaxmeta.compact.diagnosis import require_rank
from jaxmeta.compact.matrix.samples import Observation, Samples, polarization_of
from jaxmeta.compact.matrix.terms import Terms
from jaxmeta.compact.permittivity import mean_permittivity
from jaxmeta.compact.training import Simulation, TrainingSet, require_passive
from jaxmeta.solver.description.numbers import numbers_of
from jaxmeta.structure.stack import FREE_SPACE, HalfSpace, Stack

_POINTS_EACH = 160
_MISMATCH = 0.03  # In S, beyond the noise.
_TOP = 0.995  # Of the first cutoff.


class Exports:
    def __init__(self, training: TrainingSet, band: tuple[float, float] | None) -> None:
        self.training, simulations = training, training.simulations
        self.names = [one.name or f"simulation {n}" for n, one in enumerate(simulations, start=1)]
        if len(simulations) < 3:
            raise InputError(
                f"too few training stacks: {len(simulations)} cannot show how the layers act. Give "
                "three or more, and better seven, with substrates from thin to thick."
            )
        metal, seen, noises = Terms.of(training.lattice, False), [], []
        for simulation, name in zip(simulations, self.names, strict=True):
            with located(name):
                observation, noise = _observed(simulation, training.polarization, metal, band)
            seen.append(observation)
            noises.append(noise)
        self.noise = float(np.median(noises))
        _require_causal(seen)
        _require_variety(metal, seen)

        theta, phi = np.array([(abs(one.theta), one.phi) for one in simulations]).T
        self.polarization = polarization_of(seen, self.noise, training.polarization)
        terms = metal._replace(aperture=_is_aperture(seen))
        self.terms = terms.at_an_angle() if theta.any() else terms
        self.samples = Samples.joined(
            [Samples.of(self.terms, self.polarization, one, n) for n, one in enumerate(seen)]
        )
        self.used_terms = np.arange(terms.term_count) <= terms.tm[-1]
        self.used_terms[terms.te[-3:]] = False
        self.used_terms[terms.lumped("resistance")] = _is_lossy(self.samples, self.noise)
        # Far below resonance the circuit is exact, so data that reaches there holds down to 0 Hz.
        low, high = np.array([self.samples.size.min(), self.samples.size.max()])
        fitted = np.array([low * (low > 0.15 * high), high]) * training.lattice.cutoff_frequency
        planes = phi[theta > 0] if theta.any() else phi
        self.ranges = fitted, (theta.min(), theta.max()), (planes.min(), planes.max())


def _observed(
    simulation: Simulation, polarization: str, terms: Terms, band: tuple[float, float] | None
) -> tuple[Observation, float]:
    """Its points below the first grating lobe, and the standard deviation of its noise."""
    frequency = np.atleast_1d(_checks.non_negative("frequency", simulation.frequency))
    s, front = simulation.whole(polarization), list(simulation.front)
    if not (front and isinstance(front[0], HalfSpace)):
        front.insert(0, FREE_SPACE)
    if not abs(_checks.fixed("theta", simulation.theta)) < np.pi / 2:
        raise InputError("theta must be under 90 deg.")
    usable = np.flatnonzero((frequency > 0) & np.isfinite(s).any(axis=(1, 2)))
    usable = usable[np.argsort(frequency[usable])]
    frequency, s, plane = frequency[usable], s[usable], len(front) - 1
    stack = Stack([*front, *simulation.back])
    points = numbers_of(
        stack, frequency, float(simulation.theta), float(simulation.phi)
    ).flattened()
    low, high = band or (0, np.inf)
    high = np.minimum(high, _TOP * terms.lattice.cutoff_frequency / terms.band_index(points, plane))
    inside = np.flatnonzero((frequency >= low) & (frequency <= high))
    if len(inside) < 5:
        raise InputError(
            f"the data is too sparse: it has {len(inside)} frequencies in the band and below the first "
            "grating lobe. Export more of them."
        )
    require_passive(frequency[inside], s[inside])
    noise = _noise(s[inside])
    if not simulation.theta:
        asymmetry = np.nan_to_num(np.abs(s - s.mT)[inside]).max(axis=(1, 2))
        if (worst := np.quantile(asymmetry, 0.9)) > _MISMATCH + 5 * noise:
            raise InputError(
                f"the data is not reciprocal: S differs from its transpose by {worst:.2g}. Check the "
                "order of its ports, and their normalization."
            )
    kept = inside[_spread(np.nan_to_num(s[inside]).reshape(-1, 16))]
    observation = Observation.of(jax.tree.map(lambda v: v[..., kept], points), plane, s[kept])
    if not (observation.weight.max(axis=(1, 2)) > 1e-6).all():
        raise InputError("the sheet cannot be seen from the ports given. Check the stack.")
    if (worst := np.quantile(observation.misfit, 0.8)) > _MISMATCH + 5 * noise:
        raise InputError(
            f"no thin sheet in these layers gives this data: {worst:.2g} of S is left over. Check the "
            "stack, the angle, the reference planes and the time convention."
        )
    return observation, noise


def _noise(s: np.ndarray) -> float:
    """The rms size of an entry's noise, from fourth differences, which a smooth curve hardly has."""
    differences = np.abs(np.diff(s, 4, axis=0))
    return float(np.median(differences[differences > 0].tolist() or [0]) / np.sqrt(70 * np.log(2)))


def _spread(s: np.ndarray) -> np.ndarray:
    """A bounded number of points, closer together where the response moves fastest."""
    if len(s) <= _POINTS_EACH:
        return np.arange(len(s))
    steps = np.abs(np.diff(s, axis=0)).max(axis=1)
    path = np.cumsum(np.append(0, steps / steps.sum() + 1.5 / len(s)))
    return np.unique(np.searchsorted(path, np.linspace(0, path[-1], _POINTS_EACH)))


def _reflections(observation: Observation) -> np.ndarray:
    """(1 - Y) / (1 + Y) for the sheet's own admittance, in each polarization that is known."""
    known = np.flatnonzero(np.diagonal(observation.weight.any(axis=0)))
    response, load = observation.response[:, known, known], observation.load[:, known]
    return (1 - response * (load + 1)) / (1 - response * (load - 1))


def _require_causal(seen: list[Observation]) -> None:
    turns = [np.angle(r[1:] * r[:-1].conj()).sum() for r in map(_reflections, seen)]
    if np.median(turns) > 1:
        raise InputError(
            "the sheet's reactance falls with frequency, which no passive sheet's does. The data "
            'probably uses exp(-iωt): set time_convention = "physics".'
        )


def _require_variety(terms: Terms, seen: list[Observation]) -> None:
    cutoffs = np.array(terms.radii)[:, None] * terms.lattice.first_cutoff
    modal = [
        mean_permittivity(one.points.media, one.plane, cutoffs / one.points.wavenumber)
        for one in seen
    ]
    require_rank(1 / np.array([values[:, 0] for values in modal]))


def _is_aperture(seen: list[Observation]) -> bool:
    """Whether it is inductive at the lowest frequencies, in every polarization."""
    starts = [
        _reflections(one)[: max(2, len(one.load) // 8)].imag.mean(axis=0).min() for one in seen
    ]
    return bool(np.median(starts) > 0)


def _is_lossy(samples: Samples, noise: float) -> bool:
    """Whether the sheet takes power that the layers' own loss and the noise do not explain."""
    response, load = samples.response, samples.load.real
    is_lossless = np.abs(samples.weights.real[:, :-4]).max(axis=1) < 1e-9
    if not is_lossless.any():
        return True
    full = np.where(samples.weight > 0, response, response.mT)
    taken = np.einsum("npp->np", full.real) - (np.abs(full) ** 2 * load[..., None]).sum(axis=1)
    lossless = samples.at(is_lossless)
    means = lossless.smoothing(0.06) @ (2 * load * taken)[is_lossless]
    return bool(means.max() > 0.001 + noise)
