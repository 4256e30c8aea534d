"""One set of a sheet's unknowns on its whole basis, and combinations of them."""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from jaxmeta.galerkin.assembly.local import Role
from jaxmeta.galerkin.currents.basis import CURL, DIVERGENCE, Basis, Tail, X, Y, of_parity
from jaxmeta.galerkin.currents.triangles import TriangleBasis
from jaxmeta.galerkin.fill.loads import load_terms
from jaxmeta.galerkin.fill.local_terms import LocalTerms
from jaxmeta.galerkin.fill.metrics import Metric, StaticMetric
from jaxmeta.galerkin.plan import Plan
from jaxmeta.galerkin.request import Request
from jaxmeta.numerics.devices import heavy_product
from jaxmeta.numerics.threads import computed_once
from jaxmeta.structure.pattern import Pattern

_STATIC_HARMONICS = 60.0  # Beyond this wavenumber the short-range kernel is near enough to 1 / k.
_TAILS_KEPT = 9  # Those among three sheets.
_MOST_SHARED = 3000  # Unknowns. Beyond this, a whole spectrum and its metrics pass 200 MB.


@dataclass(frozen=True, eq=False)
class Subspace:
    """Unknowns that are reduced apart from the others: those of one symmetry, or of one region."""

    embedding: Any  # To the basis's coefficients.
    signs: tuple[int, ...]  # What each mirror multiplies its J or E by.
    metric: Metric | None = None  # If not the static one.


@dataclass(eq=False)
class Unknowns:
    role: Role
    basis: Basis
    plan: Plan
    subspaces: list[Subspace]
    operators: dict[str, LocalTerms] = field(default_factory=dict)  # As `local_weights` names them.
    damping: Any = None  # A typical loss, on the basis's coefficients.
    hole_modes: Any = None  # For thick metal at an angle.
    shared: dict[str, Any] = field(default_factory=dict)

    @computed_once
    def embedding(self) -> sparse.csr_array:
        return sparse.hstack([space.embedding for space in self.subspaces], format="csr")

    @computed_once
    def slices(self) -> list[slice]:
        ends = np.cumsum([0, *(space.embedding.shape[1] for space in self.subspaces)])
        return [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]

    @property
    def whole(self) -> "Currents":
        """Not kept, since it refers back here, and the spectrum would wait for the garbage collector."""
        return Currents(
            self, self.embedding, self._spectrum, np.empty((self.embedding.shape[1], 0))
        )

    @computed_once
    def _spectrum(self) -> np.ndarray:
        if "spectrum" not in self.shared:
            self.shared["spectrum"] = Currents.of(self, self.embedding, np.empty(0)).spectrum
        return self.shared["spectrum"]

    @computed_once
    def metrics(self) -> list[Metric]:
        pairs = zip(self.subspaces, self.slices, strict=True)
        if "metrics" not in self.shared:
            self.shared["metrics"] = [s.metric or self._static_metric(s, own) for s, own in pairs]
        return self.shared["metrics"]

    def release(self) -> None:
        """The whole spectrum is large, and the next block has its own."""
        vars(self).pop("_spectrum", None)
        self.shared = {}

    def combined(self, vectors: np.ndarray) -> "Currents":
        owners = np.searchsorted(
            [own.stop for own in self.slices], np.abs(vectors).argmax(axis=0), "right"
        )
        signs = np.array([space.signs for space in self.subspaces], int)[owners]
        if "_spectrum" not in vars(self):
            return Currents.of(self, self.embedding @ vectors, signs)
        spectrum = self._spectrum
        flat = heavy_product(spectrum.reshape(-1, len(vectors)), vectors)
        return Currents(
            self, self.embedding @ vectors, flat.reshape(*spectrum.shape[:-1], -1), signs
        )

    def tested(self, mixed: bool, is_symmetric: bool) -> tuple[np.ndarray, np.ndarray]:
        """The elements on which a potential is needed, and how many each stands for.

        If mirrors leave the product of the potential and its test unchanged, one image is enough.
        """
        basis = self.basis
        if not isinstance(basis, TriangleBasis):
            used = sum(
                abs(part).sum(axis=1)
                for part in elements_of(basis, self.embedding, self.role, mixed)
            )
            return np.flatnonzero(used), np.ones(np.count_nonzero(used))
        count = basis.elements[0].shape[0] if mixed and self.role.magnetic else len(basis.triangles)
        rows, copies = basis.originals if is_symmetric else (np.arange(count), np.ones(count))
        return rows[rows < count], copies[rows < count]

    def _static_metric(self, space: Subspace, own: slice) -> StaticMetric:
        plan = self.plan
        tail = tail_between(self.basis, self.basis, plan.tail_start)
        assert tail is not None
        k = plan.wavenumbers[plan.wavenumbers < _STATIC_HARMONICS * plan.tail_start / 125]
        missing = 1 / np.hypot(k, 2.0) - tail.kernels(plan.tail_start, k) @ tail.static_mix
        weights = np.sqrt(np.maximum(missing, 0) * np.where(k > 0, 2, 1))[:, None, None]
        rows = with_divergence(
            self.whole.spectrum[:, : len(k), :, own] * weights, plan.wavevectors[: len(k)]
        )

        def static(parts: Sequence[int]) -> np.ndarray:
            low = np.concatenate([rows[part] for part in parts]).reshape(-1, rows[0].shape[-1])
            total = np.array(heavy_product(low.T, low))
            for part in parts:
                total += tail.static(self.basis.elements[part] @ space.embedding)
            return total

        damping = (
            None if self.damping is None else space.embedding.T @ self.damping @ space.embedding
        )
        return StaticMetric(static([X, Y]), static([DIVERGENCE]), damping)


@dataclass(frozen=True, eq=False)
class Currents:
    """Combinations of some unknowns, with their spectra at the plan's harmonics."""

    unknowns: Unknowns
    coefficients: Any  # Of the basis's functions.
    spectrum: Float[np.ndarray, "axis harmonic real_or_imaginary p"]
    signs: Int[np.ndarray, "p mirror"]

    @staticmethod
    def of(
        unknowns: Unknowns, coefficients: Any, signs: np.ndarray, harmonics: slice = slice(None)
    ) -> "Currents":
        spectrum = unknowns.basis.spectrum(unknowns.plan.orders[harmonics], coefficients)
        return Currents(
            unknowns, coefficients, np.stack([spectrum.real, spectrum.imag], axis=2), signs
        )

    @property
    def size(self) -> int:
        return self.spectrum.shape[-1]

    def joined(self, other: "Currents") -> "Currents":
        spectrum = np.concatenate([self.spectrum, other.spectrum], axis=-1)
        coefficients, signs = (
            np.hstack([self.coefficients, other.coefficients]),
            np.vstack([self.signs, other.signs]),
        )
        return Currents(self.unknowns, coefficients, spectrum, signs)

    def __getitem__(self, chosen: slice | np.ndarray) -> "Currents":
        return Currents(
            self.unknowns,
            self.coefficients[:, chosen],
            self.spectrum[..., chosen],
            self.signs[chosen],
        )

    def field(self, harmonics: slice) -> np.ndarray:
        """The complex spectrum of the unknown itself: J on metal, and E = z × M in an aperture."""
        x, y = self.spectrum[:, harmonics, 0] + 1j * self.spectrum[:, harmonics, 1]
        return np.stack([-y, x] if self.unknowns.role.magnetic else [x, y])

    def rows(self, mixed: bool, harmonics: np.ndarray) -> list[np.ndarray]:
        """X, Y and DIVERGENCE. Between metal and an aperture they are those of E, and not of M."""
        x, y = self.spectrum[:, harmonics]
        turned = mixed and self.unknowns.role.magnetic
        return with_divergence(
            (-y, x) if turned else (x, y), self.unknowns.plan.wavevectors[harmonics]
        )

    def elements(self, mixed: bool) -> list[Any]:
        return elements_of(self.unknowns.basis, self.coefficients, self.unknowns.role, mixed)


def elements_of(basis: Basis, coefficients: Any, role: Role, mixed: bool) -> list[Any]:
    maps = basis.elements
    chosen = (-maps[Y], maps[X], -maps[CURL]) if mixed and role.magnetic else maps[:CURL]
    return [values @ coefficients for values in chosen]


def with_divergence(spectrum: Any, wavevectors: np.ndarray) -> list[np.ndarray]:
    x, y = spectrum
    kx, ky = wavevectors.T[..., None, None]
    return [x, y, over_j(kx * x + ky * y)]


def over_j(values: Float[np.ndarray, "harmonic real_or_imaginary p"]) -> np.ndarray:
    return values[:, ::-1] * np.array([[1], [-1]])


_tails: OrderedDict[tuple, Tail | None] = OrderedDict()
_tails_lock = threading.Lock()


def tail_between(first: Basis, second: Basis, start: float) -> Tail | None:
    """Remembered, since the integrals are costly and an error estimate needs them again."""
    with _tails_lock:
        if (key := (first, second, start)) not in _tails:
            reverse = _tails.get((second, first, start))
            _tails[key] = reverse.reversed() if reverse else first.tail(second, start)
        _tails.move_to_end(key)
        while len(_tails) > _TAILS_KEPT:
            _tails.popitem(last=False)
        return _tails[key]


@lru_cache(maxsize=3)
def _shared(*key: Any) -> dict[str, Any]:
    """A place for what does not depend on the stack, so that the next one need not work it out."""
    return {}


def thin_unknowns(
    pattern: Pattern, basis: Any, request: Request, axes: tuple[int, ...]
) -> Unknowns:
    every = np.ones(basis.size, bool)
    subspaces = [
        Subspace(embedding, signs)
        for signs in parities(request, axes)
        if (embedding := symmetric_part(basis, request, pattern.magnetic, signs, every)).shape[1]
    ]
    role = Role(pattern.magnetic, pattern.lossy, len(pattern.loads))
    unknowns = Unknowns(role, basis, request.plan, subspaces)
    if isinstance(basis, TriangleBasis) and basis.size <= _MOST_SHARED:
        key = pattern, basis, request.plan.tail_start, request.oblique, axes
        unknowns.shared = _shared(*key)
    terms = {"metal": [basis.overlap()]} if pattern.lossy else {}
    add_terms(unknowns, terms | load_terms(pattern, basis))
    return unknowns


def parities(request: Request, axes: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The symmetries that a wave along these axes can drive. At an angle that is all of them."""
    if len(axes) == 2:
        return list(product((1, -1), repeat=len(request.mirrors)))
    return [tuple(-1 if mirror == axes[0] else 1 for mirror in request.mirrors)]


def symmetric_part(
    basis: Basis, request: Request, magnetic: bool, signs: tuple[int, ...], among: np.ndarray
) -> Any:
    """A mirror reverses z × M against M."""
    own = tuple(-sign if magnetic else sign for sign in signs)
    return of_parity([basis.mirror(axis) for axis in request.mirrors], own, among)


def add_terms(unknowns: Unknowns, terms: dict[str, list[Any]]) -> None:
    """Local terms that are sparse matrices on the basis, and do not depend on the angle."""
    for name, matrices in terms.items():
        unknowns.operators[name] = LocalTerms([unknowns.embedding], partial(_times_each, matrices))
    thin_metal = [] if unknowns.role.parity else terms.get("metal", [])
    typical = [0.1 * matrix for matrix in terms.get("loads", [])[::3]] + [
        0.03 * matrix for matrix in thin_metal
    ]
    unknowns.damping = sum(typical) if typical else None


def _times_each(matrices: list[Any], columns: np.ndarray) -> list[np.ndarray]:
    return [matrix @ columns for matrix in matrices]
