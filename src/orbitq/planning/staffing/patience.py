"""The callers' mean patience, from the share of calls that a center saw abandoned."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from orbitq import progress
from orbitq.errors import InputError
from orbitq.planning.staffing.exponential.long_run import long_run
from orbitq.planning.staffing.exponential.traffic import Traffic
from orbitq.planning.staffing.forecasts.forecast import Forecast
from orbitq.planning.staffing.goals import pooled

_SHORTEST, _LONGEST = 1.0, 1e5  # seconds


def observed_patience(
    rate: float, wait: float | None, table: Forecast, traffic_at: Callable[[float], list[Traffic]]
) -> tuple[float, str]:
    """The mean patience and a note on it, from the mean `wait` then, or else from the table's agents."""
    if wait is not None:
        # Those on hold hang up at the rate 1 / patience, so the share who do is the mean wait times that.
        return (
            wait / rate,
            f"The patience is the observed wait, {wait:g} s, over the abandon rate, {100 * rate:g}%.",
        )
    if table.agents is None or not len(
        known := np.flatnonzero(np.isfinite(table.agents) & (table.calls > 0))
    ):
        raise InputError(
            "--abandon-rate: how many hang up depends on how long they had to wait. Give the mean "
            "time on hold in the same period as --observed-wait, or its agents, as --agents or as a column."
        )
    from scipy.optimize import brentq

    agents = table.agents

    @cache
    def excess(log_patience: float) -> float:
        progress.report("Finding the patience")
        traffic = traffic_at(math.exp(log_patience))
        services = [long_run(traffic[place], int(agents[place]), 0) for place in known]
        lost = pooled(table.calls[known].tolist(), services, traffic[0].redial).abandon_probability
        return (1.0 if math.isnan(lost) else lost) - rate

    near = math.log(100)
    step = 1.0 if excess(near) > 0 else -1.0
    while excess(near + step) * step > 0:
        near += step
        if not _SHORTEST < math.exp(near) < _LONGEST:
            raise InputError(
                f"--abandon-rate: no patience explains {100 * rate:g}%, since these agents lose "
                f"{'at least' if step > 0 else 'at most'} {100 * (rate + excess(near)):.3g}% of these "
                "calls. Check that they are the agents on the phones, or give --observed-wait."
            )
    patience = math.exp(brentq(excess, near, near + step, xtol=1e-7))
    return (
        patience,
        f"The patience is that at which the given agents lose {100 * rate:g}% of calls in the long run.",
    )
