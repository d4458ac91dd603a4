"""An optimization problem: the objective, the constraints, and their values at the points that are tried.

The objective and the two sides of each constraint are added to the model as measures. So they may use all
that a measure may, and they come with errors and derivatives.
"""

import ast
import math
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import pairwise

from orbitq import progress
from orbitq.errors import InputError, located, unlocated
from orbitq.loading import AnyModel
from orbitq.model.expressions.evaluation import FUNCTIONS
from orbitq.model.expressions.scope import Scope
from orbitq.model.expressions.syntax import OPERATORS, parse, quoted, spelling
from orbitq.studies.method import Method
from orbitq.studies.parameters import Point, at_point
from orbitq.studies.points import OK, PointOutcome, PointSolver, measure_plan, solve_points

EXCLUDED = "outside the constraints"

_ROUNDING = 1e-12
_EQUAL = 1e-7  # how nearly a search over real numbers has to meet an equation


@dataclass(frozen=True)
class Constraint:
    """One comparison, turned round so that it reads `greater relation lesser`.

    Attributes:
        text: The comparison as the user wrote it.
        relation: One of >=, >, == and !=.
        on_parameters: Whether it uses no measure, and so can be checked without a solve.
    """

    text: str
    greater: str
    relation: str
    lesser: str
    on_parameters: bool

    def shortfall(self, greater: float, lesser: float, error: float = 0.0) -> float:
        """0 if it is met, else by what share it is missed. Sides within the error count as equal."""
        size = max((abs(side) for side in (greater, lesser) if math.isfinite(side)), default=1.0)
        slack = error + (_EQUAL if self.relation == "==" else _ROUNDING) * size
        gap = 0.0 if greater == lesser else greater - lesser
        met = {">=": gap >= -slack, ">": gap > slack, "==": abs(gap) <= slack, "!=": abs(gap) > slack}
        return 0.0 if met[self.relation] else min(2.0, max(abs(gap) / (size or 1.0), _ROUNDING))


@dataclass(frozen=True, eq=False)
class Trial:
    """A point that was tried.

    Attributes:
        cost: The objective, negated if it is to be maximized; inf if the point was not solved.
        error: The error of the cost.
        shortfall: The sum of the constraints' relative violations: 0 if feasible, inf if not solved.
    """

    point: Point
    outcome: PointOutcome
    cost: float = math.inf
    error: float = 0.0
    shortfall: float = math.inf

    @property
    def solved(self) -> bool:
        return self.outcome.status == OK

    @property
    def feasible(self) -> bool:
        return self.shortfall == 0

    @property
    def rank(self) -> tuple[float, float]:
        return self.shortfall, self.cost

    @property
    def score(self) -> float:
        """The rank as one number, for a search that only compares."""
        return max(-1e99, min(self.cost, 1e99)) if self.feasible else 1e100 * (1 + min(self.shortfall, 1e9))

    def beats(self, other: "Trial") -> bool:
        """Whether it is better by more than the errors."""
        if not (self.feasible and other.feasible):
            return self.shortfall < other.shortfall * (1 - 1e-6)
        return self.cost < other.cost - self.error - other.error


class Problem:
    """The objective and the constraints of a model.

    Attributes:
        model: The model with the added measures.
        names: Their names: the objective, then the greater and the lesser side of each constraint.
        sign: 1 to minimize, -1 to maximize.
        uses_quantile: Whether one of them rests on a quantile, and so has no gradient.
    """

    def __init__(
        self, model: AnyModel, minimize: str | None, maximize: str | None, subject_to: Sequence[str]
    ) -> None:
        objective = maximize if minimize is None else minimize
        if (minimize is None) == (maximize is None) or not isinstance(objective, str):
            raise InputError("give one of --minimize and --maximize, with a measure or an expression.")
        self.objective, self.sign = objective, 1.0 if maximize is None else -1.0
        measures = {spelling(name) for name in measure_plan(model).formulas}
        parameters = {spelling(name) for name in model.parameters} - measures
        self.constraints: list[Constraint] = []
        for text in [subject_to] if isinstance(subject_to, str) else subject_to:
            if not isinstance(text, str):
                raise InputError(f"a constraint must be text, such as 'mean_wait <= 2', not {text!r}.")
            with located("subject to"):
                self.constraints.extend(_constraints(parse(text), parameters))
        formulas = [(objective, f"the objective {quoted(objective)}")]
        for each in self.constraints:
            formulas += [
                (side, f"the constraint {quoted(each.text)}") for side in (each.greater, each.lesser)
            ]
        self._places = {f"goal__{place}": label for place, (_, label) in enumerate(formulas)}
        self.names = list(self._places)
        added = {name: formula for name, (formula, _) in zip(self.names, formulas, strict=True)}
        self.model = model.model_copy(update={"measures": {**model.measures, **added}})
        try:
            self.uses_quantile = bool(set(measure_plan(self.model).needing(["quantile"])) & set(self.names))
        except InputError as error:
            raise InputError(self.worded(unlocated(error, model._source))) from None

    def worded(self, message: str) -> str:
        """A message with the user's words for the added measures."""
        message = re.sub(r", goal__\d+", "", message)
        return re.sub(
            r"(?:measures\.)?(goal__\d+)", lambda match: self._places.get(match[1], match[1]), message
        )

    def parameter_shortfall(self, point: Point) -> float:
        """By how much a point misses the constraints on parameters alone."""
        on_parameters = [each for each in self.constraints if each.on_parameters]
        try:
            scope = at_point(self.model, point)._scope() if on_parameters else Scope({})
            return sum(
                each.shortfall(scope.number("", each.greater), scope.number("", each.lesser))
                for each in on_parameters
            )
        except InputError:
            return 0.0  # the solve will say what is wrong

    def trial(self, point: Point, outcome: PointOutcome, exact: bool) -> Trial:
        """The cost and the shortfall at a point. If `exact`, a constraint has its error as slack."""
        if outcome.status != OK:
            return Trial(point, outcome)
        if missing := [name for name in self.names if name not in outcome.values]:
            with suppress(InputError):  # a method that leaves measures out may leave out constants too
                scope = at_point(self.model, point)._scope()
                constants = {name: scope.number(name, self.model.measures[name]) for name in missing}
                outcome = replace(
                    outcome, values=outcome.values | constants, errors=outcome.errors | dict.fromkeys(missing)
                )
        if any(math.isnan(outcome.values.get(name, math.nan)) for name in self.names):
            reason = "this method does not give all that the objective and the constraints use."
            return Trial(point, PointOutcome(reason, refusal="NotApplicableError"))
        values = [outcome.values[name] for name in self.names]
        errors = [outcome.errors[name] or 0.0 for name in self.names]
        shortfall = sum(
            each.shortfall(values[place], values[place + 1], (errors[place] + errors[place + 1]) * exact)
            for each, place in zip(self.constraints, range(1, len(values), 2), strict=True)
        )
        return Trial(point, outcome, self.sign * values[0], errors[0], shortfall)

    def sides(self, trial: Trial) -> Iterator[tuple[Constraint, float, float, float]]:
        """Each constraint with its greater side, its lesser side and their error, at a solved point."""
        values, errors = trial.outcome.values, trial.outcome.errors
        for each, greater, lesser in zip(self.constraints, self.names[1::2], self.names[2::2], strict=True):
            yield each, values[greater], values[lesser], (errors[greater] or 0.0) + (errors[lesser] or 0.0)


def _constraints(node: ast.expr, parameters: set[str]) -> Iterator[Constraint]:
    """The comparisons that a condition is the `and` of."""
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
        for part in node.values:
            yield from _constraints(part, parameters)
    elif isinstance(node, ast.Compare):
        for (left, right), operator in zip(pairwise([node.left, *node.comparators]), node.ops, strict=True):
            link, sign = ast.Compare(left, [operator], [right]), OPERATORS[type(operator)]
            greater, lesser = map(ast.unparse, (right, left) if "<" in sign else (left, right))
            yield Constraint(
                ast.unparse(link), greater, sign.replace("<", ">"), lesser, _on_parameters(link, parameters)
            )
    elif isinstance(node, ast.BoolOp | ast.IfExp) or isinstance(getattr(node, "op", None), ast.Not):
        text = ast.unparse(node)
        yield Constraint(text, f"1 if ({text}) else 0", ">=", "0.5", _on_parameters(node, parameters))
    else:
        raise InputError(
            f"{quoted(ast.unparse(node))} is not a condition. Write one such as 'mean_wait <= 2'."
        )


def _on_parameters(node: ast.expr, parameters: set[str]) -> bool:
    known = {*parameters, *FUNCTIONS, "inf"}
    return all(each.id in known for each in ast.walk(node) if isinstance(each, ast.Name))


class Trials:
    """Solves the points of a search, each once. `known` holds all that were solved."""

    def __init__(
        self, problem: Problem, method: Method, jobs: int | None = 1, executor: Executor | None = None
    ) -> None:
        self.problem, self.method, self.jobs, self.executor = problem, method, jobs, executor
        self.solver = PointSolver(problem.model, method)
        self.known: dict[str, Trial] = {}

    def _keep(self, point: Point, outcome: PointOutcome) -> None:
        self.known[key_of(point)] = self.problem.trial(point, outcome, self.method.name == "exact")

    def one(self, point: Point) -> Trial:
        if key_of(point) not in self.known:
            self._keep(point, *self.solver.outcomes([point]))
            progress.report(f"Searching: {len(self.known):,} points")
        return self.known[key_of(point)]

    def many(self, points: Sequence[Point], label: str = "Searching", *, screen: bool = True) -> list[Trial]:
        """With `screen`, a point that misses a constraint on parameters is not solved."""
        excluded, new = {}, {}
        for point in points:
            if key_of(point) not in self.known:
                if screen and (shortfall := self.problem.parameter_shortfall(point)):
                    excluded[key_of(point)] = Trial(point, PointOutcome(EXCLUDED), shortfall=1e3 + shortfall)
                else:
                    new[key_of(point)] = point
        wanted = list(new.values())
        runs = solve_points(
            self.problem.model, self.method, wanted, label, jobs=self.jobs, executor=self.executor
        )
        with closing(runs):
            for place, outcome in sorted((pair for run in runs for pair in run), key=lambda pair: pair[0]):
                self._keep(wanted[place], outcome)
        return [excluded.get(key_of(point)) or self.known[key_of(point)] for point in points]


def key_of(point: Point) -> str:
    return repr(sorted(point.items()))
