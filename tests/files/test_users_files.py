"""Exports as other tools lay them out."""

import json

import numpy as np
import pytest
import skrf
from support import EXAMPLES, SHARED, assert_close, layer, needs_shared

import jaxmeta as jm
from jaxmeta.units import GHz, mm

FOLDER = SHARED / "users_files"
EXPECTED = json.loads((FOLDER / "expected.json").read_text()) if FOLDER.is_dir() else {}


@pytest.fixture
def read(tmp_path):
    def read(name, text, **options):
        (tmp_path / name).write_text(text)
        return jm.read_sparameters(tmp_path / name, **options)

    return read


def four_port(names):
    """Each entry is its own row and column, as in 0.21."""
    rows = (" ".join(f"0.{i}{j} 0" for j in range(1, 5)) for i in range(1, 5))
    return "# GHz S RI R 50\n" + names + "1 " + "\n".join(rows) + "\n"


@needs_shared
@pytest.mark.parametrize("name", EXPECTED)
def test_each_reads_to_its_expected_value(name, run, tmp_path):
    expected, path = EXPECTED[name], FOLDER / name
    assert run("inspect", path, "--plot", tmp_path / "p.png")[0] == 0
    if "area_mm2" in expected:
        shape = jm.shapes.from_dxf(path, unit=expected.get("unit"))
        assert shape.area / mm**2 == pytest.approx(expected["area_mm2"], rel=5e-4)
        assert_close(np.array(shape.geometry.bounds) / mm, expected["bbox_mm"], 1e-3)
        return
    polarization, variation = expected.get("polarization", "te"), expected.get("variation") and 0
    data = jm.read_sparameters(path, polarization=polarization, variation=variation)
    out, into = (int(port) - 1 for port in expected["entry"][1:])
    assert len(data.frequency) == expected["points"]
    assert data.has_phase != expected.get("magnitude_only", False)
    assert_close(data.frequency[[0, -1]], expected["frequency_hz"], 1)
    assert_close(data.s[0, out, into], complex(*expected["value"]), 2e-6)


@pytest.mark.filterwarnings("ignore::jaxmeta.AccuracyWarning")
@pytest.mark.parametrize(
    ("names", "te", "tm"),
    [
        ("", [1, 3], [2, 4]),
        ("FloquetPort1:1 FloquetPort2:1 FloquetPort1:2 FloquetPort2:2", [1, 2], [3, 4]),
        ("Zmin(1) Zmin(2) Zmax(1) Zmax(2)", [3, 1], [4, 2]),
    ],
)
def test_port_names_say_which_port_is_which(read, names, te, tm):
    comments = "".join(f"! Port[{n}] = {name}\n" for n, name in enumerate(names.split(), 1))
    for polarization, ports in (("te", te), ("tm", tm)):
        found = read("a.s4p", four_port(comments), polarization=polarization).s[0]
        assert_close(found, np.add.outer(np.divide(ports, 10), np.divide(ports, 100)), 1e-12)


def test_two_modes_of_one_port_have_no_transmission(read):
    text = "# GHz S RI R 50\n! Port[1] = FloquetPort1:1\n! Port[2] = FloquetPort1:2\n"
    s = read("a.s2p", text + "1 .1 0 0 0 0 0 .4 0\n", polarization="tm").s[0]
    assert s[0, 0] == 0.4 and np.isnan(s[1, 0])


@pytest.mark.parametrize(
    ("headings", "row", "s21", "has_phase"),
    [
        ("mag(S(2,1))^2", "0.25", 0.5, False),
        ('mag(S(2,1))","-ang_deg(S(2,1))', "0.5,90", -0.5j, True),
        ('re(S(1,1))","im(S(1,1))","dB(S(2,1))', "0.1,0.2,-20", 0.1, False),
        ("dB(St(trace_T2,trace_T1))", "-20", 0.1, False),
    ],
)
def test_headings_that_are_understood(read, headings, row, s21, has_phase):
    if "St(" in headings:
        headings, row = f'dB(St(trace_T1,trace_T1))","{headings}', f"-3,{row}"
    data = read("a.csv", f'"Freq [GHz]","{headings}"\n1,{row}\n2,{row}\n')
    assert data.has_phase == has_phase
    assert_close(data.s[0, 1, 0], s21, 1e-12)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("mode.csv", '"Freq [GHz]","dB(S(FloquetPort2:2,FloquetPort1:2))"\n1,-3\n2,-4\n'),
        ("mode.csv", '"Freq [GHz]","dB(S(FloquetPort2:3,FloquetPort1:3))"\n1,-3\n2,-4\n'),
        ("sum.csv", '"Freq [GHz]","1-mag(S(2,1))"\n1,0.3\n2,0.4\n'),
        ("ratio.csv", '"Freq [GHz]","mag(S(2,1))/mag(S(1,1))"\n1,0.3\n2,0.4\n'),
        ("runs.csv", '"a [mm]","Freq [GHz]","dB(S(2,1))"\n1,1,-3\n1,2,-4\n2,1,-5\n2,2,-6\n'),
        (
            "short.ts",
            "[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 1\n[Number of Frequencies] 5\n"
            "[Network Data]\n1 0.5 0\n[End]\n",
        ),
    ],
)
def test_what_is_in_doubt_is_refused(read, name, text):
    with pytest.raises(jm.InputError):
        read(name, text)


def test_a_reference_of_zero_ohms_is_refused(read):
    with pytest.raises(jm.InputError):
        read("a.s1p", "# GHz S RI R 0\n1 0.5 0\n", renormalize_to=377)


@pytest.mark.parametrize(
    ("text", "hertz", "s11"),
    [
        ("# GHz Y RI R 50\n1 1 0\n", 1e9, 0),
        ("# GHz Z RI R 50\n1 3 0\n", 1e9, 0.5),
        ("# R 75 ri s mhz\n1 0.5 0.25\n", 1e6, 0.5 + 0.25j),
        ("#\n1 0.5 90\n", 1e9, 0.5j),
        ("# Hz DB\n7 0 0\n3 -20 180\n", 3, -0.1),
    ],
)
def test_option_lines_as_the_specification_has_them(read, text, hertz, s11):
    data = read("a.s1p", text)
    assert_close([data.frequency[0], data.s[0, 0, 0]], [hertz, s11], 1e-12)


@pytest.mark.parametrize("half", ["Upper", "Lower"])
@pytest.mark.parametrize("order", ["12_21", "21_12"])
def test_half_a_matrix(read, half, order):
    text = (
        f"[Version] 2.0\n# GHz S RI R 50\n[Number of Ports] 2\n[Two-Port Data Order] {order}\n"
        f"[Number of Frequencies] 1\n[Matrix Format] {half}\n[Begin Information]\n7 7\n"
        "[End Information]\n[Network Data]\n1 .1 0 .2 0 .3 0\n[End]\n"
    )
    assert_close(read("a.ts", text).s[0], [[0.1, 0.2], [0.2, 0.3]], 0)


def test_one_run_of_a_sweep(read):
    text = '"arm [mm]","Freq [GHz]","mag(S(2,1))"\n8,1,.1\n8,2,.2\n9,1,.3\n9,2,.4\n'
    for variation in (1, {"arm": "9mm"}, {"arm": "0.9 cm"}, "arm=9mm"):
        assert_close(read("a.csv", text, variation=variation).s[:, 1, 0], [0.3, 0.4], 0)
    with pytest.raises(jm.InputError, match="arm"):
        read("a.csv", text, variation={"arm": "7mm"})


def test_a_training_list_takes_a_whole_sweep(tmp_path):
    from jaxmeta.compact.training_file import read_training

    rows = "".join(f"{h},{f},-0.5,0.{h},0.5,0.{h}\n" for h in (1, 2, 3) for f in (5, 6))
    heading = '"h [mm]","Freq [GHz]","re(S(1,1))","im(S(1,1))","re(S(2,1))","im(S(2,1))"\n'
    (tmp_path / "all.csv").write_text(heading + rows)
    (tmp_path / "t.toml").write_text(
        'lattice = { period = "10 mm" }\n[[simulation]]\nfile = "all.csv"\n'
        'parameters = { h = "board.thickness" }\n'
        'stack = [{ type = "sheet" }, { type = "layer", name = "board", eps_r = 3 }]\n'
    )
    found = read_training(tmp_path / "t.toml", None)[0]
    assert_close([back[0].thickness / mm for _, back, *_ in found], [1, 2, 3], 1e-12)
    assert_close([s[0, 1, 0].imag for _, _, _, s, *_ in found], [0.1, 0.2, 0.3], 1e-12)


@pytest.mark.parametrize("tan_delta", [0.02, 0.5])
def test_a_lossy_half_space_leaves_as_power_waves(run, tmp_path, tan_delta):
    """A slab's impedance matrix does not depend on what lies beyond it."""
    frequency, slab = np.array([3, 7]) * GHz, layer(4 * mm, 3.0)
    expected = jm.solve(jm.Stack([slab]), frequency).to_network().z
    response = jm.solve(jm.Stack([slab, jm.HalfSpace(eps_r=9, tan_delta=tan_delta)]), frequency)
    assert_close(response.to_network().z, expected, 1e-7)
    (tmp_path / "d.toml").write_text(
        'frequency = { values = ["3 GHz", "7 GHz"] }\nstack = [{ type = "layer", thickness = "4 mm",'
        f' eps_r = 3 }}, {{ type = "halfspace", eps_r = 9, tan_delta = {tan_delta} }}]'
    )
    run("simulate", tmp_path / "d.toml", "--out", tmp_path / "r.s4p")
    assert_close(skrf.Network(tmp_path / "r.s4p").z, expected, 1e-6)
    assert_close(jm.read_sparameters(tmp_path / "r.s4p").s, response.s[:, ::2, ::2], 1e-10)


def test_no_command_writes_over_a_file_that_it_reads(run, tmp_path):
    table = "frequency [GHz],eps_r,tan_delta\n1,3,0.01\n20,3,0.01\n"
    (tmp_path / "mat.csv").write_text(table)
    (tmp_path / "link.csv").symlink_to(tmp_path / "mat.csv")
    (design := tmp_path / "m.toml").write_text(
        'frequency = { values = ["3 GHz"] }\n[[stack]]\ntype = "layer"\nthickness = "1 mm"\n'
        'material = { type = "table", file = "mat.csv" }\n'
    )
    assert run("simulate", design)[0] == 0
    for command in (["simulate"], ["sweep", "--vary", "layer1.thickness=1mm,2mm", "--overwrite"]):
        for name in ("mat.csv", "link.csv"):
            code, _, errors = run(*command, design, "--out", tmp_path / name)
            assert code == 2 and "overwrite an input" in errors
    assert (tmp_path / "mat.csv").read_text() == table


@pytest.mark.parametrize(
    "added",
    ["a" + ".a" * 50_000 + " = 1", "add = [" + '{shape="disk",diameter="1 mm"},' * 10_000 + "]"],
    ids=["dotted key", "many shapes"],
)
def test_stated_limits(tmp_path, added):
    text = (EXAMPLES / "bond_layer.toml").read_text()
    (tmp_path / "d.toml").write_text(text.replace('shape = "dipole"', f'shape = "dipole"\n{added}'))
    with pytest.raises(jm.InputError, match="limit"):
        jm.load(tmp_path / "d.toml")
