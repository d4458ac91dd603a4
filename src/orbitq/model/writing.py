"""Plain data as the text of a model file."""

import json
import re
from collections.abc import Mapping
from typing import Any


def to_toml(document: Mapping[str, Any]) -> str:
    """Top-level tables and a network's stations under their own headings, and everything deeper inline."""
    head: list[str] = []
    sections: list[list[str]] = []
    for key, value in document.items():
        if key == "stations" and isinstance(value, dict) and _are_tables(list(value.values())):
            sections.extend([f"[{key}.{_key(name)}]", *_pairs(table)] for name, table in value.items())
        elif isinstance(value, dict):
            sections.append([f"[{key}]", *_pairs(value)])
        elif isinstance(value, list) and _are_tables(value):
            sections.extend([f"[[{key}]]", *_pairs(table)] for table in value)
        else:
            head.extend(_pairs({key: value}))
    return "\n\n".join("\n".join(lines) for lines in [head, *sections] if lines) + "\n"


def toml_value(value: Any) -> str:
    """A number, text, list or table on one line."""
    if isinstance(value, dict):
        return f"{{ {', '.join(_pairs(value))} }}" if value else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return repr(float(value) if isinstance(value, float) else int(value))


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{_key(key)} = {toml_value(value)}" for key, value in table.items()]


def _key(key: str) -> str:
    return key if re.fullmatch("[A-Za-z0-9_-]+", key) else toml_value(key)


def _are_tables(items: list[Any]) -> bool:
    return bool(items) and all(isinstance(item, dict) for item in items)
