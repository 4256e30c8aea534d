"""Published devices against curves read off their papers. The error is the median in linear |S|."""

import numpy as np
import pytest
from support import C0, EXAMPLES, SHARED, assert_close, needs_shared, s_of

import jaxmeta as jm
from jaxmeta.solver.evaluation import derived
from jaxmeta.units import GHz, mm

DEVICES = SHARED / "devices"
pytestmark = [needs_shared, pytest.mark.slow]


def curve(name):
    rows = np.loadtxt(DEVICES / f"{name}.csv", delimiter=",")
    return rows[np.isfinite(rows).all(axis=1)].T


def solved(stack, frequency, highest):
    return s_of(stack, np.append(frequency, highest) * GHz)[:-1]


def stack_of(name):
    return jm.load(DEVICES / f"{name}.toml").stack


def check(name, errors, allowed):
    error = np.median(np.abs(np.concatenate(errors)))
    print(f"{name}: {error:.4f}")
    assert error <= allowed


def test_split_ring_selector():
    errors = []
    for name, entry in {"rrr": (0, 0), "rll": (1, 1), "trr": (2, 0), "tll": (3, 1)}.items():
        frequency, decibels = curve(f"wu_{name}")
        s = derived.circular(solved(stack_of("split_ring_selector"), frequency, 12.1))
        errors.append(abs(s[:, *entry]) - 10 ** (decibels / 20))
    check("split rings", errors, 0.02)


@pytest.mark.parametrize(
    ("path", "names"),
    [
        (DEVICES / "meander_strip_selector.toml", "ericsson_cpss_digitized_{}"),
        (DEVICES / "meander_selector_clipped.toml", "cpss_cst_fine_digitized_{}"),
        (DEVICES / "meander_selector_refused.toml", "cpss_cst_fine_digitized_{}"),
        (EXAMPLES / "circular_selector.toml", "cpss_cst_fine_digitized_{}"),
    ],
)
def test_meander_selectors(path, names):
    stack, errors = jm.load(path).stack, []
    curves = ("ilrhcp", "rllhcp") if "ericsson" in names else ("il", "rl")
    # The two designs turn their lines in opposite senses.
    entries = ((2, 0), (1, 1)) if "ericsson" in names else ((3, 1), (0, 0))
    for name, entry in zip(curves, entries, strict=True):
        frequency, loss = curve(names.format(name))
        s = derived.circular(solved(stack, frequency, 20.1))
        errors.append(abs(s[:, *entry]) - 10 ** (-loss / 20))
    check(path.stem, errors, 0.02)


def test_three_split_rings():
    band = np.linspace(1, 14, 2601)
    level = abs(solved(stack_of("three_split_rings"), band, 14)[:, [0, 1], [0, 1]])
    minima = band[1:-1][((level[1:-1] < level[:-2]) & (level[1:-1] < level[2:])).any(axis=1)]
    errors = [abs(minima / one - 1).min() for one in curve("fabian2021_s11_minima")[0]]
    print("three split rings:", np.round(errors, 4))
    assert max(errors) < 0.025


def test_loaded_cross_filter():
    frequency, *columns = np.loadtxt(DEVICES / "loaded_cross_hfss.csv", delimiter=",", skiprows=1).T
    expected = 10 ** (np.array(columns[::2]) / 20) * np.exp(1j * np.radians(columns[1::2]))
    s = solved(stack_of("loaded_cross_filter"), frequency, 20)
    check("loaded cross", s[:, [0, 2], 0].T - expected, 0.015)


def test_disk_absorber():
    frequency, decibels = curve("li2023_s11db")
    s = solved(stack_of("disk_absorber"), frequency, 20)
    check("disk absorber", [abs(s[:, 0, 0]) - 10 ** (decibels / 20)], 0.015)


def test_reflectarray():
    sizes, expected = curve("li2009_hfss_phase")
    found = []
    for size in sizes * mm:
        values = {"sheet.size": size, "sheet.width": size / 8}
        values |= {"sheet.add1_length": size / 2, "sheet.add1_width": size / 2}
        found.append(s_of(jm.with_values(stack_of("reflectarray"), values), 10 * GHz)[0, 0])
    # The paper's reference plane is on the ground, 7 mm down.
    at_ground = np.multiply(found, np.exp(4j * np.pi * 10 * GHz / C0 * 7 * mm))
    errors = np.angle(at_ground * np.exp(-1j * np.radians(expected)), deg=True)
    print("reflectarray:", errors.round(1))
    assert abs(errors).max() < 7


def test_the_pixel_filter_conserves_energy():
    with pytest.warns(jm.AccuracyWarning) as caught:
        design = jm.load(DEVICES / "pixel_filter.toml")
    assert any("too many edges" in str(warning.message) for warning in caught)
    s = s_of(jm.with_values(design.stack, {"layer1.tan_delta": 0.0}), design.frequency)
    assert_close((abs(s) ** 2).sum(axis=-2), 1, 1e-8)
