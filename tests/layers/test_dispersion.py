"""Magnetic loss and the laws of dispersion, against the formula of a slab."""

import jax
import numpy as np
import pytest
from plain.bench import C, slab
from support import assert_close, s_of

import jaxmeta as jm
from jaxmeta.units import GHz, mm

BAND = np.linspace(8, 12, 9) * GHz
LAWS = [
    (jm.Debye(strength=3.0, frequency=9 * GHz, at_infinity=2.0), 2 + 3 / (1 + 1j * BAND / 9e9)),
    (
        jm.Lorentz(strength=1.5, frequency=10 * GHz, damping=2 * GHz, at_infinity=2.0),
        2 + 1.5e20 / (1e20 - BAND**2 + 2e9j * BAND),
    ),
    (
        jm.Drude(frequency=15 * GHz, damping=1 * GHz, at_infinity=1.2),
        1.2 - 15e9**2 / (BAND**2 - 1e9j * BAND),
    ),
]


def te(stack):
    return s_of(stack, BAND)[..., ::2, ::2]


@pytest.mark.parametrize(("law", "values"), LAWS)
def test_a_law_serves_for_permittivity_and_for_permeability(law, values):
    electric = jm.Stack([jm.Layer(thickness=3 * mm, material=law)])
    magnetic = jm.Stack([jm.Layer(thickness=3 * mm, eps_r=4, mu_material=law)])
    assert_close(te(electric), slab(BAND, 3 * mm, values), 1e-12)
    assert_close(te(magnetic), slab(BAND, 3 * mm, 4, values), 1e-12)


def test_magnetic_loss_is_differentiated():
    def power(loss):
        stack = jm.Stack([jm.Layer(thickness=3 * mm, eps_r=4, mu_r=2, tan_delta_m=loss)])
        return abs(jm.solve(stack, BAND).s[0, 2, 0]) ** 2

    plain = [abs(slab(BAND, 3 * mm, 4, 2 - 2j * x)[0, 1, 0]) ** 2 for x in (0.2999, 0.3001)]
    assert_close(jax.jit(jax.grad(power))(0.3), np.diff(plain)[0] / 2e-4, 1e-6)


def test_a_sample_in_a_waveguide_is_swept():
    layer = jm.Layer(thickness=3 * mm, eps_r=4, mu_r=2, name="a")
    stack = jm.Stack([layer], fixture=jm.Fixture.waveguide("WR-90"))
    swept = jm.with_values(stack, {"a.tan_delta_m": np.array([[0.1], [0.3]])})
    assert_close(te(swept)[1], slab(BAND, 3 * mm, 4, 2 - 0.6j, C / (45.72 * mm)), 1e-12)
