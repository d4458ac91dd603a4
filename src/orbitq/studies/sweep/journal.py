"""The record from which a sweep that was stopped goes on.

It lies beside the output as NAME.resume until the sweep is done. Its first line says which sweep it belongs
to, and each further line holds one point's outcome, all as JSON. A line that was cut short does not count.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from orbitq.errors import InputError, LimitError
from orbitq.files import append_file, read_bytes, write_file
from orbitq.loading import AnyModel
from orbitq.studies.method import Method
from orbitq.studies.points import PointOutcome
from orbitq.version import __version__


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


class Journal:
    """The journal of the sweep that writes `out`, opened or begun.

    Attributes:
        outcomes: Those that an earlier run of the same sweep finished, by position.
        method: The method, with that run's seed if there was one.
    """

    def __init__(self, out: Path, model: AnyModel, ranges: Mapping[str, list[Any]], method: Method) -> None:
        if out.exists() and not out.is_file():
            raise InputError(f"cannot write {out}: it is not an ordinary file. Give the name of a file.")
        self.path = out.with_name(f"{out.name}.resume")
        self.outcomes: dict[int, PointOutcome] = {}
        identity = {
            "model": _digest(model.to_toml()),
            "grid": _digest(repr(ranges)),
            "method or its options": _digest(repr(replace(method, seed=None))),
            "version of orbitq": __version__,
        }
        self.method = method.seeded()
        if self.path.is_file():
            self._resume(identity, method, out)
        heading = json.dumps({**identity, "seed": self.method.seed})
        write_file(self.path, f"{heading}\n{_lines(self.outcomes.items())}")

    def _resume(self, identity: dict[str, str], method: Method, out: Path) -> None:
        first, *lines = read_bytes(self.path).split(b"\n")
        try:
            heading = json.loads(first)
            changed = [key for key, value in identity.items() if heading[key] != value]
            changed += ["seed"] * (method.seed not in (None, heading["seed"]))
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.path}: is not the record of a sweep. Delete it to start again."
            ) from None
        if changed:
            raise InputError(
                f"cannot resume the unfinished sweep in {out}: the {changed[0]} has changed since it began. "
                f"Undo the change, write to another file, or delete {self.path} to start again."
            )
        self.method = replace(method, seed=heading["seed"])
        for line in lines:
            try:
                place, fields = json.loads(line)
                outcome = PointOutcome(**fields)
            except (ValueError, TypeError):
                continue
            if type(place) is int and outcome.refusal != LimitError.__name__:  # the limits may be wider now
                self.outcomes[place] = outcome

    def add(self, outcomes: Iterable[tuple[int, PointOutcome]]) -> None:
        append_file(self.path, _lines(outcomes))

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)


def _lines(outcomes: Iterable[tuple[int, PointOutcome]]) -> str:
    return "".join(json.dumps([place, vars(outcome)]) + "\n" for place, outcome in outcomes)
