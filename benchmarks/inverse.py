"""Extraction and design"""

import json
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import optimize

import jaxmeta as jm
from benchmarks.timing import COLD, SHARED, best, cold_command, in_new_process, in_yardsticks, once
from jaxmeta.design.optimizing.objective import Objective, Priorities
from jaxmeta.design.optimizing.space import Space
from jaxmeta.units import GHz, mm

EXAMPLES = "absorber", "polarizer", "retune_dipole", "slot_radome", "three_sheet_radome"
PATIENCE = 10  # Differential evolution may take this many times as long as we did.


def race(path):
    """Our seconds, those of differential evolution on `solve`, and what it still lacks of our merit."""
    warnings.simplefilter("ignore")
    design, results = jm.load(path), []
    ours = once(lambda: results.append(jm.optimize(design)))
    objective = Objective(design, Priorities())
    space, samples = Space(design, objective.edge_count), objective.first_samples()

    def merits(points):
        points = np.reshape(points, (space.size, -1)).T
        stack = jm.with_values(design.stack, space.values(points[:, None, None]))
        functions = objective.functions(objective.shortfalls(stack, points, samples), points, 0.0)
        return np.nan_to_num(functions.max(axis=1), nan=1e3)

    if objective.edge_count:
        wanted = -np.log(float(results[0].margins[0].achieved.split("(")[1].split(":")[0]) - 0.005)
    else:
        wanted = 0.002 - min(margin.margin for margin in results[0].margins)
    start = time.perf_counter()

    def is_done(intermediate_result):
        return intermediate_result.fun <= wanted or time.perf_counter() - start > PATIENCE * ours

    options = {"vectorized": True, "updating": "deferred", "polish": False, "seed": 0, "tol": 0}
    peer = optimize.differential_evolution(
        merits, [(0, 1)] * space.size, callback=is_done, **options
    )
    return ours, time.perf_counter() - start, max(0.0, float(peer.fun - wanted))


def rows():
    surface = jm.load("examples/extraction/lossy.toml")
    wide = jm.Design(surface.stack, np.linspace(5, 15, 41) * GHz)
    seconds = best(lambda: jm.ltms.ratio_map(wide, thickness=[3 * mm, 6 * mm]).attrs)
    yield "The LTMS map at two thicknesses", f"{seconds:.2f} s", "1 s"
    data, unknowns = (
        jm.read_sparameters("examples/extraction/lossy.s2p"),
        ["sample.eps_r", "sample.tan_delta"],
    )
    yield "One extraction", f"{best(lambda: jm.extract(surface, data, unknowns).fits):.2f} s", "1 s"

    searches = [(Path("examples", f"{name}.toml"), "1 R") for name in EXAMPLES]
    searches += [(SHARED / "slow" / "radome_search.toml", "6 R, 1.5 GB")] * SHARED.exists()
    searches += [(SHARED / "slow" / "absorber_search.toml", "8 R")] * SHARED.exists()
    for path, target in searches:
        seconds, code, memory = cold_command("optimize", path)
        verdict = "met" if code == "0" else "NOT MET"
        yield (
            f"`optimize` {path.stem}, cold",
            f"{in_yardsticks(seconds)}, {memory:.1f} GB, {verdict}",
            target,
        )

    for path in [*(f"examples/{name}.toml" for name in EXAMPLES), "benchmarks/wall.toml"]:
        code = f"{COLD}import json; from benchmarks.inverse import race; print(json.dumps(race({path!r})))"
        ours, theirs, lacking = json.loads(in_new_process(code)[1])
        measured = (
            f"{ours:.1f} s against {theirs:.1f} s"
            + f", and still {lacking:.2f} short" * bool(lacking)
        )
        yield f"{Path(path).stem}, against differential evolution", measured, "faster"

    if (cross := SHARED / "slow" / "jerusalem_cross.toml").exists():
        ranges = (
            "length=5mm:7.5mm",
            "width=0.2mm:0.8mm",
            "cap_length=1.5mm:4mm",
            "cap_width=0.2mm:0.8mm",
        )
        flags = [word for ends in ranges for word in ("--vary", f"jc.{ends}")]
        with tempfile.TemporaryDirectory() as folder:
            seconds, _, memory = cold_command(
                "sweep", cross, "--sample", 2000, *flags, "--out", f"{folder}/r.zarr"
            )
        yield (
            "2,000 samples of a Jerusalem cross",
            f"{in_yardsticks(seconds)}, {memory:.1f} GB",
            "80 R, 2 GB",
        )
