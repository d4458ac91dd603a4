"""Measures as formulas of *statistics*: the few kinds of number that a method has to supply."""

import ast
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import InputError, did_you_mean, located
from orbitq.model.base import Model
from orbitq.model.expressions.evaluation import Value, evaluate, scalar
from orbitq.model.expressions.scope import Scope, refuse_fault
from orbitq.model.expressions.syntax import check_name, spelling
from orbitq.model.expressions.terms import (
    Scalar,
    Term,
    affine,
    explain,
    ordered,
    select,
    truth,
    variable,
    variables_of,
)

if TYPE_CHECKING:
    from orbitq.model.expressions.tape import Tape

LARGEST_STATISTIC = 1e280  # a greater one is out of range, and has the value and the error inf

_SIGNATURES = {
    "mean": "mean(x)",
    "var": "var(x)",
    "quantile": "quantile(x, p)",
    "prob": "prob(condition)",
    "rate": "rate(event)",
    "time_to": "time_to(condition)",
    "wait_within": "wait_within(t)",
    "wait_quantile": "wait_quantile(p)",
    "response_within": "response_within(t)",
    "response_quantile": "response_quantile(p)",
    "retries_within": "retries_within(k)",
}
# The statistics that follow one customer, and all those that a stationary law alone does not give.
TAGGED = ("wait_within", "wait_quantile", "response_within", "response_quantile", "retries_within")
TIMED = ("time_to", *TAGGED)


@dataclass(frozen=True, eq=False)
class Statistic:
    """One number that a method supplies.

    | kind | uses |
    |---|---|
    | mean, var, time_to | `term`, a formula of the state (`prob` is the mean of a condition) |
    | quantile | `term`, and p in `argument`: the least value whose distribution function reaches p |
    | rate | `flow`, the name of an event or of a station's flow |
    | those in `TAGGED` | t, p or k in `argument`, and the number of a class in `klass`, or None for all |

    `text` is the call as the user wrote it, for messages.
    """

    kind: str
    text: str
    term: Scalar = 0.0
    argument: float = 0.0
    flow: str = ""
    klass: int | None = None

    @property
    def quantity(self) -> str:
        """What a tagged statistic is about: "wait", "response" or "retries"."""
        return self.kind.partition("_")[0]


def share(part: Scalar, whole: Scalar) -> Scalar:
    """A ratio that is 0 where there is nothing to count."""
    return select(whole, part / whole, 0.0) if whole != 0 else 0.0


@dataclass(frozen=True, eq=False)
class MeasurePlan:
    """Each measure as a formula in which variable i stands for the value of `statistics[i]`."""

    statistics: tuple[Statistic, ...]
    formulas: dict[str, Scalar]

    @cached_property
    def _tape(self) -> "Tape":
        from orbitq.model.expressions.tape import Tape

        return Tape(list(self.formulas.values()), len(self.statistics))

    def values(self, statistics: Floats) -> Floats:
        """A row of measures for each row of statistics; NaN where a formula has no value."""
        return self._tape.evaluate(statistics).T

    def with_errors(self, statistics: Floats, errors: Floats, strict: bool = True) -> tuple[Floats, Floats]:
        """The measures, and how far each moves if each statistic in turn moves by its error.

        A measure that has no value is NaN, but is refused if `strict` unless it is out of range.
        """
        shifts = np.diag(errors)
        with np.errstate(invalid="ignore"):
            lower = np.where(np.isinf(shifts) & np.isinf(statistics), LARGEST_STATISTIC, statistics - shifts)
            rows = self.values(np.vstack([statistics, statistics + shifts, lower]))
            moves = np.where(rows[1:] == rows[0], 0.0, np.abs(rows[1:] - rows[0]))
        spans = np.nansum(np.fmax(moves[: len(errors)], moves[len(errors) :]), axis=0)
        for place, name in enumerate(self.formulas):
            if np.isnan(rows[0, place]) and name in self.out_of_range(statistics, errors):
                spans[place] = np.inf
            elif strict and np.isnan(rows[0, place]):
                reason = explain(self.formulas[name], statistics)
                raise InputError(f"measures.{name}: {reason}. Guard it, as in `a / b if b > 0 else 0`.")
        return rows[0], spans

    def out_of_range(self, statistics: Floats, errors: Floats) -> list[str]:
        """The measures that rest on a statistic that is too large to compute."""
        return self._resting_on(set(np.flatnonzero(np.isinf(statistics) & np.isinf(errors)).tolist()))

    def named(self, wanted: str | Iterable[str]) -> list[str]:
        """The names in `wanted`, each once. They must be measures."""
        names = list(dict.fromkeys([wanted] if isinstance(wanted, str) else wanted))
        for name in names:
            if name not in self.formulas:
                raise InputError(f"there is no measure '{name}'. {did_you_mean(str(name), self.formulas)}")
        return names

    def inside_formulas(self, names: Collection[str]) -> list[int]:
        """The statistics that these measures use in any other way than by adding up multiples."""
        formulas = [self.formulas[name] for name in names if name in self.formulas]
        linear = affine(formulas)
        return sorted(variables_of(term for term in ordered(formulas) if term not in linear))

    def without(self, kinds: Collection[str]) -> "MeasurePlan":
        """The plan less the measures that rest on a statistic of one of these kinds."""
        if not any(statistic.kind in kinds for statistic in self.statistics):
            return self
        dropped = self.needing(kinds)
        return MeasurePlan(
            self.statistics, {name: f for name, f in self.formulas.items() if name not in dropped}
        )

    def needing(self, kinds: Collection[str]) -> list[str]:
        """The measures that rest on a statistic of one of these kinds."""
        return self._resting_on({i for i, statistic in enumerate(self.statistics) if statistic.kind in kinds})

    def _resting_on(self, statistics: set[int]) -> list[str]:
        return [name for name, formula in self.formulas.items() if statistics & variables_of([formula])]


class Planner:
    """Collects the statistics that measures call for.

    `events` gives the flow that `rate(name)` means, and `classes` the names of a station's classes in order.
    """

    def __init__(
        self,
        scope: Scope,
        state: Mapping[str, Value],
        events: Mapping[str, str],
        classes: Sequence[str | None] | None = None,
    ) -> None:
        self._scope, self._state, self._events, self._classes = scope, state, events, classes
        self._statistics: list[Statistic] = []
        self._known: dict[Hashable, Term] = {}
        self._measures: dict[str, Scalar] = {}

    def mean(self, term: Scalar, text: str = "mean") -> Term:
        return self._need(Statistic("mean", text, term))

    def rate(self, flow: str) -> Term:
        return self._need(Statistic("rate", f"rate({flow})", flow=flow))

    def plan(
        self, built_in: Mapping[str, Scalar], model: Model, yielding: Collection[str] = ()
    ) -> MeasurePlan:
        """The plan for these built-in measures, followed by the model's own.

        Those in `yielding` give way to a measure or a parameter of the user's that has the same name.
        """
        formulas = {
            name: f for name, f in built_in.items() if name not in yielding or name not in model.measures
        }
        self._measures = {spelling(name): f for name, f in formulas.items() if name not in yielding}
        self._measures |= {
            spelling(name): formulas[name]
            for name in yielding
            if name not in model.parameters and name in formulas
        }
        names: dict[str, Value] = {**self._scope.names, **self._measures}
        for name, formula in formulas.items():
            if (array := spelling(name.partition("[")[0])) != spelling(name):  # so that mean_n[0] can be read
                names[array] = (*(() if name.endswith("[0]") else names[array]), formula)  # type: ignore[misc]
        specials = {kind: partial(self._call, kind) for kind in _SIGNATURES}
        for name, source in model.measures.items():
            with located(f"measures.{name}"):
                check_name(name)
                if name in built_in and name not in yielding:
                    raise InputError("a built-in measure has this name. Choose another.")
                formula = scalar(evaluate(source, _Names(names, self._state, _OUTSIDE), specials))
                refuse_fault(formula)
            formulas[name] = names[spelling(name)] = self._measures[spelling(name)] = formula
        self._warn_of_hidden_parameters(model)
        for name in model.merging.by if model.merging else ():
            if self._classes is None and spelling(name) not in self._state:
                raise InputError(f"merging.by: '{name}' is not a variable. {did_you_mean(name, self._state)}")
        return MeasurePlan(tuple(self._statistics), formulas)

    def _warn_of_hidden_parameters(self, model: Model) -> None:
        """In the formulas of measures, a measure's name wins over a parameter's."""
        for name in model.parameters:
            measure = self._measures.get(spelling(name))
            is_built_in = spelling(name) not in map(spelling, model.measures)
            if measure is not None and (is_built_in or measure != self._scope.names[spelling(name)]):
                self._scope.warn(
                    f"'{name}' names both a parameter and a {'built-in ' * is_built_in}measure. It means the "
                    "measure in [measures], objectives and constraints, and the parameter everywhere else. "
                    "Rename the parameter."
                )

    def _need(self, statistic: Statistic) -> Term:
        key = (statistic.kind, statistic.term, statistic.argument, statistic.flow, statistic.klass)
        if key not in self._known:
            self._known[key] = variable(len(self._statistics))
            self._statistics.append(statistic)
        return self._known[key]

    def _call(self, kind: str, nodes: Sequence[ast.expr]) -> Scalar:
        if len(nodes) != _SIGNATURES[kind].count(",") + 1 and not (kind in TAGGED and len(nodes) == 2):
            raise InputError(f"write {_SIGNATURES[kind]}.")
        text = f"{kind}({', '.join(map(ast.unparse, nodes))})"
        if kind == "rate":
            if self._classes is not None and not self._events:
                raise InputError("rate() is for named events. In a station, use throughput and mean().")
            return self.rate(self._events[self._named(nodes[0], "event", self._events)])
        if kind in TAGGED:
            return self._tagged(kind, text, nodes)
        argument = self._scope.probability(f"p in {text}", nodes[-1]) if kind == "quantile" else 0.0
        for node in ast.walk(nodes[0]):
            if isinstance(node, ast.Name) and node.id in self._state and node.id in self._scope.names:
                self._scope.warn(f"In {text}, '{node.id}' is the state variable, not the parameter.")
        term = scalar(
            evaluate(nodes[0], _Names({**self._scope.names, **self._state}, self._measures, _INSIDE))
        )
        refuse_fault(term)
        if kind in ("prob", "time_to"):
            term = truth(term)
        return self._need(Statistic("mean" if kind == "prob" else kind, text, term, argument))

    def _tagged(self, kind: str, text: str, nodes: Sequence[ast.expr]) -> Term:
        if self._classes is None:
            raise InputError(f"{kind}() is for stations: a chain does not say who waits. Use Little's law.")
        scope, letter = self._scope, _SIGNATURES[kind][-2]
        check = {"p": scope.probability, "t": scope.rate, "k": scope.whole}[letter]
        klass = self._classes.index(self._named(nodes[1], "class", self._classes)) if nodes[1:] else None
        return self._need(Statistic(kind, text, argument=check(f"{letter} in {text}", nodes[0]), klass=klass))

    @staticmethod
    def _named(node: ast.expr, what: str, names: Iterable[str | None]) -> str:
        written = str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
        known = [name for name in names if name is not None]
        for name in known:
            if spelling(name) == spelling(written):
                return name
        raise InputError(f"there is no {what} named '{written}'. {did_you_mean(written, known)}")


_OUTSIDE = "'{0}' changes with the state. Use it inside a function, as in mean({0}) or prob({0} > 0)."
_INSIDE = "'{0}' is a measure, and only the state and parameters may stand inside a function such as mean()."


class _Names(dict[str, Value]):
    """Names in scope, with a plain refusal for those that exist but cannot be used here."""

    def __init__(self, names: Mapping[str, Value], barred: Collection[str], reason: str) -> None:
        super().__init__(names)
        self._barred = barred
        self._reason = reason

    def __contains__(self, name: object) -> bool:
        known = super().__contains__(name)
        if not known and name in self._barred:
            raise InputError(self._reason.format(name))
        return known
