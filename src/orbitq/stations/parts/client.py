"""Clients: programs that time out and retry, within a budget and behind a circuit breaker.

A *request* is what a client wants done, and an *attempt* is one copy of it that is sent to the station. Fixed
timeouts and counted attempts have no Markov chain, so the transitions here only outline the routes that
requests can take. The simulator has the real rules.
"""

import math
from collections.abc import Callable, Iterator
from itertools import product

from orbitq.model.expressions.terms import Scalar, variable
from orbitq.model.measures import Planner, share
from orbitq.model.phrases import percent, rounded, so_many
from orbitq.stations.builder import Builder
from orbitq.stations.frame import BUSY, ORBIT, QUEUE, CustomerClass, Flow
from orbitq.stations.layout import Part
from orbitq.stations.parts.client_keys import Client, ClientRules, client_rules
from orbitq.stations.transitions import (
    ARRIVING,
    FINISHED,
    LOST,
    OUTSIDE,
    RETRYING,
    SERVED,
    Branches,
    Group,
    Transition,
)

TIMING_OUT = "time out"

_EXPIRED = {
    "serve": "is served for nobody",
    "drop": "is dropped on reaching a server",
    "cancel": "is cancelled at once",
}


class ClientPart(Part, section=Client):
    """The clients as one station sees them: those whose attempt failed there pause in its orbit.

    `rules` has those of each class. Classes without a `client` of their own share one object, and so one
    budget. `stated` is None if only classes state one.
    """

    build: Builder
    stated: Client | None

    def work_out(self) -> None:
        self.frame.has_clients = True
        scope, common = self.frame.scope, self.stated or Client.model_construct()
        shared = client_rules(scope, common, CustomerClass())
        self.rules = [
            client_rules(scope, common, c) if c.own("client") else shared for c in self.frame.classes
        ]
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
            answered, lost, sent, tried, wasted, worked = (
                rate(Flow(name, None, klass))
                for name in ("answered", "lost", "sent", "tried", "wasted", "worked")
            )
            for name, formula, words in (
                ("goodput", answered, "Requests answered in time per unit of time"),
                (
                    "success_probability",
                    share(answered, answered + lost),
                    "Share of requests answered in time",
                ),
                (
                    "attempts_per_request",
                    share(tried, answered + lost),
                    "Attempts for each request, on average",
                ),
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
            for place, first in product(build.where(ORBIT, node, klass), self.frame.first_stations[klass]):
                yield from build.attempt(
                    *Transition("retry", variable(place.position)).take(place, RETRYING), first
                )

    def settle(self, t: Transition) -> Transition:
        """Count attempts and answers, and notice work that is done for a request that is then lost."""
        for source, target, number, *_ in t.moves if self.node == 0 else ():
            if source is OUTSIDE:
                self.build.flows += [
                    (Flow(name, None, target.klass), t.rate * number) for name in ("sent", "tried")
                ]
            if target is SERVED:
                self.build.flows.append((Flow("answered", None, source.klass), t.rate * number))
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
