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
    return area


def dxf_metal(path):
    document = ezdxf.readfile(path)
    assert document.units == ezdxf.units.MM and not document.audit().has_errors
    return even_odd(entity.get_points("xy") for entity in document.modelspace())


def gdsii_metal(path):
    layout = klayout.Layout()
    layout.read(str(path))
    region = klayout.Region(layout.top_cell().begin_shapes_rec(layout.layer(1, 0)))
    pieces = [polygon_of(piece, layout.dbu / 1000) for piece in region.merged().each()]
    return shapely.union_all(pieces)


def polygon_of(piece, unit):
    rings = [piece.each_point_hull(), *map(piece.each_point_hole, range(piece.holes()))]
    outer, *holes = ([(point.x * unit, point.y * unit) for point in ring] for ring in rings)
    return shapely.Polygon(outer, holes)


def svg_metal(path):
    paths = svgelements.SVG.parse(path, ppi=25.4).select(lambda e: isinstance(e, svgelements.Path))
    loops = (own for one in paths for own in one.as_subpaths())
    return even_odd([(part.end.x, -part.end.y) for part in loop] for loop in loops)


def gerber_metal(path):
    assert "%TF.FileFunction,Copper,L1,Top*%" in path.read_text()
    area = shapely.Polygon()
    for region in GerberFile.from_file(path).parse()._command_buffer:
        ends = (line.end_point for line in region.command_buffer)
        piece = shapely.Polygon([(p.x.as_millimeters(), p.y.as_millimeters()) for p in ends])
        area = area | piece if region.transform.polarity.name == "Dark" else area - piece
    return area


READERS = {"dxf": dxf_metal, "gds": gdsii_metal, "svg": svg_metal, "gbr": gerber_metal}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("suffix", READERS)
def test_the_area_of_a_cell_and_of_a_panel(run, tmp_path, case, suffix):
    *parts, area = CASES[case]
    design, out = design_file(tmp_path, *parts), tmp_path / f"metal.{suffix}"
    for repeat, cells in (("1x1", 1), ("3x2", 6)):
        assert run("export", design, "--out", out, "--repeat", repeat)[0] == 0
        assert READERS[suffix](out).area == pytest.approx(cells * area, rel=1e-5)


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


SLANTED = 'shape = "dipole"\nlength = "9 mm"\nwidth = "1 mm"\nrotation = "%d deg"\n'


def leans_right(metal):
    """On the page: right is the first coordinate, and up the second."""
    return np.cov(shapely.get_coordinates(metal).T)[0, 1] > 0


@pytest.mark.parametrize("degrees", [45, -45])
@pytest.mark.parametrize("suffix", READERS)
def test_the_hand_of_a_polarizer_that_is_made_from_an_export(run, tmp_path, suffix, degrees):
    """Below resonance a dipole delays the field along it, so the field turns from across it to along it.

    Stand at the source, in front. If the dipoles lean right, a vertical field turns from upper left to
    upper right: clockwise as it recedes, which the IEEE calls right-handed.
    """
    design, out = design_file(tmp_path, "", SLANTED % degrees), tmp_path / f"metal.{suffix}"
    run("export", design, "--out", out)
    response = jm.solve(jm.load(design).stack, 9e9)
    # A vertical field is j (R - L) / sqrt 2 in any convention in which a horizontal one is R + L.
    right, left = np.abs(response.circular()[2:, :2] @ np.array([1, -1]))
    assert abs(right - left) > 0.05
    assert leans_right(READERS[suffix](out)) == (right > left)
    if suffix != "gbr":
        run("export", design, "--out", out, "--view", "back")
        assert leans_right(READERS[suffix](out)) == (right < left)


@pytest.mark.parametrize("view", ["front", "back"])
def test_a_picture_and_a_drawing_read_back_keep_the_hand(run, tmp_path, view):
    design = design_file(tmp_path, "", SLANTED % 45)
    sheet, out = jm.load(design).stack.sheets[0], tmp_path / "cell.dxf"
    run("export", design, "--out", out, "--view", view)
    assert (jm.shapes.from_dxf(out).geometry ^ sheet.shape.geometry).area < 1e-4 * sheet.shape.area
    (axes,) = jm.plots.unit_cell(sheet, view=view).axes
    shown = shapely.transform(sheet.shape.geometry, axes.transData.transform)
    assert leans_right(shown) == leans_right(dxf_metal(out))


def test_another_programs_drawing_keeps_its_x_and_y(tmp_path):
    document = ezdxf.new(units=ezdxf.units.MM)
    document.modelspace().add_lwpolyline([(0, 0), (1, 0), (4, 3), (3, 3)], close=True)
    document.saveas(path := tmp_path / "d.dxf")
    assert leans_right(jm.shapes.from_dxf(path).geometry)
    assert not leans_right(jm.shapes.from_dxf(path, view="front").geometry)


@pytest.mark.parametrize(
    ("order", "place"),
    [
        ("Xb", "L1,Top"),
        ("bX", "L2,Bot"),
        ("bXb", "L2,Inr"),
        ("sbX", "L2,Bot"),
        ("sbXbg", "L2,Inr"),
        ("mXbg", "L1,Top"),
    ],
)
def test_gerber_names_a_layer_by_its_place(run, tmp_path, order, place):
    sheet = f'[[stack]]\ntype = "sheet"\n{LOOP}'
    items = {
        "b": BOARD,
        "m": BOARD + 'name = "solder mask"\n',
        "s": sheet,
        "X": sheet + 'name = "X"\n',
    }
    items["g"] = '[[stack]]\ntype = "ground"\n'
    head = 'frequency = { values = ["5 GHz"] }\nlattice = { period = "10 mm" }\n'
    (tmp_path / "d.toml").write_text(head + "".join(map(items.get, order)))
    run("export", tmp_path / "d.toml", "--sheet", "X", "--out", tmp_path / "x.gbr")
    assert f"%TF.FileFunction,Copper,{place}*%" in (tmp_path / "x.gbr").read_text()
