"""S for some columns of a table: first all that their rows share, and then a few rows at a time."""

import math
from itertools import groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.galerkin.matrix import Setting, galerkin_matrices
from jaxmeta.layers import lines
from jaxmeta.layers.lines import Media, Wave
from jaxmeta.layers.surfaces import hybrid_of, te_tm_directions
from jaxmeta.numerics.arrays import Array, reciprocal
from jaxmeta.numerics.fusion import stored
from jaxmeta.solver import network
from jaxmeta.solver.numbers import Points
from jaxmeta.solver.scatterer import Layout
from jaxmeta.solver.tiling.sections import Section, fundamental, joined, single_layers
from jaxmeta.solver.tiling.table import Variation


class Side(NamedTuple):
    """Half of the stack, from its outer medium to the sheet."""

    outer: Wave
    leading: list[Section]  # The layers outside the first varied one, if there are any.
    after_leading: Wave
    rest: list[Section | int]  # A number stands for that variation.

    def filled(self, variations: list[Section]) -> list[Section]:
        return [variations[item] if isinstance(item, int) else item for item in self.rest]


class Columns:
    """The shared work. Its harmonics are the fundamental and then those of the expansion."""

    def __init__(self, layout: Layout, points: Points, varied: tuple[tuple[int, ...], ...]) -> None:
        sheet: Any = layout.scatterers[0]
        self.layout, self.sheet, self.points, self.varied = layout, sheet, points, varied
        (plane,), media = layout.planes, points.media
        wavenumbers = jnp.pad(sheet.expansion.wavenumbers, (1, 0))[:, None]
        self.squared = stored((wavenumbers / (points.wavenumber * sheet.period)) ** 2)
        self.gamma, self.factor = lines.line_constants(media, slice(None), self.squared)
        front, back = stored(lines.outer_waves(media, self.gamma, self.factor))
        self.sides = (
            self._side(front, range(plane)),
            self._side(back, range(media.back_plane - 1, plane - 1, -1)),
        )
        self.weights = stored(network.port_weights(media, self.squared[:1]).reshape(4, -1))
        self.directions = stored(te_tm_directions(sheet.azimuth(points)))

    def scatter(self, variations: tuple[Variation, ...]) -> Array:
        """(out, in, row · column)."""
        shape = len(variations[0].thickness), len(self.points.wavenumber)

        def repeated(values: Array) -> Array:
            return stored(_flat(values[..., None, :], shape))

        pairs = zip(variations, self.varied, strict=True)
        found = [self._varied_section(variation, layers[0]) for variation, layers in pairs]
        left, right = (_inwards(side.after_leading, side.filled(found)) for side in self.sides)
        impedance = lines.voltage(left) * lines.voltage(right) * _inverse_wronskian(left, right)
        higher = stored(jnp.moveaxis(impedance, 0, 2)[:, 1:]).reshape(2, -1, math.prod(shape))
        hybrid = hybrid_of([[higher]], self.layout.apertures)
        setting = Setting(
            self.points.media, (), None, None, jax.tree.map(repeated, self.points.surfaces)
        )
        matrices = galerkin_matrices(self.sheet.expansion, hybrid, setting)
        response = self.sheet.response_to(matrices, setting, repeated(self.directions))
        bare = _bare_impedances(self.sides, found, shape)
        return network.connect(bare, response, self.layout.apertures, repeated(self.weights)).s

    def _side(self, outer: Wave, layers: range) -> Side:
        variation_of = {layer: index for index, tied in enumerate(self.varied) for layer in tied}
        items: list[Section | int] = []
        for changes, run in groupby(layers, variation_of.__contains__):
            if changes:
                items += [variation_of[layer] for layer in run]
            else:
                fixed = np.array(list(run))
                thickness = self.points.media.phase_thickness[fixed]
                items.append(joined(single_layers(*self._constants(fixed), thickness)))
        leading = [item for item in items[:1] if isinstance(item, Section)]
        return Side(outer, leading, stored(_inwards(outer, leading)), items[len(leading) :])

    def _constants(self, layers: np.ndarray) -> tuple[Array, Array]:
        return stored((self.gamma[layers + 1], self.factor[layers + 1]))

    def _varied_section(self, variation: Variation, layer: int) -> Section:
        """With the row as its first axis."""
        if variation.material is None:
            constants = self._constants(np.array([layer]))
        else:
            permittivity, permeability, anisotropy = (*variation.material, None)[:3]
            rows = Media(permittivity, permeability, None, False, anisotropy)
            constants = lines.line_constants(rows, slice(None), self.squared)
        return single_layers(*constants, variation.thickness * self.points.wavenumber)


def _bare_impedances(
    sides: tuple[Side, Side], variations: list[Section], shape: tuple[int, int]
) -> Array:
    """The fundamental's, among the front face, the sheet and the back face."""
    halves = [
        [s.for_fundamental() for s in side.leading + side.filled(variations)] for side in sides
    ]
    outer = [(fundamental(side.outer[0]), fundamental(side.outer[1])) for side in sides]
    inner = [_inwards(wave, half) for wave, half in zip(outer, halves, strict=True)]
    shared = stored(_inverse_wronskian(*inner))
    at_face, to_sheet, reaching = [], [], []
    for (voltage, _), half, opposite in zip(outer, halves, inner[::-1], strict=True):
        wave, at_sheet = opposite, voltage
        for section in reversed(half):
            wave, at_sheet = section.outwards(wave), at_sheet * section.factor
        at_face.append(voltage * wave[0] * shared)
        to_sheet.append(at_sheet * opposite[0] * shared)
        reaching.append(at_sheet)
    through = reaching[0] * reaching[1] * shared
    rows = [
        [at_face[0], to_sheet[0], through],
        [to_sheet[0], inner[0][0] * inner[1][0] * shared, to_sheet[1]],
        [through, to_sheet[1], at_face[1]],
    ]
    matrix = jnp.array([[stored(_flat(z, shape)) for z in row] for row in rows])
    return stored(jnp.stack([matrix, matrix], axis=2))


def _inwards(wave: Wave, sections: list[Section]) -> Wave:
    for section in sections:
        wave = section.inwards(wave)
    return wave


def _inverse_wronskian(left: Wave, right: Wave) -> Array:
    return reciprocal(left[0] * right[1] + left[1] * right[0])


def _flat(values: Array, shape: tuple[int, int]) -> Array:
    """(..., row, column) as (..., point)."""
    others = values.shape[:-2]
    return jnp.broadcast_to(values, (*others, *shape)).reshape(*others, -1)
