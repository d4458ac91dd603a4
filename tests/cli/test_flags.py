"""What the commands have in common: their help, and their care for the files that they read."""

import shlex

import pytest
import typer

from orbitq.cli.main import app
from orbitq.methods import METHODS
from orbitq.papers.reproducing import PAPERS

COMMANDS = typer.main.get_command(app).commands


def test_every_command_has_a_whole_line_in_the_help(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    sections = [part.splitlines()[1:] for part in run("--help").out.split("\n\n")[3:-2]]
    assert max(map(len, sections)) <= 4
    listed = [line.split()[0] for lines in sections for line in lines]
    assert listed == [command.name for command in app.registered_commands]


@pytest.mark.parametrize("name", COMMANDS)
def test_the_help_of_a_command_has_all_its_flags_and_an_example_that_it_takes(run, name):
    command = COMMANDS[name]
    text, _, example = run(name, "--help").out.partition("Example:")
    assert {flag for each in command.params for flag in each.opts if flag[0] == "-"} <= set(text.split())
    program, called, *arguments = shlex.split(example.removesuffix("> model.schema.json\n"))
    assert (program, called, command.make_context(name, arguments).args) == ("orbitq", name, [])


@pytest.mark.parametrize(
    "arguments", [("transient", "--until", 1, "--out"), ("simulate", "--horizon", 1, "--log")]
)
def test_a_schedule_is_not_written_over(run, tmp_path, arguments):
    (day := tmp_path / "day.csv").write_text(text := "time,speed\n0,1\n")
    command, *flags = arguments
    ran = run(command, "call_center", "--schedule", day, *flags, day)
    assert (ran.status, day.read_text()) == (2, text)
    assert "is the file being read" in ran.err


def test_simulate_says_where_a_steady_start_is_taken(run):
    ran = run("simulate", "call_center", "--start", "steady")
    assert ran.status == 2
    assert "`transient`" in ran.err


@pytest.mark.parametrize(("command", "names"), [("solve", METHODS), ("reproduce", PAPERS)])
def test_the_help_lists_every_choice(run, command, names):
    """The help spells them out, since it must not load the library."""
    text = "".join(run(command, "--help").out.split())
    assert [name for name in names if name not in text] == []
