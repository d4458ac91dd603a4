"""One station with clients, written out plainly from the reference page, for models without any chance."""

import heapq
import math
from dataclasses import dataclass, field
from itertools import count

FINISH, TIMEOUT, RETRY, ARRIVAL = range(4)


@dataclass(eq=False)
class Request:
    number: int
    born: float
    sent: int = 0
    failed: int = 0
    alive: list = field(default_factory=list)
    due: float = math.inf
    paid: float | None = None  # while it pauses
    ended: tuple | None = None


@dataclass(eq=False)
class Attempt:
    request: Request
    cost: float | None
    round: int


class PlainClients:
    def __init__(self, gaps, service, servers, places, lifo, client):
        self.service, self.servers, self.places, self.lifo, self.client = (
            service,
            servers,
            places,
            lifo,
            client,
        )
        self.budget, self.breaker = client.get("budget", {"kind": None}), client.get("breaker")
        self.tokens, self.now, self.events, self.order = self.budget.get("size", 0), 0.0, [], count()
        self.serving, self.waiting, self.requests = [], [], []
        self.round, self.open_until, self.results, self.trials = 0, None, [], 0
        for gap in gaps:
            self.at(gap, ARRIVAL, self.arrive, gap)

    def at(self, time, rank, action, *arguments):
        if time < math.inf:
            heapq.heappush(self.events, (time, rank, next(self.order), action, arguments))

    def run(self, horizon):
        """The outcome, the time of leaving and the retries of each request."""
        while self.events[0][0] < horizon:
            self.now, _, _, action, arguments = heapq.heappop(self.events)
            action(*arguments)
            while self.waiting and len(self.serving) < self.servers:
                attempt = self.waiting.pop(-1 if self.lifo else 0)
                if attempt in attempt.request.alive or self.client["expired"] != "drop":
                    self.start(attempt)
        return [(*(each.ended or ("present", None)), max(each.sent - 1, 0)) for each in self.requests]

    def start(self, attempt):
        self.serving.append(attempt)
        self.at(self.now + self.service, FINISH, self.finish, attempt)

    def arrive(self, gap):
        self.at(self.now + gap, ARRIVAL, self.arrive, gap)
        self.requests.append(request := Request(len(self.requests), self.now))
        self.at(self.now + self.client["deadline"], TIMEOUT, self.end, request, "timed_out")
        if self.is_open():
            self.end(request, "rejected")
        else:
            self.send(request, None)

    def send(self, request, cost):
        request.alive.append(attempt := Attempt(request, cost, self.round))
        request.sent, request.paid, request.due = request.sent + 1, None, math.inf
        self.trials += self.open_until is not None
        if request.sent < self.client["attempts"]:
            self.plan(request, self.now + self.client["hedge_after"])
        self.at(self.now + self.client["timeout"], TIMEOUT, self.fail, attempt, "timed_out")
        if len(self.serving) < self.servers:
            self.start(attempt)
        elif len(self.waiting) < self.places:
            self.waiting.append(attempt)
        else:
            self.fail(attempt, "blocked")

    def plan(self, request, time):
        request.due = time
        self.at(time, RETRY, self.try_again, request, request.sent)

    def try_again(self, request, sent):
        if request.ended or request.due != self.now or request.sent != sent:
            return
        request.due = math.inf
        if self.is_open():
            if not request.alive:
                self.end(request, "rejected")
        elif (cost := self.pay(False) if request.alive else request.paid) is not None:
            self.send(request, cost)

    def pay(self, timed_out):
        kind, cost = self.budget["kind"], 0
        if kind == "bucket":
            cost = self.budget["timeout_cost" if timed_out else "cost"]
            if self.tokens < cost:
                return None
            self.tokens -= cost
        if kind == "throttle" and self.tokens <= self.budget["size"] / 2:
            return None
        if kind == "share":
            alive = [attempt for each in self.requests for attempt in each.alive]
            retries = sum(each.cost is not None for each in alive) + sum(
                r.paid is not None for r in self.requests
            )
            if retries >= max(self.budget["share"] * len(alive) // 1, self.budget["minimum"]):
                return None
        return cost

    def is_open(self):
        return self.open_until is not None and (
            self.now < self.open_until or self.trials >= self.breaker["trials"]
        )

    def settle(self, attempt, success):
        """`success` is None for a hedge that lost."""
        attempt.request.alive.remove(attempt)
        if self.client["expired"] == "cancel":
            self.serving, self.waiting = (
                [a for a in place if a is not attempt] for place in (self.serving, self.waiting)
            )
        if success and "size" in self.budget:
            repaid = self.budget.get("repay") and attempt.cost is not None
            self.tokens = min(
                self.tokens + (attempt.cost if repaid else self.budget["refund"]), self.budget["size"]
            )
        if success is False and self.budget["kind"] == "throttle":
            self.tokens = max(self.tokens - 1, 0)
        if not self.breaker or attempt.round != self.round:
            return
        if success is None:
            self.trials -= self.open_until is not None
            return
        self.results.append(success)
        if self.open_until is None:
            changes = self.results[-self.breaker["window"] :].count(False) >= self.breaker["failures"]
        else:
            changes = not success or len(self.results) == self.breaker["trials"]
        if changes:
            self.round, self.results, self.trials = self.round + 1, [], 0
            self.open_until = None if success else self.now + self.breaker["open_for"]

    def finish(self, attempt):
        if attempt in self.serving:
            self.serving.remove(attempt)
            if attempt in attempt.request.alive:
                self.settle(attempt, True)
                self.end(attempt.request, "served")

    def fail(self, attempt, outcome):
        request, backoff = attempt.request, self.client["backoff"]
        if attempt not in request.alive:
            return
        self.settle(attempt, False)
        more = request.sent < self.client["attempts"]
        pause = min(backoff["cap"], backoff["base"] * 2**request.failed)
        request.failed += 1
        if request.alive:
            if more:
                self.plan(request, min(request.due, self.now + pause))
        elif more and (cost := self.pay(outcome == "timed_out")) is not None:
            request.paid = cost
            self.plan(request, self.now + pause)
        else:
            self.end(request, outcome)

    def end(self, request, outcome):
        if not request.ended:
            request.ended, request.paid = (outcome, self.now), None
            for attempt in request.alive[::-1]:
                self.settle(attempt, None if outcome == "served" else False)
