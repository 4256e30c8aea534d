"""A design file that is saved with new values reads back with just those."""

import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmeta as jm
from jaxmeta.design.documents.saving import save_with_values
from jaxmeta.structure.parameters import parameters

TEXT = """# The author's own remark
frequency = { values = ["5 GHz"] }
lattice = { period = "10 mm" }

[[stack]]
type = "sheet"  # on top
shape = "patch"
length = "8 mm"
width = "2 mm"
thickness = "35 um"
loads = [{ name = "diode", size = ["2 mm", "1 mm"], along = "y", capacitance = "1 pF" }]

[[stack]]
type = "layer"
name = "core"
Eps_r = 3
thickness = "20 mil"
"""
RANGES = {
    "sheet.length": (4e-3, 9e-3),
    "sheet.offset_y": (-1e-3, 1e-3),
    "sheet.lattice_rotation": (-3, 3),
    "sheet.fill_eps_r": (1, 5),
    "diode.capacitance": (1e-14, 1e-9),
    "core.thickness": (1e-9, 1e-2),
    "core.eps_r": (1, 100),
    "core.eps_z": (1, 100),
}


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.fixed_dictionaries({}, optional={n: st.floats(*ends) for n, ends in RANGES.items()}))
def test_values_comments_and_order_survive(values):
    with tempfile.TemporaryDirectory() as folder:
        source, saved = Path(folder, "a.toml"), Path(folder, "b.toml")
        source.write_text(TEXT)
        design = jm.load(source)
        save_with_values(saved, design, values)
        found, text = parameters(jm.load(saved).stack), saved.read_text()
    for name, expected in parameters(jm.with_values(design.stack, values)).items():
        assert found[name].value == pytest.approx(expected.value, rel=1e-8, abs=1e-20), name
    assert text.startswith("# The author's own remark") and "# on top" in text
    assert text.index("Eps_r") < text.rindex("thickness")
