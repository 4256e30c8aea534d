"""Laws that hold for any stack."""

import numpy as np
import pytest
from support import C0, ETA0, assert_close, dipole, layer, random_layers, s_of

import jaxmeta as jm
from jaxmeta import shapes
from jaxmeta.units import GHz, deg, mm, um

BAND = np.linspace(2, 28, 9) * GHz
REVERSED = np.array([2, 3, 0, 1])
HOOK = np.array([[-3, -3], [2, -3], [3, -1.5], [-1.5, -1.5], [-1.5, 3], [-3, 2]]) * mm


def draft(shape, **options):
    return jm.Sheet(shape, **{"period": 10 * mm, "accuracy": "draft"} | options)


def slot():
    return draft(shapes.patch(length=1 * mm, width=7 * mm).shifted(1 * mm, 2 * mm), aperture=True)


CASES = {
    "dipole": lambda: ([dipole()], 0.0),
    "oblique dipole": lambda: ([dipole()], 0.7),
    "oblique hook": lambda: ([draft(shapes.polygon(HOOK))], 0.5),
    "two oblique": lambda: ([draft(shapes.dipole(length=8 * mm, width=0.5 * mm)), slot()], 0.4),
    "five mixed": lambda: ([(thin := dipole(accuracy="draft")), slot(), slot(), thin, thin], 0.0),
}


def random_stack(case, seed, lossy=False):
    random = np.random.default_rng(seed)
    sheets, theta = CASES[case]()
    items = random_layers(random, 2, lossy)
    for sheet in sheets:
        items += [sheet, layer(random.uniform(0.5, 4) * mm, random.uniform(1, 5), 0.02 * lossy)]
    return items, {"theta": theta, "phi": random.uniform(0, 6)}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("seed", range(3))
class TestRandomStacks:
    def test_energy_is_conserved_with_the_grating_lobes(self, case, seed):
        items, incidence = random_stack(case, seed)
        power = jm.power_balance(jm.Stack(items), np.append(BAND, 30.5 * GHz), **incidence)
        assert_close(power.absorbed, 0, 1e-7)
        assert power.scattered[-1].max() > 1e-6 and not power.scattered[0].any()

    def test_loss_never_gives_gain(self, case, seed):
        items, incidence = random_stack(case, seed, lossy=True)
        assert np.linalg.norm(s_of(items, BAND, **incidence), 2, axis=(1, 2)).max() < 1

    def test_reciprocity_relates_opposite_wavevectors(self, case, seed):
        items, incidence = random_stack(case, seed, lossy=True)
        opposite = incidence | {"phi": incidence["phi"] + np.pi}
        assert_close(s_of(items, BAND, **incidence), s_of(items, BAND, **opposite).mT, 1e-8)

    def test_splitting_a_layer_or_adding_an_empty_one_changes_nothing(self, case, seed):
        items, incidence = random_stack(case, seed, lossy=True)
        half = layer(items[3].thickness / 2, items[3].eps_r, items[3].tan_delta)
        changed = [*items[:3], layer(0.0, 50.0), half, half, *items[4:]]
        assert_close(s_of(changed, BAND, **incidence), s_of(items, BAND, **incidence), 1e-9)


@pytest.mark.parametrize("case", ["dipole", "oblique dipole", "oblique hook"])
def test_reversing_a_stack_swaps_its_ports(case):
    items, incidence = random_stack(case, 0, lossy=True)
    swapped = s_of(items[::-1], BAND, **incidence)[:, REVERSED][:, :, REVERSED]
    assert_close(swapped, s_of(items, BAND, **incidence), 1e-9)


@pytest.mark.parametrize("scale", [0.1, 7.0])
def test_scaling_every_length_scales_frequency(scale):
    def s_at(k):
        sheet = jm.Sheet(shapes.dipole(length=9 * mm * k, width=0.25 * mm * k), period=10 * mm * k)
        return s_of([layer(10 * um * k, 4.0, 0.01), sheet, layer(2 * mm * k, 3.0)], BAND / k)

    assert_close(s_at(scale), s_at(1.0), 1e-9)


def test_babinet():
    incidence = {"phi": 1.0}
    metal, holes = (
        s_of([draft(shapes.polygon(HOOK), aperture=a, accuracy="default")], BAND, **incidence)
        for a in (False, True)
    )
    assert_close(metal[:, [2, 3], [0, 1]] + holes[:, [3, 2], [1, 0]], 1, 2e-3)


def test_turning_a_polygon_and_phi_together_changes_nothing():
    def s_at(turn):
        sheet = draft(
            shapes.polygon(HOOK).rotated(turn), lattice_angle=60 * deg, accuracy="default"
        )
        return s_of([sheet, layer(0.5 * mm, 3.0)], BAND[:6], phi=0.3 + turn)

    assert_close(s_at(60 * deg), s_at(0.0), 0.005)


def test_a_rectangle_drawn_as_a_polygon_or_across_the_cell_edge_is_a_patch():
    def s_with(shape):
        return s_of([jm.Sheet(shape, period=(8 * mm, 10 * mm)), layer(1 * mm, 3.0)], BAND[:7])

    patch = shapes.patch(length=8 * mm, width=1 * mm)
    corners = np.array([[-0.5, -4], [0.5, -4], [0.5, 0], [0.5, 4], [-0.5, 4]]) * mm
    assert_close(s_with(shapes.polygon(corners)), s_with(patch), 1e-9)
    half = shapes.patch(length=4 * mm, width=1 * mm)
    assert_close(s_with(half.shifted(y=3 * mm) | half.shifted(y=-3 * mm)), s_with(patch), 0.01)


def test_a_wire_grid_is_a_square_aperture():
    grid = jm.Sheet(shapes.cross(length=10 * mm, width=1 * mm), period=10 * mm)
    holes = jm.Sheet(shapes.patch(length=9 * mm, width=9 * mm), period=10 * mm, aperture=True)
    assert_close(
        s_of([grid, layer(1 * mm, 2.0)], BAND[:7]),
        s_of([holes, layer(1 * mm, 2.0)], BAND[:7]),
        0.005,
    )


@pytest.mark.slow
def test_a_ring_converges():
    def null(accuracy):
        sheet = draft(shapes.ring(diameter=6 * mm, width=0.5 * mm), accuracy=accuracy)
        return jm.resonance(jm.Stack([sheet]), BAND).frequency

    coarse, middle, fine = map(null, ("draft", "default", "fine"))
    assert abs(middle - fine) < 0.0005 * fine and abs(coarse - fine) < 0.005 * fine


def test_a_uniform_sheet_is_a_shunt_resistance():
    whole = shapes.patch(length=10 * mm, width=10 * mm)
    s = s_of(
        [draft(whole, sheet_resistance=ETA0), layer(C0 / (40 * GHz), 1.0), jm.Ground()], 10 * GHz
    )
    assert_close(s[:2, :2], 0, 1e-3)
    # A foil far thinner than its skin depth has a resistance of 1 / σt.
    foil = s_of([draft(whole, conductivity=1e5, metal_thickness=0.1 * um)], 1 * GHz)
    assert_close(foil[2, 0], 200 / (200 + ETA0), 1e-3)


def test_far_apart_sheets_cascade():
    first, second, band = dipole(), dipole(length=7 * mm), BAND[:7]
    gap = layer(60 * mm, 1.0)
    a, b = (jm.solve(jm.Stack(items), band).to_network() for items in ([first, gap], [second]))
    assert_close(s_of([first, gap, second], band), (a**b).s, 5e-3)


@pytest.mark.parametrize("aperture", [False, True])
def test_a_half_wave_spacer(aperture):
    sheet = slot() if aperture else dipole()
    s = s_of([sheet, layer(C0 / (20 * GHz), 1.0), sheet], 10 * GHz * np.array([1, 1 + 1e-9]))
    assert_close(s[0], s[1], 1e-6)


def test_close_sheets_on_different_lattices_warn():
    with pytest.warns(jm.AccuracyWarning, match="error in S of about"):
        s_of([dipole(), layer(1 * mm, 2.0), dipole(12 * mm)], 5 * GHz)


def test_no_false_resonance_between_coupled_sheets():
    second = jm.Sheet(shapes.dipole(length=7 * mm, width=0.5 * mm), period=10 * mm)
    s = s_of([dipole(), layer(0.5 * mm, 3.0), second], np.linspace(1, 20, 2000) * GHz)
    assert abs(np.diff(s, 4, axis=0)).max() < 1e-3


def test_circular_polarization():
    mirror = jm.solve(jm.Stack([jm.Ground()]), GHz)
    assert_close(abs(mirror.circular()[:2, :2]), [[0, 1], [1, 0]], 1e-12)
    empty = jm.solve(jm.Stack([]), GHz)
    assert_close(empty.circular()[2:, :2], np.eye(2), 1e-12)
    assert_close([empty.axial_ratio(1, 1j), empty.axial_ratio(1, 3j)], [1, 3], 1e-12)


def test_the_mean_current_radiates_the_reflection():
    stack = jm.Stack([dipole()])
    triangles, values, _ = jm.surface_current(stack, 14 * GHz)
    areas = abs(np.linalg.det(triangles[:, 1:] - triangles[:, :1])) / 2
    assert_close(
        -ETA0 / 2 * (areas @ values[:, 1]) / (10 * mm) ** 2, s_of(stack, 14 * GHz)[0, 0], 0.01
    )


@pytest.mark.slow
def test_a_grid_couples_alike_as_metal_and_as_an_aperture():
    dipoles = draft(shapes.dipole(length=8 * mm, width=1 * mm))
    metal = draft(shapes.cross(length=10 * mm, width=2 * mm).shifted(5 * mm, 5 * mm))
    holes = draft(shapes.patch(length=8 * mm, width=8 * mm), aperture=True)
    first, second = (s_of([dipoles, layer(1 * mm, 2.0), grid], BAND[:6]) for grid in (metal, holes))
    assert_close(first, second, 0.02)
