"""Latin hypercubes, and the yield of goals."""

import csv
import json
import shutil

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import EXAMPLES, assert_close, dipole, layer, s_of

import jaxmeta as jm
from jaxmeta.sweeping.planning import plan_grid
from jaxmeta.units import GHz, mm

BAND = np.linspace(8, 16, 5) * GHz
DESIGN = jm.Design(jm.Stack([dipole(), layer(1 * mm, 3.0, name="board")]), BAND)
RANGES = {"board.thickness": (0.1 * mm, 2 * mm), "board.eps_r": (2, 4), "theta": (0, 0.5)}


def plain(result, index, names):
    values = {name: float(result[name][index]) for name in names}
    theta = values.pop("theta", 0.0)
    return s_of(jm.with_values(DESIGN.stack, values), BAND, theta=theta)[:, 2, 0]


def test_samples_fill_each_range_and_are_plain_solves():
    result = jm.sweep(DESIGN, RANGES, keep=["transmission", "resonance"], sample=40, seed=1)
    assert dict(result.sizes) == {"sample": 40, "frequency": 5}
    for name, (low, high) in RANGES.items():
        parts = np.floor(40 * (result[name].values - low) / (high - low))
        assert sorted(parts) == list(range(40))
    for index in (0, 23):
        assert_close(result.transmission[index], plain(result, index, RANGES), 0.003)
    other = jm.sweep(DESIGN, RANGES, sample=40, seed=2)
    assert not np.allclose(other["theta"], result["theta"])


@pytest.mark.slow
@pytest.mark.parametrize(("longest", "count"), [(12 * mm, 20), (9.3 * mm, 60)])
def test_outlines_that_cannot_be_drawn_are_marked_and_a_run_resumes(tmp_path, longest, count):
    cross = jm.Sheet(jm.shapes.cross(length=9 * mm, width=1 * mm), period=10 * mm, accuracy="draft")
    design = jm.Design(jm.Stack([cross, DESIGN.stack.layers[0]]), BAND)
    vary = {"sheet.length": (8.8 * mm, 9.3 * mm)} | (
        {"sheet.width": (0.5 * mm, longest)} if count == 20 else {}
    )
    first = jm.sweep(design, vary, sample=count, out=tmp_path / "r.zarr")
    can_draw = (
        (first["sheet.width"] < first["sheet.length"]).values if count == 20 else np.ones(count)
    )
    assert (first.drawable.values == can_draw).all()
    assert (np.isfinite(first.transmission.values).all(axis=1) == can_draw).all()
    index = int(np.flatnonzero(can_draw)[-1])
    alone = jm.with_values(design.stack, {name: float(first[name][index]) for name in vary})
    assert_close(first.transmission[index], s_of(alone, BAND)[:, 2, 0], 0.01)
    shutil.rmtree(tmp_path / "r.zarr" / "transmission" / "c" / "0")
    again = jm.sweep(design, vary, sample=count, out=tmp_path / "r.zarr")
    np.testing.assert_allclose(again.transmission, first.transmission, atol=1e-9)


def test_the_command_writes_the_samples_beside_their_results(run, tmp_path):
    flags = "--sample", 7, "--vary", "bond.thickness=10um:1mm", "--vary", "frequency=6GHz,7GHz"
    for name in ("r.csv", "r.nc"):
        output = "--out", tmp_path / name, "--plot", tmp_path / "r.png"
        assert run("sweep", EXAMPLES / "bond_layer.toml", *flags, *output)[0] == 0
    stored = xr.load_dataset(tmp_path / "r.nc")
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert "bond.thickness" in stored.coords and len(rows) == 14
    assert_close(
        [float(row["bond.thickness [m]"]) for row in rows[::2]], stored["bond.thickness"], 1e-12
    )
    code, _, errors = run(
        "sweep", EXAMPLES / "bond_layer.toml", *flags[:3], "bond.eps_r=2:3:4", *output
    )
    assert code == 2 and "LOW:HIGH" in errors


def test_the_yield_of_a_mask_is_its_normal_tail(run, tmp_path):
    """A thin slab's reflection rises with both numbers, and the limit is one sigma of thickness away."""
    limit = 20 * np.log10(abs(s_of([layer(1.1 * mm, 4.0)], 10 * GHz, theta=0.5)[0, 0]))
    (tmp_path / "d.toml").write_text(
        'frequency = {start = "5 GHz", stop = "12 GHz", points = 15}\n'
        'stack = [{type = "layer", name = "slab", thickness = "1 mm", eps_r = 4}]\n'
        'tolerance = [{name = "slab.eps_r", sigma = 0.002}, {name = "slab.thickness", sigma = "0.1 mm"}]\n'
        '[[goal]]\ntype = "mask"\nquantity = "reflection"\nband = ["8 GHz", "10 GHz"]\n'
        f'below = "{limit} dB"\ntheta = ["0 rad", "0.5 rad"]\npolarization = "both"'
    )
    code, out, _ = run("tolerance", tmp_path / "d.toml", "--json", "--plot", tmp_path / "y.png")
    result = json.loads(out)
    assert code == 0 and result["costliest"] == "slab.thickness"
    assert result["yield"] == pytest.approx(stats.norm.cdf(1), abs=0.003)
    assert_close(list(result["yield_costs"].values()), [0, stats.norm.sf(1)], 0.003)

    (goal,) = json.loads(
        run("simulate", tmp_path / "d.toml", "--json", "--plot", tmp_path / "s.png")[1]
    )["goals"]
    nominal = 20 * np.log10(abs(s_of([layer(1 * mm, 4.0)], 10 * GHz, theta=0.5)[0, 0]))
    assert goal["met"] and goal["margin"] == pytest.approx(limit - nominal)


@pytest.mark.slow
def test_many_outlines_that_judge_their_own_meshes_are_plain_solves():
    cross = jm.shapes.jerusalem_cross(length=8 * mm, width=0.6 * mm, cap_length=3 * mm)
    design = jm.Design(jm.Stack([jm.Sheet(cross, period=10 * mm), DESIGN.stack.layers[0]]), BAND)
    vary = {
        "sheet.length": (7 * mm, 9.5 * mm),
        "sheet.width": (0.3 * mm, 0.8 * mm),
        "sheet.cap_length": (2 * mm, 4 * mm),
    }
    assert not plan_grid(design, vary, ["s"], [], "te", 64, sample=18).is_judged
    result = jm.sweep(design, vary, sample=18)
    for index in (5, 17):
        alone = jm.with_values(design.stack, {name: float(result[name][index]) for name in vary})
        assert_close(result.transmission[index], s_of(alone, BAND)[:, 2, 0], 0.003)
