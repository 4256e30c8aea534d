"""The paper's dipole, and what the experiments share."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import jaxmeta as jm
from jaxmeta.units import mm, um

TRAINING = np.array([30, 100, 300, 1000]) * um
DIPOLE = jm.shapes.dipole(length=9 * mm, width=0.25 * mm)


class Row(NamedTuple):
    quantity: str
    paper: str
    single: float | None
    full: float | None = None
    cause: str = ""


def single(period=10 * mm, harmonics=50):
    return jm.Sheet(DIPOLE, period=period, current="single", harmonics=harmonics)


def full(period=10 * mm):
    return jm.Sheet(DIPOLE, period=period)


def two_sided(sheet, thickness, eps_r=3.0):
    substrate = jm.Layer(thickness=thickness, eps_r=eps_r)
    return jm.Stack([substrate, sheet, substrate])


def one_sided(sheet, thickness, eps_r=3.0):
    return jm.Stack([jm.Layer(thickness=thickness, eps_r=eps_r), sheet])


def fitted_weights(sheet):
    """The four-term model, trained as in the paper."""
    stack = two_sided(sheet, TRAINING)
    return jm.models.fit_permittivity(stack, jm.models.effective_permittivity(stack)).model


def panels(rows, columns, width=4.6, height=3.5, **options):
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained", dpi=110)
    every = figure.subplots(rows, columns, **options)
    for axes in np.ravel(every):
        axes.grid(alpha=0.3)
    return figure, every


def decibels(values):
    return 20 * np.log10(np.abs(np.asarray(values)))
