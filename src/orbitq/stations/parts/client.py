"""Clients: programs that time out and retry, within a budget and behind a circuit breaker.

A *request* is what a client wants done, and an *attempt* is one copy of it that is sent to the station. Fixed
timeouts and counted attempts have no Markov chain, so the transitions here only outline the routes that
requests can take. The simulator has the real rules.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

from pydantic import Field

from orbitq.errors import InputError, did_you_mean
from orbitq.model.expressions.scope import Scope
from orbitq.model.expressions.terms import Scalar, variable
from orbitq.model.measures import Planner, share
from orbitq.model.phrases import percent, rounded, so_many
from orbitq.model.sections import Number, Section
from orbitq.stations.builder import Branches, Part
from orbitq.stations.frame import BUSY, ORBIT, QUEUE, CustomerClass, Flow
from orbitq.stations.questions import FormField, FormGroup, one_of
from orbitq.stations.transitions import ARRIVING, FINISHED, LOST, OUTSIDE, RETRYING, SERVED, Group, Transition

TIMING_OUT = "time out"

_JITTERS = {"full": (0.0, 1.0), "equal": (0.5, 1.0), "none": (1.0, 1.0)}
# For each kind of budget, the keys that it needs and those that it may also have.
_BUDGET_KEYS = {
    "bucket": (("size", "refund"), ("cost", "timeout_cost", "repay")),
    "throttle": (("size", "refund"), ()),
    "share": ((), ("share", "minimum")),
}
_EXPIRED = {
    "serve": "is served for nobody",
    "drop": "is dropped on reaching a server",
    "cancel": "is cancelled at once",
}


class Backoff(Section):
    """The pause before a retry."""

    base: Number = Field(description="The pause before the first retry, before jitter.")
    multiplier: Number = Field(2, description="Each further pause is this many times as long.")
    cap: Number = Field(math.inf, description="The longest pause, before jitter.")
    jitter: Number = Field("full", description='"full", "equal", "none", or a share such as 0.2.')


class RetryBudget(Section):
    """A limit on the retries of one client."""

    kind: Literal["bucket", "throttle", "share"] = Field(description='"bucket", "throttle" or "share".')
    size: Number = Field(None, description="The most tokens of a bucket or a throttle.")
    refund: Number = Field(None, description="The tokens that a success adds.")
    cost: Number = Field(None, description="The tokens that a retry takes from a bucket (1).")
    timeout_cost: Number = Field(None, description="The same for a retry after a timeout (cost).")
    repay: Number = Field(None, description="Whether a retry that succeeds adds its cost instead (false).")
    share: Number = Field(None, description="Retries stay below this share of the attempts in flight (0.2).")
    minimum: Number = Field(None, description="So many retries are allowed whatever the share (3).")


class Breaker(Section):
    """A circuit breaker, which stops one client from sending anything for a while."""

    failures: Number = Field(description="It opens when this many of the last `window` attempts failed.")
    window: Number = Field(None, description="The attempts that it looks back on (failures).")
    open_for: Number = Field(description="The time for which it stays open.")
    trials: Number = Field(1, description="The attempts that must then succeed for it to close.")


class Client(Section):
    """The programs that send the requests. As a class's own `client`, it replaces the keys that it gives.

    Examples:
        >>> orbitq.Client(timeout=2, attempts=3, backoff={"base": 0.5}).backoff.jitter
        'full'
    """

    timeout: Number = Field(math.inf, description="An attempt with no answer after this time fails.")
    attempts: Number = Field(1, description="The most attempts for one request, the first included.")
    deadline: Number = Field(math.inf, description="The request fails this long after its first attempt.")
    backoff: Backoff | None = Field(None, description="The pause before a retry (none).")
    expired: Literal["serve", "drop", "cancel"] = Field(
        "serve", description="What the station does with an attempt that nobody waits for."
    )
    budget: RetryBudget | None = Field(None, description="A limit on each client's retries.")
    count: Number = Field(1, description="The clients over whom requests are spread at random.")
    breaker: Breaker | None = Field(None, description="Each client's circuit breaker.")
    hedge_after: Number = Field(math.inf, description="With no answer after this time, it sends another.")

    _form: ClassVar = (
        FormGroup(
            "client",
            [
                FormField("timeout", "timeout", "Timeout", "20", "none", "For each attempt"),
                FormField("attempts", "attempts", "Attempts", "3", hint="The first included", kind="count"),
                FormField("backoff.base", "backoff", "First backoff", "5", "none", "Doubles, with jitter"),
                one_of(
                    "expired",
                    "Work that timed out",
                    {"Is served": None, "Is dropped": "drop", "Is cancelled": "cancel"},
                ),
            ],
            "Customers are programs that time out and retry",
            on=False,
        ),
    )


class Pauses(NamedTuple):
    """The n-th is min(`cap`, `base` × `multiplier`^(n − 1)), times a uniform number from `low` to `high`."""

    base: float = 0.0
    multiplier: float = 1.0
    cap: float = math.inf
    low: float = 1.0
    high: float = 1.0


class BudgetRules(NamedTuple):
    kind: str = ""
    size: float = 0.0
    refund: float = 0.0
    cost: float = 1.0
    timeout_cost: float = 1.0
    repay: bool = False
    share: float = 0.2
    minimum: float = 3.0


class BreakerRules(NamedTuple):
    failures: float = 0.0
    window: float = 0.0
    open_for: float = 0.0
    trials: float = 0.0


@dataclass(frozen=True, eq=False)
class ClientRules:
    """The numbers of one set of clients. `keys` has the place in the file of each key."""

    keys: dict[str, str]
    timeout: float
    attempts: float
    deadline: float
    hedge_after: float
    count: float
    expired: str
    pauses: Pauses
    budget: BudgetRules
    breaker: BreakerRules

    @property
    def patience(self) -> float:
        """The longest that anybody waits for one attempt."""
        return min(self.timeout, self.deadline)

    @property
    def lifetime(self) -> float:
        """The time for which a request can go on if every attempt times out, up to its 30th attempt."""
        base, multiplier, cap, _, high = self.pauses
        count, time, pause = int(min(self.attempts, 30)), 0.0, base
        for _ in range(count - 1):
            time, pause = time + high * min(pause, cap), pause * multiplier
        return min(self.deadline, time + count * (self.patience if self.patience < math.inf else 0.0))


def _pauses(scope: Scope, key: str, stated: Backoff | None) -> Pauses:
    if stated is None:
        return Pauses()
    jitter = stated.jitter
    if isinstance(jitter, str) and jitter.isidentifier() and jitter not in {*_JITTERS, *scope.names}:
        raise InputError(f"{key}.jitter: there is no jitter '{jitter}'. {did_you_mean(jitter, _JITTERS)}")
    spread = 0.0 if jitter in _JITTERS else scope.probability(f"{key}.jitter", jitter)
    return Pauses(
        scope.rate(f"{key}.base", stated.base),
        scope.number(f"{key}.multiplier", stated.multiplier, 1, 1e6),
        scope.number(f"{key}.cap", stated.cap, 0),
        *_JITTERS.get(jitter, (1 - spread, 1 + spread)),
    )


def _budget(scope: Scope, key: str, stated: RetryBudget | None) -> BudgetRules:
    if stated is None:
        return BudgetRules()
    needed, optional = _BUDGET_KEYS[stated.kind]
    given = stated.model_fields_set - {"kind"}
    if foreign := given - {*needed, *optional}:
        raise InputError(
            f"{key}.{min(foreign)}: is no key of a {stated.kind}, which has {', '.join(needed + optional)}. "
            "Remove it."
        )
    if missing := [name for name in needed if name not in given]:
        raise InputError(f"{key}.{missing[0]}: this key is missing. A {stated.kind} needs size and refund.")
    numbers: dict[str, Any] = {
        name: scope.rate(f"{key}.{name}", value)
        for name in needed + optional
        if (value := getattr(stated, name)) is not None
    }
    return BudgetRules(stated.kind, **{"timeout_cost": numbers.get("cost", 1.0), **numbers})


def _count(scope: Scope, key: str, stated: Any) -> float:
    value = scope.whole(key, stated, 1)
    if value == math.inf:
        raise InputError(f"{key}: must be finite, but is inf.")
    return value


def _breaker(scope: Scope, key: str, stated: Breaker | None) -> BreakerRules:
    if stated is None:
        return BreakerRules()
    failures = _count(scope, f"{key}.failures", stated.failures)
    window = failures if stated.window is None else _count(scope, f"{key}.window", stated.window)
    if window < failures:
        raise InputError(f"{key}.window: is {window:g}, so it cannot hold {failures:g} failures. Raise it.")
    open_for = scope.positive(f"{key}.open_for", stated.open_for)
    return BreakerRules(failures, window, open_for, _count(scope, f"{key}.trials", stated.trials))


def _rules(scope: Scope, common: Client, klass: CustomerClass) -> ClientRules:
    values, keys = dict(common), {name: f"client.{name}" for name in Client.model_fields}
    for name in own.model_fields_set if (own := klass.own("client")) else ():
        values[name], keys[name] = getattr(own, name), f"{klass.key}.client.{name}"
    times = {
        name: scope.number(keys[name], values[name], 0) for name in ("timeout", "deadline", "hedge_after")
    }
    for name in ("timeout", "deadline"):
        if times[name] == 0:
            raise InputError(f"{keys[name]}: must be above 0. For none, leave it out or write inf.")
    rules = ClientRules(
        keys,
        attempts=scope.whole(keys["attempts"], values["attempts"], 1),
        count=_count(scope, keys["count"], values["count"]),
        expired=values["expired"],
        pauses=_pauses(scope, keys["backoff"], values["backoff"]),
        budget=_budget(scope, keys["budget"], values["budget"]),
        breaker=_breaker(scope, keys["breaker"], values["breaker"]),
        **times,
    )
    if rules.attempts == math.inf and not (rules.pauses.base and rules.pauses.cap and rules.hedge_after):
        raise InputError(
            f"{keys['attempts']}: is inf, so a request that is refused would be retried for ever in one "
            "instant. Give a number, or a pause such as backoff = { base = 0.001, multiplier = 1 }."
        )
    if rules.attempts == 1 and "attempts" not in common.model_fields_set | getattr(
        own, "model_fields_set", set()
    ):
        for name in ("backoff", "budget", "hedge_after"):
            if values[name] not in (None, math.inf):
                scope.warn(f"{keys[name]} has no effect, as there is only one attempt. Add `attempts`.")
    return rules


class ClientPart(Part, section=Client):
    """The clients as one station sees them: those whose attempt failed there pause in its orbit.

    `rules` has those of each class. Classes without a `client` of their own share one object, and so one
    budget. `stated` is None if only classes state one.
    """

    stated: Client | None

    def work_out(self) -> None:
        scope, common = self.frame.scope, self.stated or Client.model_construct()
        shared = _rules(scope, common, CustomerClass())
        self.rules = [_rules(scope, common, c) if c.own("client") else shared for c in self.frame.classes]
        self.conserves_work = self.keeps_order = self._not_markovian() is None

    def _not_markovian(self) -> str | None:
        """The first key that has no Markov chain, with the reason."""
        for rules in self.rules:
            for name, stated, reason in (
                ("timeout", rules.timeout < math.inf, "the age of every attempt"),
                ("deadline", rules.deadline < math.inf, "the age of every request"),
                ("attempts", rules.attempts > 1, "the number of attempts of every request"),
                ("breaker", rules.breaker.failures > 0, "the time since it opened"),
            ):
                if stated:
                    return f"{rules.keys[name]}: {reason} would be part of the state"
        return None

    def measures(self, planner: Planner, rate: Callable[[Flow], Scalar]) -> Iterator[tuple[str, Scalar, str]]:
        for klass in [k for node, k in self.frame.views() if node is None and self.node == 0]:
            answered, lost, sent, offered, wasted, worked = (
                rate(Flow(name, None, klass))
                for name in ("answered", "lost", "sent", "offered", "wasted", "worked")
            )
            for name, formula, words in (
                ("goodput", answered, "Requests answered in time per unit of time"),
                (
                    "success_probability",
                    share(answered, answered + lost),
                    "Share of requests answered in time",
                ),
                ("attempts_per_request", share(sent, offered), "Attempts for each request, on average"),
                ("attempt_rate", sent, "Attempts sent per unit of time"),
                ("wasted_share", share(wasted, worked), "Share of service time spent for nobody"),
            ):
                yield self.frame.prefix(None, klass) + name, formula, words + self.frame.whose(None, klass)

    def sentences(self) -> list[tuple[str, list[str]]]:
        pairs = zip(self.frame.classes, self.rules, strict=True) if self.node == 0 else ()
        return list(
            {f"Clients: {c.name}" if c.own("client") else "Clients": _told(r) for c, r in pairs}.items()
        )

    def declare(self) -> None:
        build = self.build
        if reason := self._not_markovian():
            build.refuse(
                f"{reason}, so there is no exact solution. Run `orbitq simulate` or `orbitq stress`."
            )
        retrying = [
            k for k in range(len(self.rules)) if any(p.rules[k].attempts > 1 for p in build.peers(self))
        ]
        for klass in retrying:
            build.entrance(ORBIT, self.node, klass, math.inf)
        self._waits_again = self._loses_waiting = False

    def _some(self) -> Scalar:
        """A chance that stands for "some, but not all" in an outline."""
        return 1 / (2 + self.build.count(BUSY).term)

    def return_chance(self, klass: int, cause: str) -> Scalar:
        rules = self.rules[klass]
        if not self.build.where(ORBIT, self.node, klass) or cause == FINISHED:
            return 0.0
        return (
            1.0 if cause == ARRIVING and not (rules.budget.kind or rules.breaker.failures) else self._some()
        )

    def transitions(self) -> Branches:
        build, node = self.build, self.node
        for klass, rules in enumerate(self.rules):
            serving = build.count(BUSY, node, klass).term
            build.flows.append((Flow("worked", node, klass), serving))
            if rules.patience < math.inf or rules.hedge_after < math.inf:
                build.flows.append((Flow("wasted", node, klass), serving))
            if rules.breaker.failures:
                build.flows.append((Flow("lost", node, klass), 1.0))
            inside = build.where(QUEUE, node, klass) + build.where(BUSY, node, klass)
            for place in inside if rules.patience < math.inf else ():
                t, group = Transition(TIMING_OUT, variable(place.position) * self._some()).take(
                    place, TIMING_OUT
                )
                for branch, pauses in build.may_return(t, group, node, TIMING_OUT):
                    yield branch if pauses else branch.end(group, LOST)
            for place in build.where(ORBIT, node, klass):
                yield from build.attempt(
                    *Transition("retry", variable(place.position)).take(place, RETRYING), node
                )

    def settle(self, t: Transition) -> Transition:
        """Count attempts and answers, and notice work that is done for a request that is then lost."""
        for source, target, number, *_ in t.moves if self.node == 0 else ():
            if source is OUTSIDE or target is SERVED:
                name, group = ("sent", target) if source is OUTSIDE else ("answered", source)
                self.build.flows.append((Flow(name, None, group.klass), t.rate * number))
            if not isinstance(source, Group):
                continue
            origin = source.origin.kind
            self._waits_again |= origin == BUSY and target.kind == QUEUE
            self._loses_waiting |= origin == QUEUE and target is LOST
            if (origin == BUSY and target.kind in (LOST.kind, ORBIT)) or (
                self._waits_again and self._loses_waiting
            ):
                self.build.flows.append((Flow("wasted", None, source.klass), t.rate))
                self.build.refuse(
                    "client: a request can be lost after some service, so wasted_share needs the service "
                    "time of each. Run `orbitq simulate`, or leave out [client]."
                )
        return t


def _told(rules: ClientRules) -> list[str]:
    """One set of clients in sentences."""
    pauses, budget, breaker = rules.pauses, rules.budget, rules.breaker
    said = [
        f"A request gets {'up to ' * (1 < rules.attempts < math.inf)}{so_many(rules.attempts, 'attempt')}."
    ]
    for time, sentence in (
        (rules.timeout, "An attempt times out after {}."),
        (rules.deadline, "The request fails {} after its first attempt."),
        (rules.hedge_after, "With no answer after {}, another attempt is sent beside it."),
    ):
        said += [sentence.format(rounded(time))] * (time < math.inf)
    if pauses.base and rules.attempts > 1:
        first = [rounded(min(pauses.base, pauses.cap) * end) for end in (pauses.low, pauses.high)]
        growth = f", and each further one {rounded(pauses.multiplier)} times as long" * (
            pauses.multiplier > 1
        )
        cap = f", up to {rounded(pauses.cap * pauses.high)}" * (
            pauses.cap < math.inf and pauses.multiplier > 1
        )
        said.append(f"The first pause is {' to '.join(dict.fromkeys(first))}{growth}{cap}.")
    if min(rules.patience, rules.hedge_after) < math.inf:
        said.append(f"An attempt that nobody waits for {_EXPIRED[rules.expired]}.")
    each = f"Each of {rules.count:,.0f} clients" if rules.count > 1 else "The client"
    if budget.kind == "share":
        said.append(
            f"{each} keeps its retries below {percent(budget.share)} of its attempts, or {budget.minimum:g}."
        )
    elif budget.kind:
        said.append(
            f"{each} has a {budget.kind} of {budget.size:g} tokens, and a success adds {budget.refund:g}."
        )
    if breaker.failures:
        said.append(
            f"{each} stops for {rounded(breaker.open_for)} once {breaker.failures:g} of its last "
            f"{breaker.window:g} attempts have failed."
        )
    return said
