import csv
import json

import numpy as np
import pytest
import skrf
from support import DATA, ETA0, EXAMPLES, assert_close, edited, s_of

import jaxmeta as jm

BOND = EXAMPLES / "bond_layer.toml"


def test_simulate_writes_every_format(run, tmp_path):
    design = jm.load(BOND)
    expected = s_of(design.stack, design.frequency)
    for name in ("r.s4p", "r.S2P", "r.csv"):
        code, out, err = run("simulate", BOND, "--out", tmp_path / name, "--polarization", "tm")
        assert (code, err) == (0, "") and "6.95" in out
    network = skrf.Network(tmp_path / "r.s4p")
    assert_close(network.s, expected, 1e-11)
    assert_close(network.z0, ETA0, 1e-6)
    assert_close(skrf.Network(tmp_path / "r.S2P").s, expected[:, 1::2, 1::2], 1e-11)
    table = np.loadtxt(tmp_path / "r.csv", delimiter=",", skiprows=1)
    assert_close(table[:, 1::2] + 1j * table[:, 2::2], expected.reshape(-1, 16), 1e-14)


def test_touchstone_keeps_each_ports_impedance(run, tmp_path):
    path = tmp_path / "d.toml"
    path.write_text(
        'frequency = {values = ["2 GHz", "1 GHz"]}\nincidence = {theta = "60 deg"}\nstack = []'
    )
    run("simulate", path, "--out", tmp_path / "r.s4p")
    assert_close(skrf.Network(tmp_path / "r.s4p").z0 / ETA0, [2, 0.5, 2, 0.5], 1e-9)


def test_grating_lobes_are_warned_of(run, tmp_path):
    code, out, err = run(
        "simulate", edited(BOND, tmp_path, "12 GHz", "32 GHz"), "--json", "--estimate-error"
    )
    assert code == 0 and "grating lobe carries power away from 30.05 GHz" in err
    assert json.loads(out)["resonances"][0]["frequency"] == pytest.approx(6.9534e9, rel=2e-4)


def test_a_name_stays_text_everywhere(run, tmp_path):
    name = "=1+1 [red]$\\frac{$/\n# GHz\x1b[2J"
    path = edited(BOND, tmp_path, '"bond"', json.dumps(name), "401", "5")
    code, out, _ = run("simulate", path, "--out", tmp_path / "r.s2p", "--plot", tmp_path / "r.png")
    assert code == 0 and "[red]" in out and "\x1b" not in out
    assert len(skrf.Network(tmp_path / "r.s2p")) == 5
    for result in ("r.csv", "r.zarr"):
        assert (
            run(
                "sweep",
                path,
                "--vary",
                f"{name}.eps_r=2,3",
                "--out",
                tmp_path / result,
                "--plot",
                tmp_path / "s.png",
            )[0]
            == 0
        )
    with open(tmp_path / "r.csv", newline="") as file:
        assert next(csv.reader(file))[0] == f"'{name}.eps_r"


def test_fit_then_use_the_model(run, tmp_path):
    code, out, _ = run(
        "fit", BOND, "--out", tmp_path / "model.json", "--plot", tmp_path / "fit.png"
    )
    assert code == 0 and "nH" in out and "valid band" in out
    path = edited(
        BOND,
        tmp_path,
        'shape = "dipole"\nlength = "9 mm"\nwidth = "0.25 mm"',
        'model = "model.json"',
    )
    _, out, _ = run("simulate", path, "--json")
    assert json.loads(out)["resonances"][0]["frequency"] == pytest.approx(6.9534e9, rel=0.005)
    compact, full = (
        json.loads(run("permittivity", design, "--json")[1]) for design in (path, BOND)
    )
    assert compact["eps_eff"] == pytest.approx(full["eps_eff"], rel=0.02)


@pytest.mark.parametrize(
    "arguments",
    [
        ["cell", BOND],
        ["cell", DATA / "fullwave" / "dipole_free.toml", "--frequency", "16GHz"],
        [
            "tolerance",
            BOND,
            "--sigma",
            "core.eps_r=1%",
            "--within",
            "bond.thickness=9um",
            "--limit",
            "6.9GHz:7GHz",
            "--samples",
            64,
        ],
        [
            "ltms",
            EXAMPLES / "extraction" / "lossy.toml",
            "--eps-r",
            "1,3",
            "--tan-delta",
            "0.01,0.1",
        ],
    ],
)
def test_commands_that_draw(run, tmp_path, arguments):
    assert run(*arguments, "--plot", tmp_path / "r.png")[0] == 0
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "--out", "r.xlsx"], "extension"),
        (["simulate", "--out", "missing/r.s4p"], "folder does not exist"),
        (["sweep", "--out", "r.zarr", "--vary", "glue.eps_r=1:2:3"], "core.thickness, core.eps_r"),
        (["sweep", "--out", "r.zarr", "--vary", "bond.eps_r=1:2:0"], "count"),
        (["sweep", "--out", "r.zarr", "--vary", "bond.thickness=-1mm:2mm:5"], "negative"),
        (["sweep", "--out", "r.zarr", "--vary", "bond.thickness=1:2:5"], "no unit"),
        (["sweep", "--out", "r.zarr", "--vary", "theta=0deg:90deg:5"], "under 90"),
        (
            ["sweep", "--out", "r.zarr", "--vary", "dipole.length=9mm:11mm:5"],
            "larger than its cell",
        ),
        (["optimize", "--vary", "bond.eps_r=4:2", "--resonance", "7GHz"], "reversed"),
        (
            ["optimize", "--vary", "bond.eps_r=2:4", "--resonance", "70GHz"],
            "outside the design's frequency range",
        ),
        (
            ["extract", EXAMPLES / "extraction" / "lossy.s2p", "--unknown", "sample.eps_r"],
            "bond.eps_r",
        ),
    ],
)
def test_bad_flags_write_nothing(run, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    code, out, err = run(arguments[0], BOND, *arguments[1:])
    assert (code, out) == (2, "") and message in err and not list(tmp_path.iterdir())


def test_examples_are_copied_but_never_over_others(run, tmp_path):
    assert [run("examples", tmp_path / "mine")[0] for _ in range(2)] == [0, 2]
    assert (tmp_path / "mine" / "bond_layer.toml").read_text() == BOND.read_text()


@pytest.mark.slow
def test_the_version_and_the_doctor(run, monkeypatch):
    from importlib import metadata

    from jaxmeta.cli import doctor

    assert run("--version") == (0, f"jaxmeta {jm.__version__}\n", "")
    assert metadata.version("jaxmeta") == jm.__version__
    monkeypatch.setitem(doctor._LIMITS, "gradient", 0.0)
    code, out, _ = run("doctor", "--json")
    solve, gradient = json.loads(out)["checks"][:2]
    assert code == 1 and solve["passed"] and not gradient["passed"] and gradient["error"] < 1e-5
