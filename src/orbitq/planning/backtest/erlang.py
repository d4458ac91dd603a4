"""What Erlang C and Erlang A predict, as planners use them: each hour in its own steady state.

They get the mean service time without the time between calls, and Erlang A gets the mean patience. For a
fractional number of agents, the two whole numbers beside it are mixed; or the nearer is taken, if the
lesser has no steady state.
"""

import math

import numpy as np

from orbitq.arrays import Floats
from orbitq.formulas.erlang import erlang_a
from orbitq.planning.backtest.inputs import Period
from orbitq.sheets.instants import HOUR


def erlang_totals(period: Period, mean_service: float, mean_patience: float) -> Floats:
    """The hang-ups and the seconds waited in each hour. Endless patience gives Erlang C.

    The wait is NaN where there is no steady state.
    """
    staffed, worked = period.staffing()
    # A center that opens at 9:30 has that hour's calls and agents in half an hour.
    lengths = np.where(staffed > 0, np.maximum(staffed, HOUR / 12), HOUR)
    hours = zip((period.calls / lengths).tolist(), (worked / lengths).tolist(), strict=True)
    waits = np.array([_mean_wait(rate, agents, mean_service, mean_patience) for rate, agents in hours])
    return np.array([np.nan_to_num(waits) / mean_patience, waits]) * period.calls


def _mean_wait(rate: float, agents: float, mean_service: float, mean_patience: float) -> float:
    def whole(count: int) -> float:
        if mean_patience == math.inf and rate >= count * (1 / mean_service):
            return math.nan
        if count == 0:
            return mean_patience
        rates = {"arrival_rate": rate, "service_rate": 1 / mean_service, "abandon_rate": 1 / mean_patience}
        return erlang_a(count, **rates).mean_wait

    fewer, share = divmod(round(agents, 6), 1)
    mixed = (1 - share) * whole(int(fewer)) + share * whole(int(fewer) + 1)
    return whole(round(agents)) if math.isnan(mixed) else mixed
