"""`backtest`: fit one period of a log, and predict each day and hour of another."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from orbitq import progress
from orbitq.errors import InputError, located
from orbitq.formulas.checks import whole
from orbitq.limits import require_memory
from orbitq.planning.backtest.erlang import erlang_totals
from orbitq.planning.backtest.inputs import Period
from orbitq.planning.backtest.replay import replay
from orbitq.planning.backtest.result import Backtest
from orbitq.planning.backtest.scores import score
from orbitq.planning.columns import flag
from orbitq.planning.fitting.command import fit_behavior, open_log
from orbitq.planning.fitting.details import Behavior
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.outcomes import ABANDONED, BLOCKED, DIVERTED
from orbitq.planning.fitting.logs.reading import Log
from orbitq.planning.reading import Unit
from orbitq.sheets.instants import DAY, label
from orbitq.sheets.reading import Source

_FEWEST = 50  # calls to fit


def backtest(
    log: Source,
    *,
    train: Source | None = None,
    servers: int | None = None,
    columns: Mapping[str, str] | None = None,
    dates: str | None = None,
    served: Sequence[str] = (),
    abandoned: Sequence[str] = (),
    format: str | None = None,
    unit: Unit | None = None,
    queue: str | None = None,
) -> Backtest:
    """Fit one period, and predict each day and hour of another from its calls and its agents on duty alone.

    Args:
        log: The call log to predict: anything that `fit` takes, or "sample_center".
        train: The log to fit. By default the first half of `log` is fitted, and the second predicted.
        servers: The number of agents, if it never changed. By default the log's column of agents shows it.
        columns: The column for any role, such as arrival, wait, service, agent or type; or "none".
        dates: "dmy", "mdy" or "ymd", where a log leaves it in doubt.
        served: Further words in the outcome column that mean a call was served.
        abandoned: The same for calls that were abandoned.
        format: The product that wrote the logs, or "table" for none. By default it is found.
        unit: Of the times that are plain numbers, such as "ms"; or a mapping from columns or roles to units.
        queue: The one queue whose calls are fitted and predicted.

    Returns:
        The predicted abandonment and wait beside the actual, those of Erlang A and C, and the errors of each.

    Examples:
        >>> errors = orbitq.backtest("sample_center").errors["days"]
        >>> errors["predicted"]["abandon_probability"] < errors["erlang_a"]["abandon_probability"]
        True
    """
    servers = None if servers is None else whole("--servers", servers, 1)
    require_memory(200.0 * (servers or 0), "a shift for each of so many servers")
    opened = partial(
        open_log,
        columns=columns,
        dates=dates,
        served=served,
        abandoned=abandoned,
        format=format,
        unit=unit,
        queue=queue,
        servers=servers,
    )
    name, target, warnings = opened(log)
    with located(name):
        target = _as_modeled(target, warnings)
        _require_agents(target, servers)
    train_name, remarks = name, list[str]()
    if train is None:
        past, target = _halves(target)
    else:
        train_name, past, remarks = opened(train)
        with located(train_name):
            past = _comparable(_as_modeled(past, remarks), target, remarks)
    with located(train_name):
        progress.report("Fitting")
        behavior = _fitted(past, servers, remarks)
    warnings += remarks if train is None else [f"{train_name}: {remark}" for remark in remarks]
    with located(name):
        _require_agents(target, servers)
    if servers and target.calls.agents.any():
        warnings.append(
            f"--servers {servers} takes the place of the shifts that '{target.columns['agent']}' shows."
        )
    assert behavior.service
    period = Period.of(target.calls, behavior, servers)
    runs = replay(period, behavior, past.calls)
    patience = behavior.patience.mean.value if behavior.patience else math.inf
    formulas = {
        model: erlang_totals(period, behavior.service.mean.value, mean)
        for model, mean in (("erlang_a", patience), ("erlang_c", math.inf))
    }

    # Only from here on is anything read of what happened.
    (midnights, firsts), dated = period.days, target.dated
    days, daily = score(period, target.calls, runs, formulas, firsts)
    hours, hourly = score(period, target.calls, runs, formulas, np.arange(len(period.hours)))
    if stranded := int((period.shifts.on_duty(period.arrivals) == 0).sum()):
        warnings.append(
            f"Calls that came while nobody seems to have been on duty ({stranded:,}) are included."
        )
    if target.doubtful or past.doubtful:
        warnings.append("Day and month may be swapped in the dates. To settle that, give --dates dmy or mdy.")
    first, last = (_date(time, past.dated) for time in past.calls.arrivals[[0, -1]].tolist())
    return Backtest(
        days=[
            {"date": _date(time, dated), **row} for time, row in zip(midnights.tolist(), days, strict=True)
        ],
        hours=[
            {"date": _date(time, dated), "start": label(time % DAY, "clock"), **row}
            for time, row in zip(period.hours.tolist(), hours, strict=True)
        ],
        errors={"days": daily, "hours": hourly},
        estimates=behavior.estimates,
        source=name,
        fitted=f"{len(past.calls.arrivals):,} calls of {train_name}, from {first} to {last}",
        columns=target.columns,
        reading=target.reading,
        left_out=target.left_out,
        warnings=warnings,
    )


def _date(time: float, dated: bool) -> str:
    return label(time // DAY * DAY, "date")[:10] if dated else f"day {time // DAY + 1:.0f}"


def _as_modeled(log: Log, warnings: list[str]) -> Log:
    """The calls that joined the queue or reached an agent, each of which was answered or abandoned."""
    calls = log.calls
    if blocked := int((calls.outcomes == BLOCKED).sum()):
        warnings.append(f"Blocked calls ({blocked:,}) never joined the queue, and are left out.")
        calls = calls.take(calls.outcomes != BLOCKED)
    if diverted := int((calls.outcomes == DIVERTED).sum()):
        warnings.append(
            f"Calls that left the queue another way, as to voicemail ({diverted:,}), count as abandoned."
        )
        calls = replace(calls, outcomes=np.where(calls.outcomes == DIVERTED, ABANDONED, calls.outcomes))
    if len(calls.arrivals) < 2:
        raise InputError("a backtest needs calls that were not blocked.")
    return replace(log, calls=calls)


def _require_agents(log: Log, servers: int | None) -> None:
    if servers is None and not log.calls.agents.any():
        column = log.columns.get("agent")
        lack = f"'{column}' names none" if column else "no column names them"
        raise InputError(
            f"a backtest needs the agents on duty, and {lack}. Name the column of who answered with "
            f"{flag('agent')} or, if their number never changed, give it with --servers."
        )


def _halves(log: Log) -> tuple[Log, Log]:
    """The cut is at the midnight that best halves the calls or, if none nearly does, at the middle call."""
    arrivals = log.calls.arrivals
    cuts = np.searchsorted(arrivals, np.unique(arrivals // DAY) * DAY)
    cut = int(cuts[np.abs(cuts - len(arrivals) / 2).argmin()])
    if not 0.2 < cut / len(arrivals) < 0.8:
        cut = len(arrivals) // 2
    early = np.arange(len(arrivals)) < cut
    return replace(log, calls=log.calls.take(early)), replace(log, calls=log.calls.take(~early))


def _comparable(past: Log, target: Log, warnings: list[str]) -> Log:
    """`past` without the columns of classes that `target` lacks."""
    if shared := _shared(past.calls, target.calls):
        warnings.append(
            f"The predicted log seems to have {shared:,} of these calls too. So the fit has seen what it "
            "predicts, and the errors are too small."
        )
    lacking = {"type", "priority"} & set(past.columns) - set(target.columns)
    warnings += [
        f"'{past.columns[role]}' makes no classes, as the predicted log lacks it." for role in sorted(lacking)
    ]
    return replace(past, columns={role: name for role, name in past.columns.items() if role not in lacking})


def _shared(past: Calls, target: Calls) -> int:
    """How many calls came at the same times in both, if that is most of those in the time that both cover."""
    both = (past.arrivals >= target.arrivals[0]) & (past.arrivals <= target.arrivals[-1])
    same = int(np.isin(past.arrivals[both], target.arrivals).sum())
    return same if same > max(1, 0.9 * both.sum()) else 0


def _fitted(past: Log, servers: int | None, warnings: list[str]) -> Behavior:
    calls = past.calls
    if len(calls.arrivals) < _FEWEST:
        raise InputError(
            f"a backtest needs {_FEWEST} calls to fit, and has {len(calls.arrivals)}. Use a longer log."
        )
    if not np.isfinite(calls.waits).any():
        raise InputError(f"a backtest needs the calls' waits. Name their column with {flag('wait')}.")
    behavior = fit_behavior(past, servers, warnings)
    if behavior.service is None:
        raise InputError(f"a backtest needs service times. Name their column with {flag('service')}.")
    if not behavior.one_at_a_time and servers is None:
        raise InputError(
            f"by '{past.columns['agent']}', agents have several calls at once, so it does not show how "
            f"many can be served. Name a column of single agents with {flag('agent')}, or give that number "
            "with --servers."
        )
    if not calls.agents.any():
        warnings.append("With no column of agents, the time between calls is unknown and is taken as 0.")
    if behavior.patience and behavior.patience.check.complaint:
        warnings.append(behavior.patience.check.complaint)
    return behavior
