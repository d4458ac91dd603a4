"""Plain words for measures, variables and methods."""

import ast
import textwrap
from collections.abc import Mapping, Sequence

from orbitq.model.chain import Chain, expand
from orbitq.model.expressions.syntax import parse
from orbitq.stations.measures import plan_measures
from orbitq.stations.station import Station, lay_out

_NOT_APPROXIMATIONS = {"exact": "Exact solution", "simulation": "Simulation"}


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def method_words(method: str) -> str:
    return _NOT_APPROXIMATIONS.get(method, f"{method.capitalize()} approximation")


def variable_meanings(model: Station | Chain) -> dict[str, str]:
    """What each of a station's built-in variables counts."""
    reported = {} if isinstance(model, Chain) else lay_out(model).frame.reported
    return {name: each.words for name, each in reported.items() if each.words != name}


def variable_words(meanings: Mapping[str, str], name: str, twins: Sequence[str] = ()) -> str:
    """An axis label: a variable's meaning, or else its name with the `twins` that have its law."""
    if name not in meanings:
        return shortened(", ".join([name, *twins]), 36)
    return textwrap.fill(f"{meanings[name]} ({name})", 36, max_lines=3, placeholder="…")


def measure_meanings(model: Station | Chain) -> dict[str, str]:
    """What each measure means. The model's own measures go by the names that it gave them."""
    if isinstance(model, Station):
        meanings = dict(plan_measures(lay_out(model)).meanings)
    else:
        meanings = {f"mean_{axis.name}": f"Average of {axis.name}" for axis in expand(model).axes}
    for name in model.measures:
        words = name.replace("_", " ")
        meanings[name] = words.capitalize() if len(name) > 3 and name.isascii() and name.islower() else words
    return meanings


def measure_groups(model: Station | Chain) -> dict[str, str]:
    """For each class and each station, how the meanings of its measures end, and a heading for them."""
    if isinstance(model, Chain):
        return {}
    frame = lay_out(model).frame
    endings = [frame.whose(*view) for view in frame.views()[1:]]
    return {ending: ending[2].upper() + ending[3:] for ending in endings}


def is_share(model: Station | Chain, name: str) -> bool:
    """Whether a measure reads best as a percentage."""
    if name not in model.measures:
        own = name.removeprefix("mean_") in model.state
        return isinstance(model, Station) and not own and name.endswith(("utilization", "_probability"))
    match parse(str(model.measures[name])):
        case ast.Call(func=ast.Name(id="prob" | "wait_within" | "response_within" | "retries_within")):
            return True
    return name.endswith("_probability")
