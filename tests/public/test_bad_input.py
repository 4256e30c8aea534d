"""Python callers get the checks that files get."""

import numpy as np
import pytest
from support import dipole, layer, s_of

import jaxmeta as jm
from jaxmeta import shapes
from jaxmeta.units import GHz, mm, um


def sheet(shape):
    return jm.Sheet(shape, period=10 * mm)


CASES = {
    "negative": lambda: layer(-1 * mm, 2.0),
    "tan_delta is negative": lambda: layer(1 * mm, 2.0, np.array([0.1, -0.1])),
    "NaN": lambda: layer(1 * mm, np.nan),
    "must be real": lambda: layer(1 * mm, 2 - 1j),
    "SI units": lambda: layer("3 mm", 2.0),
    "Put it last": lambda: jm.Stack([jm.Ground(), layer(1 * mm, 2.0)]),
    "no layer between": lambda: jm.Stack([dipole(), dipole()]),
    "only zero thickness": lambda: s_of([dipole(), layer(0.0, 2.0), dipole()], GHz),
    "limit is 1,000": lambda: jm.Stack([layer(1 * mm, 2.0)] * 1001),
    "radians": lambda: s_of([], GHz, theta=45),
    "above zero": lambda: s_of([], 0.0),
    "broadcast": lambda: s_of([layer(np.ones(3), 2.0)], np.ones(4)),
    "wavelengths across": lambda: s_of([dipole()], 1e13),
    "larger than its cell": lambda: dipole(length=11 * mm),
    "overlaps its neighbours": lambda: sheet(shapes.cross(length=10.2 * mm, width=1 * mm)),
    "crosses itself": lambda: shapes.polygon([[0, 0], [1, 1], [1, 0], [0, 1]]),
    "empty": lambda: sheet(
        shapes.ring(diameter=2 * mm, width=0.5 * mm) - shapes.patch(length=1, width=1)
    ),
    "finer than the limit": lambda: sheet(shapes.square_loop(size=8 * mm, width=0.1 * um)),
    "too (fine|many) to mesh": lambda: sheet(
        shapes.pixels(np.random.default_rng(0).random((128, 128)) < 0.5, size=0.07 * mm)
    ),
    "Did you mean 'fine'": lambda: dipole(accuracy="fin"),
    "Did you mean 'layer1.eps_r'": lambda: jm.with_values(
        jm.Stack([layer(1.0, 2.0)]), {"layer1.epsr": 2}
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_a_clear_error(message):
    with pytest.raises(jm.InputError, match=message):
        CASES[message]()
