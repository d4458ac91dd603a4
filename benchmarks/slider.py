"""From a step of the workbench's slider to the new page, against one warm solve and one plot."""

import re
import shutil
import subprocess
import sys
import time
from statistics import median

from playwright.sync_api import sync_playwright

import orbitq
from orbitq.present.canvas import figure_bytes
from timing import print_table

STEPS = 15
OFFLINE = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
# Seconds from the next key to new measures, and to new plots that are ready to be painted.
WATCH = """() => {
  const busy = () => document.querySelector("[data-measure=mean_busy] .value").textContent;
  const plots = () => [...document.querySelectorAll(".panels img")];
  const [oldBusy, oldPlot] = [busy(), plots()[0].src];
  let pressed, measured;
  addEventListener("keydown", () => (pressed = performance.now()), { once: true, capture: true });
  window.followed = new Promise((resolve) => {
    new MutationObserver(async (_, observer) => {
      if (busy() !== oldBusy) measured ??= performance.now();
      if (plots()[0].src === oldPlot) return;
      observer.disconnect();
      await Promise.all(plots().map((plot) => plot.decode()));
      resolve([(measured - pressed) / 1000, (performance.now() - pressed) / 1000, +busy()]);
    }).observe(document.body, { childList: true, subtree: true });
  });
}"""


def solve_and_plot(speed):
    started = time.perf_counter()
    figure_bytes(orbitq.solve(orbitq.load("call_center", speed=speed)).plot(), "png")
    return time.perf_counter() - started


def slide(page):
    """For each step, the times to the measures and to the plots, and that of the same work alone."""
    for step in range(1, STEPS + 1):
        speed = 1 + step / 100
        page.evaluate(WATCH)
        page.locator(".q-slider [tabindex='0']").first.press("ArrowRight")
        measures, plots, busy = page.evaluate("window.followed")
        assert abs(busy - 3.6 / speed) < 1e-8, "the busy servers must equal the offered load"
        page.wait_for_timeout(200)
        yield measures, plots, solve_and_plot(speed)


def main():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        sys.exit("This benchmark needs Chromium. See scripts/install-chromium.sh.")
    solve_and_plot(1)
    command = [sys.executable, "-m", "orbitq", "app", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server, sync_playwright() as driver:
        try:
            browser = driver.chromium.launch(executable_path=chromium, args=OFFLINE.split())
            page = browser.new_page()
            page.goto(re.search(r"http://\S+", server.stdout.readline())[0])
            page.locator(".panels img").first.wait_for(timeout=300_000)
            measures, plots, alone = map(median, zip(*slide(page), strict=True))
            browser.close()
        finally:
            server.terminate()
    rows = [
        ("one warm solve and one plot", f"{1000 * alone:.0f}", "1", ""),
        ("slider to new measures", f"{1000 * measures:.0f}", f"{measures / alone:.2f}", ""),
        ("slider to new measures and plots", f"{1000 * plots:.0f}", f"{plots / alone:.2f}", "about 1"),
    ]
    print_table("A slider on the call-center example", ("work", "median ms", "ratio", "target"), rows)


if __name__ == "__main__":
    main()
