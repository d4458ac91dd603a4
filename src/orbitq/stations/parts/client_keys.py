"""The keys of `[client]`, and the checked numbers that they come to."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

from pydantic import Field

from orbitq.errors import InputError, did_you_mean
from orbitq.model.expressions.scope import Scope
from orbitq.model.sections import Number, Section
from orbitq.stations.frame import CustomerClass
from orbitq.stations.questions import FormField, FormGroup, one_of

_JITTERS = {"full": (0.0, 1.0), "equal": (0.5, 1.0), "none": (1.0, 1.0)}
# For each kind of budget, the keys that it needs and those that it may also have.
_BUDGET_KEYS = {
    "bucket": (("size", "refund"), ("cost", "timeout_cost", "repay")),
    "throttle": (("size", "refund"), ()),
    "share": ((), ("share", "minimum")),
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
    numbers["repay"] = bool(numbers.get("repay"))
    rules = BudgetRules(stated.kind, **{"timeout_cost": numbers.get("cost", 1.0), **numbers})
    if rules.share > 1:
        raise InputError(f"{key}.share: must be between 0 and 1, but is {rules.share:g}. Write 20% as 0.2.")
    if rules.kind == "bucket" and 0 < rules.size < min(rules.cost, rules.timeout_cost):
        scope.warn(f"{key}: a retry costs more than the bucket can hold, so none is ever made.")
    return rules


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


def client_rules(scope: Scope, common: Client, klass: CustomerClass) -> ClientRules:
    """Those of a class: the `common` keys, less any that it states for itself."""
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
