"""The circuit elements of each family of outlines, as polynomials that were fitted to the solver.

A sheet of metal is Foster's form of the paper's circuit. In parallel it has a series branch

    Z = S / (jk ε_eff) + jk L

for each resonance, and a capacitance for all the higher ones. Its loss is in series with them all. Lengths
are in periods, and impedances in units of η₀.
"""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmeta.design.synthesis.families import Family
from jaxmeta.numerics.polynomials import monomials, powers_up_to

ORDERS = np.array([1.0, 4.0, 20.0])  # The paper's approximating orders, for ε_eff.
BRANCHES = 2
TABLE = Path(__file__).with_suffix(".json")  # `tabulation` writes it.


class Elements(NamedTuple):
    elastance: Float[np.ndarray, "row branch"]
    inductance: Float[np.ndarray, "row branch"]
    # J̃ at the lowest TE and TM harmonics, over that of the fundamental.
    te_amplitude: Float[np.ndarray, "row branch"]
    tm_amplitude: Float[np.ndarray, "row branch"]
    # The paper's b_k: each order's share of the elastance, and likewise of the inductance.
    electric_weights: Float[np.ndarray, "row branch order"]
    magnetic_weights: Float[np.ndarray, "row branch order"]
    # The same between two branches, over the geometric mean of theirs. These sum to zero.
    mutual_electric_weights: Float[np.ndarray, "row order"]
    mutual_magnetic_weights: Float[np.ndarray, "row order"]
    higher_capacitance: Float[np.ndarray, " row"]
    resistance: Float[np.ndarray, " row"]  # For a sheet resistance of 1.
    stray_wavenumber: Float[
        np.ndarray, " row"
    ]  # Of a sharp resonance that is driven only at an angle.


def elements_of(family: Family, features: Float[np.ndarray, "row feature"]) -> Elements:
    coefficients = _table()[family.names[0]]
    values = terms_at(family.shares(features), len(coefficients)) @ coefficients
    values = values.reshape(len(features), BRANCHES, -1)
    *logarithms, te, tm, higher, stray = np.moveaxis(values[..., :7], -1, 0)
    elastance, inductance, resistance = np.exp(logarithms)
    electric, magnetic, *mutual = np.split(values[..., 7:], 4, axis=-1)
    capacitance = np.abs(higher[:, 0]) / elastance[:, 0]
    return Elements(
        elastance,
        inductance,
        te,
        tm,
        electric,
        magnetic,
        mutual[0][:, 0],
        mutual[1][:, 0],
        capacitance,
        resistance[:, 0],
        np.exp(stray[:, 0]),
    )


def terms_at(shares: Float[np.ndarray, "row feature"], count: int) -> Float[np.ndarray, "row term"]:
    return monomials(2 * shares - 1, powers_up_to(shares.shape[1], count))


@cache
def _table() -> dict[str, Float[np.ndarray, "term value"]]:
    return {name: np.array(rows) for name, rows in json.loads(TABLE.read_text()).items()}
