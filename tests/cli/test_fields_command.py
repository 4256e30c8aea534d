import json

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from support import ETA0, EXAMPLES, assert_close, dipole, layer

import jaxmeta as jm
from jaxmeta.units import GHz, mm

SENSOR = EXAMPLES / "terahertz_sensor.toml"


def test_a_slanted_plane_is_written_and_animated(run, tmp_path):
    flags = "--frequency 7GHz --origin 0,0,-4mm --normal 1,0,3 --size 6mm,4mm --points 12 --power 2W/cm2"
    common = "fields", EXAMPLES / "bond_layer.toml", *flags.split()
    assert run(*common, "--out", tmp_path / "f.nc", "--plot", tmp_path / "f.gif", "--show", "ey")[
        ::2
    ] == (0, "")
    assert (
        run(*common, "--out", tmp_path / "f.vtk", "--plot", tmp_path / "f.png", "--show", "arrows")[
            0
        ]
        == 0
    )
    data = xr.load_dataset(tmp_path / "f.nc")
    points = np.stack([data.x, data.y, data.z], axis=-1)
    assert_close((points + [0, 0, 4 * mm]) @ [1, 0, 3], 0, 1e-15)
    e = (
        jm.fields(jm.load(EXAMPLES / "bond_layer.toml").stack, 7 * GHz, points).e
        * (2 * ETA0 * 2e4) ** 0.5
    )
    assert_close(data.e_re + 1j * data.e_im, e, 1e-3)
    assert data.attrs["version"] == 1 and Image.open(tmp_path / "f.gif").n_frames == 24
    raw = (tmp_path / "f.vtk").read_bytes().split(b"e_re 3 144 double\n")[1]
    assert_close(np.frombuffer(raw, ">f8", 432), data.e_re.values.ravel(), 1e-9)


def test_the_density_of_loss_adds_up_to_the_absorption(run, tmp_path):
    (design := tmp_path / "d.toml").write_text(
        'frequency = { values = ["10 GHz"] }\nstack = [{ type = "layer", thickness = "5 mm", eps_r = 4,'
        ' tan_delta = 0.2, mu_r = 2, tan_delta_m = 0.1 }, { type = "ground" }]'
    )
    flags = "--frequency 10GHz --origin 0,0,2.5mm --normal 0,1,0 --size 4.975mm --power 1W/m2 --json --out"
    report = json.loads(run("fields", design, *flags.split(), tmp_path / "f.nc")[1])
    lost = float(xr.load_dataset(tmp_path / "f.nc").loss.mean()) * 5 * mm
    assert lost == pytest.approx(1 - report["reflected"], rel=1e-4)
    assert lost == pytest.approx(report["absorbed_in"]["layer1"], rel=1e-4)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--plane z=5m", "thousand wavelengths"),
        ("--plane w=0", "x=0"),
        ("--normal 0,0,0", "three numbers"),
        ("--points 99999", "points"),
    ],
)
def test_a_plane_outside_all_reason(run, flags, cause):
    code, _, errors = run("fields", SENSOR, "--frequency", "1THz", *flags.split())
    assert code == 2 and cause in errors


@pytest.mark.slow
def test_sensitivities_against_fresh_solves():
    stack, band = (
        jm.Stack([layer(0.2 * mm, 2.0, 0.01, name="film"), dipole(), layer(1 * mm, 3.0)]),
        np.linspace(8, 14, 61) * GHz,
    )

    def moved(index=2**0.5, thickness=0.2 * mm):
        return jm.resonance(
            jm.with_values(stack, {"film.eps_r": index**2, "film.thickness": thickness}), band
        ).frequency

    def by_index(thickness):
        return (moved(2**0.5 + 0.01, thickness) - moved(2**0.5 - 0.01, thickness)) / 0.02

    (found,) = jm.sensitivity(stack, band, "film")
    assert found.by_index == pytest.approx(by_index(0.2 * mm), rel=0.01)
    assert found.by_thickness == pytest.approx(
        (moved(thickness=0.21 * mm) - moved(thickness=0.19 * mm)) / (0.02 * mm), rel=0.01
    )
    assert found.figure_of_merit == pytest.approx(-found.by_index / found.width)
    assert by_index(found.saturation_depth) / by_index(5 * mm) == pytest.approx(0.9, abs=0.015)


def test_the_sensor(run):
    code, out, errors = run("sensitivity", SENSOR, "--layer", "quartz")
    assert (code, errors) == (0, "") and "Hz/RIU" in out
    assert "analyte" in run("sensitivity", SENSOR, "--layer", "analite")[2]
