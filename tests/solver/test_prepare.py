"""Prepared stacks, and what a compiled solve asks of the host."""

import re
import threading

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from support import DATA, assert_close, dipole, layer, s_of

import jaxmeta as jm
from jaxmeta.solver.adjoint import with_derivatives
from jaxmeta.solver.description.describe import at_accuracy
from jaxmeta.structure.parameters import find
from jaxmeta.units import GHz, mm, um

BOARD, BAND = layer(0.5 * mm, 3.0, name="board"), (14 * GHz, 22 * GHz)


def cross(length=4.4 * mm, width=1 * mm, **options):
    shape = jm.shapes.cross(length=length, width=width)
    return jm.Stack([jm.Sheet(shape, period=5.08 * mm, **options), BOARD])


def power(stack, frequency=18 * GHz, **incidence):
    return jnp.abs(jm.solve(stack, frequency, **incidence).transmission("te")) ** 2


def by_length(length, stack):
    return power(jm.with_values(stack, {"sheet.length": length}))


def host_calls(function, *arguments):
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    return re.findall(r"custom_call @(\w*callback\w*)", module)


@pytest.fixture(scope="module")
def ready():
    ranges = {"sheet.length": (4.1 * mm, 4.7 * mm), "board.eps_r": (2, 4)}
    return jm.prepare(cross(), BAND, ranges=ranges)


def test_within_its_ranges_nothing_more_is_prepared(ready, monkeypatch):
    lengths, band = np.array([4.1, 4.33, 4.7]) * mm, np.linspace(*BAND, 5)
    changed = jm.with_values(cross(), {"board.eps_r": 3.7})
    expected = [s_of(jm.with_values(changed, {"sheet.length": own}), band) for own in lengths]
    monkeypatch.setattr("jaxmeta.galerkin.fill.operator.Operator.__init__", None)
    values = {"sheet.length": lengths[:, None], "board.eps_r": 3.7}
    assert_close(s_of(jm.with_values(ready, values), band), expected, 0.005)


def test_a_slope_by_geometry_is_within_a_hundredth_and_never_calls_the_host(ready):
    slope, step = jax.jit(jax.grad(by_length)), 20 * um
    for length in (4.2 * mm, 4.55 * mm):
        after, before = (power(cross(length + h, accuracy="fine")) for h in (step, -step))
        assert slope(length, ready) == pytest.approx(float(after - before) / (2 * step), rel=0.01)
    assert "callback" not in str(jax.make_jaxpr(jax.grad(by_length))(4.3 * mm, ready))
    assert not host_calls(jax.grad(by_length), 4.3 * mm, ready)


@pytest.mark.slow
def test_outside_them_a_plain_solve_starts_afresh_and_a_traced_one_is_nan(ready):
    assert_close(by_length(3.5 * mm, ready), power(cross(3.5 * mm)), 1e-12)
    assert_close(power(ready, 9 * GHz, theta=0.3), power(cross(), 9 * GHz, theta=0.3), 1e-12)
    assert np.isnan(jax.jit(by_length)(3.5 * mm, ready))
    found = jax.jit(power)(ready, np.array([9, 18, 30]) * GHz)
    assert np.isnan(found).tolist() == [True, False, True]


def test_the_tables_are_arguments_and_not_constants(ready):
    program = jax.jit(by_length).lower(4.3 * mm, ready).as_text()
    assert len(program) < sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(ready)) + 4e5
    assert max(map(len, program.splitlines()[2:])) < 20_000


@pytest.mark.parametrize(
    ("band", "options", "words"),
    [
        (BAND[::-1], {}, "reversed"),
        (BAND, {"theta": (0, 30)}, "radians"),
        (BAND, {"ranges": {"board.eps": (2, 3)}}, "eps_r"),
        (BAND, {"ranges": {"sheet.length": (0.5 * mm, 4 * mm)}}, "length"),
    ],
)
def test_what_cannot_be_prepared(band, options, words):
    with pytest.raises(jm.InputError, match=words):
        jm.prepare(cross(), band, **options)


def mushroom(diameter=0.3 * mm):
    patch, via = jm.shapes.patch(length=3 * mm, width=3 * mm), jm.Via(diameter=diameter, name="via")
    return [jm.Sheet(patch, period=3.5 * mm, vias=[via], accuracy="draft"), BOARD, jm.Ground()]


@pytest.mark.slow
def test_a_traced_via_that_a_plain_solve_refuses_is_nan():
    def reflection(diameter):
        stack = jm.with_values(jm.Stack(mushroom()), {"via.diameter": diameter})
        return jm.solve(stack, 9 * GHz, theta=0.5).reflection("tm")

    with pytest.raises(jm.InputError):
        reflection(1.4 * mm)
    assert np.isnan(jax.jit(jax.vmap(reflection))(np.array([0.3, 1.4]) * mm)).tolist() == [0, 1]


SLOT = {"aperture": True, "accuracy": "draft"}
PATHS = {
    "bare layers": ([BOARD], power),
    "coupled sheets": ([dipole(accuracy="draft"), BOARD, dipole(**SLOT)], power),
    "thick metal": ([dipole(thickness=35 * um, **SLOT), BOARD], power),
    "a via": (mushroom(), lambda *given, **incidence: jm.solve(*given, **incidence).s.real),
    "the power": (
        [dipole(), BOARD],
        lambda *given, **incidence: jm.power_balance(*given, **incidence).absorbed,
    ),
    "a resonance": (
        [dipole(), BOARD],
        lambda *given, **incidence: jm.resonance(*given, **incidence).frequency,
    ),
    "a circuit": ([jm.models.Circuit.load(DATA / "model_v1.json"), BOARD], power),
}


@pytest.mark.filterwarnings("ignore::jaxmeta.AccuracyWarning")
@pytest.mark.parametrize("name", PATHS)
def test_each_path_and_its_gradient_lower_for_cuda_with_no_callback(name):
    (items, job), band = PATHS[name], np.linspace(6, 14, 5) * GHz
    theta = 0.4 * (name != "a circuit")
    stack = jm.prepare(jm.Stack(items), band[[0, -1]], theta=theta, ranges={"board.eps_r": (2, 4)})

    def total(eps_r):
        return job(jm.with_values(stack, {"board.eps_r": eps_r}), band, theta=theta).sum()

    assert not host_calls(jax.value_and_grad(total), 3.0)


def test_a_callback_never_calls_jax(monkeypatch):
    threads, bind = set(), jax.extend.core.Primitive.bind

    def noting(*arguments, **options):
        threads.add(threading.current_thread())
        return bind(*arguments, **options)

    def both(length):
        stack = jm.with_values(cross(accuracy="draft"), {"sheet.length": length})
        return power(stack), jm.estimate_error(stack, 18 * GHz)

    monkeypatch.setenv("JAXMETA_DEVICE_PATH", "1")
    monkeypatch.setattr(jax.extend.core.Primitive, "bind", noting)
    assert np.isfinite(jax.jit(jax.grad(both, has_aux=True))(4.3 * mm)).all()
    assert threads == {threading.current_thread()}


def test_a_lattice_that_is_turned_after_preparing():
    stack = jm.Stack([dipole(), BOARD])
    ready = jm.prepare(stack, BAND, ranges={"sheet.lattice_rotation": (0, 0.6)})
    for turn in (0.3, np.array([0.3])):
        turned = [jm.with_values(own, {"sheet.lattice_rotation": turn}) for own in (ready, stack)]
        assert_close(*(s_of(own, 15 * GHz) for own in turned), 0.003)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("items", "names"),
    [
        ([dipole(), BOARD, dipole(aperture=True)], ["board.thickness", "sheet1.length"]),
        (mushroom(), ["board.eps_r", "via.diameter"]),
    ],
    ids=["metal and an aperture", "a via"],
)
def test_the_adjoint_in_numpy_against_differences_of_fresh_solves(items, names):
    stack, band = jm.Stack(items), np.array([7, 12]) * GHz
    values = {name: find(stack, name).value for name in names} | {"theta": 0.5}

    def fresh(name, factor):
        own = values | {name: factor * values[name]}
        theta = own.pop("theta")
        return s_of(at_accuracy(jm.with_values(stack, own), "fine"), band, theta=theta, phi=0.3)

    s, slopes = with_derivatives(stack, band, 0.5, 0.3, values)
    assert_close(s, fresh("theta", 1), 0.01)
    for name, value in values.items():
        expected = (fresh(name, 1.003) - fresh(name, 0.997)) / (0.006 * value)
        assert_close(slopes[name], expected, 0.02 * abs(expected).max())


@pytest.mark.parametrize("thickness", [0.02 * mm, 0.2 * mm])
def test_a_derivative_by_a_number_that_had_no_range(thickness):
    stack = jm.Stack([layer(thickness, 2.0, 0.01, name="film"), dipole(), layer(1 * mm, 3.0)])
    band, name = np.array([10.4, 10.5, 10.6]) * GHz, "film.thickness"

    def passed(value, stack=stack):
        return jm.solve(jm.with_values(stack, {name: value}), band[1]).s[..., 2, 0]

    expected = complex(np.diff(passed(thickness * np.array([0.97, 1.03])))[0]) / (0.06 * thickness)
    ready = jm.prepare(stack, band[[0, -1]])
    traced = jax.jvp(lambda value: passed(value, ready), (thickness,), (1.0,))[1]
    swept = jm.sweep(jm.Design(stack, band), {}, keep=["transmission"], derivatives=[name])
    for ours in (traced, list(swept.data_vars.values())[1][1]):
        assert complex(ours) == pytest.approx(expected, rel=0.01)
