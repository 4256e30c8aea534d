"""The model is the bench: its thru, its plate, its ports and the length of its record."""

import json

import h5py
import numpy as np
import pytest
from plain.bench import C, slab, two_port
from support import SHARED, assert_close, layer, needs_shared

import jaxmeta as jm
from jaxmeta.units import GHz, mm, um

EPS = ["sample.eps_r", "sample.tan_delta"]
BAND = np.linspace(8, 18, 201) * GHz
K = 2 * np.pi * BAND / C


def design(*layers):
    return jm.Design(jm.Stack(layers), BAND)


def sample(thickness):
    return layer(thickness, 2.0, 0.01, name="sample")


def values(found):
    return [found.values[name] for name in EPS]


def pulse(layers, samples, seed=0):
    """Through (thickness, ε) in turn, by transfer matrices, in place of as much air."""
    time = np.arange(2**17) * 5e-14
    k, x = 2 * np.pi * np.fft.rfftfreq(len(time), time[1]) / C, (time - 1e-11) / 2.5e-13
    e, h = np.ones((2, len(k)), complex)
    for thickness, eps in layers[::-1]:
        n = np.sqrt(eps + 0j)
        cosine, sine = np.cos(k * n * thickness), np.sin(k * n * thickness)
        e, h = cosine * e + 1j * sine * h / n, cosine * h + 1j * sine * e * n
    ratio = 2 / (e + h) * np.exp(1j * k * sum(thickness for thickness, _ in layers))
    field = np.fft.irfft(np.fft.rfft(-x * np.exp(-x * x / 2)) * ratio)[:samples]
    return jm.Pulse(time[:samples], field + np.random.default_rng(seed).normal(0, 3e-5, samples))


@pytest.mark.parametrize("placeholder", [950 * um, 1050 * um])
def test_a_thickness_does_not_follow_its_placeholder(placeholder):
    known = layer(placeholder, 2.3, 0.01, name="sample")
    found = jm.extract(
        design(known),
        pulse([(mm, 2.3 * (1 - 0.01j))], 2048),
        {"sample.thickness": (800 * um, 1200 * um)},
        thru=pulse([], 2048, 1),
    )
    assert_close(found.values["sample.thickness"], mm, 0.5 * um)


def test_a_stated_uncertainty_in_thickness_is_the_shift_that_it_causes():
    data, thru = pulse([(5 * mm, 1.1 * (1 - 0.002j))], 2048), pulse([], 2048, 1)
    stated = {"sample.thickness": 50 * um}
    found = jm.extract(design(sample(5 * mm)), data, EPS, thru=thru, uncertainties=stated)
    moved = jm.extract(design(sample(5.05 * mm)), data, EPS, thru=thru)
    assert_close(found.sigmas[EPS[0]] / (found.values[EPS[0]] - moved.values[EPS[0]]), 1, 0.05)


@pytest.mark.parametrize("samples", [800, 1700, 65536])
def test_echoes_after_the_record_are_not_loss(samples):
    data, thru = pulse([(2 * mm, 11.7 * (1 - 2e-4j))], samples), pulse([], samples, 1)
    found = jm.extract(design(sample(2 * mm)), data, EPS, thru=thru, by_frequency=samples == 800)
    assert_close(values(found), [11.7, 2e-4], 1e-3)
    assert_close(found.values[EPS[1]], 2e-4, 3e-5)
    if found.by_frequency:
        assert_close(found.by_frequency.values[EPS[1]], 2e-4, 1e-4)


def test_a_liquid_against_its_empty_cell():
    window = (mm, 3.8)
    full, empty = (pulse([window, (0.1 * mm, eps), window], 900) for eps in (4.6 - 2.76j, 1))
    cell = design(layer(*window), sample(0.1 * mm), layer(*window))
    assert_close(
        values(jm.extract(cell, full, EPS, thru=empty, thru_without="sample")), [4.6, 0.6], 0.003
    )
    with pytest.raises(jm.InputError, match="unknown layer"):
        jm.extract(cell, full, EPS, thru=empty, thru_without="liquid")


def test_a_dot_thz_file_holds_both_pulses(tmp_path):
    pulses = pulse([], 900, 1), pulse([(mm, 2.35 * (1 - 0.004j))], 900)
    with h5py.File(path := tmp_path / "a.thz", "w") as file:
        group = file.create_group("disc")
        group.attrs["dsDescription"] = "Reference,Sample"
        for name, (time, field) in zip(("ds1", "ds2"), pulses, strict=True):
            group[name] = np.c_[time * 1e12, field]
    assert_close(values(jm.extract(design(sample(mm)), path, EPS)), [2.35, 0.004], 2e-4)


@pytest.mark.parametrize(
    "heading",
    [
        "#  timeaxis (ps) \t E-field",
        "  Time / ps      E-Field (Y; 0 0 900) [1]/real",
        "Time_abs/ps Signal/nA",
    ],
)
def test_the_headings_of_pulses(run, tmp_path, heading):
    np.savetxt(
        tmp_path / "p.txt", np.c_[np.arange(41) / 4, np.ones(41)], header=heading, comments=""
    )
    assert "ns to 10 ps" in run("inspect", tmp_path / "p.txt")[1]


def on_the_bench(s, echo=0.0):
    """Between two horns, each with a reflection of its own and a mismatch."""
    late = [np.exp(-2j * np.pi * BAND * ns * 1e-9) for ns in (3, 3.4, 0.4, 2, 2.3)]
    gains, mismatch = np.transpose([0.5 * late[0], 0.6 * late[1]]), echo * np.transpose(late[3:])
    seen = np.linalg.solve(np.eye(2) - s * mismatch[:, None], s)
    raw = gains[:, :, None] * seen * gains[:, None] + 0.05 * late[2][:, None, None] * np.eye(2)
    return jm.SParameters(BAND, raw + np.random.default_rng(0).normal(0, 1e-5, raw.shape))


@pytest.mark.parametrize(("flush", "in_front"), [(None, 0.5), ("front", 0), ("back", 1)])
def test_a_plate_of_another_thickness(flush, in_front):
    plate = np.zeros((len(BAND), 2, 2), complex)
    for side, share in enumerate((in_front, 1 - in_front)):
        plate[:, side, side] = -np.exp(-2j * K * share * 0.4 * mm)
    found = jm.extract(
        design(sample(3.4 * mm)),
        on_the_bench(slab(BAND, 3.4 * mm, 6.5 * (1 - 0.097j))),
        EPS,
        thru=on_the_bench(slab(BAND, 3.4 * mm, 1.0)),
        plate=on_the_bench(plate),
        plate_thickness=3 * mm,
        plate_flush=flush,
    )
    assert_close(values(found), [6.5, 0.097], 1e-3)
    assert abs(found.values["displacement"]) < 2 * um


def test_an_echo_stronger_than_the_reflection_does_not_move_the_sample():
    standards = slab(BAND, 25 * mm, 1.0), two_port(-np.ones(len(BAND)), 0)
    thru, plate = (on_the_bench(s, 0.15) for s in standards)
    data = on_the_bench(slab(BAND, 25 * mm, 1.05 * (1 - 0.001j)), 0.15)
    found = jm.extract(design(sample(25 * mm)), data, EPS, thru=thru, plate=plate, gate="auto")
    assert_close(values(found), [1.05, 0.001], 2e-4)
    assert abs(found.values["displacement"]) < 50 * um


def test_ports_of_opposite_sign():
    data = jm.SParameters(BAND, slab(BAND, 30 * mm, 3 * (1 - 0.008j)) * [[1, -1], [-1, 1]])
    with pytest.warns(jm.AccuracyWarning, match="sign of S21"):
        assert_close(values(jm.extract(design(sample(30 * mm)), data, EPS)), [3, 0.008], 1e-5)


@needs_shared
def test_other_programs_bench_files(run, monkeypatch, tmp_path):
    monkeypatch.chdir(SHARED / "bench_files")
    with open("expected.json") as file:
        cases = [case for case in json.load(file).values() if "command" in case]
    for case in cases:
        words = case["command"].replace("eps.csv", str(tmp_path / "eps.csv")).split()[1:]
        found = json.loads(run(*words, "--json")[1])
        if words[0] == "extract":
            fitted = [found["unknowns"][name]["value"] for name in EPS]
            assert_close(fitted, [case["eps_r"], case["tan_delta"]], 3e-4)
        elif words[0] == "radiate":
            assert_close(found["peaks"][0]["budget_db"]["spillover"], case["spillover_db"], 0.1)
        elif words[0] == "simulate":
            assert_close(found["curves"]["Absorption"]["TE"], case["absorption"], 1e-4)
        else:
            assert found["area"] == f"{case['area_mm2']} mm²"
