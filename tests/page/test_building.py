"""A design built in the page, from nothing."""

import zipfile

import numpy as np
import pytest
import tomlkit
from playwright.sync_api import expect
from support import EXAMPLES, assert_close, s_of

import jaxmeta as jm
from jaxmeta.design.documents.outlines import usual_dimensions
from jaxmeta.design.optimizing.margins import margins
from jaxmeta.page.draft import Draft
from jaxmeta.units import GHz, mil, mm

MODEL = "window.Bokeh?.documents[0]?.get_model_by_name"


@pytest.fixture
def page(browser):
    served, page, errors = jm.tune(), browser.new_page(viewport={"width": 1280, "height": 800}), []
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(served.url)
    expect(page.locator(".status")).to_have_text("Up to date")
    page.served, page.session = served, lambda: served._tabs.sessions[page.url.rpartition("=")[2]]
    yield page
    page.close()
    served.stop()
    assert not errors


def after(page, action):
    """The document's text, once an action has changed it and the page has caught up."""
    before = page.session().workspace.step
    action()
    for _ in range(1200):
        page.wait_for_timeout(50)
        if page.session().workspace.step != before:
            break
    script = f"asked => {MODEL}('status')?.tags[0] >= asked"
    page.wait_for_function(script, arg=page.session().asked, timeout=90_000)
    page.wait_for_timeout(200)
    expect(page.locator(".status")).not_to_have_text("Solving…")
    return page.session().workspace.step.text


def click(page, words):
    return after(page, page.get_by_role("button", name=words, exact=True).click)


def choose(page, role, option):
    return after(page, lambda: page.locator(f".{role} select").last.select_option(option))


def enter(page, key, words):
    box = page.locator(f".key-{key} input").last
    return after(page, lambda: (box.fill(words), box.press("Enter")))


def downloaded(page, words, folder):
    with page.expect_download() as waiting:
        page.get_by_role("link", name=words).click()
    waiting.value.save_as(path := folder / waiting.value.suggested_filename)
    return path


def shows(page, s):
    expected = 20 * np.log10(abs(s[:, 2, 0]))
    script = f"y => y.every((v, i) => Math.abs(v - {MODEL}('current')?.data.y[0]?.[i]) < 1e-6)"
    page.wait_for_function(script, arg=expected.tolist(), timeout=90_000)


def test_a_slot_radome_by_clicks_alone(page, tmp_path):
    steps = [page.session().workspace.step.text, click(page, "+ Layer")]
    steps += [choose(page, "key-laminate", "RO4003C"), choose(page, "stock", "1.524 mm")]
    steps += [click(page, "+ Sheet"), after(page, page.locator(".shape-square_loop").click)]
    steps += [after(page, page.locator(".key-aperture input").check), click(page, "+ Layer")]
    steps += [choose(page, "key-laminate", "RO4003C"), click(page, "+ Mask")]

    slots = jm.shapes.square_loop(size=6.4 * mm, width=0.64 * mm)
    front, back = (jm.Layer(thickness=d * mil, laminate="RO4003C") for d in (60, 32))
    s = s_of(
        [front, jm.Sheet(slots, period=8 * mm, aperture=True), back], np.linspace(4, 20, 201) * GHz
    )
    shows(page, s)
    expect(page.locator(".estimate")).to_contain_text("Estimated error in S: 0.0")
    expect(page.locator(".margin")).to_contain_text("dB")
    design = jm.load(downloaded(page, "Design", tmp_path))
    assert_close(s_of(design.stack, design.frequency), s, 1e-9)
    assert_close(
        jm.read_sparameters(downloaded(page, "Touchstone", tmp_path)).s, s[:, ::2, ::2], 1e-6
    )
    assert any(
        name.endswith(".gbrjob")
        for name in zipfile.ZipFile(downloaded(page, "Board", tmp_path)).namelist()
    )

    page.reload()
    shows(page, s)
    assert [click(page, "Undo") for _ in steps[1:]] == steps[-2::-1]
    expect(page.get_by_role("button", name="Undo")).to_be_disabled()
    assert [click(page, "Redo") for _ in steps[1:]] == steps[1:]
    shows(page, s)


def test_an_invalid_edit_keeps_the_last_curve_and_a_lost_connection_the_work(page):
    click(page, "+ Sheet")
    after(page, page.locator(".shape-dipole").click)
    design = page.session().design
    enter(page, "length", "12")
    expect(page.locator(".error:visible")).to_contain_text("larger than its cell")
    expect(page.locator(".status")).to_contain_text("Old curve")
    shows(page, s_of(design.stack, design.frequency))
    enter(page, "period", "13")
    expect(page.locator(".error:visible")).to_have_count(0)

    first, design = page.session(), page.session().design
    assert design.stack.sheets[0].lattice.first == 0.013
    with page.expect_navigation():
        first.later(
            lambda: [
                c._socket.close()
                for c in first.document.session_context.session._subscribed_connections
            ]
        )
    shows(page, s_of(design.stack, design.frequency))
    assert page.session() is not first


def test_a_specification_that_is_typed_is_met(page, tmp_path, start_and_stop):
    click(page, "+ Mask")
    enter(page, "band", "9.7, 10.3")
    enter(page, "above", "")
    enter(page, "below", "-15")
    page.get_by_role("button", name="Synthesize").first.click()
    enter(page, "max_sheets", "1")
    assert "build" in tomlkit.parse(downloaded(page, "Design", tmp_path).read_text())
    run = page.get_by_role("button", name="Synthesize").last
    start_and_stop(page, run)
    best = after(page, run.click)
    expect(page.locator(".progress:visible")).to_contain_text("Every goal is met")
    design = jm.load(downloaded(page, "Design", tmp_path))
    assert np.abs(s_of(design.stack, np.linspace(9.7, 10.3, 31) * GHz)[:, 2:, :2]).max() < 10 ** (
        -15 / 20
    )
    assert margins(design.stack, design, design.goals)[0].met
    assert after(page, page.locator(".use").nth(1).click) != best and page.session().is_valid

    page.get_by_role("button", name="Yield").first.click()
    click(page, "+ Tolerance")
    page.get_by_role("button", name="Find the yield").click()
    expect(page.locator(".progress:visible")).to_contain_text("% of 512 parts")


@pytest.mark.slow
def test_the_maps_of_angle_and_field(page):
    choose(page, "start", "bond_layer")
    page.get_by_role("button", name="By angle").click()
    page.wait_for_function(f"{MODEL}('map 1').data.image.length == 1", timeout=90_000)
    design = jm.load(EXAMPLES / "bond_layer.toml")
    first = page.evaluate(f"{MODEL}('map 0').data.image[0][0]")
    assert_close(first, 20 * np.log10(abs(s_of(design.stack, design.frequency[0])[2, 0])), 1e-3)
    page.get_by_role("button", name="Field").click()
    page.wait_for_function(f"{MODEL}('map 0').data.image[0].length == 140 * 140", timeout=90_000)
    assert page.evaluate(f"Math.max(...{MODEL}('map 0').data.image[0])") > 10


@pytest.mark.parametrize(
    "name", ["{folder}/cell.dxf", "../" * 12 + "{folder}/cell.dxf", "cell.dxf"]
)
def test_an_uploaded_design_reads_only_what_was_uploaded(page, run, tmp_path, name):
    run("export", EXAMPLES / "solder_mask.toml", "--out", tmp_path / "cell.dxf")
    path, original = tmp_path / "mine.toml", jm.load(EXAMPLES / "solder_mask.toml").stack.sheets[0]
    sheet = {
        "type": "sheet",
        "shape": "dxf",
        "file": name.format(folder=tmp_path),
        "accuracy": "draft",
    }
    keys = {
        "frequency": {"values": ["9 GHz"]},
        "lattice": {"period": f"{original.lattice.first} m"},
    }
    path.write_text(tomlkit.dumps(keys | {"stack": [sheet]}))
    after(page, lambda: page.locator(".open input").set_input_files(path))
    expect(page.locator(".error:visible")).to_contain_text("has not been opened")
    after(page, lambda: page.locator(".open input").set_input_files(tmp_path / "cell.dxf"))
    expect(page.locator(".status")).to_have_text("Up to date")
    assert page.session().design.stack.sheets[0].shape.area == pytest.approx(original.shape.area)


@pytest.mark.parametrize("shape", [*usual_dimensions(1.0), "film"])
def test_every_shape_of_the_gallery_starts_valid(shape, tmp_path):
    draft = Draft((EXAMPLES / "retune_dipole.toml").read_text())
    draft.set_shape(1, shape)
    (tmp_path / "d.toml").write_text(draft.as_design())
    design = jm.load(tmp_path / "d.toml")
    assert len(design.stack.sheets) == (shape != "film")
    assert bool(design.variables) == ("length" in draft.table(("stack", 1)))


def test_variables_follow_an_item_and_comments_stay(tmp_path):
    text = (EXAMPLES / "slot_radome.toml").read_text()
    draft = Draft(text)
    draft.set(("stack", 1), {"thickness": "0.7 mm"})
    draft.remove("stack", 4)
    draft.rename_item(0, "cover")
    draft.move_item(0, 3)
    (tmp_path / "d.toml").write_text(draft.as_design())
    design = jm.load(tmp_path / "d.toml")
    assert [layer.thickness for layer in design.stack.layers] == [0.7 * mm, 0.7 * mm, 1 * mm]
    assert "cover.eps_r" in design.variables and text.split("\n")[0] in draft.text
    draft.remove("stack", 3)
    assert [table["name"] for table in draft.tables("variable")] == ["core.thickness", "core.eps_r"]
