"""What a design may change, and how far a made part strays from it."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError, located
from jaxmeta.numerics.arrays import Array, library
from jaxmeta.structure.laminates import Laminate
from jaxmeta.structure.parameters import Parameter, find, find_all, with_values
from jaxmeta.structure.stack import Stack

_WORST_CASE_SIGMAS = 3
_MOST_TOLERANCES = 8


@dataclass(frozen=True, kw_only=True)
class Tolerance:
    """A spread about a number's value: normal with `sigma`, or uniform `within` ± that much.

    Args:
        relative: Whether that size is a share of the value, and not in its SI unit.
    """

    sigma: float | None = None
    within: float | None = None
    relative: bool = False

    def __post_init__(self) -> None:
        if (self.sigma is None) == (self.within is None):
            raise InputError("a tolerance needs either sigma or within.")
        _checks.dimension("the tolerance", self.within if self.sigma is None else self.sigma)


def worst_deviation(spread: Tolerance, value: Array) -> Array:
    """For a normal spread that is three standard deviations."""
    extent = spread.within if spread.sigma is None else _WORST_CASE_SIGMAS * spread.sigma
    return extent * abs(value) if spread.relative else extent


def spreads_of(stack: Stack, tolerances: Mapping[str, Tolerance]) -> dict[str, Tolerance]:
    if len(tolerances) > _MOST_TOLERANCES:
        raise InputError(f"the worst case takes up to {_MOST_TOLERANCES} tolerances.")
    names = (parameter.name for parameter in find_all(stack, tolerances))
    return dict(zip(names, tolerances.values(), strict=True))


def at_corners(stack: Stack, spreads: Mapping[str, Tolerance]) -> Stack:
    """With every combination of the worst deviations, in arrays of the shape (corner, 1)."""
    signs, corners = np.array(list(itertools.product((-1, 1), repeat=len(spreads)))), {}
    for sign, (name, spread) in zip(signs.T, spreads.items(), strict=True):
        parameter = find(stack, name)
        values = parameter.value + sign[:, None] * worst_deviation(spread, parameter.value)
        corners[name] = (
            values if parameter.may_be_negative else library(values).maximum(values, 1e-18)
        )
    return with_values(stack, corners)


def distribution(spread: Tolerance, value: float) -> Any:
    from scipy import stats

    extent = worst_deviation(spread, value) or 1e-300
    if spread.sigma is None:
        return stats.uniform(value - extent, 2 * extent)
    return stats.norm(value, extent / _WORST_CASE_SIGMAS)


@dataclass(frozen=True)
class Range:
    """A free number, mapped from 0 to 1: by its logarithm if its bounds are far apart."""

    parameter: Parameter
    low: float
    high: float
    stays_linear: bool = False

    @property
    def _is_logarithmic(self) -> bool:
        return not self.stays_linear and self.low > 0 and self.high > 4 * self.low

    def value(self, position: Array) -> Array:
        if self._is_logarithmic:
            return self.low * library(position).exp(position * np.log(self.high / self.low))
        return self.low + position * (self.high - self.low)

    def position(self, value: float) -> float:
        value = float(np.clip(value, self.low, self.high))
        if self._is_logarithmic:
            return float(np.log(value / self.low) / np.log(self.high / self.low))
        return (value - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Stock:
    """A layer's choices: a laminate's name for each row of thickness, eps_r and tan_delta."""

    owner: str
    parameters: list[Parameter]
    laminates: list[str]
    rows: np.ndarray

    def nearest(self, values: Sequence[float]) -> int:
        return int((np.abs(self.rows - values) / (np.abs(values) + 1e-12)).sum(axis=1).argmin())


def read_space(stack: Stack, variables: Mapping[str, Any]) -> tuple[list[Range], list[Stock]]:
    """Each variable is (low, high) for a number, or a list of laminates for a layer."""
    ranges, stocks = [], []
    for name, allowed in variables.items():
        if (
            isinstance(allowed, Sequence)
            and allowed
            and all(isinstance(x, Laminate) for x in allowed)
        ):
            stocks.append(_stock(stack, name, allowed))
            continue
        parameter = find(stack, name)
        ranges.append(Range(parameter, *parameter.checked_bounds(allowed, name)))
    find_all(
        stack, [r.parameter.name for r in ranges] + [p.name for s in stocks for p in s.parameters]
    )
    return ranges, stocks


def _stock(stack: Stack, owner: str, laminates: Sequence[Laminate]) -> Stock:
    fields = ("thickness", "eps_r", "tan_delta")
    parameters = [
        find(stack, ",".join(f"{part}.{field}" for part in owner.split(","))) for field in fields
    ]
    names, rows = [], []
    for laminate in laminates:
        with located(f"laminate {laminate.name!r}"):
            if not np.size(laminate.thicknesses):
                raise InputError("it has no thickness. List those in stock.")
            for thickness in np.ravel(laminate.thicknesses):
                row = thickness, laminate.eps_r, laminate.tan_delta
                rows.append([p.checked(value) for p, value in zip(parameters, row, strict=True)])
                names.append(laminate.name)
    return Stock(owner, parameters, names, np.array(rows))
