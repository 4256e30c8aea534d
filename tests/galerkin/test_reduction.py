"""The greedy reduced basis against a far larger one, and the limits on its work."""

import gc
from dataclasses import replace

import numpy as np
import pytest
from support import assert_close, layer, s_of

import jaxmeta as jm
from jaxmeta.galerkin.fill import operator, unknowns
from jaxmeta.galerkin.reduce import cache, greedy
from jaxmeta.numerics import memo
from jaxmeta.solver.description.describe import at_accuracy
from jaxmeta.structure.accuracy import ACCURACIES
from jaxmeta.units import GHz, mm

BAR = jm.shapes.dipole(length=7.1 * mm, width=0.4 * mm)
METAL, SLOT = (jm.Sheet(BAR, period=10 * mm, aperture=aperture) for aperture in (False, True))
INDUCTIVE = jm.Sheet(BAR, period=10 * mm, sheet_resistance=3, sheet_reactance=120)
BOARD = layer(1.6 * mm, 2.8, 0.003)


@pytest.mark.parametrize(
    "items",
    [[SLOT, BOARD, SLOT, BOARD], [METAL, BOARD, SLOT, BOARD, jm.Ground()], [INDUCTIVE, BOARD]],
    ids=["two slots", "a dipole over a slot", "an inductive sheet"],
)
def test_the_reduction_adds_under_a_hundredth(items, monkeypatch):
    band, usual = np.linspace(4, 17, 131) * GHz, replace(ACCURACIES["default"], levels=range(2))
    monkeypatch.setitem(ACCURACIES, "default", usual)
    reduced = s_of(items, band)
    monkeypatch.setitem(ACCURACIES, "default", replace(usual, tolerance=1e-8, interpolation=1e-7))
    assert_close(reduced, s_of(items, band), 0.01)


def test_a_reactance_that_is_set_later_is_prepared_for_alike():
    resistive = jm.Stack([jm.Sheet(BAR, period=10 * mm, sheet_resistance=3), BOARD])
    changed = jm.with_values(resistive, {"sheet.sheet_reactance": 120})
    band = np.linspace(4, 17, 27) * GHz
    assert_close(s_of(changed, band), s_of([INDUCTIVE, BOARD], band), 1e-10)


def test_a_search_that_is_cut_short_warns(monkeypatch):
    monkeypatch.setattr(greedy, "_MOST_ROUNDS", 1)
    monkeypatch.setenv("JAXMETA_CACHE", "off")
    film, other = layer(0.031 * mm, 40.0), jm.Sheet(BAR.scaled(0.83), period=10 * mm)
    with pytest.warns(jm.AccuracyWarning, match="did not settle"):
        jm.solve(jm.Stack([METAL, film, other]), 9 * GHz)


def test_sheets_too_large_for_the_memory_are_refused_before_the_search(monkeypatch):
    monkeypatch.setattr(operator, "MOST_BYTES", 1e3)
    monkeypatch.delattr(greedy.Greedy, "run")
    with pytest.raises(jm.InputError, match="would take about"):
        jm.solve(jm.Stack([jm.Sheet(BAR.scaled(0.77), period=10 * mm)]), 9 * GHz)


def test_an_estimate_at_some_of_a_solves_points_solves_nothing_again(monkeypatch):
    stack = jm.Stack([jm.Sheet(BAR.scaled(0.9), period=10 * mm), BOARD])
    band, incidence = np.linspace(4, 17, 41) * GHz, {"theta": 0.4, "phi": 0.3}
    alone = np.asarray(jm.estimate_error(stack, band[::5], **incidence))
    jm.solve(stack, band, **incidence)
    monkeypatch.setattr(cache, "reduce", None)
    np.testing.assert_allclose(
        jm.estimate_error(stack, band[::10], **incidence), alone[::2], rtol=0.2
    )


def test_thick_metal_at_an_angle_may_start_with_no_currents_of_one_kind():
    plate = jm.Sheet(BAR, period=10 * mm, aperture=True, thickness=1 * mm, accuracy="draft")
    s = s_of([plate], 12 * GHz, theta=0.4)
    assert_close(s.conj().T @ s, np.eye(4), 1e-6)


def test_working_memory_does_not_wait_for_the_garbage_collector(monkeypatch, request):
    def alive():
        return sum(type(own) is unknowns.Unknowns for own in gc.get_objects())

    monkeypatch.setenv("JAXMETA_CACHE", "off")
    gc.collect(), gc.disable(), request.addfinalizer(gc.enable)
    memo.forget()
    before = alive()
    jm.estimate_error(jm.Stack([jm.Sheet(BAR.scaled(0.83), period=10 * mm), BOARD]), 9 * GHz)
    memo.forget()
    assert alive() == before


def test_the_device_path_gives_the_same_answer(monkeypatch):
    cross = jm.Sheet(jm.shapes.cross(length=7.3 * mm, width=1.1 * mm), period=10 * mm)
    items, band = [cross, layer(1 * mm, 3.0)], np.linspace(8, 17, 5) * GHz
    on_host = s_of(items, band)
    monkeypatch.setenv("JAXMETA_DEVICE_PATH", "1")
    assert_close(s_of(items, band), on_host, 1e-10)


@pytest.mark.slow
def test_a_mesh_follows_the_edges_of_a_close_neighbour():
    narrow = jm.shapes.jerusalem_cross(length=6 * mm, width=0.2 * mm, cap_length=2.4 * mm)
    sheets = [
        jm.Sheet(s, period=10 * mm)
        for s in (narrow, jm.shapes.cross(length=5.7 * mm, width=1.4 * mm))
    ]
    stack, band = (
        jm.Stack([sheets[0], jm.Layer(thickness=0.1 * mm, eps_r=5.5), sheets[1]]),
        np.linspace(4, 16, 61) * GHz,
    )
    default, fine = (
        jm.resonance(at_accuracy(stack, a), band).frequency for a in ("default", "fine")
    )
    assert abs(default / fine - 1) < 0.001
