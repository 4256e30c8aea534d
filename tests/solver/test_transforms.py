"""`solve` under JAX's transformations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import C0, assert_close, bonded, dipole, layer, s_of

import jaxmeta as jm
from jaxmeta.units import GHz, mm, um

SHEET = dipole()
# Frequency in GHz, a layer's five numbers (thickness in mm), and eps_r in front and behind.
ORDINARY = np.array([9.0, 0.8, 3.0, 0.01, 0.1, 1.2, 1.5, 2.0])
HAZARDS = {
    "uniform medium": [9, 1, 1, 0, 0, 1, 1, 1],
    "zero thickness and loss": [9, 0, 3, 0, 0, 1, 1, 1],
    "grating-lobe onset": [C0 / (10 * mm) / GHz, 1, 1, 0, 0, 1, 1, 1],
    "thick absorber": [9, 5000, 3, 0.9, 100, 1, 1, 1],
}


def scalar(x, sheets=(SHEET,), **incidence):
    slab = layer(x[1] * mm, x[2], x[3], conductivity=x[4], mu_r=x[5])
    items = [jm.HalfSpace(eps_r=x[6]), *sheets[:1], slab, *sheets[1:], jm.HalfSpace(eps_r=x[7])]
    s = jm.solve(jm.Stack(items), x[0] * GHz, **incidence).s
    return (s[2, 0] + 2 * s[0, 0] + s[1, 0] + s[3, 1]).real


def central_differences(function, x):
    return np.array(
        [(function(x + step) - function(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    )


value_and_gradient = jax.jit(jax.value_and_grad(scalar))


def test_gradients_agree_with_finite_differences():
    value, gradient = value_and_gradient(ORDINARY)
    assert_close(gradient, central_differences(lambda x: value_and_gradient(x)[0], ORDINARY), 1e-7)
    # Plain numbers have a reduced basis of their own.
    assert_close(value, scalar(ORDINARY), 1e-3)
    assert_close(gradient, central_differences(scalar, ORDINARY), 3e-3 * abs(gradient).max())


@pytest.mark.parametrize("name", HAZARDS)
def test_no_nan(name):
    value, gradient = value_and_gradient(np.array(HAZARDS[name], float))
    assert np.isfinite([value, *gradient]).all()


def test_new_values_and_a_new_count_of_points_compile_nothing(caplog):
    ready = jm.prepare(bonded(SHEET), (5 * GHz, 9 * GHz), ranges={"bond.eps_r": (2, 4)})

    def compiles(count, eps_r):
        caplog.clear()
        jax.config.update("jax_log_compiles", True)  # For every thread, which a `with` is not.
        try:
            s_of(jm.with_values(ready, {"bond.eps_r": eps_r}), np.linspace(5, 9, count) * GHz)
        finally:
            jax.config.update("jax_log_compiles", False)
        return sum("Compiling" in record.getMessage() for record in caplog.records)

    assert compiles(70_000, 2.5) > 0
    assert compiles(91_234, 3.5) == 0


@pytest.mark.slow
def test_hessian():
    stack, ranges = jm.Stack([SHEET, layer(1 * mm, 3.0)]), {"layer1.thickness": (0.4 * mm, mm)}
    ready = jm.prepare(stack, (8 * GHz, 10 * GHz), ranges=ranges)

    def of_two(x):
        changed = jm.with_values(ready, {"layer1.thickness": x[0] * mm})
        return jm.solve(changed, x[1] * GHz).reflection("te").real

    x = np.array([0.5, 9.0])
    steps = 1e-3 * np.eye(2)
    expected = [
        (central_differences(of_two, x + h) - central_differences(of_two, x - h)) / 2e-3
        for h in steps
    ]
    assert_close(jax.jit(jax.hessian(of_two))(x), expected, 1e-5)


@pytest.mark.slow
def test_gradients_in_both_angles_including_zero_and_total_internal_reflection():
    def of_angles(angles):
        return scalar([5, 1, 3, 0, 0, 1, 4, 1], theta=angles[0], phi=angles[1])

    slope, traced = jax.jit(jax.jacfwd(of_angles)), jax.jit(of_angles)
    for angles in np.array([[0.0, 0.0], [0.3, 0.8], [1.0, 0.2]]):
        # At κ = 0 the two halves of the interpolation meet, each with its own slight error.
        assert_close(
            slope(angles), central_differences(traced, angles), 1e-6 if angles[0] else 1e-3
        )
        assert_close(slope(angles), central_differences(of_angles, angles + [1e-12, 0]), 3e-3)


@pytest.mark.slow
def test_gradients_of_a_spacing_and_a_dispersive_laminate():
    def of_spacer(x):
        material = jm.WidebandDebye(eps_r=x[1], tan_delta=x[2], frequency=1 * GHz)
        spacer = jm.Layer(thickness=x[0] * mm, material=material)
        return jm.solve(jm.Stack([SHEET, spacer, SHEET]), 9 * GHz).transmission("te").imag

    x = np.array([0.4, 3.5, 0.02])
    assert_close(jax.jit(jax.grad(of_spacer))(x), central_differences(jax.jit(of_spacer), x), 1e-6)


@pytest.mark.slow
def test_arrays_vmap_and_the_compiled_path_agree():
    bond, frequency = np.linspace(0, 200, 1700)[:, None] * um, np.linspace(2, 12, 40) * GHz
    ready = jm.prepare(bonded(SHEET), frequency[[0, -1]], ranges={"bond.thickness": (0, 200 * um)})

    def with_bond(thickness):
        return jm.with_values(ready, {"bond.thickness": thickness})

    whole = s_of(with_bond(bond), frequency)
    assert whole.shape == (1700, 40, 4, 4) and whole.dtype == np.complex128
    assert_close(whole[33], s_of(with_bond(bond[33, 0]), frequency), 1e-11)
    stacks = jax.vmap(with_bond)(bond[:3, 0])
    assert_close(jax.vmap(lambda stack: jm.solve(stack, frequency).s)(stacks), whole[:3], 1e-11)
    stacks = jax.vmap(lambda thickness: bonded(SHEET, thickness))(bond[:3, 0])
    assert_close(jax.vmap(lambda stack: jm.solve(stack, frequency).s)(stacks), whole[:3], 0.003)


def test_a_traced_solve_beyond_its_reach_is_nan_and_never_wrong():
    far = np.array([120.0, *ORDINARY[1:]])
    assert np.isnan(value_and_gradient(far)[0]) and np.isnan(value_and_gradient(far)[1]).all()


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_layers():
    def operations(count):
        def transmission(frequency):
            half = [layer(0.1 * mm, 2.0 + i % 3) for i in range(count // 2)]
            return jm.solve(jm.Stack([*half, SHEET, *half]), frequency).s

        return jax.jit(transmission).lower(GHz).as_text().count("\n")

    assert operations(100) < 1.5 * operations(10)


def test_it_lowers_for_cuda_with_no_host_callback():
    module = jax.export.export(value_and_gradient, platforms=["cuda"])(
        jnp.asarray(ORDINARY)
    ).mlir_module()
    assert "stablehlo.dot_general" in module and not re.search("custom_call @(?!Sharding)", module)


def test_32_bits_only_on_request():
    frequency = np.linspace(2, 12, 50) * GHz
    exact = s_of(bonded(SHEET, np.float32(2**-13)), frequency)
    narrow = s_of(bonded(SHEET, 2**-13), frequency, precision=32)
    assert (exact.dtype, narrow.dtype) == (np.complex128, np.complex64)
    assert_close(narrow, exact, 1e-4)
    low = np.geomspace(1e3, 1e9, 3000)
    assert_close(s_of(bonded(SHEET), low, precision=32)[::2], s_of(bonded(SHEET), low[::2]), 1e-5)
    with jax.enable_x64(False), pytest.raises(jm.InputError, match="64-bit"):
        s_of(bonded(SHEET), frequency)


def test_products_in_32_bits_ask_for_all_their_bits():
    """A GPU would otherwise round them to 19."""

    def power(thickness):
        s = jm.solve(bonded(SHEET, thickness), np.linspace(2, 12, 50) * GHz, precision=32).s
        return abs(s).sum()

    program = jax.jit(jax.value_and_grad(power)).lower(1e-4).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line and "f32" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)
