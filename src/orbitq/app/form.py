"""The questions from which a station is built. Each answer becomes a parameter, and so gets a slider."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from orbitq import Arrivals, Exponential, InputError, Moments, Negative, Orbit, Queue, Servers, Station
from orbitq.app.bench import typed_value


@dataclass(frozen=True)
class Question:
    """`empty` says what no answer means; without it, an answer is needed."""

    label: str
    usual: str = ""
    empty: str | None = None
    hint: str = ""
    kind: str = "positive"


_CHANCE = "A chance from 0 to 1"
QUESTIONS = {
    "station": {
        "arrival_rate": Question("Arrival rate", "3", hint="Customers per unit of time"),
        "servers": Question("Servers", "14", hint="Agents, lines or workers", kind="count"),
        "mean_service": Question("Mean service time", "4", hint="In the same unit of time"),
        "service_scv": Question("Variability of service", empty="1", hint="Variance / mean²"),
        "feedback": Question("Need service again", empty="0", hint=_CHANCE, kind="chance"),
        "removal_rate": Question("Removal rate", empty="none", hint="Services cut short"),
    },
    "queue": {
        "places": Question("Waiting places", empty="unlimited", kind="count"),
        "mean_patience": Question("Mean patience", "5", empty="never hang up"),
        "target_wait": Question("Target wait", empty="none", hint="Adds a service level"),
    },
    "orbit": {
        "mean_retry_time": Question("Mean time to a retry", "10"),
        "after_block": Question("Retry if turned away", empty="1", hint=_CHANCE, kind="chance"),
        "after_retry": Question("Retry after a failed retry", empty="1", hint=_CHANCE, kind="chance"),
        "after_abandon": Question("Retry after hanging up", "0.5", empty="0", hint=_CHANCE, kind="chance"),
        "after_service": Question("Return after service", empty="0", hint=_CHANCE, kind="chance"),
    },
}


def _number(question: Question, text: str) -> float:
    value = typed_value(text)
    is_number = type(value) in (int, float) and 0 <= value < 1e15
    wanted, fits = {
        "positive": ("a number above 0, such as 2.5", is_number and value > 0),
        "count": ("a whole number", is_number and value % 1 == 0),
        "chance": ("a chance from 0 to 1, such as 0.25", is_number and value <= 1),
    }[question.kind]
    if not fits:
        raise InputError(f"“{question.label}” must be {wanted}.")
    return int(value) if question.kind == "count" else float(value)


def build_station(title: str, answers: Mapping[str, Mapping[str, str]]) -> Station:
    """The station for the answers to each part's questions. A part that is not in `answers` is absent."""
    values = {
        key: _number(question, answers[part][key])
        for part in answers
        for key, question in QUESTIONS[part].items()
        if answers[part][key].strip() or question.empty is None
    }

    def given(**keys: str) -> dict[str, Any]:
        return {key: parameter for key, parameter in keys.items() if parameter in values}

    varied = "service_scv" in values
    service = Moments(mean="mean_service", scv="service_scv") if varied else Exponential(mean="mean_service")
    parts: dict[str, Any] = {}
    if "queue" in answers:
        patience = Exponential(mean="mean_patience") if "mean_patience" in values else None
        parts["queue"] = Queue(patience=patience, **given(capacity="places"))
    if "orbit" in answers:
        chances = {key: key for key in QUESTIONS["orbit"] if key.startswith("after")}
        parts["orbit"] = Orbit(retrial_rate="1 / mean_retry_time", **given(**chances))
    if "removal_rate" in values:
        parts["negative"] = Negative(rate="removal_rate")
    if "target_wait" in values:
        parts["measures"] = {"answered_in_time": "wait_within(target_wait)"}
    return Station(
        title=title,
        parameters=values,
        arrivals=(Arrivals(rate="arrival_rate"),),
        servers=Servers(count="servers", service=service, **given(feedback="feedback")),
        **parts,
    )
