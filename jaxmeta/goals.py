"""What `jaxmeta.optimize` can be asked for. Angles left out are those of the design."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError

__all__ = [
    "BandGap",
    "Beam",
    "CrossPolarization",
    "Focus",
    "GainMask",
    "LeastThickness",
    "Mask",
    "RadarCrossSection",
    "Resonance",
    "Target",
    "WidestBand",
]

QUANTITIES = ("transmission", "reflection", "absorption", "axial_ratio")


@dataclass(frozen=True, kw_only=True)
class _Lit:
    theta: Any = None
    phi: Any = None
    polarization: str = "te"

    def __post_init__(self) -> None:
        _checks.choice("polarization", self.polarization, ("te", "tm", "both"))
        for name in ("theta", "phi"):
            if getattr(self, name) is not None and not np.size(
                _checks.real(name, getattr(self, name))
            ):
                raise InputError(f"{name} is an empty list. Give an angle, or leave it out.")


@dataclass(frozen=True, kw_only=True)
class Resonance(_Lit):
    """The main resonance's frequency or Q, each within a relative tolerance.

    Args:
        q, q_tolerance: The loaded Q, and the share by which it may be off.
    """

    frequency: float | None = None
    q: float | None = None
    tolerance: float = 0.001
    q_tolerance: float = 0.02

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.frequency is None and self.q is None:
            raise InputError("a resonance goal needs a frequency or a q.")
        for name in ("frequency", "q", "tolerance", "q_tolerance"):
            if getattr(self, name) is not None:
                _checks.dimension(name, getattr(self, name))


@dataclass(frozen=True, kw_only=True)
class _OnCurve(_Lit):
    """Transmission and reflection are co-polarized and in dB, and absorption is a fraction.

    The axial ratio, in dB, is of the transmitted wave when lit midway between TE and TM.
    With an `order` (m, n), transmission and reflection are that order's power in both polarizations.
    """

    quantity: str
    order: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "quantity", _checks.choice("quantity", self.quantity, QUANTITIES))
        if self.order is not None:
            if np.shape(self.order) != (2,) or self.quantity not in QUANTITIES[:2]:
                raise InputError("an order is two whole numbers, for reflection or transmission.")
            order = tuple(_checks.count("order", index, -99, 99) for index in self.order)
            object.__setattr__(self, "order", order)


@dataclass(frozen=True, kw_only=True)
class _Limited(_OnCurve):
    above: float | None = None
    below: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_limits(self.above, self.below)


@dataclass(frozen=True, kw_only=True)
class Mask(_Limited):
    """Keep a quantity `above` or `below` a limit over a band, sampled at `points` while descending.

    Args:
        quantity: "transmission" or "reflection", co-polarized and in dB; "absorption", as a
            fraction; or "axial_ratio", in dB.
        order: A Floquet order (m, n), whose power is then the quantity.
        band: Its lowest and highest frequency, in hertz.
    """

    band: tuple[float, float]
    points: int = 13

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_band(self.band)
        object.__setattr__(self, "points", _checks.count("points", self.points, 2, 2001))


@dataclass(frozen=True, kw_only=True)
class WidestBand(_Limited):
    """The greatest ratio of highest to lowest frequency over which a limit holds throughout.

    Args:
        quantity: "transmission" or "reflection", co-polarized and in dB; "absorption", as a
            fraction; or "axial_ratio", in dB.
        order: A Floquet order (m, n), whose power is then the quantity.
        above, below: The limit.
    """


@dataclass(frozen=True, kw_only=True)
class Target(_OnCurve):
    """Follow `values` at each `frequency`, within a tolerance in the same unit.

    Args:
        quantity: "transmission" or "reflection", co-polarized and in dB; "absorption", as a
            fraction; or "axial_ratio", in dB.
        order: A Floquet order (m, n), whose power is then the quantity.
    """

    frequency: Any
    values: Any
    tolerance: float

    def __post_init__(self) -> None:
        super().__post_init__()
        frequency, values = (
            _checks.positive("frequency", self.frequency),
            _checks.real("values", self.values),
        )
        if np.ndim(frequency) != 1 or not len(frequency) or np.shape(frequency) != np.shape(values):
            raise InputError("a target needs a list of frequencies, and one value for each.")
        _checks.dimension("tolerance", self.tolerance)


@dataclass(frozen=True)
class LeastThickness:
    """The thinnest stack that meets the other goals."""


@dataclass(frozen=True, kw_only=True)
class BandGap:
    """No bound mode within a band. Gaps are sought over the design's frequencies."""

    band: tuple[float, float]

    def __post_init__(self) -> None:
        _check_band(self.band)


@dataclass(frozen=True, kw_only=True)
class SurfaceGoal:
    """It holds at the design's frequencies within `band`, or at them all."""

    band: tuple[float, float] | None = None
    side: str = "front"
    above: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "side", _checks.choice("side", self.side, ("front", "back")))
        if self.band is not None:
            _check_band(self.band)
        if self.above is not None:
            _checks.fixed("above", self.above)


@dataclass(frozen=True, kw_only=True)
class Beam(SurfaceGoal):
    """The greatest co-polar level in one direction. Among several, the weakest is raised.

    Args:
        band: Its lowest and highest frequency, in hertz. By default, all of the design's.
        side: "front" or "back".
        above: Limits on the level, in dB.
    """

    theta: float = 0.0
    phi: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.fixed("phi", self.phi)
        if abs(_checks.fixed("theta", self.theta)) >= np.pi / 2:
            raise InputError("a beam's theta is from its side's normal, and must be under 90 deg.")


@dataclass(frozen=True, kw_only=True)
class Focus(SurfaceGoal):
    """The greatest field at a point, in dB from 1 V/m. Its z tells the side.

    Args:
        band: Its lowest and highest frequency, in hertz. By default, all of the design's.
        above: The least level that meets it.
    """

    at: tuple[float, float, float]

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.shape(_checks.real("at", self.at)) != (3,):
            raise InputError("at needs x, y and z.")
        object.__setattr__(self, "side", "back" if self.at[2] > 0 else "front")


@dataclass(frozen=True, kw_only=True)
class _OverDirections(SurfaceGoal):
    """`theta` and `phi` are each one angle, or a range. By default they cover the whole side."""

    theta: Any = (0.0, np.pi / 2)
    phi: Any = (0.0, 2 * np.pi)
    below: float | None = None
    relative: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_limits(self.above, self.below)
        for name in ("theta", "phi"):
            ends = np.ravel(_checks.real(name, getattr(self, name)))
            if len(ends) not in (1, 2) or ends[0] > ends[-1]:
                raise InputError(f"{name} is one angle, or a lower and a higher one.")
            object.__setattr__(self, name, (float(ends[0]), float(ends[-1])))
        if self.theta[0] < 0 or self.theta[1] > np.pi / 2 + 1e-9:
            raise InputError("theta must lie from 0 to 90 deg.")


@dataclass(frozen=True, kw_only=True)
class GainMask(_OverDirections):
    """Limits on the co-polar level, in dBi or `relative` to the first beam.

    A ceiling starts `outside` this angle from each beam: by default 1.8 λ / D, over cos θ.

    Args:
        band: Its lowest and highest frequency, in hertz. By default, all of the design's.
        side: "front" or "back".
        above, below: Limits on the level, in dB.
    """

    outside: float | None = None


@dataclass(frozen=True, kw_only=True)
class CrossPolarization(_OverDirections):
    """A ceiling on the cross-polar level, in dBi or `relative` to the first beam.

    Args:
        band: Its lowest and highest frequency, in hertz. By default, all of the design's.
        side: "front" or "back".
        above, below: Limits on the level, in dB.
    """


@dataclass(frozen=True, kw_only=True)
class RadarCrossSection(_OverDirections):
    """A ceiling in both polarizations, in dBsm or `relative` to the peak of a metal plate.

    Args:
        band: Its lowest and highest frequency, in hertz. By default, all of the design's.
        side: "front" or "back".
        above, below: Limits on the level, in dB.
    """


def _check_band(band: Any) -> None:
    ends = np.ravel(_checks.positive("band", band))
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(
            "the band is reversed or incomplete. Give the lower frequency, then the higher."
        )


def _check_limits(above: float | None, below: float | None) -> None:
    limits = [_checks.fixed("the limit", x) for x in (above, below) if x is not None]
    if not limits or limits != sorted(set(limits)):
        raise InputError("give a limit to stay above, one to stay below, or both in that order.")
