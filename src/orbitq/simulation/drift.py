"""Stability, as far as it is proven before the run.

A station with laws that are not Markovian has no chain to prove anything of. But if it conserves work, its
capacity depends on the means of its laws alone, and a twin with exponential laws can stand in for it.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from orbitq.errors import LimitError, NotApplicableError, located
from orbitq.limits import current_limits
from orbitq.model.base import Model
from orbitq.model.laws import Duration, Exponential
from orbitq.model.layout import Layout, Stream
from orbitq.model.parts import Part
from orbitq.model.process import Process
from orbitq.simulation.station_encoding import stream_rate

if TYPE_CHECKING:
    from orbitq.exact.stability import Outlook

_STATES = 300_000  # a chain whose first exploration needs more is judged by its growth

# The keys that are known to conserve work: no server idles or slows down while a crowd waits, and no work
# that was done is lost. A station with any other key gets no shortcut.
_CONSERVING = {
    "arrivals": {
        "name",
        "rate",
        "rates",
        "generator",
        "d0",
        "d1",
        "interarrival",
        "batch",
        "shut_at",
        "reopen_below",
    },
    "servers": {"count", "service", "feedback"},
    "queue": {"capacity", "patience"},
    "orbit": {
        *("retrial_rate", "constant_rate", "delay", "capacity", "abandon_rate"),
        *("after_block", "after_retry", "after_abandon", "after_service"),
    },
    "negative": {"rate"},
}


def outlook_of(process: Process) -> "Outlook | None":
    """What the drift shows, if the chain has no bound and is not too large to tell.

    Raises `UnstableError` if it is proven that there is no steady state.
    """
    if process.unbounded:
        from orbitq.exact.stability import assess

        with replace(current_limits(), states=min(_STATES, current_limits().states)), suppress(LimitError):
            return assess(process)
    return None


def chain_is_stable(process: Process) -> bool:
    """Whether a steady state is proven."""
    outlook = outlook_of(process)
    return outlook.stable if outlook else not process.unbounded


def station_is_stable(layout: Layout) -> bool:
    """The same for a station."""
    conserving = _conserves_work(layout)
    if conserving and _plainly_stable(layout):
        return True
    from orbitq.model.compiling import compile_layout

    with suppress(LimitError, NotApplicableError):
        return chain_is_stable(compile_layout(layout))
    if conserving and _capacity_depends_on_means(layout):
        with suppress(LimitError, NotApplicableError):
            return chain_is_stable(compile_layout(_memoryless(layout))) and _crowd_fills_servers(layout)
    return False


def _conserves_work(layout: Layout) -> bool:
    for table in layout.station.model_fields_set - Model.model_fields.keys():
        stated = getattr(layout.station, table)
        for part in stated if isinstance(stated, tuple) else [stated] if stated else []:
            if not isinstance(part, Part) or not part.model_fields_set <= _CONSERVING.get(table, set()):
                return False
    return True


def _crowd_fills_servers(layout: Layout) -> bool:
    """Whether a large orbit takes a free server at once. Retries after fixed delays may keep missing it."""
    delay = layout.delay
    in_step = delay is not None and delay.values is not None and delay.law != "uniform"
    return layout.orbit_places < math.inf or (delay is not None and not in_step)


def _plainly_stable(layout: Layout) -> bool:
    """Whether the servers could do all the work that is offered, and do not idle while many wait."""
    if layout.orbit_places < math.inf and layout.servers + layout.queue_places < math.inf:
        return True
    final = (1 - layout.feedback) * (1 - layout.after_service * (layout.orbit_places > 0))
    load = sum(map(stream_rate, layout.streams)) * layout.service.mean
    return _crowd_fills_servers(layout) and final > 0 and load < (1 - 1e-9) * final * layout.servers


def _capacity_depends_on_means(layout: Layout) -> bool:
    """Whether a crowded station loses customers at a rate that no law changes."""
    if layout.negative_rate and not layout.service.is_exponential:
        return False
    if layout.orbit_places < math.inf:
        return layout.orbit_places == 0
    return layout.patience is None or layout.after_abandon == 1


def _memoryless(layout: Layout) -> Layout:
    """The twin. Its orbit retries ever faster as it grows, so it is at least as stable as the station."""

    def exponential(mean: float) -> Duration:
        with located(layout.station._source):
            return Exponential.model_construct(mean=mean)._resolve(layout.scope, "the mean")

    def poisson(stream: Stream) -> Stream:
        if stream.interarrival is None:
            return stream
        phases = exponential(stream.interarrival.mean).phases
        assert phases is not None
        return replace(stream, d0=phases.generator, d1=-phases.generator)

    # With no randomness at all, a load that equals the capacity is still stable.
    clockwork = layout.service.scv == layout.feedback == layout.after_service == 0 and all(
        each.interarrival and each.interarrival.scv == 0 and each.batch.max() == 1 for each in layout.streams
    )
    return replace(
        layout,
        streams=tuple(map(poisson, layout.streams)),
        service=exponential(layout.service.mean * (1 - 1e-9 * clockwork)),
        patience=layout.patience and exponential(layout.patience.mean),
        delay=exponential((layout.delay or layout.service).mean),
    )
