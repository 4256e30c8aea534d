"""Exported metal, read back by other people's readers."""

import ezdxf
import klayout.db as klayout
import numpy as np
import pytest
import shapely
import svgelements
from pygerber.gerberx3.api.v2 import GerberFile
from support import assert_close, s_of

import jaxmeta as jm

BOARD = '[[stack]]\ntype = "layer"\nthickness = "1 mm"\neps_r = 3\n'
LOOP = 'shape = "square_loop"\nsize = "8 mm"\nwidth = "1 mm"\n'
# The lattice, the sheet, and the metal of one cell in square millimetres.
CASES = {
    "island in a loop": ("", LOOP + 'add = [{shape="patch", length="2 mm", width="3 mm"}]\n', 34),
    "aperture": ("", LOOP + "aperture = true\n", 72),
    "across the edge": ("", LOOP + 'offset = ["3 mm", "4 mm"]\n', 28),
    "skewed": (
        'angle = "60 deg"\n',
        'shape = "cross"\nlength = "8 mm"\nwidth = "1 mm"\naperture = true\n',
        100 * np.sin(np.pi / 3) - 15,
    ),
    "strips": ("", 'shape = "strips"\nwidth = "2 mm"\n', 20),
}


def design_file(folder, lattice, sheet):
    head = f'[frequency]\nvalues = ["5 GHz", "12 GHz"]\n[lattice]\nperiod = "10 mm"\n{lattice}'
    (folder / "d.toml").write_text(f'{head}[[stack]]\ntype = "sheet"\n{sheet}{BOARD}')
    return folder / "d.toml"


def even_odd(loops):
    area = shapely.Polygon()
    for loop in loops:
        area ^= shapely.Polygon(loop)
    return area.area


def dxf_area(path):
    document = ezdxf.readfile(path)
    assert document.units == ezdxf.units.MM and not document.audit().has_errors
    return even_odd(entity.get_points("xy") for entity in document.modelspace())


def gdsii_area(path):
    layout = klayout.Layout()
    layout.read(str(path))
    region = klayout.Region(layout.top_cell().begin_shapes_rec(layout.layer(1, 0)))
    return region.area() * (layout.dbu / 1000) ** 2


def svg_area(path):
    paths = svgelements.SVG.parse(path, ppi=25.4).select(lambda e: isinstance(e, svgelements.Path))
    loops = (own for one in paths for own in one.as_subpaths())
    return even_odd([(part.end.x, part.end.y) for part in loop] for loop in loops)


def gerber_area(path):
    assert "%TF.FileFunction,Copper,L1,Top*%" in path.read_text()
    area = shapely.Polygon()
    for region in GerberFile.from_file(path).parse()._command_buffer:
        ends = (line.end_point for line in region.command_buffer)
        piece = shapely.Polygon([(p.x.as_millimeters(), p.y.as_millimeters()) for p in ends])
        area = area | piece if region.transform.polarity.name == "Dark" else area - piece
    return area.area


READERS = {"dxf": dxf_area, "gds": gdsii_area, "svg": svg_area, "gbr": gerber_area}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("suffix", READERS)
def test_the_area_of_a_cell_and_of_a_panel(run, tmp_path, case, suffix):
    *parts, area = CASES[case]
    design, out = design_file(tmp_path, *parts), tmp_path / f"metal.{suffix}"
    for repeat, cells in (("1x1", 1), ("3x2", 6)):
        assert run("export", design, "--out", out, "--repeat", repeat)[0] == 0
        assert READERS[suffix](out) == pytest.approx(cells * area, rel=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_a_cell_read_back_gives_the_same_s(run, tmp_path, case):
    lattice, sheet, _ = CASES[case]
    design = jm.load(path := design_file(tmp_path, lattice, sheet))
    run("export", path, "--out", tmp_path / "cell.dxf")
    again = jm.load(design_file(tmp_path, lattice, 'shape = "dxf"\nfile = "cell.dxf"\n'))
    assert_close(s_of(again.stack, again.frequency), s_of(design.stack, design.frequency), 0.005)


@pytest.mark.parametrize("flags", [["--repeat", "0x3"], ["--repeat", "9999"], ["--sheet", "none"]])
def test_bad_flags_write_nothing(run, tmp_path, flags):
    out = tmp_path / "metal.gbr"
    assert run("export", design_file(tmp_path, "", LOOP), "--out", out, *flags)[0] == 2
    assert not out.exists()
