"""`fit`: from a log of calls or requests to estimates and a model."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats
from orbitq.errors import InputError, located
from orbitq.formulas.checks import whole
from orbitq.planning.columns import flag, median
from orbitq.planning.fitting import hours
from orbitq.planning.fitting.agents import LONGEST_BREAK, OverlapError, UnseenPausesError, fit_pauses
from orbitq.planning.fitting.bursts import Bursts, fit_bursts
from orbitq.planning.fitting.classes import fit_classes
from orbitq.planning.fitting.details import Behavior, Duty, FitDetails
from orbitq.planning.fitting.estimating import Z, half_width
from orbitq.planning.fitting.fitted import Fit
from orbitq.planning.fitting.lengths import Service, fit_service
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.logs.outcomes import ABANDONED, BLOCKED, SERVED
from orbitq.planning.fitting.logs.reading import Log, read_log
from orbitq.planning.fitting.patience import Patience, fit_patience
from orbitq.planning.fitting.redial_estimation import FEWEST, Redials, fit_redials
from orbitq.planning.fitting.responses import match_responses
from orbitq.planning.names import LOG
from orbitq.planning.reading import Unit, open_table
from orbitq.result import Estimate
from orbitq.sheets.instants import DAY, Window, label, read_window
from orbitq.sheets.reading import Source
from orbitq.sheets.sheet import Mask
from orbitq.sheets.values import TimeSpan, resolution, seconds


def fit(
    log: Source,
    *,
    servers: int | None = None,
    mean_service: TimeSpan | None = None,
    places: int | None = None,
    window: str | None = None,
    interval: TimeSpan | None = None,
    columns: Mapping[str, str] | None = None,
    dates: str | None = None,
    served: Sequence[str] = (),
    abandoned: Sequence[str] = (),
    format: str | None = None,
    unit: Unit | None = None,
    queue: str | None = None,
    simple: bool = False,
) -> Fit:
    """Estimate arrivals, service, wrap-up, patience, redials and classes from a log of calls or requests.

    Args:
        log: A file, a pair (file name, bytes), a data frame, a mapping of columns, or "sample_log".
        servers: Their number; by default, the mean number of agents on duty. A log that names no agents needs
            it for the model, and to tell a request's wait from its service.
        mean_service: For the model, where the log has no service times.
        places: Waiting places, for the model, where the log has blocked calls.
        window: The part of each day whose arrivals the model gets, as in "10:00-12:00".
        interval: The step of the profile by time of day.
        columns: The column for any role, such as arrival, wait, service, agent or type; or "none".
        dates: "dmy", "mdy" or "ymd", where the log leaves it in doubt.
        served: Further words in the outcome column that mean a call was served.
        abandoned: The same for calls that were abandoned.
        format: The product that wrote the log, such as "nginx", or "table" for none. By default it is found.
        unit: Of the times that are plain numbers, such as "ms"; or a mapping from columns or roles to units.
        queue: The one queue whose calls are fitted.
        simple: Make the model small enough for `solve`: one class, exponential patience and redials, and the
            time between calls as part of the service.

    Returns:
        The estimates with their 95% half-widths, and the `model` that they make.

    Examples:
        >>> fitted = orbitq.fit("sample_log", servers=10)
        >>> fitted.estimates["mean_service"].error < 0.1 * fitted["mean_service"]
        True
        >>> fitted.model.parameters["servers"]
        10
    """
    servers = None if servers is None else whole("--servers", servers, 1)
    places = None if places is None else whole("--places", places)
    given_mean = None if mean_service is None else seconds("--mean-service", mean_service)
    part, about_window = (None, []) if window is None else read_window("--window", window)
    step = None if interval is None else seconds("--interval", interval)
    if step is not None and (step % 1 or DAY % step):
        raise InputError(
            f"--interval: {interval} does not divide a day into whole seconds. Use 15m, 30m or 1h."
        )
    name, read, warnings = open_log(
        log,
        columns=columns,
        dates=dates,
        served=served,
        abandoned=abandoned,
        format=format,
        unit=unit,
        queue=queue,
        servers=servers,
    )
    calls = read.calls
    with located(name):
        progress.report("Fitting")
        redials, about_redials = _redials(read)
        behavior = fit_behavior(read, servers, warnings, redials.first if redials else None)
        warnings += about_redials + about_window
        rate, profile, bursts, pieces = _arrivals(calls, redials, step, part, warnings)
    on_duty, duty = _duty(calls, behavior, pieces, profile)
    service, patience = behavior.service, behavior.patience
    found = {"arrival_rate": rate, "mean_agents": on_duty, **behavior.estimates, **_of_redials(redials)}
    estimates = {key: each for key, each in found.items() if each}
    checked = {
        "arrivals": bursts.check,
        "service": service.check if service else None,
        "patience": patience.check if patience else None,
        "redial_delay": redials.check if redials else None,
    }
    checks = {key: check for key, check in checked.items() if check}
    warnings += [check.complaint for check in checks.values() if check.complaint]
    blocking = bool((calls.outcomes == BLOCKED).any())
    if blocking and places is None and (calls.waits == 0).any() and not (calls.waits > 0).any():
        places = 0
    wanted = {
        f"--servers (their number; or name the column of who answered with {flag('agent')})": servers is None
        and duty is None,
        "--mean-service (there are no service times)": service is None and given_mean is None,
        "--places (calls were blocked, so the waiting room is finite)": blocking and places is None,
    }
    parts = FitDetails(
        profile=profile,
        bursts=bursts,
        behavior=behavior,
        duty=duty,
        delay=redials.law if redials else None,
        checks=checks,
        window=window,
        open_time=float(pieces.lengths @ pieces.chosen),
        redials=int((~redials.first).sum()) if redials else 0,
        servers=servers,
        places=places,
        mean_service=given_mean,
        missing=[flag for flag, absent in wanted.items() if absent],
        simple=bool(simple),
        holds_wrap_up=read.holds_wrap_up,
    )
    servers = servers or (max(1, round(on_duty.value)) if on_duty else None)
    away = behavior.pauses.mean.value if behavior.pauses else 0
    load = rate.value * ((given_mean or (service.mean.value if service else 0)) + away)
    if servers is not None and load >= servers and not patience and places is None:
        warnings.append(
            f"The load is {load:.4g} Erlangs, so with {servers} servers the model has no steady state."
        )
    return Fit(
        source=name,
        estimates=estimates,
        columns=read.columns,
        reading=read.reading,
        rows=len(calls.arrivals),
        left_out=read.left_out,
        warnings=warnings,
        _parts=parts,
    )


def open_log(
    log: Source,
    *,
    columns: Mapping[str, str] | None,
    dates: str | None,
    served: Sequence[str],
    abandoned: Sequence[str],
    format: str | None,
    unit: Unit | None,
    queue: str | None,
    servers: int | None,
) -> tuple[str, Log, list[str]]:
    """The name of a log, its calls, and the warnings from reading it. The arguments are those of `fit`."""
    words = {SERVED: _words(served), ABANDONED: _words(abandoned)}
    progress.report("Reading the log")
    sheet = open_table(log, LOG, columns, format)
    with located(sheet.name):
        read = read_log(
            sheet, given=columns or {}, order=dates, words=words, unit=unit, queue=queue, servers=servers
        )
    return sheet.name, read, sheet.warnings


def fit_behavior(log: Log, servers: int | None, warnings: list[str], first: Mask | None = None) -> Behavior:
    """The laws, and the classes with their shares of the `first` attempts, or else of all calls."""
    service, patience = _service(log, servers, warnings), _patience(log, warnings)
    pauses, longest_break, one_at_a_time = None, LONGEST_BREAK, True
    if log.calls.agents.any():
        try:
            pauses, longest_break = fit_pauses(log.calls)
        except UnseenPausesError as reason:
            one_at_a_time = not isinstance(reason, OverlapError)
            advice = (
                f" If '{log.columns['agent']}' does not name single agents, give {flag('agent', 'none')}."
            )
            warnings.append(
                f"The time between calls is not estimated: {reason}.{advice * (not one_at_a_time)}"
            )
    first = np.ones(len(log.calls.arrivals), bool) if first is None else first
    own_service = service is not None and not log.responses
    sorting, classes = fit_classes(log, first, warnings, service=own_service, patience=patience is not None)
    return Behavior(
        service=service,
        patience=patience,
        pauses=pauses,
        longest_break=longest_break,
        one_at_a_time=one_at_a_time,
        sorting=sorting,
        classes=classes,
    )


def _words(words: Sequence[str]) -> list[str]:
    return [str(word) for word in (words if isinstance(words, list | tuple | set) else [words])]


def _service(log: Log, servers: int | None, warnings: list[str]) -> Service | None:
    calls = log.calls
    timed = calls.services >= 1e-9
    if timed.sum() < 2:
        return None
    if lacking := int((calls.outcomes == SERVED).sum() - timed.sum()):
        warnings.append(f"Served calls with no service time ({lacking:,}) count as arrivals only.")
    if log.responses and servers:
        return match_responses(calls.arrivals[timed], calls.services[timed], servers)
    return fit_service(calls.services[timed])


def _patience(log: Log, warnings: list[str]) -> Patience | None:
    calls = log.calls
    waited = (calls.waits > 0) & (calls.outcomes != BLOCKED)
    abandoned, served = calls.outcomes == ABANDONED, calls.outcomes == SERVED
    if not abandoned.any():
        return None
    if not (abandoned & waited).any():
        lack = f"'{log.columns['wait']}' has none for them" if "wait" in log.columns else "none were found"
        warnings.append(
            f"Calls were abandoned, but patience needs their waits, and {lack}. If a column has them, name "
            f"it with {flag('abandon_wait' if 'wait' in log.columns else 'wait')}."
        )
        return None
    if served.any() and np.isnan(calls.waits[served]).all():
        warnings.append("Calls were abandoned, but patience also needs the unknown waits of those served.")
        return None
    if unknown := int((np.isnan(calls.waits) & (calls.outcomes != BLOCKED)).sum()):
        warnings.append(f"Calls with no wait recorded ({unknown:,}) do not count toward patience.")
    return fit_patience(calls)


def _redials(log: Log) -> tuple[Redials | None, list[str]]:
    if (log.calls.outcomes == SERVED).all():
        return None, []
    redials, warnings = fit_redials(log.calls), []
    if redials is None:
        named = f"in '{log.columns['caller']}'" if "caller" in log.columns else f"({flag('caller')})"
        warnings.append(
            "Redials count as first attempts here: to tell them apart takes caller ids "
            f"{named} on at least {FEWEST} calls that were not served."
        )
    elif redials.delay and redials.delay.value < 10 and median(log.calls.services) > 30:
        warnings.append(
            f"Redials come after {redials.delay.value:.2g} s, which is quick for a person. If they are rows "
            f"for each phone that rang, name the column of the calls' ids with {flag('call')}."
        )
    if redials and redials.hidden > 0.01:
        warnings.append(
            f"'{log.columns['caller']}' seems to be filled in only for calls that queue. The estimates allow "
            f"for the {redials.hidden:.0%} of redials that were probably answered at once, without an id."
        )
    return redials, warnings


def _of_redials(redials: Redials | None) -> dict[str, Estimate | None]:
    if redials is None:
        return {}
    found = {"redial_probability": redials.probability, "mean_redial_delay": redials.delay}
    if redials.law and redials.law.long:
        delays = redials.law.short, redials.law.long
        for kind, chance, delay in zip(("quick", "late"), redials.kinds, delays, strict=True):
            found |= {f"{kind}_redial_probability": chance, f"mean_{kind}_redial_delay": delay}
    return found


def _duty(
    calls: Calls, behavior: Behavior, pieces: hours.Pieces, profile: hours.Profile
) -> tuple[Estimate | None, Duty | None]:
    """The mean number of agents on duty in the window, and more about them, if the log shows that."""
    if not calls.agents.any() or not behavior.one_at_a_time:
        return None, None
    shifts, lengths = behavior.shifts(calls), pieces.lengths * pieces.chosen
    worked = shifts.worked(pieces.starts, pieces.starts + pieces.lengths)
    mean = float(worked @ pieces.chosen / lengths.sum())
    influences = ((worked - mean * lengths) / lengths.sum())[pieces.chosen]
    steps, size = profile.steps(pieces.starts + pieces.lengths / 2), len(profile.starts)
    by_step = np.bincount(steps, worked, size) / np.maximum(np.bincount(steps, pieces.lengths, size), 1e-300)
    named = len(np.unique(calls.agents[calls.agents != 0]))
    duty = Duty(agents=named, shifts=len(shifts.starts), profile=by_step)
    return Estimate(mean, half_width(influences, pieces.starts[pieces.chosen] // DAY)), duty


def _arrivals(
    calls: Calls,
    redials: Redials | None,
    interval: float | None,
    window: Window | None,
    warnings: list[str],
) -> tuple[Estimate, hours.Profile, Bursts, hours.Pieces]:
    """The rate of first attempts in the window, their profile, their bursts, and the log's open time."""
    times = calls.arrivals[redials.first] if redials else calls.arrivals
    span = calls.arrivals[-1] - calls.arrivals[0]
    interval = interval or (60.0 if span < 1800 else 300.0 if span < 4 * 3600 else 1800.0)
    step = resolution(calls.arrivals) if (np.diff(calls.arrivals) == 0).any() else 0.0
    if step:
        times = hours.within_ticks(times, step)
    crowded = step and len(times) > hours.CROWDED * (span / step + 1)
    pieces = hours.open_pieces(*((times, 0.0) if crowded else (calls.arrivals, step)), interval, window)
    counts = np.bincount(pieces.holding(times), minlength=len(pieces.starts)).astype(float)
    profile = hours.fit_profile(pieces, counts, interval)
    even, length = hours.even_times(times, pieces, profile)
    if len(even) < 2:
        raise InputError(f"there are fewer than two first attempts{'. Widen --window' * bool(window)}.")
    bursts = fit_bursts(even, length)
    variance = len(even) * max(bursts.dispersion, _dispersion_of_days(even, pieces))
    if redials and redials.delay:
        chance, guessed = redials.probability, redials.guessed * len(even) / len(times)
        variance += guessed * chance.value * (1 - chance.value) + (guessed * (chance.error or 0) / Z) ** 2
    rate = Estimate(len(even) / length, Z * math.sqrt(variance) / length)
    if window is None:
        warnings += _advice(profile, bursts, rate.value)
    return rate, profile, bursts, pieces


def _dispersion_of_days(even: Floats, pieces: hours.Pieces) -> float:
    """The variance of counts over their mean, in as many equal stretches as there are days, if 8 or more."""
    days = min(len(np.unique(pieces.starts[pieces.chosen] // DAY)), len(even) // 20)
    if days < 8:
        return 1.0
    counts = np.histogram(even, days)[0]
    return float(counts.var(ddof=1) / counts.mean())


def _advice(profile: hours.Profile, bursts: Bursts, rate: float) -> list[str]:
    if profile.daily:
        size = min(max(1, round(3600 / profile.interval)), len(profile.rates))
        hourly = np.convolve(profile.rates, np.ones(size) / size, "valid")
        start = float(profile.starts[hourly.argmax()])
        busiest = "-".join(label(time % DAY, "clock") for time in (start, start + size * profile.interval))
        return [
            f"The rate follows the time of day and peaks at {hourly.max() / rate:.2g} times its mean. "
            f"The model has the mean: use --window {busiest} for the peak, or --schedule for the whole day."
        ]
    if bursts.stays and max(stay.value for stay in bursts.stays) > 3600:
        return ["The rate stays high or low for hours, which may be the time of day. If so, use --window."]
    return []
