"""Circuits with several currents, against the full-wave solver on stacks that they never saw."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.compact.matrix.terms import Coefficients, Terms
from jaxmeta.structure.lattice import Lattice
from jaxmeta.units import GHz, deg, mm, um

PERIOD = 10 * mm
LOOP = jm.shapes.square_loop
LOOPS = jm.Sheet(
    LOOP(size=9 * mm, width=0.4 * mm) | LOOP(size=6 * mm, width=0.4 * mm), period=PERIOD
)
DIPOLE = jm.shapes.dipole(length=9 * mm, width=0.5 * mm)
TURNED = jm.Sheet(DIPOLE.rotated(34 * deg), period=PERIOD)
SHEETS = {
    "loops": LOOPS,
    "turned": TURNED,
    "slot": jm.Sheet(DIPOLE, period=PERIOD, aperture=True),
    "resistive": jm.Sheet(
        LOOP(size=8.5 * mm, width=0.8 * mm), period=PERIOD, sheet_resistance=20.0
    ),
}
SIDES = (
    [],
    [(30, 3)],
    [(100, 6)],
    [(300, 3)],
    [(1000, 3)],
    [(2000, 6), (20, 1.5)],
    [(2000, 6), (200, 2)],
)


def errors(model, sheet, theta=0.0, phi=0.0):
    random = np.random.default_rng(5)
    eps_r = random.uniform(1, 6, (4, 12, 1))
    layers = [jm.Layer(thickness=10 * um * 200 ** random.random((12, 1)), eps_r=e) for e in eps_r]
    frequency = np.linspace(1, 29, 40) * GHz / (eps_r.max(axis=0) ** 0.5 + np.sin(theta))
    ours, theirs = (
        jm.solve(jm.Stack([*layers[:2], one, *layers[2:]]), frequency, theta=theta, phi=phi).s
        for one in (model, sheet)
    )
    return np.quantile(np.abs(ours - theirs).max(axis=(2, 3)), [0.5, 0.95])


def exported(sheet, theta=0.0, sides=SIDES):
    random, simulations = np.random.default_rng(1), []
    for layers in sides:
        side = [jm.Layer(thickness=d * um, eps_r=eps_r) for d, eps_r in layers]
        frequency = (
            np.linspace(0.5, 29.5, 101)
            * GHz
            / (max([1, *(e for _, e in layers)]) ** 0.5 + np.sin(theta))
        )
        s = jm.solve(jm.Stack([*side, sheet, *side[::-1]]), frequency, theta=theta).s
        s = s + 0.002 * (random.normal(size=s.shape) + 1j * random.normal(size=s.shape))
        simulations.append(jm.models.Simulation(side, side[::-1], frequency, s, theta=theta))
    return simulations


@pytest.fixture(scope="module")
def loops():
    return jm.models.fit_matrix_circuit(LOOPS).model


@pytest.fixture(scope="module")
def simulations():
    return exported(jm.Sheet(DIPOLE, period=PERIOD))


@pytest.mark.parametrize("name", SHEETS)
def test_a_circuit_from_a_pattern_holds_in_other_stacks(name):
    fit = jm.models.fit_matrix_circuit(SHEETS[name])
    assert (errors(fit.model, SHEETS[name]) < [0.002, 0.01]).all()
    assert fit.unseen.median < 0.002 and fit.unseen_shift[0] < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("name", SHEETS)
def test_a_circuit_from_noisy_exports_holds_in_other_stacks(name):
    fit = jm.models.fit_matrix_circuit(jm.models.TrainingSet(exported(SHEETS[name]), PERIOD))
    assert (errors(fit.model, SHEETS[name]) < [0.01, 0.06]).all()
    assert (
        fit.unseen
        and "eps_r" in fit.suggestion
        and any("TE" in group[0] for group in fit.indistinct)
    )


@pytest.mark.slow
def test_oblique_incidence_from_a_pattern_and_from_exports(simulations):
    sheet = jm.Sheet(DIPOLE, period=PERIOD)
    tilted = exported(sheet, 25 * deg, SIDES[::3]) + exported(sheet, 45 * deg, SIDES[1::2])
    for fit in (
        jm.models.fit_matrix_circuit(sheet, theta=45 * deg),
        jm.models.fit_matrix_circuit(jm.models.TrainingSet(simulations + tilted, PERIOD)),
    ):
        assert (errors(fit.model, sheet, 35 * deg) < [0.01, 0.03]).all()
    with pytest.warns(jm.AccuracyWarning, match="theta from 0 to 45"):
        jm.solve(jm.Stack([fit.model]), 5 * GHz, theta=55 * deg)
    with pytest.warns(jm.AccuracyWarning, match="plane of incidence"):
        jm.solve(jm.Stack([fit.model]), 5 * GHz, theta=30 * deg, phi=40 * deg)
    with pytest.warns(jm.AccuracyWarning, match="fitted band"):
        jm.solve(jm.Stack([fit.model]), 25 * GHz, theta=40 * deg)


@pytest.mark.parametrize("aperture", [False, True])
def test_any_coefficients_are_passive_and_reciprocal(aperture, tmp_path):
    random, terms = np.random.default_rng(0), Terms.of(Lattice.of(PERIOD), aperture).at_an_angle()
    shapes = (terms.term_count, 3, 3), (6, 2, 3), (2, 2, 2, 3, 3)
    model = jm.models.MatrixCircuit(
        terms, Coefficients(*(random.normal(0, 0.4, s) for s in shapes)), "coupled"
    )
    model.save(tmp_path / "model.json")
    loaded, board = (
        jm.models.Circuit.load(tmp_path / "model.json"),
        jm.Layer(thickness=1 * mm, eps_r=3),
    )
    frequency = np.linspace(1, 40, 30) * GHz
    forward = jm.solve(jm.Stack([model, board]), frequency, theta=0.6, phi=0.4).s
    backward = jm.solve(jm.Stack([loaded, board]), frequency, theta=0.6, phi=0.4 + np.pi).s
    assert np.abs(forward - backward.mT).max() < 1e-12 < 1e-3 < np.abs(forward - forward.mT).max()
    assert np.linalg.svd(forward, compute_uv=False).max() < 1 + 1e-12
    lossless = jm.solve(jm.Stack([model.without_loss(), board]), frequency[:8], theta=0.6).s
    assert np.abs(lossless.conj().mT @ lossless - np.eye(4)).max() < 1e-12


@pytest.mark.slow
def test_it_is_differentiated_like_a_pattern(loops):
    def power(eps_r, sheet):
        stack = jm.Stack([sheet, jm.Layer(thickness=0.3 * mm, eps_r=eps_r)])
        return abs(jm.solve(stack, 8 * GHz).transmission("te")) ** 2

    slope = float(power(3.05, LOOPS) - power(2.95, LOOPS)) / 0.1
    assert float(jax.jit(jax.grad(power))(3.0, loops)) == pytest.approx(slope, rel=0.02)


def test_each_resonance_has_its_own_elements(loops):
    free = jm.models.sheet_resonances(jm.Stack([LOOPS]))
    at_nulls = jm.solve(jm.Stack([LOOPS]), np.array([one.frequency for one in free]))
    assert len(free) >= 2 and np.abs(at_nulls.transmission("te")).max() < 0.01
    assert free[0].inductance == pytest.approx(
        jm.models.effective_medium(jm.Stack([LOOPS])).inductance, rel=0.01
    )
    film = jm.Layer(thickness=100 * um, eps_r=4.0)
    ours, theirs = (
        jm.models.sheet_resonances(jm.Stack([film, one, film]))[:2] for one in (loops, LOOPS)
    )
    for one, other, alone in zip(ours, theirs, free, strict=False):
        assert (
            one.polarization is None
            and other.polarization is None
            and sum(one.weights) == pytest.approx(1)
        )
        assert one.permittivity == pytest.approx(other.permittivity, rel=0.03)
        assert one.capacitance == pytest.approx(other.capacitance, rel=0.02)
        assert other.permittivity.real == pytest.approx(
            (alone.frequency / other.frequency) ** 2, rel=0.1
        )
    dense = jm.HalfSpace(eps_r=3.0)
    for sheet in (loops, SHEETS["slot"]):
        assert jm.models.sheet_resonances(jm.Stack([dense, sheet, dense]))[
            0
        ].permittivity == pytest.approx(3, rel=1e-3)
    assert jm.models.sheet_resonances(jm.Stack([TURNED]))[0].polarization == pytest.approx(
        124 * deg, abs=0.03
    )


@pytest.mark.parametrize(
    ("change", "currents", "message"),
    [
        (lambda one: replace(one, s=1.2 * one.s), None, "gain"),
        (lambda one: replace(one, s=one.s * (1 - 0.3 * np.eye(4, k=2))), None, "not reciprocal"),
        (lambda one: replace(one, s=one.s.conj()), None, "time convention"),
        (
            lambda one: replace(one, s=one.s[::20], frequency=one.frequency[::20]),
            6,
            "too sparse for 6",
        ),
    ],
)
def test_bad_data_is_refused(simulations, change, currents, message):
    with pytest.raises(jm.InputError, match=message):
        jm.models.fit_matrix_circuit(
            jm.models.TrainingSet([*map(change, simulations)], PERIOD), currents=currents
        )


def test_four_port_files_are_fitted_by_the_command(run, tmp_path):
    listed = ['reference_offset = "0 mm"\nlattice = {period = "10 mm"}']
    for index, thickness in enumerate([0, 30, 100, 300, 1000]):
        board = jm.Layer(thickness=thickness * um, eps_r=3.0)
        response = jm.solve(jm.Stack([TURNED, board]), np.linspace(1, 22, 85) * GHz)
        response.to_network().write_touchstone(tmp_path / f"{index}.s4p", form="ri")
        layer = f'{{type = "layer", thickness = "{thickness} um", eps_r = 3}}'
        listed.append(
            f'[[simulation]]\nfile = "{index}.s4p"\nstack = [{{type = "sheet"}}, {layer}]'
        )
    (tmp_path / "list.toml").write_text("\n".join(listed))
    flags = "--currents", 2, "--out", tmp_path / "m.json", "--plot", tmp_path / "m.png", "--json"
    code, out, _ = run("fit", tmp_path / "list.toml", *flags)
    report = json.loads(out)
    assert code == 0 and report["currents"] == 2 and report["model"]["version"] == 2
    assert report["residual"] < 0.005
    assert report["resonances"][0]["polarization"] == pytest.approx(124 * deg, abs=0.03)
