"""A patterned sheet, solved full-wave or with the paper's single current profile."""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np

from jaxmeta import _checks
from jaxmeta._errors import InputError
from jaxmeta.galerkin.blend import Blend
from jaxmeta.galerkin.prepare import Request
from jaxmeta.numerics.arrays import Array, library
from jaxmeta.numerics.trees import with_fields
from jaxmeta.shapes import Shape
from jaxmeta.structure.accuracy import ACCURACIES, LEAST_REACH, Reach
from jaxmeta.structure.constants import MU_0
from jaxmeta.structure.lattice import Lattice
from jaxmeta.structure.pattern import Pattern, place
from jaxmeta.structure.profile import CurrentProfile
from jaxmeta.structure.stack import Surface

MAX_HARMONICS = 1000


class Sheet(Surface):
    """A periodic pattern of zero thickness. Its geometry is prepared once, when first solved.

    Args:
        shape: An outline from `jaxmeta.shapes`, or a `CurrentProfile`.
        period: One length, or two for the first and second lattice vectors.
        lattice_angle: From the first vector, which lies along x, to the second.
        aperture: Whether the shape is a hole in a metal sheet.
        sheet_resistance: Of the metal, in ohms per square.
        conductivity: Of the metal in S/m, for skin-effect loss in a foil of `metal_thickness`.
        accuracy: "draft", "default" or "fine".
        current: "full", or "single" for the paper's one fixed profile on a dipole.
        harmonics: Cuts a single profile's sum at |m|, |n| ≤ harmonics.
        reach: The largest period in wavelengths that a traced solve must cover: one number for
            the densest medium, or a pair that adds the period times sin θ in the front medium.
    """

    sheet_resistance: Array
    conductivity: Array
    metal_thickness: Array
    _blend: Blend | None = eqx.field(repr=False)
    accuracy: str = eqx.field(static=True)
    _pattern: Pattern = eqx.field(static=True, repr=False)
    _shape: Shape = eqx.field(static=True, repr=False)
    _reach: Reach | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        shape: Shape | CurrentProfile,
        *,
        period: Any,
        aperture: bool = False,
        sheet_resistance: Any = 0.0,
        conductivity: Any = None,
        metal_thickness: Any = 35e-6,
        lattice_angle: float = math.pi / 2,
        accuracy: str = "default",
        current: str = "full",
        harmonics: int | None = None,
        reach: Any = None,
        name: str | None = None,
    ) -> None:
        self.name, self._blend = name, None
        self.lattice = Lattice.checked(period, lattice_angle)
        self.accuracy = _checks.choice("accuracy", accuracy, ACCURACIES)
        self._reach = _checked_reach(reach)
        # Perfect metal has no resistance among its leaves, so that tracing cannot make it lossy.
        resistance = _checks.non_negative("sheet_resistance", sheet_resistance)
        self.sheet_resistance = (
            resistance if _checks.is_traced(resistance) or np.any(resistance) else None
        )
        self.conductivity = self.metal_thickness = None
        if conductivity is not None:
            self.conductivity = _checks.positive("conductivity", conductivity)
            self.metal_thickness = _checks.positive("metal_thickness", metal_thickness)
        if not isinstance(aperture, bool | np.bool_):
            raise InputError(f"aperture must be true or false, not {aperture!r}.")
        if harmonics is not None:
            harmonics = _checks.count("harmonics", harmonics, 1, MAX_HARMONICS)

        single = _checks.choice("current", current, ("full", "single")) == "single"
        samples = None
        if isinstance(shape, CurrentProfile):
            samples, harmonics = shape._on_lattice(self.lattice, harmonics)
            shape, single = shape._support(), True
        self._shape = shape
        self._pattern = Pattern(
            outline=place(shape, self.lattice),
            lattice=self.lattice.normalized(),
            aperture=bool(aperture),
            lossy=self.sheet_resistance is not None or conductivity is not None,
            single=single,
            harmonics=harmonics,
            samples=samples,
        )
        _check_buildable(
            Request((self._pattern,), self.accuracy, self._reach or Reach(), oblique=False)
        )

    @property
    def aperture(self) -> bool:
        return self._pattern.aperture

    def _redrawn(self, dimensions: dict[str, float]) -> "Sheet":
        """The same sheet with new dimensions of its shape, or a new `period`."""
        dimensions, lattice = dict(dimensions), self.lattice
        if "period" in dimensions:
            first = dimensions.pop("period")
            lattice = Lattice.checked(
                (first, first * lattice.second / lattice.first), lattice.angle
            )
        shape = self._shape._resized(dimensions) if dimensions else self._shape
        pattern = replace(self._pattern, outline=place(shape, lattice))
        return with_fields(self, lattice=lattice, _shape=shape, _pattern=pattern)

    def _surface_impedance(self, frequency: Array) -> Array:
        """In ohms per square, or None for perfect metal. A foil conducts on both of its faces."""
        if self.conductivity is None:
            return None if self.sheet_resistance is None else self.sheet_resistance + 0j
        xp = library(self, frequency)
        gamma = (1 + 1j) * xp.sqrt(np.pi * frequency * MU_0 * self.conductivity)
        through = xp.exp(-gamma * self.metal_thickness)
        foil = gamma / (2 * self.conductivity) * (1 + through) / (1 - through)
        return foil if self.sheet_resistance is None else foil + self.sheet_resistance


def _checked_reach(reach: Any) -> Reach | None:
    if reach is None:
        return None
    sizes = [_checks.dimension("reach", size) for size in np.atleast_1d(reach)]
    if len(sizes) not in (1, 2):
        raise InputError("reach must be one number or two.")
    return LEAST_REACH.covering(sizes[0], sizes[1] if len(sizes) == 2 else sizes[0] / 3)


def _check_buildable(request: Request) -> None:
    pattern = request.patterns[0]
    if pattern.harmonics and not pattern.single:
        raise InputError('harmonics cuts the sum of a single profile. Add current = "single".')
    if pattern.single and (pattern.lossy or pattern.aperture):
        raise InputError(
            'a single profile is for perfect metal. Remove current = "single" to solve an '
            "aperture or a lossy sheet."
        )
    if pattern.single and pattern.samples is None and pattern.rectangle is None:
        raise InputError(
            'current = "single" is the profile of a separate dipole along y on a rectangular '
            "lattice. Remove it, or give a sampled current."
        )
    if not pattern.single and (pattern.lossy or pattern.rectangle is None):
        from jaxmeta.structure.meshing.mesh import triangulate

        triangulate(pattern, *request.mesh_settings())
