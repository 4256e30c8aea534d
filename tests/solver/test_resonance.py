import jax
import numpy as np
import pytest
from support import ETA0, SHARED, assert_close, bonded, dipole, layer, needs_shared, s_of

import jaxmeta as jm
from jaxmeta.units import GHz, fF, mm, nH, um

BAND = np.linspace(2, 20, 19) * GHz


def circuit(**elements):
    weights = jm.models.PermittivityModel([1, 1, 1, 1], period=1 * mm)
    return jm.models.Circuit(
        **{"inductance": 20 * nH, "capacitance": 10 * fF} | elements, permittivity=weights
    )


@pytest.mark.parametrize("resistance", [0.0, 30.0])
@pytest.mark.parametrize("delay", [0.0, 40 * mm])
def test_a_series_circuit_whatever_the_line_delay(resistance, delay):
    found = jm.resonance(jm.Stack([layer(delay, 1.0), circuit(resistance=resistance)]), BAND)
    omega = (20 * nH * 10 * fF) ** -0.5
    assert found.frequency == pytest.approx(omega / (2 * np.pi), rel=1e-8)
    assert found.q == pytest.approx(omega * 20 * nH / (resistance + ETA0 / 2), rel=1e-5)


def test_a_parallel_circuit_has_a_peak():
    (found,) = jm.resonances(
        jm.Stack([circuit(inductance=0.2 * nH, capacitance=1000 * fF, aperture=True)]), BAND
    )
    omega = (0.2 * nH * 1000 * fF) ** -0.5
    assert found.kind == "peak"
    assert (found.frequency, found.q) == pytest.approx(
        (omega / (2 * np.pi), omega * 1000 * fF * ETA0 / 2), rel=1e-5
    )


def test_the_full_wave_nulls():
    found = jm.resonance(bonded(dipole(), np.array([0, 76]) * um), BAND)
    assert_close(found.frequency / GHz, [6.5572, 6.9534], 1e-3)
    assert_close(jm.resonance(jm.Stack([dipole()]), BAND).frequency / GHz, 15.9907, 2e-3)


@pytest.mark.slow
def test_its_derivatives():
    def figures(bond):
        found = jm.resonance(bonded(dipole(), bond * um), BAND)
        return found.frequency / GHz, found.q

    expected = np.subtract(figures(76.01), figures(75.99)) / 0.02
    np.testing.assert_allclose(jax.jit(jax.jacfwd(figures))(76.0), expected, rtol=1e-4)


def test_a_slabs_ripple_is_no_notch():
    found = jm.resonance(bonded(dipole()), BAND, polarization="tm")
    assert np.isnan(found.frequency) and found.reason == "none inside the band"


def test_a_measured_trace_has_the_models_q():
    frequency, stack = np.linspace(5, 15, 401) * GHz, jm.Stack([layer(2 * mm, 3.0, 0.03), dipole()])
    noise = np.random.default_rng(0).normal(0, 1e-3, 401)
    found = jm.ltms.measured_resonance(frequency, abs(s_of(stack, frequency)[:, 2, 0]) + noise)
    expected = jm.resonance(stack, frequency)
    assert found.frequency == pytest.approx(expected.frequency, rel=3e-4)
    assert found.q == pytest.approx(expected.q, rel=0.01)


@needs_shared
@pytest.mark.parametrize(
    ("name", "flags", "frequency", "q"),
    [
        ("Figure6b", ["--kind", "peak"], 3.987848, 7454),
        ("Figure27", ["--columns", "GHz, re(S21), im(S21)"], 6.072256, 56020),
        ("Table6c27", [], 3.652938, 708),
    ],
)
def test_measured_cavities(run, name, flags, frequency, q):
    import json

    _, out, _ = run(
        "resonance", SHARED / "instruments" / f"npl_{name}.txt", "--uncalibrated", "--json", *flags
    )
    assert json.loads(out)["frequency"] / GHz == pytest.approx(frequency, rel=0.02 / q)
    assert json.loads(out)["q"] == pytest.approx(q, rel=0.01)
