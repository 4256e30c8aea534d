"""Vias as more unknowns beside the sheets' currents.

In each layer a via carries cos(nπz/h) times 1, cos φ or sin φ. For one harmonic, that is the same as a
current in the layer with its faces shorted, plus the currents in those shorts (Norton's theorem).
The first has a closed form, and the second are currents on the faces like any other. Where a via lands,
a radial current spreads its charge over a disc of the metal, and the sheet's own currents take it on.

Lengths are in periods, impedances in η₀, and the point is the last axis.
"""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg, special

from jaxmeta.galerkin.model.matrix import Matrix, tested_with_fundamental
from jaxmeta.galerkin.model.tables import ReducedModel, ViaBasis, ViaSite
from jaxmeta.layers.kernels import Environment, face_kernels
from jaxmeta.numerics.arrays import Array, exponential, library, outgoing_root

_THINNEST = 1e-6
RINGS = 160
_FARTHEST_RING = 400.0  # Times the last harmonic's wavenumber.
_TAPER_START = 0.6  # Of that wavenumber. From here, an integral over rings takes over from the sum.
_AVERAGED = 14.0  # The argument beyond which J₀² is replaced by its mean.


class ViaTerms(NamedTuple):
    """With the fundamental as the first harmonic. A mode is one of the vias' unknowns."""

    among_vias: Complex[Array, "mode mode point"]
    # On each set, along `directions`: Z[p, mode] = Σ conj(J_p · direction) field.
    fields: list[Complex[Array, "mode harmonic point"]]
    adjoints: list[
        Complex[Array, "mode harmonic point"]
    ]  # Z[mode, p] = Σ adjoint (J_p · direction).
    directions: Float[Array, "2 harmonic point"]
    on_metal: list[Complex[Array, "mode harmonic point"]]  # Each face's current, at the near ones.
    # The fundamental's current on each metal face, along its direction, as a source and as a test.
    sources: Complex[Array, "face mode point"]
    tests: Complex[Array, "face mode point"]


def via_terms(model: ReducedModel, environment: Environment, with_fundamental: bool) -> ViaTerms:
    """Without the fundamental, its travel between the faces is left to the network."""
    xp, transverse, basis = library(model, environment), environment.transverse, _basis(model)
    lattice = xp.concatenate([model.wavevectors, -model.wavevectors[1:]]).T[..., None]
    vectors, listed = lattice + transverse[:, None], lattice.shape[1]
    rings, shares = _rings(basis.last_wavenumber)
    radius = xp.sqrt((vectors**2).sum(axis=0) + 1e-10)
    wavenumber = xp.concatenate([radius, rings[:, None] + 0 * transverse[0]])
    taper = _taper(xp.sqrt((lattice**2).sum(axis=0) + 1e-10), basis.last_wavenumber)
    charges, cavities = _on_faces(model, environment, wavenumber, listed)
    owners, kinds, *_ = np.transpose(_modes(model, environment))

    phase = _phases(model, environment, lattice, vectors / radius)
    alike = (np.equal.outer(owners, owners) & np.equal.outer(kinds, kinds))[..., None]

    testing = phase.conj() * taper

    def over_harmonics(first: Array, second: Array) -> Array:
        return xp.einsum("ahn,bhn->abn", first, second, optimize=True)

    def summed(tested: Array, driving: Array) -> Array:
        near = over_harmonics(tested[:, :listed] * testing, driving[:, :listed] * phase)
        far = over_harmonics(tested[:, listed:] * shares[:, None], driving[:, listed:])
        return near + alike * far

    relative = (wavenumber / environment.wavenumber) ** 2
    kernels = face_kernels(environment.media, environment.planes, model.apertures, relative)
    counted = (np.arange(len(relative)) > 0)[:, None] | with_fundamental
    currents = [charge / wavenumber for charge in charges]
    metal = [face for face, is_aperture in enumerate(model.apertures) if not is_aperture]
    fields = [
        sum((kernels[a][b][1] * counted * currents[b] for b in metal), -currents[a] * is_aperture)
        for a, is_aperture in enumerate(model.apertures)
    ]
    among_vias = sum(mask[..., None] * summed(*pair) for *pair, mask in cavities)
    among_vias = among_vias + sum(summed(currents[face], fields[face]) for face in metal)
    for foot, numbers in zip(_feet(model, environment), environment.vias, strict=True):
        among_vias = among_vias + np.outer(foot, foot)[..., None] * numbers.impedance

    joined = _continuous(model, environment)

    placings = 1j * taper * phase, -1j * testing

    def placed(values: Array, as_test: bool, harmonics: Any = slice(listed)) -> Array:
        return xp.tensordot(joined.T, values[:, harmonics] * placings[as_test][:, harmonics], 1)

    near = 1 + np.arange(model.near)
    on_sets = [sum(s * fields[face] for face, s in unknowns.faces) for unknowns in model.sets]
    on_metal = [current * (face in metal) for face, current in enumerate(currents)]
    return ViaTerms(
        xp.einsum("ai,abn,bj->ijn", joined, among_vias, joined, optimize=True),
        [placed(values, False) for values in on_sets],
        [placed(values, True) for values in on_sets],
        vectors / radius,
        [placed(values, False, np.append(near, near + listed // 2)) for values in on_metal],
        *(xp.stack([placed(values, side, 0) for values in on_metal]) for side in (False, True)),
    )


def bordered(model: ReducedModel, matrix: Matrix, terms: ViaTerms) -> Matrix:
    """The sheets' matrix, with the vias' rows and columns after it."""
    xp, (block,) = library(model, matrix, terms), model.blocks

    def tested(spectra: Sequence[Array], fields: list[Array]) -> Matrix:
        along = (terms.directions[:, :, None] * field.swapaxes(0, 1) for field in fields)
        return xp.concatenate(list(map(tested_with_fundamental, spectra, along)))

    columns = tested(block.spectra, terms.fields)
    rows = tested([spectrum.conj() for spectrum in block.spectra], terms.adjoints).swapaxes(0, 1)
    return xp.concatenate(
        [xp.concatenate(parts, axis=1) for parts in ((matrix, columns), (rows, terms.among_vias))]
    )


def via_currents(
    model: ReducedModel, environment: Environment, unknowns: Complex[Array, "mode drive point"]
) -> tuple[dict[tuple[int, int], Array], dict[int, Array]]:
    """As (drive, harmonic, point): J_z for each layer and n, and the discs' current along k on each plane."""
    xp = library(model, environment, unknowns)
    lattice = xp.concatenate([model.wavevectors, -model.wavevectors[1:]]).T[..., None]
    vectors = lattice + environment.transverse[:, None]
    radius = xp.sqrt((vectors**2).sum(axis=0) + 1e-10)
    phases = _phases(model, environment, lattice, vectors / radius)
    tubes, discs = _profiles(model, environment, radius, len(radius))
    amplitudes = xp.tensordot(_continuous(model, environment), unknowns, 1)[:, :, None]
    axial: dict[tuple[int, int], Array] = {}
    radial: dict[int, Array] = {}
    for index, (_, _, layer, n) in enumerate(_modes(model, environment)):
        placed = amplitudes[index] * phases[index]
        axial[layer, n] = axial.get((layer, n), 0) + placed * tubes[index]
        spreading = placed * (1j * (discs[index] - tubes[index]) / radius)
        radial[layer] = radial.get(layer, 0) + spreading
        radial[layer + 1] = radial.get(layer + 1, 0) - (-1) ** n * spreading
    return axial, radial


def foot_currents(model: ReducedModel, environment: Environment) -> Float[np.ndarray, "via mode"]:
    """The net current that each mode passes through each via's foot."""
    return np.array(_feet(model, environment)) @ _continuous(model, environment)


def _feet(model: ReducedModel, environment: Environment) -> list[np.ndarray]:
    owner, kind, layer, n = np.transpose(_modes(model, environment))
    return [
        (owner == index) * (kind == 0) * (layer == _ends(site, environment)[1] - 1) * (-1.0) ** n
        for index, site in enumerate(_basis(model).sites)
    ]


def uniform_currents(
    model: ReducedModel, environment: Environment
) -> tuple[Float[np.ndarray, "mode current"], list]:
    """Those that leave no charge between two landings. The first few carry a net current.

    With each of those few: its via, and the faces where it starts and ends.
    """
    owner, kind, layer, n = np.transpose(_modes(model, environment))
    planes = [*environment.planes, environment.media.back_plane]
    spans = [
        (via, faces)
        for via, site in enumerate(_basis(model).sites)
        for faces in pairwise(site.landings)
    ]
    currents = [
        (owner == via) * (kind == around) * (n == 0) * (planes[a] <= layer) * (layer < planes[b])
        for around in range(3)
        for via, (a, b) in spans
    ]
    return _continuous(model, environment).T @ np.transpose(currents), spans


def _basis(model: ReducedModel) -> ViaBasis:
    assert model.vias is not None
    return model.vias


def _modes(model: ReducedModel, environment: Environment) -> list[tuple[int, int, int, int]]:
    """Each cosine: its via, whether it is even (0), cos φ (1) or sin φ (2) around it, its layer and its n."""
    return [
        (index, kind, layer, n)
        for index, site in enumerate(_basis(model).sites)
        for layer in range(*_ends(site, environment))
        for kind in range(3)
        for n in range(max(1, _basis(model).cosines - 2 * bool(kind)))
    ]


def _ends(site: ViaSite, environment: Environment) -> tuple[int, int]:
    planes = [*environment.planes, environment.media.back_plane]
    return planes[site.landings[0]], planes[site.landings[-1]]


def _continuous(model: ReducedModel, environment: Environment) -> Float[np.ndarray, "cosine mode"]:
    """The combinations that lose no current between layers, unless there is metal to take it."""
    owner, kind, layer, n = np.transpose(_modes(model, environment))
    planes, rows = [*environment.planes, environment.media.back_plane], [np.zeros(len(n))]
    for index, site in enumerate(_basis(model).sites):
        for plane in set(range(*_ends(site, environment))) - {
            planes[face] for face in site.landings
        }:
            lost = (owner == index) * ((layer == plane) - (layer == plane - 1) * (-1.0) ** n)
            rows += [lost * (kind == order) for order in range(3)]
    return linalg.null_space(np.array(rows))


def _on_faces(
    model: ReducedModel, environment: Environment, wavenumber: Array, listed: int
) -> tuple[list[Array], list[tuple]]:
    """For each cosine: the divergence of its Norton current on each face, and the shorted layers' part.

    That part is a sum of products of two (cosine, harmonic, point) arrays, each with a mask on the pair.
    """
    xp, media, k = library(environment, wavenumber), environment.media, environment.wavenumber
    *_, layer, n = np.transpose(_modes(model, environment))
    eps, mu = media.permittivity[1:-1, None], media.permeability[1:-1, None]
    ratio = 1 + 0 * eps if media.anisotropy is None else media.anisotropy[1:-1, None]
    height = xp.maximum(media.phase_thickness / k, _THINNEST)[:, None]
    inside = eps * mu * k**2
    # Exactly at a shorted layer's resonance two infinite terms would cancel.
    squared = ratio * wavenumber**2 - inside * (1 - 1e-13j)
    along = (np.pi * n[:, None, None] / height[layer]) ** 2
    share = (along - inside[layer]) / (along + squared[layer])

    tube, disc = _profiles(model, environment, wavenumber, listed)
    top = disc - tube * share
    bottom = -top * (-1.0) ** n[:, None, None]
    shorted = (
        height[layer] / np.where(n, 2, 1)[:, None, None] * ratio[layer] / (1j * k * eps[layer])
    )
    cavities = [(tube, tube * share * shorted, np.equal.outer(layer, layer) & np.equal.outer(n, n))]

    def of(values: Array, index: int) -> Array:
        return values * (layer == index)[:, None, None]

    def admittances(index: int) -> tuple[Array, Array]:
        """Y coth γh and -Y csch γh, for TM."""
        gamma = outgoing_root(squared[index])
        decay = exponential(-gamma * height[index])
        scale = 1j * k * eps[index] / (gamma * (1 - decay**2))
        return scale * (1 + decay**2), -2 * scale * decay

    charges = [0 * top for _ in range(len(environment.planes) + 1)]
    for face, (start, stop) in enumerate(pairwise([*environment.planes, media.back_plane])):
        if start not in layer:
            continue
        first, last = of(top, start), of(bottom, start)
        if stop > start + 1:
            self_admittance, mutual = admittances(start)
        # The planes between two faces are eliminated, one after another.
        for index in range(start + 1, stop):
            next_self, next_mutual = admittances(index)
            total, fed = self_admittance + next_self, last + of(top, index)
            cavities.append((fed / wavenumber, fed / (wavenumber * total), np.ones((1, 1))))
            first, last = (
                first - mutual * fed / total,
                of(bottom, index) - next_mutual * fed / total,
            )
            self_admittance, mutual = (
                next_self - next_mutual**2 / total,
                -mutual * next_mutual / total,
            )
        charges[face], charges[face + 1] = charges[face] + first, last
    return charges[:-1], cavities


def _phases(
    model: ReducedModel, environment: Environment, lattice: Array, directions: Array
) -> Complex[Array, "cosine harmonic point"]:
    """exp(jG·r) / √area at each cosine's via, times its harmonic around the via."""
    xp = library(lattice, environment)
    places = [xp.exp(1j * (lattice[0] * via.x + lattice[1] * via.y)) for via in environment.vias]
    around = [1, *(2**0.5 * 1j * directions)]
    phases = [places[owner] * around[kind] for owner, kind, *_ in _modes(model, environment)]
    return xp.stack(phases) / _basis(model).area ** 0.5


def _profiles(
    model: ReducedModel, environment: Environment, wavenumber: Array, listed: int
) -> Float[Array, "2 cosine harmonic point"]:
    """The radial spectra of each cosine's tube, and of the disc on which it lands."""
    xp, spectra = library(environment, wavenumber), {}
    is_listed = (np.arange(len(wavenumber)) < listed)[:, None]
    for index, m in np.ndindex(len(_basis(model).sites), 2):
        x = wavenumber * environment.vias[index].radius
        spread = wavenumber * _basis(model).sites[index].disc
        ring = xp.where(
            is_listed | (x < _AVERAGED), (x / 2) ** m * _transform(x, m), (np.pi * x) ** -0.5
        )
        # The disc has the ring's own moment, so that no current is needed beyond it.
        spectra[index, m] = xp.stack([ring, is_listed * (x / 2) ** m * _transform(spread, 3 + m)])
    modes = _modes(model, environment)
    return xp.stack([spectra[owner, min(kind, 1)] for owner, kind, *_ in modes], axis=1)


def _taper(wavenumber: Array, last: float) -> Array:
    xp = library(wavenumber)
    return (
        xp.cos(np.pi / 2 * xp.clip((wavenumber / last - _TAPER_START) / (1 - _TAPER_START), 0, 1))
        ** 2
    )


@cache
def _rings(last: float) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers, and weights for ∫ k dk / 2π over what the taper leaves."""
    half_range = np.log(_FARTHEST_RING / _TAPER_START) / 2
    nodes, weights = special.roots_legendre(RINGS)
    rings = _TAPER_START * last * np.exp(half_range * (nodes + 1))
    return rings, half_range * weights * rings**2 / (2 * np.pi) * (1 - _taper(rings, last))


def _transform(argument: Array, order: int) -> Array:
    """m! (2/x)ᵐ Jₘ(x), which JAX lacks. With m = 0 it is a ring's spectrum, and with 3 that of (1 - ρ²)²."""
    return library(argument).interp(argument**2, *_tabulated(order), right=0.0)


@cache
def _tabulated(order: int) -> Sequence[Any]:
    squared = np.linspace(0, 100, 50_001) ** 2
    return squared, special.hyp0f1(order + 1, -squared / 4)
