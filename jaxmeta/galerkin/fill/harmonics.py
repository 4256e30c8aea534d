"""The Floquet harmonics that are summed one by one.

*Near* harmonics may propagate or be guided, and keep their exact kernel. *Far* ones have a smooth kernel,
which is interpolated. The *tail* is all those beyond the list, and is summed in closed form.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Float, Int

from jaxmeta.galerkin.problem import Problem
from jaxmeta.structure.lattice import Lattice


@dataclass(frozen=True)
class Harmonics:
    """The fundamental, and then one of each set that symmetry makes alike, by rising wavenumber."""

    lattice: Lattice
    tail_start: float
    box: int | None  # Cuts the sum at |m|, |n| ≤ box, with no tail.
    is_mirrored: bool  # Whether a harmonic stands for its mirror image as well as for -G.

    @cached_property
    def orders(self) -> Int[np.ndarray, "harmonic 2"]:
        lattice = self.lattice
        orders = lattice.orders(box=self.box) if self.box else lattice.orders(self.tail_start)
        return orders[orders.prod(axis=1) >= 0] if self.is_mirrored else orders

    @cached_property
    def wavevectors(self) -> Float[np.ndarray, "harmonic 2"]:
        return self.orders @ self.lattice.reciprocal

    @cached_property
    def wavenumbers(self) -> Float[np.ndarray, " harmonic"]:
        return np.linalg.norm(self.wavevectors, axis=1)

    @cached_property
    def pairs(self) -> Float[np.ndarray, " harmonic"]:
        """How many pairs ±G each stands for. The fundamental is its own opposite, and so is half of one."""
        images = 1 + self.is_mirrored * self.orders.all(axis=1)
        return np.where(self.orders.any(axis=1), images, 0.5)

    def count_below(self, wavenumber: float) -> int:
        return int(np.searchsorted(self.wavenumbers, wavenumber))


def harmonics_of(problem: Problem) -> Harmonics:
    is_mirrored = bool(set(problem.fixed_mirrors) & set(problem.basis_mirrors))
    box = problem.patterns[0].harmonics
    return _shared_harmonics(problem.lattice, problem.tail_start, box, is_mirrored)


_shared_harmonics = lru_cache(maxsize=8)(Harmonics)


def near_orders(problem: Problem) -> Int[np.ndarray, "harmonic 2"]:
    """The fundamental, and one of each pair ±G among the near harmonics."""
    return _orders_within(problem, problem.near_limit)


def kept_orders(problem: Problem) -> Int[np.ndarray, "harmonic 2"]:
    """Those at which a model keeps the spectra. They start with the near ones."""
    needed = problem.tail_start if problem.vias else problem.near_limit
    return _orders_within(problem, max(needed, problem.listed))


def _orders_within(problem: Problem, wavenumber: float) -> Int[np.ndarray, "harmonic 2"]:
    orders = problem.lattice.orders(wavenumber)
    return orders[np.abs(orders).max(axis=1) <= (problem.patterns[0].harmonics or math.inf)]
