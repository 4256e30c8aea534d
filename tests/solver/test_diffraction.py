"""Higher orders, against another solver and against what symmetry demands."""

import json

import jax
import numpy as np
import pytest
from support import C0, DATA, assert_close, layer

import jaxmeta as jm
from jaxmeta.units import GHz, deg, mm

PATCH = jm.shapes.patch(length=5 * mm, width=7 * mm)
LIGHT = {"theta": 20 * deg, "phi": 10 * deg}


def grating(shape=PATCH, **options):
    sheet = jm.Sheet(shape, period=(20 * mm, 8 * mm), **options)
    return jm.Stack([layer(0.5 * mm, 2.0), sheet, layer(1.5 * mm, 3.0)])


def test_against_another_solver():
    design = jm.load(DATA / "orders" / "wide_cell.toml")
    found = jm.diffraction(design.stack, design.frequency, theta=design.theta, phi=design.phi)
    rows = json.loads((DATA / "orders" / "wide_cell.orders.json").read_text())
    assert set(found.orders) == {(0, 0), *(tuple(row["order"]) for row in rows)}
    for row in rows:
        at = np.argmin(abs(design.frequency - row["frequency_hz"]))
        s = found.s[at, found.orders.index(tuple(row["order"])), :, :2]
        assert_close(s, np.add(row["real"], 1j * np.array(row["imag"])), 0.01)


@pytest.mark.parametrize("aperture", [False, True])
def test_energy_and_directions(aperture):
    found = jm.diffraction(grating(aperture=aperture), 25 * GHz, **LIGHT)
    assert_close((abs(found.s) ** 2).sum(axis=(0, 1)), 1, 1e-6)
    steps = np.array(found.orders) * C0 / (25 * GHz) / [20 * mm, 8 * mm] @ [1, 1j]
    expected = np.sin(20 * deg) * np.exp(10j * deg) + steps
    assert_close(np.sin(found.theta) * np.exp(1j * found.phi), expected, 1e-9)


def test_a_shift_turns_each_orders_phase_and_a_turn_its_direction():
    plain = jm.diffraction(grating(), 25 * GHz, **LIGHT)
    moved = jm.diffraction(grating(PATCH.shifted(3 * mm)), 25 * GHz, **LIGHT)
    phase = np.exp(2j * np.pi * np.array(plain.orders)[:, 0] * 3 / 20)
    assert_close(moved.s, plain.s * phase[:, None, None], 0.005)
    turned = jm.diffraction(
        grating(lattice_rotation=0.3), 25 * GHz, theta=20 * deg, phi=0.3 + 10 * deg
    )
    assert_close(turned.s, plain.s, 1e-9)
    assert_close(np.exp(1j * (turned.phi - plain.phi)), np.exp(0.3j), 1e-9)


def test_babinet_gives_an_apertures_orders():
    metal, holes = (
        jm.diffraction(jm.Stack(grating(aperture=aperture).sheets), 25 * GHz, **LIGHT).s[1:, 2:, :2]
        for aperture in (False, True)
    )
    assert_close(holes, metal[:, ::-1, ::-1] * [[-1, 1], [1, -1]], 0.005)


@pytest.mark.slow
def test_an_order_is_differentiated():
    def power(eps_r):
        found = jm.diffraction(jm.with_values(grating(), {"layer2.eps_r": eps_r}), 25 * GHz)
        return abs(found.s[found.orders.index((1, 0)), 0, 0]) ** 2

    assert_close(jax.grad(power)(3.0), (power(3.001) - power(2.999)) / 0.002, 2e-3)


def test_a_metagrating_is_designed_by_its_order():
    sheet = jm.Sheet(jm.shapes.dipole(length=7 * mm, width=1 * mm), period=(20 * mm, 8 * mm))
    design = jm.Design(
        jm.Stack([sheet, layer(3 * mm, 2.2), jm.Ground()]), np.array([15 * GHz]), 30 * deg
    )
    goal = jm.goals.Mask(
        quantity="reflection", order=(-1, 0), band=(15e9, 15e9), above=-0.2, points=2
    )
    best = jm.optimize(design, {"layer1.thickness": (0.3 * mm, 6 * mm)}, [goal])
    specular = jm.solve(best.design.stack, 15 * GHz, theta=30 * deg).reflection("te")
    assert best.met and abs(specular) ** 2 < 0.05
