"""A station from the answers to its parts' questions. Each number becomes a parameter, with a slider."""

from collections.abc import Mapping
from typing import Any, get_args, get_origin

from orbitq import InputError, Station
from orbitq.app.bench import typed_value
from orbitq.stations.questions import FormField, FormGroup

# Each table of a station that a form can fill, with its questions. Those that are on at first come first.
_TABLES: list[tuple[str, FormGroup]] = sorted(
    (
        (table, questions)
        for table, field in Station.model_fields.items()
        for section in get_args(field.annotation)
        for questions in getattr(section, "_form", ())
    ),
    key=lambda pair: not pair[1].on,
)
QUESTIONS = {
    group: {question.name: question for _, each in _TABLES if each.group == group for question in each.asked}
    for group in (each.group for _, each in _TABLES)
}
SWITCHES = {each.group: (each.switch, each.on) for _, each in _TABLES if each.switch}


def _number(question: FormField, text: str) -> float:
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
    """The station for the answers to each group of questions. A group that is not in `answers` is off."""
    model: dict[str, Any] = {"title": title, "parameters": {}}
    for table, questions in _TABLES:
        if questions.group not in answers:
            continue
        keys = dict(questions.fixed)
        for question in questions.asked:
            _fill(model, keys, question, answers[questions.group].get(question.name, ""))
        if keys or questions.switch:
            repeats = get_origin(Station.model_fields[table].annotation) is tuple
            model[table] = [*model.get(table, ()), keys] if repeats else keys
    return Station(**model)


def _fill(model: dict[str, Any], keys: dict[str, Any], question: FormField, answer: str) -> None:
    """Put one answer among the `keys` of its table, and the parameters of the `model`."""
    if question.choices:
        value = question.choices[answer or question.usual]
    elif answer.strip() or question.empty is None:
        model["parameters"][question.name] = _number(question, answer)
        value = question.formula.format(question.name)
    else:
        value = None
    if value is None:
        return
    key, _, inner = question.key.partition(".")
    if key == "measures":
        model.setdefault(key, {})[inner] = value
    elif inner not in ("", "mean", "scv"):
        keys.setdefault(key, {})[inner] = value
    elif inner:
        law = keys.setdefault(key, {"law": "exponential"})
        law |= {inner: value, "law": "moments"} if inner == "scv" else {inner: value}
    else:
        keys[key] = value
