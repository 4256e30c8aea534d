"""From a slider to its new curve in a browser, at 401 frequencies."""

import shutil

import numpy as np
from playwright.sync_api import sync_playwright

import jaxmeta as jm
from benchmarks.timing import in_yardsticks, yardstick
from jaxmeta.units import GHz, mm

SLIDE = """([name, value]) => new Promise(done => {
    const named = own => Bokeh.documents[0].get_model_by_name(own), start = performance.now()
    named("current").properties.data.change.connect(() => done(performance.now() - start))
    named("slider " + name).value = value
})"""


def rows():
    if not (browser := shutil.which("chromium")):
        yield "The page", "Chromium is not installed", ""
        return
    shapes = {"Dipole": jm.shapes.dipole, "Cross": jm.shapes.cross}
    yardstick()  # Measured now, while no page is at work beside it.
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser).new_page()
        for name, shape in shapes.items():
            sheet = jm.Sheet(shape(length=8 * mm, width=0.5 * mm), period=10 * mm)
            stack = jm.Stack([sheet, jm.Layer(thickness=1 * mm, eps_r=3.0)])
            served = jm.tune(jm.Design(stack, np.linspace(5, 20, 401) * GHz))
            page.goto(served.url)
            page.get_by_text("TE notch").first.wait_for(state="attached")
            for number, low, target in (
                ("layer1.eps_r", 2, "0.03 R"),
                ("sheet.length", 7, "0.15 R"),
            ):
                times = []
                for value in low + np.random.default_rng(0).random(7):
                    page.wait_for_timeout(700)  # So the readings of a pause are under way.
                    times.append(page.evaluate(SLIDE, [number, value]) / 1e3)
                measured = f"{in_yardsticks(np.median(times))}; {in_yardsticks(max(times))}"
                yield f"{name}, {number}: median; worst", measured, target
            served.stop()
