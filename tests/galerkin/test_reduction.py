"""The few kept currents against the whole basis, on sheets that random stacks describe badly."""

import numpy as np
import pytest
from support import assert_close, layer, s_of

import jaxmeta as jm
from jaxmeta.solver import estimate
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
    monkeypatch.setattr(estimate, "_OF_BASIS", dict.fromkeys(estimate._OF_BASIS, 0))
    found = estimate.assess(jm.Stack(items), np.linspace(4, 17, 131) * GHz, 0.0, 0.0)
    assert found.error < 0.01


def test_a_reactance_that_is_set_later_is_prepared_for_alike():
    resistive = jm.Stack([jm.Sheet(BAR, period=10 * mm, sheet_resistance=3), BOARD])
    changed = jm.with_values(resistive, {"sheet.sheet_reactance": 120})
    band = np.linspace(4, 17, 27) * GHz
    assert_close(s_of(changed, band), s_of([INDUCTIVE, BOARD], band), 1e-10)
