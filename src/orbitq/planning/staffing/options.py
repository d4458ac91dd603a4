"""The arguments of `staff` that state its goal and how callers behave, checked and turned into numbers."""

import math
import re
from dataclasses import dataclass
from typing import Any

from orbitq.errors import InputError
from orbitq.planning.staffing.goals import Goal
from orbitq.planning.staffing.models.summary import Summary
from orbitq.sheets.values import seconds, share

_MOST_AT_ONCE = 100
_SHORTEST, _LONGEST = 15, 10_000  # seconds


@dataclass(frozen=True)
class Habits:
    """How callers behave, in seconds. With an `abandon_rate`, their patience is yet to be found from it.

    `away` is the mean time for which a call keeps its agent beyond its handle time.
    """

    patience: float | None
    redial: float
    delay: float | None
    away: float = 0.0
    abandon_rate: float = 0.0
    observed_wait: float | None = None


def optional_time(flag: str, value: Any) -> float | None:
    return None if value is None else seconds(flag, value)


def doubtful_times(given: dict[str, Any]) -> list[str]:
    """Warnings for the flags whose plain numbers, which count seconds, are beyond belief for a call."""
    warnings = []
    for flag, value in given.items():
        if not re.fullmatch(r"\d+\.?\d*|\.\d+", text := str(value).strip()):
            continue
        if float(text) < _SHORTEST:
            clock = re.fullmatch(r"(\d+)\.([0-5]\d)", text)
            advice = f"For minutes, write {text}m" + (
                f", or {clock[1]}:{clock[2]} for minutes and seconds" if clock else ""
            )
        elif float(text) > _LONGEST:
            advice = f"For milliseconds, write {text}ms"
        else:
            continue
        warnings.append(f"{flag} {text} was read as seconds. {advice}.")
    return warnings


def read_goal(answer: Any, within: Any, asa: Any, max_abandon: Any, max_occupancy: Any) -> Goal:
    """The usual 80% within 20 seconds completes a service level, and stands in where there is no goal."""
    if answer is None and (within is not None or (asa is None and max_abandon is None)):
        answer = 0.8
    return Goal(
        answer=0.0 if answer is None else share("--answer", answer, zero=False, one=False),
        within=20.0 if within is None else seconds("--within", within, zero=True),
        speed_of_answer=optional_time("--asa", asa) or math.inf,
        abandon=1.0 if max_abandon is None else share("--max-abandon", max_abandon, zero=False, one=False),
        occupancy=share("--max-occupancy", max_occupancy, zero=False),
    )


def read_concurrency(value: Any) -> float:
    try:
        count = float(value)
    except (TypeError, ValueError, OverflowError):
        count = math.nan
    if not 1 <= count <= _MOST_AT_ONCE:
        raise InputError(
            f"--concurrency: must be a number of chats from 1 to {_MOST_AT_ONCE}, but is {value!r}."
        )
    return count


def read_habits(
    summary: Summary | None, patience: Any, redial: Any, delay: Any, abandon_rate: Any, observed_wait: Any
) -> tuple[Habits, list[str]]:
    """The habits, by the model or else by the flags, and any warning."""
    chance, mean_delay = share("--redial", redial), optional_time("--redial-delay", delay)
    if observed_wait is not None and abandon_rate is None:
        raise InputError("--observed-wait: give the --abandon-rate of the same period too, such as 5%.")
    if summary:
        given = {
            "--patience": patience,
            "--redial": chance or None,
            "--redial-delay": delay,
            "--abandon-rate": abandon_rate,
        }
        if flag := next((flag for flag, value in given.items() if value is not None), None):
            raise InputError(
                f"{flag}: --model says how callers behave. Leave one out, or change the model's file."
            )
        return Habits(summary.patience, summary.redial, summary.redial_delay, summary.away), []
    if patience is not None and abandon_rate is not None:
        raise InputError("--abandon-rate: stands in place of --patience. Give one of them.")
    mean = None if patience in ("inf", math.inf) else optional_time("--patience", patience)
    rate = 0.0 if abandon_rate is None else share("--abandon-rate", abandon_rate, zero=False, one=False)
    if chance and mean is None and not rate:
        raise InputError(
            "--redial: only callers who hang up redial. Give their mean --patience too, such as 3m."
        )
    if chance and mean_delay is None:
        raise InputError(
            "--redial: give the mean --redial-delay too, such as 5m. `orbitq fit` estimates both."
        )
    idle = ["--redial-delay has no effect, since --redial is 0."] * bool(mean_delay and not chance)
    return Habits(mean, chance, mean_delay, 0.0, rate, optional_time("--observed-wait", observed_wait)), idle
