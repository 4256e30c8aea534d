"""One surface has the same modes, however it is written and whatever band is asked for."""

import numpy as np
import pytest
from support import layer

import jaxmeta as jm
from jaxmeta.units import GHz, mm

PERIOD, PATCH = 3.5 * mm, jm.shapes.patch(length=3.3 * mm, width=3.3 * mm)


def modes(sheet, board, vector, top):
    stack, vector = jm.Stack([sheet, board, jm.Ground()]), np.multiply(vector, np.pi / PERIOD)
    found = np.asarray(jm.bands(stack, vector, (1 * GHz, top * GHz))) / GHz
    return found[np.isfinite(found)]


def mushrooms(*places):
    shape = PATCH.shifted(places[0], 0) | PATCH.shifted(places[-1], 0)
    vias = [jm.Via(diameter=0.3 * mm, at=(x, 0)) for x in places]
    return jm.Sheet(shape, period=(len(places) * PERIOD, PERIOD), vias=vias)


def test_strips_have_the_modes_of_slits():
    strips, slits = (
        modes(
            jm.Sheet(jm.shapes.strips(width=width * mm), period=PERIOD, aperture=aperture),
            layer(1 * mm, 10.0),
            [0.62, 0.31],
            29,
        )
        for width, aperture in ((1, False), (2.5, True))
    )
    assert len(strips) == len(slits) == 4
    np.testing.assert_allclose(strips, slits, rtol=0.005)


@pytest.mark.slow
def test_a_mode_does_not_move_with_the_band():
    narrow, wide = (modes(mushrooms(0), layer(1.5 * mm, 2.2), [1, 1], top) for top in (10, 30))
    assert len(narrow) == len(wide) == 1 and narrow == pytest.approx(wide, rel=0.001)


@pytest.mark.slow
def test_a_supercell_has_each_mode_twice_on_its_zones_edge():
    one, two = (
        modes(mushrooms(*places), layer(1.5 * mm, 2.2), [0.5, 1], 30)
        for places in ([0], [-PERIOD / 2, PERIOD / 2])
    )
    np.testing.assert_allclose(two, np.repeat(one, 2), rtol=0.005)
