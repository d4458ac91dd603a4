"""How each call ended, from the words or codes that a log has for it."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from orbitq.arrays import Floats
from orbitq.errors import InputError
from orbitq.planning.columns import Columns, flag
from orbitq.planning.names import says
from orbitq.sheets.sheet import Mask, key, stem
from orbitq.sheets.values import each_distinct

# A diverted call left the queue unserved but not by giving up, as to voicemail. A queued one is a row for
# the time in a queue, which the log reports as talk.
SERVED, ABANDONED, BLOCKED, DIVERTED, UNREAL, QUEUED = range(6)
Words = Mapping[int, Sequence[str]]

_NAMES = ("served", "abandoned", "blocked", "diverted", "unreal", "queued")
_USUAL = {
    word: outcome
    for outcome, words in enumerate(
        (
            "served agent answered answer handled completed complete completeagent completecaller connected "
            "pickedup transferred transfer resolved accepted success succeeded successful ok done finished "
            "応答 完了 отвечен отвеченный принят обслужен beantwortet angenommen répondu atendida",
            "abandoned abandon aband aban abn hang hangup hungup callerhungup noanswer notanswered "
            "unanswered missed lost drop dropped reneged gaveup canceled cancelled timeout timedout "
            "originatorcancel 408 499 504 放棄 放棄呼 不応答 пропущен пропущенный потерян неотвечен "
            "aufgelegt verpasst perdida",
            "blocked busy rejected refused congestion shed throttled 429 503 話中 занято besetzt",
            "voicemail overflow overflowed flowout dequeued diverted exitwithtimeout exitwithkey exitempty",
            "phantom test",
        )
    )
    for word in words.split()
}
_PATTERNS = {
    r"(?!not|non).*abandon|missed|unanswered|noanswer|nonhttpresponse": ABANDONED,
    r".*voicemail": DIVERTED,
    r"answered|handled|[1-5]\d\d$": SERVED,  # a request that failed took a worker too
}
_YES, _NO = ("1", "10", "y", "yes", "t", "true", "x"), ("0", "00", "n", "no", "f", "false")
_STRAY = 2  # this many unknown words are slips, and more are the center's own codes


def _meanings(columns: Columns, column: str, cells: pl.Series, words: Words) -> Floats:
    """The outcome that each cell states, or NaN."""
    known, export = dict(_USUAL), columns.sheet.export
    meaning = _USUAL.get(re.sub(r"^(is|was|call)+|(flag|yn|call)$", "", stem(column)))
    if meaning in (SERVED, ABANDONED):  # a column of yes and no
        known |= dict.fromkeys(_YES, meaning) | dict.fromkeys(_NO, SERVED + ABANDONED - meaning)
        cells = cells.fill_null("no")
    elif is_http(cells):
        known |= dict.fromkeys(("0", "000"), ABANDONED)  # no response came
    own = {_NAMES.index(name): each for name, each in export.outcomes.items()} if export else {}
    known |= {
        key(word): outcome for table in (own, words) for outcome, each in table.items() for word in each
    }

    def outcome(text: str) -> float:
        word = key(text) if key(text) in known else key(text.removesuffix(".0"))
        return known.get(
            word, next((each for rule, each in _PATTERNS.items() if re.match(rule, word)), np.nan)
        )

    return each_distinct(cells, outcome)


def is_http(cells: pl.Series) -> bool:
    """Whether the cells are the status codes of HTTP."""
    return bool(cells.str.contains(r"^[1-5]\d\d(\.0)?$").sum() > len(cells) / 2)


def find_outcomes(columns: Columns, words: Words) -> None:
    """Choose the column whose cells say most of how calls ended."""
    if "outcome" in columns.closed:
        return
    named = columns.named_like("outcome")
    named += [each for each in columns.free if says(each, "status") and is_http(columns.texts(each))]
    worded = [each for each in columns.free if each not in named and columns.content(each) == "words"]
    best = (0.0, False)
    for column in [*named, *worded, *filter(None, [columns.get("direction")])]:
        cells = columns.sheet.texts(column).head(5000)
        if column not in named and cells.n_unique() > 20:
            continue
        outcomes = _meanings(columns, column, cells, words)
        known = round(float(np.isfinite(outcomes).mean()), 1)
        telling = bool((outcomes == ABANDONED).any() or (outcomes == BLOCKED).any())
        score = (known if telling else known / 2, column in named) if known > 0.5 else (0.01, column in named)
        if score > best and (column in named or (telling and known > 0.8 and (outcomes == SERVED).any())):
            columns["outcome"], best = column, score


def read_outcomes(columns: Columns, words: Words) -> Floats:
    """The outcome of each row, or NaN where the log does not state one."""
    if "outcome" not in columns:
        if any(words.values()):
            columns.require("outcome", "the outcomes that --served and --abandoned speak of")
        return np.full(columns.sheet.frame.height, np.nan)
    return _meanings(columns, columns["outcome"], columns.sheet.texts(columns["outcome"]), words)


def settle_outcomes(columns: Columns, stated: Floats, answered: Mask | None) -> tuple[Floats, str]:
    """The outcomes, with those not stated taken from whether the call was `answered`.

    Any that are still NaN are to be left out, for the reason that is also returned.
    """
    sheet, strange = columns.sheet, np.isnan(stated)
    guessed = np.where(strange, SERVED if answered is None else np.where(answered, SERVED, ABANDONED), stated)
    if "outcome" not in columns:
        if unserved := int((guessed == ABANDONED).sum()):
            say = sheet.note if sheet.export else sheet.warn
            say(f"With no outcome column, calls without service ({unserved:,}) count as abandoned.")
        return guessed, ""
    if not strange.any():
        return stated, ""
    column = columns["outcome"]
    found = sheet.texts(column).filter(pl.Series(strange)).fill_null("").unique(maintain_order=True).head(5)
    listing = ", ".join(f"'{word[:30]}'" for word in found)
    advice = "say what it means with --served or --abandoned"
    if answered is not None and (sheet.export or strange.sum() > _STRAY):
        say = sheet.note if sheet.export else sheet.warn
        say(
            f"Where '{column}' holds {listing}, a call counts as served if it had service, and else as "
            "abandoned."
        )
        return guessed, ""
    if strange.mean() > 0.5:
        raise InputError(f"'{column}' holds {listing}: {advice}, or give {flag('outcome', 'none')}.")
    return stated, f"unknown outcome ({listing}); {advice}"
