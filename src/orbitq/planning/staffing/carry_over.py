"""The fewest agent hours that meet a goal in every interval when the day runs through.

The fewest agents for each interval in turn are not always the fewest in all: a queue that one interval leaves
can cost the next more than it saved. So a beam search keeps a few plans that trade hours against the callers
handed on. Then each interval gives up any agent that the day can do without. That no cheaper plan exists is
not proven.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from orbitq import progress
from orbitq.formulas.inverse import least
from orbitq.planning.staffing.center import Center
from orbitq.planning.staffing.exponential.transient import IntervalRun
from orbitq.planning.staffing.goals import Goal

# The plans that are kept, up to each load. Redials make a run about as costly as four times the load does.
_WIDTHS = ((250, 4), (800, 3), (1500, 2), (math.inf, 1))


@dataclass(frozen=True, eq=False)
class _Path:
    """A plan up to an interval with `agents`. `fewer` is that interval with one less, if it was run."""

    agents: int
    seconds: float
    stretch: IntervalRun
    fewer: IntervalRun | None
    before: "_Path | None"


def fewest_hours(center: Center, goals: Sequence[Goal]) -> tuple[list[int], list[float]]:
    """The agents in each interval, and where between those and one fewer its goal is met."""
    search = _Search(center, goals)
    beam: Sequence[_Path | None] = [None]
    for place in range(len(goals)):
        progress.report("Staffing with carry-over", place / len(goals))
        beam = search.extended(beam, place)
    paths, path = [], beam[0]
    while path:
        paths.append(path)
        path = path.before
    return search.trimmed(paths[::-1])


class _Search:
    def __init__(self, center: Center, goals: Sequence[Goal]) -> None:
        self._center, self._goals = center, goals
        # A cap on occupancy also holds in the long run, or an empty start would excuse any pace later on.
        capped = center.goal.occupancy < 1
        caps = center.needs_of(center.traffic, Goal(occupancy=center.goal.occupancy)) if capped else None
        self._fewest = [each.agents if caps else min(each.agents, 1) for each in caps or center.classic]
        self._spare = 0.0  # the share that the last search found beyond Erlang C's need

    def _meets(self, place: int, stretch: IntervalRun, next_agents: int) -> bool:
        return self._goals[place].met(self._center.served(place, stretch, next_agents))

    def extended(self, beam: Sequence[_Path | None], place: int) -> list[_Path]:
        """The best plans that go one interval further, the cheapest first."""
        traffic = self._center.traffic[place]
        effort = traffic.load * (4 if traffic.redial else 1)
        width = (
            next(width for most, width in _WIDTHS if effort < most) if self._center.continues(place) else 1
        )
        step = max(1, round(math.sqrt(traffic.load) / traffic.concurrency / 8))
        paths = [each for path in beam for each in self._extensions(path, place, step, width > 1)]
        paths.sort(key=lambda path: (round(path.seconds, 3), path.stretch.after.size))
        kept = paths[:1]
        for path in paths:
            dearer = path.seconds > kept[-1].seconds + 0.5 * step * path.stretch.length
            if dearer and (len(kept) == 1 or path.stretch.after.size < kept[-1].stretch.after.size):
                kept.append(path)
        return kept[:width]

    def _extensions(self, path: _Path | None, place: int, step: int, both: bool) -> list[_Path]:
        """The plan with the fewest agents that will do in one more interval, and with `both`, `step` more."""
        center, usual = self._center, self._center.classic[place].agents
        run = cache(lambda agents: center.run(place, agents, path.stretch if path else None))

        def following(agents: int) -> int:
            """A low guess at the next interval's agents. The search there makes up for any shortfall."""
            later = center.classic[place + 1].agents if center.continues(place) else 0
            return max(min(later, 1), later + min(agents - usual, 0))

        def enough(agents: int) -> bool:
            return (
                agents >= self._fewest[place]
                and (path is None or self._meets(place - 1, path.stretch, agents))
                and self._meets(place, run(agents), following(agents))
            )

        def margin(agents: int) -> float:
            return float(
                np.nanmin(self._goals[place].margins(center.served(place, run(agents), following(agents))))
            )

        counts, fewer = [0], None
        if usual:
            guess = max(round(usual * (1 + self._spare)), 1)
            if step > 1:  # the secant rule saves runs where they are costly
                other = max(guess - step, 1) if margin(guess) > 0 else guess + step
                if 0 < (slope := (margin(other) - margin(guess)) / (other - guess or 1)) < math.inf:
                    guess = max(1, guess - math.floor(np.clip(margin(guess) / slope, -8 * step, 8 * step)))
            agents = least(enough, guess)
            counts, self._spare = (
                [agents, agents + step][: 1 + (both and enough(agents + step))],
                agents / usual - 1,
            )
            fewer = run(agents - 1)
        spent, length = path.seconds if path else 0.0, float(center.table.lengths[place])
        return [
            _Path(count, spent + count * length, run(count), fewer if count == counts[0] else None, path)
            for count in counts
        ]

    def trimmed(self, paths: list[_Path]) -> tuple[list[int], list[float]]:
        """The agents, once none can be spared, and the fractional ones."""
        center, fractional = self._center, []
        agents = [path.agents for path in paths] + [0]
        for place in range(len(paths)):
            progress.report("Staffing with carry-over")
            while agents[place]:
                before = paths[place - 1].stretch if place else None
                fewer = paths[place].fewer or center.run(place, agents[place] - 1, before)
                if not self._spare_one(paths, agents, place, fewer):
                    break
            if not agents[place]:
                fractional.append(0.0)
                continue
            low, high = (
                center.served(place, each, agents[place + 1]) for each in (fewer, paths[place].stretch)
            )
            fractional.append(agents[place] - 1 + (self._goals[place].crossing(low, high) or 1.0))
        return agents[:-1], fractional

    def _spare_one(self, paths: list[_Path], agents: list[int], first: int, stretch: IntervalRun) -> bool:
        """Take an agent from an interval, which then runs as `stretch`, unless some goal would be missed."""
        center, count, changed = self._center, agents[first] - 1, []
        if count < self._fewest[first] or (
            first and not self._meets(first - 1, paths[first - 1].stretch, count)
        ):
            return False
        for place in range(first, len(paths)):
            stretch = center.run(place, agents[place], stretch) if place > first else stretch
            if not self._meets(place, stretch, agents[place + 1]):
                return False
            changed.append(replace(paths[place], stretch=stretch, fewer=None))
            forgotten = abs(stretch.after.size - paths[place].stretch.after.size) < 1e-7 and place > first
            if forgotten or not center.continues(place):
                break
        paths[first : first + len(changed)], agents[first] = changed, count
        return True
