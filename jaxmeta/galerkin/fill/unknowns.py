"""One set of a sheet's unknowns on its whole basis, and combinations of them.

Symmetry leaves a block only some of the basis. Its *coordinates* count those functions, region by region
and parity by parity, and mean the same on a basis whose nodes have moved.
"""

from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import sparse

from jaxmeta.galerkin.discretize.basis import CURL, DIVERGENCE, Basis, X, Y, of_parity
from jaxmeta.galerkin.discretize.rwg import RWGBasis
from jaxmeta.galerkin.fill.harmonics import Harmonics
from jaxmeta.galerkin.fill.local_terms import LocalTerms
from jaxmeta.galerkin.model.tables import UnknownKind
from jaxmeta.galerkin.problem import Axes
from jaxmeta.numerics.threads import computed_once


class BlockSymmetry(NamedTuple):
    mirrors: Axes  # Of the basis.
    fixed: Axes  # Those among them that the incident wave keeps.
    axes: Axes  # Of the fields that drive the block.

    @property
    def parities(self) -> list[tuple[int, ...]]:
        """What each mirror multiplies J or E by, for each class of function that the block holds."""
        choices = (
            ((-1,) if (axis,) == self.axes else (1,)) if axis in self.fixed else (1, -1)
            for axis in self.mirrors
        )
        return list(product(*choices))

    def embeddings(self, basis: Basis, magnetic: bool, among: np.ndarray) -> list[Any]:
        """For each parity, a map to the basis's coefficients. A mirror reverses z × M against M."""
        mirrors = [basis.mirror(axis) for axis in self.mirrors]
        flip = -1 if magnetic else 1
        return [
            of_parity(mirrors, tuple(flip * s for s in signs), among) for signs in self.parities
        ]


class Region(NamedTuple):
    """Coordinates that have one kind of energy."""

    embeddings: list[Any]  # One for each parity.
    # Where one local term outweighs the harmonics: its matrix, and its weight's name and row.
    dominant: tuple[sparse.sparray, str, int] | None = None

    @property
    def size(self) -> int:
        return sum(embedding.shape[1] for embedding in self.embeddings)


@dataclass(eq=False)
class Unknowns:
    kind: UnknownKind
    basis: Basis
    harmonics: Harmonics
    symmetry: BlockSymmetry
    regions: list[Region]
    local: dict[str, LocalTerms] = field(default_factory=dict)  # In the order of `local_weights`.
    hole_modes: Any = None  # For thick metal at an angle.

    @computed_once
    def embedding(self) -> sparse.csr_array:
        return sparse.hstack(
            [e for region in self.regions for e in region.embeddings], format="csr"
        )

    @property
    def size(self) -> int:
        return sum(region.size for region in self.regions)

    @computed_once
    def spectrum(self) -> Float[np.ndarray, "2 harmonic real_or_imaginary coordinate"]:
        return _in_parts(self.basis.spectrum(self.harmonics.orders, self.embedding))

    def currents(self, vectors: Float[np.ndarray, "coordinate p"], is_repeated: bool) -> "Currents":
        """The whole basis's spectrum is worth computing only for repeated use."""
        if not is_repeated:
            spectrum = self.basis.spectrum(self.harmonics.orders, self.embedding @ vectors)
            return Currents(vectors, _in_parts(spectrum))
        flat = self.spectrum.reshape(-1, self.size) @ vectors
        return Currents(vectors, flat.reshape(*self.spectrum.shape[:-1], -1))

    def as_field(self, spectrum: Complex[np.ndarray, "2 ..."]) -> np.ndarray:
        """J itself on metal, and E = z × M in an aperture."""
        return np.stack([-spectrum[1], spectrum[0]]) if self.kind.magnetic else spectrum

    def from_field(self, field: Complex[np.ndarray, "2 ..."]) -> np.ndarray:
        """The inverse of `as_field`."""
        return np.stack([field[1], -field[0]]) if self.kind.magnetic else field


class Currents(NamedTuple):
    """Combinations of some unknowns."""

    vectors: Float[np.ndarray, "coordinate p"]
    spectrum: Float[np.ndarray, "2 harmonic real_or_imaginary p"]

    @property
    def size(self) -> int:
        return self.vectors.shape[1]

    def joined(self, other: "Currents") -> "Currents":
        return Currents(*(np.concatenate(both, axis=-1) for both in zip(self, other, strict=True)))


class InSpace(NamedTuple):
    """A component as the tail takes it."""

    elements: sparse.csr_array  # (element, coordinate).
    tested: np.ndarray  # The elements on which a potential is needed.
    tests: sparse.csr_array  # Their rows, each times the number that it stands for.


class Component:
    """One scalar of a current or field: its part along a direction or, without one, its divergence."""

    def __init__(self, unknowns: Unknowns, along: np.ndarray | None, of_field: bool) -> None:
        self.unknowns, is_turned = unknowns, of_field and unknowns.kind.magnetic
        self.is_divergence, self.is_curl = along is None, along is None and is_turned
        factors = unknowns.harmonics.wavevectors.T if along is None else along[:, None]
        self.factors = unknowns.from_field(factors) if is_turned else factors

    def spectrum(self, currents: Currents, count: int) -> Float[np.ndarray, "harmonic 2 p"]:
        """Real and imaginary parts at the first harmonics. A divergence's is -jG·J̃."""
        x, y = self.factors[:, :count, None, None]
        values = x * currents.spectrum[0, :count] + y * currents.spectrum[1, :count]
        return over_j(values) if self.is_divergence else values

    @computed_once
    def in_space(self) -> InSpace:
        maps = self.unknowns.basis.elements
        if self.is_divergence:
            on_basis = -maps[CURL] if self.is_curl else maps[DIVERGENCE]
        else:
            on_basis = self.factors[0, 0] * maps[X] + self.factors[1, 0] * maps[Y]
        elements = sparse.csr_array(on_basis @ self.unknowns.embedding)
        elements.eliminate_zeros()
        tested, copies = _tested(self.unknowns, elements)
        return InSpace(elements, tested, copies * elements[tested])


def over_j(values: Float[np.ndarray, "harmonic real_or_imaginary p"]) -> np.ndarray:
    return values[:, ::-1] * np.array([[1], [-1]])


def _in_parts(spectrum: np.ndarray) -> np.ndarray:
    return np.stack([spectrum.real, spectrum.imag], axis=2)


def _tested(unknowns: Unknowns, elements: sparse.csr_array) -> tuple[np.ndarray, int]:
    """The elements on which a potential is needed, and how many each stands for.

    A fixed mirror leaves the product of a potential and its test unchanged, so one image is enough.
    """
    basis, (mirrors, fixed, _) = unknowns.basis, unknowns.symmetry
    if not isinstance(basis, RWGBasis):
        return np.flatnonzero(np.diff(elements.indptr)), 1
    images = np.arange(elements.shape[0]) // (elements.shape[0] // basis.copies)
    bits = sum(1 << mirrors.index(axis) for axis in fixed)
    return np.flatnonzero(images & bits == 0), 2 ** len(fixed)
