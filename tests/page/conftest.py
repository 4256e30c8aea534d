import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from jaxmeta.page.searches import Job

expect.set_options(timeout=90_000)


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def start_and_stop(monkeypatch):
    """The search is held at its first step, or it might end before the click on Stop arrives."""
    report = Job.progress

    def held(job, *step):
        job.session.stopping.wait(90)
        report(job, *step)

    def start_and_stop(page, button):
        with monkeypatch.context() as patched:
            patched.setattr(Job, "progress", held)
            button.click()
            page.get_by_role("button", name="Stop").click()
            expect(page.locator(".progress:visible")).to_contain_text("Stopped")

    return start_and_stop
