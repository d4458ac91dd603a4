"""What a fit holds beyond its estimates, for its model file, its tables and its figure."""

from dataclasses import dataclass

from orbitq.planning.fitting.bursts import Bursts
from orbitq.planning.fitting.estimating import Check
from orbitq.planning.fitting.hours import Profile
from orbitq.planning.fitting.lengths import Service


@dataclass(frozen=True, eq=False, kw_only=True)
class FitDetails:
    """What was fitted beyond the estimates, and what was given. `missing` is what a model lacks."""

    profile: Profile
    bursts: Bursts
    service: Service | None
    checks: dict[str, Check]
    window: str | None
    open_time: float
    redials: int
    servers: int | None
    places: int | None
    mean_service: float | None
    missing: list[str]
