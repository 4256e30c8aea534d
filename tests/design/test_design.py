import jax
import numpy as np
import pytest
from support import DATA, EXAMPLES, assert_close, edited, layer, s_of

import jaxmeta as jm
from jaxmeta.design.documents.saving import save_with_values
from jaxmeta.units import GHz, deg, mm

CLEAN = EXAMPLES / "bond_layer.toml"


def assert_same_design(path):
    ours, clean = jm.load(path), jm.load(CLEAN)
    np.testing.assert_allclose(jax.tree.leaves(ours.stack), jax.tree.leaves(clean.stack), rtol=1e-9)
    assert np.array_equal(ours.frequency, clean.frequency)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_any_encoding(tmp_path, encoding, ending):
    path = tmp_path / "design.toml"
    path.write_bytes(
        CLEAN.read_text().replace('76 um"', '76 µm"').replace("\n", ending).encode(encoding)
    )
    assert_same_design(path)


@pytest.mark.parametrize(
    "change",
    [
        *(
            ('"76 um"', f'"{text}"')
            for text in (
                "76μm",
                " 0.076 MM ",
                "2.99212598425 mil",
                "7.6e-5\u00a0m",
                ".00299212598425 in",
            )
        ),
        ('"2 GHz"', '"2000mhz"'),
        ('"12 GHz"', "“12 ghz”"),
        ("eps_r = 2.9", 'EPS_R = "2.9"'),
        ("points = 401", 'Points = "401"'),
        ('"sheet"', '"Sheet"'),
        ("[frequency]", "version = 1\n[Frequency]"),
    ],
)
def test_as_people_type_it(tmp_path, change):
    assert_same_design(edited(CLEAN, tmp_path, *change))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "thickness",
            "thicknes",
            "stack item 1 ('core'): unknown key 'thicknes'. Did you mean 'thickness'?",
        ),
        ('"76 um"', "76", "thickness: 76 has no unit"),
        ('"76 um"', '"76 GHz"', "not a unit that fits"),
        ('"76 um"', '"1,500 mm"', "comma"),
        ("2.9", "2,9", "comma"),
        ('"76 um"', "76 um", "in quotes"),
        ('"76 um"', '"-76 um"', "thickness is negative"),
        ("2.9", "2.9\ntan_delta = -0.1", "tan_delta is negative"),
        ("2.9", "nan", "not a finite number"),
        ("2.9", "2.9\nEps_r = 3", "twice"),
        ('"9 mm"', '"11 mm"', "larger than its cell"),
        ("[[stack]]", '[[stack]]\ntype = "ground"\n[[stack]]', "Put it last"),
        ('shape = "dipole"', 'shape = "spiral"', "unknown shape"),
        ("401", "1e9", "limit of 200,000"),
        ('"12 GHz"', '"12 THz"', "wavelengths across"),
        ('"12 GHz"', '"1 GHz"', "stop must be above start"),
        ('name = "bond"', 'name = "core"', "share the name"),
        ('period = "10 mm"', "", "period is missing"),
        ("[frequency]", "version = 2\n[frequency]", "newer"),
        pytest.param("[frequency]", "#" * 5 * 2**20, "limit of 4 MB", id="huge"),
    ],
)
def test_one_message_and_exit_2(run, tmp_path, old, new, message):
    code, out, err = run("simulate", edited(CLEAN, tmp_path, old, new), "--out", tmp_path / "r.s4p")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err and "bond_layer.toml" in err and not (tmp_path / "r.s4p").exists()


def test_materials_and_combined_shapes(tmp_path):
    (tmp_path / "loss.csv").write_text("Frequency (MHz);Dk;Df\n1000;3,0;0,01\n21000;5,0;0,03\n")
    extras = 'add = [{shape = "patch", length = "1 mm", width = "3 mm"}]\n'
    extras += 'rotation = "90 deg"\noffset = ["1 mm", 0]'
    path = edited(
        CLEAN,
        tmp_path,
        *("eps_r = 2.9", 'material = {type = "table", file = "loss.csv"}'),
        *('"0.25 mm"', f'"0.25 mm"\n{extras}'),
    )
    stack = jm.load(path).stack
    assert_close(stack.layers[1].permittivity(11 * GHz), 4 * (1 - 0.02j), 1e-12)
    assert_close(
        stack.sheets[0].shape.geometry.bounds, np.array([-3.5, -1.5, 5.5, 1.5]) * mm, 1e-12
    )


def test_a_saved_design_keeps_its_model_material_and_goals(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "m.json").write_bytes((DATA / "model_v1.json").read_bytes())
    (tmp_path / "d.toml").write_text(
        'frequency = {values = ["5 GHz"]}\nincidence = {phi = "180 deg"}\n'
        'variable = [{name = "a", laminates = [{name = "x", eps_r = 3, thicknesses = ["1 mm"]}]}]\n'
        'stack = [{type = "sheet", model = "m.json"}, {type = "layer", name = "a", thickness = "1 mm", '
        'material = {type = "wideband_debye", eps_r = 4, tan_delta = 0.02, frequency = "5 GHz"}}]'
    )
    save_with_values(
        tmp_path / "out" / "d.toml",
        jm.load(tmp_path / "d.toml"),
        {"a.eps_r": 3.0, "a.thickness": 2 * mm},
    )
    saved = jm.load(tmp_path / "out" / "d.toml")
    expected = s_of(
        [jm.models.Circuit.load(tmp_path / "m.json"), layer(2 * mm, 3.0, 0.02)], 5 * GHz
    )
    assert_close(s_of(saved.stack, 5 * GHz), expected, 1e-12)
    assert saved.phi == pytest.approx(180 * deg) and saved.variables["a"][0].name == "x"


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_loads(path):
    assert jm.load(path).stack.sheets
