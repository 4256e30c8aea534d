import json
from dataclasses import replace

import numpy as np
import pytest
from support import EXAMPLES, assert_close, dipole, layer, s_of

import jaxmeta as jm
from jaxmeta.units import GHz, mm, um

FOLDER = EXAMPLES / "extraction"
DESIGN = jm.load(FOLDER / "low_loss.toml")
BAND = np.linspace(4, 15, 56) * GHz
UNKNOWNS = ["sample.eps_r", "sample.tan_delta"]


def measured(eps_r, tan_delta, noise=1e-3, **others):
    values = dict(
        zip(UNKNOWNS, (np.asarray(eps_r)[..., None], np.asarray(tan_delta)[..., None]), strict=True)
    )
    s = s_of(jm.with_values(DESIGN.stack, values | others), BAND)[..., ::2, ::2]
    return jm.SParameters(
        BAND, s + np.random.default_rng(0).normal(0, noise, (*s.shape, 2)) @ [1, 1j]
    )


@pytest.mark.parametrize(
    ("name", "eps_r", "tan_delta", "flags"),
    [
        ("low_loss", 2.55, 0.004, []),
        ("lossy", 6.0, 0.12, []),
        ("gap_and_offset", 4.3, 0.02, ["--air-gap", "--delay"]),
    ],
)
def test_another_solvers_measurements(run, tmp_path, name, eps_r, tan_delta, flags):
    unknowns = [part for unknown in UNKNOWNS for part in ("--unknown", unknown)]
    files = FOLDER / f"{name}.toml", FOLDER / f"{name}.s2p"
    code, out, _ = run("extract", *files, *unknowns, *flags, "--json", "--plot", tmp_path / "r.png")
    found = json.loads(out)
    assert code == 0 and found["fits"]
    for unknown, truth, tolerance in zip(UNKNOWNS, (eps_r, tan_delta), (0.005, 0.1), strict=True):
        assert abs(found["unknowns"][unknown]["value"] - truth) < min(
            tolerance * truth, 4 * found["unknowns"][unknown]["sigma"]
        )


def test_a_bench_effect_left_out_is_reported():
    with pytest.warns(jm.AccuracyWarning, match="does not fit"):
        jm.extract(jm.load(FOLDER / "gap_and_offset.toml"), FOLDER / "gap_and_offset.s2p", UNKNOWNS)


@pytest.mark.slow
def test_a_thousand_random_samples_and_their_intervals():
    random = np.random.default_rng(0)
    truth = np.exp(random.uniform(np.log([1.05, 0.001]), np.log([12, 0.3]), (1000, 2))).T
    found = jm.extract(DESIGN, measured(*truth), UNKNOWNS, solver_error=False)
    assert found.fits.all()
    assert_close(found.values[UNKNOWNS[0]] / truth[0], 1, 0.005)
    for name, values in zip(UNKNOWNS, truth, strict=True):
        assert 0.93 <= np.mean(abs(found.values[name] - values) < 1.96 * found.sigmas[name]) <= 0.97


@pytest.mark.slow
def test_magnitudes_an_amplitude_and_a_stated_uncertainty():
    data = measured(
        3.0, 0.02, **{"sample.thickness": DESIGN.stack.layers[0].thickness + 30 * um}, noise=3e-4
    )
    data = replace(data, s=0.9 * abs(data.s) * [[np.nan], [1]], has_phase=False)
    found = jm.extract(
        DESIGN, data, UNKNOWNS, amplitude=True, uncertainties={"sample.thickness": 30 * um}
    )
    assert_close(found.values["amplitude"], 0.9, 0.005)
    assert 0.5 < (found.values[UNKNOWNS[0]] - 3) / found.sigmas[UNKNOWNS[0]] < 1.5


@pytest.mark.slow
def test_an_empty_measurement_calibrates_out_the_etching():
    etched = {"sheet.length": 8.95 * mm, "sheet.width": 0.22 * mm}
    found = jm.extract(
        DESIGN, measured(3.0, 0.01, **etched), UNKNOWNS, empty=measured(1.0, 0.0, **etched)
    )
    assert_close(list(found.calibration.values()), list(etched.values()), 3 * um)
    assert found.fits and found.values[UNKNOWNS[0]] == pytest.approx(3, rel=2e-3)


def test_loss_too_small_to_resolve_gets_a_bound():
    with pytest.warns(jm.AccuracyWarning, match="take it as under"):
        jm.extract(DESIGN, measured([3.0] * 2, 1e-6), UNKNOWNS)


@pytest.mark.slow
def test_unknowns_that_cannot_be_separated():
    twins = jm.Design(
        jm.Stack([layer(1 * mm, 3.0, name="a"), layer(1 * mm, 3.0, name="b"), dipole()]), BAND
    )
    data = jm.SParameters(BAND, s_of(twins.stack, BAND)[:, ::2, ::2])
    with pytest.warns(jm.AccuracyWarning) as caught:
        jm.extract(twins, data, ["a.thickness", "b.thickness"], solver_error=False)
    assert any("hardly separate" in str(warning.message) for warning in caught)


def test_a_band_without_a_resonance():
    data = measured(2.0, 0.01)
    with pytest.raises(jm.InputError, match="no resonance"):
        jm.extract(DESIGN, jm.SParameters(BAND[:15], data.s[:15]), UNKNOWNS)


def test_the_ltms_map_inverts():
    found = jm.ltms.ratio_map(DESIGN, [1.0, 4.2], [0.0, 0.03])
    assert_close(found.to_array()[:, 0, 0, 0], 1, 1e-6)
    assert jm.ltms.invert(DESIGN, *found.to_array().values[:, 0, 1, 1]) == pytest.approx(
        (4.2, 0.03), rel=1e-4
    )
    with pytest.raises(jm.InputError, match="no sample gives"):
        jm.ltms.invert(DESIGN, 1.2, 1.0)


@pytest.mark.slow
def test_two_angles_separate_eps_z_from_eps_r(run, tmp_path):
    design = tmp_path / "d.toml"
    text = (
        'frequency = { start = "6 GHz", stop = "18 GHz", points = 61 }\n[[stack]]\ntype = "layer"\n'
        'name = "sample"\nthickness = "6 mm"\neps_r = %s\neps_z = %s\n'
    )
    design.write_text(text % (3.7, 3.2))
    for name, theta in (("a.s4p", "0deg"), ("b.s4p", "55deg")):
        run("simulate", design, "--theta", theta, "--out", tmp_path / name)
    design.write_text(text % (3.0, 3.0))
    flags = (
        "--unknown",
        "sample.eps_r",
        "--unknown",
        "sample.eps_z",
        "--polarization",
        "tm",
        "--json",
    )
    files = tmp_path / "a.s4p", tmp_path / "b.s4p"
    found = json.loads(run("extract", design, *files, "--theta", "0deg,55deg", *flags)[1])[
        "unknowns"
    ]
    assert [own["value"] for own in found.values()] == pytest.approx([3.7, 3.2], rel=1e-6)
    assert "eps_z" in run("extract", design, files[0], *flags)[2]


def test_a_varactors_capacitance_is_extracted():
    def stack(farads):
        part = jm.Load(size=(1 * mm, 0.5 * mm), along="y", capacitance=farads, name="diode")
        bar = jm.shapes.dipole(length=8 * mm, width=1 * mm)
        return jm.Stack(
            [jm.Sheet(bar, period=10 * mm, loads=[part]), jm.Layer(thickness=mm, eps_r=3)]
        )

    band = np.linspace(8e9, 18e9, 41)
    data = jm.SParameters(band, np.asarray(jm.solve(stack(0.37e-12), band).s)[:, ::2, ::2])
    found = jm.extract(jm.Design(stack(1e-12), band), data, ["diode.capacitance"])
    assert found.values["diode.capacitance"] == pytest.approx(0.37e-12, rel=1e-5)
