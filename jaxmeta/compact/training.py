"""The simulations that a compact model learns from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, located, warn
from jaxmeta.compact.circuit import Circuit
from jaxmeta.compact.effective import effective_medium
from jaxmeta.compact.extraction import embedding
from jaxmeta.compact.permittivity import PAPER_ORDERS
from jaxmeta.compact.training_file import read_training
from jaxmeta.layers.lines import Media
from jaxmeta.solver.description.numbers import flat_points
from jaxmeta.solver.results.sparameters import without_unmeasured
from jaxmeta.solver.solve import solve
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import FREE_SPACE, HalfSpace, Item, Layer, Stack

_MOST_POWER = 1.05  # Room for noise and a coarse mesh.


@dataclass(frozen=True, eq=False)
class Simulation:
    """A pattern's response between known layers.

    `front` and `back` are listed as in a stack. `s` is `(frequency, out, in)`, for two ports or four,
    with NaN for entries that are not known. The angles are in radians.
    """

    front: Sequence[Item]
    back: Sequence[Item]
    frequency: Any
    s: Any
    name: str = ""
    theta: float = 0.0
    phi: float = 0.0
    four_port: Any = None
    """Both polarizations, where `s` is one of them and the rest is known too."""

    def whole(self, polarization: str) -> np.ndarray:
        """The four-port S, with NaN where it is not known. A two-port is in this polarization."""
        s = np.asarray(self.s if self.four_port is None else self.four_port, complex)
        if s.shape not in ((count := np.size(self.frequency), 2, 2), (count, 4, 4)):
            raise InputError(
                "s must have the shape (frequency, 2, 2) or (frequency, 4, 4), with NaN where unknown."
            )
        if s.shape[1] == 4:
            return s
        whole, port = np.full((count, 4, 4), np.nan, complex), int(polarization == "tm")
        whole[:, port::2, port::2] = without_unmeasured(s, self.name or "a simulation")
        return whole


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Simulations of one pattern. `polarization` is "te", "tm", or "both" if those are alike.

    Args:
        simulations: A list of `Simulation`.
        period: One length in metres, or two.
    """

    simulations: Sequence[Simulation]
    period: Any
    polarization: str = "te"

    @property
    def lattice(self) -> Lattice:
        """The pattern's lattice."""
        return Lattice.of(self.period)

    @staticmethod
    def from_sheet(
        sheet: Sheet,
        *,
        thicknesses: Any = None,
        eps_r: Any = 3.0,
        bonded: bool = False,
        polarization: str = "te",
    ) -> "TrainingSet":
        """The sheet freestanding, and between equal substrates of each thickness and `eps_r`.

        `bonded` adds light films under dense cores, and dense films. Those fix the redistribution.
        """
        if not isinstance(sheet, Sheet):
            raise InputError("the teacher must be a sheet with a shape, and not a model.")
        if thicknesses is None:
            thicknesses = training_thicknesses(sheet.lattice)
        port = _checks.polarization_index(polarization)
        frequency = np.linspace(0.01, 0.98, 195) * sheet.lattice.cutoff_frequency
        pairs = np.broadcast(np.atleast_1d(thicknesses), eps_r)
        sides = [[], *([Layer(thickness=d, eps_r=e)] for d, e in pairs)]
        for film in sheet.lattice.scale * np.array([0.002, 0.01, 0.05] if bonded else []):
            core = Layer(thickness=0.2 * sheet.lattice.scale, eps_r=6.0)
            sides += [[core, Layer(thickness=film, eps_r=1.5)], [Layer(thickness=film, eps_r=6.0)]]
        responses = [
            np.asarray(solve(Stack([*side, sheet, *side[::-1]]), frequency).s) for side in sides
        ]
        free = responses[0][: len(frequency) // 2]
        if (turned := np.abs(free[:, 1 - port, port]).max()) > 0.02:
            warn(
                f"The pattern turns the polarization (|S| = {turned:.2f}), which no circuit models."
            )
        names = [
            " on ".join(f"{x.thickness * 1e6:.4g} um of {x.eps_r:g}" for x in side)
            or "freestanding"
            for side in sides
        ]
        simulations = [
            Simulation(side, side[::-1], frequency, s[:, port::2, port::2], name)
            for side, s, name in zip(sides, responses, names, strict=True)
        ]
        alike = np.abs(free[:, 0, 0] - free[:, 1, 1]).max() < 0.02
        return TrainingSet(
            simulations, sheet.lattice, "both" if alike else _checks.POLARIZATIONS[port]
        )

    @staticmethod
    def load(path: Any, polarization: str | None = None) -> "TrainingSet":
        """From a TOML list of exported files, each with the stack that it was simulated in."""
        simulations, lattice, polarization = read_training(path, polarization)
        return TrainingSet([Simulation(*one) for one in simulations], lattice, polarization)


def training_thicknesses(period: Any, orders: Any = PAPER_ORDERS) -> np.ndarray:
    """In metres: for each of the `orders` ρ, a tenth of `period` / ρ, where it changes fastest."""
    lattice = Lattice.of(period)
    ideal = np.sort(np.sqrt(lattice.area) / 10 / np.ravel(_checks.positive("orders", orders)))
    return np.array([float(f"{thickness:.1g}") for thickness in ideal])


def unseen_error(model: Circuit, teacher: Sheet, count: int = 24) -> tuple[float, float] | None:
    """The median and worst relative error of the resonance, on random stacks of four layers."""
    random, period = np.random.default_rng(0), teacher.lattice.scale
    thickness = period * 10 ** random.uniform(-3, -0.3, (4, count))
    layers = [Layer(thickness=d, eps_r=random.uniform(1.2, 6, count)) for d in thickness]
    polarization = "tm" if model.polarization == "tm" else "te"
    ours, theirs = (
        effective_medium(
            Stack([*layers[:2], sheet, *layers[2:]]), polarization=polarization
        ).frequency
        for sheet in (model, teacher)
    )
    errors = np.abs(ours / theirs - 1)[np.isfinite(theirs)]
    return (float(np.median(errors)), float(errors.max())) if len(errors) else None


class Observed(NamedTuple):
    """A simulation with its layers taken out. The sheet's Z follows from share = load / (Z + load)."""

    name: str
    frequency: np.ndarray
    media: Media
    plane: int
    load: np.ndarray
    share: np.ndarray
    sensitivity: np.ndarray  # The change in S for a unit change in the share.
    misfit: np.ndarray  # The part of S that no shunt impedance explains.

    @property
    def impedance(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.load * (1 - self.share) / self.share


def observe(simulation: Simulation, number: int) -> Observed:
    name = simulation.name or f"simulation {number}"
    with located(name):
        frequency = np.atleast_1d(_checks.non_negative("frequency", simulation.frequency))
        s = np.asarray(simulation.s, complex)
        if s.shape != (len(frequency), 2, 2):
            raise InputError("s must have the shape (frequency, 2, 2), with NaN where unknown.")
        if (
            simulation.four_port is not None
            and (abs(simulation.four_port[:, ::2, 1::2]) > 0.05).any()
        ):
            warn(f"{name} has cross-polarization, which the paper's circuit leaves out.")
        if simulation.theta:
            raise InputError("the paper's circuit is fitted at normal incidence alone.")
        s = without_unmeasured(s, name)
        usable = np.flatnonzero((frequency > 0) & np.isfinite(s).any(axis=(1, 2)))
        if not len(usable):
            raise InputError("there is no data above 0 Hz.")
        usable = usable[np.argsort(frequency[usable])]
        frequency, s = frequency[usable], s[usable].transpose(1, 2, 0)
        require_passive(frequency, s.transpose(2, 0, 1))
        front = list(simulation.front)
        if not (front and isinstance(front[0], HalfSpace)):
            front.insert(0, FREE_SPACE)
        points = flat_points(Stack([*front, *simulation.back]), frequency)[0]
        media, (bare, coupling, load) = points.media, embedding(points, len(front) - 1).two_port()
        known = np.isfinite(s) & (np.abs(coupling) > 0)
        change, coupling = np.where(known, bare - s, 0), coupling * known
        strength = (np.abs(coupling) ** 2).sum(axis=(0, 1))
        if not (strength > 1e-12).all():
            raise InputError("the sheet cannot be seen from the ports given. Check the stack.")
    share = (coupling.conj() * change).sum(axis=(0, 1)) / strength
    misfit = np.abs(change - coupling * share).max(axis=(0, 1))
    sensitivity = np.sqrt(strength / known.sum(axis=(0, 1)))
    return Observed(name, frequency, media, len(front) - 1, load, share, sensitivity, misfit)


def require_passive(frequency: np.ndarray, s: np.ndarray) -> None:
    power = np.nansum(np.abs(s) ** 2, axis=1).max(axis=1)
    if power.max() > _MOST_POWER:
        raise InputError(
            f"the data has gain: {power.max():.3g} times the incident power comes out at "
            f"{frequency[power.argmax()] / 1e9:.4g} GHz. Check its normalization and its format."
        )
