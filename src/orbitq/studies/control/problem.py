"""A model's decision problem: its actions, the jumps of each, and the objective and constraints as costs."""

import ast
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import product

import numpy as np

from orbitq.arrays import Flags, Floats, Ints
from orbitq.errors import InputError, NotApplicableError, located
from orbitq.limits import current_limits, over_limit, require_memory
from orbitq.loading import AnyModel
from orbitq.markov.decisions.actions import ActionSpace
from orbitq.markov.derivatives import jacobian
from orbitq.markov.statespace.exploring import Space
from orbitq.markov.statistics import integrand
from orbitq.model.chain import decision_values
from orbitq.model.expressions.syntax import parse
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import (
    Scalar,
    Term,
    affine,
    explain,
    ordered,
    substitute,
    variable,
    variables_of,
)
from orbitq.model.process import Jump, Process
from orbitq.policies.applying import choice_name, opened
from orbitq.policies.policy import number_text
from orbitq.stations.compiling import compile_model, measure_plan


@dataclass(frozen=True)
class Criterion:
    """An expression of measures to make least, or to keep at most 0. `text` is what the user wrote."""

    text: str
    expression: str


def constraints_of(condition: str) -> list[Criterion]:
    """One for each comparison in a condition."""
    with located(f"subject to {condition}"):
        tree = parse(condition)
        parts = tree.values if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And) else [tree]
        found = []
        for part in parts:
            signs = part.ops if isinstance(part, ast.Compare) else []
            if not signs or not all(isinstance(sign, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for sign in signs):
                raise InputError('must be an inequality, such as "mean_orbit <= 2".')
            assert isinstance(part, ast.Compare)
            sides = [ast.unparse(side) for side in (part.left, *part.comparators)]
            for sign, a, b in zip(signs, sides, sides[1:], strict=False):
                below = isinstance(sign, ast.Lt | ast.LtE)
                low, high = (a, b) if below else (b, a)
                found.append(Criterion(f"{a} {'<=' if below else '>='} {b}", f"({low}) - ({high})"))
    return found


def criterion_name(number: int) -> str:
    return f"_criterion_{number}"


def measuring(model: AnyModel, criteria: Sequence[Criterion]) -> AnyModel:
    """The model with each criterion as one more measure."""
    added = {criterion_name(k): each.expression for k, each in enumerate(criteria)}
    return model.model_copy(update={"measures": model.measures | added})


@dataclass(frozen=True, eq=False)
class Truncation:
    """The problem within cut-offs.

    Attributes:
        costs: For each criterion, action and state, the cost per unit of time.
        limits: The size of each criterion's constant term.
        overflow: For each action and state, the rate of the jumps that would pass a cut-off.
        rims: For each variable that is cut, the states from which some action would pass its cut-off.
    """

    space: ActionSpace
    cutoffs: Mapping[int, int]
    costs: Floats
    limits: Floats
    overflow: Floats
    rims: dict[int, Flags]

    def lower_part(self, tops: Mapping[int, int], share: Fraction) -> Flags:
        """The states in which each cut variable is within this share of the way up to its top."""
        states = self.space.states
        lows, (part, whole) = states.min(axis=0), share.as_integer_ratio()
        return np.all(
            [whole * (states[:, k] - lows[k]) <= part * (tops[k] - lows[k]) for k in self.rims], axis=0
        )


class DecisionProblem:
    """An action gives a value to every decision.

    Attributes:
        actions: A row of the decisions' values for each action.
        process: The process with the jumps of all actions.
        features: The formula of each variable that a policy may read, by name.
        phases: Those of them that only the chain of a station has.
    """

    def __init__(self, model: AnyModel, criteria: Sequence[Criterion]) -> None:
        self.model, self.criteria = model, criteria
        values = decision_values(model, model._scope())
        if not values:
            raise InputError(
                "there is nothing to decide. Add [decisions], with a line such as gear = [1, 2]."
            )
        count = math.prod(map(len, values.values()))
        if count > current_limits().events:
            raise over_limit("events", f"the decisions have {count:,} combinations")
        self.decisions, self.actions = tuple(values), np.array(list(product(*values.values())))
        self._choices = np.array(list(product(*(range(len(each)) for each in values.values()))))
        self._check_names()
        self._open = whole = compile_model(measuring(opened(model), criteria))
        names = [axis.name for axis in whole.axes]
        self._positions = [names.index(choice_name(k)) for k in range(len(values))]
        kept = [position for position in range(len(names)) if position not in self._positions]
        self._places = {old: new for new, old in enumerate(kept)}
        jumps, members = self._jumps()
        self._members, self._kinds = np.unique(members, axis=0, return_inverse=True)
        axes = tuple(whole.axes[position] for position in kept)
        self.process = Process(model, whole.scope, axes, tuple(jumps), {}, {}, whole.measures)
        shown = {
            name: each.term for name, each in whole.observables.items() if not name.startswith("_choice_")
        }
        self.features = dict(zip(shown, self._under(0, list(shown.values())), strict=True))
        self.phases = [axis.name for axis in axes if axis.name not in shown]
        self.features |= {axis.name: variable(k) for k, axis in enumerate(axes) if axis.name not in shown}

    def _check_names(self) -> None:
        for each in self.criteria:
            try:
                measure_plan(measuring(self.model, [each]))
            except InputError as error:
                reason = str(error).rpartition(f"{criterion_name(0)}: ")[2]
                raise InputError(f"{each.text}: {reason}") from None

    def _under(self, action: int, terms: Sequence[Scalar]) -> list[Scalar]:
        chosen = dict(zip(self._positions, map(float, self._choices[action]), strict=True))
        return substitute(terms, {old: variable(new) for old, new in self._places.items()} | chosen)

    def _jumps(self) -> tuple[list[Jump], Flags]:
        """Each jump once for each value of the decisions that it reads, with the actions that have it."""
        jumps, members = [], []
        for jump in self._open.jumps:
            terms = [jump.rate, *jump.updates.values()]
            read = [k for k, position in enumerate(self._positions) if position in variables_of(terms)]
            for action in np.unique(self._choices[:, read], axis=0, return_index=True)[1] if read else [0]:
                rate, *values = self._under(action, terms)
                if rate == 0:
                    continue
                said = [f"{self.decisions[k]} = {number_text(float(self.actions[action, k]))}" for k in read]
                label = f"{jump.label}, with {' and '.join(said)}" if read else jump.label
                updates = {self._places[k]: value for k, value in zip(jump.updates, values, strict=True)}
                jumps.append(Jump(jump.name, label, rate, updates))
                members.append((self._choices[:, read] == self._choices[action, read]).all(axis=1))
            if len(jumps) > current_limits().events:
                raise over_limit("events", f"the decisions make {len(jumps):,} kinds of event or more")
        return jumps, np.array(members or [np.ones(len(self.actions))], dtype=bool)

    def within(self, explored: Space) -> Truncation:
        """The problem on an explored space of `process`."""
        count, size = len(self.actions), len(explored.states)
        require_memory(8 * size * count * (8 + 2 * len(self.criteria)), f"comparing {count:,} actions")
        kinds = self._kinds.ravel().astype(np.int32)
        space = ActionSpace(explored.states, explored.generator, kinds[explored.jumps], self._members)
        sources, axes, jumps, _ = explored.cuts.T
        overflow = np.zeros((size, count))
        np.add.at(overflow, sources, explored.cut_rates[:, None] * self._members[kinds[jumps]])
        overflow = np.ascontiguousarray(overflow.T)
        rims = {axis: np.bincount(sources[axes == axis], minlength=size) > 0 for axis in explored.cut_axes}
        if rims and not space.generator.all_return():
            # A dead end that only the cut-off has made is no state to stay in. Entering it is overflow too.
            every = np.ones(len(space.kinds), dtype=bool)
            rim = np.any(list(rims.values()), axis=0)
            lower = explored.lower_half(self.process) | (np.arange(size) == 0)
            dead = np.isinf(space.steps_to(lower | np.isinf(space.steps_to(rim, every)), every))
            entering = space.summed(space.generator.rates * dead[space.generator.targets])
            overflow, space = (overflow + entering)[:, ~dead], space.among(~dead)
            rims = {axis: (each | entering.any(axis=0))[~dead] for axis, each in rims.items()}
        return Truncation(space, explored.cutoffs, *self.costs(space.states), overflow, rims)

    @cached_property
    def cost_tape(self) -> Tape:
        """The formulas of the state whose means make up the costs, under every action."""
        plan = self._open.measures
        read = variables_of([plan.formulas[criterion_name(k)] for k in range(len(self.criteria))])
        terms = [integrand(self._open, plan.statistics[k]) for k in sorted(read)]
        under = [term for action in range(len(self.actions)) for term in self._under(action, terms)]
        return Tape(under or [0.0], len(self.process.axes))

    def costs(self, states: Ints, finite: bool = True) -> tuple[Floats, Floats]:
        """The `costs` and `limits` of a `Truncation`. Unless they must be `finite`, a cost may be NaN."""
        plan = self._open.measures
        costs, limits = np.zeros((len(self.criteria), len(self.actions), len(states))), []
        for number, criterion in enumerate(self.criteria):
            formula, values = plan.formulas[criterion_name(number)], {}
            for k in variables_of([formula]):
                statistic = plan.statistics[k]
                if statistic.kind not in ("mean", "rate"):
                    raise _not_linear(criterion, f"{statistic.text} is none of these")
                values[k] = self._in_states(criterion, integrand(self._open, statistic), states, finite)
            # What is the same in every state, such as the rate of a Poisson stream, is a constant.
            fixed = {k: float(x[0, 0]) for k, x in values.items() if np.ptp(x) <= 1e-14 * abs(x[0, 0])}
            [formula] = substitute([formula], fixed)
            if set(ordered([formula])) - affine([formula]):
                raise _not_linear(criterion, "it is a ratio, a product or another function of them")
            zero = np.zeros(len(plan.statistics))
            [constant] = substitute([formula], dict(enumerate(zero.tolist())))
            if isinstance(constant, Term) or not math.isfinite(constant):
                raise InputError(f"{criterion.text}: has no finite value. Correct it.")
            costs[number] = constant
            for k in variables_of([formula]):
                costs[number] += jacobian([formula], zero)[0, k] * values[k]
            limits.append(abs(constant))
        return costs, np.array(limits)

    def _in_states(self, criterion: Criterion, term: Scalar, states: Ints, finite: bool) -> Floats:
        terms = [self._under(action, [term])[0] for action in range(len(self.actions))]
        values = Tape(terms, states.shape[1]).evaluate(states)
        if finite and not np.isfinite(values).all():
            action, state = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f"{criterion.text}: has no finite value in the state {self.process.describe(states[state])}: "
                f"{explain(terms[action], states[state])}. Guard it, as in `a / b if b > 0 else 0`."
            )
        return values


def _not_linear(criterion: Criterion, reason: str) -> NotApplicableError:
    return NotApplicableError(
        f"{criterion.text}: `control` needs a measure that is linear in means, probabilities and rates, but "
        f"{reason}. State a cost per unit of time (for a wait, the mean number who wait), or search a family "
        "of policies with `orbitq optimize`."
    )
