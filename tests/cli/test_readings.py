"""What simulate and sweep read off S."""

import csv
import json

import numpy as np
import pytest
import xarray as xr
from support import C0, EXAMPLES, assert_close, edited

import jaxmeta as jm

SLAB = 'frequency = { values = ["%r Hz"] }\nstack = [{ type = "layer", thickness = "10 mm", eps_r = 4%s }]'


def columns(path):
    rows = list(csv.DictReader(path.open()))
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


def test_a_half_wave_slab_delays_by_a_quarter_turn_and_keeps_the_hand(run, tmp_path):
    (design := tmp_path / "d.toml").write_text(SLAB % (C0 / 0.04, ""))
    shown = "--show", "insertion_phase,circular,axial_ratio,absorption"
    assert run("simulate", design, *shown, "--out", tmp_path / "r.csv")[0] == 0
    found = columns(tmp_path / "r.csv")
    assert_close(found["Insertion phase (deg): TE"], -90, 1e-9)
    assert_close(found["Circular (dB): transmission RHCP to RHCP"], 0, 1e-9)
    assert_close(found["Axial ratio (dB): transmission of LHCP"], 0, 1e-6)
    assert_close(found["Absorption: TM"], 0, 1e-12)


def test_a_sweep_keeps_the_same_readings_and_moves_the_planes(run, tmp_path):
    (design := tmp_path / "d.toml").write_text(SLAB % (C0 / 0.04, ", tan_delta = 0.1"))
    flags = "--vary", "layer1.eps_r=2,4", "--reference-offset", "5mm", "--out", tmp_path / "r.zarr"
    assert run("sweep", design, "--keep", "absorption", "--keep", "reflection", *flags)[0] == 0
    found = xr.open_zarr(tmp_path / "r.zarr", chunks=None)
    s = np.asarray(jm.solve(jm.load(design).stack, C0 / 0.04).s)
    assert_close(found["absorption"][1], 1 - (abs(s[:, 0]) ** 2).sum(), 1e-12)
    assert_close(found["reflection"][1], -1j * s[0, 0], 1e-12)


def test_over_ground_the_phase_crossings_are_reported(run, tmp_path):
    (design := tmp_path / "d.toml").write_text(
        'frequency = { start = "1 GHz", stop = "7 GHz", points = 4 }\n'
        'stack = [{ type = "layer", thickness = "10 mm", eps_r = 4 }, { type = "ground" }]'
    )
    crossings = json.loads(run("simulate", design, "--json")[1])["phase_crossings"][:3]
    angles = np.array([np.arctan(2), np.pi / 2, np.pi - np.arctan(2)])
    assert [one["phase"] for one in crossings] == [90, 0, -90]
    assert [one["frequency"] for one in crossings] == pytest.approx(
        angles * C0 / 0.04 / np.pi, 1e-4
    )


def test_an_angle_scan_is_a_map_and_a_warning_comes_once(run, tmp_path):
    design = edited(EXAMPLES / "bond_layer.toml", tmp_path, "12 GHz", "19 GHz", "401", "21")
    outputs = "--plot", tmp_path / "map.png", "--out", tmp_path / "r.csv"
    code, _, errors = run("simulate", design, "--theta", "0deg:60deg:4", *outputs)
    assert code == 0 and errors.count("grating lobe") == 1
    assert_close(np.unique(columns(tmp_path / "r.csv")["theta [deg]"]), [0, 20, 40, 60], 1e-9)


@pytest.mark.slow
def test_nulls_between_the_given_frequencies_are_found_and_the_bump_is_no_peak():
    shape = jm.shapes.loaded_cross(length=8e-3, width=1.4e-3, trace=0.23e-3).shifted(
        4.305e-3, 4.305e-3
    )
    sheet, outer = (
        jm.Sheet(shape, period=8.61e-3, aperture=True),
        jm.Layer(thickness=0.011, eps_r=1.3),
    )
    stack = jm.Stack([outer, sheet, jm.Layer(thickness=6e-3, eps_r=1.9), sheet, outer])
    found = jm.resonances(stack, np.arange(1, 21) * 1e9)
    nulls = [one.frequency for one in found if one.level < 1e-4]
    assert (
        len(nulls) == 2
        and abs(jm.solve(stack, np.array([*nulls, 20e9])).transmission("te")[:2]).max() < 1e-4
    )
    assert min(one.level for one in found if one.kind == "peak") > 0.9
