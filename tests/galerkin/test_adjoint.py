"""The fill run backwards, against one whole fill for each dimension."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, layer

import jaxmeta as jm
from jaxmeta.galerkin.geometry.family import tables_of
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.evaluation.prepare import prepare
from jaxmeta.units import GHz, mm, um

BOARD = layer(0.2 * mm, 3.0)
CORNERS = np.array([[-3, -1], [3, -1.5], [0.5, 2.5]]) * mm
TRIANGLE, CROSS = jm.shapes.polygon(CORNERS), jm.shapes.cross(length=7 * mm, width=2 * mm)
ARMS = {"sheet.length": 6.9 * mm, "sheet.width": 2.1 * mm}
BOTH = {"sheet1.length": 6.9 * mm, "sheet2.diameter": 5.1 * mm, "sheet2.offset_x": 0.1 * mm}


def sheet(shape, **options):
    return jm.Sheet(shape, period=10 * mm, accuracy="draft", **options)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "sheets, values, theta, phi",
    [
        ([sheet(TRIANGLE, sheet_resistance=5)], {"sheet.points": 1.01 * CORNERS}, 0, 0),
        ([sheet(CROSS, aperture=True)], ARMS, 0.5, 0.3),
        slow([sheet(CROSS)], ARMS, 0.5, np.array([0, 1.0])),
        slow([sheet(CROSS), BOARD, sheet(jm.shapes.disk(diameter=5 * mm))], BOTH, 0, 0),
        slow(
            [sheet(CROSS), BOARD, sheet(CROSS)],
            {"sheet1.length": 6.9 * mm, "sheet2.width": 2.1 * mm},
            0,
            0,
        ),
        slow([sheet(CROSS, aperture=True, thickness=200 * um)], ARMS, 0.4, 0),
    ],
)
def test_a_weighted_sum_of_tables_has_the_slopes_of_its_terms(
    sheets, values, theta, phi, monkeypatch
):
    # These weights magnify the one-sided differences' own error, which goes as their step.
    monkeypatch.setattr("jaxmeta.galerkin.geometry.family._STEP", 3e-8)
    atlases = []

    def note_atlas(given):
        stack = jm.with_values(jm.Stack([*sheets, BOARD]), given)
        (scatterer,) = prepare(describe(stack, 10 * GHz, theta, phi)).scatterers
        atlases.append(tables_of(replace(scatterer.family, interpolated=False)))

    jax.eval_shape(note_atlas, values)
    (family_tables,) = atlases
    point = 0.37 * np.array(family_tables.family.low) + 0.63 * np.array(family_tables.family.high)
    slopes = family_tables.at(point[None], True)[0, 1:]
    # Every entry then counts alike, however small it is.
    sizes = np.abs(slopes).max(axis=0)
    weights = np.random.default_rng(0).normal(size=len(sizes)) / (sizes + 1e-4 * sizes.max())
    expected = slopes @ weights
    assert_close(
        family_tables.pullback(point, weights[None])[0], expected, 1e-3 * np.abs(expected).max()
    )


def test_it_serves_vmap_and_is_nan_out_of_bounds_like_the_forward_mode():
    stack = jm.Stack([sheet(TRIANGLE, sheet_resistance=5), BOARD])

    def power(points):
        changed = jm.with_values(stack, {"sheet.points": points})
        return jnp.abs(jm.solve(changed, 20 * GHz).transmission("te")) ** 2

    backward = jax.jit(jax.vmap(jax.grad(power)))(np.array([1.01 * CORNERS, 1.3 * CORNERS]))
    forward = jax.jit(jax.jacfwd(power))(1.01 * CORNERS)
    assert_close(backward[0], forward, 1e-3 * np.abs(forward).max())
    assert np.isnan(backward[1]).all()
