"""The power that each layer, sheet and load absorbs.

A sheet's or a load's is the real part of its local terms. A layer's is the flux that enters it. For each
harmonic that is a form in the currents, as the Green's function is, so the model's tables sum it too.
"""

from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmeta._constants import ETA_0
from jaxmeta.galerkin.model.matrix import higher_harmonic_matrices, local_part, sampled_wavenumbers
from jaxmeta.galerkin.model.tables import ReducedModel
from jaxmeta.galerkin.model.vias import foot_currents
from jaxmeta.layers.kernels import Environment
from jaxmeta.layers.waves import Lines
from jaxmeta.numerics import linear
from jaxmeta.numerics.arrays import Array, library, safe_sqrt, squared_magnitude
from jaxmeta.solver.description.describe import Description, faces_of
from jaxmeta.solver.description.numbers import Points, face_planes
from jaxmeta.solver.evaluation import network
from jaxmeta.solver.evaluation.scatterer import Layout
from jaxmeta.solver.fields import sources as of
from jaxmeta.solver.fields.sources import Solution
from jaxmeta.structure.loads import Load
from jaxmeta.structure.parameters import item_names, named_parts, parts_of
from jaxmeta.structure.stack import AnySheet, Layer
from jaxmeta.structure.vias import Via

Power = Float[Array, "port point"]


class Losses(NamedTuple):
    """Sheets are counted among the stack's, and a sheet's parts are its loads and then its vias."""

    layers: Float[Array, "layer port point"]
    faces: Float[Array, "face port point"]  # What the fundamental loses there.
    sheets: dict[int, Power]
    parts: dict[tuple[int, int], Power]
    volts_squared: dict[tuple[int, int], Power]  # Of each part, as if it were square.


def losses_of(layout: Layout, points: Points) -> Losses:
    _, drive, currents = network.scatter(layout, points)
    losses, layers, vias = Losses(0.0, 0.0, {}, {}, {}), 0.0, []
    for patterns in of.patterns_in(layout):
        model, placement = patterns.model, patterns.placement
        environment = placement.environment(layout.planes, points)
        solutions = of.solutions_of(patterns, environment, placement.azimuth(points), drive)
        layers = layers + _in_layers(model, environment, solutions)
        if model.vias:
            vias.append(
                (
                    environment.planes,
                    of.via_sources(model, environment, solutions, len(model.wavevectors) - 1),
                )
            )
            layers = layers + _added_by_vias(model, environment, solutions, vias[-1][1])
        for sheet, part, power, volts in _in_sheets(model, environment, solutions):
            key = placement.members[sheet], part
            if part < 0:
                losses.sheets[key[0]] = losses.sheets.get(key[0], 0) + power
            else:
                losses.parts[key] = losses.parts.get(key, 0) + power
                volts = losses.volts_squared.get(key, 0) + volts * placement.period**2
                losses.volts_squared[key] = volts
    lines, sources = of.fundamental_sources(layout, points, currents, np.arange(4), vias)
    layers = layers + lines.absorbed(lines.waves(sources.injected, sources.axial))
    taken = ((drive - currents) * currents.conj()).real
    return losses._replace(layers=layers, faces=taken[::2] + taken[1::2])


def by_name(losses: Losses, description: Description) -> tuple[dict[str, Array], dict[str, Array]]:
    """The powers, and the peak voltages for 1 W/m². Here the point's axes come first."""
    stack, powers, voltages = description.stack, dict[str, Array](), dict[str, Array]()
    cells = {
        member: group.problem.lattice.area
        for group in description.groups
        for member in group.members
    }
    copies = {
        member: group.cell.lattice.area / stack.sheets[member].lattice.area
        for group in description.groups
        for member in group.members
    }
    layer, sheets, parts = count(), count(), named_parts(stack)
    named: list[tuple[str, Array]] = []
    for name, item in zip(item_names(stack), stack.items, strict=True):
        if isinstance(item, Layer):
            named.append((name, losses.layers[..., next(layer), :]))
        if not isinstance(item, AnySheet):
            continue
        sheet = next(sheets)
        if len(face_planes(stack)[sheet]) > 1:
            next(layer)  # Thick metal's placeholder.
        named.append(
            (name, losses.sheets.get(sheet, losses.faces[..., faces_of(stack)[sheet][0], :]))
        )
        for index, part in enumerate(parts_of(item)):
            name = next(parts)[0]
            if isinstance(part, Load) or _is_loaded(part):
                named.append((name, losses.parts[sheet, index]))
                squared = (
                    losses.volts_squared[sheet, index]
                    * _squares(part)
                    * cells[sheet]
                    / copies[sheet]
                )
                volts = safe_sqrt(2 * ETA_0 * squared)
                voltages[name] = library(volts).maximum(volts, voltages.get(name, 0))
    for name, power in named:
        powers[name] = powers.get(name, 0) + power
    return powers, voltages


def _is_loaded(via: Any) -> bool:
    return any(part is not None for part in (via.resistance, via.inductance, via.capacitance))


def _squares(part: Load | Via) -> float:
    if isinstance(part, Via):
        return 1.0
    return (part.size[0] / part.size[1]) ** (1 if part.along == "x" else -1)


def _form(left: Array, matrix: Array, right: Array) -> Power:
    return (left.conj() * linear.product(matrix, right)).real.sum(axis=0)


def _in_layers(model: ReducedModel, environment: Environment, solutions: list[Solution]) -> Array:
    """What the sheets' higher harmonics lose in each layer."""
    xp, every = library(model, environment), range(len(model.sets))
    if not environment.media.back_plane:
        return 0.0
    squared = sampled_wavenumbers(model, environment.transverse)
    lines = Lines(environment.media, xp.sqrt(squared + 1e-24) / environment.wavenumber)
    signs = np.array(
        [[dict(unknowns.faces).get(face, 0) for unknowns in model.sets] for face in every]
    )
    each = of.on_planes(model, environment, list(signs[..., None, None, None] + 0j))
    volts, amps = lines.at_the_faces(lines.driven(*each))
    flux = volts.conj()[:, :, :, None] * amps[:, :, None]
    entering = flux[0] - flux[1]
    # The tables hold each pair of sets once, so the upper triangle takes the lower's share.
    folded = (entering + entering.swapaxes(1, 2).conj()) * (1 - np.eye(len(every)) / 2)[
        ..., None, None, None
    ]

    def lost(kernels: Complex[Array, "set set 2 harmonic point"]) -> Power:
        matrices = higher_harmonic_matrices(model, environment, [list(row) for row in kernels])
        total: Array = 0.0
        for block, _, sets, _ in solutions:
            owners = np.repeat(every, model.blocks[block].sizes)
            upper, unknowns = (owners[:, None] <= owners)[..., None], xp.concatenate(sets)
            total = total + _form(unknowns, matrices[block] * upper, unknowns)
        return total

    return xp.stack([lost(kernels) for kernels in folded])


def _added_by_vias(
    model: ReducedModel, environment: Environment, solutions: list[Solution], vias: of.Sources
) -> Array:
    """A via's field reaches no further than the harmonics that the model lists for it."""
    pairs = len(model.wavevectors) - 1
    radius = of.polar(of.higher_wavevectors(model, environment, pairs))[0]
    lines = Lines(environment.media, radius / environment.wavenumber)
    sheets = of.sheet_sources(model, environment, solutions, pairs)
    both = of.joined(sheets, vias.of(slice(1, None)))
    return lines.absorbed(lines.driven(*both)) - lines.absorbed(lines.driven(*sheets))


def _in_sheets(
    model: ReducedModel, environment: Environment, solutions: list[Solution]
) -> Iterator[tuple[int, int, Power, Power]]:
    """Terms to add up: a sheet, one of its parts or -1 for itself, a power and a squared voltage."""
    for block_index, _, sets, _ in solutions:
        block = model.blocks[block_index]
        for index, ((kind, sheet, _), x) in enumerate(zip(model.sets, sets, strict=True)):
            tables: Array = block.local[index]
            whole = 0 * x[0].real
            if tables is not None:
                sign = -1 if kind.magnetic else 1
                whole = sign * _form(x, local_part(model, block, index, environment), x)
            for load in range(kind.loads):
                # The last tables are three for each load: all its current, that between its ends, and loops.
                own, through = (tables[3 * (load - kind.loads) + n][..., None] + 0j for n in (0, 1))
                impedance = environment.sheets[sheet].loads[load]
                power = (1 / impedance if kind.magnetic else impedance).real * _form(x, own, x)
                volts = _form(x, through, x) * (
                    1 if kind.magnetic else squared_magnitude(impedance)
                )
                whole = whole - power
                yield sheet, load, power, volts
            yield sheet, -1, whole, 0.0
    if model.vias:
        currents = library(solutions).tensordot(
            foot_currents(model, environment), solutions[0].vias, 1
        )
        owners = [
            (index, len(sheet.loads) + n)
            for index, sheet in enumerate(environment.sheets)
            for n in range(len(sheet.vias))
        ]
        for owner, via, squared in zip(
            owners, environment.vias, squared_magnitude(currents), strict=True
        ):
            yield *owner, via.impedance.real * squared, squared_magnitude(via.impedance) * squared
