"""A grid that shares work gives what its points give when they are solved one by one."""

import jax
import numpy as np
import pytest
from support import assert_close, bonded, dipole, layer, s_of, truncated

import jaxmeta as jm
from jaxmeta.solver import solve
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.evaluation import evaluate
from jaxmeta.solver.evaluation.network import ALL_ENTRIES
from jaxmeta.solver.evaluation.prepare import prepare
from jaxmeta.solver.evaluation.tiling.table import as_table
from jaxmeta.units import GHz, mm

SHAPE = 3, 27, 37  # Thickness is not the first axis, and no length fills its last tile.
EPS_R = np.array([1.0, 2.9, 7.0])[:, None, None]
THICKNESS = np.append(0, np.geomspace(1e-7, 2e-2, 26))[:, None]
BAND = np.append(1e-3, np.linspace(1, 32, 36)) * GHz
SLOT = dipole(aperture=True)
TILTED = jm.Sheet(
    jm.shapes.polygon(np.array([[-4, -4], [4, 1], [3, 3]]) * mm), period=10 * mm, accuracy="draft"
)


def tied_around_a_film(d, eps_r):
    core = layer(d, eps_r, 0.01)
    return [core, dipole(), layer(0.1 * mm, 3.0), core], 0.0


def slot_between_half_spaces(d, eps_r):
    front, back = jm.HalfSpace(eps_r=2.0, mu_r=1.3), jm.HalfSpace(eps_r=eps_r, tan_delta=0.2)
    return [front, SLOT, layer(d, 2.0, mu_r=2.0), layer(2 * d, 4.0), back], eps_r / 5


def grounded_with_no_thickness_axis(d, eps_r):
    laminate = jm.WidebandDebye(eps_r=2 + 200 * d, tan_delta=0.02, frequency=1 * GHz)
    board = jm.Layer(thickness=eps_r * mm, material=laminate)
    return [layer(1 * mm, 2.0), dipole(sheet_resistance=5.0), board, jm.Ground()], 0.4


def deep_and_mixing_the_axes(d, eps_r):
    mirror = [layer(3 * mm, 1.0), layer(1 * mm, 7.0, 0.001)] * 20
    return [*mirror, layer(d, eps_r), *mirror[:3], TILTED, layer(d, 2.0), *mirror], 0.3


def shorted_by_the_ground(d, eps_r):
    return [truncated(), layer(d, eps_r), jm.Ground()], 0.0


@pytest.fixture
def tables(monkeypatch):
    """Those that were solved."""
    seen, solve_table = [], evaluate.solve_table
    monkeypatch.setattr(evaluate, "solve_table", lambda *job: seen.append(job) or solve_table(*job))
    return seen


def one_by_one(case):
    """Every other point of the grid, which is few enough for NumPy."""
    d, eps_r, band = (np.broadcast_to(x, SHAPE).ravel()[::2] for x in (THICKNESS, EPS_R, BAND))
    items, phi = case(d, eps_r)
    return jm.solve(jm.Stack(items), band, phi=phi)


@pytest.mark.parametrize(
    "case",
    [
        tied_around_a_film,
        slot_between_half_spaces,
        grounded_with_no_thickness_axis,
        deep_and_mixing_the_axes,
        pytest.param(shorted_by_the_ground, marks=pytest.mark.slow),
    ],
)
def test_all_ports(case, tables):
    items, phi = case(THICKNESS, EPS_R)
    found, expected = jm.solve(jm.Stack(items), BAND, phi=phi), one_by_one(case)
    assert len(tables) == 1 and found.s.shape == (*SHAPE, 4, 4)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        flat = np.reshape(ours, (-1, *theirs.shape[1:]))[::2]
        np.testing.assert_allclose(flat, theirs, rtol=1e-12, atol=1e-9)


def coupled_at_an_angle(d, eps_r):
    laminate = jm.Layer(thickness=d + 0.5 * mm, eps_r=eps_r, eps_z=0.9 * eps_r)
    items = [layer(d, 2.0), dipole(), layer(0.1 * mm, 3.0), layer(0.2 * mm, 1.0), laminate]
    return [*items, dipole(), layer(1 * mm, 2.0), jm.Ground()], np.linspace(0, 1, 19)


def a_pair_and_another_lattice(d, eps_r):
    other = jm.Sheet(jm.shapes.dipole(length=6 * mm, width=0.3 * mm), period=7.3 * mm)
    spacer = layer(d + 1 * mm, eps_r)
    return [dipole(), spacer, SLOT, layer(60 * mm, 1.0), other, spacer], 0.0


def thick_metal(d, eps_r):
    return [layer(d, eps_r), dipole(aperture=True, thickness=0.1 * mm), layer(1 * mm, 2.0)], 0.0


@pytest.mark.parametrize(
    "case",
    [
        coupled_at_an_angle,
        pytest.param(a_pair_and_another_lattice, marks=pytest.mark.slow),
        pytest.param(thick_metal, marks=pytest.mark.slow),
    ],
)
def test_oblique_light_and_several_faces(case, tables):
    items, theta = case(THICKNESS[::3], EPS_R)
    given = jm.Stack(items), BAND[:19] / 1.5, theta, 0.3, ALL_ENTRIES
    found, expected = (solve.s_entries(*given, compile_above=limit) for limit in (0, np.inf))
    assert len(tables) == 1
    assert_close(found, expected, 1e-8)


def test_32_bits_and_arrays_from_meshgrid(tables):
    d, eps_r, band = (np.broadcast_to(x, SHAPE).copy() for x in (THICKNESS, EPS_R, BAND))
    stack = jm.Stack(tied_around_a_film(d, eps_r)[0])
    found = solve.s_entries(stack, band, 0.0, 0.0, ((2, 0),), precision=32, compile_above=0)
    assert len(tables) == 1 and found.dtype == np.complex64
    assert_close(found.ravel()[::2], one_by_one(tied_around_a_film).s[:, 2, 0], 1e-3)


@pytest.mark.parametrize("phi", [0.0, np.pi / 2, -np.pi, 1e-6, [[0.0], [np.pi / 2]]])
@pytest.mark.parametrize("sheet", [dipole(), truncated(), SLOT, TILTED])
def test_one_polarization_leaves_out_only_currents_that_it_does_not_drive(sheet, phi):
    every = s_of(bonded(sheet), BAND, phi=phi)
    for port in range(4):
        entries = tuple((out, port) for out in range(4))
        found = solve.s_entries(bonded(sheet), BAND, 0.0, phi, entries)
        assert_close(found, every[..., port], 1e-12)


@pytest.mark.parametrize(
    "items, theta",
    [
        ([layer(THICKNESS, 2.0), truncated()], THICKNESS),
        ([layer(THICKNESS, 2.0)], 0.0),
        ([dipole(), *[layer(THICKNESS, 2.0)] * 7], 0.0),
    ],
)
def test_other_grids_are_solved_point_by_point(items, theta):
    description = describe(jm.Stack(items), BAND[:20], theta, 0.0)
    assert as_table(prepare(description), description.numbers) is None
