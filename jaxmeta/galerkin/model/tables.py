"""What a reduced model holds: tables of geometry, which the layers' kernels later multiply."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Complex, Float, Inexact

from jaxmeta.numerics.arrays import Array


@dataclass(frozen=True)
class UnknownKind:
    """What one set of unknowns is.

    Thin metal has one set. Thick metal has two faces and two sets: the fields on its faces where those
    are alike (parity 1), and where they are opposite (parity -1).
    """

    magnetic: bool
    lossy: bool
    loads: int
    parity: int = 0
    decays: tuple[float, ...] = ()  # The σ of the terms 1 / (k_c² + σ²) in a thick hole's kernel.
    half_waves: tuple[int, ...] = ()  # Those through thick metal that are corrected for the angle.


class UnknownSet(NamedTuple):
    kind: UnknownKind
    sheet: int  # Counted among the coupled sheets, as the faces are.
    faces: tuple[tuple[int, int], ...]  # Those that it lies on, each with its sign.


class ViaSite(NamedTuple):
    """What is fixed about a via. Its own numbers may differ from point to point."""

    landings: tuple[int, ...]  # The faces that it is joined to. One past the last is the ground.
    box: tuple[tuple[float, float], tuple[float, float]]  # The x and the y that it stays within.
    disc: float  # The radius over which its charge is spread where it lands.


class ViaBasis(NamedTuple):
    sites: tuple[ViaSite, ...]
    cosines: int  # Along a via, in each layer.
    last_wavenumber: float  # Where the listed harmonics end.
    area: float  # Of the cell.


class HoleModes(NamedTuple):
    """A thick hole's smoothest TE or TM potentials, and their terms in 1, jκx and jκy."""

    sources: Float[Array, "3 potential p"]
    stiffness: Float[Array, "3 potential potential"]
    mass: Float[Array, "potential potential"]


class SymmetryBlock(eqx.Module):
    """Reduced basis vectors that couple to one another. A mirror gives one block for each axis."""

    tables: tuple[Inexact[Array, "term p q"], ...]  # For each pair of sets. Real if κ = 0.
    # The rest are for each set. A spectrum is that of J, or in an aperture that of E.
    spectra: tuple[Complex[Array, "2 harmonic p"], ...]
    local: tuple[Inexact[Array, "term p p"] | None, ...]
    hole_modes: tuple[tuple[HoleModes, ...] | None, ...]
    is_padding: Float[Array, " p"]  # 1 for each vector that only fills the tables up to their size.
    axes: tuple[int, ...] = eqx.field(static=True)  # Of the incident fields that drive it.

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(spectrum.shape[-1] for spectrum in self.spectra)

    @property
    def fundamental(self) -> list[Float[Array, "axis p"]]:
        """For each set, its mean along the block's axes."""
        return [spectrum[self.axes[0] : self.axes[-1] + 1, 0].real for spectrum in self.spectra]


class ReducedModel(eqx.Module):
    """Coupled sheets on one lattice, ready to be evaluated."""

    nodes: Float[Array, "node 2"]  # The G at which the far harmonics' kernel is sampled.
    follows_angle: Float[Array, " node"]  # 1 where that is at G + κ, and 0 in the tail.
    directions: Float[Array, "direction 2"]  # Those of the monomials in κ.
    # The G of the spectra: the fundamental, and one of each ± pair. Vias need more than the near ones.
    wavevectors: Float[Array, "harmonic 2"]
    blocks: tuple[SymmetryBlock, ...]
    near: int = eqx.field(static=True)  # The number of near pairs.
    sets: tuple[UnknownSet, ...] = eqx.field(static=True)
    is_twinned: bool = eqx.field(static=True)  # Whether the block for x serves for y too.
    vias: ViaBasis | None = eqx.field(static=True)

    @property
    def is_oblique(self) -> bool:
        return len(self.directions) > 0

    @property
    def apertures(self) -> tuple[bool, ...]:
        """For each face, whether its unknown is a field. There are as many faces as sets."""
        return tuple(unknowns.kind.magnetic for unknowns in self.sets)


def pairs_among(count: int) -> list[tuple[int, int]]:
    """Each (a, b) with a ≤ b, in the order of a block's tables."""
    return list(combinations_with_replacement(range(count), 2))
