"""The page, driven in a browser as a user would."""

import http.client
import importlib.util
import re
import socket

import numpy as np
import pytest
from playwright.sync_api import expect
from support import EXAMPLES, assert_close

import jaxmeta as jm
from jaxmeta.units import GHz, deg, mm

MODEL = "Bokeh.documents[0].get_model_by_name"
MARKUP = "<img src=x onerror=alert(1)>$$x$$"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "design.toml"
    text = (EXAMPLES / "bond_layer.toml").read_text()
    path.write_text(
        f'{text}\n[[stack]]\ntype = "layer"\nname = "{MARKUP}"\nthickness = "1 mm"\neps_r = 1.1\n'
    )
    return path


@pytest.fixture(scope="module")
def served(path):
    before, page = path.read_bytes(), jm.tune(path)
    yield page
    page.stop()
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.fixture
def page(browser, served):
    page, fetched = browser.new_page(viewport={"width": 1280, "height": 800}), []
    page.on("request", lambda request: fetched.append(request.url))
    page.goto(served.url)
    expect(page.locator(".resonances")).to_contain_text("notch")
    yield page
    page.close()
    assert all(url.startswith((served.url, "data:")) for url in fetched)


def row(page, name):
    return page.get_by_text(name, exact=True).evaluate_handle(
        "label => label.getRootNode().host.getRootNode()"
    )


def part(page, name, selector):
    return (
        row(page, name)
        .evaluate_handle(
            "(row, s) => [...row.children].map(c => c.shadowRoot?.querySelector(s)).find(Boolean)",
            selector,
        )
        .as_element()
    )


def enter(page, name, words):
    field = part(page, name, "input[type=text]")
    field.fill(words)
    field.press("Enter")


def curve(page, source="current"):
    return np.array(page.evaluate(f"Array.from({MODEL}('{source}').data.y[0])"))


def settles_on(page, path, values, **incidence):
    design = jm.load(path)
    s = jm.solve(jm.with_values(design.stack, values), design.frequency, **incidence).transmission(
        "te"
    )
    expected = 20 * np.log10(abs(s))
    page.wait_for_function(
        f"y => {MODEL}('current').data.y[0].every((v, i) => Math.abs(v - y[i]) < 1e-6)",
        arg=expected.tolist(),
        timeout=90_000,
    )
    expect(page.locator(".status")).to_have_text("Up to date")


def test_a_drag_ends_on_the_curve_of_its_last_value(page, path):
    before, box = curve(page), part(page, "bond.thickness", ".noUi-handle").bounding_box()
    page.get_by_text("Pin curve").click()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + 50, box["y"], steps=20)
    page.mouse.up()
    microns = page.evaluate(f"{MODEL}('slider bond.thickness').value")
    assert microns > 100
    settles_on(page, path, {"bond.thickness": microns * 1e-6})
    assert_close(curve(page, "pinned"), before, 1e-12)

    # The next move is shown first from a prepared stack, which must be as good as a solve.
    page.evaluate(f"""() => {{
        const source = {MODEL}('current')
        source.properties.data.change.connect(() => window.first ??= Array.from(source.data.y[0]))
        {MODEL}('slider bond.thickness').value = 40
    }}""")
    settles_on(page, path, {"bond.thickness": 40e-6})
    assert_close(10 ** (np.array(page.evaluate("first")) / 20), 10 ** (curve(page) / 20), 0.003)


def test_the_downloads_load_and_keep_comments(page, path, tmp_path):
    enter(page, "dipole.length", "8.5")
    enter(page, "theta", "20 deg")
    settles_on(page, path, {"dipole.length": 8.5 * mm}, theta=20 * deg)
    for words in ("Design", "Touchstone"):
        with page.expect_download() as waiting:
            page.get_by_role("link", name=words).click()
        waiting.value.save_as(tmp_path / waiting.value.suggested_filename)
    saved = tmp_path / "design_tuned.toml"
    assert path.read_text().split("\n")[0] in saved.read_text()
    design, written = jm.load(saved), jm.read_sparameters(tmp_path / "design_tuned.s4p")
    s = jm.solve(design.stack, design.frequency, theta=design.theta).transmission("te")
    assert_close(20 * np.log10(abs(s)), curve(page), 1e-6)
    assert_close(written.s[:, 1, 0], s, 1e-6)


@pytest.mark.parametrize(("typed", "words"), [("14 mm", "larger than its cell"), ("wide", "wide")])
def test_a_bad_value_is_shown_beside_its_field(page, path, typed, words):
    enter(page, "dipole.length", typed)
    expect(page.locator(".error:visible")).to_contain_text(words)
    expect(page.locator(".status")).to_contain_text("Old curve")
    enter(page, "dipole.length", "9 mm")
    settles_on(page, path, {})
    expect(page.locator(".error:visible")).to_have_count(0)


def test_names_stay_text_and_a_measurement_is_laid_over(page):
    expect(page.get_by_text(f"{MARKUP}.eps_r", exact=True)).to_be_visible()
    assert page.locator("img").count() == 0
    file = EXAMPLES / "extraction" / "lossy.s2p"
    page.locator(".measured input").set_input_files(file)
    page.wait_for_function(f"{MODEL}('measured').data.y.length == 2")
    assert_close(
        curve(page, "measured"), 20 * np.log10(abs(jm.read_sparameters(file).s[:, 0, 0])), 1e-9
    )


@pytest.mark.slow
def test_optimize_can_be_stopped_and_run(page, start_and_stop):
    part(page, "bond.thickness", "input[type=checkbox]").check()
    page.get_by_placeholder("Resonance").fill("6.9 GHz")
    page.get_by_placeholder("Resonance").press("Enter")
    start_and_stop(page, page.get_by_text("Optimize ticked"))
    page.get_by_text("Optimize ticked").click()
    expect(page.locator(".progress:visible")).to_contain_text("Every goal is met")
    expect(page.locator(".resonances")).to_contain_text(re.compile(r"6\.(89\d*|90\d*|9)\sGHz"))


@pytest.mark.slow
def test_the_ranking_is_the_slope(page, path):
    design, band = jm.load(path), np.linspace(6, 8, 41) * GHz
    ends = [
        jm.resonance(jm.with_values(design.stack, {"bond.eps_r": 2.9 * k}), band).frequency
        for k in (0.99, 1.01)
    ]
    page.get_by_text("Rank", exact=True).click()
    expect(page.locator(".ranks tr").first).to_contain_text("dipole.length")
    shown = page.locator(".ranks tr", has_text="bond.eps_r").locator("td").last.inner_text()
    assert_close(float(shown.strip("%")), np.log(ends[1] / ends[0]) / 0.02, 0.002)


@pytest.mark.parametrize("route", ["/", "/ws", "/static/js/bokeh.min.js"])
@pytest.mark.parametrize("header", [{"Host": "other.example"}, {"Origin": "http://other.example"}])
def test_another_origin_or_host_is_refused(served, route, header):
    connection = http.client.HTTPConnection(served.url.split("/")[2])
    connection.request("GET", route, headers=header)
    answer = connection.getresponse()
    assert answer.status == 403 and b"use the same number at both ends" in answer.read()
    connection.close()


@pytest.mark.slow
def test_it_offers_the_examples_and_shows_itself_in_a_notebook(browser):
    served, page = jm.tune(), browser.new_page()
    page.goto(served.url)
    page.locator(".start select").select_option("varactor_reflector")
    expect(page.get_by_text("diode.capacitance", exact=True)).to_be_visible()
    assert f'<iframe src="{served.url}"' in served._repr_html_()
    page.close()
    served.stop()


def test_what_the_command_refuses(run, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Choose another" in run("tune", "--port", taken.getsockname()[1])[2]
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert 'pip install "jaxmeta[tune]"' in run("tune")[2]


def test_a_number_that_follows_another_is_not_left_stale(page):
    page.get_by_text("Show every number").click()
    enter(page, "bond.eps_r", "4.4")
    follower = part(page, "bond.eps_z", "input[type=text]")
    page.wait_for_function("box => Number(box.value) === 4.4", arg=follower)


@pytest.mark.slow
def test_a_closed_tab_stops_its_search(browser, served):
    page = browser.new_page()
    page.goto(served.url)
    expect(page.locator(".resonances")).to_contain_text("notch")
    session = served._tabs.sessions[page.url.rpartition("=")[2]]
    assert not session.stopping.is_set()
    page.close()
    assert session.stopping.wait(60)
