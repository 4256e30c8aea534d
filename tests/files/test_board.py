"""Whole boards, read back by another program."""

import json
import os
import zipfile

import gerbonara
import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.files.output import write_csv

pytestmark = pytest.mark.filterwarnings("ignore")

HEAD = 'frequency.values = ["10 GHz"]\nlattice.period = "10 mm"\n'
PATCH = '[[stack]]\ntype = "sheet"\nshape = "patch"\nlength = "8 mm"\nwidth = "6 mm"\n'
LAYER = '[[stack]]\ntype = "layer"\nthickness = "1 mm"\neps_r = 3\n'
ITEMS = {
    "s": PATCH,
    "v": PATCH + 'vias = [{ diameter = "0.3 mm" }]\n',
    "f": PATCH + 'name = "film"\nsheet_resistance = "100 ohm"\n',
    "b": LAYER,
    "m": '[[stack]]\ntype = "layer"\nname = "mask"\nthickness = "25 um"\neps_r = 3.5\n',
    "g": '[[stack]]\ntype = "ground"\n',
}
SURFACE = '[surface]\nsize = ["20 mm", "10 mm"]\ncells = "c.csv"\n'


@pytest.fixture
def board(run, tmp_path):
    def board(text, *flags):
        (tmp_path / "d.toml").write_text(HEAD + text)
        code, _, errors = run("export", tmp_path / "d.toml", "--out", tmp_path / "d.zip", *flags)
        if code:
            return errors
        job = json.loads(zipfile.ZipFile(tmp_path / "d.zip").read("d-job.gbrjob"))
        return gerbonara.LayerStack.open(tmp_path / "d.zip"), job

    return board


def stacked(order):
    return "".join(map(ITEMS.get, order))


def holes(layers):
    found = (hole for drills in layers.drill_layers for hole in drills.objects)
    return sorted((round(h.x, 3), round(h.y, 3), h.aperture.diameter) for h in found)


@pytest.mark.parametrize(
    ("order", "has_copper"),
    [
        ("s", "10"),
        ("sb", "10"),
        ("bs", "01"),
        ("bsb", "010"),
        ("bsbg", "011"),
        ("msbsm", "11"),
        ("sbsbsb", "1110"),
        ("fbg", "01"),
    ],
)
def test_each_layer_has_its_true_place(board, order, has_copper):
    layers, job = board(stacked(order))
    copper = [layer for _, layer in layers.copper_layers]
    assert "".join(str(int(bool(layer.objects))) for layer in copper) == has_copper
    sides = ["Top", *["Inr"] * (len(copper) - 2), "Bot"]
    for number, (layer, side) in enumerate(zip(copper, sides, strict=True), start=1):
        assert layer.file_attrs[".FileFunction"] == ("Copper", f"L{number}", side)
    rows = [row["Type"] for row in job["MaterialStackup"]]
    assert rows.count("Copper") == job["GeneralSpecs"]["LayerNumber"] == len(copper)
    assert ("odd number" in job["GeneralSpecs"]["Notes"]) == (len(copper) % 2 == 1)


def test_masks_are_open_unless_the_design_has_one(board):
    layers, job = board(stacked("msbg"))
    assert not layers["top", "mask"].objects
    assert layers["bottom", "mask"].bounding_box() == ((-5, -5), (5, 5))
    assert layers["bottom", "mask"].file_attrs[".FilePolarity"] == ("Negative",)
    assert job["MaterialStackup"][0]["Type"] == "SolderMask"


def test_a_film_is_not_called_copper(board):
    _, job = board(stacked("fbg"))
    assert [row["Type"] for row in job["MaterialStackup"] if row["Name"] == "film"] == ["Carbon"]
    assert "Other,Resistive film on L1" in [own["FileFunction"] for own in job["FilesAttributes"]]


def test_vias_count_the_empty_layers(board):
    _, job = board(stacked("bvbg"))
    assert job["FilesAttributes"][-1]["FileFunction"] == "Plated,2,3,Blind"
    assert "L2 to L3 are blind" in job["GeneralSpecs"]["Notes"]


def test_a_via_is_the_same_in_any_cell(board):
    sheet = (
        PATCH + 'offset = ["4 mm", "0 mm"]\nvias = [{ diameter = "0.3 mm", at = ["%d mm", 0] }]\n'
    )
    first, second = (holes(board(sheet % x + stacked("bg"), "--repeat", "3x2")[0]) for x in (6, -4))
    assert first == second == [(x, y, 0.3) for x in (-6, 4, 14) for y in (-5, 5)]


def test_each_cell_of_a_surface_has_its_own_vias(board, tmp_path):
    vias = [f'{{ name = "{n}", diameter = "0.3 mm", at = ["{x} mm", 0] }}' for n, x in ("a1", "b0")]
    text = f"{PATCH}vias = [{', '.join(vias)}]\n{stacked('bg')}{SURFACE}"
    (tmp_path / "c.csv").write_text('x [mm],y [mm],"a.diameter,b.diameter [mm]"\n-5,0,.5\n5,0,.8\n')
    assert holes(board(text)[0]) == [(-6, 0, 0.8), (-5, 0, 0.8), (4, 0, 0.5), (5, 0, 0.5)]
    (tmp_path / "c.csv").write_text("x [mm],y [mm],a.x [mm]\n-5,0,1\n5,0,4.5\n")
    assert "misses the metal" in board(text)


@pytest.mark.parametrize("repeat", ["999999x999999", "65536x65536", "500x1"])
def test_a_board_that_is_too_large_is_refused(board, repeat):
    assert "Repeat fewer" in board(stacked("sb"), "--repeat", repeat)


def test_a_stopped_export_mixes_nothing_and_blocks_nothing(run, tmp_path, monkeypatch):
    design, folder = tmp_path / "d.toml", tmp_path / "board"
    design.write_text(HEAD + stacked("vbsbg"))
    run("export", design, "--out", folder)
    (folder / ".9a72984904c3.gbr").touch()
    (folder / "notes.txt").write_text("mine")
    design.write_text(HEAD + stacked("sb"))
    replace, moved = os.replace, []

    def stopping(source, target):
        if len(moved) == 2:
            raise KeyboardInterrupt
        moved.append(target.name)
        replace(source, target)

    with monkeypatch.context() as patched:
        patched.setattr(os, "replace", stopping)
        run("export", design, "--out", folder)
    assert sorted(os.listdir(folder)) == sorted([*moved, "notes.txt"])
    assert run("export", design, "--out", folder)[0] == 0
    assert len(gerbonara.LayerStack.open(folder).copper_layers) == 2


def test_a_result_is_kept_beside_a_locked_file(tmp_path, monkeypatch):
    (locked := tmp_path / "r.csv").write_text("open elsewhere")
    replace = os.replace

    def as_on_windows(source, target):
        if target == locked:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    with pytest.warns(jm.AccuracyWarning, match="r-1.csv"):
        write_csv(locked, ["a"], [[1]])
    assert locked.read_text() == "open elsewhere" and (tmp_path / "r-1.csv").read_text() == "a\n1\n"


def test_optimize_spares_an_input_named_like_its_cells(run, tmp_path, monkeypatch):
    table = "frequency [GHz],eps_r,tan_delta\n5,2,0.001\n15,2,0.001\n"
    (tmp_path / "m_cells.csv").write_text(table)
    (design := tmp_path / "m.toml").write_text(
        HEAD + LAYER + 'name = "c"\n[[stack]]\ntype = "layer"\nthickness = "1 mm"\n'
        'material = { type = "table", file = "m_cells.csv" }\n[surface]\nsize = "30 mm"\n'
        '[[variable]]\nname = "c.eps_r"\nstates = [1.5, 3]\nper_cell = true\n'
        '[[goal]]\ntype = "beam"\nside = "back"\n'
    )
    for _ in range(2):
        assert run("optimize", design, "--out", design, "--steps", 1)[0] == 0
    assert (tmp_path / "m_cells.csv").read_text() == table
    assert sorted(os.listdir(tmp_path)) == ["m.toml", "m_cells.csv", "m_cells2.csv"]

    def across_drives(*_):
        raise ValueError("path is on mount 'C:', start on mount 'D:'")

    (tmp_path / "far").mkdir()
    monkeypatch.setattr(os.path, "relpath", across_drives)
    assert run("optimize", design, "--out", tmp_path / "far" / "n.toml", "--steps", 1)[0] == 0
    assert np.isclose(
        jm.load(tmp_path / "far" / "n.toml").stack.items[1].permittivity(1e10).real, 2
    )
