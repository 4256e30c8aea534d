"""The circuit elements of an outline, from the solver. Run this module to write `elements.json` again.

The branches are modes of the static elastance and inductance matrices, S v = k² L v, within the Krylov space
of the static current. So they match the first moments of the admittance, and are smooth in the outline.
The table is kept with the package because it takes minutes to make.
"""

import json

import numpy as np
from scipy import linalg

from jaxmeta._constants import ETA_0, WAVENUMBER_PER_HERTZ
from jaxmeta.design.synthesis.elements import BRANCHES, ORDERS, TABLE, terms_at
from jaxmeta.design.synthesis.families import FAMILIES, Family
from jaxmeta.galerkin.model.matrix import higher_harmonic_matrices
from jaxmeta.galerkin.reduce.cache import reduced
from jaxmeta.numerics.arrays import with_fields
from jaxmeta.numerics.polynomials import leja_nodes, term_count
from jaxmeta.numerics.sequences import evenly_spread
from jaxmeta.solver.description.describe import describe, sketched
from jaxmeta.structure.sheet import Sheet
from jaxmeta.structure.stack import Layer, Stack

_DEGREES = {1: 5, 2: 4, 4: 3}  # By the number of features.
_FILMS = np.array([0.0, 0.0, 0.008, 0.06])  # The thickness on each side.
_FILM_DENSITY = 3.0  # Both ε and μ.
_STATIC = 0.3  # A wavenumber.
_USUAL_RESISTANCE = 0.15
_HIGHEST_STRAY = 9.0  # A wavenumber, far beyond the first grating lobe.


def polynomial_of(family: Family) -> np.ndarray:
    """(term, value): the least-squares fit to twice as many outlines as it has terms."""
    features = len(family.widest)
    terms = term_count(features, _DEGREES[features])
    shares = np.vstack([(leja_nodes(features, terms) + 1) / 2, evenly_spread(terms, features)])
    values = [solved_elements(family, outline) for outline in family.features(shares)]
    return np.linalg.lstsq(terms_at(shares, terms), values)[0]


def solved_elements(family: Family, features: np.ndarray) -> np.ndarray:
    """One outline's elements, in the form and the order that `elements_of` interpolates."""
    # The first points are static, bare and then between films. The rest teach the basis its resonances.
    wavenumber = np.append(_STATIC * np.array([1, 2, 1, 1, 2, 2]), [1.5, 3, 5.5, 3])
    thickness = np.r_[_FILMS, _FILMS[2:], np.zeros(4)]
    resistance = ETA_0 * np.append(np.full(9, 1e-9), _USUAL_RESISTANCE)
    film = Layer(thickness=thickness, eps_r=_FILM_DENSITY, mu_r=_FILM_DENSITY)
    sheet = Sheet(
        family.outline(features), period=1.0, sheet_resistance=resistance, accuracy="draft"
    )
    stack = Stack([film, sheet, film])
    (group,) = describe(stack, wavenumber / WAVENUMBER_PER_HERTZ, 0.0, 0.0).groups
    model = reduced(group.problem).fine.model
    block, matrices = model.blocks[0], higher_harmonic_matrices(model, group.problem.training)[0]

    # k X = k² L - S at two wavenumbers, for no film and then each film.
    slow, fast = (
        np.moveaxis((wavenumber * matrices.imag)[..., points], -1, 0)
        for points in ([0, 2, 3], [1, 4, 5])
    )
    inductances, elastances = (fast - slow) / (3 * _STATIC**2), (fast - 4 * slow) / 3
    squared, modes = linalg.eigh(elastances[0], inductances[0])
    squared, modes = squared[squared > _STATIC**2], modes[:, squared > _STATIC**2]
    powers = squared[:, None] ** -np.arange(1.0, family.moments + 1)
    krylov = linalg.orth((block.fundamental[0][0] @ modes)[:, None] * powers)
    squared, mixes = linalg.eigh(krylov.T * squared @ krylov)
    means = block.fundamental[0][0] @ (modes := modes @ krylov @ mixes)
    capacitances, chosen = means**2 / squared, np.arange(family.resonances)
    currents = modes[:, chosen] / means[chosen]
    between = [currents.T @ matrices @ currents for matrices in (elastances, inductances)]
    elastance, inductance = (np.diagonal(m, axis1=1, axis2=2) for m in between)
    # Layers mix the two modes of a pair of loops. Each is over the geometric mean of the two's own.
    mutual = [
        m[:, :1, -1] / np.sqrt(m[0, 0, 0] * m[0, -1, -1]) * np.ones(len(chosen)) for m in between
    ]

    # A resistive current spreads out from the edges, so it is solved for.
    lossy = np.linalg.solve(matrices[..., -1], block.fundamental[0][0])
    overlap = np.asarray(block.local[0])[0]
    loss = (lossy.conj() @ overlap @ lossy).real / abs(block.fundamental[0][0] @ lossy) ** 2
    amplitudes = [
        _lowest_amplitude(model.wavevectors, block.spectra[0][0] @ currents, axis)
        for axis in (1, 0)
    ]
    decay = np.tanh(2 * np.pi * np.outer(_FILMS[1:], ORDERS))
    modal = _FILM_DENSITY * (1 + _FILM_DENSITY * decay) / (_FILM_DENSITY + decay)
    higher = np.full(len(chosen), capacitances.sum() - capacitances[chosen].sum()) * elastance[0, 0]
    values = np.column_stack(
        [
            *np.log([elastance[0], inductance[0], np.full(len(chosen), loss)]),
            *amplitudes,
            higher,
            np.full(len(chosen), np.log(_stray_wavenumber(sheet))),
            np.linalg.solve(1 / modal, elastance / elastance[0]).T,
            np.linalg.solve(modal, inductance / inductance[0]).T,
            np.linalg.solve(1 / modal, mutual[0]).T,
            np.linalg.solve(modal, mutual[1]).T,
        ]
    )
    return np.resize(values, (BRANCHES, values.shape[1])).ravel()


def _stray_wavenumber(sheet: Sheet) -> float:
    """Of the lowest mode that has no mean current, and so is driven only at an angle."""
    wavenumber = np.array([_STATIC, 2 * _STATIC, 1.5, 2.5, 3.2, 3.8])
    stack = sketched(Stack([with_fields(sheet, sheet_resistance=1e-6)]))
    (group,) = describe(stack, wavenumber / WAVENUMBER_PER_HERTZ, 0.6, 0.0).groups
    model, static = (
        reduced(group.problem.tightened(0.01)).fine.model,
        group.problem.training[np.array([0, 2])],
    )
    matrices = higher_harmonic_matrices(
        model, with_fields(static, transverse=0 * static.transverse)
    )
    lowest = _HIGHEST_STRAY**2
    for block, matrix in zip(model.blocks, matrices, strict=True):
        slow, fast = np.moveaxis(static.wavenumber * matrix.imag, -1, 0)
        squared, modes = linalg.eigh((fast - 4 * slow) / 3, (fast - slow) / (3 * _STATIC**2))
        means = np.abs(block.fundamental[0][0] @ modes)
        lowest = squared[(squared > 1) & (means < 0.05 * means.max())].min(initial=lowest)
    return float(np.sqrt(lowest))


def _lowest_amplitude(wavevectors: np.ndarray, spectra: np.ndarray, axis: int) -> np.ndarray:
    """J̃_x of each branch, at the lowest harmonic along an axis. Symmetry makes it real."""
    lowest = np.linalg.norm(np.abs(wavevectors) - 2 * np.pi * np.eye(2)[axis], axis=1).argmin()
    return spectra[lowest].real


if __name__ == "__main__":
    rows = (f'"{f.names[0]}": {json.dumps(polynomial_of(f).round(5).tolist())}' for f in FAMILIES)
    TABLE.write_text("{\n" + ",\n".join(rows) + "\n}\n")
