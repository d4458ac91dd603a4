"""The fluid and diffusion methods: which orbits are slow, and how far the other variables are followed."""

from collections.abc import Callable

from orbitq.approximate import asymptotic, joint
from orbitq.approximate.answer import Answer, Factored
from orbitq.approximate.frozen import FrozenOrbits
from orbitq.approximate.orbit import LevelProcess, find_orbits
from orbitq.errors import NotApplicableError
from orbitq.markov.stability import Outlook
from orbitq.model.process import Process

_WIDEST_PHASE = 20_000
# An orbit that is retried from this many times faster than the slowest, and rests below this level, comes and
# goes like a server. It is one of the phases.
_FASTER, _SMALL = 20, 10


def fluid(process: Process, outlook: Outlook, tolerance: float) -> Answer:
    """The orbits at the point where their drift vanishes."""
    return _within_cutoffs(asymptotic.fluid, joint.fluid, process, outlook, tolerance)


def diffusion(process: Process, outlook: Outlook, tolerance: float) -> Answer:
    """The orbits spread about that point by their noise."""
    return _within_cutoffs(asymptotic.diffusion, joint.diffusion, process, outlook, tolerance)


def _slow_orbits(process: Process, outlook: Outlook) -> FrozenOrbits:
    frozen = find_orbits(process, outlook.survey)
    rates = [frozen.retrial_rate_of(k) for k in range(len(frozen.axes))]
    if not min(rates):
        raise NotApplicableError(
            f"it is the limit of a small retrial rate for each customer, and no rate grows with "
            f"{frozen.names[0]}. Use exact, or heavy-load for an orbit near its capacity."
        )
    if max(rates) <= _FASTER * min(rates):
        return frozen
    rest = joint.flow_to_rest(frozen, outlook, joint.start_of(frozen)).rest
    slow = [a for k, a in enumerate(frozen.axes) if rates[k] <= _FASTER * min(rates) or rest[k] >= _SMALL]
    return FrozenOrbits(process, slow, outlook.survey, outlook.survey.space.cutoffs)


def _within_cutoffs(
    for_one: Callable[[LevelProcess, Outlook], Answer],
    for_several: Callable[[FrozenOrbits, Outlook], Answer],
    process: Process,
    outlook: Outlook,
    tolerance: float,
) -> Answer:
    """Run a method, raising the cut-offs of any other unbounded variables until they do not matter."""
    frozen = _slow_orbits(process, outlook)
    while True:
        answer = for_several(frozen, outlook) if frozen.axes[1:] else for_one(LevelProcess(frozen), outlook)
        assert isinstance(answer.law, Factored)
        raised = dict(frozen.cutoffs)
        for axis, top in frozen.cutoffs.items():
            stated, span = process.axes[axis], top - process.axes[axis].low + 1
            near = answer.law.phase_law[frozen.phases[:, axis] > top - max(2, span // 8)].sum()
            if (
                axis in outlook.survey.growing
                and top < stated.high
                and near > max(tolerance, asymptotic.NOISE)
            ):
                if span > _WIDEST_PHASE:
                    raise NotApplicableError(
                        f"with {' and '.join(frozen.names)} held still, {stated.name} spreads past {top:,}. "
                        "Use exact."
                    )
                raised[axis] = int(min(top + span, stated.high))
        if raised == frozen.cutoffs:
            return answer
        frozen = FrozenOrbits(process, frozen.axes, outlook.survey, raised)
