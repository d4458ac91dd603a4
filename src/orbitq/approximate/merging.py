"""Hierarchical space merging (Melikov, Aliyeva and Sztrik).

The variables y₁, ..., yₖ of `[merging] by` split the states into nested classes. If each changes rarely
beside those after it and the remaining, *inner*, variables z, then

    p(y₁, ..., yₖ, z) ≈ π(y₁) π(y₂ | y₁) ... ρ(z | y₁, ..., yₖ).

Each factor is the stationary distribution of a small chain, found from the inside out. In the chain of a
variable, those before it are fixed, and the rates are averaged over the factors after it. A class whose chain
falls into parts with no edge between them counts as one class for each part.

An event that would change a fixed variable is left out of that chain, as in the paper. *Projected* merging
keeps it, with its effect on the fixed variables undone, unless it would then lead to a state that the system
never reaches. For one slow variable, that is the averaging principle.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from orbitq import progress
from orbitq.approximate.answer import Answer, Listed, no_steady_state
from orbitq.arrays import Flags, Floats, Ints
from orbitq.errors import InputError, LimitError, NotApplicableError, UnstableError, did_you_mean
from orbitq.markov.frozen_phases import class_distributions
from orbitq.markov.stability import Outlook, assess, require_stable
from orbitq.markov.statespace.exploring import Space, explore
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.statespace.grouping import unique_rows
from orbitq.markov.statespace.recurrence import recurrent_part
from orbitq.model.expressions.syntax import spelling
from orbitq.model.expressions.tape import Tape
from orbitq.model.expressions.terms import (
    Scalar,
    Term,
    apply,
    select,
    substitute,
    total,
    variable,
    variables_of,
)
from orbitq.model.process import Jump, Process

_FAR = 2**50


def _choices(process: Process) -> dict[str, Scalar]:
    """What classes can be defined by: the variables, and a station's sums of them."""
    axes: dict[str, Scalar] = {axis.name: variable(k) for k, axis in enumerate(process.axes)}
    sums = {name: each.term for name, each in process.observables.items() if isinstance(each.term, Term)}
    return {**sums, **axes}


def _classifiers(process: Process) -> dict[str, Scalar]:
    choices, stated = _choices(process), process.model.merging
    if stated is None or not stated.by:
        raise NotApplicableError(
            'the model names no classes. Add [merging] with by = ["..."], the slowest variable first, from: '
            f"{', '.join(choices)}."
        )
    spelled = {spelling(name): term for name, term in choices.items()}
    for name in stated.by:
        if spelling(name) not in spelled:
            raise InputError(
                f"merging.by: '{name}' is not one of {', '.join(choices)}. {did_you_mean(name, choices)}"
            )
        if stated.by.count(name) > 1:
            raise InputError(f"merging.by: names '{name}' twice. Name each variable once.")
    return {name: spelled[spelling(name)] for name in stated.by}


def _after(jump: Jump, term: Scalar) -> Scalar:
    return substitute([term], jump.updates)[0]


def _fixing(process: Process, fixed: Sequence[Scalar], projected: bool) -> Process:
    """The process in which the formulas in `fixed` never change."""
    jumps = []
    for jump in process.jumps:
        for term in fixed if projected else ():
            if touched := variables_of([term]) & set(jump.updates):
                same = apply("==", _after(jump, term), term)
                undone = {axis: select(same, jump.updates[axis], variable(axis)) for axis in touched}
                jump = replace(jump, updates={**jump.updates, **undone})
        rate = jump.rate
        for term in fixed:
            if variables_of([term]) & set(jump.updates):
                rate = select(rate, select(apply("==", _after(jump, term), term), rate, 0.0), 0.0)
        jumps.append(replace(jump, rate=rate))
    return process.with_jumps(jumps)


@dataclass(frozen=True, eq=False)
class _Factor:
    """One factor in each state.

    `parts` numbers the parts of the classes that fall apart, and is 0 in the others. The factor is `doubtful`
    in a part that has several closed sets.
    """

    law: Floats
    parts: Ints
    doubtful: Flags


@dataclass(frozen=True, eq=False)
class _Hierarchy:
    """In `chains[j]` the first j of the classifying formulas are fixed."""

    by: dict[str, Scalar]
    chains: list[Process]

    def values(self, states: Ints, count: int) -> Ints:
        """The first `count` classifying formulas in each state."""
        return Tape(list(self.by.values())[:count], states.shape[1]).evaluate(states).T.astype(np.int64)

    def depth_of(self, axis: int) -> int:
        """The chain in which a variable is free to move."""
        return next(
            (k for k, term in enumerate(self.by.values()) if axis in variables_of([term])), len(self.by)
        )

    def describe(self, state: Ints, depth: int) -> str:
        pairs = zip(self.by, self.values(state[None], depth)[0], strict=False)
        named = ", ".join(f"{name} = {value}" for name, value in pairs)
        return f"within the class {named}" if depth else "in the merged chain"

    def law(self, states: Ints, cutoffs: dict[int, int], outermost: int = 0) -> tuple[Floats, list[_Factor]]:
        """The product of the factors from `outermost` inward, and those factors."""
        weights = np.ones(len(states))
        factors: list[_Factor] = []
        for depth in range(len(self.by), outermost - 1, -1):
            progress.report(f"Merging {len(states):,} states")
            # A projected jump may lead out of the given states, where the formulas need not be valid.
            space = explore(self.chains[depth], cutoffs, states, held=states.shape[1])
            factors.append(self._factor(space, weights, depth, factors[-1] if factors else None))
            weights = weights * factors[-1].law
        return weights, factors[::-1]

    def _factor(self, space: Space, weights: Floats, depth: int, inner: _Factor | None) -> _Factor:
        """The factor of the chain at `depth`, whose nodes are the classes of the next depth.

        The first states of `space` are the system's, and `weights` is their distribution within each node.
        """
        size, sources, rows = len(weights), space.generator.sources, space.states
        firsts = nodes = np.arange(len(rows))
        if inner is not None:
            rows = np.column_stack([self.values(rows, depth + 1), np.pad(inner.parts, (0, len(rows) - size))])
            firsts, nodes = unique_rows(rows)
        real = firsts < size
        rates = np.pad(weights, (0, len(rows) - size))[sources] * space.generator.rates
        tails, heads = nodes[sources], nodes[space.generator.targets]
        kept = (rates > 0) & (tails != heads) & real[heads]
        generator = SparseGenerator.from_edges(len(firsts), tails[kept], heads[kept], rates[kept])
        labels, count = generator.classes()
        settled = generator.closed(labels, count)[labels] & real
        _, examples, numbers = np.unique(labels[settled], return_index=True, return_inverse=True)

        def closed_sets(groups: Ints) -> Ints:
            return np.bincount(groups[settled][examples], minlength=groups.max() + 1)[groups]

        ends = closed_sets(unique_rows(self.values(space.states[firsts], depth))[1])
        parts = np.zeros(len(firsts), dtype=np.int64)
        if depth and ends.max() > 1:
            components = _components(generator)
            parts, ends = (ends > 1) * (components + 1), closed_sets(components)
        law = np.zeros(len(firsts))
        within, _ = class_distributions(
            generator.among(settled)[0], rows[firsts[settled]], numbers.astype(np.int32)
        )
        law[settled] = within / ends[settled]
        return _Factor(law[nodes[:size]], parts[nodes[:size]], (ends > 1)[nodes[:size]])


def _components(generator: SparseGenerator) -> Ints:
    """A number for each state, shared by those that edges join in either direction."""
    ends = np.concatenate([generator.sources, generator.targets])
    both_ways = SparseGenerator.from_edges(
        generator.size, ends, np.roll(ends, len(generator.targets)), np.ones(len(ends))
    )
    return both_ways.classes()[0].astype(np.int64)


def merging(process: Process, tolerance: float, *, projected: bool) -> Answer:
    """The merged distribution, with cut-offs raised until less than `tolerance` is near them."""
    if process.model.merging is None:
        require_stable(process)
    by = _classifiers(process)
    outlook, terms = assess(process, tolerance), list(by.values())
    hierarchy = _Hierarchy(by, [_fixing(process, terms[:depth], projected) for depth in range(len(by) + 1)])
    space, tries = outlook.survey.space, 0
    if outlook.profile is not None:  # a second mode of the system may lie beyond a valley
        space = explore(process, outlook.cutoffs)
    while True:
        part = recurrent_part(process, space, final=(tries := tries + 1) > 2)
        stretches = dict.fromkeys(space.cut_axes, 2.0)
        if part is not None:
            states = part[0].states
            law, factors = hierarchy.law(states, dict(space.cutoffs))
            warnings = _check_classes(hierarchy, states, law, factors, tolerance)
            tops = {axis: law * _near_cutoff(process, space, states, axis) for axis in part[1]}
            short = {axis: top for axis, top in tops.items() if top.sum() > tolerance / 50}
            if not short:
                reached = {process.axes[axis].name: space.cutoffs[axis] for axis in tops}
                listed = Listed(states[law > 0], law[law > 0] / law.sum())
                return Answer(listed, _diagnostics(hierarchy, states, reached), warnings)
            _require_settling(hierarchy, outlook, space, states, short)
            # The stretch that a geometric tail would need.
            depths = {axis: max(1.0, -math.log(top.sum())) for axis, top in short.items()}
            stretches = {
                axis: min(2.0, 0.1 - math.log(tolerance / 50) / each) for axis, each in depths.items()
            }
        cutoffs = dict(space.cutoffs)
        for axis, stretch in stretches.items():
            low, high = process.axes[axis].low, process.axes[axis].high
            cutoffs[axis] = int(min(low + math.ceil(stretch * (cutoffs[axis] - low + 1)), high))
        space = explore(process, cutoffs)


def _near_cutoff(process: Process, space: Space, states: Ints, axis: int) -> Flags:
    rise = int(space.cuts[space.cuts[:, 1] == axis, 3].max())
    top = space.cutoffs[axis]
    return states[:, axis] > top - max(2, rise, (top - process.axes[axis].low) // 8)


def _check_classes(
    hierarchy: _Hierarchy, states: Ints, law: Floats, factors: list[_Factor], tolerance: float
) -> list[str]:
    """Refuse if a factor that matters is not unique, and warn of classes that fall apart."""
    warnings = []
    for depth, factor in reversed(list(enumerate(factors))):
        if law[factor.doubtful].sum() > tolerance:
            where = hierarchy.describe(states[(law * factor.doubtful).argmax()], depth)
            raise NotApplicableError(
                f"{where} there are several closed sets of states, and so no single law. Choose other "
                "variables for [merging] by, or another order."
            )
        if law[factor.parts > 0].sum() > tolerance:
            where = hierarchy.describe(states[(law * (factor.parts > 0)).argmax()], depth)
            warnings.append(
                f"Some states {where} do not reach each other, and were merged as separate classes."
            )
    return warnings


def _require_settling(
    hierarchy: _Hierarchy, outlook: Outlook, space: Space, states: Ints, tops: dict[int, Floats]
) -> None:
    """Refuse if a variable can be shown to have no stationary distribution.

    `tops` has the probabilities near each cut-off that matters.
    """
    process = hierarchy.chains[0]
    for axis, top in tops.items():
        if process.axes[axis].high < math.inf or top.sum() < 1e-6:
            continue
        state, growth = states[top.argmax()], outlook.survey.growing.get(axis)
        # Far past its breakpoints, a chain with constant rates is unstable if it piles up at the cut-off.
        plain = growth and growth.homogeneous and state[axis] > 8 * growth.breakpoints.max(initial=50)
        piled = top[states[:, axis] > 0.95 * space.cutoffs[axis]].sum() > 0.99 * top.sum()
        if (plain and len(tops) == 1 and piled) or _escapes(
            hierarchy, space, states, state, axis, list(tops)
        ):
            where = hierarchy.describe(state, hierarchy.depth_of(axis))
            raise no_steady_state(process, outlook, f"{where}, {process.axes[axis].name} grows without bound")


def _escapes(
    hierarchy: _Hierarchy, space: Space, states: Ints, state: Ints, axis: int, short: list[int]
) -> bool:
    """Whether the drift shows that the variable `axis` has no distribution in the class of `state`."""
    depth, terms = hierarchy.depth_of(axis), list(hierarchy.by.values())
    if depth == len(terms):
        try:
            with suppress(LimitError, InputError):
                require_stable(hierarchy.chains[depth].starting_at(state))
        except UnstableError:
            return True
        return False
    if set(short) - variables_of(terms[: depth + 1]):
        return False
    # The merged chain's drift is read in the class of `state`, moved far out along the variable.
    far = states[
        (hierarchy.values(states, depth + 1) == hierarchy.values(state[None], depth + 1)).all(axis=1)
    ]
    far[:, axis] += _FAR
    weights, _ = hierarchy.law(far, {**space.cutoffs, axis: 2 * _FAR}, depth + 1)
    steps = [(jump.rate, _after(jump, terms[depth]) - terms[depth]) for jump in hierarchy.chains[depth].jumps]
    flows = [
        total(select(rate, rate * apply("max", sign * step, 0.0), 0.0) for rate, step in steps)
        for sign in (1, -1)
    ]
    rise, fall = Tape(flows, far.shape[1]).evaluate(far) @ weights
    undivided = weights.sum() < 1.5
    return bool(undivided and rise > 0 and rise >= fall * (1 - 1e-13))


def _diagnostics(hierarchy: _Hierarchy, states: Ints, cutoffs: dict[str, int]) -> dict[str, Any]:
    classes = len(unique_rows(hierarchy.values(states, len(hierarchy.by)))[0])
    counts = f"{len(states):,} states in {classes:,} class{'es' * (classes > 1)}"
    return {
        "summary": f"{counts} by {', '.join(hierarchy.by)}",
        "by": list(hierarchy.by),
        "states": len(states),
        "classes": classes,
        "cutoffs": cutoffs,
    }
