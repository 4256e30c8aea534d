"""The paper's dipole, full-wave, in random three-layer stacks"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmeta as jm
from benchmarks.timing import (
    DIPOLE,
    against_baseline,
    baseline,
    best,
    cores_busy,
    in_new_process,
    once,
    random_points,
    solver,
)
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.solver.evaluation.network import scatter
from jaxmeta.units import GHz, mm

COUNT = 2**17


def operations_a_point():
    """As XLA counts them, which takes a complex product as one. So this is a lower bound."""
    layer = jm.Layer(thickness=1 * mm, eps_r=3.0)
    problem = describe(jm.Stack([layer, DIPOLE, layer, layer]), np.full(512, 10 * GHz), 0.0, 0.0)
    kernel = jax.jit(lambda layout, points: scatter(layout, points).s)
    return (
        kernel.lower(layout_of(problem), problem.numbers.flattened()).cost_analysis()["flops"] / 512
    )


def compile_time(layers):
    def s(thickness):
        half = [jm.Layer(thickness=thickness[i], eps_r=2.0 + i % 3) for i in range(layers)]
        return jm.solve(
            jm.Stack([*half[: layers // 2], DIPOLE, *half[layers // 2 :]]),
            np.linspace(2, 12, 64) * GHz,
        ).s

    return once(lambda: jax.jit(s).lower(np.full(layers, 0.1 * mm)).compile() and None)


def rows():
    yield "NumPy baseline", f"{baseline() * 1e6:,.0f} µs", ""
    points, s = random_points(COUNT), solver(DIPOLE)
    plain = best(s, *points) / COUNT
    yield "`solve` on arrays, all 16 entries", against_baseline(plain), "300×"
    yield "Cores kept busy", f"{cores_busy(s, *points):.2f}", "all"
    square = np.ones((1500, 1500))
    peak, reached = 2 * 1500**3 / best(np.dot, square, square), operations_a_point() / plain
    yield "Arithmetic, against BLAS", f"over {reached / 1e9:.1f} of {peak / 1e9:.0f} Gflop/s", ""

    def power(*point):
        return (jnp.abs(s(*point)[..., 2, 0]) ** 2).sum()

    for name, batched in (
        ("jit", jax.jit),
        ("jit(vmap)", lambda f: jax.jit(jax.vmap(f, (1, 1, 0)))),
    ):
        value = best(batched(power), *points)
        yield f"Under `{name}`", against_baseline(value / COUNT), "300×"
        both = best(batched(jax.value_and_grad(power, (0, 1, 2))), *points)
        yield f"With its gradient, under `{name}`", f"{both / value:.1f}× the value's time", "4×"

    compile_time(4)  # The sheet is prepared, and what all depths share is traced.
    yield (
        "Compile time of 100 layers",
        f"{compile_time(100) / compile_time(5):.1f}× that of 5",
        "2×",
    )
    error = abs(
        solver(DIPOLE, precision=32)(*random_points(20_000)) - s(*random_points(20_000))
    ).max(axis=(1, 2))
    yield (
        "Error in S at 32 bits",
        f"median {np.median(error):.0e}, 99% under {np.quantile(error, 0.99):.0e}, worst {error.max():.0e}",
        "",
    )
    for copies in (2, 3, 5, 10):
        count = 2**15 if copies < 3 else 256
        cost = best(solver(DIPOLE, copies), *random_points(count), repeats=2) / count
        yield (
            f"{copies} coupled sheets",
            f"{cost * 1e6:,.0f} µs, {cost / plain:,.1f}× one sheet",
            "8×" * (copies == 2),
        )
    command = (
        "import os, tempfile, contextlib; os.environ['JAXMETA_CACHE'] = 'off'\n"
        "from jaxmeta.cli import main\n"
        "with tempfile.TemporaryDirectory() as d, contextlib.suppress(SystemExit):\n"
        "    main(['simulate', 'examples/bond_layer.toml', '--out', d + '/b.s4p', '--plot', d + '/b.png'])"
    )
    yield (
        "The example command, from a cold start",
        f"{min(in_new_process(command)[0] for _ in range(3)):.1f} s",
        "5 s",
    )
