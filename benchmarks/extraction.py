"""Extraction from a bare slab."""

import tempfile
from pathlib import Path

import numpy as np

import jaxmeta as jm
from benchmarks.timing import best, cold_command, in_baselines
from jaxmeta.units import GHz, mm

DESIGN = """[frequency]
values = ["10 GHz"]
[[stack]]
type = "layer"
name = "sample"
thickness = "12 mm"
eps_r = 2
"""
UNKNOWNS = ["sample.eps_r", "sample.tan_delta"]


def measured(count, points):
    random, frequency = np.random.default_rng(0), np.linspace(2, 18, points) * GHz
    eps_r, tan_delta = random.uniform(2, 9, (count, 1)), random.uniform(0.001, 0.05, (count, 1))
    stack = jm.Stack([jm.Layer(thickness=12 * mm, eps_r=eps_r, tan_delta=tan_delta)])
    s = np.asarray(jm.solve(stack, frequency).s)[..., ::2, ::2]
    return jm.SParameters(frequency, s + random.normal(0, 2e-3, (*s.shape, 2)) @ [1, 1j])


def rows():
    with tempfile.TemporaryDirectory() as folder:
        design, file, data = Path(folder, "d.toml"), Path(folder, "m.s2p"), measured(1, 1601)
        design.write_text(DESIGN)
        table = np.c_[data.frequency, data.s.reshape(-1, 4).view(float)]
        np.savetxt(file, table, header="Hz S RI R 50")
        command = ["extract", design, file, *(f"--unknown={name}" for name in UNKNOWNS)]
        yield "1,601 points, cold", in_baselines(cold_command(*command)[0]), "8,000 B"
        seconds = cold_command(*command, "--by-frequency")[0]
        yield "The same by frequency", in_baselines(seconds), "16,000 B"
        slab = jm.load(design)
    few, many = (
        best(lambda data: jm.extract(slab, data, UNKNOWNS).values, measured(count, 101), repeats=2)
        for count in (1000, 10_000)
    )
    yield "10,000 measurements, over 1,000", f"{many / few:.1f}× ({many:.1f} s)", "10×"
