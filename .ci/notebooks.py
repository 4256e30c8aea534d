"""Execute every notebook. With --save, keep the new pictures."""

import sys
from pathlib import Path

import nbclient
import nbformat

for path in sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=path.parent, timeout=600, record_timing=False)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    if complaints := [output.text for output in outputs if output.get("name") == "stderr"]:
        sys.exit(f"{path.name}: {complaints[0]}")
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
    print("ran", path.name)
