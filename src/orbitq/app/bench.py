"""The model that one page works on, and the text that states it."""

import json
import re
import tomllib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from importlib.resources import files
from typing import Any

import orbitq
from orbitq import Chain, Station

_MOST_TRIALS = 8
_FEW = 5  # a whole number below this may well be a rate that was written without a point


def bundled(file: str) -> bytes:
    """A file that comes with orbitq. Its name never comes from a request."""
    return (files("orbitq") / "bundled" / file).read_bytes()


def file_stem(name: str) -> str:
    """A name that is safe at the start of a download's."""
    return re.sub(r"[^\w-]+", "_", name)[:60] or "model"


def typed_value(text: str) -> Any:
    """What is typed in a field: a number, a list, or else an expression."""
    for read in (int, float, json.loads):
        with suppress(ValueError, RecursionError):
            return read(text)
    return text.strip()


def value_as_typed(value: Any) -> str:
    if isinstance(value, tuple):
        return json.dumps(value, ensure_ascii=False).replace("Infinity", '"inf"')
    return str(value)


def slider_range(value: Any, whole: bool) -> tuple[float, float, float] | None:
    """The ends and the step of a slider around a parameter, in round numbers, if it is a plain number."""
    if type(value) not in (int, float) or not (value == 0 or 1e-6 < abs(value) < 1e12):
        return None
    size = Decimal(str(abs(value) or 0.5))
    unit = Decimal(1).scaleb(size.adjusted())
    top = Decimal(1) if 0.5 <= size < 1 else next(unit * k for k in (2, 3, 5, 10, 20) if unit * k >= 2 * size)
    step = Decimal(1).scaleb(top.adjusted() - (2 if top < 3 * Decimal(10) ** top.adjusted() else 1))
    if whole:
        top, step = max(top, Decimal(10)), max(step, Decimal(1))
    low = step if value > 0 else -top if value < 0 else 0
    return float(low), float(top), float(step)


@dataclass(frozen=True)
class Opened:
    """A model, the text that it was read from, and in `counts` its parameters that must be whole numbers."""

    name: str
    model: Station | Chain
    source: str
    counts: frozenset[str]

    def _line(self, text: str, parameter: str) -> re.Match[str] | None:
        """Where a parameter is stated, if that takes one line: its value, and its remark."""
        table = re.search(r"(?m)^\[parameters\]", text)
        pattern = re.compile(rf"(?m)^[ \t]*{re.escape(parameter)}[ \t]*=[ \t]*([^#\n]*[^#\s])[ \t]*(#.*)?$")
        return table and pattern.search(text, table.end())

    def remark(self, parameter: str) -> str:
        """The comment beside a parameter in the file."""
        line = self._line(self.source, parameter)
        return (line[2] or "").lstrip("# ") if line else ""

    def text(self) -> str:
        """The file with the present parameters. Its comments are kept where that can be done."""
        text, present = self.source, self.model.to_toml()
        wanted = tomllib.loads(present).get("parameters", {})
        original = tomllib.loads(text)
        for name, value in wanted.items():
            if value != original["parameters"][name] and (line := self._line(text, name)):
                stated = self._line(present, name)
                text = text[: line.start(1)] + (stated[1] if stated else "") + text[line.end(1) :]
        with suppress(tomllib.TOMLDecodeError):
            if {"parameters": {}, **tomllib.loads(text)} == {**original, "parameters": wanted}:
                return text
        return present


def read(name: str, data: bytes) -> Opened:
    """The model in the bytes of a file."""
    model = orbitq.loads(data)
    try:
        source = data.decode("utf-8-sig").replace("\r\n", "\n")
        tomllib.loads(source)
    except ValueError:
        source = model.to_toml()
    counts = {key for key, value in model.parameters.items() if type(value) is int}
    for key in [key for key in model.parameters if key in counts and model.parameters[key] < _FEW][
        :_MOST_TRIALS
    ]:
        with suppress(orbitq.OrbitqError):
            orbitq.loads(data, **{key: model.parameters[key] + 0.37})
            counts.remove(key)
    return Opened(file_stem(name), model, source, frozenset(counts))


class Bench:
    """Tells the parts of a page when another model is opened, and when a parameter moves."""

    def __init__(self, opened: Opened) -> None:
        self.opened = opened
        self.on_open: list[Callable[[], None]] = []
        self.on_change: list[Callable[[], None]] = []

    @property
    def model(self) -> Station | Chain:
        return self.opened.model

    def open(self, opened: Opened) -> None:
        self.opened = opened
        for listener in self.on_open:
            listener()
        self._changed()

    def set(self, name: str, value: Any) -> None:
        self.opened = replace(self.opened, model=self.model.set(**{name: value}))
        self._changed()

    def _changed(self) -> None:
        for listener in tuple(self.on_change):
            listener()
