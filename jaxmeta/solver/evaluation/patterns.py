"""Patterns on one lattice as a scatterer, whether solved full-wave or with a single profile."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxmeta.galerkin.model.matrix import Matrix, between_means, higher_harmonic_matrices
from jaxmeta.galerkin.model.tables import ReducedModel, SymmetryBlock
from jaxmeta.galerkin.model.vias import RINGS, bordered, via_terms
from jaxmeta.layers.kernels import Environment, dyad, placeholder_admittance, te_tm_directions
from jaxmeta.numerics import linear
from jaxmeta.numerics.arrays import Array, library, scaled
from jaxmeta.numerics.fusion import stored
from jaxmeta.solver.description.numbers import Placement, Points
from jaxmeta.solver.description.vias import FATTEST, FATTEST_PHASE
from jaxmeta.solver.evaluation.scatterer import Footprint, Responses, by_polarization
from jaxmeta.structure.accuracy import MAX_DEPTH

_VANISHING = 1e-9  # A layer of less phase than this is too thin for its density to matter.


class Limits(NamedTuple):
    """What a model covers, for numbers that a trace hides. Lengths are in periods."""

    wavenumber: Array  # In the densest medium.
    transverse: Array
    thickness: tuple[Array | None, ...]  # Of each sheet.


class Patterns(eqx.Module):
    model: ReducedModel
    placement: Placement
    limits: Limits | None
    held: tuple | None = None  # The `currents` of the same points, for a slightly different stack.

    @property
    def faces(self) -> tuple[int, ...]:
        return self.placement.faces

    @property
    def footprint(self) -> Footprint:
        model, sizes = self.model, [sum(block.sizes) for block in self.model.blocks]
        harmonics = len(model.nodes) + 2 * model.near * model.is_oblique
        entries = sum(size * (size + 2 * model.near * model.is_oblique) for size in sizes)
        if model.vias:
            listed = 2 * len(model.wavevectors) + RINGS
            return Footprint(
                entries + 3 * listed * model.vias.cosines * len(model.vias.sites), listed
            )
        return Footprint(entries, harmonics * len(model.sets))

    def currents(self, planes: Sequence[int], points: Points) -> tuple[tuple[Array, Array], ...]:
        """For each block: x = Z⁻¹ D, and its adjoint y = Z⁻ᵀ Cᵀ."""
        return tuple(
            (linear.solve(z, d), linear.solve(z.swapaxes(0, 1), c.swapaxes(0, 1)))
            for z, c, d in _systems(self.model, self.placement.environment(planes, points))
        )

    def response(self, planes: Sequence[int], points: Points) -> Responses:
        model, environment = self.model, self.placement.environment(planes, points)
        systems = _systems(model, environment)
        if self.held:
            pairs = zip(systems, self.held, strict=True)
            reactions = [
                linear.stationary_reaction(*system, *currents) for system, currents in pairs
            ]
        elif model.vias:
            reactions = [linear.product(c, linear.solve(z, d)) for z, c, d in systems]
        else:
            reactions = [linear.reaction(z, c[..., 0], not model.is_oblique) for z, c, _ in systems]
        entries = _by_port(model, reactions)
        response = by_polarization(
            entries, len(self.faces), te_tm_directions(self.placement.azimuth(points))
        )
        if self.limits is None and not model.vias:
            return response
        return scaled(response, stored(_nan_beyond(self.limits, model, environment)))


def loaded(
    model: ReducedModel, block: SymmetryBlock, matrix: Matrix, environment: Environment
) -> tuple[Matrix, Float[Array, "face_and_axis p"]]:
    """The higher harmonics' matrix with a unit resistance on each face, and the coupling to each."""
    xp, means = library(block, matrix), block.fundamental
    signs = [dict(unknowns.faces) for unknowns in model.sets]
    coupling = xp.block(
        [
            [mean * sign.get(face, 0) for mean, sign in zip(means, signs, strict=True)]
            for face in range(len(signs))
        ]
    )
    constant = (coupling.T * port_signs(model, block)) @ coupling + xp.diag(block.is_padding)
    matrix = matrix + constant[..., None]
    for index, unknowns in enumerate(model.sets):
        if unknowns.kind.parity:
            # The bare stack carries the fundamental through the placeholder, and the metal does not.
            transverse = environment.transverse[:, None]
            squared = (transverse**2).sum(axis=0) / environment.wavenumber**2
            green = dyad(placeholder_admittance(squared, unknowns.kind.parity), transverse)
            mean = xp.concatenate([values * (i == index) for i, values in enumerate(means)], axis=1)
            matrix = matrix + between_means(mean, green, mean, block.axes)
    return matrix, coupling


def with_vias(model: ReducedModel, environment: Environment) -> tuple[Matrix, Array, Array]:
    """The loaded matrix, its coupling to each face and axis, and what V + I there drives it with."""
    xp, (block,), (higher,) = (
        library(model, environment),
        model.blocks,
        higher_harmonic_matrices(model, environment),
    )
    terms = via_terms(model, environment, with_fundamental=False)
    matrix, coupling = loaded(model, block, higher, environment)
    of_sheets = xp.broadcast_to(coupling[..., None], (*coupling.shape, matrix.shape[-1]))

    def with_sheets(of_vias: Array) -> Array:
        by_axis = of_vias[:, None] * terms.directions[:, 0, None]
        return xp.concatenate(
            [of_sheets, by_axis.reshape(len(coupling), *of_vias.shape[1:])], axis=1
        )

    outward = with_sheets(terms.sources)
    driven = (port_signs(model, block)[:, None, None] * with_sheets(terms.tests)).swapaxes(0, 1)
    is_via = np.arange(len(driven)) >= len(matrix)
    resistance = linear.product(driven, outward) * (is_via | is_via[:, None])[..., None]
    return bordered(model, matrix, terms) + resistance, outward, driven


def port_signs(model: ReducedModel, block: SymmetryBlock) -> np.ndarray:
    return np.repeat(np.where(model.apertures, -1, 1), len(block.axes)).astype(np.int8)


def _systems(model: ReducedModel, environment: Environment) -> list[tuple[Matrix, Array, Array]]:
    """Z, C and D for each block's T = C Z⁻¹ D. Without vias D is Cᵀ, and the same at every point."""
    if model.vias:
        return [with_vias(model, environment)]
    matrices = zip(model.blocks, higher_harmonic_matrices(model, environment), strict=True)
    each = (loaded(model, block, matrix, environment) for block, matrix in matrices)
    return [(matrix, coupling[..., None], coupling.T[..., None]) for matrix, coupling in each]


def _by_port(model: ReducedModel, reactions: Sequence[Array]) -> dict[tuple[int, int], Array]:
    """T's entries by face and axis."""
    entries = {}
    for block, reaction in zip(model.blocks, reactions, strict=True):
        # With vias, D has the ports' signs already.
        signs = port_signs(model, block) ** (1 + bool(model.vias))
        for axes in [block.axes, (1,)] if model.is_twinned else [block.axes]:
            ports = [2 * face + axis for face in range(len(model.sets)) for axis in axes]
            for i, j in np.ndindex(reaction.shape[:2]):
                entries[ports[i], ports[j]] = reaction[i, j] if signs[j] > 0 else -reaction[i, j]
    return entries


def _nan_beyond(
    limits: Limits | None, model: ReducedModel, environment: Environment
) -> Float[Array, " point"]:
    """1 where the model covers the point. NaN elsewhere, and so for gradients too."""
    xp, media, wavenumber = library(limits, environment), environment.media, environment.wavenumber
    density = media.permittivity.real * abs(media.permeability)
    if media.anisotropy is not None:
        density = density * xp.maximum(1, 1 / media.anisotropy.real)
    inner = xp.where(media.phase_thickness > _VANISHING, density[1:-1], 0)
    squared = xp.concatenate([density[:1], inner, density[-1:]]).max(axis=0) * wavenumber**2
    covered = (media.phase_thickness >= 0).all(axis=0)
    for site, via in zip(model.vias.sites if model.vias else (), environment.vias, strict=True):
        for (low, high), place in zip(site.box, via, strict=False):
            covered &= (low <= place) & (place <= high)
        covered &= (via.radius > 0) & (via.radius <= min(1.15 * site.disc, 0.5001 * FATTEST))
        covered &= via.radius**2 * squared <= 1.0001 * FATTEST_PHASE**2
    if limits is not None:
        covered &= (squared <= limits.wavenumber**2) & (wavenumber > 0)
        covered &= (environment.transverse**2).sum(axis=0) <= limits.transverse**2
        for sheet, thickest in zip(environment.sheets, limits.thickness, strict=True):
            if thickest is not None:
                covered &= (sheet.thickness >= 0) & (sheet.thickness <= thickest * wavenumber)
                covered &= sheet.thickness**2 * sheet.fill.real <= (2 * np.pi * MAX_DEPTH) ** 2
    return xp.where(covered, xp.ones_like(wavenumber), np.nan)
