"""Model files, and the bundled examples."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from orbitq.errors import InputError, did_you_mean, located
from orbitq.files import PathLike, decode, read_bytes
from orbitq.limits import current_limits, over_limit
from orbitq.model.base import Model, replaced
from orbitq.model.chain import Chain
from orbitq.model.sections import keys_of
from orbitq.stations.station import Station

AnyModel = Station | Chain

BUNDLED = Path(__file__).parent / "bundled"


SAMPLES = {
    "sample_log": "A simulated call log, for fit",
    "sample_center": "A simulated call log with agents and types, for fit and backtest",
    "sample_forecast": "A day's forecast by half-hour, for staff",
    "sample_shifts": "Six kinds of shift, for staff --shifts",
}


def examples() -> dict[str, str]:
    """The bundled examples.

    Returns:
        The title of each, by the name that `load` takes.

    Examples:
        >>> orbitq.examples()["call_center"]
        'Five operators, no hold queue, callers redial'
    """
    return {name: tomllib.loads(path.read_text("utf-8"))["title"] for name, path in _bundled().items()}


def _bundled() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUNDLED.glob("*.toml"))}


def example_path(name: str) -> Path:
    """The file of a bundled example, or of one of the `SAMPLES`."""
    bundled = _bundled() | {sample: BUNDLED / f"{sample}.csv" for sample in SAMPLES}
    if name not in bundled:
        raise InputError(f"there is no example '{name}'. {did_you_mean(name, bundled)}")
    return bundled[name]


def model_path(source: PathLike) -> Path:
    """The file that `source` means: itself, or else the bundled example of that name."""
    if os.path.exists(source) and not os.path.isdir(source):
        return Path(source)
    bundled = _bundled()
    if str(source) in bundled:
        return bundled[str(source)]
    if os.path.isdir(source):
        raise InputError(f"{source}: is a folder. Name a model file in it.")
    nearby = map(str, Path(source).parent.glob("*.toml")) if os.path.isdir(Path(source).parent) else ()
    advice = did_you_mean(str(source), [*nearby, *bundled])
    raise InputError(f"{source}: there is no such file or bundled example. {advice}")


def load(source: PathLike, /, **parameters: Any) -> Station | Chain:
    """The model in a file, or the bundled example of that name, with `parameters` replaced.

    Args:
        source: The path of a model file, or a name that `examples` lists.
        **parameters: Values that replace the model's parameters: numbers, lists or expressions.

    Returns:
        A station or a chain, as the file states.

    Examples:
        >>> orbitq.load("call_center", speed=1.5).parameters
        {'speed': 1.5, 'crowd': 20}
    """
    data = read_bytes(model_path(source), current_limits().file_size + 1)
    return read_model(data, str(source), parameters)


def loads(text: str | bytes, /, **parameters: Any) -> Station | Chain:
    """The model that the text of a model file states, with `parameters` replaced.

    Args:
        text: The TOML, as text or as the bytes of a file.
        **parameters: Values that replace the model's parameters: numbers, lists or expressions.

    Returns:
        A station or a chain, as the text states.

    Examples:
        >>> text = orbitq.load("call_center").to_toml()
        >>> orbitq.loads(text, crowd=30).parameters["crowd"]
        30
    """
    return read_model(text.encode(errors="replace") if isinstance(text, str) else text, None, parameters)


def as_model(model: Station | Chain | PathLike) -> Station | Chain:
    """`model` itself, or the model in the file or example that it names."""
    if isinstance(model, Station | Chain):
        return model
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"a model must be a Station, a Chain or a file's name, not {type(model).__name__}.")
    return load(model)


def read_model(data: bytes, source: str | None, parameters: Mapping[str, Any]) -> Station | Chain:
    """The model in the bytes of a file, which errors call `source`."""
    with located(source):
        if len(data) > current_limits().file_size:
            raise over_limit("file_size", "the file has too many bytes")
        text, warning = decode(data)
        keys = parse_toml(text)
        version = keys.get("format", 1)
        if type(version) is not int or version != 1:
            raise InputError(f"format: this orbitq reads format 1, not {version!r}. Correct it, or upgrade.")
        if parameters and isinstance(stated := keys.get("parameters", {}), dict):
            keys["parameters"] = replaced(stated, parameters)
        model: Station | Chain = _kind(keys)._from_keys(keys)
    model._source = source
    model._warnings = (warning,) if warning and not str(keys).isascii() else ()
    return model


def parse_toml(text: str) -> dict[str, Any]:
    """The data in a TOML text."""
    if re.search(rf"(?:\.[\w\"' -]++){{{current_limits().depth}}}", text):
        raise over_limit("depth", "a dotted key is nested too deeply")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise over_limit("depth", "a list or table is nested too deeply") from None
    except ValueError as error:
        if "\xa0" in text:  # no-break spaces, as in text copied from a page
            return parse_toml(text.replace("\xa0", " "))
        line = re.search(r"at line (\d+)", str(error))
        shown = text.split("\n")[int(line[1]) - 1].strip() if line else ""
        raise InputError(
            f"not valid TOML: {error}{f': {shown[:80]!r}' * bool(shown)}. {_advice(shown)}"
        ) from None


def _advice(line: str) -> str:
    if line.startswith("```"):
        return "Remove the lines of backticks."
    if re.search("[“”‘’]", line):
        return 'Use straight quotes (").'
    if re.search(r"=\s*-?\d+,\d+\s*(#|$)", line):
        return "Write decimals with a point."
    if re.search(r"[=\[,]\s*-?\.\d", line):
        return "Write 0.5, not .5."
    return 'Put expressions and text in quotes, as in rate = "2 * load", and state each key once.'


def _kind(keys: Mapping[str, Any]) -> type[Station] | type[Chain]:
    station, chain = keys_of(Station), keys_of(Chain)
    for key in keys:
        if key not in station and key not in chain:
            raise InputError(f"{key}: unknown key. {did_you_mean(key, [*station, *chain])}")
    if not any(key not in Model.model_fields for key in keys):
        raise InputError("states no model. Give [[arrivals]] and [servers], or [state] and [[event]].")
    return Station if any(key not in chain for key in keys) else Chain


def parse_value(text: str) -> Any:
    """A parameter's value as typed on a command line: TOML if it is, else an expression."""
    try:
        return parse_toml(f"value = {text}")["value"]
    except InputError:
        return text
