"""How a form asks for a part's keys. A part lists its groups of questions as `_form`, beside those keys."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class FormField:
    """A number or a choice that fills one key.

    Attributes:
        key: The key, or `key.inner` in a table or a law, or `measures.name` for a measure of the model.
        name: The parameter that a number becomes.
        usual: The answer that is filled in at first.
        empty: What no answer means. Without it, an answer is needed.
        formula: The key's value, in which `{}` stands for the parameter.
        choices: The key's value for each answer, if this is a choice. None leaves the key out.
    """

    key: str
    name: str
    label: str
    usual: str = ""
    empty: str | None = None
    hint: str = ""
    kind: Literal["positive", "count", "chance"] = "positive"
    formula: str = "{}"
    choices: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class FormGroup:
    """Questions that fill one table, which also gets the `fixed` keys.

    They are shown together with all others of their `group`. With a `switch`, which is `on` or off at first,
    the table is there exactly if that is on. Without one, it is there if any question is answered.
    """

    group: str
    asked: list[FormField]
    switch: str = ""
    on: bool = True
    fixed: Mapping[str, Any] = field(default_factory=dict)


def a_chance(key: str, label: str, usual: str = "", empty: str = "0", name: str = "") -> FormField:
    return FormField(key, name or key, label, usual, empty, "A chance from 0 to 1", "chance")


def one_of(key: str, label: str, choices: Mapping[str, Any]) -> FormField:
    return FormField(key, key, label, next(iter(choices)), choices=choices)
