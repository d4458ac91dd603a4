"""The base of all parts, and the layout: a model's parts with their numbers worked out."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from orbitq.model.expressions.terms import Scalar
from orbitq.model.measures import Planner
from orbitq.model.sections import Section
from orbitq.stations.frame import Flow, Frame
from orbitq.stations.transitions import (
    Branches,
    Group,
    Transition,
)


class Part:
    """A table of the model file with its numbers worked out. Subclass it as `class X(Part, section=Keys)`.

    `node` is the part's station, and `key` its place in the file. Two properties allow shortcuts. They are
    off unless a part declares them:

    Attributes:
        conserves_work: No server idles or slows down while a crowd waits, and no work that was done is lost.
        keeps_order: Those behind a customer in the queue, or in the orbit, do not affect when it is served.
    """

    of_section: ClassVar[dict[type[Section], type["Part"]]] = {}
    conserves_work = keeps_order = False
    build: Any  # the `Builder`, once a chain is built. It imports this module, so each part states the type.

    def __init_subclass__(cls, section: type[Section] | None = None) -> None:
        if section is not None:
            Part.of_section[section] = cls

    def __init__(self, frame: Frame, node: int, key: str, stated: Any) -> None:
        self.frame, self.node, self.key, self.stated = frame, node, key, stated

    def name_variables(self) -> None:
        """Add any names by which expressions may read this part's state."""

    def work_out(self) -> None:
        """Evaluate and check the part's keys."""

    def measures(self, planner: Planner, rate: Callable[[Flow], Scalar]) -> Iterator[tuple[str, Scalar, str]]:
        """The name, formula and meaning of each measure that the part adds."""
        yield from ()

    def sentences(self) -> list[tuple[str, list[str]]]:
        """What the part does, under a heading, for a report."""
        return []

    def declare(self) -> None:
        """Ask `self.build` for the part's variables and places."""

    def transitions(self) -> Branches:
        """Every transition that begins with this part."""
        yield from ()

    def opening(self) -> Iterator[Iterable[Transition]]:
        """The random choices that are made at time 0. The rates of the branches of each are its chances."""
        yield from ()

    # What the builder asks of each part of a station.

    def room(self, t: Transition, klass: int) -> Scalar:
        """How many more of a class the part would take in."""
        return 0.0

    def admit(self, t: Transition, group: Group, number: Scalar, most: float, front: bool) -> Branches:
        """Take in `number` (at most `most`) of a group, for whom there is room."""
        raise NotImplementedError

    def seize(self, t: Transition, group: Group) -> Branches:
        """Let a customer for whom this part has no room force a way in, in the branches where it can."""
        yield t

    def takes_singly(self, klass: int) -> bool:
        """Whether the customers of a batch must be offered one after another."""
        return False

    def return_chance(self, klass: int, cause: str) -> Scalar:
        """The chance that one who leaves the station for this cause joins the orbit."""
        return 0.0

    def after_refusal(self, t: Transition, group: Group) -> Branches:
        """What else happens when an attempt finds no room."""
        yield t

    def after_service(self, t: Transition) -> Iterator[tuple[Transition, bool]]:
        """What a server does as it finishes, and whether it is then gone."""
        yield t, False

    def rejoin(self, t: Transition, group: Group) -> Branches:
        """Let a customer who needs service again wait for it, in the branches where it can."""
        yield t

    def fill(self, t: Transition) -> Branches:
        """Give a free server its next customer."""
        yield t

    def settle(self, t: Transition) -> Transition:
        """Follow up a complete transition of any station."""
        return t


AnyPart = TypeVar("AnyPart", bound=Part)


@dataclass(frozen=True, eq=False)
class Layout:
    """A model with every key worked out and checked. Both the exact side and the simulator start from it."""

    frame: Frame
    parts: tuple[Part, ...]

    def every(self, kind: type[AnyPart], node: int | None = None) -> list[AnyPart]:
        """The parts of one kind, at one station or at all."""
        return [part for part in self.parts if isinstance(part, kind) and node in (None, part.node)]
