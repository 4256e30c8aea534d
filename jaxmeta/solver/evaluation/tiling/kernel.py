"""S for some columns of a table: first all that their rows share, and then a few rows at a time."""

from functools import cache
from itertools import groupby, pairwise
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.galerkin.assembly.matrix import galerkin_matrices, harmonics_squared
from jaxmeta.layers import lines
from jaxmeta.layers.lines import Media
from jaxmeta.layers.runs import (
    LayerRun,
    impedances,
    inwards,
    joined,
    single_layers,
    turned,
)
from jaxmeta.layers.surfaces import between_unknowns, hybrid_of, te_tm_directions
from jaxmeta.numerics.arrays import Array
from jaxmeta.numerics.fusion import stored
from jaxmeta.solver.description.numbers import Points, transverse_index
from jaxmeta.solver.evaluation import network
from jaxmeta.solver.evaluation.patterns import Patterns
from jaxmeta.solver.evaluation.scatterer import Layout
from jaxmeta.solver.evaluation.tiling.table import VariedLayer

Stretch = list[LayerRun | int]  # A number stands for that variation.


class Columns:
    """The shared work. Its harmonics are the fundamental and then those of each group of sheets."""

    def __init__(self, layout: Layout, points: Points, varied: tuple[tuple[int, ...], ...]) -> None:
        self.layout, self.points, self.varied = layout, points, varied
        self.groups = cast(tuple[Patterns, ...], layout.scatterers)
        planes, media = layout.planes, points.media
        self.settings = [group.setting((), points) for group in self.groups]
        each = [
            harmonics_squared(group.expansion, setting) / setting.wavenumber**2
            for group, setting in zip(self.groups, self.settings, strict=True)
        ]
        self.harmonics = [slice(*ends) for ends in pairwise(np.cumsum([1, *map(len, each)]))]
        self.squared = stored(jnp.concatenate([transverse_index(points)[None] ** 2, *each]))
        self.gamma, self.factor = lines.line_constants(media, slice(None), self.squared)
        self.outer = stored(lines.outer_waves(media, self.gamma, self.factor))
        # Each side runs from its outer medium to the nearest sheet.
        sides = range(planes[0]), range(media.back_plane - 1, planes[-1] - 1, -1)
        self.sides = [self._stretch(layers, False) for layers in sides]
        self.between = [self._stretch(range(*ends), True) for ends in pairwise(planes)]
        leading = [[item for item in side[:1] if isinstance(item, LayerRun)] for side in self.sides]
        self.skipped = list(map(len, leading))
        self.after_leading = stored(list(map(inwards, self.outer, leading)))
        self.weights = stored(network.port_weights(media, self.squared[:1]).reshape(4, -1))
        self.directions = [stored(te_tm_directions(g.azimuth(points))) for g in self.groups]

    def scatter(self, variations: tuple[VariedLayer, ...]) -> Array:
        """(out, in, row · column)."""
        shape = len(variations[0].thickness), len(self.points.wavenumber)

        def repeated(values: Array) -> Array:
            return stored(_flat(values[..., None, :], shape))

        def by_point(values: Array) -> Array:
            whole = jnp.broadcast_to(values, (shape[0], *values.shape[-3:]))
            return _flat(stored(jnp.moveaxis(whole, 0, 2)), shape)

        @cache
        def section(index: int, is_between: bool) -> LayerRun:
            return self._varied_section(variations[index], self.varied[index][0], is_between)

        def filled(stretch: Stretch, is_between: bool) -> list[LayerRun]:
            return [section(s, is_between) if isinstance(s, int) else s for s in stretch]

        sides, between = (
            [filled(s, False) for s in self.sides],
            [filled(s, True) for s in self.between],
        )
        left, right = (
            inwards(wave, side[skipped:])
            for wave, side, skipped in zip(self.after_leading, sides, self.skipped, strict=True)
        )
        every, responses = impedances(left, between, right), []
        for group, own, *shared in zip(
            self.groups, self.harmonics, self.settings, self.directions, strict=True
        ):
            (setting, directions), expansion = jax.tree.map(repeated, shared), group.expansion
            faces = [[by_point(every[a][b])[:, own] for b in group.faces] for a in group.faces]
            kernels = between_unknowns(
                hybrid_of(faces, expansion.apertures),
                [part.spread for part in expansion.parts],
                repeated(self.squared[own]),
            )
            matrices = galerkin_matrices(expansion, kernels, setting)
            responses.append(group.response_to(matrices, setting, directions))

        # At normal incidence both polarizations see one line.
        polarizations = 1 + any(group.expansion.oblique for group in self.groups)
        (front, back), stretches = jax.tree.map(
            lambda values: values[..., :polarizations, :1, :],
            (self.outer, [sides[0], *between, turned(sides[1])]),
        )
        bare = jnp.array(
            [[by_point(z)[:, 0] for z in row] for row in impedances(front, stretches, back)]
        )
        bare = stored(jnp.broadcast_to(bare, (*bare.shape[:2], 2, bare.shape[-1])))
        response = network.among_all_faces(self.layout, responses)
        return network.connect(bare, response, self.layout.apertures, repeated(self.weights)).s

    def _stretch(self, layers: range, is_between: bool) -> Stretch:
        variation_of = {layer: index for index, tied in enumerate(self.varied) for layer in tied}
        items: Stretch = []
        for changes, run in groupby(layers, variation_of.__contains__):
            if changes:
                items += [variation_of[layer] for layer in run]
            else:
                fixed = np.array(list(run))
                thickness = self.points.media.phase_thickness[fixed]
                items.append(joined(single_layers(*self._constants(fixed), thickness, is_between)))
        return items

    def _constants(self, layers: np.ndarray) -> tuple[Array, Array]:
        return stored((self.gamma[layers + 1], self.factor[layers + 1]))

    def _varied_section(self, variation: VariedLayer, layer: int, is_between: bool) -> LayerRun:
        """With the row as its first axis."""
        if variation.material is None:
            constants = self._constants(np.array([layer]))
        else:
            permittivity, permeability, anisotropy = (*variation.material, None)[:3]
            rows = Media(permittivity, permeability, None, False, anisotropy)
            constants = lines.line_constants(rows, slice(None), self.squared)
        return single_layers(*constants, variation.thickness * self.points.wavenumber, is_between)


def _flat(values: Array, shape: tuple[int, int]) -> Array:
    """(..., row, column) as (..., point)."""
    others = values.shape[:-2]
    return jnp.broadcast_to(values, (*others, *shape)).reshape(*others, -1)
