"""Meshes that are refined where their currents show error."""

from dataclasses import replace

import numpy as np
import pytest
from support import assert_close, layer

import jaxmeta as jm
from jaxmeta.galerkin.reduce import refinement
from jaxmeta.solver.description.describe import at_accuracy, describe
from jaxmeta.structure.accuracy import Grain, Resolution
from jaxmeta.structure.meshing import periodic
from jaxmeta.structure.meshing.mesh import triangulate
from jaxmeta.structure.meshing.spacing import with_spacings
from jaxmeta.units import GHz, mm

LOOP = jm.Sheet(jm.shapes.square_loop(size=9 * mm, width=0.6 * mm), period=10 * mm)
CERAMIC = layer(2 * mm, 50.0, 0.001)


def problem_of(items, band):
    return describe(jm.Stack(items), band, 0.0, 0.0).groups[0].problem


def sides_of(triangles):
    return np.linalg.norm(triangles - np.roll(triangles, 1, axis=1), axis=2)


def test_cells_are_short_only_where_the_map_asks():
    pattern = jm.Sheet(jm.shapes.disk(diameter=9 * mm), period=10 * mm).pattern
    asked = np.mgrid[0.2:0.46:0.02, -0.1:0.11:0.02].reshape(2, -1).T
    spacing_map = with_spacings((), asked, np.full(len(asked), 0.025), pattern.lattice)
    triangles = triangulate(pattern, Grain(0.1, 2, 0.6, spacing_map=spacing_map)).triangles
    x, y = (triangles - periodic.cell_offset(triangles, pattern.lattice)).mean(axis=1).T
    longest = sides_of(triangles).max(axis=1)
    assert longest[(x > 0.24) & (abs(y) < 0.07)].max() < 2 * 0.025
    assert np.median(longest[x < 0]) > 0.08
    assert periodic.areas(triangles).sum() == pytest.approx(np.pi * 0.45**2, rel=0.03)


@pytest.mark.parametrize("cells", [10, 12, 14, 16, 18])
def test_a_junction_does_not_thin_the_lining_of_a_whole_trace(cells):
    cross = jm.shapes.jerusalem_cross(length=7.966 * mm, width=0.105 * mm, cap_length=3.186 * mm)
    triangles = triangulate(
        jm.Sheet(cross, period=10 * mm).pattern, Grain(1 / cells, 3, 0.6)
    ).triangles
    heights = 2 * periodic.areas(triangles) / sides_of(triangles).max(axis=1)
    assert heights.max() < 0.75 * 0.0105


def test_the_indicator_foretells_the_shift_of_a_resonance():
    """A thin ring's own mesh has equal cells, on which a wave is fast by (kh)² / 24."""
    ring = jm.Sheet(jm.shapes.ring(diameter=8 * mm, width=0.4 * mm), period=10 * mm)
    problem = problem_of([ring], np.linspace(11, 14, 31) * GHz)
    step = refinement._Step(problem, refinement.interpolation_of(problem), Resolution(0))
    ((error,),) = (block.values() for block in step.errors())
    cell = np.median(sides_of(error.triangles).max(axis=1))
    stored = np.nanmax(step._searches[0][1].stored)
    allowed_shift = problem.accuracy.shift + problem.accuracy.error / stored
    shift = error.shares.sum(axis=0).max() * allowed_shift
    assert shift == pytest.approx((cell / 0.38) ** 2 / 24, rel=0.3)


def test_only_the_sheet_with_the_error_is_refined():
    small = jm.Sheet(jm.shapes.cross(length=2 * mm, width=0.6 * mm), period=10 * mm)
    problem = problem_of([LOOP, CERAMIC, small], np.linspace(3, 7, 41) * GHz)
    of_loop, of_cross = refinement.reduce(problem).fine.resolution.spacing_maps
    assert any(of_loop) and not any(of_cross)
    by_place = np.roll(np.reshape(of_loop, (31, 31)), 15, axis=(0, 1))
    assert (by_place == by_place.T).all() and (by_place == by_place[::-1]).all()


def test_a_mesh_that_is_not_judged_is_still_refined_if_it_must_be():
    for items, top, levels in ([LOOP], 8 * GHz, 0), ([LOOP, CERAMIC], 7 * GHz, 1):
        problem = replace(problem_of(items, np.linspace(0.4, 1, 41) * top), is_judged=False)
        assert len(refinement.reduce(problem).coarser) == levels


@pytest.mark.slow
def test_higher_resonances_on_a_ceramic_are_within_a_thousandth():
    stack, band = jm.Stack([LOOP, CERAMIC]), np.linspace(3, 7, 201) * GHz
    default, fine = (
        [one.frequency for one in jm.resonances(at_accuracy(stack, a), band)]
        for a in ("default", "fine")
    )
    assert len(fine) >= 2
    assert_close(np.divide(default, fine), 1, 0.001)


def trace_over_an_aperture(gap, accuracy):
    cross = jm.shapes.jerusalem_cross(length=8.7 * mm, width=0.2 * mm, cap_length=3.5 * mm)
    hole = jm.Sheet(jm.shapes.patch(length=5.6 * mm, width=4.5 * mm), period=10 * mm, aperture=True)
    items = [hole, layer(gap, 4.0), jm.Sheet(cross, period=10 * mm), layer(1 * mm, 4.0)]
    return at_accuracy(jm.Stack(items), accuracy)


@pytest.mark.slow
def test_a_trace_that_crosses_a_close_aperture_needs_no_fine_mesh():
    band = np.linspace(3, 8, 51) * GHz
    draft, fine = (
        jm.resonance(trace_over_an_aperture(0.1 * mm, a), band).frequency for a in ("draft", "fine")
    )
    assert abs(draft / fine - 1) < 0.005


@pytest.mark.parametrize("gap", [0.05 * mm, 0.03 * mm])
def test_a_thin_film_between_them_makes_no_false_resonance(gap):
    """Finer meshes find two. A gap far smaller than a cell needs a quadrature of high order."""
    assert (
        len(jm.resonances(trace_over_an_aperture(gap, "draft"), np.linspace(1.5, 8, 131) * GHz))
        == 2
    )


@pytest.mark.filterwarnings("error")
def test_a_gap_too_thin_for_the_quadrature_warns():
    with pytest.raises(jm.AccuracyWarning, match="less than 10 .m apart.*may be false"):
        jm.solve(trace_over_an_aperture(0.005 * mm, "draft"), 3 * GHz)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "shape",
    [
        jm.shapes.jerusalem_cross(length=8.7 * mm, width=0.2 * mm, cap_length=3.5 * mm),
        jm.shapes.patch(length=8 * mm, width=1 * mm),
    ],
)
def test_a_thin_gap_is_judged_on_the_common_cell(shape, order):
    holes = jm.Sheet(jm.shapes.patch(length=2.8 * mm, width=2.2 * mm), period=5 * mm, aperture=True)
    items = [holes, layer(0.007 * mm, 4.0), jm.Sheet(shape, period=10 * mm)]
    with pytest.raises(jm.AccuracyWarning, match="less than 10 .m apart.*may be false"):
        jm.solve(at_accuracy(jm.Stack(items[::order]), "draft"), 3 * GHz)
