"""What each column of times in a log of calls includes.

A call passes through a menu, waits in the queue and while a phone rings, talks and is put on hold, and then
the agent wraps it up. Products differ in which of these stages a column covers, and in its unit. Both are
read from the identities that the columns obey, or else from the rule that a part never exceeds its whole.
"""

import numpy as np

from orbitq.planning.columns import Columns, flag
from orbitq.planning.fitting.logs.finding import LENGTHS, STAMPS
from orbitq.planning.identities import Durations
from orbitq.planning.names import says
from orbitq.sheets.instants import Instants, instants, time_between
from orbitq.sheets.sheet import Mask
from orbitq.sheets.values import resolution

_BEFORE, AFTER = ["menu", "queued", "wait", "ring"], ["hold", "wrap_up"]
_CALL_WORDS = "call talk handl agent aht acw wrap billsec ivr 通話 разговор gespräch"


class Stages(Durations):
    """The seconds of each role in every row.

    A stamp stands for the time from the arrival to it, and "connected" is that from the answer to the end.
    `unserved` are the rows that, by their outcome or their times, reached no agent.
    """

    def __init__(self, columns: Columns, arrivals: Instants, unserved: Mask) -> None:
        super().__init__(columns)
        self._read(arrivals)
        signs = [self[role] > 0 for role in ("talk", "service") if role in self]
        self.unserved = unserved | ~np.any(signs, axis=0) if signs else unserved
        if "answered" in self:
            self.unserved = self.unserved | np.isnan(self["answered"])
        self._place_hold()
        self._sums = self._find_sums()
        self._in_service = self.parts_of("service", "talk", AFTER)
        self._judge_units(arrivals)
        self._place_duration()

    def first(self, *roles: str) -> str | None:
        return next((role for role in roles if role in self), None)

    def _read(self, arrivals: Instants) -> None:
        columns = self.columns
        for role in columns.only(set(LENGTHS)):
            self.read(role)
        for role in columns.only(set(STAMPS)) if "arrival" in columns else ():
            later = instants(self.sheet, columns[role], None, columns.order)
            passed = time_between(arrivals, later)
            never = later.seconds == 0  # what many products write for a thing that did not happen
            if later.kind == "date" or never.mean() > 0.01:
                passed[never & (passed != 0)] = np.nan
            self.put(role, passed, min(resolution(later.seconds[np.isfinite(later.seconds)]), 60))
        if "answered" in self and "end" in self:
            self.put("connected", self["end"] - self["answered"], self.steps["end"])

    def _place_hold(self) -> None:
        """Some products call the wait "hold time". There, callers who never reached an agent have it too."""
        if (
            "hold" not in self
            or "hold" in self.columns.given
            or {"wait", "queued"} & {*self, *self.columns.closed}
        ):
            return
        brief = self["duration"] == 0 if "duration" in self else False
        unserved = self["hold"][self.unserved | brief]
        if self.parts_of("answered", "hold") or (unserved > 0).sum() > len(unserved) / 2:
            self.rename("hold", "wait")
        elif not len(unserved) and not self.first("answered", "ring"):
            self.sheet.warn(
                f"'{self.columns['hold']}' was taken for hold within a call. If it is the wait in the queue, "
                f"name it with {flag('wait')}."
            )

    def _find_sums(self) -> list[set[str]]:
        """The sets of roles that add up to some total. Finding them also settles units."""
        found = [self.parts_of("answered", "wait", ["menu", "queued", "ring"])]
        self.parts_of("end", "duration", ["menu", "queued"])
        others = [*(_BEFORE if "wait" in self or "answered" not in self else ["answered"]), *AFTER]
        for main in ("talk", "service", "duration"):
            connected = self.parts_of("connected", main, AFTER)
            wholes = (self.parts_of(whole, main, others) for whole in ("end", "duration") if whole != main)
            found += [connected and connected | {"connected"}, next(filter(None, wholes), None)]
        self.parts_of("end", "wait", ["menu", "queued", "ring"], self.unserved)  # these end with their wait
        return list(filter(None, found))

    def _apart(self, part: str, other: str) -> bool | None:
        """Whether `part` is time beyond `other`, by a sum with `other` that has it or lacks it."""
        sums = [
            parts for parts in self._sums if other in parts and (part in AFTER or "connected" not in parts)
        ]
        return any(part in parts for parts in sums) if sums else None

    def _judge_units(self, arrivals: Instants) -> None:
        main = self.first("talk", "service", "duration", "end", "wait")
        if main is None or not self.typical(main) > 0:
            return
        # Where no identity holds, the talk is still of the order of the whole call.
        if (
            main in self.free
            and self.has("end")
            and not 1 / 30 < self.typical(main) / self.typical("end") < 30
        ):
            self.correct(main, self.unit_for(main, self.typical("end")))
        calls = bool(self.sheet.export) or any(says(each, _CALL_WORDS) for each in self.sheet.frame.columns)
        known = arrivals.seconds[np.isfinite(arrivals.seconds)]
        span = float(np.ptp(known)) or 1.0
        self.judge(main, calls=calls, rate=len(known) / span, span=span)

    def _place_duration(self) -> None:
        """A bare duration may be the whole call or only the talk. If it is the talk, it becomes that."""
        if self.first("talk", "service", "duration") != "duration" or "duration" in self.columns.given:
            return
        if not self._duration_is_whole():
            self.rename("duration", "talk")
            self._sums = [{"talk" if role == "duration" else role for role in parts} for parts in self._sums]
            self.unserved = self.unserved | ~(self["talk"] > 0)

    def _duration_is_whole(self) -> bool:
        wait, lengths = self.first("wait", "answered", "ring"), self["duration"]
        if wait and (sums := [parts for parts in self._sums if "duration" in parts]):
            return not any(parts & {"connected", wait} for parts in sums)
        if self.unserved.any():
            return bool((lengths[self.unserved] > 0).mean() > 0.5)
        if wait is None or (longer := self.exceeds(wait, "duration")):
            return False
        if ((lengths == self[wait]) & (lengths > 0)).sum() > 1 + 0.01 * len(lengths):
            return True  # those calls ended with their wait
        if self.typical(wait) > 0:
            taken = (
                f"to include it. If it does not, name it with {flag('service')}."
                if longer is False
                else f"for the service. If it includes the wait, name it with {flag('duration')}."
            )
            self.sheet.warn(
                f"'{self.columns['duration']}' is never shorter than the wait, and was taken {taken}"
            )
        return longer is False

    def menu_is_apart(self) -> bool:
        """Whether the menu lies between the arrival and the other stages."""
        return "menu" in self and self._apart("menu", "wait") is not False

    def ring_is_apart(self) -> bool:
        """Whether the wait ends when a phone starts to ring."""
        if not self.has("ring"):
            return False
        if (apart := "ring" in self.columns.given or self._apart("ring", "wait")) is not None:
            return apart
        return bool((self["ring"] > np.nan_to_num(self["wait"]) + 2 * self.steps["wait"]).mean() > 0.01)

    def wait_has_menu(self) -> bool:
        if not self.has("menu") or self._apart("menu", "wait"):
            return False
        covered = np.nan_to_num(self["wait"]) >= self["menu"] - self.steps["wait"]
        if covered[self["menu"] > 0].mean() < 0.99:
            return False
        say = self.sheet.warn if self._apart("menu", "wait") is None else self.sheet.note
        say(
            f"'{self.columns['wait']}' is never shorter than '{self.columns['menu']}', which was taken off "
            "it."
        )
        return True

    def talk_has_hold(self) -> bool | None:
        """Whether the talk includes the hold. None if it may, though that is not the custom."""
        if "hold" in self.columns.given or says(self.columns["talk"], "lesshold"):
            return False
        if (apart := self._apart("hold", "talk")) is not None:
            return not apart
        if (longer := self.exceeds("hold", "talk")) is True:
            return False
        if (whole := self.first("end", "duration")) is not None:
            beyond = self["talk"] + self["hold"] - self[whole] > self.slack
            if beyond.mean() > 0.01:
                return True
        if self.sheet.export and self.sheet.export.hold_in_talk:
            return True
        return None if longer is False else False

    def service_lacks(self, role: str) -> bool:
        """Whether the column of service or handle times leaves out the hold or the wrap-up."""
        names = self.columns
        if role in names.given or not self.has(role):
            return role in self
        if self._in_service:  # a hold that is no part of that sum may lie within the talk
            within = role == "hold" and not (self._apart(role, "talk") or self.exceeds(role, "talk"))
            return role not in self._in_service and not within
        if self._apart(role, "service") or self.exceeds(role, "service"):
            return True
        if role == "wrap_up" and not says(names["service"], "handl aht"):
            self.sheet.warn(
                f"'{names['service']}' was taken to include '{names[role]}'. To add it, name it with "
                f"{flag(role)}."
            )
        return False
