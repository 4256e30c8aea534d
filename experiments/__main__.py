"""Write every figure, and one table of the paper's values beside ours."""

import argparse
import sys
from pathlib import Path

from experiments import NAMES, run

parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
folder = parser.parse_args().out
folder.mkdir(parents=True, exist_ok=True)

lines = [
    "| Quantity | Paper | Single profile, N = 50 | Full-wave | Cause of a difference |",
    "|---" * 5 + "|",
]
for name in NAMES:
    print(name, file=sys.stderr)
    for row in run(name, folder):
        ours = ("" if value is None else f"{value:.4g}" for value in (row.single, row.full))
        lines.append(f"| {' | '.join([row.quantity, row.paper, *ours, row.cause])} |")
(folder / "table.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
print("\n".join(lines))
