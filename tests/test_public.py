"""The public names, arguments and flags, which may grow but never change.

`data/public.txt` has a line for each. To pin additions, run this file as a script.
"""

import inspect
from pathlib import Path

import typer

import orbitq
import orbitq.formulas
from orbitq.cli.main import app

PINNED = Path(__file__).parent / "data" / "public.txt"
ROOT = Path(__file__).parents[1]


def described(name, thing):
    yield name
    if hasattr(thing, "model_fields"):
        yield from (f"{name}({key})" for key in thing.model_fields)
    elif inspect.isfunction(thing) or thing in (orbitq.Limits, orbitq.Estimate):
        for place, argument in enumerate(inspect.signature(thing).parameters.values()):
            position = "" if argument.kind is argument.KEYWORD_ONLY else f"{place}: "
            yield f"{name}({position}{argument.name}{'' if argument.default is argument.empty else '=...'})"
    if inspect.isclass(thing):
        ours = [vars(base) for base in thing.__mro__ if base.__module__.startswith("orbitq")]
        members = {key for each in ours for key in each} | set(getattr(thing, "__dataclass_fields__", ()))
        yield from (f"{name}.{key}" for key in members if not key.startswith(("_", "model_")))


def surface():
    for module in (orbitq, orbitq.formulas):
        for name in module.__all__:
            yield from described(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in typer.main.get_command(app).commands.items():
        yield f"orbitq {name}"
        yield from (
            f"orbitq {name} {flag}"
            for each in command.params
            for flag in (*each.opts, *each.secondary_opts)
            if flag[0] == "-"
        )


def test_nothing_public_has_changed_or_been_added_unpinned():
    pinned, present = set(PINNED.read_text().splitlines()), set(surface())
    assert not pinned - present, "released programs may use these"
    assert not present - pinned, "these would be public for good; if that is meant, pin them"


def test_every_name_and_flag_is_in_the_docs():
    docs = "".join(page.read_text("utf-8") for page in (ROOT / "docs").rglob("*.md"))
    flags = {line.split()[-1] for line in surface() if line.startswith("orbitq ")}
    assert not [name for name in (*orbitq.__all__, *orbitq.formulas.__all__, *flags) if name not in docs]


def test_type_checkers_see_the_lazy_names():
    source = Path(orbitq.__file__).read_text()
    assert all(f"import {name} as {name}" in source for name in orbitq.__all__)


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted({*PINNED.read_text().splitlines(), *surface()})))
