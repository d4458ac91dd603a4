"""Plain words for measures, variables and methods, and numbers as a reader would say them."""

import ast
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from orbitq.model.expressions.syntax import parse
from orbitq.result import Result

if TYPE_CHECKING:
    from orbitq.loading import AnyModel

_VARIABLES = {
    "busy": "busy servers",
    "queue": "customers in the queue",
    "orbit": "customers in orbit",
    "in_station": "in service or queue",
    "in_system": "customers in all",
}
_NOT_APPROXIMATIONS = {"exact": "Exact solution", "simulation": "Simulation"}
_MEASURES = {
    "mean_busy": "Servers busy, on average",
    "mean_queue": "Customers in the queue, on average",
    "mean_orbit": "Customers waiting to try again, on average",
    "mean_in_system": "Customers in all, on average",
    "utilization": "Share of time a server is busy",
    "throughput": "Customers served per unit of time",
    "blocking_probability": "Share of first attempts turned away",
    "loss_probability": "Share of customers lost for good",
    "mean_wait": "Average wait, in queue and between tries",
}
_STREAM_MEASURES = {
    "blocking_probability": "Share of first attempts turned away, in the stream “{}”",
    "shut_probability": "Share of time the stream “{}” is shut",
    "switch_rate": "Shuttings and reopenings of the stream “{}” per unit of time",
}


def rounded(value: float, digits: int = 4) -> str:
    """A number to a few digits, with whole thousands written out."""
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value + 0.0:.{digits}g}"


def percent(share: float) -> str:
    """A share to three digits, which reads 100% only if it is."""
    if not math.isfinite(share):
        return rounded(share)
    if 0 < share < 1e-5:
        return "< 0.001%"
    return "> 99.9%" if 0.9995 <= share < 1 - 1e-12 else f"{rounded(100 * share, 3)}%"


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 1]}…"


def method_words(method: str) -> str:
    return _NOT_APPROXIMATIONS.get(method, f"{method.capitalize()} approximation")


def variable_words(result: Result, name: str, twins: Sequence[str] = ()) -> str:
    """An axis label: words for a station's variable, or a chain's with the `twins` that have its law."""
    of_station = {"busy", "queue"} <= result.distributions.keys() <= _VARIABLES.keys()
    return f"{_VARIABLES[name]} ({name})" if of_station else shortened(", ".join([name, *twins]), 36)


def measure_words(model: "AnyModel", name: str) -> str:
    """What a measure means. The model's own measures go by the names that it gave them."""
    if name in model.measures:
        words = name.replace("_", " ")
        return words.capitalize() if len(name) > 3 and name.isascii() and name.islower() else words
    if name.removeprefix("mean_") in getattr(model, "state", ()):
        return f"Average of {name.removeprefix('mean_')}"
    for stream in getattr(model, "arrivals", ()):
        for ending, words in _STREAM_MEASURES.items():
            if stream.name is not None and name == f"{stream.name}_{ending}":
                return words.format(stream.name)
    return _MEASURES.get(name, name)


def is_share(model: "AnyModel", name: str) -> bool:
    """Whether a measure reads best as a percentage."""
    if name not in model.measures:
        return hasattr(model, "arrivals") and (name == "utilization" or name.endswith("_probability"))
    match parse(str(model.measures[name])):
        case ast.Call(func=ast.Name(id="prob" | "wait_within")):
            return True
    return name.endswith("_probability")
