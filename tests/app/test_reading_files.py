"""How the workbench shows a file's reading, and lets it be corrected, in Chromium."""

from playwright.sync_api import expect

NASTY = "<img src=x onerror=alert(1)> {{ 7 * 7 }}"


def choose(page, view, noun, text):
    page.get_by_role("tab", name=view).click()
    with page.expect_file_chooser() as chooser:
        page.get_by_text(f"Choose a {noun}").click()
    chooser.value.set_files({"name": "export.csv", "mimeType": "text/plain", "buffer": text.encode()})


def column(page, name):
    return page.locator(".cells:visible > div").filter(has=page.get_by_text(name, exact=True))


def pick(page, name, label, option):
    column(page, name).locator(".q-select", has_text=label).click()
    page.get_by_role("option", name=option, exact=True).click()


def test_columns_and_units_are_changed_in_place(page):
    choose(page, "Staffing", "forecast", f"Time,Load,Talk,{NASTY}\n09:00,100,2.5,30\n09:30,100,2.5,30\n")
    expect(page.locator(".message:visible")).to_contain_text("“Read as: Calls”")
    expect(column(page, "Load")).to_contain_text("100")
    pick(page, "Load", "Read as", "Calls")
    expect(column(page, "Talk")).to_contain_text("Handle time")
    pick(page, "Talk", "Unit", "Minutes")
    expect(page.get_by_text("'Talk' in minutes")).to_be_visible()
    pick(page, NASTY, "Read as", "Wrap-up")
    expect(page.locator(".preview:visible")).to_contain_text(f"The handle time is 'Talk' + '{NASTY}'.")
    # 100 calls of 150 + 30 s in half an hour need 14 agents.
    expect(page.get_by_text("Agent hours: 14 ")).to_be_visible()
    page.get_by_role("button", name="Undo changes").locator("visible=true").click()
    expect(page.locator(".message:visible")).to_contain_text("“Read as: Calls”")


def test_a_known_log_is_named_with_its_first_rows(page):
    lines = (
        f'[2026-03-17T09:00:{second:02}.000Z] "GET / HTTP/1.1" 200 - 0 5 31 9 "-"' for second in range(30)
    )
    choose(page, "Fit a log", "log", "\n".join(lines))
    expect(page.locator(".preview:visible")).to_contain_text("Envoy")
    expect(column(page, "duration")).to_contain_text("Milliseconds")
    expect(column(page, "start_time")).to_contain_text("09:00:03")
