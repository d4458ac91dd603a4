"""A plan's rows, days, totals and warnings, for its own agents, for given ones and for a roster."""

import math
from collections.abc import Sequence
from typing import Any

from orbitq.planning.staffing.exponential.long_run import LongRun
from orbitq.planning.staffing.exponential.traffic import Performance
from orbitq.planning.staffing.integer_programs import SECONDS
from orbitq.planning.staffing.models.simulating import Simulated
from orbitq.planning.staffing.planner import StaffPlanner, misses, scheduled
from orbitq.planning.staffing.shifts.rostering import Roster

Row = dict[str, Any]

_ROUGH = 1e-4  # an error in the service level that is worth a warning
_MEASURES = ("service_level", "speed_of_answer", "abandon_probability")
_OF_THE_LONG_RUN = (*_MEASURES, "loss_probability", "mean_wait", "occupancy")
_HOURS = {
    "agent_hours": "agents",
    "scheduled_hours": "scheduled",
    "erlang_c_hours": "erlang_c_agents",
    "fractional_scheduled_hours": "fractional_scheduled",
}


def _named(service: Performance, prefix: str, names: Sequence[str] = _MEASURES) -> Row:
    return {prefix + name: float(getattr(service, name)) for name in names}


class Tabulation:
    """It starts with the plan's own `agents`. Keys for given agents and for a roster have a prefix."""

    def __init__(self, planner: StaffPlanner, agents: list[int], fractional: list[float]) -> None:
        self._planner, self._center, self._agents = planner, planner.center, agents
        center, table = planner.center, planner.center.table
        self.warnings: list[str] = []
        self.totals: dict[str, float] = {"calls": float(table.calls.sum())}
        self.days: list[Row] = [
            {"day": name, "queue": table.queues[places[0]], "calls": float(table.calls[places].sum())}
            for name, places in table.days
        ]
        self.rows: list[Row] = [
            {
                "start": table.labels[place],
                "calls": calls,
                "handle_time": float(table.handle_times[place]) if calls else math.nan,
                "load": center.traffic[place].load,
                "fractional_agents": fractional[place],
                "agents": agents[place],
                "fractional_scheduled": fractional[place] / (1 - planner.shrinkage),
                "scheduled": scheduled(agents[place], planner.shrinkage),
                "erlang_c_agents": center.classic[place].agents,
            }
            for place, calls in enumerate(table.calls.tolist())
        ]
        for name, key in _HOURS.items():
            self._add_hours(name, key)
        error = max(each.error for each in self._add_long_run("", agents))
        if error > _ROUGH:
            self.warnings.append(
                f"With such redials, service levels in the long run may be off by {error:.1g}."
            )
        self._add_day("", agents)
        advice = "" if planner.carry_over else " Add --carry-over for the fewest agent hours that meet it."
        self._warn_of_misses("", "With carry-over, the plan misses", advice)

    def add_given(self, given: Sequence[float]) -> None:
        """Add the service that the forecast's own agents give. Where a cell is empty, the plan's stand in."""
        agents = [
            own if math.isnan(count) else int(count) for own, count in zip(self._agents, given, strict=True)
        ]
        for row, present in zip(self.rows, agents, strict=True):
            row["given_agents"] = present
        steady = self._add_long_run("given_", agents)
        self._add_day("given_", agents)
        # The long run is no guide under --carry-over, or to a model that it simplifies.
        judged = not self._planner.carry_over and "carryover_error" not in self.rows[0]
        for row, service, count in zip(self.rows, steady, given, strict=True):
            if service.overloaded and (judged or row["given_status"] == "misses"):
                row["given_status"] = "overloaded"
            elif judged and misses(self._planner.interval_goal, service):
                row["given_status"] = "misses"
            if math.isnan(count):
                row |= dict.fromkeys(key for key in row if key.startswith("given_"))
        overloaded = [place for place, row in enumerate(self.rows) if row["given_status"] == "overloaded"]
        self._warn("The given agents are overloaded, so the queue only grows, at", overloaded)

    def add_roster(self, roster: Roster, raised: list[int]) -> Row:
        """Add the roster and its service. Gives what is known of the roster as a whole."""
        agents = self._planner.on_phones(roster)
        for row, people, count in zip(self.rows, roster.rostered.tolist(), agents, strict=True):
            row |= {"rostered": people, "rostered_agents": count}
        self._add_hours("rostered_hours", "rostered")
        self._add_day("rostered_", agents)
        lacking = [place for place, row in enumerate(self.rows) if row["rostered"] < row["scheduled"]]
        bare = [place for place in lacking if not self.rows[place]["rostered"]]
        advice = (
            " Add a shift, or stagger the breaks. If you are closed then, give the opening hours, as in "
            "--open 08:00-17:00. Calls that are never answered count against the service level, but have no "
            "speed of answer."
        )
        self._warn("No shift covers all of", bare, advice, most=48)
        self._warn("The shifts' `max` leaves too few people at", sorted({*lacking} - {*bare}), most=48)
        self._warn("To meet the goal with carry-over, the roster covers more than the plan at", raised)
        advice = (
            "" if self._planner.carry_over or lacking else " Add --carry-over for a roster that meets it."
        )
        self._warn_of_misses("rostered_", "With carry-over, the roster misses", advice)
        if not roster.proven:
            self.warnings.append(
                f"The roster is not proven the cheapest: the search stopped after {SECONDS:g} s. It costs "
                f"{roster.cost:,.10g}, and none costs less than {roster.bound:,.10g}."
            )
        uncovered = [self._name(place) for place in lacking]
        return {"cost": roster.cost, "proven": roster.proven, "bound": roster.bound, "uncovered": uncovered}

    def finished_rows(self) -> list[Row]:
        table = self._center.table
        return [
            row | {"rostered": row.get("rostered"), "interval_length": length, "queue": queue}
            for row, length, queue in zip(self.rows, table.lengths.tolist(), table.queues, strict=True)
        ]

    def _groups(self) -> list[tuple[Row, Sequence[int]]]:
        """The totals and each day, with their intervals."""
        days = zip(self.days, self._center.table.days, strict=True)
        return [(self.totals, range(len(self.rows))), *((day, places) for day, (_, places) in days)]

    def _add_hours(self, name: str, key: str) -> None:
        lengths = self._center.table.lengths.tolist()
        for group, places in self._groups():
            group[name] = sum(self.rows[place][key] * lengths[place] for place in places) / 3600

    def _add_long_run(self, prefix: str, agents: list[int]) -> list[LongRun]:
        services = [self._center.long_run(place, count) for place, count in enumerate(agents)]
        for row, service in zip(self.rows, services, strict=True):
            row |= _named(service, prefix, _OF_THE_LONG_RUN)
        for group, places in self._groups():
            group |= _named(self._center.over(places, services), prefix)
        return services

    def _add_day(self, prefix: str, agents: list[int]) -> None:
        planner, center, services = self._planner, self._center, self._planner.check(agents)
        for row, service in zip(self.rows, services, strict=True):
            row |= _named(service, f"{prefix}carryover_", (*_MEASURES, "occupancy"))
            if isinstance(service, Simulated):
                row[f"{prefix}carryover_error"] = service.errors[0]
            row[f"{prefix}status"] = "misses" if misses(planner.interval_goal, service) else "ok"
        for group, places in self._groups():
            whole = center.over(places, services)
            group |= _named(whole, f"{prefix}carryover_")
            # The speed of answer is that of the answered, so an interval with none of them has no part in it.
            if answered := [place for place in places if services[place].speed_of_answer < math.inf]:
                some = center.over(answered, services).speed_of_answer
                if center.table.calls[answered].any():
                    group[f"{prefix}carryover_speed_of_answer"] = some
            if group is not self.totals:
                group[f"{prefix}status"] = "misses" if misses(center.goal, whole) else "ok"

    def _name(self, place: int) -> str:
        table = self._center.table
        return table.labels[place] + f" ({table.queues[place]})" * (table.queues[0] != table.queues[-1])

    def _warn(self, problem: str, places: Sequence[int], advice: str = "", most: int = 6) -> None:
        if places:
            more = f" and {len(places) - most} more" * (len(places) > most)
            self.warnings.append(f"{problem} {', '.join(map(self._name, places[:most]))}{more}.{advice}")

    def _warn_of_misses(self, prefix: str, problem: str, advice: str) -> None:
        floor = self._planner.floor
        places = [place for place, row in enumerate(self.rows) if row[f"{prefix}status"] == "misses"]
        self._warn(f"{problem} the {'floor' if floor else 'goal'} at", places, advice)
        if floor and (days := [day["day"] for day in self.days if day[f"{prefix}status"] == "misses"]):
            named = f" on {', '.join(dict.fromkeys(map(str, days)))}" * any(days)
            self.warnings.append(f"{problem} the day's goal{named}.{advice}")
