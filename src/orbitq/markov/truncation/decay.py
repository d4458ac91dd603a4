"""The rate at which a geometric tail decays: the limit of P(level n + 1) / P(level n).

With A_k the rates of stepping by k levels far out, it is 1 / z for the least z above 1 at which the sum of
A_k z^k has the eigenvalue 0 on top. For a quasi-birth-and-death process that is the spectral radius of R,
Neuts' caudal characteristic. Phases that are left for good far out, such as a vacation, count too.
"""

import math

import numpy as np

from orbitq.arrays import Flags
from orbitq.markov.frozen_phases import at_levels, decay_between
from orbitq.markov.statespace.asymptotic_form import asymptotic_form
from orbitq.markov.statespace.exploring import explore
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.truncation.accuracy import Steady

_FAR = 2**24  # rates that grow are all but at their limit there, and still leave eight digits
_FLATTEST, _STEEPEST = 1e-12, 30.0
_FEW_PHASES, _FLEETING, _UNFELT = 300, 1e4, 1e-16


@np.errstate(all="ignore")
def tail_decay(steady: Steady) -> dict[str, float]:
    """The rate, by the variable's name, if just one variable grows without end and its tail is geometric."""
    process, states = steady.process, steady.states
    axes = process.unbounded if steady.space is None else list(steady.cutoffs)
    if len(axes) != 1 or (axis := axes[0]) not in process.unbounded:
        return {}
    phases = states[states[:, axis] >= states[:, axis].max() - 1]
    form = asymptotic_form(process.program.tape, axis, phases, signed=len(process.jumps))
    if form.periodic:
        return {}
    level = min(2**50, max(_FAR, 1024 * int(form.breakpoints.max(initial=0))))
    others = {other: int(states[:, other].max()) for other in process.unbounded if other != axis}
    logs, rates = list[float](), np.zeros(0)
    for far in (level, 2 * level):
        space = explore(process, others, at_levels(phases, axis, np.array([far])), held=axis)
        rise = space.steps.max(initial=0)
        if len(space.cuts) or not 0 < rise < 1e4:
            return {}
        space = space.among(_felt(space.generator)) if len(space.states) > _FEW_PHASES else space
        steepest = min(_STEEPEST, 600 / rise)
        alike, rates = np.array_equal(rates, space.generator.rates), space.generator.rates
        logs.append(logs[0] if alike else decay_between(space, _FLATTEST, steepest))
        if not 2 * _FLATTEST < logs[-1] < 0.99 * steepest:
            return {}
    if abs(logs[1] - logs[0]) > 1e-3 * logs[1]:  # it falls as a power, or faster than any geometric tail
        return {}
    return {process.axes[axis].name: math.exp(logs[0] - 2 * logs[1])}


def _felt(generator: SparseGenerator) -> Flags:
    """The phases that matter far out: those that last, and those that are at all likely to follow them.

    Rates that grow with the level make most phases fleeting. With a vast orbit, hardly two servers are free.
    """
    sources, totals = generator.sources, generator.totals
    chances = generator.rates / totals[sources]
    usual = generator.with_edges(chances > 1 / _FLEETING)
    labels, count = usual.classes()
    odds = 1.0 * (usual.closed(labels, count)[labels] | (totals <= _FLEETING * totals[totals > 0].min()))
    while True:
        before = odds > _UNFELT
        np.maximum.at(odds, generator.targets, odds[sources] * chances)
        if np.array_equal(before, odds > _UNFELT):
            return before
