"""Matrix circuits: their errors on random stacks, and the time to fit them."""

import time

import jax
import numpy as np

import jaxmeta as jm
from benchmarks.timing import against_baseline, best, in_yardsticks, random_points, solver
from jaxmeta.numerics.arrays import with_fields
from jaxmeta.units import deg, mm, um

PERIOD = 10 * mm
COUNT = 2**17


def patterns() -> dict[str, jm.Sheet]:
    shapes = jm.shapes
    loops = shapes.square_loop(size=9 * mm, width=0.4 * mm) | shapes.square_loop(
        size=6 * mm, width=0.4 * mm
    )
    cross = shapes.jerusalem_cross(length=9 * mm, width=0.6 * mm, cap_length=5 * mm)
    split = shapes.split_ring(diameter=8 * mm, width=0.7 * mm, gap=0.8 * mm).rotated(30 * deg)
    return {
        "two loops": jm.Sheet(loops, period=PERIOD),
        "Jerusalem cross": jm.Sheet(cross, period=PERIOD),
        "turned split ring": jm.Sheet(split, period=PERIOD),
        "ring slot": jm.Sheet(
            shapes.ring(diameter=8 * mm, width=0.5 * mm), period=PERIOD, aperture=True
        ),
        "resistive loop": jm.Sheet(
            shapes.square_loop(size=8.5 * mm, width=0.8 * mm), period=PERIOD, sheet_resistance=20.0
        ),
    }


def exported(sheet: jm.Sheet, noise: float = 0.002) -> jm.models.TrainingSet:
    """Seven stacks, each up to the first grating lobe in its layers."""
    random, simulations = np.random.default_rng(1), []
    listed = (
        [],
        [(30, 3)],
        [(100, 6)],
        [(300, 3)],
        [(1000, 3)],
        [(2000, 6), (20, 1.5)],
        [(2000, 6), (200, 2)],
    )
    for layers in listed:
        side = [jm.Layer(thickness=d * um, eps_r=eps_r) for d, eps_r in layers]
        densest = max([1, *(eps_r for _, eps_r in layers)])
        frequency = np.linspace(0.02, 0.98, 201) * sheet.lattice.cutoff_frequency / densest**0.5
        s = jm.solve(jm.Stack([*side, sheet, *side[::-1]]), frequency).s
        s = s + noise * (random.normal(size=s.shape) + 1j * random.normal(size=s.shape))
        simulations.append(jm.models.Simulation(side, side[::-1], frequency, s))
    return jm.models.TrainingSet(simulations, PERIOD)


class RandomStacks:
    """Up to two layers a side, each to the first grating lobe in its layers."""

    def __init__(self, sheet: jm.Sheet, count: int = 100, theta: float = 0.0) -> None:
        random = np.random.default_rng(7)
        thickness = 10 * um * 200 ** random.random((4, count, 1))
        eps_r = np.where(
            random.random((4, count, 1)) < 0.25, 1, random.uniform(1, 6, (4, count, 1))
        )
        self.layers = [
            jm.Layer(thickness=d, eps_r=e) for d, e in zip(thickness, eps_r, strict=True)
        ]
        self.theta, index = theta, eps_r.max(axis=0) ** 0.5 + np.sin(theta)
        self.frequency = np.linspace(0.02, 0.99, 200) * sheet.lattice.cutoff_frequency / index
        self.truth = self.solved(sheet)

    def solved(self, sheet: object) -> np.ndarray:
        stack = jm.Stack([*self.layers[:2], sheet, *self.layers[2:]])
        return np.asarray(jm.solve(stack, self.frequency, theta=self.theta).s)

    def judged(self, model: object, aperture: bool) -> str:
        s = self.solved(model)
        errors = np.abs(s - self.truth).max(axis=(2, 3))
        shifts = [
            np.abs(ours[:, None] / theirs[:2] - 1).min(axis=0, initial=1)
            for ours, theirs in zip(
                self._dips(s, aperture), self._dips(self.truth, aperture), strict=True
            )
        ]
        return (
            f"median {np.median(errors):.4f}, 95% within {np.quantile(errors, 0.95):.4f}, "
            f"resonances within {np.quantile(np.concatenate(shifts), 0.95):.2%} for 95% and "
            f"{np.concatenate(shifts).max():.2%} for all"
        )

    def _dips(self, s: np.ndarray, aperture: bool) -> list[np.ndarray]:
        """For each stack, the minima of the determinant of transmission, or the maxima for an aperture."""
        power = np.abs(np.linalg.det(s[..., 2:, :2])) ** 2 * (-1 if aperture else 1)
        before, here, after = power[:, :-2], power[:, 1:-1], power[:, 2:]
        step = (before - after) / (2 * (before - 2 * here + after))
        places = self.frequency[:, 1:-1] + step * np.diff(self.frequency)[:, 1:]
        is_dip = (here < before) & (here <= after) & (np.abs(np.abs(here) - aperture) < 0.25)
        return [row[dips] for row, dips in zip(places, is_dip, strict=True)]


def rows():
    for name, sheet in patterns().items():
        stacks = RandomStacks(sheet)
        for source, data, target in (
            ("a design", sheet, "3 R; 0.005, 0.03, 0.5%"),
            ("seven noisy exports", exported(sheet), "6 R; 0.01, 0.06, 1%"),
        ):
            start = time.perf_counter()
            model = jm.models.fit_matrix_circuit(data).model
            seconds, judged = time.perf_counter() - start, stacks.judged(model, model.aperture)
            measured = f"{in_yardsticks(seconds)}, {model.currents} currents; {judged}"
            yield f"{name}, from {source}", measured, target

    # The random points run beyond the fitted band, which does not change their cost.
    model = jm.models.fit_matrix_circuit(patterns()["two loops"], currents=4).model
    s = jax.jit(solver(with_fields(model, band=None)))
    cost = best(s, *random_points(COUNT)) / COUNT
    yield "A point of four currents, with all 16 entries", against_baseline(cost), "200×"
