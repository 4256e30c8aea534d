"""A resonator's Q, seen through cables."""

import json

import numpy as np
import pytest
from support import SHARED, needs_shared

import jaxmeta as jm

pytestmark = pytest.mark.filterwarnings("ignore:The notch hangs")


def trace(q, coupling, notch, delay, loss, widths=6):
    """A series resonator, behind a cable whose loss in dB goes as the root of the frequency."""
    frequency = 12e9 * (1 + np.linspace(-0.5, 0.6, 301) * widths / q)
    resonant = coupling / (1 + 2j * q * (frequency / 12e9 - 1))
    cable = 10 ** (-loss / 20 * np.sqrt(frequency / 12e9)) * np.exp(-2j * np.pi * frequency * delay)
    return frequency, cable * (1 - resonant if notch else resonant)


@pytest.mark.parametrize("calibrated", [True, False])
@pytest.mark.parametrize(("kind", "coupling"), [("notch", 0.9), ("notch", 0.3), ("peak", 0.5)])
@pytest.mark.parametrize(("delay", "loss"), [(0, 0), (0.2e-9, 1), (3e-9, 10), (40e-9, 26)])
@pytest.mark.parametrize("q", [40, 60_000])
def test_q_does_not_depend_on_the_cable(calibrated, kind, coupling, delay, loss, q):
    frequency, s = trace(q, coupling, kind == "notch", delay, loss)
    for seen in (s, s.conj(), abs(s)):
        found = jm.ltms.measured_resonance(frequency, seen, kind=kind, calibrated=calibrated)
        assert found.q == pytest.approx(q, rel=0.005)
        assert found.frequency == pytest.approx(12e9, rel=0.02 / q)


def test_another_baseline_is_reported_and_can_be_stated():
    frequency, s = trace(400, 0.9, True, 1e-9, 10)
    with pytest.warns(jm.AccuracyWarning, match="-10 dB.*--uncalibrated"):
        jm.ltms.measured_resonance(frequency, s)
    found = jm.ltms.measured_resonance(frequency, s, baseline=10**-0.5)
    assert found.q == pytest.approx(400, rel=0.005)


@needs_shared
def test_npls_notch_needs_no_flag(run):
    path = SHARED / "instruments" / "npl_Figure27.txt"
    _, out, errors = run("resonance", path, "--columns", "GHz, re(S21), im(S21)", "--json")
    assert json.loads(out)["q"] == pytest.approx(56020, rel=0.01) and "hangs from" in errors
