"""A running workbench, and Debian's Chromium to look at it."""

import os
import re
import shutil
import signal
import subprocess
import sys

import pytest

PATIENCE = 300_000  # ms: the first answer may have to wait for the kernels to compile
OFFLINE = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


@pytest.fixture(scope="session")
def address(tmp_path_factory):
    folder = tmp_path_factory.mktemp("workbench")
    errors = tmp_path_factory.mktemp("log") / "stderr"
    command = [sys.executable, "-m", "orbitq", "app", "--port", "0"]
    with (
        errors.open("w") as log,
        subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=log, text=True) as server,
    ):
        try:
            found = re.search(r"http://\S+", server.stdout.readline())
            assert found, errors.read_text()
            yield found[0]
            server.send_signal(signal.SIGTERM if os.name == "nt" else signal.SIGINT)
            server.wait(120)
        finally:
            server.kill()
    assert "Traceback" not in errors.read_text(), errors.read_text()
    assert not list(folder.iterdir())


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        missing = "Chromium is not installed, so no browser test can run. See scripts/install-chromium.sh."
        (pytest.fail if os.environ.get("CI") else pytest.skip)(missing)
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=PATIENCE)
    # Playwright keeps an event loop running in this thread, so it must close before other modules' tests.
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=chromium, args=OFFLINE.split())
        yield launched
        launched.close()


@pytest.fixture
def blank(browser):
    """An empty page, which must end with no fault in a script."""
    page = browser.new_page(viewport={"width": 1280, "height": 900})
    page.set_default_timeout(PATIENCE)
    faults = []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    yield page
    page.close()
    assert not faults


@pytest.fixture
def page(blank, address):
    """The workbench with its first answer on show. It may ask nothing of any other address."""
    asked = []
    blank.on("request", lambda request: asked.append(request.url))
    blank.goto(address)
    blank.locator(".panels img").first.wait_for()
    yield blank
    assert [url for url in asked if not url.startswith((f"{address}/", "data:", "blob:"))] == []
