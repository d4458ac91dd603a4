"""Erlang's formulas inverted: the servers that a goal takes, and the load that some lines can be offered.

Every measure of service improves with each further server and worsens with the load, so bisection finds both.
"""

import math
from collections.abc import Callable

from orbitq.errors import InputError
from orbitq.formulas import checks
from orbitq.formulas.erlang import erlang_a, erlang_b

_ROUNDING = 1 + 1e-12  # a goal that is met exactly must not cost another server


def least(enough: Callable[[int], bool], guess: int) -> int:
    """The least number that is enough, given that 0 is not. Steps away from `guess` double."""
    low, high, step = guess - 1, guess, 1
    while not enough(high):
        low, high, step = high, high + step, 2 * step
    while low > 0 and high <= guess and enough(low):
        low, high, step = max(0, low - step), low, 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def _goal(name: str, value: float) -> float:
    if not 0 < checks.probability(name, value) < 1:
        raise InputError(f"{name}: must be above 0 and below 1, but is {value!r}.")
    return float(value)


def erlang_b_servers(load: float, blocking: float) -> int:
    """The fewest lines that lose at most a given share of customers, by Erlang B.

    Args:
        load: The offered load λ/μ, in Erlangs.
        blocking: The greatest share that may find all lines busy.

    Returns:
        The number of lines, which is 0 if there is no load.

    Examples:
        >>> orbitq.formulas.erlang_b_servers(10, blocking=0.01)
        18
    """
    load, most = checks.rate("load", load), _goal("blocking", blocking) * _ROUNDING
    return least(lambda servers: erlang_b(servers, load) <= most, math.ceil(load)) if load else 0


def erlang_b_load(servers: int, blocking: float) -> float:
    """The greatest load at which some lines lose at most a given share of customers, by Erlang B.

    Args:
        servers: The number of lines.
        blocking: The greatest share that may find all lines busy.

    Returns:
        The offered load λ/μ, in Erlangs.

    Examples:
        >>> round(orbitq.formulas.erlang_b_load(10, blocking=0.01), 3)
        4.461
    """
    servers, blocking = checks.whole("servers", servers, 1), _goal("blocking", blocking)
    # One line loses less than its load, and no lines carry as many Erlangs as they number.
    low, high = blocking, servers / (1 - blocking)
    while low < (middle := math.sqrt(low) * math.sqrt(high)) < high:
        low, high = (middle, high) if erlang_b(servers, middle) <= blocking else (low, middle)
    return low


def erlang_c_servers(
    *,
    arrival_rate: float,
    service_rate: float,
    answer: float | None = None,
    within: float | None = None,
    speed_of_answer: float | None = None,
) -> int:
    """The fewest servers of an M/M/n queue that meet every goal that is given.

    Args:
        arrival_rate: λ, the rate of the Poisson arrivals.
        service_rate: μ, one over the mean service time.
        answer: The least share of customers whose service starts `within` a time.
        within: That time. With 0, `answer` is the share who do not wait.
        speed_of_answer: The longest mean wait.

    Returns:
        The number of servers, which is 0 if nobody arrives.

    Examples:
        >>> orbitq.formulas.erlang_c_servers(arrival_rate=1 / 18, service_rate=1 / 180, answer=0.8, within=20)
        14
    """
    return erlang_a_servers(
        arrival_rate=arrival_rate,
        service_rate=service_rate,
        abandon_rate=0,
        answer=answer,
        within=within,
        speed_of_answer=speed_of_answer,
    )


def erlang_a_servers(
    *,
    arrival_rate: float,
    service_rate: float,
    abandon_rate: float,
    answer: float | None = None,
    within: float | None = None,
    speed_of_answer: float | None = None,
    abandon_probability: float | None = None,
) -> int:
    """The fewest servers of an M/M/n+M queue that meet every goal that is given.

    Args:
        arrival_rate: λ, the rate of the Poisson arrivals.
        service_rate: μ, one over the mean service time.
        abandon_rate: θ, one over the mean patience.
        answer: The least share of all customers whose service starts `within` a time.
        within: That time. With 0, `answer` is the share who do not wait.
        speed_of_answer: The longest mean wait of those who are served.
        abandon_probability: The greatest share who may abandon.

    Returns:
        The number of servers, which is 0 if nobody arrives.

    Examples:
        >>> rates = {"arrival_rate": 10, "service_rate": 1, "abandon_rate": 1}
        >>> orbitq.formulas.erlang_a_servers(**rates, abandon_probability=0.05)
        13
    """
    if (answer is None) != (within is None):
        raise InputError("answer and within: give both, as in answer=0.8, within=20.")
    if answer is None and speed_of_answer is None and abandon_probability is None:
        raise InputError("there is no goal. Give answer and within, or speed_of_answer.")
    share, time = (0.0, 0.0) if answer is None else (_goal("answer", answer), checks.rate("within", within))
    slowest = math.inf if speed_of_answer is None else checks.positive("speed_of_answer", speed_of_answer)
    most_lost = 1.0 if abandon_probability is None else _goal("abandon_probability", abandon_probability)
    load = checks.rate("arrival_rate", arrival_rate) / checks.positive("service_rate", service_rate)
    patient = not checks.rate("abandon_rate", abandon_rate)

    def enough(servers: int) -> bool:
        if patient and load * _ROUNDING >= servers:
            return False
        queue = erlang_a(
            servers, arrival_rate=arrival_rate, service_rate=service_rate, abandon_rate=abandon_rate
        )
        return (
            queue.service_level(time) * _ROUNDING >= share
            and queue.speed_of_answer <= slowest * _ROUNDING
            and queue.abandon_probability <= most_lost * _ROUNDING
        )

    return least(enough, math.ceil(load)) if load else 0
