"""Those random designs, against `fine`. It takes about ten minutes"""

import warnings

import numpy as np

import jaxmeta as jm
from benchmarks.designs import SEEDS, random_design
from benchmarks.timing import COLD, in_new_process

SHIFTS = np.outer([1, -1], np.geomspace(1e-6, 1e-3, 70)).reshape(-1, 1)


def distance_from_fine(seed):
    """The largest error in S, the same after shifts of 0.1%, and the least estimate over error."""
    warnings.simplefilter("ignore")
    _, stack, band, incidence = random_design(seed)
    fine = np.asarray(jm.solve(random_design(seed, "fine")[1], band, **incidence).s)
    plain = np.abs(jm.solve(stack, band, **incidence).s - fine).max(axis=(1, 2))
    lead = (np.asarray(jm.estimate_error(stack, band, **incidence)) / plain).min()
    off, ready = plain > 0.004, jm.prepare(stack, band[[0, -1]] * [0.999, 1.001], **incidence)
    moved = jm.solve(ready, band[off] * (1 + SHIFTS), **incidence).s
    left = np.abs(moved - fine[off]).max(axis=(2, 3)).min(axis=0)
    return plain.max(), np.append(left, plain[~off]).max(), lead


def rows():
    for seed in SEEDS:
        _, found, _ = in_new_process(
            f"{COLD}from benchmarks.convergence import *\nprint(*distance_from_fine({seed}))"
        )
        plain, left, lead = map(float, found.split())
        measured = (
            f"{plain:.4f}, and {left:.4f} after a shift; estimate at least {lead:.2g}× the error"
        )
        yield f"{seed}: {random_design(seed)[0]}", measured, "0.01 after it; 1×"
