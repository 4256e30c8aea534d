"""The package against the plain solver, on random rectangles.

Run all 300 with `python -m plain.comparison` from the `tests` folder. It takes about 20 minutes on two cores.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np

import jaxmeta as jm
from plain.designs import random_design, random_frequencies
from plain.rectangle import s_matrix

TOLERANCE, MOST_SHIFT = 0.01, 5e-4


class Outcome(NamedTuple):
    seed: int
    error: float
    shifted_error: float  # What is left after the best shift in frequency of up to MOST_SHIFT.
    estimate: float

    @property
    def is_right(self):
        return min(self.error, self.shifted_error) <= TOLERANCE

    @property
    def is_bounded(self):
        return self.error <= self.estimate <= 10 * self.error + 0.01


def stack_of(design, **options):
    def layers(pairs):
        return [
            jm.Layer(thickness=d, eps_r=eps.real, tan_delta=-eps.imag / eps.real)
            for d, eps in pairs
        ]

    shape = jm.shapes.patch(width=design.size[0], length=design.size[1])
    sheet = jm.Sheet(shape, period=design.period, aperture=design.aperture, **options)
    return jm.Stack(
        [*layers(design.front), sheet, *layers(design.back), *[jm.Ground()] * design.grounded]
    )


def compare(seed, plain=s_matrix):
    """At four random frequencies, and at the steepest of a hundred."""
    design, highest = random_design(seed)
    stack, incidence = stack_of(design), {"theta": design.theta, "phi": design.phi}
    band = np.linspace(0.01, 1, 100) * highest
    here, beside = np.asarray(jm.solve(stack, band * np.array([[1], [1 - 1e-6]]), **incidence).s)
    steepest = band[np.abs(here - beside).max(axis=(1, 2)).argmax()]
    frequency = np.append(random_frequencies(seed, highest), steepest)
    expected = np.array([plain(design, one) for one in frequency])

    def errors(shifts):
        s = jm.solve(stack, (1 + shifts) * frequency, **incidence).s
        return np.abs(s - expected).max(axis=(-2, -1))

    error = shifted = float(errors(0).max())
    if error > TOLERANCE:
        shifts = np.outer([1, -1], MOST_SHIFT * np.geomspace(1e-3, 1, 28)).reshape(-1, 1)
        best = shifts[errors(shifts).argmin(axis=0), 0]
        closer = np.clip(best * np.linspace(0.75, 1.3, 56)[:, None], -MOST_SHIFT, MOST_SHIFT)
        shifted = float(errors(closer).min(axis=0).max())
    return Outcome(
        seed, error, shifted, float(jm.estimate_error(stack, frequency, **incidence).max())
    )


def report(outcomes):
    errors = np.array([outcome.error for outcome in outcomes])
    ratios = np.array([outcome.estimate for outcome in outcomes]) / errors
    print(f"{len(errors)} designs: median error {np.median(errors):.2g}, worst {errors.max():.2g}")
    print(f"within {TOLERANCE}: {(errors <= TOLERANCE).sum()}")
    shifted = [outcome.shifted_error for outcome in outcomes if outcome.error > TOLERANCE]
    print(f"the others, after a shift in frequency: worst {max(shifted, default=0):.2g}")
    print(f"estimate over error: least {ratios.min():.2g}, median {np.median(ratios):.2g}")
    failed = [outcome for outcome in outcomes if not (outcome.is_right and outcome.is_bounded)]
    print(*failed or ["All are right, and all are bounded by their estimates."], sep="\n")
    return not failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=300)
    os.environ.update(OPENBLAS_NUM_THREADS="1", JAXMETA_CACHE="off")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        raise SystemExit(not report(list(pool.map(compare, range(parser.parse_args().count)))))
