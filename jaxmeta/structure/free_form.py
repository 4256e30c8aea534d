"""A pattern that has not been drawn yet, and the rules that it must obey."""

import math
from dataclasses import dataclass

from jaxmeta import _checks
from jaxmeta._errors import InputError, warn
from jaxmeta.files.quantities import show
from jaxmeta.structure.lattice import Lattice

SYMMETRIES = ("square", "mirror", "rotation", "none")
MOST_PIXELS = 64
_FEWEST_PIXELS = 4
_NEARLY_A_PIXEL = 0.75


@dataclass(frozen=True)
class FreeForm:
    pixels: int
    symmetry: str
    min_feature: float | None

    @classmethod
    def checked(cls, pixels: int, symmetry: str, min_feature: float | None) -> "FreeForm":
        return cls(
            _checks.count("pixels", pixels, _FEWEST_PIXELS, MOST_PIXELS),
            _checks.choice("symmetry", symmetry, SYMMETRIES),
            None if min_feature is None else _checks.dimension("min_feature", min_feature),
        )

    def finest_grid(self, lattice: Lattice) -> int:
        """The most pixels across at which one pixel is still a legal trace or gap."""
        if self.min_feature is None:
            return self.pixels
        narrowest = min(lattice.first, lattice.second)
        return min(self.pixels, math.floor(narrowest / self.min_feature + 1e-9))

    def check_against(self, lattice: Lattice) -> None:
        if not lattice.is_rectangular:
            raise InputError("a free-form pattern needs a rectangular lattice. Remove its angle.")
        if self.symmetry == "square" and not math.isclose(lattice.first, lattice.second):
            raise InputError('symmetry "square" needs equal periods. Use "mirror".')
        if self.min_feature is None:
            return
        if self.finest_grid(lattice) < _FEWEST_PIXELS:
            raise InputError("min_feature is over a quarter of the period. Check its unit.")
        pixel = min(lattice.first, lattice.second) / self.pixels
        finer = (
            f"min_feature, {show(self.min_feature, 'm')}, is finer than a pixel, "
            f"{show(pixel, 'm', 3)}."
        )
        if self.min_feature < _NEARLY_A_PIXEL * pixel:
            raise InputError(f"{finer} Raise it, or give more pixels, up to {MOST_PIXELS}.")
        if self.min_feature < pixel * (1 - 1e-9):
            warn(f"The {finer} No trace or gap will be narrower than the pixel.")
