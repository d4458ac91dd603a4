"""The workbench and the report as a user meets them, in Chromium."""

import csv
import io
import json
import math
import random
import re
import tomllib
import zipfile
from pathlib import Path

import pytest
from playwright.sync_api import expect

import orbitq

NASTY = "<img src=x onerror=alert(1)> costs $5 & $6 {{ 7 * 7 }} ${1} `</script>"


def tab(page, name):
    page.get_by_role("tab", name=name).click()
    expect(page.locator(f'[data-view="{name}"]')).to_be_visible()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def fill(page, label, text):
    page.get_by_label(label, exact=True).locator("visible=true").fill(text)


def value(page, measure):
    return page.locator(f"[data-measure={measure}] .value")


def message(page):
    return page.locator(".message:visible")


def upload(page, prompt, name, text):
    with page.expect_file_chooser() as chooser:
        page.get_by_text(prompt).click()
    chooser.value.set_files({"name": name, "mimeType": "text/plain", "buffer": text.encode()})


def download(page, entry):
    press(page, "Download")
    with page.expect_download() as coming:
        page.get_by_text(entry, exact=True).click()
    expect(page.locator(".q-menu")).to_have_count(0)
    return coming.value.path().read_bytes()


def test_a_parameter_moves_the_measures_and_the_plots_and_can_end_the_steady_state(page):
    # All calls are served in the end, so 2 calls of mean length 1.8 / speed keep 3.6 / speed servers busy.
    expect(value(page, "mean_busy")).to_have_text("3.6")
    before = page.locator(".panels img").first.get_attribute("src")
    fill(page, "speed", "1.19")
    expect(value(page, "mean_busy")).to_contain_text(f"{3.6 / 1.19:.8f}"[:8])
    page.locator(".q-slider [tabindex='0']").first.press("ArrowRight")
    expect(value(page, "mean_busy")).to_have_text("3")
    expect(page.get_by_label("speed", exact=True)).to_have_value("1.2")
    expect(page.locator(".panels img").first).not_to_have_attribute("src", before)

    assert json.loads(download(page, "Everything (JSON)"))["parameters"]["speed"] == 1.2
    assert "speed = 1.2   # ordinary calls" in download(page, "Model file").decode()
    assert download(page, "Figure (PDF)").startswith(b"%PDF")
    assert "speed = 1.2" in download(page, "Report (HTML)").decode()

    fill(page, "speed", "0.5")
    expect(message(page)).to_contain_text("No steady state")
    expect(value(page, "mean_busy")).to_be_hidden()
    fill(page, "speed", "fast")
    expect(message(page)).to_contain_text("'fast'")
    press(page, "Reset")
    expect(value(page, "mean_busy")).to_have_text("3.6")
    expect(message(page)).to_have_count(0)


def test_a_long_job_shows_progress_leaves_the_page_alive_and_can_be_cancelled(page):
    tab(page, "Sweep")
    fill(page, "From", "0.74")
    fill(page, "Step", "0.00001")
    press(page, "Run the sweep")
    expect(page.locator(".progress:visible")).to_contain_text("Sweeping")
    tab(page, "Edit text")
    expect(page.get_by_label("Model", exact=True)).to_have_value(re.compile("retrial_rate"))
    tab(page, "Sweep")
    press(page, "Cancel")
    expect(message(page)).to_contain_text("Cancelled")
    expect(page.locator(".progress:visible")).to_have_count(0)

    for label, text in {"From": "0.6", "To": "1.2", "Step": "0.3"}.items():
        fill(page, label, text)
    press(page, "Run the sweep")
    rows = list(csv.DictReader(download(page, "Table (CSV)").decode().splitlines()))
    assert [row["status"] for row in rows] == ["unstable", "ok", "ok"]
    assert [float(row["mean_busy"]) for row in rows[1:]] == pytest.approx([4, 3])


def test_a_forecast_gives_a_plan_to_download(page):
    tab(page, "Staffing")
    upload(page, "Choose a forecast", "notes.csv", "start,remark\n09:00,hello\n")
    expect(message(page)).to_contain_text("notes.csv")
    assert "--" not in message(page).inner_text()
    forecast = "start,calls,handle time\n09:00,100,180\n09:30,0,180\n"
    upload(page, "Choose a forecast", "$5 <b>.csv", forecast)
    expect(page.get_by_text(re.compile(r"File: \$5"))).to_be_visible()
    fill(page, "Shrinkage", "30%")
    expect(page.get_by_text("Shrinkage 30%")).to_be_visible()
    rows = list(csv.DictReader(download(page, "Table (CSV)").decode().splitlines()))
    # The textbook case of Erlang C: 10 Erlangs need 14 agents to answer 80% within 20 seconds.
    assert [(row["agents"], row["scheduled"]) for row in rows] == [("14", "20"), ("0", "0")]
    assert download(page, "Table (Excel)").startswith(b"PK")


def test_the_calculator_and_a_log_give_shifts_in_one_workbook(page):
    tab(page, "Staffing")
    fill(page, "Handle time", "3m")
    fill(page, "Calls", "100")
    expect(page.get_by_text("Agent hours: 7 ")).to_be_visible()
    calls = "".join(f"2025-03-17 {9 + k // 50:02}:{k % 50:02}:{k * k % 59:02},180\n" for k in range(100))
    upload(page, "Choose a forecast", "log.csv", f"arrival,service\n{calls}")
    expect(page.get_by_text("mean first attempts by weekday").first).to_be_visible()
    page.get_by_text("Plan for carry-over").click()
    upload(page, "Add shifts", "shifts.csv", "name,start,end\n=Early,09:00,11:00\n")
    expect(page.get_by_text("proven the least")).to_be_visible()
    expect(page.get_by_text("20 s, with carry-over")).to_be_visible()
    book = zipfile.ZipFile(io.BytesIO(download(page, "Whole plan (Excel)")))
    assert re.findall(r'sheet name="(\w+)"', book.read("xl/workbook.xml").decode()) == [
        "Intervals",
        "Days",
        "Shifts",
        "Summary",
    ]
    press(page, "Remove the shifts")
    expect(page.get_by_text("proven the least")).to_have_count(0)


def test_a_log_gives_a_model(page):
    draw, time, lines = random.Random(1), 1.7e9, ["arrival,service"]
    services = [round(draw.expovariate(1 / 60), 2) + 0.01 for _ in range(600)]
    for service in services:
        time += draw.expovariate(1 / 30)
        lines.append(f"{time:.2f},{service:.2f}")
    tab(page, "Fit a log")
    upload(page, "Choose a log", "calls.csv", "\n".join(lines))
    press(page, "Solve this model")
    expect(message(page)).to_contain_text("“Servers”")
    fill(page, "Servers", "4")
    expect(page.get_by_text("For a model, give")).to_have_count(0)
    press(page, "Solve this model")
    expect(page.locator(".title")).to_contain_text("calls.csv")
    fitted = float(page.get_by_label("mean_service", exact=True).input_value())
    assert fitted == pytest.approx(sum(services) / 600, rel=1e-4)
    expect(value(page, "mean_orbit")).to_have_text("0")
    assert float(value(page, "mean_busy").inner_text()) == pytest.approx(2, rel=0.2)


def test_a_log_is_backtested_and_its_simple_model_solved(page):
    tab(page, "Fit a log")
    press(page, "Backtest")
    expect(message(page)).to_contain_text("no log yet")
    press(page, "Backtest a sample")
    error = orbitq.backtest("sample_center").errors["days"]["predicted"]["abandon_probability"]
    expect(page.get_by_text(f"{100 * error:.1f} points").first).to_be_visible()
    expect(page.get_by_text("mean_wrap_up", exact=True)).to_be_visible()
    upload(page, "Choose another period", "short.csv", "arrival,wait,service\n1,0,5\n9,0,5\n")
    expect(page.get_by_text("short.csv is fitted")).to_be_visible()
    press(page, "Backtest")
    expect(message(page)).to_contain_text("needs 50 calls")
    press(page, "Solve this model")
    expect(page.get_by_label("mean_wrap_up", exact=True)).to_be_visible()
    expect(value(page, "mean_orbit")).to_be_visible()


def test_the_form_builds_a_station_and_its_title_stays_as_typed(page):
    tab(page, "Build")
    fill(page, "Servers", "two")
    expect(message(page)).to_contain_text("“Servers” must be a whole number")
    for label, text in {
        "Title": NASTY,
        "Servers": "2",
        "Arrival rate": "1",
        "Mean service time": "1",
    }.items():
        fill(page, label, text)
    page.get_by_text("Customers can wait in a queue").click()
    page.get_by_text("Customers come back and try again").click()
    expect(page.locator(".sketch:visible")).not_to_contain_text("Orbit")
    press(page, "Solve this station")
    expect(value(page, "loss_probability")).to_have_text("0.2")  # Erlang B: (1/2) / (1 + 1 + 1/2)
    expect(page.locator(".title")).to_have_text(NASTY)


def test_the_form_offers_a_second_class_and_an_absence(page):
    tab(page, "Build")
    for switch in ("Customers come back and", "There is a second class", "Servers go away"):
        page.get_by_text(switch).click()
    for label, text in {
        "Servers": "1",
        "Arrival rate": "0.2",
        "Mean service time": "1",
        "Mean patience": "",
    }.items():
        fill(page, label, text)
    page.locator(".q-select:visible", has_text="They interrupt others").click()
    page.get_by_role("option", name="Yes").click()
    for words in ("Servers away", "preempted", "1 server"):
        expect(page.locator(".sketch:visible")).to_contain_text(words)
    press(page, "Solve this station")
    expect(value(page, "mean_away")).to_have_text("0.25")  # half of 0.5 services, for a time of 1 each
    expect(value(page, "second_mean_busy")).to_have_text("0.3")


def test_a_network_is_opened_solved_and_drawn(page):
    upload(
        page,
        "Open a model file",
        "tandem.toml",
        (Path(__file__).parents[1] / "data/stations/tandem.toml").read_text(),
    )
    expect(value(page, "back_throughput")).to_have_text("0.5")
    expect(page.locator(".sketch:visible")).to_contain_text("to the orbit at “front”")
    expect(page.locator("th.group").last).to_have_text("At “back”")


def test_a_file_can_be_opened_edited_compared_and_followed(page):
    text = "[state]\nn = {}\n[[event]]\nrate = 2\nthen = { n = 'n + 1' }\n"
    text += f"[[event]]\nname = {json.dumps(NASTY)}\nrate = 'n'\nthen = {{ n = 'n - 1' }}\n"
    upload(page, "Open a model file", "pool.toml", text)
    expect(value(page, "mean_n")).to_have_text("2")
    expect(page.get_by_role("cell", name=NASTY)).to_be_visible()
    tab(page, "Edit text")
    editor = page.get_by_label("Model", exact=True)
    expect(editor).to_have_value(text)
    editor.fill(text.replace("rate = 2", "rat = 3"))
    press(page, "Solve this model")
    expect(message(page)).to_contain_text("Did you mean 'rate'?")
    editor.fill(text.replace("rate = 2", "rate = 3"))
    press(page, "Solve this model")
    expect(value(page, "mean_n")).to_have_text("3")
    tab(page, "Compare")
    expect(page.locator(".compared")).to_contain_text("diffusion")
    tab(page, "Over time")
    fill(page, "Until time", "1")
    press(page, "Follow the model")
    course = json.loads(download(page, "Everything (JSON)"))
    assert course["measures"]["mean_n"][-1] == pytest.approx(3 * (1 - math.exp(-1)))


def test_a_text_of_over_a_megabyte_is_solved_and_downloaded_as_edited(page):
    tab(page, "Edit text")
    editor = page.get_by_label("Model", exact=True)
    expect(editor).to_have_value(re.compile("speed = 1"))
    original = editor.input_value()
    text = f"# {'λ🙂 ' * 1000}{'x' * 1_200_000}\n" + re.sub(r"speed = 1\S*", "speed = 1.2", original, count=1)
    editor.fill(text)
    with page.expect_download() as coming:
        press(page, "Download the file")
    assert coming.value.path().read_bytes() == text.encode()
    press(page, "Solve this model")
    expect(value(page, "mean_busy")).to_have_text("3")
    tab(page, "Edit text")
    editor.fill(original)
    press(page, "Solve this model")
    expect(value(page, "mean_busy")).to_have_text("3.6")


def test_every_view_fits_a_phone(page):
    page.set_viewport_size({"width": 375, "height": 700})
    for name in page.get_by_role("tab").all_inner_texts():
        tab(page, name)
        assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_a_report_shows_with_no_other_file_and_prints(blank, tmp_path):
    model = orbitq.load("call_center").model_copy(update={"title": NASTY})
    orbitq.report(model, out=tmp_path / "report.html")
    asked = []
    blank.on("request", lambda request: asked.append(request.url))
    blank.set_viewport_size({"width": 375, "height": 700})
    blank.goto((tmp_path / "report.html").as_uri())
    assert [url for url in asked if not url.startswith("data:")] == [blank.url]
    assert blank.locator("h1").inner_text() == blank.title() == NASTY
    assert tomllib.loads(blank.locator("#model").inner_text())["title"] == NASTY
    assert blank.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4
    assert blank.evaluate("document.documentElement.scrollWidth") <= 375
    assert blank.evaluate("[...document.images].every(image => image.naturalWidth < 1.2 * 375)")  # legible
    assert 2 <= len(re.findall(rb"/Type\s*/Page\b", blank.pdf(format="A4"))) <= 4


def test_the_edge_of_stability_and_the_best_policy(page):
    tab(page, "Stability")
    press(page, "Find the edge")
    expect(page.locator('[data-view="Stability"]')).to_contain_text("Stable while speed > 0.72")
    upload(page, "Open a model file", "gears.toml", orbitq.load("gears").to_toml())
    tab(page, "Policy")
    expect(page.get_by_label("Objective", exact=True)).to_have_value("cost")
    press(page, "Find the policy")
    expect(page.locator('[data-view="Policy"]')).to_contain_text("gear = 4 while orbit >= 16")


def test_a_stress_test(page):
    upload(page, "Open a model file", "storm.toml", orbitq.load("retry_storm", buffer=40).to_toml())
    tab(page, "Stress")
    view = page.locator('[data-view="Stress"]')
    expect(page.get_by_label("Its value then")).to_have_value("2")
    page.get_by_label("Stuck means").fill("backlog > 20")
    page.get_by_label("Verdict at").fill("4")
    press(page, "Run the stress test")
    expect(view).to_contain_text("must be later than its end")
    page.get_by_label("Verdict at").fill("20")
    press(page, "Run the stress test")
    expect(view).to_contain_text("Shock: capacity = 2 for 5")
    expect(view.locator("img").first).to_be_visible()
