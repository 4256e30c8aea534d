"""Run the Python, the design files and the jaxmeta commands of the README and the manual.

It runs in the current folder, which must hold the examples. A block marked `text` is not run.
"""

import re
import shlex
import sys
import warnings
from pathlib import Path

import jaxmeta
from jaxmeta.cli import main

ROOT = Path(__file__).parent.parent
warnings.simplefilter("error", jaxmeta.AccuracyWarning)


def run_command(line):
    try:
        main(shlex.split(line, comments=True)[1:])
    except SystemExit as stopped:
        if stopped.code:
            sys.exit(f"failed: {line}")


for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
    names = {}
    for language, code in re.findall(
        r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M
    ):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            Path("design.toml").write_text(code, encoding="utf-8")
            jaxmeta.load("design.toml")
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("jaxmeta "):
                    run_command(line)
    print("ran", page.name, file=sys.stderr)
