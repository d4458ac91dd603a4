"""The base of every object in a model: frozen, validated, and keyed as in the file."""

import json
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, get_args

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    PlainValidator,
    StrictStr,
    ValidationError,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import ErrorDetails

from orbitq.errors import InputError, did_you_mean
from orbitq.limits import current_limits, over_limit


def _entry(lists: int | None, wanted: str) -> Callable[[Any], Any]:
    """A validator for an expression, or numbers in lists `lists` deep (any depth for None)."""

    def plain(value: Any, depth: int = 0) -> Any:
        if depth > current_limits().depth:
            raise over_limit("depth", "a list is nested too deeply")
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, str) or (isinstance(value, int | float) and lists in (None, depth)):
            return value
        if isinstance(value, list | tuple | range) and lists != depth:
            return tuple(plain(item, depth + 1) for item in value)
        raise ValueError(f"must be {wanted}, or an expression in quotes.")

    return lambda value: plain(value)


_NUMBER: dict[str, Any] = {"type": ["number", "string", "boolean"]}
_VECTOR = {"type": ["array", "string"], "items": _NUMBER}
_MATRIX = {"type": ["array", "string"], "items": _VECTOR}
_ANY_SHAPE = {"type": ["number", "string", "boolean", "array"]}

Number = Annotated[Any, PlainValidator(_entry(0, "a number")), WithJsonSchema(_NUMBER)]
Vector = Annotated[Any, PlainValidator(_entry(1, "a list such as [0.5, 0.5]")), WithJsonSchema(_VECTOR)]
Matrix = Annotated[Any, PlainValidator(_entry(2, "rows such as [[-1, 1], [2, -2]]")), WithJsonSchema(_MATRIX)]
Constant = Annotated[Any, PlainValidator(_entry(None, "a number or a list")), WithJsonSchema(_ANY_SHAPE)]
Text = StrictStr


def _route(value: Any) -> Any:
    if isinstance(value, Mapping) and all(isinstance(name, str) for name in value):
        return {name: _entry(0, "a table of numbers")(chance) for name, chance in value.items()}
    if isinstance(value, str):
        return value
    raise ValueError("must be a station's name in quotes, or chances by name, such as { a = 0.3, b = 0.7 }.")


_ROUTE = {"type": ["string", "object"], "additionalProperties": _NUMBER}
Route = Annotated[Any, PlainValidator(_route), WithJsonSchema(_ROUTE)]


if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _Checked(ModelMetaclass):
    """Makes a part that is built in Python fail as a file would. Nested parts do not pass through here."""

    def __call__(cls: Any, /, **keys: Any) -> Any:
        return cls._from_keys(keys)


class Section(BaseModel, metaclass=_Checked):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        defer_build=True,
        validate_by_name=True,
        serialize_by_alias=True,
        ser_json_inf_nan="constants",  # or an infinite count would come back as null, and so as the default
    )

    @model_validator(mode="before")
    @classmethod
    def _without_none(cls, keys: Any) -> Any:
        """A key that is None counts as left out."""
        if not isinstance(keys, Mapping):
            return keys
        known = {*cls.model_fields, *keys_of(cls)}
        return {key: value for key, value in keys.items() if value is not None or key not in known}

    @classmethod
    def _from_keys(cls, keys: Mapping[str, Any]) -> Any:
        try:
            part = cls.model_validate(keys)
        except ValidationError as invalid:
            # A misspelt key also shows as a missing one, and the misspelling is the better clue.
            errors = sorted(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
            raise InputError(_explain(cls, errors[0])) from None
        part._check()
        return part

    def _check(self) -> None:
        """Raise if the values are wrong, as far as can be told from this part alone."""

    def _keys(self) -> dict[str, Any]:
        """The keys that were given, as plain data."""
        fields = type(self).model_fields
        given = [name for name in fields if name in self.model_fields_set or name == "law"]
        pairs = ((fields[name].alias or name, _plain(getattr(self, name))) for name in given)
        return {key: value for key, value in pairs if value is not None}

    def __repr_args__(self) -> Any:
        return [(name, value) for name, value in super().__repr_args__() if name in self.model_fields_set]


def _plain(value: Any) -> Any:
    if isinstance(value, Section):
        return value._keys()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, tuple) else value


def _parts_in(annotation: Any) -> list[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [part for argument in get_args(annotation) for part in _parts_in(argument)]


def keys_of(part: type[Section]) -> dict[str, Any]:
    """The annotation of each of the part's keys."""
    return {field.alias or name: field.annotation for name, field in part.model_fields.items()}


def _follow(
    root: type[Section], steps: tuple[int | str, ...]
) -> tuple[str, list[type[Section]], type[Section]]:
    """The key that a validation error is at, the parts that may stand there, and the part that holds it."""
    key, parts, holder, in_table = "", [root], root, False
    for step in steps:
        if isinstance(step, int):
            key += f"[{step + 1}]"
        elif (
            step in ("table", "name") and key.endswith(".orbit") and not in_table
        ):  # which of two forms it has
            continue
        elif len(parts) > 1:
            parts = [part for part in parts if part.model_fields["law"].default == step]
        else:
            key += f".{step}" if key else step
            if parts and not in_table:
                holder = parts[0]
                annotation = keys_of(holder).get(step)
                parts, in_table = _parts_in(annotation), getattr(annotation, "__origin__", None) is dict
            else:
                in_table = False
    return key, parts, holder


def _explain(root: type[Section], error: ErrorDetails) -> str:
    key, parts, holder = _follow(root, error["loc"])
    last = key.rsplit(".", 1)[-1]
    laws = [part.model_fields["law"].default for part in parts if "law" in part.model_fields]
    match error["type"]:
        case "extra_forbidden":
            problem = f"unknown key. {did_you_mean(last, keys_of(holder))}"
        case "missing":
            problem = f"this key is missing. Add it: {holder.model_fields[last].description or last}"
        case "union_tag_invalid":
            name = str(error["ctx"]["tag"])
            problem = f"there is no law {json.dumps(name[:80])}. {did_you_mean(name, laws)}"
        case _ if laws:
            problem = 'must be a law, such as { law = "exponential", mean = 1 }.'
        case "value_error":
            problem = str(error["ctx"]["error"])
        case "tuple_type" if parts:
            problem = f"must be a list of tables. Write [[{last}]], with double brackets."
        case "tuple_type":
            problem = 'must be a list, such as ["a", "b"].'
        case "model_type" | "dict_type":
            example = f" with the keys {', '.join(keys_of(parts[0]))}" if parts else " of name = value"
            problem = f"must be one table{example}."
        case "literal_error":
            problem = f"must be {error['ctx']['expected'].replace(chr(39), chr(34))}."
        case "string_type":
            problem = "must be text in quotes."
        case _:
            problem = f"{error['msg']}."
    return f"{key}: {problem}" if key else problem
