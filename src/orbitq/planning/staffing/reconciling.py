"""Where a forecast and the options meet: what each already includes, and what an option applies to."""

import re
from dataclasses import replace

import numpy as np

from orbitq.planning.names import says
from orbitq.planning.staffing.forecasts.forecast import Forecast
from orbitq.planning.staffing.models.summary import Summary
from orbitq.sheets.sheet import words_of

_WRITTEN = r"chat|messag|\b(e ?mails?|mail|sms|texts?|social|whats ?app|tickets?|digital)\b|チャット|чат"
_SPOKEN = (
    r"voice|phon|telef|teléf|\b(calls?|call ?backs?|inbound|voz|voix|pstn|sip)\b|電話|音声|голос|телефон"
)
_ALL_ATTEMPTS = "offer present receiv incoming inbound entered queued nco"


def wrap_up_once(table: Forecast, summary: Summary | None) -> tuple[Forecast, list[str]]:
    """The forecast without the wrap-up that the model's time between calls holds too, and any warning."""
    if summary is None or not summary.wrap_up:
        return table, []
    unstated = np.isnan(table.wrap_ups)
    twice = np.where(
        unstated,
        np.minimum(summary.wrap_up, table.handle_times / 2),
        np.minimum(np.minimum(table.wrap_ups, summary.away), 0.9 * table.handle_times),
    )
    if not twice @ table.calls:
        return table, []
    warning = (
        f"The time between calls in {summary.name} holds the wrap-up, so "
        f"{np.average(twice, weights=table.calls):.3g} s of it were taken out of the handle time, "
        "to count once."
    )
    if unstated.any():
        warning += (
            " A handle time includes wrap-up by custom. If this one does not, give it as a column named talk."
        )
    return replace(table, handle_times=table.handle_times - twice), [warning]


def at_once(table: Forecast, concurrency: float) -> tuple[list[float], list[str]]:
    """The contacts that an agent handles at once in each interval, and a sentence on where that is one.

    A channel is voice if its name says so. So is a queue, and also one that stands beside a queue of chats.
    """
    names = [channel or queue or "" for channel, queue in zip(table.channels, table.queues, strict=True)]
    words = {name: " ".join(words_of(name)) for name in names}
    written = {name for name, text in words.items() if re.search(_WRITTEN, text)}
    spoken = {name for name, text in words.items() if re.search(_SPOKEN, text)} - written
    if written and not any(table.channels):
        spoken = set(words) - written
    counts = [1.0 if name in spoken else concurrency for name in names]
    if concurrency == 1 or (not spoken and len(words) == 1):
        return counts, []
    voice, others = (
        ", ".join(f"'{name[:40]}'" for name in words if (name in spoken) == side) for side in (True, False)
    )
    if not others:
        return counts, [f"--concurrency has no effect, since an agent takes one call at a time in {voice}."]
    return counts, [
        f"--concurrency applies to {others}" + f", and not to the calls of {voice}" * bool(voice) + "."
    ]


def doubts(table: Forecast, summary: Summary | None, shrinkage: float, redial: float) -> list[str]:
    """Warnings of inputs that may not mean what the plan takes them to."""
    found, columns = [], table.columns
    if shrinkage and (people := columns.get("agents")) and not says(people, "available phone duty"):
        found.append(
            f"--shrinkage is not applied to '{people}', which counts as agents on the phones. If it is a "
            f"headcount, its service is overstated: multiply it by {1 - shrinkage:.4g}."
        )
    if redial and ("abandoned" in columns or says(columns.get("calls", ""), _ALL_ATTEMPTS)):
        counted = [columns.get("calls") or columns["handled"], *filter(None, [columns.get("abandoned")])]
        found.append(
            f"The calls in {' + '.join(map(repr, counted))} are taken as first attempts, and redials are "
            "added to them. A phone system counts redials in them already, so the plan may be too large. "
            "Take the redials out, or give the log of calls."
        )
    if summary and table.calls.any():
        mean = float(np.average(table.handle_times, weights=table.calls))
        if not 1 / 3 < mean / summary.service < 3:
            found.append(
                f"The handle time is {mean:.4g} s, but the mean service in {summary.name} is "
                f"{summary.service:.4g}. Its patience and other times are taken to be in seconds."
            )
    return found
