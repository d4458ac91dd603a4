"""Transitions that say whom they move.

A transition is built step by step from the state in which it fires. Each step moves customers from one
*place* to another, or splits the transition by a chance or a condition. A customer who is on the way belongs
to a *group*, which is a place that is empty again once the transition is complete.

The flows, the tagged customer, the routes in the diagram and the chain's jumps are all read off these moves.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, count
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats
from orbitq.model.expressions.terms import Scalar, Term, apply, lookup, select, variable
from orbitq.model.process import Jump
from orbitq.stations.frame import AWAY, Counter

# Which customers a move takes.
HEAD, NEWEST, ANY, ALL = "head", "newest", "any", "all"
# Why a group is on its way. A part may give other causes in its own words.
ARRIVING, RETRYING, FINISHED, ABANDONING, SENT_ON = "arrive", "retry", "served", "abandon", "sent on"

_GROUPS = count(1)
_CURE = "Correct the update, or keep it from happening in that state, as with `when` or `speed`."


@dataclass(eq=False)
class Place:
    """Where customers of one class are at one station, counted by the variable at `position`.

    Attributes:
        ordered: Whether it matters who came first.
        phase: The phase of the time that its customers spend there, if that time has several.
        away: The reason for which the servers here are absent, if they are.
        vacated: Where the server is counted once its customer is taken from here.
    """

    kind: str
    node: int | None = None
    klass: int | None = None
    position: int = 0
    ordered: bool = False
    phase: int | None = None
    away: int | None = None
    vacated: "Place | None" = None

    def is_counted_by(self, counter: Counter) -> bool:
        kind = self.away is not None if counter.kind == AWAY else self.kind == counter.kind
        pairs = zip(counter[1:], (self.node, self.klass, self.away), strict=True)
        return kind and all(wanted is None or wanted == mine for wanted, mine in pairs)


OUTSIDE, SERVED, LOST = (Place(kind) for kind in ("outside", "served", "lost"))


class Group(Place):
    """Customers on their way from `origin`. If they make a first attempt, `node` is where they make it.

    `resumes` says that the customer goes on with a service that was interrupted.
    """

    def __init__(
        self, origin: Place, klass: int | None, cause: str, node: int | None = None, stream: int | None = None
    ) -> None:
        super().__init__("group", node, klass, -next(_GROUPS), ordered=True)
        self.origin: Place = origin.origin if isinstance(origin, Group) else origin
        self.cause, self.stream, self.resumes = cause, stream, False


class Move(NamedTuple):
    """`number` of the `among` customers in `source` go to `target`, behind the first `behind` there."""

    source: Place
    target: Place
    number: Scalar
    which: str
    among: Scalar
    behind: Scalar


class Count(NamedTuple):
    """The number of customers in some places, as a formula of the state, and those places' positions."""

    term: Scalar
    positions: frozenset[int]


class Transition(NamedTuple):
    """A transition as far as it is built. Each method leaves it as it is, and gives the next stage.

    `steps` holds what is added to each variable, and `values` what other variables are set to.
    `keys` are those of the model that state such values. `key` is the one to name where a method cannot
    take the transition at all.
    """

    name: str
    rate: Scalar
    steps: Mapping[int, Scalar] = {}
    values: Mapping[int, Scalar] = {}
    moves: tuple[Move, ...] = ()
    key: str = ""
    keys: tuple[str, ...] = ()

    def size(self, place: Place) -> Scalar:
        """How many are in a place at this stage."""
        step = self.steps.get(place.position, 0.0)
        return step if isinstance(place, Group) else variable(place.position) + step

    def counted(self, what: Count) -> Scalar:
        return what.term + sum((step for k, step in self.steps.items() if k in what.positions), 0.0)

    def times(self, factor: Scalar) -> "Transition":
        """With the rate multiplied by a chance, or by a condition."""
        return Transition(self.name, self.rate * factor, *self[2:])

    def scaled(self, number: Scalar) -> "Transition":
        """The same for a number of the user's, which may have no value where the rate is 0."""
        if isinstance(number, Term) and isinstance(self.rate, Term) and number.may_fail:
            return self._replace(rate=select(self.rate, self.rate * number, 0.0))
        return self.times(number)

    def fork(self, chance: Scalar) -> Iterator[tuple["Transition", bool]]:
        """The branch in which something with this chance happens, and that in which it does not."""
        if chance != 0 and self.rate != 0:
            yield self.scaled(chance), True
        if chance != 1 and self.rate != 0:
            yield self.scaled(1 - chance), False

    def add(self, position: int, amount: Scalar) -> "Transition":
        """With a change to a variable that counts no customers."""
        return self._replace(steps={**self.steps, position: self.steps.get(position, 0.0) + amount})

    def set(self, values: Mapping[int, Scalar]) -> "Transition":
        return self._replace(values={**self.values, **values})

    def move(
        self, source: Place, target: Place, number: Scalar = 1.0, which: str = HEAD, front: bool = False
    ) -> "Transition":
        """With `number` customers moved: to the back of `target`, or else to its `front`."""
        if number == 0:
            return self
        steps, among = dict(self.steps), number
        behind: Scalar = 0.0
        if source is not OUTSIDE:
            among, before = self.size(source), steps.get(source.position, 0.0)
            steps[source.position] = 0.0 if before is number else before - number
            which = ALL if among == number else which if source.ordered else ANY
        if target is not SERVED and target is not LOST:
            behind = self.size(target) if target.ordered and not front else 0.0
            steps[target.position] = steps.get(target.position, 0.0) + number
        move = Move(source, target, number, which, among, behind)
        return Transition(self.name, self.rate, steps, self.values, (*self.moves, move), *self[5:])

    def take(self, place: Place, cause: str, which: str = ANY) -> tuple["Transition", Group]:
        """With one customer, or ALL, taken from a place, and the group that they then form."""
        group, number = Group(place, place.klass, cause), self.size(place) if which == ALL else 1.0
        taken = self.move(place, group, number, which)
        return taken.add(place.vacated.position, number) if place.vacated else taken, group

    def end(self, group: Group, fate: Place) -> "Transition":
        """With all who are left of a group gone for good, as SERVED or LOST."""
        return self.move(group, fate, self.size(group), ALL)

    def jump(self) -> Jump:
        updates = {k: variable(k) + step for k, step in self.steps.items() if k >= 0 and step != 0}
        label = " and ".join(dict.fromkeys(self.keys)) or f"event '{self.name}'"
        return Jump(self.name, label, self.rate, {**updates, **self.values}, _CURE, self.key)


def spare(bound: float, used: Scalar) -> Scalar:
    """`bound - used`, which is below 0 where a schedule has lowered the bound."""
    return bound if bound == math.inf else bound - used


def positive(value: Scalar) -> Scalar:
    """The condition that `value` is above 0."""
    if isinstance(value, Term) and value.operation == "-":
        return apply(">", *value.arguments)
    return apply(">", value, 0.0)


def least(*values: Scalar) -> Scalar:
    finite = [value for value in values if value != math.inf] or [math.inf]
    return finite[0] if len(finite) == 1 else apply("min", finite[0], least(*finite[1:]))


def at_least_0(value: Scalar) -> Scalar:
    return apply("max", value, 0.0)


def entry(table: Floats, index: Scalar) -> Scalar:
    """`table[index]`, as a constant if all entries agree."""
    return float(table[0]) if (table == table[0]).all() else lookup(table.tolist(), index)


def multinomial(
    chances: Floats, number: Scalar, most: float
) -> Iterator[tuple[Scalar, Sequence[tuple[int, Scalar]]]]:
    """Each way to share out `number` (at most `most`) by these chances: its chance, and who gets how many."""
    possible = np.flatnonzero(chances).tolist()
    if len(possible) == 1 or number == 0:
        yield 1.0, [(possible[0], number)]
        return
    for size in range(int(most) + 1):
        happens = apply("==", number, float(size))
        for chosen in combinations_with_replacement(possible, size) if happens != 0 else ():
            counts = {k: chosen.count(k) for k in sorted(set(chosen))}
            log_ways = math.lgamma(size + 1) - sum(math.lgamma(n + 1) for n in counts.values())
            ways = round(math.exp(log_ways)) if log_ways < 20 else math.exp(log_ways)
            chance = ways * math.prod(float(chances[k]) ** n for k, n in counts.items())
            yield happens * chance, [(k, float(n)) for k, n in counts.items()]


Branches = Iterator[Transition]
