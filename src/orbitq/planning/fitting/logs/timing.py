"""The wait and the service of each row, from whatever stamps and durations a log has.

A call passes through a menu, waits in the queue and while a phone rings, talks and is put on hold, and then
the agent wraps it up. The wait is the second stage, and the service is talk + hold + wrap-up. Products differ
in which of these a column includes, so that is read from the identities that the columns obey.
"""

import numpy as np

from orbitq.arrays import Floats
from orbitq.planning.columns import Columns, flag, median
from orbitq.planning.fitting.logs.finding import LENGTHS, STAMPS
from orbitq.planning.identities import Durations
from orbitq.planning.names import says
from orbitq.sheets.instants import Instants, instants, time_between
from orbitq.sheets.sheet import UNITS, Mask
from orbitq.sheets.values import resolution

_BEFORE = ["menu", "queued", "wait", "ring"]
_AFTER = ["hold", "wrap_up"]
_CALL_WORDS = "call talk handl agent aht acw wrap billsec ivr 通話 разговор gespräch"


class Timing:
    """`waits` and `services` are seconds, or NaN if unknown. `used` are the roles that they come from.

    In `times`, a stamp stands for the time from the arrival to it.
    """

    def __init__(self, columns: Columns, arrivals: Instants, unserved: Mask) -> None:
        self.columns, self.sheet, self.unserved = columns, columns.sheet, unserved
        self.times, self.used = Durations(columns), set[str]()
        self._unknown = np.full(len(unserved), np.nan)
        self._sums: list[set[str]] = []  # the roles that were found to add up to some total
        self._rounding = 0.0  # of a time on the line that is a difference
        self._read(arrivals)
        self._place_hold()
        self._compare()
        self._judge_units(arrivals)
        self._place_duration()
        self.waits = self._waits()
        self.services = self._services()

    def _take(self, role: str, otherwise: float | None = None) -> Floats:
        """The seconds of a role, with `otherwise` where they are missing."""
        if role in self.times:
            self.used.add(role)
        values = self.times.get(role, self._unknown)
        return values if otherwise is None else np.nan_to_num(values, nan=otherwise)

    def _rename(self, role: str, meaning: str) -> None:
        self.columns[meaning] = self.columns.pop(role)
        self.times.rename(role, meaning)
        self._sums = [{meaning if each == role else each for each in parts} for parts in self._sums]

    def _read(self, arrivals: Instants) -> None:
        times, columns = self.times, self.columns
        for role in LENGTHS:
            if role in columns:
                times.read(role)
        for role in STAMPS:
            if role in columns and "arrival" in columns:
                later = instants(self.sheet, columns[role], None, columns.order)
                passed = time_between(arrivals, later)
                never = later.seconds == 0  # what many products write for a thing that did not happen
                if later.kind == "date" or never.mean() > 0.01:
                    passed[never & (passed != 0)] = np.nan
                step = resolution(later.seconds[np.isfinite(later.seconds)])
                times.put(role, passed, min(step, 60))
        if "answered" in times and "end" in times:
            times.put("connected", times["end"] - times["answered"], times.steps["end"])

    def _place_hold(self) -> None:
        """Some products call the wait "hold time". There, callers who never reached an agent have it too."""
        times = self.times
        if "hold" not in times or "hold" in self.columns.given or {"wait", "queued"} & set(times):
            return
        talks = [times[role] > 0 for role in ("talk", "service") if role in times]
        unserved = self.unserved | ~talks[0] if talks else self.unserved
        if times.parts_of("answered", "hold") or (
            unserved.any() and (times["hold"][unserved] > 0).mean() > 0.5
        ):
            if "wait" not in self.columns.closed:
                self._rename("hold", "wait")
        elif not unserved.any() and not {"answered", "ring"} & set(times):
            self.sheet.warn(
                f"'{self.columns['hold']}' was taken for hold within a call. If it is the wait in the queue, "
                f"give it as {flag('wait')}."
            )

    def _compare(self) -> None:
        """Find the identities that hold, and with them the units."""
        times = self.times
        found = [times.parts_of("answered", "wait", ["menu", "queued", "ring"])]
        if "duration" in times:
            found.append(times.parts_of("end", "duration", ["menu", "queued"]) and set())
        before = _BEFORE if "wait" in times or "answered" not in times else ["answered"]
        for main in ("talk", "service", "duration"):
            connected = times.parts_of("connected", main, _AFTER)
            wholes = (
                times.parts_of(whole, main, [*before, *_AFTER])
                for whole in ("end", "duration")
                if whole != main
            )
            found += [connected and connected | {"connected"}, next(filter(None, wholes), None)]
        unserved = self.unserved | self._no_service()  # these end with their wait
        times.parts_of("end", "wait", ["menu", "queued", "ring"], unserved)
        self._sums = list(filter(None, found))
        self._in_service = times.parts_of("service", "talk", _AFTER)

    def _apart(self, part: str, other: str) -> bool | None:
        """Whether `part` is time beyond `other`, by an identity that has both or lacks the part."""
        sums = [parts for parts in self._sums if other in parts]
        sums = [parts for parts in sums if part in _AFTER or "connected" not in parts]
        return any(part in parts for parts in sums) if sums else None

    def _judge_units(self, arrivals: Instants) -> None:
        times = self.times
        main = next((role for role in ("talk", "service", "duration", "end", "wait") if role in times), None)
        calls = bool(self.sheet.export) or any(says(column, _CALL_WORDS) for column in self.sheet.frame.columns)
        if main is None or not times.typical(main) > 0:
            return
        if (
            main in times.free
            and "end" in times
            and (ratio := times.typical(main) / times.typical("end")) > 0
        ):
            if not 1 / 30 < ratio < 30:  # no identity holds, but a call's talk is near its whole length
                units = [UNITS[name] for name in ("ns", "us", "ms", "s", "min", "h", "d")]
                times.correct(main, min(units, key=lambda unit: abs(np.log(ratio * unit / times.unit(main)))))
        known = arrivals.seconds[np.isfinite(arrivals.seconds)]
        span = float(np.ptp(known)) or 1.0
        times.judge(main, calls=calls, rate=len(known) / span, span=span)

    def _place_duration(self) -> None:
        """A bare duration may be the whole call or only the talk. If it is the talk, it becomes that."""
        times = self.times
        if "duration" not in times or {"talk", "service"} & set(times) or "duration" in self.columns.given:
            return
        sums = [parts for parts in self._sums if "duration" in parts]
        wait = next((role for role in ("wait", "answered", "ring") if role in times), None)
        unserved = self.unserved | np.isnan(times["answered"]) if "answered" in times else self.unserved
        if sums and wait:
            whole = not any(parts & {"connected", wait} for parts in sums)
        elif unserved.any():
            whole = bool((times["duration"][unserved] > 0).mean() > 0.5)
        elif wait and (longer := times.exceeds(wait, "duration")) is not True:
            whole = longer is False
            self.sheet.warn(
                f"'{self.columns['duration']}' is never shorter than the wait, and was taken "
                + (f"to include it. If it does not, give it as {flag('service')}." if whole else
                   f"for the service. If it includes the wait, give it as {flag('duration')}.")
            )  # fmt: skip
        else:
            whole = False
        if not whole:
            self._rename("duration", "talk")

    def _menu(self) -> Floats:
        """The time from the arrival until the queue."""
        if "queued" in self.times:
            return self._take("queued", 0)
        if "menu" in self.times and not any(
            parts >= {"wait"} and "menu" not in parts for parts in self._sums
        ):
            return self._take("menu", 0)
        return np.zeros(len(self.unserved))

    def _whole(self) -> Floats:
        """The time from joining the queue until the call ends."""
        role = "end" if "end" in self.times else "duration"
        return self._take(role) - self._menu() if role in self.times else self._unknown

    def _waits(self) -> Floats:
        times = self.times
        if "answered" in times and (
            "wait" not in times or ("queued" in times and "wait" not in self.columns.given)
        ):
            waits = self._take("answered") - self._menu()
            lacking = np.isnan(waits)
        elif "wait" in times or "ring" in times:
            waits = self._stated_waits()
            unserved = self.unserved | self._no_service()
            lacking = unserved & ~(waits > 0)
            if lacking.sum() < 0.9 * unserved.sum():  # the others hung up in the menu
                lacking &= np.isnan(waits)
        else:
            waits = self._waits_from_whole()
            lacking = self.unserved & np.isnan(waits)
        for source in (lambda: self._take("wait"), lambda: self._take("abandon_wait"), self._whole):
            if lacking.any():
                found = source()
                waits = np.where(lacking & np.isfinite(found), found, waits)
                lacking = lacking & ~(waits > 0)
        if "queued" in self.used:
            waits = np.where(np.isnan(times["queued"]) & (self.unserved | self._no_service()), 0, waits)
        return waits

    def _no_service(self) -> Mask:
        """The rows that show no sign of an agent."""
        signs = [self.times[role] > 0 for role in ("talk", "service") if role in self.times]
        none = ~np.any(signs, axis=0) if signs else np.zeros(len(self.unserved), bool)
        return none | np.isnan(self.times["answered"]) if "answered" in self.times else none

    def _stated_waits(self) -> Floats:
        times, names = self.times, self.columns
        if "wait" not in times:
            return self._take("ring")
        waits = self._take("wait")
        if "ring" in times and times.typical("ring") > 0:
            apart = self._apart("ring", "wait")
            if apart is None:
                apart = bool((times["ring"] > np.nan_to_num(waits) + 2 * times.steps["wait"]).mean() > 0.01)
            if apart or "ring" in names.given:
                ring = self._take("ring")
                waits = np.where(np.isnan(waits), ring, waits + np.nan_to_num(ring))
                self.sheet.note(f"The wait is '{names['wait']}' + '{names['ring']}'.")
        if "menu" in times and not self._apart("menu", "wait") and times.typical("menu") > 0:
            if (np.nan_to_num(waits) >= times["menu"] - times.steps["wait"])[times["menu"] > 0].mean() > 0.99:
                waits = waits - self._take("menu", 0)
                say = self.sheet.warn if self._apart("menu", "wait") is None else self.sheet.note
                say(
                    f"'{names['wait']}' seems to include '{names['menu']}', which was taken off: a menu is no queue."
                )
        return waits

    def _waits_from_whole(self) -> Floats:
        """What is left of the whole call after the talk and the hold."""
        times = self.times
        main = next((role for role in ("talk", "service") if role in times), None)
        if main is None or not {"end", "duration"} & set(times):
            return self._unknown
        used, slack = set(self.used), 2 * max(times.steps.values())
        rest = self._whole() - self._take(main, 0)
        if "hold" in times and main == "talk":
            within = np.mean(rest - times["hold"] < -slack) > 0.01 or self._hold_in_talk() is True
            self._sums.append({"talk"} if within else {"talk", "hold"})
            rest = rest if within else rest - self._take("hold", 0)
        if np.mean(rest < -slack) > 0.05 and "wrap_up" in times:
            rest = rest + self._take("wrap_up", 0)
        if np.mean(rest < -slack) > 0.05 or not (rest > slack).any():
            self.used = used
            return self._unknown
        whole = "the whole call" if "end" in times else f"'{self.columns['duration']}'"
        self.sheet.note(
            f"The wait is what {whole} has beyond '{self.columns[main]}'{' and the hold' * ('hold' in self.used)}."
        )
        return np.where(rest < -slack, rest, np.maximum(rest, 0))

    def _hold_in_talk(self) -> bool | None:
        """Whether the talk includes the hold. None if it may, though that is not the custom."""
        if "hold" in self.columns.given or says(self.columns["talk"], "lesshold"):
            return False
        if self._in_service and self._apart("hold", "talk") is None:
            return "hold" not in self._in_service
        if (apart := self._apart("hold", "talk")) is not None:
            return not apart
        longer = self.times.exceeds("hold", "talk")
        if not longer and self.sheet.export and self.sheet.export.hold_in_talk:
            return True
        return None if longer is False else False

    def _services(self) -> Floats:
        times, names = self.times, self.columns
        if "service" in times:
            services, terms = self._take("service"), [f"'{names['service']}'"]
            added = [role for role in _AFTER if role in times and self._beyond_service(role)]
        else:
            services, terms, added = self._on_the_line()
            added += ["wrap_up"] * ("wrap_up" in times)
        for role in added:
            services = np.where(services > 0, services + self._take(role, 0), services)
            terms.append(f"'{names[role]}'")
        if "wrap_up_end" in times and "end" in times and not {"wrap_up", "service"} & set(times):
            extra = np.nan_to_num(self._take("wrap_up_end") - self._take("end"))
            services = np.where(services > 0, services + extra, services)
            terms.append(f"the wrap-up until '{names['wrap_up_end']}'")
        if len(terms) > 1 or (terms and not terms[0].startswith("'")):
            self.sheet.note(f"The service is {' + '.join(terms)}.")
        return services

    def _beyond_service(self, role: str) -> bool:
        """Whether a column of service or handle times leaves out the hold or the wrap-up."""
        names = self.columns
        if role in names.given:
            return True
        if self._in_service:  # a hold that is no part of the sum may lie within the talk
            return role not in self._in_service and (role != "hold" or self._hold_in_talk_is_refuted())
        if self._apart(role, "service") or self.times.exceeds(role, "service"):
            return True
        if role == "wrap_up" and not says(names["service"], "handl aht") and self.times.typical(role) > 0:
            self.sheet.warn(
                f"'{names['service']}' was taken to include '{names[role]}'. To add it, give "
                f"{flag(role, repr(names[role]))}."
            )
        return False

    def _hold_in_talk_is_refuted(self) -> bool:
        return bool(self._apart("hold", "talk") or self.times.exceeds("hold", "talk"))

    def _on_the_line(self) -> tuple[Floats, list[str], list[str]]:
        """The time from the answer to the end, the words for it, and the roles still to be added to it."""
        times, names = self.times, self.columns
        if "talk" not in times:
            if not {"end", "duration"} & set(times):
                return self._unknown, [], []
            whole = (
                f"the time until '{names['end']}'" if "end" in times else f"the time in '{names['duration']}'"
            )
            if np.isfinite(self.waits[~self.unserved]).any():
                line = self._whole() - self.waits
                self._rounding = times.steps["end" if "end" in times else "duration"]
                return line, [f"{whole} less the wait"], []
            if "duration" not in times:
                return self._unknown, [], []  # the time to the end does not tell waiting from service
            self.sheet.warn(
                f"'{names['duration']}' includes the wait, which no column gives, so the service is overstated. "
                "Export the time in the queue or the time of the answer too."
            )
            return self._take("duration") - self._menu(), [f"'{names['duration']}'"], []
        talk, terms = self._take("talk"), [f"'{names['talk']}'"]
        if "connected" in times and self._differs_from_connected():
            self.used = self.used - {"talk"} | {"answered", "end"}
            return times["connected"], [f"the time from '{names['answered']}' to '{names['end']}'"], []
        if "hold" not in times or not times.typical("hold") > 0:
            return talk, terms, []
        within = self._hold_in_talk()
        if within is None:
            self.sheet.warn(
                f"'{names['hold']}' was added to '{names['talk']}', though it is never the longer. If the talk "
                f"includes it already, give {flag('hold', 'none')}."
            )
        elif within:
            self.sheet.note(f"'{names['talk']}' includes '{names['hold']}'.")
        return talk, terms, [] if within else ["hold"]

    def _differs_from_connected(self) -> bool:
        """Whether the talk lacks a hold that has no column, or includes time from before the answer."""
        times = self.times
        beyond = (times["connected"] - times["talk"])[times["talk"] > 0]
        beyond, slack = (
            beyond[np.isfinite(beyond)],
            2 * max(times.steps["connected"], times.steps["talk"], 1e-3),
        )
        if not len(beyond) or "talk" in self.columns.given:
            return False
        if np.mean(beyond < -slack) > 0.2 and median(beyond) <= 0 and "wait" not in self.used:
            return True
        return "hold" not in times and "wait" not in self.used and bool((beyond > slack).mean() > 0.01)

    @property
    def answered(self) -> Mask | None:
        """The rows that reached an agent, if the log's times show that."""
        if "answered" in self.times:
            return ~self._no_service() if "wait" in self.used else np.isfinite(self.times["answered"])
        if np.isfinite(self.waits).any() and np.isfinite(self.services).any():
            return self.services > self._rounding
        return None

    @property
    def menu(self) -> Floats:
        """What to add to an arrival to have the moment of joining the queue, where the log stamps that."""
        return np.nan_to_num(self.times["queued"]) if "queued" in self.used else np.zeros(len(self.unserved))
