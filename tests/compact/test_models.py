"""The compact models, against the figures of a direct sum and against their teachers."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
from support import DATA, EXAMPLES, assert_close, bonded, dipole, layer, s_of, truncated

import jaxmeta as jm
from jaxmeta import models
from jaxmeta.units import GHz, fF, mm, nH, um

THICKNESS, EPS_R = np.geomspace(0.1 * um, 10 * mm, 41)[:, None], np.linspace(1.2, 5, 5)
PAPER_THICKNESSES = np.array([30, 100, 300, 1000]) * um
PERIODS = (10, 14, 16)
beyond_the_band = pytest.mark.filterwarnings("ignore:.*fitted band")


def between(sheet, thickness, eps_r=3.0):
    return jm.Stack([layer(thickness, eps_r), sheet, layer(thickness, eps_r)])


def worst_error(model, sheet):
    stacks = between(sheet, THICKNESS, EPS_R), jm.Stack([layer(THICKNESS, EPS_R), sheet])
    return max(
        abs(model(stack) / models.effective_permittivity(stack) - 1).max() for stack in stacks
    )


def unseen_error(model, teacher):
    random = np.random.default_rng(1)
    thickness = 10 ** random.uniform(-5, np.log10(5e-3), (4, 200)) * (random.random((4, 200)) < 0.8)
    layers = [layer(d, random.uniform(1.2, 6, 200)) for d in thickness]
    band = np.linspace(4, 20, 41) * GHz
    ours, theirs = (
        jm.resonance(jm.Stack([*layers[:2], s, *layers[2:]]), band).frequency
        for s in (model, teacher)
    )
    return abs(ours / theirs - 1).max()


@cache
def fits(**options):
    sets = [
        models.TrainingSet.from_sheet(truncated(p * mm), thicknesses=PAPER_THICKNESSES)
        for p in PERIODS
    ]
    return dict(zip(PERIODS, models.fit_circuits(sets, **options), strict=True))


def test_input_permittivity_is_the_tanh_formula():
    t = np.tanh(2 * np.pi * 3 / np.sqrt(8 * mm * 12 * mm) * 0.2 * mm)
    own = 4 * (1 - 0.1j)
    found = models.input_permittivity(
        [layer(0.2 * mm, 4.0, 0.1), jm.HalfSpace(eps_r=2.0)], 3, period=(8 * mm, 12 * mm)
    )
    assert_close(found, own * (2 + own * t) / (own + 2 * t), 1e-12)


def test_the_rigorous_sum_is_the_solvers_static_limit():
    sheet = truncated((8 * mm, 12 * mm))
    model = jm.modal.rigorous_permittivity(sheet)
    assert worst_error(model, sheet) < 1e-4
    grounded = jm.Stack([layer(1 * mm, 2.0, 0.1), sheet, layer(0.3 * mm, 4.0), jm.Ground()])
    assert_close(model(grounded) / models.effective_permittivity(grounded), 1, 1e-4)


def test_four_terms_against_one():
    sheet = truncated()
    assert_close(models.training_thicknesses(10 * mm), PAPER_THICKNESSES, 1e-12)
    stack = between(sheet, PAPER_THICKNESSES)
    values = models.effective_permittivity(stack)
    fit, factor = models.fit_permittivity(stack, values), models.fit_single_term(stack, values)
    assert fit.converged
    assert_close(fit.model.weights, [0.121, 0.452, 0.316, 0.111], 0.02)
    assert worst_error(fit.model, sheet) <= 0.003
    assert (
        0.08
        < worst_error(lambda stack: models.single_term_permittivity(stack, factor), sheet)
        < 0.1
    )


@pytest.mark.parametrize(("count", "fit_orders"), [(24, False), (12, True)])
def test_more_orders_follow_the_converged_sum(count, fit_orders):
    sheet = dipole(current="single")
    stack = between(sheet, np.geomspace(0.03 * um, 5 * mm, 30))
    orders = np.geomspace(1, 3e4, count)
    fit = models.fit_permittivity(
        stack, models.effective_permittivity(stack), orders=orders, fit_orders=fit_orders
    )
    assert worst_error(fit.model, sheet) <= 2e-4


@pytest.mark.parametrize(("period", "least"), [(10, 0.940), (14, 0.842), (16, 0.739)])
def test_the_dip_of_mu_and_the_overshoot_of_eps(period, least):
    teacher, circuit = (
        models.effective_medium(between(sheet, THICKNESS[10:]))
        for sheet in (truncated(period * mm), fits(modes=1, pinned=True)[period].model)
    )
    assert teacher.permeability.min() == pytest.approx(least, rel=0.01)
    assert circuit.permeability.min() == pytest.approx(least, rel=0.03)
    assert circuit.permittivity.max() == pytest.approx(teacher.permittivity.max(), rel=0.03)
    assert period == 10 or circuit.permittivity.max() > 3.1


@pytest.mark.slow
@beyond_the_band
@pytest.mark.parametrize("period", PERIODS)
def test_circuits_predict_unseen_stacks(period):
    assert unseen_error(fits(modes=1, pinned=True)[period].model, truncated(period * mm)) < 0.01
    assert unseen_error(fits()[period].model, truncated(period * mm)) < 0.003


@beyond_the_band
def test_a_fit_to_exports_predicts_the_full_wave_solver():
    fit = models.fit_circuit(models.TrainingSet.load(EXAMPLES / "training" / "training.toml"))
    null = jm.resonance(bonded(fit.model), np.linspace(4, 9, 11) * GHz).frequency
    assert null == pytest.approx(6.9534 * GHz, rel=0.005)
    assert fit.converged and fit.fitted_up_to[-1] < 25 * GHz and fit.indistinct


@pytest.mark.slow
@beyond_the_band
def test_with_every_term_a_circuit_follows_the_full_wave_solver():
    fit = models.fit_circuit(models.TrainingSet.from_sheet(dipole(), bonded=True))
    assert unseen_error(fit.model, dipole()) < 0.005


def test_an_aperture_teaches_the_dual_circuit():
    slot = jm.Sheet(jm.shapes.patch(length=1 * mm, width=8 * mm), period=10 * mm, aperture=True)
    model = models.fit_circuit(models.TrainingSet.from_sheet(slot)).model
    band = np.linspace(2, 14, 25) * GHz
    ours, theirs = (
        s_of([layer(0.5 * mm, 4.0, 0.02), sheet], band)[:, ::2, ::2] for sheet in (model, slot)
    )
    assert model.aperture
    assert_close(ours, theirs, 0.02)
    embedded = jm.Stack([jm.HalfSpace(eps_r=2.0), slot, jm.HalfSpace(eps_r=4.0)])
    assert_close(models.effective_permittivity(embedded), 3, 0.3)
    assert_close(models.effective_permittivity(between(slot, 20 * mm)), 3, 1e-3)


def test_circuit_extraction_recovers_a_known_circuit():
    weights = models.PermittivityModel([1, 2, 2, 1], period=10 * mm)
    circuit = models.Circuit(inductance=8 * nH, capacitance=10 * fF, permittivity=weights)
    stack, frequency = bonded(circuit), np.linspace(0.01, 12, 30) * GHz
    capacitance = 10 * fF * weights(stack).real

    @jax.jit
    def extracted(s11):
        impedance = models.impedance_from_reflection(s11, stack, frequency)
        return *models.lc_from_slope(impedance, frequency), models.capacitance_at_low_frequency(
            impedance[0], frequency[0]
        )

    np.testing.assert_allclose(
        extracted(s_of(stack, frequency)[:, 0, 0]), [8 * nH, capacitance, capacitance], rtol=1e-5
    )


def test_a_circuit_is_differentiable_in_its_coefficients():
    def reflected(nanohenries):
        weights = models.PermittivityModel([1, 2, 2, 1], period=10 * mm)
        circuit = models.Circuit(
            inductance=nanohenries * nH, capacitance=10 * fF, permittivity=weights
        )
        return abs(jm.solve(bonded(circuit), 7 * GHz).reflection("te"))

    slopes = jax.jit(jax.vmap(jax.grad(reflected)))(np.array([8.0]))
    assert_close(slopes, (reflected(8.0001) - reflected(7.9999)) / 2e-4, 1e-6)


@pytest.mark.parametrize(
    ("message", "frequency", "theta", "polarization"),
    [
        ("fitted band", 25 * GHz, 0, "te"),
        ("normal incidence", 5 * GHz, 0.5, "te"),
        ("polarization", 5 * GHz, 0, "tm"),
    ],
)
def test_a_model_warns_outside_its_fit(message, frequency, theta, polarization):
    with pytest.warns(jm.AccuracyWarning, match=message):
        jm.solve(bonded(fits()[10].model), frequency, theta=theta).transmission(polarization)


SPOILERS = {
    "too few": lambda runs: runs[:2],
    "too much alike": lambda runs: [runs[2]] * 5,
    "gain": lambda runs: [replace(run, s=1.1 * run.s) for run in runs],
    "no simulation has a resonance": lambda runs: [
        replace(r, frequency=r.frequency[:40], s=r.s[:40]) for r in runs
    ],
    "time.convention": lambda runs: [replace(run, s=run.s.conj()) for run in runs],
}


@pytest.mark.parametrize("message", SPOILERS)
def test_bad_training_data_is_named(message):
    training = models.TrainingSet.from_sheet(truncated())
    with pytest.raises(jm.InputError, match=message):
        models.fit_circuit(replace(training, simulations=SPOILERS[message](training.simulations)))


def test_a_model_file_round_trips_and_a_newer_one_is_refused(tmp_path):
    model, path = fits()[10].model, tmp_path / "model.json"
    model.save(path)
    assert_close(
        s_of(bonded(models.Circuit.load(path)), 7 * GHz), s_of(bonded(model), 7 * GHz), 1e-13
    )
    path.write_text(path.read_text().replace('"version": 1', '"version": 3, "more": 0'))
    with pytest.raises(jm.InputError, match="newer"):
        models.Circuit.load(path)


def test_a_stored_version_1_model_still_opens():
    stack = bonded(models.Circuit.load(DATA / "model_v1.json"))
    assert jm.resonance(stack, np.linspace(4, 9, 11) * GHz).frequency == pytest.approx(
        6.9534 * GHz, rel=0.005
    )
