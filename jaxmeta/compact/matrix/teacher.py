"""Our own solver as the source of a circuit's data: one sheet in random stacks."""

from typing import Any, NamedTuple

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.compact.matrix.circuit import MOST_CURRENTS
from jaxmeta.compact.matrix.projection import Projection, galerkin_system
from jaxmeta.compact.matrix.samples import Observation, Samples, polarization_of
from jaxmeta.compact.matrix.terms import Terms
from jaxmeta.compact.permittivity import only_plane
from jaxmeta.numerics.arrays import is_traced
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.description.numbers import flat_points
from jaxmeta.solver.evaluation.evaluate import evaluate
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.solver.evaluation.patterns import Patterns
from jaxmeta.structure.parameters import require_single
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Ground, HalfSpace, Layer, Stack

_PLANE = 2  # Each stack has two layers a side.
_UNSEEN_EVERY = 4
_TOP = 0.995  # Of the first cutoff.


class Lesson(NamedTuple):
    terms: Terms
    polarization: str
    fitted: Samples
    unseen: Samples
    solved: "_Solved"  # The stacks that the projection is made on, which are the first.


class _Solved(NamedTuple):
    patterns: Patterns
    observation: Observation
    owner: np.ndarray


class Teacher:
    def __init__(self, sheet: Any, band: tuple[float, float] | None, theta: Any, phi: Any) -> None:
        if not isinstance(sheet, Sheet) or is_traced(sheet):
            raise InputError("the teacher must be a sheet with a shape, or a TrainingSet.")
        if sheet.vias:
            raise InputError("a circuit stands for one plane, so its sheet can have no vias.")
        only_plane(Stack([sheet]))
        require_single(Stack([sheet]))
        self._sheet, self._random = sheet, np.random.default_rng(0)
        self._terms, cutoff = (
            Terms.of(sheet.lattice, sheet.pattern.magnetic),
            sheet.lattice.cutoff_frequency,
        )
        self._limits = band or (0.0, np.inf)
        if self._limits[0] >= _TOP * cutoff:
            raise InputError(
                f"the band is above the first grating lobe, at {cutoff / 1e9:.4g} GHz."
            )
        self.theta = 0.0, float(np.abs(_checks.real("theta", theta)).max())
        phi = _checks.real("phi", phi)
        self.phi = float(np.min(phi)), float(np.max(phi))
        self.is_oblique = self.theta[1] > 0
        self.band, self._owners = (self._limits[0], 0.0), 0

    @property
    def used_terms(self) -> np.ndarray:
        sheet, terms = self._sheet, self._terms
        used = np.arange(terms.term_count) <= terms.tm[-1]
        used[terms.te[-2:]] = False  # So little of the magnetic energy is this fine.
        used[terms.lumped("resistance")] = sheet.pattern.lossy or bool(sheet.loads)
        used[terms.lumped("skin")] = sheet.conductivity is not None
        used[terms.lumped("inductance")] = sheet.pattern.lossy or bool(sheet.loads)
        used[terms.lumped("elastance")] = bool(sheet.loads) or sheet.sheet_reactance is not None
        return used

    def normal_lesson(self) -> Lesson:
        solved = [self._solved(64, 24, False, False), self._solved(12, 24, True, False)]
        polarization = (
            "coupled" if self.is_oblique else polarization_of([solved[0].observation], 0.0)
        )
        return self._lesson(self._terms, polarization, solved)

    def oblique_lesson(self) -> Lesson:
        terms = self._terms.at_an_angle(float(self._sheet.lattice_rotation))
        return self._lesson(terms, "coupled", [self._solved(32, 48, False, True)])

    def projection(self, lesson: Lesson) -> Projection:
        patterns, observation, owner = lesson.solved
        axis = None if lesson.polarization == "coupled" else 1
        samples = Samples.of(lesson.terms, lesson.polarization, observation, owner)
        system = galerkin_system(patterns, _PLANE, observation.points, axis)
        # By Foster's theorem the slope of the reactance is the stored energy.
        middle = (
            self._limits[0] / 2 + min(self._limits[1], self._sheet.lattice.cutoff_frequency) / 3
        )
        points = flat_points(Stack([self._sheet]), middle * np.array([0.99, 1.01]))[0]
        below, above = galerkin_system(patterns, 0, points, axis)[0].imag
        return Projection.of(*system, (above - below) / 0.04, samples, MOST_CURRENTS)

    def _lesson(self, terms: Terms, polarization: str, solved: list[_Solved]) -> Lesson:
        samples = Samples.joined([Samples.of(terms, polarization, *one[1:]) for one in solved])
        top = float(samples.size.max()) * terms.lattice.cutoff_frequency
        self.band = self.band[0], top
        is_unseen = samples.owner % _UNSEEN_EVERY == _UNSEEN_EVERY - 1
        return Lesson(terms, polarization, samples.at(~is_unseen), samples.at(is_unseen), solved[0])

    def _solved(self, count: int, points: int, is_unusual: bool, is_oblique: bool) -> _Solved:
        """Stacks of dielectrics, or else unusual ones: over a ground plane, and some magnetic."""
        random, sheet = self._random, self._sheet

        def sometimes(share: float, values: np.ndarray, otherwise: float) -> np.ndarray:
            return np.where(random.random(values.shape) < share, values, otherwise)[..., None]

        thickness = sheet.lattice.scale * 10 ** random.uniform(-3.1, -0.55, (4, count, 1))
        eps_r = sometimes(0.8, 7 ** random.random((4, count)) ** 0.7, 1.0)
        eps_r[:, 0], eps_r[:2, 1::5] = 1.0, 1.0  # Freestanding, and on a substrate alone.
        mu_r = sometimes(0.15 * is_unusual, random.uniform(1, 3, (4, count)), 1.0)
        thickness[3] += is_unusual * 0.04 * sheet.lattice.scale
        layers = [
            Layer(thickness=d, eps_r=e, mu_r=m)
            for d, e, m in zip(thickness, eps_r, mu_r, strict=True)
        ]
        back = (
            Ground()
            if is_unusual
            else HalfSpace(eps_r=sometimes(0.1, random.uniform(2, 12, count), 1.0))
        )
        stack = Stack([*layers[:_PLANE], sheet, *layers[_PLANE:], back])

        theta, phi = np.zeros(()), np.zeros(())
        if is_oblique:
            theta = np.minimum(1, random.uniform(0, 1.3, (count, 1))) * self.theta[1]
            phi = random.uniform(*self.phi, (count, 1))
        index = self._terms.band_index(flat_points(stack, 1e9, theta)[0], _PLANE)[:, None]
        high = np.minimum(self._limits[1], _TOP * sheet.lattice.cutoff_frequency / index)
        low = np.minimum(self._limits[0], 0.5 * high)
        shares = ((np.arange(points) + random.uniform(0.1, 1, (count, 1))) / points) ** 0.8
        description = describe(stack, low + (high - low) * shares, theta, phi)
        layout = layout_of(description)
        s = np.asarray(evaluate(layout, description)).reshape(-1, 4, 4)
        self._owners += count
        owner = np.repeat(np.arange(self._owners - count, self._owners), points)
        patterns: Any = layout.scatterers[0]
        return _Solved(patterns, Observation.of(description.numbers.flattened(), _PLANE, s), owner)
