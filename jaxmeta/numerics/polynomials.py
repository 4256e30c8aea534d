"""Interpolation in several variables on the box from -1 to 1, at nodes that each degree adds to."""

import math
from functools import cache
from itertools import combinations_with_replacement, count, islice

import numpy as np
from jaxtyping import Float, Int

from jaxmeta.numerics.arrays import Array, library

_CANDIDATES = 4000


def term_count(variables: int, degree: int) -> int:
    return math.comb(variables + degree, degree)


@cache
def powers_up_to(variables: int, terms: int) -> Int[np.ndarray, "term variable"]:
    """Those of the first few monomials, by rising total degree."""
    every = (
        factors
        for degree in count()
        for factors in combinations_with_replacement(range(variables), degree)
    )
    return np.array(
        [
            np.bincount(np.array(factors, int), minlength=variables)
            for factors in islice(every, terms)
        ]
    )


def monomials(
    points: Float[Array, "*point variable"], powers: np.ndarray
) -> Float[Array, "*point term"]:
    by_power = library(points).stack([points**power for power in range(powers.max() + 1)], axis=-1)
    return math.prod(
        by_power[..., variable, exponents] for variable, exponents in enumerate(powers.T)
    )


@cache
def leja_nodes(variables: int, terms: int) -> Float[np.ndarray, "node variable"]:
    """They start at the centre, and those of fewer terms are the first of these."""
    angles = np.random.default_rng(0).integers(0, 13, (_CANDIDATES, variables))
    candidates = np.vstack([np.zeros(variables), np.cos(np.pi * angles / 12).round(12)])
    columns, chosen = monomials(candidates, powers_up_to(variables, terms)), []
    for term in range(terms):
        chosen.append(int(np.abs(columns[:, term]).argmax()))
        columns = columns - np.outer(
            columns[:, term] / columns[chosen[-1], term], columns[chosen[-1]]
        )
    return candidates[chosen]
