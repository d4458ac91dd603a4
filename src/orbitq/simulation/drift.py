"""Stability by the drift, as far as it is known before the run."""

import math
from contextlib import suppress
from dataclasses import replace

from orbitq.errors import LimitError, NotApplicableError, located
from orbitq.limits import current_limits
from orbitq.model.laws import Duration, Exponential
from orbitq.model.layout import Layout, Stream
from orbitq.model.process import Process
from orbitq.simulation.station_encoding import stream_rate

_STATES = 300_000  # a chain that needs more to show its drift is judged by its growth


def chain_is_stable(process: Process) -> bool:
    """True if the drift shows a steady state, and False if it is silent. Else raises `UnstableError`."""
    if not process.unbounded:
        return True
    from orbitq.exact.stability import assess
    from orbitq.exact.survey import cuttable

    limits = replace(current_limits(), states=min(_STATES, current_limits().states))
    with limits, suppress(LimitError, NotApplicableError):
        return set(cuttable(process)) >= set(process.unbounded) and assess(process).stable
    return False


def station_is_stable(layout: Layout) -> bool:
    """The same for a station. Where only the means of its laws matter, exponential laws stand in."""
    if _plainly_stable(layout):
        return True
    from orbitq.model.compiling import compile_layout

    by_means = _depends_on_means(layout)
    with suppress(LimitError, NotApplicableError):
        stable = chain_is_stable(compile_layout(_memoryless(layout) if by_means else layout))
        return stable and not _in_step(layout)
    return False


def _in_step(layout: Layout) -> bool:
    """Retries after fixed delays may keep missing the free server, however many there are."""
    return layout.delay is not None and layout.delay.values is not None and layout.delay.law != "uniform"


def _plainly_stable(layout: Layout) -> bool:
    """Whether the servers could do all the work that is offered, and do not idle while many wait."""
    if layout.orbit_places < math.inf and layout.servers + layout.queue_places < math.inf:
        return True
    if layout.orbit_places == math.inf and (layout.delay is None or _in_step(layout)):
        return False
    final = (1 - layout.feedback) * (1 - layout.after_service * (layout.orbit_places > 0))
    load = sum(map(stream_rate, layout.streams)) * layout.service.mean
    return final > 0 and load < (1 - 1e-9) * final * layout.servers


def _depends_on_means(layout: Layout) -> bool:
    """Whether a crowded station keeps its servers busy, and loses customers at a rate that no law changes."""
    if layout.negative_rate and not layout.service.is_exponential:
        return False
    if layout.orbit_places == 0:
        return True
    return layout.orbit_places == math.inf and layout.delay is not None and layout.patience is None


def _memoryless(layout: Layout) -> Layout:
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
        delay=layout.delay and exponential(layout.delay.mean),
    )
