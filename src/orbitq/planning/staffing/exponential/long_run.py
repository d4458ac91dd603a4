"""The service that some agents give in the long run: Erlang C, Erlang A, or Erlang A with redials."""

import math
from dataclasses import dataclass, field

import numpy as np

from orbitq.arrays import Floats
from orbitq.formulas.erlang import erlang_a
from orbitq.planning.staffing.exponential.redials import later_attempts, with_frozen_queue
from orbitq.planning.staffing.exponential.stationary import stationary_law
from orbitq.planning.staffing.exponential.traffic import Performance, Traffic
from orbitq.planning.staffing.exponential.waits import Team


@dataclass(frozen=True)
class LongRun(Performance):
    """`error` is that of the service level.

    `redial_factors` is the chance that a redial is in time over its rough value, by the queue first found.
    """

    loss_probability: float = 0.0
    mean_wait: float = 0.0
    overloaded: bool = False
    error: float = 0.0
    redial_factors: Floats | None = field(default=None, compare=False)


def long_run(traffic: Traffic, agents: int, within: float) -> LongRun:
    servers, rate, abandon = traffic.servers(agents), traffic.arrival_rate, traffic.abandon_rate
    if rate == 0:
        return LongRun()
    if (not abandon or traffic.redial == 1) and traffic.load >= servers * (1 - 1e-12):
        hang_ups = math.nan if traffic.redial else 0.0
        return LongRun(0.0, math.inf, hang_ups, 1.0, mean_wait=math.inf, overloaded=True)
    if servers == 0:
        again = traffic.redial / traffic.retrial_rate if traffic.redial else 0
        return LongRun(0.0, math.inf, 1.0, math.nan, 1.0, (1 / abandon + again) / (1 - traffic.redial))
    plain = erlang_a(servers, arrival_rate=rate, service_rate=traffic.service_rate, abandon_rate=abandon)
    lost = plain.abandon_probability
    if traffic.redial * lost > 1e-12:
        return _with_redials(traffic, servers, within, lost)
    level = plain.service_level(within)
    return LongRun(level, plain.speed_of_answer, lost, plain.utilization, lost, plain.mean_wait)


def _with_redials(traffic: Traffic, servers: int, within: float, lost: float) -> LongRun:
    excess = max(0, traffic.arrival_rate - servers * traffic.service_rate)
    hang_ups = traffic.arrival_rate * lost + (excess and excess * traffic.redial / (1 - traffic.redial))
    crowd = stationary_law(
        traffic, servers, hang_ups * traffic.redial / traffic.retrial_rate, hang_ups / traffic.abandon_rate
    )
    full, team = crowd.chances[servers - int(crowd.counts[0]) :], Team(traffic, servers)
    queue = float(full @ np.arange(len(full)))
    [first] = team.answered_within(within, len(full))
    later, error = later_attempts(traffic, servers, crowd, within)
    rough = with_frozen_queue(traffic, servers, within, len(full))
    answered, waited = team.fates(len(full))[:, 0] @ full + [max(0.0, 1 - full.sum()), 0]
    hang_ups = queue * traffic.abandon_rate
    return LongRun(
        service_level=min(1.0, max(0.0, 1 - float(full @ (1 - first - later)))),
        speed_of_answer=float(waited / answered),
        abandon_probability=hang_ups / (traffic.arrival_rate + hang_ups * traffic.redial),
        occupancy=min(1.0, float(crowd.chances @ np.minimum(crowd.counts, servers)) / servers),
        loss_probability=hang_ups * (1 - traffic.redial) / traffic.arrival_rate,
        mean_wait=(queue + crowd.orbit) / traffic.arrival_rate,
        error=crowd.error + error,
        redial_factors=np.divide(later, rough, np.ones(len(full)), where=(rough > 1e-9) & (full > 1e-9)),
    )
