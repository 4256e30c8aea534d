"""Against a separate full-wave solver, published curves and an exact formula."""

import re

import numpy as np
import pytest
import skrf
from plain.designs import Design
from plain.rectangle import s_matrix
from support import C0, DATA, SHARED, assert_close, layer, needs_shared, s_of

import jaxmeta as jm
from jaxmeta.solver.description.describe import at_accuracy
from jaxmeta.solver.results.estimate import assess
from jaxmeta.units import GHz, mm

PATHS = {path.stem: path for path in sorted(DATA.glob("*/*.s4p"))}
SLOW = {"two_patches_joined", "two_patch_sheets_oblique", "slot_thick_plate"}


def slow(name):
    return pytest.param(name, marks=pytest.mark.slow)


def reference(name):
    path = PATHS[name]
    uncertainty = float(re.search(r"Uncertainty in S: (\S+)", path.read_text())[1])
    design = jm.load(path.with_suffix(".toml"))
    return design, {"theta": design.theta, "phi": design.phi}, skrf.Network(path).s, uncertainty


def errors_against(name, s):
    """One file is up to 0.005 from the plain solver, which is the judge wherever that file disagrees."""
    design, incidence, expected, _ = reference(name)
    if name == "thin_ceramic_board":
        board = ((0.635 * mm, 10.2 * (1 - 0.002j)),)
        plain = Design((10 * mm,) * 2, (9.7 * mm,) * 2, False, (), board, True, *incidence.values())
        for index in np.flatnonzero(abs(s - expected).max(axis=(1, 2)) > 0.002):
            converged = s_matrix(plain, design.frequency[index])
            to_file, to_ours = (abs(converged - other[index]).max() for other in (expected, s))
            print(f"point {index}: plain to file {to_file:.4f}, plain to ours {to_ours:.4f}")
            expected[index] = converged
    return abs(s - expected).max(axis=(1, 2))


@pytest.mark.parametrize("name", [slow(n) if n in SLOW else n for n in PATHS])
def test_default_accuracy(name):
    design, incidence, expected, _ = reference(name)
    tolerance = {"boards": 0.02, "materials": 0.005, "stacked": 0.005, "vias": 0.005}.get(
        PATHS[name].parent.name, 0.01
    )
    assert_close(s_of(design.stack, design.frequency, **incidence), expected, tolerance)


@pytest.mark.parametrize(
    "name", ["dipole_bond_layer", "dipole_lossy_wide", "slot_oblique", slow("l_polygon")]
)
def test_fine_accuracy_and_the_error_estimate(name):
    design, incidence, expected, uncertainty = reference(name)
    fine = s_of(at_accuracy(design.stack, "fine"), design.frequency, **incidence)
    assert_close(fine, expected, 0.005 + uncertainty)
    error = abs(s_of(design.stack, design.frequency, **incidence) - expected).max(axis=(1, 2))
    assert (
        error <= jm.estimate_error(design.stack, design.frequency, **incidence) + uncertainty
    ).all()


@pytest.mark.parametrize(
    "name", [slow(n) if n in SLOW | {"thin_ceramic_board"} else n for n in PATHS]
)
def test_the_estimate_that_is_printed_bounds_the_error(name):
    design, incidence, _, uncertainty = reference(name)
    errors = errors_against(name, s_of(design.stack, design.frequency, **incidence))
    error, estimate = (
        errors.max(),
        assess(design.stack, design.frequency, *incidence.values()).error,
    )
    print(f"{name}: error {error:.4f}, estimate {estimate:.4f}, uncertainty {uncertainty}")
    assert error - uncertainty <= estimate <= 10 * error + 0.01
    assert (
        errors - uncertainty <= jm.estimate_error(design.stack, design.frequency, **incidence)
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n, path in PATHS.items() if path.parent.name != "fullwave"])
def test_fine_accuracy_on_gaps_curves_and_boards(name):
    design, incidence, _, uncertainty = reference(name)
    fine = s_of(at_accuracy(design.stack, "fine"), design.frequency, **incidence)
    error = errors_against(name, fine).max()
    print(f"{name}: fine {error:.4f}")
    assert error <= uncertainty + (0.007 if PATHS[name].parent.name == "boards" else 0.003)


@pytest.mark.parametrize("name", ["thick_loop_35um", "thick_patch_35um", "via_offset_1.0mm"])
def test_finite_elements(name):
    text = (DATA / "fem" / f"{name}.csv").read_text()
    frequency, *parts, uncertainty = np.loadtxt(re.findall(r"^\d.*", text, re.M), delimiter=",").T
    expected = np.transpose(parts[::2]) + 1j * np.transpose(parts[1::2])
    design = jm.load(DATA / "fem" / f"{name}.toml")
    incidence, entries = (
        {"theta": design.theta, "phi": design.phi},
        ([0, 2], 0) if parts[2:] else ([1], 1),
    )
    errors = abs(s_of(design.stack, frequency, **incidence)[:, *entries] - expected).max(axis=1)
    print(f"{name}: error {errors.max():.4f}, uncertainty {uncertainty.max()}")
    assert (errors - uncertainty <= 0.01).all()
    assert (errors - uncertainty <= jm.estimate_error(design.stack, frequency, **incidence)).all()


def test_the_exact_strip_grating():
    x, n = np.linspace(0.02, 0.48, 12), np.arange(1, 200_000)[:, None]
    psi = (np.arcsin(x / (n - 0.5)) - np.arcsin(x / n)).sum(axis=0)
    s11 = np.sin(psi) * np.exp(-1j * (np.pi / 2 + psi))
    s = s_of([jm.Sheet(jm.shapes.strips(width=5 * mm), period=10 * mm)], 2 * x * C0 / (10 * mm))
    assert_close(s[:, [1, 3], 1], np.column_stack([s11, 1 + s11]), 1e-3)


def median_error(name, items, in_decibels=False):
    frequency, expected = np.loadtxt(SHARED / "published" / f"{name}.csv", delimiter=",").T
    expected = 10 ** (expected / 20) if in_decibels else expected
    return np.median(abs(abs(s_of(items, frequency * GHz)[:, 0, 0]) - expected))


@needs_shared
@pytest.mark.parametrize("eps_r", [1, 2, 4])
def test_published_crosses(eps_r):
    sheet = jm.Sheet(jm.shapes.cross(length=6.875 * mm, width=0.625 * mm), period=10 * mm)
    assert median_error(f"barlevy_diss_eps{eps_r}", [sheet, layer(3 * mm, eps_r)]) < 0.025


@needs_shared
@pytest.mark.parametrize("ohms", [0, 10, 30, 100])
def test_published_resistive_patches(ohms):
    shape = jm.shapes.patch(length=5 * mm, width=5 * mm)
    sheet = jm.Sheet(shape, period=10 * mm, sheet_resistance=ohms)
    assert median_error(f"barlevy_patch_digitized_{ohms}ohm", [sheet]) < 0.025


@needs_shared
@pytest.mark.parametrize(
    ("name", "step", "ohms"), [("thin", 1, 15), ("medium", 2, 40), ("thick", 3, 70)]
)
@pytest.mark.slow
def test_published_absorbers(name, step, ohms):
    shape = jm.shapes.square_loop(size=11 * mm * (4 + step) / 8, width=11 * mm * step / 16)
    items = [
        jm.Sheet(shape, period=11 * mm, sheet_resistance=ohms),
        layer(5 * mm, 1.0),
        jm.Ground(),
    ]
    assert median_error(f"costa_2014_{name}_reflection", items, in_decibels=True) < 0.04
