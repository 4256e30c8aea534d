"""What the commands say of a result is true of it."""

import json

import numpy as np
import pytest
from support import DATA, assert_close, layer, s_of

import jaxmeta as jm
from jaxmeta.units import GHz, mm

CLAIMS = DATA / "claims"


def listed(run, name, polarization, *flags):
    found = json.loads(run("simulate", CLAIMS / f"{name}.toml", "--json", *flags)[1])
    return [own for own in found["resonances"] if own["polarization"] == polarization]


def test_a_ripple_is_no_peak_and_an_absorbed_null_is_listed(run):
    null, peak = listed(run, "rasorber", "te")
    assert (null["channel"], null["kind"]) == ("reflection", "notch") and null["level"] < 0.01
    assert peak["kind"] == "peak" and peak["level"] > 0.7


def test_a_pass_bands_edges_are_3_db_down(run):
    (peak,) = listed(run, "wide_pass_band", "te", "--theta", "60deg")
    stack = jm.load(CLAIMS / "wide_pass_band.toml").stack
    at_edges = abs(s_of(stack, np.array(peak["edges"]), theta=np.pi / 3)[:, 2, 0])
    assert_close(at_edges, peak["level"] / 2**0.5, 0.005)


def test_a_notch_is_measured_from_its_own_baseline(run):
    notch = listed(run, "ring_on_silicon", "tm")[0]
    assert_close(notch["baseline"] ** 2, 4 * 11.7**0.5 / (1 + 11.7**0.5) ** 2, 0.015)
    stack = jm.load(CLAIMS / "ring_on_silicon.toml").stack
    at_edges = abs(s_of(stack, np.array(notch["edges"]))[:, 3, 1]) ** 2
    assert_close(at_edges, (notch["baseline"] ** 2 + notch["level"] ** 2) / 2, 0.005)


def test_a_dc_conductivity_in_the_infrared_is_warned_of(run):
    _, out, errors = run("simulate", CLAIMS / "infrared_gold.toml")
    assert "DC conductivity does not hold" in errors and " THz" in out and "GHz" not in out


def test_a_laminates_model_beyond_its_corners_is_warned_of():
    material = jm.WidebandDebye(eps_r=4.3, tan_delta=0.02, frequency=GHz)
    with pytest.warns(jm.AccuracyWarning, match="wideband Debye"):
        jm.solve(jm.Stack([jm.Layer(thickness=mm, material=material), layer(mm, 2.0)]), 2e12)


def test_a_circuit_that_does_not_follow_its_data_is_not_written(run, tmp_path):
    code, _, errors = run(
        "fit", CLAIMS / "tilted_dipole.toml", "--paper", "--out", tmp_path / "m.json"
    )
    assert code == 2 and "does not follow" in errors and not (tmp_path / "m.json").exists()
