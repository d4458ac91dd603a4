"""A chain as a diagram and as a table.

The diagram has a column for each variable or array and a row for each event, marked where the event changes
it. An arrow joins a variable that an event lowers to one that it raises.
"""

import math
import re
from typing import Any

from orbitq.model.chain import Chain, Event, expand
from orbitq.model.writing import toml_value
from orbitq.present.sketch import Sketch
from orbitq.present.tables import Table
from orbitq.present.words import shortened

_MOST_VARIABLES = 8
_MOST_EVENTS = 30
_ROW = 32
_LETTER = 7.6  # the width of an average letter
_MARGIN = 150


def written(source: Any) -> str:
    """An entry of a model as its author wrote it, less the quotes."""
    return source if isinstance(source, str) else toml_value(source)


def _event_name(event: Event, place: int) -> str:
    return event.name or f"event {place + 1}"


def _variable_of(target: str) -> str:
    """The name of a variable, or of the array that it is an item of."""
    return target.partition("[")[0].strip()


def _change(name: str, source: Any) -> str:
    step = re.fullmatch(rf"\s*{re.escape(name)}\s*([+-])\s*([\w.]+)\s*", written(source))
    return f"{step[1].replace('-', '−')}{step[2]}" if step else f"= {written(source)}"


def chain_sketch(chain: Chain) -> Sketch:
    arrays = {_variable_of(axis.name): axis for axis in expand(chain).axes}  # each by its last item
    axes, events = list(arrays.values())[:_MOST_VARIABLES], chain.event[:_MOST_EVENTS]
    column = min(220, max(112, 570 // len(axes)))
    letters = int((column - 30) / _LETTER)
    sketch = Sketch("The chain's variables, and how each event changes them", _MARGIN + column * len(axes))
    middles = {_variable_of(axis.name): _MARGIN + column * (place + 0.5) for place, axis in enumerate(axes)}
    for axis in axes:
        span = f"{axis.low:,} and up" if math.isinf(axis.high) else f"{axis.low:,} to {axis.high:,.0f}"
        x, name = middles[_variable_of(axis.name)], axis.name.replace("[", "[0..")
        sketch.card(x - column / 2 + 6, 0, column - 12, 50, "main", shortened(name, letters), span)
        sketch.line("plain", (x, 25), (x, 40 + _ROW * len(events)), arrow=False)
    for place, event in enumerate(events):
        y = 52 + _ROW * place
        sketch.label(0, y, shortened(_event_name(event, place), 17), anchor="start", style="name")
        sketch.line("plain", (0, y + _ROW / 2), (sketch.width, y + _ROW / 2), arrow=False)
        changes: dict[float, list[str]] = {}
        for target, source in event.then.items():
            if _variable_of(target) in middles:
                changes.setdefault(middles[_variable_of(target)], []).append(_change(target, source))
        _draw_changes(sketch, y, {x: shortened(", ".join(texts), letters) for x, texts in changes.items()})
        if not event.then:
            sketch.box(_MARGIN + column / 2 - 54, y, 108, 22, "plain")
            sketch.label(_MARGIN + column / 2, y, "no change")
    if len(axes) < len(chain.state) or len(events) < len(chain.event):
        shown = f"{len(axes)} of {len(chain.state)} variables and {len(events)} of {len(chain.event)} events"
        sketch.label(0, sketch.bottom + 16, f"Shown: {shown}.", anchor="start")
    return sketch


def _draw_changes(sketch: Sketch, y: float, changes: dict[float, str]) -> None:
    halves = {x: 10 + _LETTER * len(text) / 2 for x, text in changes.items()}
    for x, text in changes.items():
        sketch.box(
            x - halves[x],
            y,
            2 * halves[x],
            22,
            "back" if text[0] == "−" else "main" if text[0] == "+" else "plain",
        )
        sketch.label(x, y, text, style="mark")
    lowered, raised = ([x for x, text in changes.items() if text[0] == sign] for sign in "−+")
    if len(lowered) == len(raised) == 1:
        [start], [end] = lowered, raised
        toward = math.copysign(1, end - start)
        sketch.line("main", (start + toward * halves[start], y), (end - toward * halves[end], y))


def events_table(chain: Chain) -> Table:
    """Each event's guard, rate and effect, with the definitions that they use below."""
    rows = []
    for place, event in enumerate(chain.event):
        loops = [f"for {name} in {written(source)}" for name, source in event.for_.items()]
        when = ", ".join(loops + [written(event.when)] * (event.when is not True)) or "always"
        then = ", ".join(f"{name} = {written(source)}" for name, source in event.then.items())
        rows.append((_event_name(event, place), when, written(event.rate), then or "no change"))
    definitions = [f"{name} = {written(source)}" for name, source in chain.define.items()]
    return Table("", ("Event", "When", "Rate", "Then"), rows, below=definitions, labels=4)
