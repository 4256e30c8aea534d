"""Stacks without a sheet."""

import numpy as np
import pytest
import tmm
from support import C0, ETA0, assert_close, layer, random_layers, s_of

import jaxmeta as jm
from jaxmeta.units import GHz, deg, mm


@pytest.mark.parametrize("seed", range(8))
def test_bare_stacks_agree_with_tmm(seed):
    random = np.random.default_rng(seed)
    layers = random_layers(random, 1 + 2 * seed, lossy=True)
    front, back = random.uniform(1, 4, 2)
    theta, frequency = random.uniform(0, 1.4), random.uniform(1, 200) * GHz
    stack = [jm.HalfSpace(eps_r=front), *layers, jm.HalfSpace(eps_r=back)]
    s = s_of(stack, frequency, theta=theta, phi=0.4)
    # tmm takes exp(-iωt), and measures a TM reflection by its magnetic field.
    indices = np.sqrt([front, *(x.eps_r * (1 + 1j * x.tan_delta) for x in layers), back])
    depths = [np.inf, *(x.thickness for x in layers), np.inf]
    normal = np.sqrt(np.maximum([front, back] - front * np.sin(theta) ** 2, 0))
    for port, (name, sign) in enumerate((("s", 1), ("p", -1))):
        expected = tmm.coh_tmm(name, indices, depths, theta, C0 / frequency)
        assert_close(s[port, port], sign * np.conj(expected["r"]), 1e-10)
        through = np.conj(expected["t"]) * np.sqrt(normal[1] / normal[0])
        assert_close(s[port + 2, port], through, 1e-10)


def test_a_layer_with_equal_eps_and_mu_is_a_pure_delay():
    s = s_of([layer(2 * mm, 3.0, mu_r=3.0)], 10 * GHz)
    assert_close(s[[0, 2], 0], [0, np.exp(-2j * np.pi * 10 * GHz / C0 * 6 * mm)], 1e-12)


def test_conductivity_is_a_loss_tangent_at_one_frequency():
    tan_delta = 0.2 * ETA0 * C0 / (2 * np.pi * 5 * GHz * 4)
    conducting = s_of([layer(3 * mm, 4.0, conductivity=0.2)], 5 * GHz)
    assert_close(conducting, s_of([layer(3 * mm, 4.0, tan_delta)], 5 * GHz), 1e-9)


def test_a_ground_plane_reflects_everything():
    s = s_of([layer(3 * mm, 1.0), jm.Ground()], 10 * GHz, theta=30 * deg)
    front = -np.exp(-4j * np.pi * 10 * GHz / C0 * 3 * mm * np.cos(30 * deg))
    assert_close(s, np.diag([front, front, -1, -1]), 1e-12)


def test_a_lossy_back_half_space_takes_the_decaying_branch():
    theta, eps = np.linspace(0, 1.5, 30), 2 * (1 - 0.3j)
    s = s_of([jm.HalfSpace(eps_r=4.0), jm.HalfSpace(eps_r=2.0, tan_delta=0.3)], GHz, theta=theta)
    first, second = 2 * np.cos(theta), np.sqrt(eps - 4 * np.sin(theta) ** 2)
    assert_close(s[:, 0, 0], (first - second) / (first + second), 1e-12)
    assert_close((abs(s[:, :, :2]) ** 2).sum(axis=1), 1, 1e-12)


def test_a_thousand_layers_stay_finite():
    s = s_of([layer(1 * mm, 1.0), layer(1 * mm, 100.0)] * 500, np.linspace(1, 60, 7) * GHz)
    assert_close((abs(s) ** 2).sum(axis=1), 1, 1e-8)


def test_wideband_debye_meets_its_data_sheet_and_is_causal():
    material = jm.WidebandDebye(eps_r=4.3, tan_delta=0.02, frequency=1 * GHz)
    assert_close(material.permittivity(1 * GHz), 4.3 * (1 - 0.02j), 1e-12)
    # Kramers-Kronig for flat loss: dε'/d ln f = -(2/π) ε''.
    low, high = material.permittivity(np.array([0.099, 0.101]) * GHz)
    slope = (high.real - low.real) / np.log(0.101 / 0.099)
    assert slope == pytest.approx(2 / np.pi * low.imag, rel=1e-3)


def test_a_table_interpolates_and_refuses_to_extrapolate():
    table = jm.MaterialTable(frequency=[3 * GHz, 1 * GHz], eps_r=[3, 4], tan_delta=[0.03, 0.01])
    stack = [jm.Layer(thickness=5 * mm, material=table)]
    assert_close(s_of(stack, 2 * GHz), s_of([layer(5 * mm, 3.5, 0.02)], 2 * GHz), 1e-12)
    with pytest.raises(jm.InputError, match="outside the material's table"):
        s_of(stack, 4 * GHz)
