"""The wait and the service of each row, from whatever stamps and durations a log has.

The wait runs from joining the queue to the answer or to giving up. The service is talk + hold + wrap-up.
"""

import numpy as np

from orbitq.arrays import Floats
from orbitq.planning.columns import flag
from orbitq.planning.fitting.logs.stages import AFTER, Stages
from orbitq.sheets.sheet import Mask


class Timing:
    """`waits` and `services` are seconds, or NaN if unknown. `used` are the roles that they come from."""

    def __init__(self, stages: Stages) -> None:
        self.stages, self.used = stages, set[str]()
        self._names, self._sheet = stages.columns, stages.sheet
        self._unknown = np.full(len(stages.unserved), np.nan)
        self._rounding = 0.0  # of a service that is a difference
        self.waits = self._waits()
        self.services = self._services()

    @property
    def answered(self) -> Mask | None:
        """The rows that reached an agent, if the log's times show that."""
        if "answered" in self.stages:
            return ~self.stages.unserved if "wait" in self.used else np.isfinite(self.stages["answered"])
        if np.isfinite(self.waits).any() and np.isfinite(self.services).any():
            return self.services > self._rounding
        return None

    def counted(self, role: str) -> Floats:
        """The seconds of a role if it was used, and 0 where it was not or is missing."""
        return np.nan_to_num(self.stages[role] if role in self.used else self._unknown)

    def leads(self) -> Floats:
        """The seconds from the arrival, or from the stamp of queueing if that was used, to the wait."""
        stages = self.stages
        menus = stages["menu"] if "queued" not in self.used and stages.menu_is_apart() else self._unknown
        before = stages.get("answered", self._unknown) - self.counted("queued") - self.waits
        return np.nan_to_num(np.where(stages.unserved | np.isnan(before), menus, before))

    def _take(self, role: str, otherwise: float = np.nan) -> Floats:
        """The seconds of a role, with `otherwise` where they are missing."""
        if role in self.stages:
            self.used.add(role)
        values = self.stages.get(role, self._unknown)
        return np.where(np.isnan(values), otherwise, values)

    def _since_queued(self, role: str | None) -> Floats:
        """A time that counts from the arrival, less the time in the menu."""
        if role is None:
            return self._unknown
        menu = "queued" if "queued" in self.stages else "menu" if self.stages.menu_is_apart() else ""
        return self._take(role) - self._take(menu, 0)

    def _waits(self) -> Floats:
        stages, unserved = self.stages, self.stages.unserved
        stated = stages.first("wait", "ring")
        if "answered" in stages and (
            stated != "wait" or ("queued" in stages and "wait" not in self._names.given)
        ):
            waits = self._since_queued("answered")
            lacking = np.isnan(waits)
        elif stated:
            waits = self._stated_waits(stated)
            lacking = unserved & ~(waits > 0)
            if lacking.sum() < 0.9 * unserved.sum():  # then a wait of 0 is a hang-up in the menu
                lacking &= np.isnan(waits)
        else:
            waits = self._waits_from_whole()
            lacking = unserved & np.isnan(waits)
        for role in filter(None, ("wait", "abandon_wait", stages.first("end", "duration"))):
            if role in stages and lacking.any() and (role != "wait" or role not in self.used):
                found = self._take(role) if "wait" in role else self._since_queued(role)
                waits = np.where(lacking & np.isfinite(found), found, waits)
                lacking = lacking & ~(waits > 0)
        if "queued" in self.used:
            waits = np.where(np.isnan(stages["queued"]) & unserved, 0, waits)
        return waits

    def _stated_waits(self, role: str) -> Floats:
        waits = self._take(role)
        if role == "wait" and self.stages.ring_is_apart():
            waits = np.where(np.isnan(waits), self._take("ring"), waits + self._take("ring", 0))
            self._sheet.note(f"The wait is '{self._names['wait']}' + '{self._names['ring']}'.")
        if role == "wait" and self.stages.wait_has_menu():
            waits = waits - self._take("menu", 0)
        return waits

    def _waits_from_whole(self) -> Floats:
        """What is left of the whole call after the time with the agent."""
        stages, before = self.stages, set(self.used)
        main, whole = stages.first("talk", "service"), stages.first("end", "duration")
        if main is None or whole is None:
            return self._unknown
        parts = [main, *["hold"] * (main == "talk" and stages.has("hold") and not stages.talk_has_hold())]
        rest = self._since_queued(whole) - sum(self._take(role, 0) for role in parts)
        if main == "service" and not stages.service_lacks("wrap_up"):  # the wrap-up comes after the end
            rest += self._take("wrap_up", 0)
        if np.mean(rest < -stages.slack) > 0.05 or not (rest > stages.slack).any():
            self.used = before
            return self._unknown
        listing = " and ".join(f"'{self._names[role]}'" for role in parts)
        self._sheet.note(f"The wait is {self._words(whole)} less {listing}.")
        return rest

    def _words(self, whole: str) -> str:
        return f"the time {'until' if whole == 'end' else 'in'} '{self._names[whole]}'"

    def _services(self) -> Floats:
        stages, names = self.stages, self._names
        if "service" in stages:
            services, words = self._take("service"), f"'{names['service']}'"
            added = [role for role in AFTER if stages.service_lacks(role)]
        else:
            services, words = self._talk() if "talk" in stages else self._on_the_line()
            added = ["hold"] * ("talk" in self.used and self._adds_hold()) + ["wrap_up"] * (
                "wrap_up" in stages
            )
        terms, extra = (
            [words, *(f"'{names[role]}'" for role in added)],
            [self._take(role, 0) for role in added],
        )
        if "wrap_up_end" in stages and "end" in stages and not stages.first("wrap_up", "service"):
            extra.append(np.nan_to_num(self._take("wrap_up_end") - self._take("end")))
            terms.append(f"the wrap-up until '{names['wrap_up_end']}'")
        if words and (extra or not words.startswith("'")):
            plus = " + " if words.startswith("'") else ", plus "
            self._sheet.note(f"The service is {plus.join(terms)}.")
        return np.where(services > self._rounding, services + sum(extra), services)

    def _on_the_line(self) -> tuple[Floats, str]:
        """The time from the answer to the end, and the words for it."""
        stages, whole = self.stages, self.stages.first("end", "duration")
        if whole and np.isfinite(self.waits[~stages.unserved]).any():
            self._rounding = stages.steps[whole] * ("answered" not in self.used)
            return self._since_queued(whole) - self.waits, f"{self._words(whole)} less the wait"
        if "duration" not in stages:
            return self._unknown, ""  # the time to the end does not tell waiting from service
        self._sheet.warn(
            f"'{self._names['duration']}' includes the wait, which no column gives, so the service is "
            "overstated. Export the time in the queue or the time of the answer too."
        )
        return self._since_queued("duration"), f"'{self._names['duration']}'"

    def _talk(self) -> tuple[Floats, str]:
        """The talk, unless it lacks a hold that has no column or includes time from before the answer."""
        stages, before = self.stages, set(self.used)
        if stages.first("end", "duration") and np.isfinite(self.waits[~stages.unserved]).any():
            line, words = self._on_the_line()
            beyond = (line - stages["talk"])[~stages.unserved & np.isfinite(line)]
            shorter, longer = ((sign * beyond > stages.slack).sum() / max(len(beyond), 1) for sign in (-1, 1))
            # Many calls have no hold, which tells it from a menu or a wrap-up that all of them have.
            held = "hold" not in stages and "hold" not in self._names.closed and 0.01 < longer < 0.8
            if (held and shorter < 0.01) or (shorter > 0.2 and longer < 0.01 and "answered" in before):
                return line, words
            self.used, self._rounding = before, 0.0
        return self._take("talk"), f"'{self._names['talk']}'"

    def _adds_hold(self) -> bool:
        if not self.stages.has("hold"):
            return False
        within, (talk, hold) = self.stages.talk_has_hold(), (self._names[role] for role in ("talk", "hold"))
        if within is None:
            self._sheet.warn(
                f"'{hold}' was added to '{talk}', though it is never the longer. If the talk includes it "
                f"already, give {flag('hold', 'none')}."
            )
        elif within:
            self._sheet.note(f"'{talk}' includes '{hold}'.")
        return not within
