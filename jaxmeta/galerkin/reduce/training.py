"""A reduced model's currents at training points, under the waves that it must answer."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex

from jaxmeta.galerkin.fill.operator import Fields
from jaxmeta.galerkin.model.matrix import fundamental_dyads, tested_with_fundamental
from jaxmeta.galerkin.model.system import system_of
from jaxmeta.galerkin.model.tables import ReducedModel
from jaxmeta.galerkin.model.vias import via_terms
from jaxmeta.layers.kernels import Environment, dyad, hybrid_of
from jaxmeta.layers.lines import transfer_impedances, wave_admittances
from jaxmeta.numerics import linear
from jaxmeta.numerics.arrays import with_fields
from jaxmeta.numerics.threads import in_parallel

_ENTRIES_AT_ONCE = 2**18
_RANDOM_SOURCES = 2
_VIA_DRIVE = 0.3

Drives = Complex[np.ndarray, "set 2 harmonic source point"]  # At 0, the first few G, and then -G.


class Solution(NamedTuple):
    """The point is the last axis of each."""

    unknowns: Complex[np.ndarray, "p source point"]  # With any vias' last.
    probed: Complex[np.ndarray, "probe source point"]  # The residual, tested by each probe.
    reactions: Complex[np.ndarray, "source source point"]  # What the currents add to S.
    drives: Drives


def solved(
    model: ReducedModel,
    environment: Environment,
    is_bound: bool = False,
    is_probe: Bool[np.ndarray, " p"] | None = None,
) -> Solution:
    """For a model of one block. Vectors that are probes test the answer, and take no part in it."""
    (block,) = model.blocks
    is_probe = np.zeros(sum(block.sizes), bool) if is_probe is None else is_probe

    def of_chunk(points: slice) -> Solution:
        chunk = environment[points]
        matrix, _, vias = system_of(model, chunk)
        drives = _random_fields(model, len(chunk)) if is_bound else incident_waves(model, chunk)
        sources = tests = np.concatenate(list(map(tested_with_fundamental, block.spectra, drives)))
        if vias:
            along = (drives[:, :, 0] * vias.directions[:, 0, None]).sum(axis=1)
            sources, tests = (
                np.concatenate([sources, np.einsum("fmn,fsn->msn", side, along)])
                for side in (vias.tests, vias.sources)
            )
            if is_bound:
                sources[len(is_probe) :] += _VIA_DRIVE * np.random.default_rng(0).normal(
                    size=(len(matrix) - len(is_probe), _RANDOM_SOURCES, 1)
                )
        probes = np.flatnonzero(is_probe)
        kept = np.delete(np.arange(len(matrix)), probes)
        unknowns = linear.solve(matrix[np.ix_(kept, kept)], sources[kept])
        probed = sources[probes] - linear.product(matrix[np.ix_(probes, kept)], unknowns)
        return Solution(
            unknowns, probed, linear.product(tests[kept].swapaxes(0, 1), unknowns), drives
        )

    step = max(16, _ENTRIES_AT_ONCE // (len(is_probe) ** 2 + 32 * len(model.wavevectors) + 256))
    chunks = in_parallel(of_chunk, [slice(i, i + step) for i in range(0, len(environment), step)])
    return Solution(*(np.concatenate(parts, axis=-1) for parts in zip(*chunks, strict=True)))


def reactions_of(model: ReducedModel, environment: Environment, is_bound: bool) -> np.ndarray:
    """(entry, point): those of every block."""
    each = [solved(with_fields(model, blocks=(b,)), environment, is_bound) for b in model.blocks]
    return np.concatenate([solution.reactions.reshape(-1, len(environment)) for solution in each])


def impressed_fields(
    model: ReducedModel,
    environment: Environment,
    drives: Complex[np.ndarray, "set 2 harmonic point"],
    currents: list[Complex[np.ndarray, "p point"]],
    on_vias: Complex[np.ndarray, "mode point"],
) -> list[Fields]:
    """On each set: the drive, less the vias' field and what the sheets radiate into the fundamental."""
    (block,), by_set = model.blocks, []
    means = [spectrum[:, 0].real @ x for spectrum, x in zip(block.spectra, currents, strict=True)]
    is_driven = np.isin([0, 1], block.axes)[:, None]
    terms = via_terms(model, environment, with_fundamental=True) if model.vias else None
    for index, row in enumerate(fundamental_dyads(model, environment)):
        field = _by_sign(drives[index])
        for green, mean in zip(row, means, strict=True):
            field[:, :, 0] -= (is_driven * (green[:, :, 0] * is_driven * mean).sum(axis=1))[:, None]
        if terms:
            of_vias = _by_sign(
                terms.directions * np.einsum("mhn,mn->hn", terms.fields[index], on_vias)
            )
            of_vias[:, :, : field.shape[2]] -= field
            field = -of_vias
        by_set.append(field)
    return by_set


def incident_waves(model: ReducedModel, environment: Environment) -> Drives:
    """Those of unit power from either side, and of a unit current on each sheet that is not among these."""
    media, faces, (block,) = environment.media, len(environment.planes), model.blocks
    sides = [0, *[media.back_plane] * (not media.grounded)]
    planes = np.array([*environment.planes, *sides, *environment.other_planes])
    order, transverse = np.argsort(planes, kind="stable"), environment.transverse[:, None]
    squared = (transverse**2).sum(axis=0) / environment.wavenumber**2
    apertures = np.array([*model.apertures, *[False] * (len(planes) - faces)])[order].tolist()
    hybrid: np.ndarray = np.array(
        hybrid_of(transfer_impedances(media, planes[order].tolist(), squared), apertures)
    )
    on_faces = hybrid[np.ix_(np.argsort(order)[:faces], np.argsort(order)[faces:])]
    on_faces[:, : len(sides)] *= np.abs(2 * wave_admittances(media, squared)[: len(sides)]) ** 0.5
    on_sets: list = [
        sum(sign * on_faces[face] for face, sign in unknowns.faces) for unknowns in model.sets
    ]
    is_driven = np.isin([0, 1], block.axes)[:, None, None, None]
    fields = [
        [is_driven * dyad(wave, transverse)[:, block.axes] for wave in of_set] for of_set in on_sets
    ]
    return np.array([np.concatenate(of_set, axis=1).swapaxes(1, 2) for of_set in fields])


def _random_fields(model: ReducedModel, points: int) -> Drives:
    """Some modes take nothing from a plane wave, but each has a field at one of the near harmonics."""
    shape = len(model.sets), 2, 1 + 2 * model.near, _RANDOM_SOURCES, 1
    noise = np.random.default_rng(0).normal(size=(*shape, 2)).view(complex)[..., 0]
    near = np.hypot(*model.wavevectors[1 : 1 + model.near].T)
    return np.repeat(noise / (1 + np.r_[0, near, near] / np.pi)[:, None, None], points, axis=-1)


def _by_sign(field: Complex[np.ndarray, "2 harmonic point"]) -> Fields:
    half = field.shape[1] // 2
    return np.stack([field[:, : half + 1], field[:, np.r_[0, half + 1 : 2 * half + 1]]], axis=1)
