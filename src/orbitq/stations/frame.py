"""What all the parts of a model share: its stations, its classes, and the names by which they read the state.

A number that depends on the state is kept as a formula of *counters*, such as the queue of one class. The
exact side and the simulator each say what the counters are in their own terms.
"""

import math
from collections import ChainMap
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from orbitq.errors import InputError, did_you_mean, located
from orbitq.model.base import Model
from orbitq.model.expressions.evaluation import Value, evaluate, scalar
from orbitq.model.expressions.scope import ROUNDING, refuse_fault
from orbitq.model.expressions.syntax import spelling
from orbitq.model.expressions.terms import Scalar, Term, apply, explain, substitute, total, variable

BUSY, QUEUE, ORBIT, AWAY, OWN = "busy", "queue", "orbit", "away", "own"

COUNT_WORDS = {
    BUSY: "busy servers",
    QUEUE: "customers in the queue",
    ORBIT: "customers in orbit",
    "in_station": "in service or queue",
    "in_system": "customers in all",
}


class Counter(NamedTuple):
    """A number in the state. None stands for all stations, or all classes.

    `tag` tells apart several of one kind: the reasons for being away, or the model's own variables.
    """

    kind: str
    node: int | None = None
    klass: int | None = None
    tag: int | None = None


class Flow(NamedTuple):
    """Something that is counted per unit of time. None stands for all."""

    name: str
    node: int | None = None
    klass: int | None = None
    stream: int | None = None

    def includes(self, other: "Flow") -> bool:
        return all(mine is None or mine == theirs for mine, theirs in zip(self, other, strict=True))


class Reported(NamedTuple):
    """A variable whose distribution is reported. See `Observable` for `lumps`."""

    term: Scalar
    words: str
    lumps: bool = False


class Varying(NamedTuple):
    """A number that depends on the state, and must stay from 0 to `most`."""

    key: str
    term: Term
    most: float


@dataclass(frozen=True)
class CustomerClass:
    """`stated` is the stream whose keys make the class. The class of all other streams has none."""

    name: str | None = None
    key: str = ""
    priority: float = 0.0
    preempts: bool = False
    reserve: float = 0.0
    stated: Any = None

    def own(self, name: str) -> Any:
        """The class's own value for one of a station's keys, or None."""
        return getattr(self.stated, name, None)


@dataclass
class Site:
    """What the parts of one station need to know of it.

    Attributes:
        key: What its keys begin with.
        orbit: The station whose orbit is joined by those who are turned away here.
        tables: Which of "queue" and "orbit" its customers have.
        next, leaving: The chance that one who is done goes on to each station, and that of leaving.
        feeds_back: Whether one who is done may need service here again.
        counts_starts: Whether the start of a service changes a variable.
    """

    name: str | None
    key: str
    orbit: int
    tables: set[str] = field(default_factory=set)
    servers: float = 0.0
    next: list[tuple[int, Scalar]] = field(default_factory=list)
    leaving: Scalar = 1.0
    feeds_back: bool = False
    counts_starts: bool = False


class Frame:
    """The stations, classes and counters of one model, for its present parameters."""

    def __init__(self, model: Model, names: list[str | None]) -> None:
        self.model, self.scope = model, model._scope()
        self.nodes = [Site(name, f"stations.{name}." if name else "", k) for k, name in enumerate(names)]
        self.classes: list[CustomerClass] = []
        self.streams, self.has_clients = 0, False
        self.first_stations: dict[int, list[int]] = {}  # for each class, those to which its streams go
        self.counters: dict[Counter, Term] = {}
        self.state: dict[str, Value] = {}
        self.reported: dict[str, Reported] = {}
        self.varying: list[Varying] = []
        # In a key, a parameter wins over a built-in variable of the same name.
        self.names = ChainMap(self.scope.names, self.state)

    def counter(self, *what: Any) -> Term:
        return self.counters.setdefault(Counter(*what), variable(len(self.counters)))

    def views(self) -> list[tuple[int | None, int | None]]:
        """The whole, each named class and each named station, as pairs of a station and a class."""
        by_class = [(None, k) for k, each in enumerate(self.classes) if each.name]
        return [(None, None), *by_class, *((k, None) for k, each in enumerate(self.nodes) if each.name)]

    def prefix(self, node: int | None, klass: int | None = None) -> str:
        names = [None if node is None else self.nodes[node].name]
        names.append(None if klass is None else self.classes[klass].name)
        return "".join(f"{name}_" for name in names if name)

    def key_of(self, node: int | None, klass: int | None = None) -> str | None:
        """The key that names this class, or else this station."""
        if klass is not None:
            return f"{self.classes[klass].key}.name"
        return None if node is None else self.nodes[node].key.rstrip(".")

    def whose(self, node: int | None, klass: int | None = None) -> str:
        """The words that follow those for a measure or a variable of this station or class."""
        at = f", at “{self.nodes[node].name}”" if node is not None else ""
        return at + (f", of the class “{self.classes[klass].name}”" if klass is not None else "")

    def name_counts(self) -> None:
        """Give the counts of customers their names, once the classes are known."""
        views = self.views()
        both = [(n, k) for n, _ in views for _, k in views if n is not None and k is not None]
        for node, klass in views + both:
            busy, queue, orbit = (self.counter(kind, node, klass) for kind in (BUSY, QUEUE, ORBIT))
            present = busy + queue
            for (name, words), term in zip(
                COUNT_WORDS.items(), (busy, queue, orbit, present, present + orbit), strict=True
            ):
                words = words + self.whose(node, klass) if (node, klass) in views else ""
                with located(self.key_of(node, klass)):
                    self.add_name(self.prefix(node, klass) + name, term, words)

    def add_name(self, name: str, term: Scalar, words: str) -> None:
        """Let expressions use this variable. With `words`, its distribution is reported too."""
        if spelling(name) in self.state:
            raise InputError(f"'{name}' would name two variables. Rename a class or a station.")
        self.state[spelling(name)] = term
        if words:
            self.reported[name] = Reported(term, words, not name.endswith((ORBIT, "in_station")))

    def number(self, key: str, source: Any, most: float = math.inf) -> Scalar:
        """A rate, or with `most=1` a chance, which may depend on the state."""
        if isinstance(source, str):
            with located(key):
                value = scalar(evaluate(source, self.names))
                refuse_fault(value)
            if isinstance(value, Term):
                self.varying.append(Varying(key, value, most))
                return value
            source = value
        return self.scope.rate(key, source) if most == math.inf else self.scope.number(key, source, 0, most)

    def node_named(self, key: str, name: str) -> int:
        names = [each.name for each in self.nodes]
        if names == [None]:
            raise InputError(f"{key}: names a station, but there are none. State each as [stations.NAME].")
        if name not in names:
            raise InputError(
                f"{key}: there is no station '{name}'. {did_you_mean(name, filter(None, names))}"
            )
        return names.index(name)

    def route(self, key: str, stated: str | dict[str, Any]) -> tuple[list[tuple[int, Scalar]], Scalar]:
        """The chance of going to each station, from a name or a table of chances, and the chance of none."""
        table = {stated: 1} if isinstance(stated, str) else stated
        route = [
            (self.node_named(key, name), self.number(f"{key}.{name}", p, 1)) for name, p in table.items()
        ]
        whole = total(chance for _, chance in route)
        if isinstance(whole, Term):
            self.varying.append(Varying(f"the sum of the chances in {key}", whole, 1 + ROUNDING))
            return route, (1 - whole) * apply(">", apply("abs", 1 - whole), ROUNDING)
        if whole > 1 + ROUNDING:
            raise InputError(f"{key}: the chances sum to {whole:.12g}. Make them sum to at most 1.")
        return route, 1 - whole if whole < 1 - ROUNDING else 0.0

    def invalid_number(self, counts: list[Any], state: str) -> InputError | None:
        """The error for the first number that is not valid when the counters have these values, if any."""
        values = substitute([each.term for each in self.varying], dict(enumerate(counts)))
        # One that has no value at all may not be needed in this state, so it is suspected last.
        for (key, term, most), value in sorted(
            zip(self.varying, values, strict=True), key=lambda pair: isinstance(pair[1], Term)
        ):
            if isinstance(value, Term) or not 0 <= value <= most or value == math.inf:
                wanted = (
                    "finite and at least 0" if most == math.inf else f"from 0 to {most:.6g}" if most else "0"
                )
                return InputError(
                    f"{key}: must be {wanted}, but in the state {state} {explain(term, counts)}. Correct it, "
                    "or guard it as in `max(x, 0)` or `a if condition else b`."
                )
        return None
