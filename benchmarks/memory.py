"""What XLA plans for one chunk of the size that a GPU would get. It is compiled here, and not run"""

import jax
import numpy as np

import jaxmeta as jm
from benchmarks.timing import DIPOLE, ROOT
from jaxmeta.solver.description.describe import describe
from jaxmeta.solver.evaluation.chunks import chunk_size, in_chunks
from jaxmeta.solver.evaluation.evaluate import entries_kernel
from jaxmeta.solver.evaluation.layout import layout_of
from jaxmeta.solver.evaluation.network import ALL_ENTRIES
from jaxmeta.units import GHz, mm

KERNEL = entries_kernel(ALL_ENTRIES, 64)


def planned_bytes(stack, theta, top=12 * GHz):
    """The chunk's points, and its working memory without a gradient and with one."""
    description = describe(stack, np.linspace(top / 4, top, 16), theta, 0.3)
    layout, points = layout_of(description), description.numbers.flattened()

    def with_count(count):
        return jax.tree.map(lambda v: np.broadcast_to(v[..., :1], (*v.shape[:-1], count)), points)

    size = chunk_size(layout, with_count(2**24), "gpu")

    def power(own):
        return (abs(in_chunks(KERNEL, size, layout, own)) ** 2).sum()

    plans = (jax.jit(job).lower(with_count(size)).compile() for job in (power, jax.grad(power)))
    return size, *(plan.memory_analysis().temp_size_in_bytes for plan in plans)


def rows():
    layers = [jm.Layer(thickness=0.1 * mm, eps_r=2.0 + i % 3) for i in range(100)]
    cross = jm.Sheet(jm.shapes.cross(length=8 * mm, width=1 * mm), period=10 * mm)
    cases = {
        "A dipole": (jm.Stack([DIPOLE, *layers[:3]]), 0.0),
        "A dipole at an angle": (jm.Stack([DIPOLE, *layers[:3]]), 0.5),
        "The same in 100 layers": (jm.Stack([*layers[:50], DIPOLE, *layers[50:]]), 0.5),
        "Three crosses at an angle": (jm.Stack([cross, *layers[:9]] * 3), 0.5),
        "A mushroom at an angle": (jm.load(ROOT / "examples" / "mushroom.toml").stack, 0.5),
        "100 bare layers": (jm.Stack(layers), 0.5),
    }
    for name, case in cases.items():
        size, value, both = planned_bytes(*case)
        yield (
            name,
            f"{size:,} points: {value / 1e9:.2f} GB, or {both / 1e9:.2f} with a gradient",
            "2 GB",
        )
