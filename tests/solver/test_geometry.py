"""Dimensions as variables, against sheets that are drawn and prepared afresh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close, layer, s_of, with_slow

import jaxmeta as jm
from jaxmeta.units import GHz, mm

BOARD = layer(0.5 * mm, 3.0, name="board")
BAR = jm.shapes.dipole(length=8 * mm, width=1 * mm)
CORNERS = np.array([[-4, -1], [4, -1.5], [3.5, 1], [0, 2.5], [-3, 1]])


def cross(length=4.57, width=1.02, period=5.08, etch=0.0, **options):
    shape = jm.shapes.cross(length=length * mm, width=width * mm)
    return jm.Stack([jm.Sheet(shape, period=period * mm, etch=etch * mm, **options), BOARD])


def alone(shape):
    return jm.Stack([jm.Sheet(shape, period=10 * mm), BOARD])


def pair(x, y):
    first, second = (jm.Sheet(own, period=10 * mm) for own in (BAR, BAR.shifted(x * mm, y * mm)))
    return jm.Stack([first, BOARD, second])


def power(stack, frequency=18 * GHz, theta=0.0):
    return jnp.abs(jm.solve(stack, frequency, theta=theta).transmission("te")) ** 2


CASES = {
    "two dimensions": (cross, ["sheet.length", "sheet.width"], [4.3, 0.9], 18, 0),
    "period": (lambda p: cross(period=p), ["sheet.period"], [5.2], 18, 0),
    "etch": (lambda e: cross(etch=e), ["sheet.etch"], [0.01], 18, 0),
    "rotation": (lambda r: alone(BAR.rotated(r)), ["sheet.rotation"], [0.25], 14, 0),
    "offset": (pair, ["sheet2.offset_x", "sheet2.offset_y"], [0.6, 0.3], 13, 0),
    "at an angle": (
        lambda d: alone(jm.shapes.ring(diameter=d * mm, width=0.6 * mm)),
        ["sheet.diameter"],
        [8.2],
        8,
        0.5,
    ),
}


@pytest.mark.parametrize("case", with_slow(CASES, "period", "etch", "offset", "at an angle"))
def test_slopes_match_differences_of_fresh_solves(case):
    make, names, point, frequency, theta = CASES[case]
    point, unit = np.array(point), 1 if case == "rotation" else mm
    stack = make(*(0.97 * point))

    def traced(x):
        values = {name: x[i] * unit for i, name in enumerate(names)}
        return power(jm.with_values(stack, values), frequency * GHz, theta)

    def fresh(x):
        return float(power(make(*x), frequency * GHz, theta))

    value, slopes = jax.jit(jax.value_and_grad(traced))(point)
    expected = [(fresh(point + h) - fresh(point - h)) / 0.06 for h in 0.03 * np.eye(len(point))]
    assert_close(value, fresh(point), 0.002)
    assert_close(slopes, expected, 0.03 * np.abs(expected).max())


@pytest.mark.slow
def test_the_slope_by_every_corner_of_a_polygon():
    stack = alone(jm.shapes.polygon(CORNERS * mm))
    slopes = jax.grad(lambda p: power(jm.with_values(stack, {"sheet.points": p * mm})))(CORNERS)
    step = 0.04 * np.sign(slopes) * np.random.default_rng(0).random(CORNERS.shape)
    after, before = (power(alone(jm.shapes.polygon((CORNERS + s) * mm))) for s in (step, -step))
    assert (slopes * step).sum() == pytest.approx(float(after - before) / 2, rel=0.03)


def test_arrays_of_dimensions_broadcast_with_layers():
    length, frequency = np.linspace(4.1, 4.6, 14), np.linspace(5, 25, 11) * GHz
    values = {"sheet.length": length[:, None] * mm, "board.eps_r": np.reshape([2, 3], (2, 1, 1))}
    s = s_of(jm.with_values(cross(), values), frequency)
    assert s.shape == (2, 14, 11, 4, 4)
    for index in (0, 9, 13):
        assert_close(s[1, index], s_of(cross(length[index]), frequency), 0.003)


@pytest.mark.slow
def test_what_is_out_of_bounds_or_cannot_be_drawn_is_never_a_number():
    def at(length, stack=None):
        return power(jm.with_values(stack or cross(), {"sheet.length": length * mm}))

    # Below the range, within it, and so long that the arms would overlap the next cell's.
    assert np.isnan(jax.jit(jax.vmap(at))(np.array([3, 4.5, 5.2]))).tolist() == [True, False, True]
    with pytest.raises(jm.InputError, match="give the sheet bounds"):
        jax.grad(at)(3.0)
    with pytest.raises(jm.InputError, match="must be less than length"):
        at(np.array([4, 0.5]))
    wider = cross(bounds={"length": (2.9 * mm, 4.6 * mm)})
    assert_close(jax.jit(lambda x: at(x, wider))(3.0), power(cross(3.0)), 0.002)


def test_an_error_estimate_under_a_trace():
    def estimate(length):
        return jm.estimate_error(jm.with_values(cross(), {"sheet.length": length}), 18 * GHz)

    assert 0 < jax.jit(estimate)(4.4 * mm) < 0.01


def test_an_etch_tolerance_spreads_the_resonance_as_its_slope_says():
    design = jm.Design(cross(), np.linspace(15, 30, 31) * GHz)
    found = jm.tolerance(design, {"sheet.etch": jm.Tolerance(sigma=0.01 * mm)}, samples=256)
    low, high = (jm.resonance(cross(etch=e), design.frequency).frequency for e in (-0.01, 0.01))
    assert found.sigma == pytest.approx(abs(high - low) / 2, rel=0.06)
