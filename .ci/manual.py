"""Run the Python, the design files and the jaxmeta commands of the README and the manual.

It runs in the current folder, which must hold the examples. A block marked `text` is not run, and a design
whose first line is a file's name is saved under that name. Arguments pick pages by their names, and
`--pictures` copies what the commands draw into the manual.
"""

import re
import shlex
import shutil
import sys
import time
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


chosen = set(sys.argv[1:]) - {"--pictures"}
for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]:
    if chosen and page.stem not in chosen:
        continue
    names, text, start = {}, page.read_text(encoding="utf-8"), time.monotonic()
    for language, code in re.findall(r"^```(\S+)\n(.*?)^```", text, re.S | re.M):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml":
            named = re.match(r"# (\w+\.toml)\n", code)
            (path := Path(named[1] if named else "design.toml")).write_text(code, encoding="utf-8")
            jaxmeta.load(path)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("jaxmeta "):
                    run_command(line)
    for picture in re.findall(r"pictures/(\w+\.png)", text) * ("--pictures" in sys.argv):
        if Path(picture).exists():
            shutil.copy(picture, ROOT / "docs" / "pictures")
    print(f"ran {page.name} in {time.monotonic() - start:.0f} s", file=sys.stderr)
