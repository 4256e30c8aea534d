"""A mushroom."""

from pathlib import Path

import jaxmeta as jm
from benchmarks.timing import cold_command, in_baselines, once

PATH = Path(__file__).parent.parent / "examples" / "mushroom.toml"


def rows():
    design = jm.load(PATH)
    seconds = once(lambda: jm.solve(design.stack, design.frequency).s)
    yield "A new mushroom, 101 frequencies", in_baselines(seconds), "3,000 B"
    seconds, _, memory = cold_command("bands", PATH)
    yield "Its diagram, cold", f"{in_baselines(seconds)}, {memory:.1f} GB", "15,000 B, 1 GB"
