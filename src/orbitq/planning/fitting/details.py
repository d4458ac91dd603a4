"""What a fit holds beyond its estimates, for its model file, its tables and its figure."""

from dataclasses import dataclass

from orbitq.arrays import Floats
from orbitq.planning.fitting.agents import Shifts, find_shifts
from orbitq.planning.fitting.bursts import Bursts
from orbitq.planning.fitting.classes import CallClass, Sorting
from orbitq.planning.fitting.estimating import Check
from orbitq.planning.fitting.hazards import Branches
from orbitq.planning.fitting.hours import Profile
from orbitq.planning.fitting.lengths import Service
from orbitq.planning.fitting.logs.calls import Calls
from orbitq.planning.fitting.patience import Patience
from orbitq.result import Estimate


@dataclass(frozen=True, eq=False, kw_only=True)
class Behavior:
    """How callers and agents behave, whatever their numbers. `pauses` are the times away after a call.

    A pause beyond `longest_break` is time off duty. `one_at_a_time` is false if agents were seen to have
    several calls at once.
    """

    service: Service | None
    patience: Patience | None
    pauses: Branches | None
    longest_break: float
    one_at_a_time: bool
    sorting: Sorting
    classes: list[CallClass]

    @property
    def estimates(self) -> dict[str, Estimate]:
        """By the names that `fit` gives them."""
        found: dict[str, Estimate | None] = {}
        if service := self.service:
            found |= {"mean_service": service.mean, "service_scv": service.scv}
        if pauses := self.pauses:
            found["mean_wrap_up"] = pauses.mean
            if pauses.long:
                found["mean_short_wrap_up"] = pauses.short
                found |= {"break_probability": pauses.long_share, "mean_break": pauses.long}
        if patience := self.patience:
            found["mean_patience"] = patience.mean
            if patience.law.long:
                found |= {"mean_short_patience": patience.law.short, "mean_long_patience": patience.law.long}
                found["long_patience_probability"] = patience.law.long_share
        return {name: each for name, each in found.items() if each}

    def shifts(self, calls: Calls) -> Shifts:
        """Who was on duty, from the arrivals and the agents of some calls, of which some name one.

        A shift is taken to end at a random moment in the turn that follows its last answer. By renewal
        theory, that is E[turn²] / 2 E[turn] later on average.
        """
        call = self.service.mean.value if self.service else 0.0
        mean, square = call, call**2 * (1 + (self.service.scv.value if self.service else 0))
        if pauses := self.pauses:
            mean += pauses.mean.value
            square += 2 * call * pauses.mean.value + 2 * float(pauses.chances @ pauses.means**2)
        silence = self.longest_break + 3 * call  # it holds a call too, which may be a long one
        return find_shifts(calls.arrivals, calls.agents, silence, square / (2 * mean) if mean else 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Duty:
    """The `agents` who are named, their `shifts`, and the mean number on duty in each step of the profile."""

    agents: int
    shifts: int
    profile: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class FitDetails:
    """What was fitted beyond the estimates, and what was given. `missing` is what a model lacks.

    `servers` is the number that was given, and `simple` asks for the model that `solve` can answer.
    `holds_wrap_up` says that the service times include the wrap-up.
    """

    profile: Profile
    bursts: Bursts
    behavior: Behavior
    duty: Duty | None
    delay: Branches | None
    checks: dict[str, Check]
    window: str | None
    open_time: float
    redials: int
    servers: int | None
    places: int | None
    mean_service: float | None
    missing: list[str]
    simple: bool
    holds_wrap_up: bool

    @property
    def beyond_solve(self) -> list[str]:
        """The parts of the full model that `solve` refuses."""
        behavior = self.behavior
        laws = [each.patience or behavior.patience for each in behavior.classes] or [behavior.patience]
        levels = [each.priority for each in behavior.classes]
        parts = {
            "hyperexponential patience": any(each and each.law.long for each in laws),
            "classes of one priority": len(set(levels)) < len(levels),
        }
        return [words for words, there in parts.items() if there and self.places != 0]

    @property
    def has_simpler(self) -> bool:
        """Whether the simple model differs from the full one."""
        two_delays = self.delay and self.delay.long
        return bool(self.behavior.classes or self.behavior.pauses or two_delays or self.beyond_solve)
