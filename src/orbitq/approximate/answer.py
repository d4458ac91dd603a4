"""From an approximate distribution to a result: its measures, its distributions and its joint distribution.

A distribution over a wide orbit and many phases is kept in factors, and a formula is evaluated on no more
states than it can tell apart. So the cost is that of writing the answer, and the joint distribution is listed
only if it is read.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Ints
from orbitq.errors import LimitError, NotApplicableError
from orbitq.limits import require_memory
from orbitq.markov.stability import Outlook
from orbitq.markov.statistics import distributions, integrand, statistic_values
from orbitq.markov.steady_state import steady_state
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import Scalar, Term, ordered, variables_of
from orbitq.model.measures import TIMED, MeasurePlan, Statistic
from orbitq.model.process import Process
from orbitq.result import Estimate, Joint, Result

_CHUNK = 500_000
_NEGLIGIBLE = 1e-30

Part = tuple[Ints, Floats]


@dataclass(frozen=True, eq=False)
class Stretch:
    """Values of the orbits in rows. Row i and phase j have the probability `(weights @ laws)[i, j]`."""

    levels: Ints
    weights: Floats
    laws: Floats


@dataclass(frozen=True, eq=False)
class Factored:
    """A joint distribution in factored form.

    The orbits are the variables at `axes`, and each row of `phases` holds values of the others. If the
    stretches are only a sample, `marginals` has the whole law of each orbit alone.
    """

    axes: list[int]
    phases: Ints
    stretches: list[Stretch]
    marginals: dict[int, "Factored"] = field(default_factory=dict)

    @cached_property
    def phase_law(self) -> Floats:
        return np.maximum(sum(each.weights.sum(axis=0) @ each.laws for each in self.stretches), 0.0)

    def parts(self, term: Scalar | None) -> Iterator[Part]:
        """States and probabilities under which `term` has its distribution. None asks for all the states."""
        read = set(self.axes) if term is None else variables_of([term]) & set(self.axes)
        if len(read) == 1 and self.marginals:
            yield from self.marginals[read.pop()].parts(term)
            return
        if not read:
            yield self.phases[self.phase_law > 0], self.phase_law[self.phase_law > 0]
            return
        live = np.flatnonzero(self.phase_law > _NEGLIGIBLE)
        kinds = np.arange(len(live)) if term is None else self._kinds(term, self.phases[live])
        order = np.argsort(kinds, kind="stable")
        firsts = np.flatnonzero(np.diff(kinds[order], prepend=-1))
        examples = self.phases[live[order[firsts]]]
        rows = max(1, _CHUNK // len(examples))
        for stretch in self.stretches:
            laws = np.add.reduceat(stretch.laws[:, live[order]], firsts, axis=1)
            for first in range(0, len(stretch.levels), rows):
                progress.report("Evaluating the measures")
                masses = stretch.weights[first : first + rows] @ laws
                levels, columns = np.nonzero(masses > 0)
                states = examples[columns]
                states[:, self.axes] = stretch.levels[first + levels]
                yield states, masses[levels, columns]

    def _kinds(self, term: Scalar, phases: Ints) -> Ints:
        """A number for each phase, equal where `term` is the same function of the orbits."""
        moving: set[Term] = set()
        inputs: list[Scalar] = [0.0]
        for each in ordered([term]):
            is_level = each.operation == "variable" and each.data in self.axes
            if is_level or not moving.isdisjoint(each.arguments):
                moving.add(each)
                inputs += [argument for argument in each.arguments if argument not in moving]
        values = np.ascontiguousarray(Tape(inputs, phases.shape[1]).evaluate(phases).T)
        return np.unique(values.view(np.int64), axis=0, return_inverse=True)[1].ravel()


@dataclass(frozen=True, eq=False)
class Listed:
    """A distribution given state by state."""

    states: Ints
    probabilities: Floats

    def parts(self, term: Scalar | None) -> Iterator[Part]:
        yield self.states, self.probabilities


@dataclass(frozen=True, eq=False)
class Answer:
    """An approximation's distribution, with its diagnostics and warnings."""

    law: Factored | Listed
    diagnostics: dict[str, Any]
    warnings: list[str] = field(default_factory=list)


def _whole(law: Factored | Listed, term: Scalar | None, what: str) -> Part:
    parts, size = [], 0
    for states, probabilities in law.parts(term):
        parts.append((states, probabilities))
        size += states.nbytes + probabilities.nbytes
        require_memory(2 * size, what)
    if len(parts) == 1:
        return parts[0]
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


class _LateJoint(Joint):
    """A joint distribution that is listed when it is first read."""

    _law: Factored | Listed

    def __init__(self, variables: tuple[str, ...], law: Factored | Listed) -> None:
        vars(self).update(variables=variables, _law=law)

    def __getattr__(self, name: str) -> Any:
        if name not in ("states", "probabilities"):
            raise AttributeError(name)
        states, probabilities = _whole(self._law, None, "listing the joint law")
        vars(self).update(states=states, probabilities=probabilities)
        return vars(self)[name]


def _out_of_reach(process: Process, statistic: Statistic) -> bool:
    greatest = statistic.kind == "quantile" and statistic.argument == 1
    unbounded = not variables_of([statistic.term]).isdisjoint(process.unbounded)
    return statistic.kind in TIMED or (greatest and unbounded)


def _measures(process: Process, method: str, law: Factored | Listed) -> tuple[dict[str, Estimate], list[str]]:
    plan = process.measures
    missing = {k for k, statistic in enumerate(plan.statistics) if _out_of_reach(process, statistic)}
    values = np.zeros(len(plan.statistics))
    for k, statistic in enumerate(plan.statistics):
        if k not in missing:
            alone = replace(process, measures=MeasurePlan((statistic,), {}))
            [values[k]] = statistic_values(alone, *_whole(law, integrand(process, statistic), statistic.text))
    kept, warnings = {}, []
    for name, formula in plan.formulas.items():
        if needed := missing & variables_of([formula]):
            text = plan.statistics[min(needed)].text
            warnings.append(f"The measure {name} is left out: {method} cannot give {text}.")
        else:
            kept[name] = formula
    found, _ = MeasurePlan(plan.statistics, kept).with_errors(values, np.zeros(len(values)))
    estimates = {name: Estimate(value + 0.0, None) for name, value in zip(kept, found.tolist(), strict=True)}
    return estimates, warnings


def _distributions(process: Process, law: Factored | Listed) -> tuple[dict[str, Floats], list[str]]:
    laws, warnings = {}, []
    for name, observable in process.observables.items():
        alone, summed = replace(process, observables={name: observable}), np.zeros(0)
        for states, probabilities in law.parts(observable.term):
            found, too_long = distributions(alone, states, probabilities) if len(states) else ({}, [])
            if too_long:
                warnings += too_long
                break
            summed, shorter = sorted((summed, found.get(name, np.zeros(0))), key=len, reverse=True)
            summed[: len(shorter)] += shorter
        else:
            laws[name] = np.minimum(summed, 1.0, out=summed)
    return laws, warnings


def approximate_result(process: Process, method: str, answer: Answer) -> Result:
    """The result of an approximation. Its errors are unknown: `compare` measures them."""
    measures, left_out = _measures(process, method, answer.law)
    laws, too_long = _distributions(process, answer.law)
    return Result(
        title=process.model.title,
        method=method,
        parameters=process.scope.parameters,
        measures=measures,
        distributions=laws,
        minimums={name: each.low for name, each in process.observables.items() if each.low},
        diagnostics=answer.diagnostics,
        warnings=[*process.scope.warnings, *answer.warnings, *left_out, *too_long],
        joint=_LateJoint(tuple(axis.name for axis in process.axes), answer.law),
    )


def no_steady_state(process: Process, outlook: Outlook, reason: str) -> NotApplicableError:
    """The refusal for an approximation with no steady state, after finding out whether the system has one."""
    verdict = "although the system has one"
    if not outlook.stable:
        try:
            steady_state(replace(process, measures=MeasurePlan((), {})), 1e-3)
        except LimitError:
            verdict = "and the system is too large to tell whether it has one"
    return NotApplicableError(f"the approximation has no steady state, {verdict}: {reason}. Use exact.")
