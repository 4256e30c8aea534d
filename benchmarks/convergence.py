"""Those random designs, against `fine`. It takes half an hour and 7 GB"""

import warnings

import numpy as np

import jaxmeta as jm
from benchmarks.designs import COLD, COUNT, random_design
from benchmarks.timing import in_new_process
from jaxmeta.solver.description.describe import at_accuracy


def at_fine(seed):
    design = random_design(seed)[1]
    stack = at_accuracy(design.stack, "fine")
    return np.asarray(jm.solve(stack, design.frequency, theta=design.theta, phi=design.phi).s)


def distance_from(fine, seed):
    """The largest error in S: as it is, and once each frequency may move by 0.1%."""
    design = random_design(seed)[1]

    def s_at(frequency):
        with warnings.catch_warnings(action="ignore"):
            return jm.solve(design.stack, frequency, theta=design.theta, phi=design.phi).s

    plain = np.abs(s_at(design.frequency) - fine).max(axis=(1, 2))
    off = plain > 0.004
    near = design.frequency[off] * (1 + np.linspace(-1e-3, 1e-3, 101)[:, None])
    # With the band's ends, so that the same preparation serves.
    moved = s_at(np.append(design.frequency[[0, -1]], near))[2:].reshape(*near.shape, 4, 4)
    left = np.abs(moved - fine[off]).max(axis=(2, 3)).min(axis=0)
    return plain.max(), np.append(left, plain[~off]).max()


def rows():
    for seed in range(COUNT):
        _, errors, _ = in_new_process(
            f"{COLD}from benchmarks.convergence import *\n"
            f"print(*distance_from(at_fine({seed}), {seed}))"
        )
        plain, left = map(float, errors.split())
        measured = f"{plain:.4f}, and {left:.4f} after a shift of up to 0.1%"
        yield f"{seed}: {random_design(seed)[0]}", measured, "0.01 after it"
