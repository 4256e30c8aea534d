"""Thick metal, uniaxial layers, lumped parts and turned lattices."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from plain.grating import reflection_and_transmission
from scipy import integrate
from support import C0, ETA0, assert_close, dipole, layer, s_of, truncated

import jaxmeta as jm
from jaxmeta.structure.metal import roughness_excess
from jaxmeta.units import GHz, deg, mm, um

BAND = np.linspace(4, 16, 7) * GHz
BAR = jm.shapes.dipole(length=8 * mm, width=1 * mm)
BOARD = layer(0.5 * mm, 3.0, name="board")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "height", "theta"), [(2, 0.035, 0), (6, 0.5, 0), (3, 6, 0), (4, 2, 40)]
)
def test_thick_strips_against_mode_matching(width, height, theta):
    sheet = jm.Sheet(jm.shapes.strips(width=width * mm), period=10 * mm, thickness=height * mm)
    s = s_of([sheet], BAND, theta=theta * deg)
    estimate = jm.estimate_error(jm.Stack([sheet]), BAND, theta=theta * deg).max()
    for port, name in enumerate(("te", "tm")):
        expected = [
            reflection_and_transmission(10, 10 - width, height, C0 / f / mm, theta * deg, name)
            for f in BAND
        ]
        assert_close(s[:, [port, port + 2], port], expected, min(0.007, estimate))


@pytest.mark.parametrize("aperture", [False, True])
@pytest.mark.slow
def test_thin_metal_is_the_limit_of_thick(aperture):
    def value_and_slope(thickness):
        sheet = jm.Sheet(BAR, period=10 * mm, aperture=aperture, thickness=thickness)

        def s21(eps_r):
            stack = jm.Stack([sheet, layer(0.5 * mm, eps_r)])
            return jm.solve(stack, BAND).transmission("tm" if aperture else "te")

        return np.array(jax.jvp(s21, (3.0,), (1.0,)))

    assert_close(value_and_slope(0.05 * um), value_and_slope(0.0), 0.015)


@pytest.mark.slow
def test_the_slope_by_the_thickness_of_metal():
    stack = jm.Stack([jm.Sheet(BAR, period=10 * mm, aperture=True, thickness=35 * um), BOARD])

    def power(thickness):
        changed = jm.with_values(stack, {"sheet.thickness": thickness * um})
        return jnp.abs(jm.solve(changed, 13 * GHz).transmission("tm")) ** 2

    assert jax.jit(jax.grad(power))(35.0) == pytest.approx(
        float(power(38.0) - power(32.0)) / 6, rel=0.02
    )


def test_thick_copper_loses_a_little_and_perfect_metal_nothing():
    def lost(**metal):
        sheet = jm.Sheet(BAR, period=10 * mm, thickness=35 * um, **metal)
        return 1 - (abs(s_of([sheet, BOARD], BAND)[..., 0]) ** 2).sum(axis=-1)

    smooth, rough = lost(conductivity=5.8e7), lost(conductivity=5.8e7, roughness=2 * um)
    assert_close(lost(), 0, 1e-8)
    assert (smooth > 0).all() and 1e-3 < smooth.max() < 0.02
    assert ((rough > 1.6 * smooth) & (rough < 2.1 * smooth)).all()


def test_roughness_has_hammerstads_loss_and_the_inductance_that_causality_asks():
    height = np.geomspace(0.03, 10, 9)
    added = (1 + 1j) * roughness_excess(height)
    assert_close(added.real, 2 / np.pi * np.arctan(1.4 * height**2), 1e-12)

    # Kramers and Kronig, with frequency in units that make the height √ω skin depths.
    def resistance(omega):
        return np.sqrt(omega) * 2 / np.pi * np.arctan(1.4 * omega)

    for omega, found in zip(height**2, added * height, strict=True):

        def integrand(u, omega=omega):
            return (resistance(omega * np.exp(u)) - resistance(omega)) / np.sinh(u)

        reactance = sum(integrate.quad(integrand, *ends)[0] for ends in ((-60, 0), (0, 60))) / np.pi
        assert found.imag == pytest.approx(reactance, rel=1e-5)


def test_a_uniform_sheet_with_reactance_is_a_shunt_impedance():
    full = jm.shapes.patch(length=10 * mm, width=10 * mm)
    sheet = jm.Sheet(full, period=10 * mm, sheet_resistance=50, sheet_reactance=120)
    assert_close(s_of([sheet], BAND)[:, 2, 0], 1 / (1 + ETA0 / (2 * (50 + 120j))), 1e-4)


def test_a_uniaxial_slab_against_its_closed_form():
    eps, eps_z, height, theta = 3.6 * (1 - 0.01j), 2.4 * (1 - 0.03j), 5 * mm, 55 * deg
    slab = layer(height, 3.6, 0.01, eps_z=2.4, tan_delta_z=0.03)
    kz = np.sqrt(eps * (1 - np.sin(theta) ** 2 / eps_z))
    ratio, phase = kz / eps / np.cos(theta), kz * 2 * np.pi * BAND / C0 * height
    s = s_of([slab], BAND, theta=theta)
    assert_close(
        s[:, 3, 1], 1 / (np.cos(phase) + 0.5j * (ratio + 1 / ratio) * np.sin(phase)), 1e-12
    )
    assert_close(s[:, 2, 0], s_of([layer(height, 3.6, 0.01)], BAND, theta=theta)[:, 2, 0], 1e-12)


@pytest.mark.parametrize("sheet", [dipole(), truncated()])
@pytest.mark.slow
def test_an_isotropic_layer_is_the_limit_of_a_uniaxial_one(sheet):
    def power(eps_r, eps_z):
        stack = jm.Stack([sheet, layer(1 * mm, eps_r, eps_z=eps_z)])
        return jnp.abs(jm.solve(stack, 10 * GHz).transmission("te")) ** 2

    isotropic = jax.value_and_grad(lambda eps: power(eps, None))(3.0)
    value, slopes = jax.value_and_grad(power, (0, 1))(3.0, 3.0)
    # Each has a reduced basis of its own.
    assert_close([value, sum(slopes)], isotropic, 1e-4)
    assert abs(slopes[1]) > 0.1 * abs(slopes[0])


def test_a_thin_uniaxial_layer_is_a_stretched_isotropic_one():
    """In the static limit its permittivity is √(ε ε_z), and its height d √(ε / ε_z)."""
    patch = jm.Sheet(jm.shapes.patch(length=9 * mm, width=9 * mm), period=10 * mm)

    def added(slab):
        both = (s_of(items, 0.05 * GHz)[0, 0] for items in ([patch, slab], [slab]))
        return np.subtract(*both).imag

    stretched = added(layer(0.3 * mm * 1.5, 6.0))
    assert added(layer(0.3 * mm, 9.0, eps_z=4.0)) == pytest.approx(stretched, rel=1e-3)


def loaded(**parts):
    load = jm.Load(size=(1 * mm, 0.5 * mm), along="y", name="part", **parts)
    return jm.Stack([jm.Sheet(BAR, period=10 * mm, loads=[load]), BOARD])


def test_a_load_runs_from_a_short_to_a_gap():
    gap = jm.shapes.patch(length=0.5 * mm, width=2 * mm)
    for ohms, shape in ((1e-6, BAR), (1e9, BAR - gap)):
        expected = s_of([jm.Sheet(shape, period=10 * mm), BOARD], BAND)
        assert_close(s_of(loaded(resistance=ohms), BAND), expected, 0.02)


@pytest.mark.slow
def test_capacitors_add_no_false_resonance():
    loads = [
        jm.Load(size=(1.026 * mm, 0.5 * mm), at=(x * mm, 0), along="y", capacitance=85e-15)
        for x in (3.82, -3.82)
    ]
    loop = jm.shapes.square_loop(size=8.666 * mm, width=1.026 * mm)
    items = [jm.Sheet(loop, period=10 * mm, loads=loads), layer(1.6 * mm, 3.1, 0.003), jm.Ground()]
    # A loop with two small capacitors has one broad resonance here, so it bends but gently.
    s = s_of(items, np.linspace(4, 14, 2001) * GHz)[:, 0, 0]
    assert abs(np.diff(s, 2)).max() < 0.002


@pytest.mark.parametrize("aperture", [False, True])
def test_a_part_has_no_resonance_of_its_own(aperture):
    """The bar's own resonance is broad, or lies below this band."""
    band = np.linspace(8, 22, 1401) * GHz
    for part in ({"capacitance": 2.4e-12}, {"capacitance": 1e-11}, {"inductance": 47e-9}):
        load = jm.Load(size=(1 * mm, 0.5 * mm), along="x" if aperture else "y", **part)
        s = s_of([jm.Sheet(BAR, period=10 * mm, aperture=aperture, loads=[load]), BOARD], band)
        assert abs(np.diff(s, 2, axis=0)).max() < 3e-4


def test_a_part_has_two_terminals():
    """S is then a bilinear function of its impedance, so four parts keep their cross-ratio."""
    reactance = np.array([-300.0, -100, 60, 400])
    omega = 2 * np.pi * 10 * GHz
    stack = loaded(capacitance=-1 / (omega * (reactance - omega * 1e-8)), inductance=1e-8)

    def cross_ratio(a, b, c, d):
        return (a - c) * (b - d) / ((b - c) * (a - d))

    found = cross_ratio(*s_of(stack, 10 * GHz)[:, 0, 0])
    assert found == pytest.approx(cross_ratio(*reactance), rel=0.005)


def test_a_sweep_of_a_load_prepares_nothing_again(monkeypatch):
    stack, values = loaded(capacitance=1e-12, resistance=2), np.array([0.1e-12, 3e-12])
    expected = [s_of(loaded(capacitance=value, resistance=2), BAND) for value in values]
    ready = jm.prepare(stack, BAND[[0, -1]], ranges={"part.capacitance": values})
    monkeypatch.setattr("jaxmeta.galerkin.reduce.cache._stored", None)
    swept = jm.with_values(ready, {"part.capacitance": values[:, None]})
    assert_close(s_of(swept, BAND), expected, 0.005)


def test_a_makers_file_stands_for_its_parts(tmp_path):
    frequency = np.linspace(1, 20, 400) * GHz
    z = 5 + 1 / (2j * np.pi * frequency * 0.3e-12)
    reflection = (z - 50) / (z + 50)
    rows = np.column_stack([frequency, reflection.real, reflection.imag])
    np.savetxt(tmp_path / "c.s1p", rows, header="Hz S RI R 50")
    expected = s_of(loaded(resistance=5, capacitance=0.3e-12), BAND)
    assert_close(s_of(loaded(file=tmp_path / "c.s1p"), BAND), expected, 1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loads": [{"at": (4 * mm, 0), "resistance": 1}]}, "touches no metal"),
        ({"loads": [{"resistance": 1}, {"at": (0, 0.2 * mm), "resistance": 1}]}, "overlap"),
        ({"loads": [{"capacitance": -1e-12}]}, "capacitance"),
        ({"thickness": 15 * mm}, "thick"),
        ({"roughness": 1 * um}, "conductivity"),
    ],
)
def test_clear_messages(options, words):
    with pytest.raises(jm.InputError, match=words):
        loads = [jm.Load(size=(1 * mm, 0.5 * mm), along="y", **o) for o in options.get("loads", [])]
        s_of([jm.Sheet(BAR, period=10 * mm, **options | {"loads": loads})], BAND)


def test_turning_a_lattice_is_turning_the_light():
    def s(turn, phi):
        sheet = jm.Sheet(BAR, period=(6 * mm, 10 * mm), lattice_rotation=turn)
        return s_of([sheet, BOARD], BAND, theta=0.5, phi=phi)

    assert_close(s(0.4, 0.7), s(0, 0.3), 1e-9)


def test_a_turned_lattice_couples_as_the_same_metal_on_the_common_cell():
    first, line = jm.Sheet(BAR, period=10 * mm), jm.shapes.strips(width=1 * mm)
    turned = jm.Sheet(line, period=10 * mm / np.sqrt(2), lattice_rotation=45 * deg)
    drawn = jm.Sheet(line.rotated(45 * deg), period=10 * mm)
    assert_close(s_of([first, BOARD, turned], BAND), s_of([first, BOARD, drawn], BAND), 0.01)


@pytest.mark.slow
def test_metal_and_an_aperture_couple_across_a_film():
    hole = jm.shapes.patch(length=7 * mm, width=5 * mm)
    grid = jm.shapes.patch(length=10 * mm, width=10 * mm) - hole
    front = [jm.Sheet(BAR, period=10 * mm), layer(150 * um, 3.0, 0.02)]
    behind = (
        jm.Sheet(hole, period=10 * mm, aperture=True),
        jm.Sheet(grid, period=10 * mm, accuracy="fine"),
    )
    assert_close(*(s_of([*front, sheet], BAND) for sheet in behind), 0.02)


def test_warnings_of_parted_lines_and_corner_contacts():
    meander = jm.shapes.meander(length=4 * mm, height=2 * mm, width=0.2 * mm)
    with pytest.warns(jm.AccuracyWarning, match="lattice_rotation"):
        jm.Sheet(meander.rotated(45 * deg), period=4 * mm)
    with pytest.warns(jm.AccuracyWarning, match="only at a corner"):
        jm.Sheet(jm.shapes.pixels([[1, 0], [0, 1]], size=2 * mm), period=10 * mm)
    with warnings.catch_warnings(action="error"):
        jm.Sheet(meander.shifted(1 * mm, 1 * mm), period=4 * mm)


def test_a_gap_that_only_rounding_made_is_closed():
    def line(length):
        return s_of([jm.Sheet(jm.shapes.patch(length=length, width=1 * mm), period=10 * mm)], BAND)

    assert_close(line(9.9999995 * mm), line(10 * mm), 1e-3)
