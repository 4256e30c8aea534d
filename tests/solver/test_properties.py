"""Laws that hold for any stack, on stacks that Hypothesis makes up."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_close, layer, s_of

import jaxmeta as jm
from jaxmeta.units import GHz, mm

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
# Few outlines, so that few are prepared.
OUTLINES = {
    "dipole": lambda k: jm.shapes.dipole(length=8 * mm * k, width=0.5 * mm * k),
    "ell": lambda k: jm.shapes.polygon(
        np.array([[-3, -3], [3, -3], [3, -2], [-2, -2], [-2, 4], [-3, 4]]) * mm * k
    ),
}
outlines, frequencies = st.sampled_from(list(OUTLINES)), st.floats(1 * GHz, 11 * GHz)
incidence = st.fixed_dictionaries({"theta": st.floats(0.01, 1.3), "phi": st.floats(-3.2, 3.2)})
slabs = st.tuples(st.floats(0.01 * mm, 5 * mm), st.floats(1, 6), st.sampled_from([0, 0.001, 0.1]))
sides = st.lists(slabs, max_size=2)


def items(outline, front, back, aperture=False, scale=1.0, shift=(0, 0)):
    shape = OUTLINES[outline](scale).shifted(*shift)
    sheet = jm.Sheet(shape, period=10 * mm * scale, aperture=aperture, reach=(1.2, 0.45))
    front, back = ([layer(d * scale, *rest) for d, *rest in side] for side in (front, back))
    return [*front, sheet, *back]


@pytest.mark.slow
@quick
@given(outlines, sides, sides, st.booleans(), frequencies, incidence)
def test_passivity(outline, front, back, aperture, frequency, incidence):
    gains = np.linalg.svdvals(s_of(items(outline, front, back, aperture), frequency, **incidence))
    assert gains.max() <= 1 + 1e-8
    if not any(loss for *_, loss in front + back):
        assert gains.min() >= 1 - 1e-8


@quick
@given(outlines, sides, sides, st.booleans(), frequencies, incidence)
def test_reciprocity(outline, front, back, aperture, frequency, incidence):
    stack = items(outline, front, back, aperture)
    opposite = s_of(stack, frequency, theta=incidence["theta"], phi=incidence["phi"] + np.pi)
    assert_close(s_of(stack, frequency, **incidence), opposite.T, 1e-8)


@pytest.mark.slow
@quick
@given(outlines, sides, slabs, st.floats(0, 1), frequencies, incidence)
def test_splitting_a_layer(outline, front, slab, share, frequency, incidence):
    parts = [(slab[0] * own, *slab[1:]) for own in (share, 1 - share)]
    whole, split = (s_of(items(outline, front, b), frequency, **incidence) for b in ([slab], parts))
    assert_close(whole, split, 1e-8)


@pytest.mark.slow
@quick
@given(outlines, sides, sides, st.sampled_from([1e-3, 0.37, 50]), frequencies, incidence)
def test_scaling_lengths_with_frequency(outline, front, back, scale, frequency, incidence):
    scaled = s_of(items(outline, front, back, scale=scale), frequency / scale, **incidence)
    assert_close(s_of(items(outline, front, back), frequency, **incidence), scaled, 1e-7)


@pytest.mark.slow
@quick
@given(outlines, sides, sides, frequencies, incidence)
def test_shifting_a_pattern(outline, front, back, frequency, incidence):
    shifted = s_of(items(outline, front, back, shift=(3.1 * mm, -4.3 * mm)), frequency, **incidence)
    assert_close(s_of(items(outline, front, back), frequency, **incidence), shifted, 0.01)


@pytest.mark.slow
@quick
@given(outlines, frequencies, incidence)
def test_babinets_principle(outline, frequency, incidence):
    metal, hole = (s_of(items(outline, [], [], a), frequency, **incidence) for a in (False, True))
    assert_close(np.diag(metal[2:, :2]) + np.diag(hole[2:, :2])[::-1], 1, 0.003)
