"""Subcircuits, run by ngspice against the solver."""

import re
import shutil
import subprocess

import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.files.spice import write_subcircuit
from jaxmeta.solver.results.netlist import subcircuit_of
from jaxmeta.units import GHz, deg, mm, um

FREQUENCY = np.linspace(2, 16, 57) * GHz
PERIOD = 8 * mm
BOARD = jm.Layer(thickness=1.6 * mm, eps_r=4.3, tan_delta=0.02, name="core\n.end\né")
FOAM = jm.Layer(thickness=9 * mm, eps_r=1.1)
DIPOLE = jm.shapes.dipole(length=7 * mm, width=0.6 * mm)
PATCH = jm.shapes.patch(length=6.5 * mm, width=6 * mm)


def sheet(shape, **options):
    return jm.Sheet(shape, period=PERIOD, accuracy="draft", **options)


STACKS = {
    "a sheet alone": ([sheet(DIPOLE)], 0, 0),
    "lossy layers": ([BOARD, FOAM, BOARD], 50, 0),
    "off centre and turned": (
        [sheet(DIPOLE.rotated(0.5).shifted(1 * mm, 0) | PATCH.scaled(0.3)), BOARD],
        25,
        30,
    ),
    "close sheets": (
        [sheet(PATCH), jm.Layer(thickness=0.2 * mm, eps_r=3), sheet(DIPOLE, aperture=True), FOAM],
        20,
        0,
    ),
    "an absorber": (
        [
            sheet(PATCH, sheet_resistance=80),
            jm.Layer(thickness=3 * mm, eps_r=2, mu_r=1.5, tan_delta=0.1),
            jm.Ground(),
        ],
        30,
        0,
    ),
    "thick metal": (
        [sheet(DIPOLE, aperture=True, thickness=300 * um), BOARD, jm.HalfSpace(eps_r=2)],
        0,
        0,
    ),
}


def by_ngspice(path):
    """S, from the pins' voltages when a source behind its port's impedance drives each in turn."""
    text = path.read_text()
    name, *pins, _ = re.search(r"^\.subckt (.*)", text, re.MULTILINE)[1].split()
    ohms = np.array(re.findall(r"^\* Port .*: (\S+) ohm", text, re.MULTILINE), float)
    lines, probes = ["bench", f".include {path.name}"], []
    for driven in range(len(pins)):
        probes += (nodes := [f"p{driven}_{port}" for port in range(len(pins))])
        lines += [f"X{driven} {' '.join(nodes)} 0 {name}", f"V{driven} s{driven} 0 dc 0 ac 2"]
        for port, node in enumerate(nodes):
            lines.append(f"R{node} {node} {f's{driven}' if port == driven else 0} {ohms[port]}")
    sweep = f"ac lin {len(FREQUENCY)} {FREQUENCY[0]} {FREQUENCY[-1]}"
    saved = "wrdata out.txt " + " ".join(f"v({node})" for node in probes)
    (path.parent / "bench.cir").write_text(
        "\n".join([*lines, ".control", sweep, saved, "quit", ".endc", ".end"])
    )
    run = subprocess.run(
        ["ngspice", "-b", "bench.cir"], cwd=path.parent, capture_output=True, text=True, check=True
    )
    assert "singular" not in run.stderr
    table = np.loadtxt(path.parent / "out.txt")
    voltages = (table[:, 1::3] + 1j * table[:, 2::3]).reshape(-1, len(pins), len(pins)).mT
    return voltages * np.sqrt(ohms / ohms[:, None]) - np.eye(len(pins))


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
@pytest.mark.parametrize("case", STACKS)
def test_ngspice_gives_our_scattering(case, tmp_path):
    items, theta, phi = STACKS[case]
    stack, path = jm.Stack(items), tmp_path / "stack.cir"
    write_subcircuit(path, subcircuit_of(stack, FREQUENCY, theta * deg, phi * deg, "=a\n.end b"))
    theirs = by_ngspice(path)
    ours = jm.solve(stack, FREQUENCY, theta=theta * deg, phi=phi * deg).s
    assert np.abs(theirs - ours[:, : len(theirs[0]), : len(theirs[0])]).max() < 0.01
    lines = path.read_text().splitlines()
    assert {line[0] for line in lines} <= set("*.RLCTEFGV")
    assert sum(line[0] == "." for line in lines) == 2
    assert all(float(line.split()[-1]) > 0 for line in lines if line[0] in "RLC")


def test_the_command_states_the_ports_and_the_error(run, tmp_path):
    (tmp_path / "wall.toml").write_text(
        'frequency = {start = "1 GHz", stop = "9 GHz", points = 5}\nincidence = {theta = "60 deg"}\n'
        'stack = [{type = "layer", thickness = "5 mm", eps_r = 3}]'
    )
    code, out, _ = run("export", tmp_path / "wall.toml", "--out", tmp_path / "wall.cir")
    assert code == 0 and "753.46" in out and "188.365" in out and "within" in out
    assert (tmp_path / "wall.cir").read_text().count("\nT") == 2
