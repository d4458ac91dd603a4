"""The records on which the station's kernel works. Times are in ticks, and counts of `MANY` are infinite."""

from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats
from orbitq.simulation.randomness import Generators, Records

MANY = 1 << 60

# Generators. The first three are also the places of the laws; two for each stream follow the last.
SERVICE, PATIENCE, DELAY, HAZARD, PICK, NEGATIVE, FEEDBACK = range(7)
AFTER_BLOCK, AFTER_RETRY, AFTER_ABANDON, AFTER_SERVICE, FIRST_STREAM = range(7, 12)
FIRST_GAP = 3  # the place of the first stream's law

# Counts. Those of each stream follow, and then one for each `wait_within`.
ENTERED, SERVED, LOST, DECIDED, FIRST_COUNT = range(5)
STREAM_FLOWS = ("offered", "blocked", "shut", "switches")
OFFERED, BLOCKED, SHUT, SWITCHES, PER_STREAM = range(5)

OUTCOMES = ("served", "blocked", "abandoned", "gave_up", "removed", "present")
DONE, TURNED_AWAY, ABANDONED, GAVE_UP, REMOVED, PRESENT = range(6)


def _record(whole: str, real: str, index: str = "") -> np.dtype:
    kinds = ((whole, "i8"), (real, "f8"), (index, "u8"))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()])


RULES = _record(
    "servers queue_places orbit_places has_queue gated largest_batch wait_shift wait_base logging",
    "feedback after_block after_retry after_abandon after_service retrial_rate constant_rate abandon_rate "
    "negative_rate pause rebase_at",
)
STREAM = _record("batch shut_at reopen_below", "")
CLOCK = _record("phase shut", "next")

# `origin` + `now` is the time. Waits count for those who come before `closing`, of whom `undecided` have
# neither begun service nor left. `hazard` is what remains of the orbit's unit exponential clock, and `futile`
# the mean number of skipped retries of someone who had been in the orbit all along.
STATUS = _record(
    "busy queue orbit events serial undecided logged resting",
    "now origin closing hazard futile next_negative",
    "free",
)

# Customer 0 is nobody: it closes the ring of the queue, and ends the list of free records.
CUSTOMER = _record("serial stream phase services retries counted", "born started futile", "place next before")
ENTRY = _record("serial stream outcome services retries", "born started left futile")


class World(NamedTuple):
    rules: Records
    status: Records
    streams: Records
    laws: Records
    table: Floats
    limits: Floats
    generators: Generators
    clocks: Records
    customers: Records
    serving: Records
    waiting: Records
    orbiting: Records
    counts: Floats
    waits: Floats
    log: Records
