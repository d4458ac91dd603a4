"""Logs that are no tables: lines of a known pattern, W3C logs and JSON. All are taken a stretch at a time."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from io import BytesIO
from typing import Any

import numpy as np
import polars as pl

from orbitq.errors import InputError
from orbitq.limits import require_memory
from orbitq.sheets.delimited import column_names
from orbitq.sheets.export_format import ExportFormat
from orbitq.sheets.sheet import Sheet

Path = tuple[str, ...]

_STRETCH = 2**23  # characters
_VALUE = re.compile(r"\S")
_FIELDS = re.compile(r"^#Fields:[ \t]*(\S.*)", re.MULTILINE)
_MOST_FIELDS, _MOST_DEPTH = 200, 4
_MOST_BRACKETS = 200  # in a line for the native parser, whose stack a deeper nest could overflow


def _by_lines(name: str, text: str, width: int, read: Callable[[pl.Series], pl.DataFrame]) -> Sheet:
    """The table that `read` makes of the lines. One that gives no cell at all is malformed."""
    require_memory(2 * len(text) + 16 * (width + 1) * text.count("\n"), "the table")
    frames, places, start, first = [], [], 0, 1
    while start < len(text):
        stop = text.find("\n", start + _STRETCH) + 1 or len(text)
        lines = pl.Series([text[start:stop].removesuffix("\n")]).str.split("\n")[0]
        used = lines.str.contains(r"^\s*[^\s#]")
        frames.append(read(lines.filter(used)))
        places.append(first + np.flatnonzero(used.to_numpy()))
        start, first = stop, first + len(lines)
    sheet = Sheet(name, pl.concat(frames), np.concatenate(places))
    sound = sheet.frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series().to_numpy()
    if not sound.all():
        sheet.malformed = sheet.lines[~sound].tolist()
        sheet.keep(sound)
    return sheet


def patterned(name: str, text: str, exports: Sequence[ExportFormat]) -> tuple[Sheet, ExportFormat] | None:
    """The table of a log whose lines are those of an export. Of several, that with most fields is taken."""
    top = pl.Series(
        [line[:5000] for line in text[:100_000].split("\n")[:50] if line.strip()], dtype=pl.String
    )
    fitting = [each for each in exports if each.line and top.str.contains(each.line).sum() > len(top) / 2]
    if not fitting:
        return None
    export = max(fitting, key=lambda each: re.compile(each.line).groups)
    width = re.compile(export.line).groups
    sheet = _by_lines(name, text, width, lambda lines: lines.str.extract_groups(export.line).struct.unnest())
    return sheet, export


def from_w3c(name: str, text: str) -> Sheet | None:
    """The table of a log in the W3C extended format, whose `#Fields:` line names the columns."""
    if not (text.startswith("#") and _FIELDS.search(text[:10_000])):
        return None
    first, *others = _FIELDS.finditer(text)
    names = column_names(first[1].split())
    for other in others:
        if other[1].split() != first[1].split():
            line = text.count("\n", 0, other.start()) + 1
            raise InputError(f"line {line}: the fields change. Split the log here, and give one part.")

    def read(lines: pl.Series) -> pl.DataFrame:
        cells = pl.first().str.extract_all(r'"[^"]*"|\S+')
        whole = lines.to_frame().select(pl.when(cells.list.len() == len(names)).then(cells))
        return whole.select(pl.first().list.get(place).alias(each) for place, each in enumerate(names))

    return _by_lines(name, text, len(names), read)


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(\[\s*)?\{\s*"', text[:1000]) or text[:100_000].count('\n{"') > 10)


def from_json(name: str, text: str) -> Sheet:
    """The table in JSON lines, or in the longest list of objects in one JSON document.

    A field within another is named by both, as in `data.time`. Lists are not read.
    """
    sample = text[:300_000].split("\n")[:1000]
    for start in range(0, len(text), len(text) // 200 + 10_000):
        sample += text[start : start + 10_000].split("\n")[1:6]
    records = [record for record in map(_record, sample) if record]
    if (
        len(records) < max(2, len([line for line in sample if line.strip()]) / 4)
        or text[:1000].lstrip()[:1] == "["
    ):
        return _from_document(name, text)
    paths = _paths(records)
    return _by_lines(name, text, len(paths), lambda lines: _json_lines(lines, paths))


def _record(line: str) -> dict[str, Any]:
    try:
        record = json.loads(line, parse_int=str, parse_float=str)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def _leaves(record: dict[str, Any], above: Path = ()) -> Iterator[tuple[Path, str]]:
    for name, value in record.items():
        if isinstance(value, dict) and len(above) < _MOST_DEPTH:
            yield from _leaves(value, (*above, _sound(name)))
        elif isinstance(value, str | bool):
            yield (*above, _sound(name)), _sound(value) if isinstance(value, str) else str(value).lower()


def _sound(text: str) -> str:
    """`text` without the halves of surrogate pairs that JSON allows."""
    return text if text.isascii() else text.encode(errors="replace").decode()


def _paths(records: Sequence[dict[str, Any]]) -> list[Path]:
    paths = dict.fromkeys(path for record in records for path, _ in _leaves(record))
    parents = {path[:depth] for path in paths for depth in range(len(path))}
    named = {".".join(path): path for path in paths if path not in parents}
    if not named:
        raise InputError("the JSON holds no records. Give an object for each call or request, one to a line.")
    return list(named.values())[:_MOST_FIELDS]


def _frame(records: Sequence[dict[str, Any]], paths: list[Path]) -> pl.DataFrame:
    rows = [dict(_leaves(record)) for record in records]
    return pl.DataFrame(
        [pl.Series(".".join(path), [row.get(path) for row in rows], pl.String) for path in paths]
    )


def _schema(paths: list[Path]) -> dict[str, Any]:
    inner: dict[str, list[Path]] = {}
    for path in paths:
        inner.setdefault(path[0], []).append(path[1:])
    return {name: pl.Struct(_schema(rest)) if rest[0] else pl.String for name, rest in inner.items()}


def _json_lines(lines: pl.Series, paths: list[Path]) -> pl.DataFrame:
    """By Polars where it can, and else line by line, so that a damaged line costs only itself."""
    plain = lines.str.contains(r"^\s*\{.*\}\s*$") & (lines.str.count_matches(r"[\[{]") < _MOST_BRACKETS)
    try:
        content = lines.set(~plain, "{}").str.join("\n").cast(pl.Binary)[0]
        nested = pl.read_ndjson(BytesIO(content), schema=_schema(paths))
        columns = []
        for path in paths:
            column = nested.get_column(path[0])
            for name in path[1:]:
                column = column.struct.unnest().get_column(name)
            columns.append(column.alias(".".join(path)))
        if nested.height == len(lines):
            return pl.DataFrame(columns)
    except pl.exceptions.PolarsError:
        pass
    return _frame([_record(line) for line in lines], paths)


def _documents(text: str) -> Iterator[Any]:
    """The JSON values that follow each other. A stream may write them with no line break between."""
    decoder, place = json.JSONDecoder(parse_int=str, parse_float=str), 0
    while start := _VALUE.search(text, place):
        document, place = decoder.raw_decode(text, start.start())
        yield document


def _from_document(name: str, text: str) -> Sheet:
    require_memory(30 * len(text), "the JSON document")
    try:
        document, *more = _documents(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}: is not JSON ({error.msg}). Give one object to a line."
        ) from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply. Give one flat object to a line.") from None
    document = [document, *more] if more else document
    lists = (
        [each for each in document.values() if isinstance(each, list)] if isinstance(document, dict) else []
    )
    found = document if isinstance(document, list) else max(lists, key=len, default=[document])
    records = [each for each in found if isinstance(each, dict)]
    paths = _paths(records)
    require_memory(32 * len(paths) * len(records), "the table")
    return Sheet(name, _frame(records, paths), np.arange(len(records)) + 1)
