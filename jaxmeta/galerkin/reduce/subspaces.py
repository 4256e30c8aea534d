"""Parts of a basis on which the matrix is nearly a known one times a number, the *stiffness*.

That known matrix A is the inner product of the reduced basis, and its preconditioner: a residual r asks
for the correction A⁻¹r / stiffness, and its error in energy is rᴴA⁻¹r / stiffness.

Currents that hold charge are kept apart from loops, as in a Helmholtz decomposition. One that was mostly
a loop and held a little charge would resonate at a frequency that means nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg, sparse

from jaxmeta.galerkin.discretize.basis import DIVERGENCE, X, Y
from jaxmeta.galerkin.fill.operator import require_bytes
from jaxmeta.galerkin.fill.tail import tail_between
from jaxmeta.galerkin.fill.unknowns import Region, Unknowns, over_j
from jaxmeta.numerics.arrays import real_map
from jaxmeta.numerics.linear import sparse_cholesky
from jaxmeta.numerics.memo import remembered
from jaxmeta.numerics.threads import in_parallel

_SHIFT = 1e-3  # A squared wavenumber far below that of any resonance.
_LISTED_SHARE = (
    0.4  # Of the tail's start. Beyond it the tail's static kernel is near enough to 1 / k.
)
_LOAD_DAMPING = 0.1  # A usual load's impedance over the layers', for the preconditioner.

Columns = Float[np.ndarray, "coordinate column"]


@dataclass(frozen=True)
class Weights:
    """What multiplies a set's operators at each point, for detail of one wavenumber."""

    wavenumber: float
    current: np.ndarray  # |g_J|.
    charge: np.ndarray  # |g_ρ|.
    local: dict[str, np.ndarray]

    @property
    def sheet_impedance(self) -> Any:
        return np.abs(self.local["metal"][0]) if len(self.local.get("metal", ())) == 1 else 0.0


class Subspace(Protocol):
    rows: slice  # Its region, among the set's coordinates.

    def gram(self, vectors: Columns) -> Columns:
        """A times the vectors."""

    def solve(self, residuals: Columns) -> Columns:
        """The part of A⁻¹ r that lies in this subspace."""

    def probes(self, noise: Columns) -> Columns:
        """White noise, coloured so that the mean of |probeᵀ r|² is rᴴ solve(r)."""

    def stiffness(self, weights: Weights) -> Float[np.ndarray, " point"]: ...


def subspaces_of(unknowns: Unknowns, damping: float) -> list[Subspace]:
    """`damping` is a usual sheet impedance, over the layers' inductive one."""
    subspaces: list[Subspace] = []
    ends = np.cumsum([0, *(region.size for region in unknowns.regions)])
    for index, (region, rows) in enumerate(zip(unknowns.regions, _slices(ends), strict=True)):
        if region.size and region.dominant:
            subspaces.append(Dominated(rows, region))
        elif region.size:
            static = _static_matrices(unknowns, index, damping)
            subspaces += [Charged(rows, static), Loops(rows, static, damping)]
    return subspaces


def solved_in(subspaces: Sequence[Subspace], residuals: np.ndarray) -> list[np.ndarray]:
    """Each one's `solve` of a set's complex residuals. Loops are what their charged twin leaves of A⁻¹r."""
    steps: list[np.ndarray] = []
    for subspace in subspaces:
        if isinstance(subspace, Loops):
            loops = real_map(subspace.static.loops_of, whole := steps.pop())
            steps += [whole - loops, loops]
        else:
            solve = subspace.static.solve if isinstance(subspace, Charged) else subspace.solve
            steps.append(real_map(solve, residuals[subspace.rows]))
    return steps


class StaticMatrices:
    """A = E + sL, for the elastance E and inductance L of the sheet alone, and a small shift s.

    Then s A⁻¹ L keeps the loops, on which E is zero, and removes all else.
    """

    def __init__(self, inductances: Sequence[np.ndarray], factors: Sequence[np.ndarray]) -> None:
        self.inductances, self.factors = inductances, factors  # For each parity. A = UᵀU.
        self.classes = _slices(np.cumsum([0, *map(len, factors)]))

    def times(self, vectors: Columns) -> Columns:
        def times(factor: np.ndarray, block: Columns) -> Columns:
            return linalg.blas.dtrmm(
                1.0, factor, linalg.blas.dtrmm(1.0, factor, block), trans_a=True
            )

        return self._each(times, self.factors, vectors)

    def solve(self, vectors: Columns) -> Columns:
        return self._each(lambda u, block: linalg.lapack.dpotrs(u, block)[0], self.factors, vectors)

    def coloured(self, noise: Columns) -> Columns:
        """With the covariance A⁻¹."""
        return self._each(lambda u, block: linalg.lapack.dtrtrs(u, block)[0], self.factors, noise)

    def loops_of(self, vectors: Columns) -> Columns:
        return _SHIFT * self.solve(self._each(np.matmul, self.inductances, vectors))

    def _each(self, function: Any, matrices: Sequence[np.ndarray], vectors: Columns) -> Columns:
        pairs = zip(matrices, self.classes, strict=True)
        return np.concatenate([function(matrix, vectors[rows]) for matrix, rows in pairs])


@dataclass
class Charged:
    rows: slice
    static: StaticMatrices

    def gram(self, vectors: Columns) -> Columns:
        return self.static.times(vectors)

    def solve(self, residuals: Columns) -> Columns:
        return self._part(self.static.solve(residuals))

    def probes(self, noise: Columns) -> Columns:
        return self._part(self.static.coloured(noise))

    def stiffness(self, weights: Weights) -> np.ndarray:
        return weights.charge * weights.wavenumber + weights.sheet_impedance / weights.wavenumber

    def _part(self, vectors: Columns) -> Columns:
        return vectors - self.static.loops_of(vectors)


@dataclass
class Loops(Charged):
    damping: float

    def stiffness(self, weights: Weights) -> np.ndarray:
        inductance = 1 / weights.wavenumber + self.damping
        return (weights.current + weights.sheet_impedance) / (inductance * _SHIFT)

    def _part(self, vectors: Columns) -> Columns:
        return self.static.loops_of(vectors)


class Dominated:
    """Fields that one local term holds down, such as those on a good conductor."""

    def __init__(self, rows: slice, region: Region) -> None:
        assert region.dominant is not None
        self.rows, (self.matrix, self.term, self.row) = rows, region.dominant
        self.factors = sparse_cholesky(self.matrix)

    def gram(self, vectors: Columns) -> Columns:
        return self.matrix @ vectors

    def solve(self, residuals: Columns) -> Columns:
        return self.factors.solve(residuals)

    def probes(self, noise: Columns) -> Columns:
        roots = np.sqrt(np.abs(self.factors.U.diagonal()))[:, None]
        return self.solve((self.factors.L @ (roots * noise))[self.factors.perm_r])

    def stiffness(self, weights: Weights) -> np.ndarray:
        return np.abs(weights.local[self.term][self.row])


def elastance_times(
    unknowns: Unknowns,
    vectors: Complex[np.ndarray, "coordinate case"],
    transverse: Float[np.ndarray, "2 case"],
) -> Complex[np.ndarray, "coordinate case"]:
    """E(κ) x, for the charge div J - jκ·J. There must be no fixed mirror."""
    basis, harmonics, weights = unknowns.basis, unknowns.harmonics, _listed_weights(unknowns)
    x, y = unknowns.spectrum[:, : len(weights)] * weights
    kx, ky = harmonics.wavevectors[: len(weights)].T[..., None, None]
    listed = [component.reshape(-1, unknowns.size) for component in (x, y, over_j(kx * x + ky * y))]
    in_space = [basis.elements[part] @ unknowns.embedding for part in (X, Y, DIVERGENCE)]
    tail, shares = tail_between(basis, basis, harmonics.tail_start), [*(-1j * transverse), 1]

    def through_tail(charge: np.ndarray) -> np.ndarray:
        return tail.potentials(tail.static_mix[:, None], charge, np.arange(len(charge)))[0]

    total = np.zeros_like(vectors)
    for maps, kernel in ((listed, np.asarray), (in_space, through_tail)):
        charge: Any = sum(
            real_map(operator.dot, vectors) * by for operator, by in zip(maps, shares, strict=True)
        )
        potential = real_map(kernel, charge)
        total += sum(
            real_map(operator.T.dot, potential) * np.conj(by)
            for operator, by in zip(maps, shares, strict=True)
        )
    return total


def _listed_weights(unknowns: Unknowns) -> Float[np.ndarray, "harmonic 1 1"]:
    """The root of what the tail's static kernel lacks of 1 / k, which is added harmonic by harmonic."""
    basis, harmonics = unknowns.basis, unknowns.harmonics
    tail, k = tail_between(basis, basis, harmonics.tail_start), harmonics.wavenumbers
    k = k[k < _LISTED_SHARE * harmonics.tail_start]
    lacking = 1 / np.hypot(k, 2.0) - tail.kernels(harmonics.tail_start, k) @ tail.static_mix
    return np.sqrt(2 * harmonics.pairs[: len(k)] * np.maximum(lacking, 0))[:, None, None]


def _slices(ends: np.ndarray) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(ends)]


@remembered(lambda static: sum(2 * factor.nbytes for factor in static.factors))
def _static_matrices(unknowns: Unknowns, region: int, damping: float) -> StaticMatrices:
    basis, harmonics = unknowns.basis, unknowns.harmonics
    embeddings = [
        embedding for embedding in unknowns.regions[region].embeddings if embedding.shape[1]
    ]
    sizes = [embedding.shape[1] for embedding in embeddings]
    require_bytes(8 * (2 * np.square(sizes).sum() + 2 * max(sizes) ** 2))
    tail = tail_between(basis, basis, harmonics.tail_start)

    weights = _listed_weights(unknowns)
    kx, ky = harmonics.wavevectors[: len(weights)].T[..., None, None]

    def of_class(parity_class: tuple[sparse.csr_array, slice]) -> tuple[np.ndarray, np.ndarray]:
        embedding, columns = parity_class
        x, y = unknowns.spectrum[:, : len(weights), :, columns] * weights
        spectra = {X: x, Y: y, DIVERGENCE: over_j(kx * x + ky * y)}

        def static(*parts: int) -> np.ndarray:
            listed = np.concatenate([spectra[part] for part in parts]).reshape(-1, x.shape[-1])
            total = listed.T @ listed
            for part in parts:
                total += tail.static(sparse.csr_array(basis.elements[part] @ embedding))
            return total

        inductance = static(X, Y)
        for name, share in (("metal", damping), ("loads", _LOAD_DAMPING)):
            if share and name in unknowns.local:
                # The first of every three terms of a load is that of its whole current.
                for matrix in unknowns.local[name].kernels(embedding)[::3]:  # type: ignore[index]
                    inductance += share * (embedding.T @ matrix).toarray()
        shifted = static(DIVERGENCE) + _SHIFT * inductance
        return inductance, linalg.cholesky(shifted.T, overwrite_a=True, check_finite=False)

    classes = zip(embeddings, _slices(np.cumsum([0, *sizes])), strict=True)
    return StaticMatrices(*zip(*in_parallel(of_class, classes), strict=True))
