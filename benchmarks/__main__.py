"""Run the named benchmarks, or all but the slow `convergence`, and print Markdown tables."""

import argparse
import importlib
import os
import platform
import tempfile

NAMES = [
    "kernel",
    "designs",
    "convergence",
    "batches",
    "shapes",
    "geometry",
    "boards",
    "models",
    "circuits",
    "fields",
    "sweeps",
    "inverse",
    "specifications",
    "extraction",
    "surfaces",
    "vias",
    "bands",
    "memory",
    "page",
    "drawing",
    "readers",
    "peers",
]  # noqa: SIM905

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
names = parser.parse_args().names or [name for name in NAMES if name != "convergence"]
if unknown := set(names) - set(NAMES):
    parser.error(f"no benchmark is named {unknown.pop()}")

with tempfile.TemporaryDirectory() as cache:
    os.environ["JAXMETA_CACHE"] = cache
    import jax

    devices = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__} on {devices}")
    for name in names:
        module = importlib.import_module(f"benchmarks.{name}")
        print(
            f"\n### {module.__doc__.splitlines()[0]}\n\n| Case | Measured | Target |\n|---|---|---|"
        )
        for row in module.rows():
            print(f"| {' | '.join(row)} |", flush=True)
