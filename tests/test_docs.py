"""Every example in the README and the docs runs, and prints what the page shows.

A page runs top to bottom in an empty folder. A `toml` block that starts with `# name.toml`, or a block whose
fence names a file, is saved. In a `console` block each `$ orbitq ...` is run, and the lines below it must
appear in its output (`...` skips lines, and a last line `[exit N]` states a failure). `python` blocks share
one namespace, and are doctests if they hold `>>>`.
"""

import doctest
import math
import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```$", re.M | re.S)
NUMBER = re.compile(r"(-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?)")
VARIES = re.compile(r"-?\d[\d.]*e-(?:09|[1-9]\d+)\b|\b\d[\d.]* ?(?:ms|µs|s)\b")  # rounding errors and times


def same_line(shown, printed):
    shown, printed = (
        NUMBER.split(" ".join(re.sub("-{2,}", "--", VARIES.sub("0", line)).split()))
        for line in (shown, printed)
    )
    numbers = zip(shown[1::2], printed[1::2], strict=False)
    return shown[::2] == printed[::2] and all(
        math.isclose(float(a.replace(",", "")), float(b.replace(",", "")), rel_tol=2e-3, abs_tol=1e-8)
        for a, b in numbers
    )


def matches(shown, printed):
    if not shown:
        return not printed
    if shown[0].strip() == "...":
        return any(matches(shown[1:], printed[skip:]) for skip in range(len(printed) + 1))
    return bool(printed) and same_line(shown[0], printed[0]) and matches(shown[1:], printed[1:])


def run_console(block, run):
    for example in re.split(r"^\$ ", block.replace("\\\n", ""), flags=re.M)[1:]:
        command, *shown = filter(str.strip, example.splitlines())
        program, *arguments = shlex.split(command, comments=True)
        failure = re.fullmatch(r"\[exit (\d+)\]", shown[-1]) if shown else None
        shown = shown[:-1] if failure else shown
        if program == "cat":
            printed = Path(*arguments).read_text("utf-8")
        else:
            assert program == "orbitq", command
            outcome = run(*arguments)
            assert outcome.status == (int(failure[1]) if failure else 0), f"{command}\n{outcome.err}"
            shows_warnings = any(line.startswith("warning:") for line in shown)
            said = [line for line in outcome.err.splitlines() if line.startswith(("warning:", "error:"))]
            printed = "\n".join([*(said if failure or shows_warnings else []), outcome.out])
        assert not shown or matches(shown, list(filter(str.strip, printed.splitlines()))), (
            f"{command}\n{printed}"
        )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_run(page, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, name, block in BLOCK.findall(page.read_text("utf-8")):
        if language == "toml" and (heading := re.match(r"# (\S+\.toml)\n", block)):
            name = heading[1]
        if name:
            Path(name).write_text(block, "utf-8")
        elif language == "console":
            run_console(block, run)
        elif language == "python" and ">>>" in block:
            report = []
            test = doctest.DocTestParser().get_doctest(block, namespace, page.name, str(page), 0)
            runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
            assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)
            namespace = test.globs
        elif language == "python":
            exec(compile(block, str(page), "exec"), namespace)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(
            r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", BLOCK.sub("", page.read_text("utf-8"))
        ):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.M) if anchor else []
            anchors = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert not anchor or anchor in anchors, f"{page.name} links to {target}#{anchor}"
