"""The currents of a solved stack, as sources on each harmonic's line."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmeta.galerkin.model.matrix import higher_harmonic_matrices
from jaxmeta.galerkin.model.tables import ReducedModel
from jaxmeta.galerkin.model.vias import via_currents
from jaxmeta.layers.kernels import Environment, te_tm_directions
from jaxmeta.layers.lines import IS_TM
from jaxmeta.layers.waves import Axial, Injected, Lines
from jaxmeta.numerics import linear
from jaxmeta.numerics.arrays import Array, library
from jaxmeta.solver.description.numbers import Points, transverse_index
from jaxmeta.solver.evaluation import network
from jaxmeta.solver.evaluation.patterns import Patterns, loaded, port_signs, with_vias
from jaxmeta.solver.evaluation.scatterer import Layout, turned


class Solution(NamedTuple):
    """The unknowns of one symmetry block."""

    block: int
    is_twin: bool  # Whether it stands for that block with x and y exchanged.
    sets: list[Complex[Array, "p drive point"]]
    vias: Complex[Array, "mode drive point"]


class Sources(NamedTuple):
    """On the lines of some harmonics, each as (drive, polarization, harmonic, point)."""

    injected: Injected  # By metal.
    held: Injected  # The voltages of apertures.
    axial: Axial

    def of(self, harmonics: slice) -> "Sources":
        return Sources(*({at: v[:, :, harmonics] for at, v in part.items()} for part in self))  # type: ignore[arg-type,attr-defined]


def patterns_in(layout: Layout) -> list[Patterns]:
    return [scatterer for scatterer in layout.scatterers if isinstance(scatterer, Patterns)]


def solutions_of(
    patterns: Patterns, environment: Environment, azimuth: Array, drive: Array
) -> list[Solution]:
    """`drive` is V + I on every face of the stack, for each incident wave."""
    model, xp = patterns.model, library(patterns, environment, drive)
    rows = np.ravel(2 * np.array(patterns.faces)[:, None] + [0, 1])
    by_axis = turned(drive[rows], te_tm_directions(azimuth).swapaxes(0, 1))

    def solution(index: int, is_twin: bool, matrix: Array, sources: Array) -> Solution:
        unknowns = linear.solve(matrix, sources)
        *sets, vias = xp.split(unknowns, np.cumsum(model.blocks[index].sizes))
        return Solution(index, is_twin, sets, vias)

    if model.vias:
        matrix, _, driven = with_vias(model, environment)
        return [solution(0, False, matrix, linear.product(driven, by_axis))]
    solutions, matrices = [], higher_harmonic_matrices(model, environment)
    for index, (block, higher) in enumerate(zip(model.blocks, matrices, strict=True)):
        matrix, coupling = loaded(model, block, higher, environment)
        signed = (coupling.T * port_signs(model, block))[..., None]
        for axes in [block.axes, (1,)] if model.is_twinned else [block.axes]:
            driven = by_axis[np.ravel(2 * np.arange(len(patterns.faces))[:, None] + axes)]
            solutions.append(
                solution(index, axes != block.axes, matrix, linear.product(signed, driven))
            )
    return solutions


def in_pairs(half: Array) -> Array:
    """Each listed wavevector or spectrum but the fundamental's, followed at once by that at -G."""
    other = half[1:].conj() if np.iscomplexobj(half) else -half[1:]
    return library(half).stack([half[1:], other], axis=1).reshape(-1, *half.shape[1:])


def polar(wavevectors: Float[Array, "2 harmonic point"]) -> tuple[Array, Array]:
    """|k| and its direction, which is x where k vanishes."""
    radius = library(wavevectors).sqrt((wavevectors**2).sum(axis=0) + 1e-24)
    along_x = np.array([1e-12, 0])[:, None, None] * (radius < 2e-12)
    return radius, (wavevectors + along_x) / radius


def higher_wavevectors(model: ReducedModel, environment: Environment, pairs: int) -> Array:
    """k of the first pairs of harmonics, as (2, harmonic, point)."""
    return in_pairs(model.wavevectors[: 1 + pairs]).T[..., None] + environment.transverse[:, None]


def sheet_sources(
    model: ReducedModel, environment: Environment, solutions: list[Solution], pairs: int
) -> Sources:
    """Those of the sheets' own unknowns, at the first pairs of harmonics."""
    xp, lattice = library(model, solutions), in_pairs(model.wavevectors[: 1 + pairs])
    _, (x, y) = polar(higher_wavevectors(model, environment, pairs))
    on_faces: list[Array] = [0.0] * len(model.sets)
    for solution in solutions:
        spectra = model.blocks[solution.block].spectra
        for unknowns, half, values in zip(model.sets, spectra, solution.sets, strict=True):
            spectrum = in_pairs(half[:, : 1 + pairs].swapaxes(0, 1))
            if solution.is_twin:
                # A slope that no lattice has puts each harmonic and its image in the same rank.
                order, images = (xp.argsort(lattice @ np.array(v)) for v in ([1, 1e-4], [1e-4, 1]))
                spectrum = spectrum[order[xp.argsort(images)], ::-1]
            along_x, along_y = xp.einsum("hap,pin->aihn", spectrum, values, optimize=True)
            amplitudes = xp.stack([x * along_y - y * along_x, x * along_x + y * along_y], axis=1)
            for face, sign in unknowns.faces:
                on_faces[face] = on_faces[face] + sign * amplitudes
    return on_planes(model, environment, on_faces)


def on_planes(model: ReducedModel, environment: Environment, on_faces: list[Array]) -> Sources:
    """From each face's unknown: J on metal, which draws current from the line, and E in an aperture."""
    faces = list(zip(environment.planes, on_faces, model.apertures, strict=True))
    metal = {plane: -current for plane, current, is_aperture in faces if not is_aperture}
    return Sources(metal, {plane: field for plane, field, is_aperture in faces if is_aperture}, {})


def via_sources(
    model: ReducedModel, environment: Environment, solutions: list[Solution], pairs: int
) -> Sources:
    """At the fundamental, and then at the first pairs of harmonics."""
    if not model.vias:
        return Sources({}, {}, {})
    axial, radial = via_currents(model, environment, solutions[0].vias)
    plus = 1 + np.arange(pairs)
    order = np.append(0, np.column_stack([plus, plus + len(model.wavevectors) - 1]))
    return Sources(
        {plane: -current[:, None, order] * IS_TM for plane, current in radial.items()},
        {},
        {
            key: current[:, None, order] * IS_TM / environment.wavenumber
            for key, current in axial.items()
        },
    )


def joined(first: Sources, second: Sources) -> Sources:
    return Sources(*map(summed, first, second))


def summed(*parts: Any) -> dict:
    keys = dict.fromkeys(key for part in parts for key in part)
    return {key: sum(part.get(key, 0) for part in parts) for key in keys}


def fundamental_sources(
    layout: Layout,
    points: Points,
    currents: Array,
    ports: Array,
    vias: list[tuple[tuple[int, ...], Sources]],
) -> tuple[Lines, Sources]:
    """The fundamental's lines, and all that drives them when each of some ports is lit with unit power.

    `currents` are the network's, and `vias` has each group's planes with its `via_sources`.
    """
    index, media = transverse_index(points)[None], points.media
    lines, xp = Lines(media, index), library(points, currents)
    weights = network.port_weights(media, index**2)
    lit = 2 * np.eye(4).reshape(4, 2, 2)[ports].swapaxes(0, 1)[..., None, None] * weights[:, None]
    by_face = currents.reshape(len(layout.planes), 2, *currents.shape[1:]).swapaxes(1, 2)[
        ..., None, :
    ]
    parts = [{0: lit[0]}, {media.back_plane: lit[1]}]
    parts += [{plane: -current} for plane, current in zip(layout.planes, by_face, strict=True)]
    axial = []
    for planes, sources in vias:
        # The network holds what a via sends through the faces. This adds what stays between them.
        own, shorted = sources.of(slice(1)), dict.fromkeys(planes, 0 * lit[0])
        injected = {plane: current * xp.sign(index) for plane, current in own.injected.items()}
        parts.append(lines.equivalent(injected, own.axial, shorted) if own.axial else {})
        axial.append(own.axial)
    return lines, Sources(summed(*parts), {}, summed(*axial))
