"""`control`: its arguments, and checking the policy that is found on the model itself."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from typing import NamedTuple

import numpy as np

from orbitq.arrays import Floats
from orbitq.errors import (
    InputError,
    LimitError,
    NotApplicableError,
    OrbitqError,
    UnstableError,
    located,
    saving,
)
from orbitq.files import PathLike
from orbitq.loading import as_model
from orbitq.markov.decisions.constraints import SLACK
from orbitq.markov.steady_state import check_tolerance, steady_state
from orbitq.methods import solve
from orbitq.model.chain import Chain
from orbitq.model.measures import TIMED
from orbitq.policies.applying import under_policy
from orbitq.policies.policy import Policy, check_ending
from orbitq.policies.rules import in_words
from orbitq.result import Estimate, Result
from orbitq.stations.compiling import compile_model, measure_plan
from orbitq.stations.station import Station
from orbitq.studies.control.problem import (
    Criterion,
    DecisionProblem,
    constraints_of,
    criterion_name,
    measuring,
)
from orbitq.studies.control.randomizing import (
    exceptions_in_words,
    likeliest,
    where_it_randomizes,
    with_chances,
)
from orbitq.studies.control.result import Control
from orbitq.studies.control.search import Settled, ever_higher
from orbitq.studies.control.tables import equivalent_actions, tabulate

_MOST_CUTOFFS = 3  # at which a policy is tried, once the least cost has settled


def control(
    model: Station | Chain | PathLike,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    subject_to: str | Iterable[str] = (),
    tolerance: float = 1e-9,
    out: PathLike | None = None,
) -> Control:
    """The stationary policy with the best long-run average, among all that a model's `decisions` allow.

    Args:
        model: A model, its file, or the name of a bundled example.
        minimize: A measure or an expression of measures. It must be linear in means, probabilities and rates.
        maximize: The same, to be made greatest instead.
        subject_to: Inequalities between such expressions. The policy may then have to randomize.
        tolerance: The relative error allowed in each measure, and about that between the objective and bound.
        out: The CSV file to which the policy is written.

    Returns:
        The result under the best `policy`, with that policy in `words`, and a `bound` that no policy beats.

    Raises:
        NotApplicableError: The objective or a constraint is not linear.
        UnstableError: No policy is stable.
        LimitError: No policy meets the constraints, or the answer does not settle within the limits.

    Examples:
        >>> best = orbitq.control("gears", minimize="cost")
        >>> best.words[-1], abs(best["cost"] - best.bound) < 1e-7
        ('gear = 1 otherwise', True)
    """
    check_tolerance(tolerance)
    objective = maximize if minimize is None else minimize
    if (minimize is None) == (maximize is None) or not isinstance(objective, str):
        raise InputError("give one objective: --minimize MEASURE or --maximize MEASURE.")
    conditions = [subject_to] if isinstance(subject_to, str) else list(subject_to)
    if not all(isinstance(each, str) for each in conditions):
        raise InputError('a constraint must be text, such as "mean_orbit <= 2".')
    if out is not None:
        check_ending(out)
    criteria = [Criterion(objective, objective if maximize is None else f"-({objective})")]
    criteria += [each for condition in conditions for each in constraints_of(condition)]
    model = as_model(model)
    with located(model._source):
        problem = DecisionProblem(model, criteria)
        best = _answer(problem, _best_trial(problem, tolerance), maximize is not None)
    if out is not None:
        with saving(best):
            best.policy.save(out)
    return best


class _Trial(NamedTuple):
    """A policy's result on the model itself.

    `misses` says by how much it misses the constraints, and `reined` that it would be unstable without its
    rows near the cut-offs.
    """

    settled: Settled
    policy: Policy
    result: Result
    criteria: list[Estimate]
    misses: float
    reined: bool

    @property
    def gap(self) -> float:
        return self.criteria[0].value - self.settled.bound

    @property
    def is_best(self) -> bool:
        error = self.criteria[0].error or 0.0
        priced = SLACK * float(self.settled.mixture.multipliers.sum())
        return not self.misses and abs(self.gap) <= 4 * (self.settled.allowance + priced) + error


def _best_trial(problem: DecisionProblem, tolerance: float) -> _Trial:
    trials, failure = [], None
    for settled in islice(ever_higher(problem, tolerance), _MOST_CUTOFFS):
        if not settled.mixture.feasible:
            raise _infeasible(problem, settled)
        for policy, trimmed in _candidates(problem, settled):
            reined = not trimmed and isinstance(failure, UnstableError)
            try:
                trials.append(_tried(problem, settled, policy, reined, tolerance))
            except OrbitqError as error:  # a shortened table may be unstable, or split the chain
                failure = error
                continue
            if trials[-1].is_best:
                return trials[-1]
    if met := [trial for trial in trials if not trial.misses]:
        return min(met, key=lambda trial: trial.criteria[0].value)
    if trials or failure is None:
        raise LimitError(
            "no stationary policy was found that meets the constraints, though a mixture of policies that "
            "end up in different closed classes may. Ease a constraint."
        )
    raise failure


def _candidates(problem: DecisionProblem, settled: Settled) -> Iterator[tuple[Policy, bool]]:
    """Tables for the best mixture, the plainest first, and whether each leaves out the far states."""
    mixture, states, trusted = settled.mixture, settled.within.space.states, settled.trusted
    for free in (True, False) if len(problem.criteria) == 1 else (False,):
        allowed = (
            [mixture.ties] if free else [equivalent_actions(settled.within, p) for p in mixture.policies]
        )
        if len(allowed) > 1 and len(settled.within.rims) > 1:
            # At the multipliers many actions tie, and the cut-offs break those ties from a long way off.
            core = settled.within.lower_part(dict(enumerate(states[trusted].max(axis=0))), Fraction(1, 3))
            yield tabulate(problem, states[core], [each[:, core] for each in allowed]), True
        yield tabulate(problem, states[trusted], [each[:, trusted] for each in allowed]), True
        if not trusted.all():
            yield tabulate(problem, states, allowed), False


def _tried(
    problem: DecisionProblem, settled: Settled, policy: Policy, reined: bool, tolerance: float
) -> _Trial:
    mixture, names = settled.mixture, [criterion_name(k) for k in range(len(problem.criteria))]
    measured = measuring(problem.model, problem.criteria)

    def excesses(drawing: Policy) -> Floats:
        steady = steady_state(compile_model(under_policy(measured, drawing)), tolerance)
        values = dict(
            zip(steady.process.measures.without(TIMED).formulas, steady.untimed_measures[0], strict=True)
        )
        shares = np.array([values[name] for name in names[1:]]) / settled.units[1:] + SLACK / 100
        return np.where(mixture.multipliers > 0, shares, np.fmax(shares, 0))

    if len(mixture.policies) > 1:
        rate = float(f"{mixture.law @ settled.within.space.totals:.1g}") or 1.0
        policy = with_chances(policy, mixture.shares, rate, excesses)
    result = _solved(under_policy(measured, policy), tolerance)
    criteria = [result.measures.pop(name) for name in names]
    result.warnings[:] = [each for each in result.warnings if not each.startswith(tuple(names))]
    over = [
        (each.value - (each.error or 0)) / unit for each, unit in zip(criteria, settled.units, strict=True)
    ]
    return _Trial(settled, policy, result, criteria, max([0.0, *(x - 4 * SLACK for x in over[1:])]), reined)


def _solved(model: Station | Chain, tolerance: float) -> Result:
    """The exact result, without the distributions of waits if the policy puts those out of its reach."""
    try:
        return solve(model, tolerance=tolerance)
    except NotApplicableError as error:
        if not (timed := measure_plan(model).needing(TIMED)):
            raise
        kept = {name: source for name, source in model.measures.items() if name not in timed}
        result = solve(model.model_copy(update={"measures": kept}), tolerance=tolerance)
        return replace(result, warnings=[*result.warnings, f"Left out {', '.join(timed)}: {error}"])


def _infeasible(problem: DecisionProblem, settled: Settled) -> LimitError:
    mixture = settled.mixture
    misses = [
        f"{criterion.text} by {mixture.value * unit:.6g}"
        for criterion, unit, price in zip(
            problem.criteria[1:], settled.units[1:], mixture.multipliers, strict=True
        )
        if price > 0
    ]
    return LimitError(
        f"no policy meets the constraints. The nearest misses {' and '.join(misses)}. Ease that."
    )


def _answer(problem: DecisionProblem, trial: _Trial, maximizing: bool) -> Control:
    settled, policy, result, (value, *excesses) = trial[:4]
    sign, within = -1.0 if maximizing else 1.0, settled.within
    warnings = list(result.warnings)
    if not trial.is_best:
        warnings.append(
            f"The policy is {abs(trial.gap):.2g} from the bound, more than the tolerance. Another policy may "
            "be better by that much."
        )
    cutoffs = {problem.process.axes[axis].name: within.cutoffs[axis] for axis in within.rims}
    if trial.reined:
        warnings.append(
            f"The objective gains from letting {' and '.join(cutoffs)} grow, so the policy acts far out only "
            "to stay stable, and a later threshold would do as well. Add a cost that grows with it."
        )
    warnings += [
        f"The cost falls again near {problem.process.axes[axis].name} = {level:,}, too far out to explore. A "
        "policy that goes there may beat this one, and the bound. Give the variable a `max` to rule that out."
        for axis, level in settled.unexplored.items()
    ]
    search = {
        "states": len(within.space.states),
        "actions": len(problem.actions),
        "rounds": settled.rounds,
        "cutoffs": cutoffs,
        "bound": "estimated" if cutoffs else "proven",
    }
    prices = settled.mixture.multipliers / settled.units[1:]
    return Control(
        **{**vars(result), "warnings": warnings, "diagnostics": {**result.diagnostics, "control": search}},
        objective=problem.criteria[0].text,
        sense="maximize" if maximizing else "minimize",
        value=Estimate(sign * value.value + 0.0, value.error),
        bound=sign * min(settled.bound, value.value) + 0.0,
        policy=policy,
        words=[*in_words(likeliest(policy)), *exceptions_in_words(policy)],
        randomizes=where_it_randomizes(policy),
        constraints=[
            {"condition": criterion.text, "margin": 0.0 - excess.value, "multiplier": float(price)}
            for criterion, excess, price in zip(problem.criteria[1:], excesses, prices, strict=True)
        ],
    )
