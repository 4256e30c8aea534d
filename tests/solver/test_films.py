import jax
import numpy as np
import pytest
import skrf
from plain import rectangle
from scipy import constants, integrate
from support import C0, ETA0, SHARED, assert_close, layer, needs_shared, s_of

import jaxmeta as jm
from jaxmeta.units import GHz, THz, mm, nm, ps, um

GRAPHENE = jm.Graphene(chemical_potential=0.4, relaxation_time=0.5 * ps)
PATCHES = jm.shapes.patch(length=4 * um, width=3 * um)


def test_a_film_and_a_salisbury_screen_against_closed_forms():
    impedance, theta = 120 + 45j, 0.6
    film = jm.Film(sheet_resistance=impedance.real, sheet_reactance=impedance.imag)
    waves = ETA0 * np.array([1 / np.cos(theta), np.cos(theta)])
    passed = 2 * impedance / (2 * impedance + waves)
    s = s_of([film], 3 * GHz, theta=theta, phi=1.0)
    assert_close(s, np.kron([[1, 1], [1, 1]], np.diag(passed)) - np.eye(4), 1e-10)
    screen = jm.Stack([jm.Film(sheet_resistance=ETA0), layer(C0 / 40e9, 1.0), jm.Ground()])
    assert_close(s_of(screen, 10 * GHz)[:2, :2], 0, 1e-10)
    assert_close(jm.power_balance(screen, 10 * GHz).absorbed_in["sheet"][:2], 1, 1e-10)
    assert_close(jm.solve(screen, 10 * GHz, precision=32).s[:2, :2], 0, 1e-5)
    field = jm.fields(jm.Stack([film]), 3 * GHz, [[0, 0, 0], [0, 0, 1e-15]], theta=theta)
    assert_close(field.e[:, 1], passed[0], 1e-10)
    assert_close(field.h[1, 0] - field.h[0, 0], passed[0] / impedance, 1e-12)


def test_a_film_in_a_waveguide():
    guide = jm.Fixture.waveguide("WR-90")
    wave = ETA0 / np.sqrt(1 - (C0 / (2 * 22.86 * mm) / (10 * GHz)) ** 2)
    s = s_of(jm.Stack([jm.Film(sheet_resistance=200.0)], fixture=guide), 10 * GHz)
    assert_close(s[2, 0], 400 / (400 + wave), 1e-10)


@pytest.mark.parametrize("film", [{"sheet_resistance": 150.0}, {"material": GRAPHENE}])
@pytest.mark.parametrize("aperture", [False, True])
def test_a_film_beside_a_pattern_against_the_plain_solver(film, aperture):
    film, frequency, thin = jm.Film(**film), np.array([1.5, 2.5, 3.2]) * THz, 1e-13
    sheet = jm.Sheet(
        jm.shapes.patch(length=30 * um, width=8 * um), period=40 * um, aperture=aperture
    )
    ours = s_of(
        [sheet, layer(0.5 * um, 3.9), film, layer(5 * um, 2.0)], frequency, theta=0.3, phi=0.4
    )
    for f, s in zip(frequency, ours, strict=True):
        eps = 1 + ETA0 / (1j * film.impedance(f) * 2 * np.pi * f / C0 * thin)
        back = (0.5 * um, 3.9), (thin, eps), (5 * um, 2.0)
        design = rectangle.Design(
            (40 * um,) * 2, (8 * um, 30 * um), aperture, (), back, False, 0.3, 0.4
        )
        assert_close(s, rectangle.s_matrix(design, f, exact=40), 5e-3)


def test_graphene_against_kubos_integral():
    potential, thermal, omega = 0.4 * constants.e, 300 * constants.k, 2 * np.pi * 30 * THz - 2e12j

    def occupied(x):
        return 0.5 - 0.5 * np.tanh((x - potential / thermal) / 2)

    weight = thermal * integrate.quad(occupied, 0, 80)[0]
    energy = constants.hbar * omega / potential
    edge = integrate.quad(lambda x: energy / (energy**2 - 4 * x**2), 1, np.inf, complex_func=True)[
        0
    ]
    expected = (
        -1j * constants.e**2 / (np.pi * constants.hbar) * (weight / (constants.hbar * omega) + edge)
    )
    assert GRAPHENE.conductance(30 * THz) == pytest.approx(expected, rel=1e-6)
    assert GRAPHENE.conductance(400 * THz).real == pytest.approx(6.085e-5, rel=0.01)


@needs_shared
def test_graphene_patches_against_another_solver():
    design = jm.load(SHARED / "films" / "graphene_patches.toml")
    theirs = skrf.Network(SHARED / "films" / "graphene_patches.s4p").s
    assert_close(s_of(design.stack, design.frequency), theirs, 0.01)


@pytest.mark.slow
def test_a_chemical_potential_is_a_named_number():
    stack = jm.Stack([jm.Sheet(PATCHES, period=5 * um, material=GRAPHENE), layer(2 * um, 3.9)])
    band, name = np.linspace(2, 6, 41) * THz, "sheet.material.chemical_potential"

    def plasmon(potential):
        return jm.resonance(jm.with_values(stack, {name: potential}), band).frequency

    low, high = plasmon(np.array([0.3, 0.5]))
    assert np.ndim(plasmon(0.4)) == 0 and high / low == pytest.approx((5 / 3) ** 0.5, rel=0.02)

    def passed(potential):
        return abs(jm.solve(jm.with_values(stack, {name: potential}), 3.5 * THz).s[2, 0])

    slope = float(passed(0.402) - passed(0.398)) / 0.004
    assert float(jax.jit(jax.grad(passed))(0.4)) == pytest.approx(slope, rel=0.02)


def test_a_thin_metal_is_its_own_layer_and_a_thick_one_warns():
    film, board = jm.Film(material="Au", metal_thickness=5 * nm), layer(20 * um, 3.8)
    slab = jm.Layer(thickness=5 * nm, material=jm.metal("gold"))
    assert_close(s_of([film, board], 2 * THz), s_of([slab, board], 2 * THz), 1e-3)
    assert 1 / (film.impedance(GHz).real * 5 * nm) == pytest.approx(4.1e7, rel=0.02)
    ring = jm.shapes.ring(diameter=8 * um, width=2 * um)
    for thick in (
        jm.Film(material="gold", metal_thickness=200 * nm),
        jm.Sheet(ring, period=10 * um, material="gold", metal_thickness=1 * um),
    ):
        with pytest.warns(jm.AccuracyWarning, match="too thick to be a sheet"):
            s_of([thick], 2 * THz)


def test_a_sheet_resistance_is_extracted_and_saved(run, tmp_path):
    frequency, design = np.linspace(0.2, 1.5, 120) * THz, tmp_path / "d.toml"
    design.write_text(
        'frequency = { start = "0.2 THz", stop = "1.5 THz", points = 120 }\n'
        'stack = [{ type = "sheet", shape = "film", sheet_resistance = "50 ohm" },'
        '{ type = "layer", thickness = "0.5 mm", eps_r = 3.8 }]'
    )
    s = s_of([jm.Film(sheet_resistance=812.0), layer(0.5 * mm, 3.8)], frequency)[:, ::2, ::2]
    s = s + 1e-3 * np.random.default_rng(0).normal(size=(120, 2, 2, 2)) @ [1, 1j]
    found = jm.extract(jm.load(design), jm.SParameters(frequency, s), ["sheet.sheet_resistance"])
    assert found.values["sheet.sheet_resistance"] == pytest.approx(812, rel=0.005)
    code, out, _ = run("simulate", design, "--show", "absorption", "--plot", tmp_path / "p.png")
    assert code == 0 and "film, 50 ohm a square" in out
    assert run("export", design, "--out", tmp_path / "s.cir")[::2] == (0, "")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jm.Film(), "needs a sheet_resistance"),
        (
            lambda: s_of([jm.Sheet(PATCHES, period=5 * um), jm.Film(material=GRAPHENE)], THz),
            "touches",
        ),
        (lambda: jm.Film(material="gold"), "thickness"),
        (lambda: jm.Film(material="golf", metal_thickness=nm), "gold"),
        (lambda: jm.Film(material=GRAPHENE, metal_thickness=nm), "one atom"),
        (
            lambda: jm.Sheet(PATCHES, period=5 * um, material=GRAPHENE, conductivity=1e7),
            "one or the other",
        ),
        (
            lambda: jm.Graphene(chemical_potential=6e-20, relaxation_time=ps).conductance(THz),
            "joules",
        ),
    ],
)
def test_what_is_refused(make, cause):
    with pytest.raises(jm.InputError, match=cause):
        make()
