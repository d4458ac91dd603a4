"""Laws of a random duration, as a model states them and as numbers."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from orbitq.arrays import Flags, Floats
from orbitq.errors import InputError, NotApplicableError
from orbitq.limits import current_limits, over_limit
from orbitq.model.expressions.scope import ROUNDING, Scope
from orbitq.model.phrases import rounded
from orbitq.model.sections import Matrix, Number, Section, Vector

_WHERE_EXACT = " Only the exact long-run averages of one station with one server allow any law of service."


@dataclass(frozen=True, eq=False)
class Phases:
    """A phase-type law: the chance of starting in each phase, the rates between phases, and of ending."""

    initial: Floats
    moves: Floats
    exits: Floats

    @property
    def generator(self) -> Floats:
        return self.moves - np.diag(self.moves.sum(axis=1) + self.exits)


@dataclass(frozen=True, eq=False)
class Duration:
    """A law with its numbers worked out.

    `phases` is set for the laws that are phase-type. `values` holds a deterministic law's value, a uniform
    law's ends, or an empirical law's sample.
    """

    law: str
    mean: float
    scv: float
    phases: Phases | None = None
    values: Floats | None = None

    @property
    def is_exponential(self) -> bool:
        return self.phases is not None and len(self.phases.initial) == 1

    @property
    def whole_shape(self) -> int:
        """The shape of a gamma law if that is a whole number, and else 0."""
        shape = round(1 / self.scv) if self.law == "gamma" and self.phases is None else 0
        return shape if abs(shape * self.scv - 1) < ROUNDING else 0

    def require_phases(self, key: str) -> Phases:
        """The phases, for an exact method. A gamma law of whole shape is the Erlang law that it equals."""
        if shape := self.whole_shape:
            return _mixed_erlang(self.law, key, _require_room(key, shape), self.mean).require_phases(key)
        if self.phases is None:
            raise NotApplicableError(
                f"{key}: the {self.law} law has no exact solution here. Run `orbitq simulate` on the model "
                f'as it is, or match its mean and variance with {{ law = "moments", mean = {self.mean:.6g}, '
                f"scv = {max(self.scv, 0.05):.6g} }}." + _WHERE_EXACT * key.endswith(".service")
            )
        return self.phases

    @property
    def words(self) -> str:
        if self.law == "deterministic":
            return f"exactly {rounded(self.mean)}"
        if self.is_exponential:
            return f"{rounded(self.mean)} on average (exponential)"
        law = {"moments": "phase-type", "erlang": "Erlang"}.get(self.law, self.law)
        return f"{rounded(self.mean)} on average ({law}, variance / mean² = {rounded(self.scv, 3)})"


def reachable(rates: Floats) -> Flags:
    """Entry (i, j) says whether phase j can be reached from phase i."""
    links = ((rates > 0) | np.eye(len(rates), dtype=bool)).astype(np.float32)
    for _ in range((len(rates) - 1).bit_length()):
        links = np.sign(links @ links)
    return links > 0


def _phase_type(law: str, key: str, initial: Floats, moves: Floats, exits: Floats) -> Duration:
    if len(initial) == 1 and exits[0] > 0:
        return Duration(law, 1 / float(exits[0]), 1.0, Phases(initial, moves, exits))
    links = reachable(moves)
    used = links[initial > 0].any(axis=0)
    endless = used & ~links[:, exits > 0].any(axis=1)
    if endless.any():
        raise InputError(
            f"{key}: from phase {np.argmax(endless) + 1} the time never ends. Give it a rate of leaving."
        )
    phases = Phases(initial[used], moves[np.ix_(used, used)], exits[used])
    try:
        remaining = np.linalg.solve(-phases.generator, np.ones(len(phases.initial)))
        mean = float(phases.initial @ remaining)
        second = 2 * float(phases.initial @ np.linalg.solve(-phases.generator * mean, remaining / mean))
    except np.linalg.LinAlgError:
        mean = second = math.inf
    if not 0 < mean + second < math.inf:
        raise InputError(f"{key}: the mean is too long to compute. Bring the rates closer to each other.")
    return Duration(law, mean, second - 1, phases)


def _require_room(key: str, phases: float) -> int:
    if phases * phases > current_limits().items:
        raise over_limit("items", f"{key}: the law needs {phases:g} phases, and their square in entries")
    return int(phases)


def _mixed_erlang(law: str, key: str, phases: int, mean: float, shortcut: float = 0.0) -> Duration:
    """Phases in series, of which the last is skipped with the chance `shortcut`."""
    rate = (phases - shortcut) / mean
    onward, exits = np.full(phases - 1, rate), np.zeros(phases)
    exits[-1] = rate
    if shortcut:
        onward[-1], exits[-2] = rate * (1 - shortcut), rate * shortcut
    return _phase_type(law, key, np.eye(1, phases)[0], np.diag(onward, 1), exits)


def _has_expression(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, list) and any(map(_has_expression, value)))


class _Law(Section):
    def _resolve(self, scope: Scope, key: str) -> Duration:
        raise NotImplementedError

    def _check(self) -> None:
        keys = self._keys()
        law = keys.pop("law")
        if not _has_expression(list(keys.values())):
            self._resolve(Scope({}), law)


class Exponential(_Law):
    """The memoryless law. Give `rate` or `mean`.

    Examples:
        >>> servers = orbitq.Servers(service=orbitq.Exponential(mean=0.5))
        >>> queue = orbitq.Station(arrivals=[orbitq.Arrivals(rate=1)], servers=servers, queue=orbitq.Queue())
        >>> round(orbitq.solve(queue)["mean_wait"], 6)
        0.5
    """

    law: Literal["exponential"] = "exponential"
    rate: Number = Field(None, description="One over the mean.")
    mean: Number = Field(None, description="The mean.")

    def _resolve(self, scope: Scope, key: str) -> Duration:
        if (self.rate is None) == (self.mean is None):
            raise InputError(f"{key}: give exactly one of `rate` and `mean`.")
        if self.mean is None:
            rate = scope.positive(f"{key}.rate", self.rate)
        else:
            rate = 1 / scope.positive(f"{key}.mean", self.mean)
        return _phase_type(self.law, key, np.ones(1), np.zeros((1, 1)), np.array([rate]))


class Erlang(_Law):
    """The sum of `phases` equal exponential times.

    Examples:
        >>> servers = orbitq.Servers(service=orbitq.Erlang(phases=2, mean=0.5))
        >>> queue = orbitq.Station(arrivals=[orbitq.Arrivals(rate=1)], servers=servers, queue=orbitq.Queue())
        >>> round(orbitq.solve(queue)["mean_wait"], 6)
        0.375
    """

    law: Literal["erlang"] = "erlang"
    phases: Number = Field(description="The number of phases in series.")
    mean: Number = Field(description="The mean of the whole time.")

    def _resolve(self, scope: Scope, key: str) -> Duration:
        phases = _require_room(key, scope.whole(f"{key}.phases", self.phases, 1))
        return _mixed_erlang(self.law, key, phases, scope.positive(f"{key}.mean", self.mean))


class Hyperexponential(_Law):
    """An exponential time whose rate is drawn from `rates` with `probabilities`.

    Examples:
        >>> law = orbitq.Hyperexponential(probabilities=[0.5, 0.5], rates=[4, 4 / 3])
        >>> servers = orbitq.Servers(service=law)
        >>> queue = orbitq.Station(arrivals=[orbitq.Arrivals(rate=1)], servers=servers, queue=orbitq.Queue())
        >>> round(orbitq.solve(queue)["mean_wait"], 6)
        0.625
    """

    law: Literal["hyperexponential"] = "hyperexponential"
    probabilities: Vector = Field(description="The chance of each branch.")
    rates: Vector = Field(description="The rate of each branch.")

    def _resolve(self, scope: Scope, key: str) -> Duration:
        initial = scope.probabilities(f"{key}.probabilities", self.probabilities)
        rates = scope.vector(f"{key}.rates", self.rates)
        size = _require_room(key, len(rates))
        if len(initial) != size:
            raise InputError(f"{key}: has {len(initial)} probabilities but {size} rates. Give one of each.")
        return _phase_type(self.law, f"{key}.rates", initial, np.zeros((size, size)), rates)


class PhaseType(_Law):
    """The time until a Markov chain that starts by `initial` leaves the phases of `generator`.

    Examples:
        >>> law = orbitq.PhaseType(initial=[1, 0], generator=[[-4, 4], [0, -4]])
        >>> servers = orbitq.Servers(service=law)
        >>> queue = orbitq.Station(arrivals=[orbitq.Arrivals(rate=1)], servers=servers, queue=orbitq.Queue())
        >>> round(orbitq.solve(queue)["mean_wait"], 6)
        0.375
    """

    law: Literal["phase-type"] = "phase-type"
    initial: Vector = Field(description="The chance of starting in each phase.")
    generator: Matrix = Field(description="Rates between phases; what a row lacks to sum to 0 ends the time.")

    def _resolve(self, scope: Scope, key: str) -> Duration:
        initial = scope.probabilities(f"{key}.initial", self.initial)
        key = f"{key}.generator"
        given = scope.matrix(key, self.generator, len(initial))
        exits = -given.sum(axis=1)
        exits[exits <= ROUNDING * 1e-3 * np.abs(given.diagonal())] = 0
        moves = scope.balanced(key, given, exits)
        np.fill_diagonal(moves, 0)
        return _phase_type(self.law, key, initial, moves, exits)


class _TwoMoments(_Law):
    law: str
    mean: Number = Field(description="The mean.")
    scv: Number = Field(description="The squared coefficient of variation: variance / mean ** 2.")

    def _resolve(self, scope: Scope, key: str) -> Duration:
        mean = scope.positive(f"{key}.mean", self.mean)
        if scope.number(f"{key}.scv", self.scv) == 0:
            raise InputError(f'{key}.scv: must be above 0. For a fixed time, use law = "deterministic".')
        return Duration(self.law, mean, scope.positive(f"{key}.scv", self.scv))


class Moments(_TwoMoments):
    """The smallest phase-type law with this mean and SCV.

    Above an SCV of 1 it is a two-branch hyperexponential with balanced means, and below 1 a mixture of
    Erlang laws with k - 1 and k phases of one rate, where k = ceil(1 / scv).

    Examples:
        >>> servers = orbitq.Servers(service=orbitq.Moments(mean=0.5, scv=3))
        >>> queue = orbitq.Station(arrivals=[orbitq.Arrivals(rate=1)], servers=servers, queue=orbitq.Queue())
        >>> round(orbitq.solve(queue)["mean_wait"], 6)
        1.0
    """

    law: Literal["moments"] = "moments"

    def _resolve(self, scope: Scope, key: str) -> Duration:
        wanted = super()._resolve(scope, key)
        mean, scv = wanted.mean, wanted.scv
        if scv > 1:
            rare = 1 / ((scv + 1) * (1 + math.sqrt((scv - 1) / (scv + 1))))
            initial = np.array([1 - rare, rare])
            return _phase_type(self.law, key, initial, np.zeros((2, 2)), 2 * initial / mean)
        k = _require_room(key, float(np.ceil((1 - ROUNDING) / scv)))
        if k * scv - 1 < ROUNDING:
            return _mixed_erlang(self.law, key, k, mean)
        shortcut = (k * scv - math.sqrt(k * (1 + scv - k * scv))) / (1 + scv)
        return _mixed_erlang(self.law, key, k, mean, shortcut)


class Gamma(_TwoMoments):
    """The gamma law with this mean and SCV. It is not phase-type.

    Examples:
        >>> orbitq.Servers(count=5, service=orbitq.Gamma(mean=3, scv=0.5)).service.law
        'gamma'
    """

    law: Literal["gamma"] = "gamma"


class Lognormal(_TwoMoments):
    """The lognormal law with this mean and SCV. It is not phase-type.

    Examples:
        >>> orbitq.Servers(count=5, service=orbitq.Lognormal(mean=3, scv=2)).service.law
        'lognormal'
    """

    law: Literal["lognormal"] = "lognormal"


class Deterministic(_Law):
    """A fixed time. It is not phase-type.

    Examples:
        >>> orbitq.Servers(count=5, service=orbitq.Deterministic(value=3)).service.law
        'deterministic'
    """

    law: Literal["deterministic"] = "deterministic"
    value: Number = Field(description="The time.")

    def _resolve(self, scope: Scope, key: str) -> Duration:
        value = scope.positive(f"{key}.value", self.value)
        return Duration(self.law, value, 0.0, values=np.array([value]))


class Uniform(_Law):
    """A time spread evenly from `low` to `high`. It is not phase-type.

    Examples:
        >>> orbitq.Servers(count=5, service=orbitq.Uniform(low=2, high=4)).service.law
        'uniform'
    """

    law: Literal["uniform"] = "uniform"
    low: Number = Field(description="The shortest time.")
    high: Number = Field(description="The longest time.")

    def _resolve(self, scope: Scope, key: str) -> Duration:
        high = scope.positive(f"{key}.high", self.high)
        low = scope.number(f"{key}.low", self.low, 0, high)
        scv = ((high - low) / (high + low)) ** 2 / 3
        return Duration(self.law, (low + high) / 2, scv, values=np.array([low, high]))


class Empirical(_Law):
    """One of `values`, each as likely as any other. It is not phase-type.

    Examples:
        >>> orbitq.Servers(count=5, service=orbitq.Empirical(values=[1, 2, 6])).service.law
        'empirical'
    """

    law: Literal["empirical"] = "empirical"
    values: Vector = Field(description="The observed times.")

    def _resolve(self, scope: Scope, key: str) -> Duration:
        values = scope.vector(f"{key}.values", self.values)
        mean = scope.positive(f"{key}.values (their mean)", sum(values.tolist()) / len(values))
        return Duration(self.law, mean, float((values / mean).var()), values=values)


Law = Annotated[
    Exponential
    | Erlang
    | Hyperexponential
    | PhaseType
    | Moments
    | Deterministic
    | Uniform
    | Gamma
    | Lognormal
    | Empirical,
    Field(discriminator="law"),
]
