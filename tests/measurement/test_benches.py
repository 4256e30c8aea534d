"""Fixtures, raw benches, pulses and fits by frequency, against plain formulas."""

import json
import warnings

import numpy as np
import pytest
from plain.bench import C, raw_bench, slab, two_port
from support import EXAMPLES, SHARED, assert_close, needs_shared, s_of

import jaxmeta as jm
from jaxmeta.units import GHz, mm

EPS = ["sample.eps_r", "sample.tan_delta"]
MU = ["sample.mu_r", "sample.tan_delta_m"]
BAND, X_BAND = np.linspace(5, 15, 201) * GHz, np.linspace(8.2, 12.4, 201) * GHz
WR90_CUTOFF = C / 2 / (22.86 * mm)
LTMS = jm.load(EXAMPLES / "extraction" / "low_loss.toml")
SLAB = """frequency.values = ["1 GHz"]
stack = [{{ type = "layer", name = "sample", eps_r = 2, thickness = "{} mm" }}]
"""


def bare(thickness, fixture=None):
    stack = jm.Stack([jm.Layer(thickness=thickness, eps_r=2.0, name="sample")], fixture=fixture)
    return jm.Design(stack, X_BAND)


def noisy(frequency, s, level=3e-4):
    noise = np.random.default_rng(0).normal(0, level, (*s.shape, 2)) @ [1, 1j]
    return jm.SParameters(frequency, s + noise)


def found_values(found, names=EPS):
    return [found.values[name] for name in names]


def test_a_magnetic_slab_in_a_waveguide_with_offsets():
    s = slab(X_BAND, 3 * mm, 7 * (1 - 0.03j), 1.6 * (1 - 0.2j), WR90_CUTOFF)
    phase = np.exp(-2j * np.pi / C * np.sqrt(X_BAND**2 - WR90_CUTOFF**2)[:, None] * [0.08, 0.03])
    data = noisy(X_BAND, s * phase[:, :, None] * phase[:, None, :])
    design = bare(3 * mm, jm.Fixture.waveguide("WR-90"))
    found = jm.extract(design, data, EPS + MU, reference_offset=(0.08, 0.03))
    assert_close(found_values(found, EPS + MU), [7, 0.03, 1.6, 0.2], 0.003)


@pytest.mark.parametrize("seed", range(6))
def test_the_branch_of_a_sample_tens_of_wavelengths_thick(seed):
    random = np.random.default_rng(seed)
    eps, waves = random.uniform(1.5, 12), random.uniform(10, 60)
    band = np.linspace(75, 110, 401) * GHz
    thickness = waves * C / band[0] / eps**0.5
    found = jm.extract(bare(thickness), noisy(band, slab(band, thickness, eps * (1 - 0.004j))), EPS)
    assert_close(found_values(found), [eps, 0.004], 1e-3)


def test_branches_that_fit_alike_are_both_given():
    band = np.linspace(80, 80.02, 21) * GHz
    data = noisy(band, slab(band, 40 * mm, 4 - 0.04j), 0.01)
    with pytest.warns(jm.AccuracyWarning) as said:
        found = jm.extract(bare(40 * mm), data, {EPS[0]: (3.5, 4.5), EPS[1]: None}, entries="S21")
    assert any("Another branch" in str(own.message) for own in said)
    every = [own[EPS[0]] for own in (found.values, *found.alternatives)]
    assert len(every) > 1 and np.abs(np.subtract(every, 4)).min() < 0.02


def test_a_value_on_its_bound_is_named():
    with pytest.warns(jm.AccuracyWarning) as said:
        found = jm.extract(bare(2 * mm), noisy(BAND, slab(BAND, 2 * mm, 3.0)), {EPS[0]: (1, 2.8)})
    assert found.at_bounds[EPS[0]] and any("bound" in str(own.message) for own in said)


def test_entries_written_as_zeros_are_left_out():
    data = noisy(BAND, slab(BAND, 9 * mm, 3 - 0.03j))
    data.s[:, :, 1] = 0
    with pytest.warns(jm.AccuracyWarning, match="S12"):
        assert_close(found_values(jm.extract(bare(9 * mm), data, EPS)), [3, 0.01], 1e-3)


def test_a_pulse_and_its_reference(run, tmp_path):
    time = np.arange(2000) * 5e-14
    reference = (time - 1e-11) * 1e12 * np.exp(-(((time - 1e-11) / 3e-13) ** 2))
    f = np.fft.rfftfreq(len(time), time[1])[1:]
    through = slab(f, 1.2 * mm, 2.73 * (1 - 0.04j))[:, 1, 0] * np.exp(2j * np.pi * f * 1.2 * mm / C)
    sample = np.fft.irfft(np.fft.rfft(reference) * np.append(1, through))
    for name, field in (("sample", sample), ("reference", reference)):
        rows = np.column_stack(
            [time * 1e12, field + np.random.default_rng(1).normal(0, 1e-5, 2000)]
        )
        np.savetxt(tmp_path / f"{name}.csv", rows, delimiter=",", header="Time (ps),E", comments="")
    (tmp_path / "d.toml").write_text(SLAB.format(1.2))
    files = tmp_path / "d.toml", tmp_path / "sample.csv", "--thru", tmp_path / "reference.csv"
    _, out, _ = run("extract", *files, "--band", "0.2THz:1THz", *flags(EPS), "--json")
    assert_close([json.loads(out)["unknowns"][name]["value"] for name in EPS], [2.73, 0.04], 2e-3)


def flags(unknowns):
    return [part for unknown in unknowns for part in ("--unknown", unknown)]


def test_by_frequency_is_steady_at_half_waves_and_serves_as_a_table(run, tmp_path):
    eps, mu = 4 + 3 / (1 + 1j * BAND / (9 * GHz)) / 10, 1.3 - 0.01j - BAND / (100 * GHz)
    s = slab(BAND, 20 * mm, eps, mu)
    columns = noisy(BAND, s).s.reshape(-1, 4).view(float)
    np.savetxt(tmp_path / "m.s2p", np.c_[BAND, columns], header="Hz S RI R 50")
    (tmp_path / "d.toml").write_text(SLAB.format(20))
    files = tmp_path / "d.toml", tmp_path / "m.s2p", "--out", tmp_path / "eps.csv"
    assert run("extract", *files, *flags(EPS + MU), "--by-frequency")[0] == 0
    (tmp_path / "t.toml").write_text(
        '[frequency]\nstart = "5 GHz"\nstop = "15 GHz"\npoints = 201\n[[stack]]\ntype = "layer"\n'
        'thickness = "20 mm"\nmaterial = { type = "table", file = "eps.csv" }\n'
    )
    stack = jm.load(tmp_path / "t.toml").stack
    assert_close(stack.items[0].permittivity(BAND), eps, 0.03)
    assert_close(stack.items[0].permeability(BAND), mu, 0.01)
    assert_close(s_of(stack, BAND)[:, ::2, ::2], s, 0.003)


def test_a_relaxation_is_fitted():
    material = jm.Debye(strength=1.0, frequency=5 * GHz, at_infinity=2.0)
    stack = jm.Stack([jm.Layer(thickness=4 * mm, material=material, name="sample")])
    data = noisy(BAND, slab(BAND, 4 * mm, 3 + 5 / (1 + 1j * BAND / (12 * GHz))))
    names = [f"sample.material_{own}" for own in ("strength", "frequency", "at_infinity")]
    found = jm.extract(jm.Design(stack, BAND), data, names)
    assert_close(np.divide(found_values(found, names), [5, 12 * GHz, 3]), 1, 0.003)


def coverage(design, count):
    random, inside = np.random.default_rng(0), []
    for _ in range(count):
        truth = random.uniform(1.5, 8), 10 ** random.uniform(-3, -1.2)
        thickness = 3 * mm if design else random.uniform(2, 20) * mm
        own = design or bare(thickness)
        s = slab(BAND, thickness, truth[0] * (1 - 1j * truth[1]))
        if design:
            s = s_of(jm.with_values(own.stack, dict(zip(EPS, truth, strict=True))), BAND)[
                :, ::2, ::2
            ]
        height = thickness + 0.508 * mm * bool(design)
        data, thru, plate = (jm.SParameters(BAND, x) for x in raw_bench(random, BAND, s, height))
        with warnings.catch_warnings(action="ignore"):
            found = jm.extract(
                own, data, EPS, thru=thru, plate=plate, gate="auto", solver_error=False
            )
        inside.append(
            [
                abs(found.values[n] - t) < 2 * found.sigmas[n]
                for n, t in zip(EPS, truth, strict=True)
            ]
        )
    return np.mean(inside, axis=0)


def test_a_few_raw_benches():
    assert (coverage(None, 10) >= 0.8).all()


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("design", [None, LTMS], ids=["bare", "ltms"])
def test_two_uncertainties_hold_the_truth_on_raw_benches(design):
    share = coverage(design, 200)
    print(share)
    assert (share >= 0.9).all() and (share <= 0.99).all()


PLAIN = noisy(BAND, slab(BAND, 3 * mm, 2.5))
AIR = noisy(BAND, slab(BAND, 3 * mm, 1.0))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"thru": noisy(BAND * 1.1, AIR.s)}, "frequencies do not match"),
        ({"thru": AIR, "gate": 50e-9, "entries": "S21"}, "alias-free"),
        ({"thru": noisy(BAND, two_port(-np.ones(201), 0))}, "thru"),
        ({"band": (20 * GHz, 30 * GHz)}, "band"),
    ],
)
def test_a_bench_that_cannot_be_is_refused(options, words):
    with pytest.raises(jm.InputError, match=words):
        jm.extract(bare(3 * mm), PLAIN, EPS, **options)


def test_what_a_fixture_refuses():
    with pytest.raises(jm.InputError, match=r"cut.?off"):
        jm.extract(bare(3 * mm, jm.Fixture.waveguide("WR-90")), PLAIN, EPS)
    with pytest.raises(jm.InputError, match="sheet"):
        jm.Stack(LTMS.stack.items, fixture=jm.Fixture.coax())


@needs_shared
@pytest.mark.parametrize(
    "name", ["rexolite", "serpentine", "absorber", "air", "fr4", "asphalt", "pla_thin", "horns"]
)
def test_published_measurements(run, monkeypatch, name):
    monkeypatch.chdir(SHARED / "measured")
    with open("cases.json") as file:
        case = json.load(file)[name]
    _, out, _ = run("extract", f"{name}.toml", case["file"], *flags(EPS), *case["flags"], "--json")
    found = json.loads(out)
    assert found["fits"]
    for unknown, (low, high) in case["within"].items():
        assert low <= found["unknowns"][unknown]["value"] <= high
