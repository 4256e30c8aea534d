"""Compact models"""

import jax

import jaxmeta as jm
from benchmarks.timing import against_baseline, best, random_points, solver
from jaxmeta.numerics.arrays import with_fields

COUNT = 2**18


def rows():
    training = jm.models.TrainingSet.load("examples/training/training.toml")
    yield (
        "A whole fit to five files",
        f"{best(lambda: jm.models.fit_circuit(training).residual):.2f} s",
        "2 s",
    )
    for name, modes in (("the paper's two modes", 1), ("three rings of modes", 3)):
        # The random points run beyond the fitted band, which does not change their cost.
        s = solver(with_fields(jm.models.fit_circuit(training, modes=modes).model, band=None))
        cost = (
            best(jax.jit(lambda *point, s=s: s(*point)[..., 2, 0]), *random_points(COUNT)) / COUNT
        )
        yield f"A point of the circuit with {name}", against_baseline(cost), "1,000×" * (modes == 1)
