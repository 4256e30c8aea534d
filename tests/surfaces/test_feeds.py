"""Feeds' files in every layout, and what physics allows of a surface."""

from dataclasses import replace

import numpy as np
import pytest
from support import C0, ETA0, assert_close, layer

import jaxmeta as jm
from jaxmeta.files.far_fields import read_far_field
from jaxmeta.units import deg, mm

Q, TEN = 8, np.array([1e10])
METAL = jm.Stack([layer(1e-9, 1.0), jm.Ground()])
VOLTS = (ETA0 / (2 * np.pi)) ** 0.5


def horn(theta, phi):
    """E_θ and E_φ of a horn along x that leans towards +y, so that a wrong half would show."""
    theta, phi = np.radians(theta), np.radians(phi)
    level = np.sqrt(2 * (2 * Q + 1)) * np.maximum(np.cos(theta), 0) ** Q
    level = level * np.exp(1j * np.sin(theta) * np.sin(phi))
    return np.stack([level * np.cos(phi), -level * np.sin(phi)], axis=-1)


def rows(field):
    return "".join(" ".join(map(str, row)) + "\n" for row in field.reshape(-1, 2).view(float))


def polar_cuts(theta, phis, ending=" 2", scale=1.0):
    heading = f"{theta[0]} {theta[1] - theta[0]} {len(theta)}"
    return "".join(f"cut\n{heading} {p} 1 1{ending}\n{rows(scale * horn(theta, p))}" for p in phis)


def hfss(theta, phi):
    spans = "".join(f"{own[0]} {own[-1]} {len(own)}\n" for own in (theta, phi))
    return spans + rows(VOLTS * horn(theta[:, None], phi))


def cst(theta, phi):
    text = (
        "// CST Farfield Source File\n3.0\nFarfield\n1\n0 0 0\n0 0 1\n1 0 0\n0.5\n0.5\n0.5\n1e10\n"
    )
    lines = (f"{p} {t} {rows(VOLTS * 0.5**0.5 * horn(t, p))}" for p in phi for t in theta)
    return f"{text}// counts\n{len(phi)} {len(theta)}\n{''.join(lines)}"


HALF, WHOLE, AROUND = np.arange(0, 180, 30), np.arange(0, 361, 2), np.arange(0, 361, 30)
FILES = {
    "to 360.cut": polar_cuts(WHOLE, HALF),
    "to 358.cut": polar_cuts(WHOLE[:-1], HALF),
    "without the axis.cut": polar_cuts(np.arange(-179, 180, 2), HALF),
    "six numbers.cut": polar_cuts(WHOLE - 180, HALF, ""),
    "short.cut": polar_cuts(np.arange(-25, 26), HALF),
    "conical.cut": "".join(f"cut\n0 30 13 {t} 1 2 2\n{rows(horn(t, AROUND))}" for t in WHOLE[:91]),
    "to 360.ffd": hfss(WHOLE, HALF),
    "short.ffd": hfss(np.arange(26), AROUND),
    "whole.ffs": cst(WHOLE[:91], AROUND),
    "short.ffs": cst(np.arange(26), AROUND),
}


@pytest.mark.parametrize("name", FILES)
def test_every_layout_gives_the_same_horn(tmp_path, name):
    (tmp_path / name).write_text(FILES[name])
    theta, phi = np.radians([0, 20, 20]), np.radians([0, 75, 260])
    expected = np.sqrt(34) * np.cos(theta) ** Q * np.exp(1j * np.sin(theta) * np.sin(phi))
    assert_close(read_far_field(tmp_path / name).at(TEN, theta, phi)[0, :, 0], expected, 0.01)


def test_a_short_pattern_of_no_known_level_is_warned_of(tmp_path):
    (tmp_path / "a.cut").write_text(polar_cuts(np.arange(-25, 26), HALF, scale=34**-0.5))
    with pytest.warns(jm.AccuracyWarning, match="cut short"):
        read_far_field(tmp_path / "a.cut")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("z", "q"), [(-0.005, 6), (-0.1, 300), (-0.002, 2), (-1, 1e5)])
@pytest.mark.parametrize("size", [0.3, 0.315])
def test_a_narrow_spot_creates_no_power(z, q, size):
    surface = jm.Surface("circle", size=size, period=0.015)
    (peak,) = jm.radiate(
        jm.Design(METAL, TEN, surface=surface, feed=jm.Feed(at=(0, 0, z), q=q))
    ).peaks
    assert -0.05 < peak.budget["spillover"] <= 1e-9 and peak.level < peak.ideal


@pytest.mark.parametrize("period", [10 * mm, 20 * mm, 50 * mm])
def test_a_plate_has_no_grating_lobe(period):
    design = jm.Design(METAL, TEN, 80 * deg, surface=jm.Surface(size=0.3, period=period))
    theta, k = np.radians(np.arange(-80.0, 81)), 2 * np.pi * TEN[0] / C0
    sinc = np.sinc(k * 0.3 * (np.sin(theta) - np.sin(80 * deg)) / (2 * np.pi))
    exact = k * 0.09 / np.pi**0.5 * (np.cos(theta) + np.cos(80 * deg)) / 2 * abs(sinc)
    assert_close(np.linalg.norm(jm.radiate(design).far_field(theta, 0.0)[0], axis=-1), exact, 1e-3)
    count = round(0.3 / period) ** 2
    nearly = replace(design.surface, cells={"layer1.eps_r": np.linspace(1, 1.1, count)})
    (peak,) = jm.radiate(replace(design, surface=nearly)).peaks
    assert abs(peak.phi) < 1e-3 and peak.theta > 70 * deg
    assert_close(peak.side_lobe, jm.radiate(design).peaks[0].side_lobe, 1.0)


def test_an_ffd_file_is_in_volts_for_one_watt(run, tmp_path):
    (tmp_path / "d.toml").write_text(
        'frequency.values = ["10 GHz"]\nsurface.size = "0.3 m"\nfeed = { at = [0, 0, "-0.1 m"], q = 20 }\n'
        'stack = [{ type = "layer", thickness = "1 um", eps_r = 1 }, { type = "ground" }]\n'
    )
    run("radiate", tmp_path / "d.toml", "--out", tmp_path / "p.ffd")
    count = int((tmp_path / "p.ffd").read_text().split()[2])
    squared = (np.loadtxt(tmp_path / "p.ffd", skiprows=4) ** 2).sum(axis=1).reshape(count, -1)
    theta = np.linspace(0, np.pi, count)
    watts = 2 * np.pi * np.trapezoid(squared.mean(axis=1) * np.sin(theta), theta) / (2 * ETA0)
    assert_close(watts, 1, 0.02)


@pytest.mark.parametrize(
    ("theta", "phi"), [([10, 20], [0, 180]), ([0, 20], [0, 45, 90]), ([0, 20], [0])]
)
def test_a_tep_table_must_cover_every_direction(tmp_path, theta, phi):
    axes = {"theta": np.radians(theta), "phi": np.radians(phi), "frequency": TEN}
    with pytest.raises(jm.InputError, match=r"\.tep file needs"):
        jm.sweep(jm.Stack([layer(mm, 3.0)]), axes, out=tmp_path / "a.tep")
