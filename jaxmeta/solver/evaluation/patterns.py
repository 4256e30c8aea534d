"""Patterns on one lattice as a scatterer, whether solved full-wave or with a single profile."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxmeta.galerkin.assembly.matrix import (
    Block,
    Expansion,
    Matrix,
    Post,
    Setting,
    fundamental_matrix,
    higher_harmonic_matrices,
)
from jaxmeta.galerkin.assembly.posts import bordered, post_terms
from jaxmeta.layers.surfaces import PostNumbers, dyad, placeholder_admittance, te_tm_directions
from jaxmeta.numerics import linear
from jaxmeta.numerics.arrays import Array, library, scaled
from jaxmeta.numerics.fusion import stored
from jaxmeta.solver.description.numbers import Points, transverse_index
from jaxmeta.solver.evaluation.scatterer import Responses, by_polarization

_VANISHING = 1e-9  # A layer of less phase than this is too thin for its density to matter.


class Limits(NamedTuple):
    """What a preparation covers. Lengths are in periods."""

    wavenumber: Array  # In the densest medium.
    transverse: Array
    spacing: Array | None  # The least between neighbours.
    ground: Array | None
    depth: Array  # Of thick metal, in radians.
    thickness: tuple[Array | None, ...]  # Of each sheet.


class Patterns(eqx.Module):
    expansion: Expansion
    period: Array
    rotation: Array  # Of the lattice.
    limits: Limits
    members: tuple[int, ...] = eqx.field(static=True)  # Among the stack's sheets.
    faces: tuple[int, ...] = eqx.field(static=True)

    @property
    def entries(self) -> int:
        of_posts = sum(own.size for block in self.expansion.blocks for own in block.listed[:1]) // 8
        return of_posts + sum(sum(block.sizes) ** 2 for block in self.expansion.blocks)

    def response(self, planes: Sequence[int], points: Points) -> Responses:
        setting = self.setting(planes, points)
        directions = te_tm_directions(self.azimuth(points))
        if self.expansion.posts:
            matrix, coupling, driven = self.with_posts(setting)
            by_axis = linear.product(coupling, linear.solve(matrix, driven))
            entries = {index: by_axis[index] for index in np.ndindex(by_axis.shape[:2])}
            found = by_polarization(entries, len(self.faces), directions)
        else:
            found = self.response_to(self.matrices(setting), setting, directions)
        return scaled(found, stored(_nan_beyond(self.limits, self.expansion.posts, setting)))

    def with_posts(self, setting: Setting) -> tuple[Matrix, Array, Array]:
        """The loaded matrix, its coupling to each face and axis, and what V + I there drives it with."""
        xp, expansion, (block,) = library(self, setting), self.expansion, self.expansion.blocks
        terms = post_terms(expansion, setting, with_fundamental=False)
        matrix, coupling = loaded(expansion, block, self.matrices(setting)[0], setting)
        signs, count = port_signs(expansion, block)[:, None, None], len(matrix)
        of_sheets = xp.broadcast_to(coupling[..., None], (*coupling.shape, matrix.shape[-1]))
        outward, inward = (
            xp.concatenate(
                [
                    of_sheets,
                    (own[:, None] * terms.directions[:, 0, None]).reshape(
                        len(coupling), *own.shape[1:]
                    ),
                ],
                axis=1,
            )
            for own in (terms.sources, terms.tests)
        )
        driven, is_post = (signs * inward).swapaxes(0, 1), np.arange(outward.shape[1]) >= count
        resistance = linear.product(driven, outward) * (is_post | is_post[:, None])[..., None]
        return bordered(expansion, matrix, terms) + resistance, outward, driven

    def closed_matrix(self, setting: Setting) -> Matrix:
        """With the fundamental too, and an aperture's rows not negated, so that it is j X without loss."""
        xp, expansion, (block,) = library(self, setting), self.expansion, self.expansion.blocks
        matrix = self.matrices(setting)[0] + fundamental_matrix(expansion, block, setting)
        signs = np.repeat([1 - 2 * part.role.magnetic for part in expansion.parts], block.sizes)
        if expansion.posts:
            matrix = bordered(
                expansion, matrix, post_terms(expansion, setting, with_fundamental=True)
            )
        return (
            xp.pad(signs, (0, len(matrix) - len(signs)), constant_values=1)[:, None, None] * matrix
        )

    def matrices(self, setting: Setting) -> list[Matrix]:
        return higher_harmonic_matrices(self.expansion, setting)

    def response_to(self, matrices: list[Matrix], setting: Setting, directions: Array) -> Responses:
        """From each block's sum over the higher harmonics."""
        expansion, entries = self.expansion, {}
        for block, matrix in zip(expansion.blocks, matrices, strict=True):
            reaction = linear.reaction(
                *loaded(expansion, block, matrix, setting), not expansion.oblique
            )
            signs = port_signs(expansion, block)
            for axes in [block.axes, (1,)] if expansion.twinned else [block.axes]:
                ports = [2 * face + axis for face in range(len(self.faces)) for axis in axes]
                for i, j in np.ndindex(reaction.shape[:2]):
                    entries[ports[i], ports[j]] = (
                        reaction[i, j] if signs[j] > 0 else -reaction[i, j]
                    )
        return by_polarization(entries, len(self.faces), directions)

    def azimuth(self, points: Points) -> Float[Array, " point"]:
        """φ from the lattice's own x axis."""
        turn = points.surfaces[self.members[0]].turn
        return points.phi - self.rotation - (0 if turn is None else turn)

    def setting(self, planes: Sequence[int], points: Points) -> Setting:
        xp, wavenumber, azimuth = (
            library(self, points),
            points.wavenumber * self.period,
            self.azimuth(points),
        )
        shift = wavenumber * transverse_index(points) * xp.stack([xp.cos(azimuth), xp.sin(azimuth)])
        surfaces = [points.surfaces[member] for member in self.members]
        posts = [
            PostNumbers(x / self.period, y / self.period, radius / self.period, impedance)
            for own in surfaces
            for x, y, radius, impedance in own.posts
        ]
        return Setting(points.media, planes, wavenumber, shift, surfaces, posts=posts)


def loaded(
    expansion: Expansion, block: Block, matrix: Matrix, setting: Setting
) -> tuple[Matrix, Float[Array, "face_and_axis p"]]:
    """The matrix with a unit resistance on each face, and the coupling to each."""
    xp, faces = library(block, matrix), range(len(expansion.apertures))
    signs = [dict(part.spread) for part in expansion.parts]
    coupling = xp.block(
        [
            [
                values * sign.get(face, 0)
                for values, sign in zip(block.fundamental, signs, strict=True)
            ]
            for face in faces
        ]
    )
    matrix = matrix + ((coupling.T * port_signs(expansion, block)) @ coupling)[..., None]
    for index, part in enumerate(expansion.parts):
        if part.role.parity:
            # The bare stack carries the fundamental through the placeholder, and the metal does not.
            shift, axes = setting.shift[:, None], np.array(block.axes)
            kernel = placeholder_admittance(
                (shift**2).sum(axis=0) / setting.wavenumber**2, part.role.parity
            )
            own = xp.concatenate(
                [values * (i == index) for i, values in enumerate(block.fundamental)], axis=1
            )
            matrix = matrix + xp.einsum(
                "ip,ijn,jq->pqn", own, dyad(kernel, shift)[axes][:, axes, 0], own
            )
    return matrix, coupling


def port_signs(expansion: Expansion, block: Block) -> np.ndarray:
    return np.repeat(np.where(expansion.apertures, -1, 1), len(block.axes)).astype(np.int8)


def _nan_beyond(limits: Limits, posts: Sequence[Post], setting: Setting) -> Float[Array, " point"]:
    """1 where the sheets were prepared for the point. NaN elsewhere, and so for gradients too."""
    xp, (media, planes, wavenumber, shift, surfaces, *_) = library(limits, setting), setting
    density = media.permittivity.real * abs(media.permeability)
    if media.anisotropy is not None:
        density = density * xp.maximum(1, 1 / media.anisotropy.real)
    inner = xp.where(media.phase_thickness > _VANISHING, density[1:-1], 0)
    densest = xp.concatenate([density[:1], inner, density[-1:]]).max(axis=0)
    covered = densest * wavenumber**2 <= limits.wavenumber**2
    covered &= (shift**2).sum(axis=0) <= limits.transverse**2
    if limits.ground is not None:
        covered &= media.phase_thickness[planes[-1] :].sum(axis=0) >= limits.ground * wavenumber
    for post, numbers in zip(posts, setting.posts, strict=True):
        for (low, high), value in zip(post.box, numbers, strict=False):
            covered &= (low <= value) & (value <= high)
        covered &= numbers.radius <= 1.2 * post.disc
    face = 0
    for surface, thickest in zip(surfaces, limits.thickness, strict=True):
        if face and limits.spacing is not None:
            covered &= (
                media.phase_thickness[planes[face - 1] : planes[face]].sum(axis=0)
                >= limits.spacing * wavenumber
            )
        if thickest is not None:
            covered &= (surface.thickness >= 0) & (surface.thickness <= thickest * wavenumber)
            covered &= surface.thickness**2 * surface.fill.real <= limits.depth**2
        face += 1 + (thickest is not None)
    return xp.where(covered, xp.ones_like(wavenumber), np.nan)
