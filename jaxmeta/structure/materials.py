"""Materials whose permittivity or permeability varies with frequency."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.files.quantities import show
from jaxmeta.numerics.arrays import Array, is_traced, known_value, library


class Table(eqx.Module):
    """Arrays along frequency, which all the stacks of a batch share."""


class Material(eqx.Module):
    """What a layer's `material` takes, and its `mu_material`, which reads the same law as μ."""

    @abc.abstractmethod
    def permittivity(self, frequency: Array) -> Array:
        """The complex relative permittivity at a frequency in hertz."""


class Dispersion(Material):
    """A closed form, each of whose fields is a named number."""

    at_infinity: Array
    frequency: Array


class Debye(Dispersion):
    """A relaxation: at_infinity + strength / (1 + jf / frequency), where frequency is 1 / 2πτ."""

    strength: Array

    def __init__(self, *, strength: Any, frequency: Any, at_infinity: Any = 1.0) -> None:
        self.at_infinity = _checks.positive("at_infinity", at_infinity)
        self.strength = _checks.non_negative("strength", strength)
        self.frequency = _checks.positive("frequency", frequency)

    def permittivity(self, frequency: Array) -> Array:
        return self.at_infinity + self.strength / (1 + 1j * frequency / self.frequency)


class Lorentz(Dispersion):
    """A resonance: at_infinity + strength f₀² / (f₀² - f² + j f damping), all in hertz."""

    strength: Array
    damping: Array

    def __init__(
        self, *, strength: Any, frequency: Any, damping: Any, at_infinity: Any = 1.0
    ) -> None:
        self.at_infinity = _checks.positive("at_infinity", at_infinity)
        self.strength = _checks.non_negative("strength", strength)
        self.frequency = _checks.positive("frequency", frequency)
        self.damping = _checks.positive("damping", damping)

    def permittivity(self, frequency: Array) -> Array:
        x = frequency / self.frequency
        return self.at_infinity + self.strength / (1 - x * (x - 1j * self.damping / self.frequency))


class Drude(Dispersion):
    """A plasma: at_infinity - f_p² / (f² - j f damping), where `frequency` is f_p, in hertz."""

    damping: Array

    def __init__(self, *, frequency: Any, damping: Any, at_infinity: Any = 1.0) -> None:
        self.at_infinity = _checks.positive("at_infinity", at_infinity)
        self.frequency = _checks.positive("frequency", frequency)
        self.damping = _checks.positive("damping", damping)

    def permittivity(self, frequency: Array) -> Array:
        x = frequency / self.frequency
        return self.at_infinity - 1 / (x * (x - 1j * self.damping / self.frequency))


class WidebandDebye(Material):
    """The causal Djordjevic-Sarkar model through a data sheet's values at one frequency.

    Relaxations are spread evenly in log frequency from `low` to `high`, so that the loss tangent
    is nearly flat between them and the permittivity falls slowly.

    Args:
        eps_r, tan_delta: The data sheet's values, at `frequency` in hertz.
    """

    eps_r: Array
    tan_delta: Array
    frequency: Array
    low: Array
    high: Array

    def __init__(
        self, *, eps_r: Any, tan_delta: Any, frequency: Any, low: Any = 1e3, high: Any = 1e12
    ) -> None:
        self.eps_r = _checks.positive("eps_r", eps_r)
        self.tan_delta = _checks.non_negative("tan_delta", tan_delta)
        self.frequency = _checks.positive("frequency", frequency)
        self.low = _checks.positive("low", low)
        self.high = _checks.positive("high", high)
        if is_traced(self):
            return
        if np.any(self.low >= self.frequency) or np.any(self.frequency >= self.high):
            raise InputError("the data sheet's frequency must lie between low and high.")
        if np.any(self._strength_and_limit()[1] <= 0):
            raise InputError(
                "tan_delta is too large for a wideband Debye material: its permittivity would "
                "turn negative at high frequency. Lower `high`, or use a table."
            )

    def _relaxation(self, frequency: Array) -> Array:
        ratio = (self.high + 1j * frequency) / (self.low + 1j * frequency)
        return library(ratio).log(ratio)

    def _strength_and_limit(self) -> tuple[Array, Array]:
        measured = self._relaxation(self.frequency)
        strength = -self.eps_r * self.tan_delta / measured.imag
        return strength, self.eps_r - strength * measured.real

    def permittivity(self, frequency: Array) -> Array:
        strength, limit = self._strength_and_limit()
        return limit + strength * self._relaxation(frequency)


class MaterialTable(Material, Table):
    """Values at listed frequencies, interpolated linearly and never extrapolated.

    A metal has a negative `eps_r`, and then its `tan_delta` is negative too.

    Args:
        frequency: Two or more, in hertz.
        eps_r, tan_delta, mu_r, tan_delta_m: A value for each frequency, or one for all.
    """

    eps_r: Array
    tan_delta: Array
    frequency: Array
    mu_r: Array | None
    tan_delta_m: Array | None

    def __init__(
        self,
        *,
        frequency: Any,
        eps_r: Any,
        tan_delta: Any = 0.0,
        mu_r: Any = None,
        tan_delta_m: Any = None,
    ) -> None:
        frequency = _checks.positive("frequency", frequency)
        columns = [_checks.real("eps_r", eps_r), _checks.real("tan_delta", tan_delta)]
        if not _is_metal(*columns):
            _checks.positive("eps_r", eps_r), _checks.non_negative("tan_delta", tan_delta)
        if mu_r is not None or tan_delta_m is not None:
            columns.append(_checks.positive("mu_r", 1.0 if mu_r is None else mu_r))
            loss = 0.0 if tan_delta_m is None else tan_delta_m
            columns.append(_checks.non_negative("tan_delta_m", loss))
        if np.ndim(frequency) != 1 or len(frequency) < 2:
            raise InputError("a material table needs a list of two or more frequencies.")
        if set(map(np.shape, columns)) - {(), frequency.shape}:
            raise InputError("a material table needs one eps_r and tan_delta for each frequency.")
        order = library(frequency).argsort(frequency)
        self.frequency = frequency[order]
        self.eps_r, self.tan_delta, *magnetic = ((v * np.ones(len(order)))[order] for v in columns)
        self.mu_r, self.tan_delta_m = magnetic or (None, None)
        known = known_value(self.frequency)
        if known is not None and (np.diff(known) == 0).any():
            raise InputError("a material table lists a frequency twice. Remove one row.")

    def permittivity(self, frequency: Array) -> Array:
        return self._lossy(frequency, self.eps_r, self.tan_delta)

    def permeability(self, frequency: Array) -> Array:
        """The relative permeability at a frequency in hertz."""
        if self.mu_r is None:
            return 1.0
        return self._lossy(frequency, self.mu_r, self.tan_delta_m)

    def _lossy(self, frequency: Array, *columns: Array) -> Array:
        what, loss = "the material's table", columns[0] * columns[1]
        real, tangent, loss = interpolated(what, frequency, self.frequency, (*columns, loss))
        # Where ε changes sign, as a metal's does, its loss tangent passes through infinity.
        return real - 1j * library(real).where((columns[0] < 0).any(), loss, real * tangent)


def _is_metal(eps_r: Array, tan_delta: Array) -> bool:
    """Whether ε is negative in some rows, and is lossy in all."""
    if is_traced((eps_r, tan_delta)) or np.shape(eps_r) != np.shape(tan_delta):
        return False
    return bool(
        np.any(eps_r < 0) and np.all(np.where(eps_r > 0, tan_delta >= 0, eps_r * tan_delta > 0))
    )


def interpolated(
    what: str, frequency: Array, listed: Array, columns: Sequence[Array]
) -> list[Array]:
    """Linearly, and never beyond the list: that is an error, or NaN under a trace."""
    xp = library(frequency, listed, columns)
    outside = (frequency < listed[0] * (1 - 1e-12)) | (frequency > listed[-1] * (1 + 1e-12))
    if not is_traced(outside) and np.any(outside):
        asked, covered = known_value(frequency), known_value(listed)
        assert asked is not None and covered is not None
        raise InputError(
            f"{show(asked[np.asarray(outside)].flat[0], 'Hz', 6)} is outside {what}, "
            f"{show(covered[0], 'Hz', 6)} to {show(covered[-1], 'Hz', 6)}. Extend it or narrow the band."
        )
    return [xp.where(outside, np.nan, xp.interp(frequency, listed, values)) for values in columns]
