"""Whole surfaces, against the formulas of apertures and a plain sum."""

import json
import re
import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
import xarray as xr
from plain.aperture import C, far_field
from support import EXAMPLES, SHARED, assert_close, layer, needs_shared, s_of

import jaxmeta as jm
from jaxmeta.files.far_fields import read_far_field
from jaxmeta.units import GHz, deg, mm

WAVE, TEN = C / (10 * GHz), np.array([10 * GHz])
METAL = jm.Stack([layer(1e-9, 1.0), jm.Ground()])
LENS = EXAMPLES / "surfaces" / "lens.toml"
STATES = {"x": (1, 0), "y": (0, 1), "rhcp": np.array([1, -1j]) / 2**0.5}


def decibels(power):
    return 10 * np.log10(power)


@pytest.mark.parametrize("theta", [0, 35 * deg])
def test_a_plates_cross_section(theta):
    plate = jm.Surface("rectangle", size=(0.3, 0.45))
    (peak,) = jm.radiate(jm.Design(METAL, TEN, theta, 0.7, surface=plate)).peaks
    assert_close(peak.level, decibels(4 * np.pi * (0.135 * np.cos(theta) / WAVE) ** 2), 0.02)
    assert_close(np.sin(peak.theta) * np.exp(1j * peak.phi), np.sin(theta) * np.exp(0.7j), 0.003)


@pytest.mark.parametrize(
    ("outline", "share", "lobe", "width"),
    [("rectangle", 1, -13.26, 0.886), ("circle", np.pi / 4, -17.57, 1.029)],
)
def test_a_uniform_aperture(outline, share, lobe, width):
    surface, feed = jm.Surface(outline, size=20 * WAVE), jm.Feed(at=(0, 0, -1e5), q=0)
    (peak,) = jm.radiate(jm.Design(jm.Stack([]), TEN, surface=surface, feed=feed)).peaks
    assert peak.side == "back"
    assert_close(peak.level - peak.budget["spillover"], decibels(4 * np.pi * 400 * share), 0.02)
    assert_close(peak.side_lobe, lobe, 0.1)
    assert_close(np.multiply(peak.beam_widths, 20), width, 0.005)


def test_the_spillover_of_a_horn():
    design = jm.Design(
        METAL, TEN, surface=jm.Surface("circle", size=0.9), feed=jm.Feed(at=(0, 0, -0.8), q=5)
    )
    (peak,) = jm.radiate(design).peaks
    assert_close(peak.budget["spillover"], decibels(1 - np.cos(np.arctan(0.45 / 0.8)) ** 11), 0.01)
    assert_close(sum(peak.budget.values()), peak.level - peak.ideal, 1e-3)


@pytest.mark.parametrize("name", STATES)
def test_random_cells_against_a_plain_sum(name):
    random = np.random.default_rng(len(name))
    dipole = jm.shapes.dipole(length=7 * mm, width=0.5 * mm)
    sheet = jm.Sheet(dipole, period=8 * mm, lattice_rotation=0.5)
    stack, surface = jm.Stack([sheet, layer(2 * mm, 3.0)]), jm.Surface("circle", size=0.1)
    centres, at = surface.centres(stack), (*random.uniform(-0.04, 0.04, 2), -0.12)
    cells = {"layer1.eps_r": 4 + 2 * np.sin(centres @ random.normal(0, 40, 2))}
    feed = jm.Feed(at=at, q=3, polarization=name)
    found = jm.radiate(jm.Design(stack, TEN, surface=replace(surface, cells=cells), feed=feed))

    def s_at(theta, phi):
        return s_of(jm.with_values(stack, cells), TEN, theta=theta, phi=phi)

    for side, sign in (("front", -1), ("back", 1)):
        theta, phi = random.uniform(0.1, 0.6), random.uniform(0, 6)
        way = np.array(
            [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), sign * np.cos(theta)]
        )
        plain = far_field(centres, 64e-6, TEN[0], (at, 3, STATES[name]), s_at, way)
        ludwig = plain[:2] - way[:2] * sign * plain[2] / (1 + np.cos(theta))
        assert_close(found.far_field(theta, phi, side)[0], ludwig, 0.01)
        far = found.field_at(1e4 * way + [0, 0, 2 * mm * (sign > 0)])[0]
        assert_close(far * 1e4 * np.exp(2j * np.pi * 1e4 / WAVE), plain, 0.01)


@pytest.fixture(scope="module")
def lens():
    return jm.optimize(jm.load(LENS), steps=30)


@pytest.mark.slow
def test_a_lens_is_saved_exported_and_radiated(lens, run, tmp_path):
    lens.save(tmp_path / "lens.toml")
    for suffix in ("cut", "ffd", "csv", "nc"):
        _, out, _ = run(
            "radiate", tmp_path / "lens.toml", "--json", "--out", tmp_path / f"p.{suffix}"
        )
    peak = json.loads(out)["peaks"][1]
    assert peak["theta_deg"] < 0.01 and peak["budget_db"]["phase"] > -0.3
    assert_close(peak["gain_dbi"], lens.radiation.peaks[1].level, 0.02)
    assert_close(xr.load_dataset(tmp_path / "p.nc").co[1].max(), peak["gain_dbi"], 0.01)
    for suffix in ("cut", "ffd"):
        x, y = read_far_field(tmp_path / f"p.{suffix}").field[1, 0, 0]
        assert_close(y / x, -1j, 1e-3)  # Right-handed, as its feed is.


def test_a_mirror_reverses_the_hand(run, tmp_path):
    (tmp_path / "d.toml").write_text(
        'frequency.values = ["10 GHz"]\nincidence.polarization = "rhcp"\nsurface.size = "0.2 m"\n'
        'stack = [{ type = "layer", thickness = "1 um", eps_r = 1 }, { type = "ground" }]\n'
    )
    run("radiate", tmp_path / "d.toml", "--out", tmp_path / "p.cut")
    right, left = abs(np.loadtxt(tmp_path / "p.cut", skiprows=2, max_rows=181).view(complex)[90])
    assert right < 1e-6 * left


@pytest.mark.slow
def test_the_slope_by_every_cell(lens):
    def level(values):
        surface = replace(lens.design.surface, cells={"core.eps_r": values})
        return jm.radiate(replace(lens.design, surface=surface)).gain(0.05, 0.0)[1, 0]

    values = np.clip(lens.design.surface.cells["core.eps_r"], 1.7, 5.1)
    step = 0.01 * np.cos(np.arange(len(values)) / 300)
    expected = (level(values + step) - level(values - step)) / 2
    assert_close(jax.grad(level)(values) @ step / expected, 1, 0.02)


@pytest.mark.slow
def test_two_beams_a_focus_and_states():
    design = jm.load(LENS)
    beams = [jm.goals.Beam(theta=20 * deg, phi=phi, side="back") for phi in (0, 2.0)]
    with warnings.catch_warnings(action="ignore"):
        split = jm.optimize(design, goals=beams, steps=30).radiation
        bits = jm.optimize(design, {"core.eps_r": jm.PerCell(states=[2.0, 3.66])}, steps=20)
    assert (split.gain(20 * deg, np.array([0, 2.0]))[..., 0] > 24).all()
    assert set(bits.design.surface.cells["core.eps_r"]) == {2.0, 3.66}
    assert -4.5 < bits.radiation.peaks[1].budget["phase"] < -3  # One bit costs (2/π)².
    focus = jm.optimize(design, goals=[jm.goals.Focus(at=(0.02, 0, 0.15))], steps=20).radiation
    line = np.linspace([-0.04, 0, 0.15], [0.04, 0, 0.15], 41)
    assert np.linalg.norm(focus.field_at(line)[1], axis=1).argmax() == 30


@pytest.mark.slow
def test_a_codebook_and_a_surfaces_artwork(run, tmp_path):
    assert (
        run("codebook", LENS, "--theta=-20deg,10deg", "--out", tmp_path / "b.csv", "--steps", 3)[0]
        == 0
    )
    assert np.loadtxt(tmp_path / "b.csv", delimiter=",", skiprows=2).shape == (1264, 4)
    board = EXAMPLES / "surfaces" / "chequerboard.toml"
    assert run("optimize", board, "--out", tmp_path / "c.toml", "--steps", 40)[0] == 0
    area = ((7 * jm.load(tmp_path / "c.toml").surface.cells["sheet.scale"]) ** 2).sum()
    out = run("export", tmp_path / "c.toml", "--out", tmp_path / "c.svg")[1]
    assert_close(float(re.search(r"with (\S+) mm", out)[1]) / area, 1, 1e-4)


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (("-100 mm", "100 mm"), "behind"),
        (('size = "120 mm"', 'size = "126 mm"'), "do not fit the lattice"),
        (("[1.6, 5.2]", "[1.6, 2.2]"), "outside its bounds"),
    ],
)
def test_what_is_refused(lens, run, tmp_path, edit, words):
    lens.save(path := tmp_path / "lens.toml")
    path.write_text(path.read_text().replace(*edit))
    assert words in run("radiate", path)[2]


def test_patterns_that_overlap_are_refused():
    design = jm.load(EXAMPLES / "surfaces" / "reflectarray.toml")
    with pytest.raises(jm.InputError, match="overlaps its neighbours"):
        jm.optimize(design, {"sheet.scale": jm.PerCell(bounds=(0.5, 1.2))})


def test_unlike_neighbours_are_warned_of():
    surface = jm.Surface(
        size=0.1, period=5 * mm, cells={"layer1.eps_r": 1 + 3.0 * (np.arange(400) % 2)}
    )
    with pytest.warns(jm.AccuracyWarning, match="neighbouring"):
        jm.radiate(jm.Design(jm.Stack([layer(WAVE / 2, 1.0)]), TEN, surface=surface))


@needs_shared
def test_feed_files():
    horn = read_far_field(SHARED / "antenna_files" / "ticra_hpol_horn.cut")
    assert_close(
        decibels(abs(horn.field[0, 0, 0, 0]) ** 2), decibels(12.22975**2 + 12.79916**2), 0.05
    )
    dipole = read_far_field(SHARED / "antenna_files" / "dipole_fdep_1freq.ffd")
    assert 2.0 < decibels((abs(dipole.field) ** 2).sum(axis=-1).max()) < 2.4
    feed = jm.Feed(
        at=(0, 0, -1.0), file=SHARED / "antenna_files" / "ticra_hpol_horn.cut", polarization="y"
    )
    x, y = abs(
        jm.radiate(jm.Design(METAL, TEN, surface=jm.Surface(size=0.3), feed=feed)).far_field(0, 0)[
            0
        ]
    )
    assert x < 1e-6 * y


def read_tep(path):
    """As (frequency · phi · theta, out, in), in the file's own signs."""
    rows = [line.split()[1:] for line in path.read_text().split("\n") if line[:2] == "[S"]
    (front, through), (rear, back) = (
        np.array(rows, float).view(complex).reshape(-1, 2, 2, 2, 2).transpose(1, 2, 0, 4, 3)
    )
    return np.block([[front, back], [through, rear]])


def follows_the_tep_conventions(s, step, tolerance):
    """Without loss it is unitary, and at normal incidence a step in φ only turns the axes."""
    turn = np.kron(np.eye(2), [[np.cos(step), np.sin(step)], [-np.sin(step), np.cos(step)]])
    assert_close(s.conj().mT @ s, np.eye(4), tolerance)
    assert_close(s[3], turn @ s[0] @ turn.T, tolerance)


@needs_shared
def test_our_reading_of_ticras_own_table():
    follows_the_tep_conventions(
        read_tep(SHARED / "antenna_files" / "ticra_tools_twister.tep")[:54], 20 * deg, 0.01
    )


def test_a_tep_table(tmp_path):
    sheet = jm.Sheet(
        jm.shapes.dipole(length=9 * mm, width=0.25 * mm), period=10 * mm, lattice_rotation=0.4
    )
    stack = jm.Stack([sheet, layer(2 * mm, 3.0)])
    angles = {"theta": np.radians([0, 20, 40]), "phi": np.radians([0, 120, 240]), "frequency": TEN}
    jm.sweep(stack, angles, out=tmp_path / "cell.tep")
    s = read_tep(tmp_path / "cell.tep")
    follows_the_tep_conventions(s, 120 * deg, 1e-6)
    assert_close(abs(s[5]), abs(s_of(stack, TEN[0], theta=40 * deg, phi=120 * deg)), 1e-3)
