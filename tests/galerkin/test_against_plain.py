"""Against the plain solver, which shares no code with the package."""

import numpy as np
import pytest
from plain.comparison import compare, stack_of
from plain.designs import Design
from plain.rectangle import s_matrix
from support import assert_close, layer, s_of, with_slow

import jaxmeta as jm
from jaxmeta.units import GHz, deg, mm


@pytest.mark.parametrize("seed", with_slow([0, 1, 2, 51, 57, 149, 232], 0, 1, 57))
def test_random_rectangles(seed):
    outcome = compare(seed)
    assert outcome.is_right and outcome.is_bounded, outcome


def test_the_textbook_high_impedance_surface():
    sheet = jm.Sheet(jm.shapes.patch(length=5.85 * mm, width=5.85 * mm), period=6 * mm)
    items = [sheet, layer(1.6 * mm, 4.4, 0.02), jm.Ground()]
    s = s_of(items, 6.5 * GHz, theta=np.array([0, 30, 60]) * deg)
    assert_close(s[:, 0, 0], [0.608 - 0.615j, 0.728 - 0.401j, 0.578 + 0.449j], 0.004)


@pytest.mark.slow
@pytest.mark.parametrize("aperture", [False, True])
def test_a_mesh_is_right_on_narrow_gaps_at_an_angle(aperture):
    board = ((1 * mm, 4 - 0.04j),)
    design = Design((6 * mm, 5 * mm), (5.8 * mm, 4.85 * mm), aperture, (), board, False, 1.1, 0.4)
    # A nick too small to matter, which makes the outline no rectangle.
    nick = jm.shapes.patch(length=0.1 * mm, width=0.1 * mm).shifted(2.9 * mm, 2.425 * mm)
    shape = jm.shapes.patch(width=5.8 * mm, length=4.85 * mm) - nick
    items = [jm.Sheet(shape, period=design.period, aperture=aperture), stack_of(design).items[1]]
    frequency = np.array([3, 9, 14]) * GHz
    expected = [s_matrix(design, one) for one in frequency]
    assert_close(s_of(items, frequency, theta=1.1, phi=0.4), expected, 0.01)
