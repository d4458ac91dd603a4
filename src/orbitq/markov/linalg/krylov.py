"""The stationary distribution of a chain too wide to eliminate, where `bounded` finds no bound.

Each pass solves for a correction by BiCGSTAB, preconditioned by symmetric Gauss-Seidel. Each state's equation
is scaled by its probability, so that rare states converge too. The slowest errors are removed beforehand by
aggregation and disaggregation, over two kinds of group: the states that share a value of a variable, and the
blocks of a nearly completely decomposable chain, whose errors a residual does not show. The whole is run from
two different starts, and the difference between the results is the estimate of the error.
"""

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Indices, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.linalg.ascent import stationary_by_levels
from orbitq.markov.linalg.balance import Balance
from orbitq.markov.linalg.levels import arrange_by
from orbitq.markov.statespace.generator import SparseGenerator

_RESIDUAL = 3e-15  # the imbalance of flow that is accepted, relative to each state's flow
FLOOR = 1e-14  # states rarer than this, relative to the commonest, are balanced to this scale only
_WEAK = 1e-5
_MOST_GROUPS = 1500
_MOST_PASSES = 30
_MOST_IDLE_PASSES = 5


def iterate(generator: SparseGenerator, states: Ints) -> tuple[Floats, Floats] | None:
    """The stationary distribution, solved for twice to show its error. None if it does not converge."""
    system = Balance(generator, states)
    blocks = weak_blocks(generator)[0][system.order]
    slices = [np.unique(each[system.order], return_inverse=True)[1].astype(np.int32) for each in states.T]
    law = _solve(system, np.ones(generator.size), slices, blocks)
    if law is None:
        return None
    wave = sum(np.cos(k + 1) * labels / max(1, labels.max()) for k, labels in enumerate(slices))
    check = _solve(system, law * np.exp(np.sin(3 * wave) / 2), slices, blocks)
    return None if check is None else (check[system.places], law[system.places])


def weak_blocks(generator: SparseGenerator) -> tuple[Indices, int]:
    """The communicating class of each state once the unlikely jumps are left out, and their number."""
    return generator.with_edges(generator.rates >= _WEAK * generator.totals[generator.sources]).classes()


def _solve(system: Balance, guess: Floats, slices: list[Indices], blocks: Indices) -> Floats | None:
    """The stationary distribution, from a guess. Each of `slices` groups the states by one variable."""
    flow, best, idle = _approach(system, guess * system.totals, slices), np.inf, 0
    for _ in range(_MOST_PASSES):
        flow, scale, imbalance = _smoothed(system, flow, [blocks])
        worst = np.abs(imbalance).max()
        if worst < _RESIDUAL or best / 2 < worst < 30 * _RESIDUAL:
            return flow / system.totals / (flow / system.totals).sum()
        idle = 0 if worst < best / 2 else idle + 1
        if idle > _MOST_IDLE_PASSES:
            return None
        best = min(best, worst)
        change = system.correction(scale, imbalance * scale, max(1e-7, 1e-15 / worst))
        if not np.isfinite(change).all():
            return None
        flow = np.maximum(flow + change, flow * 1e-6)
    return None


def _approach(system: Balance, flow: Floats, slices: list[Indices]) -> Floats:
    """Aggregate by each variable in turn, for as long as that gains more than iterating would."""
    sizes: list[float] = []
    while len(sizes) < 6 or _RESIDUAL < sizes[-1] < sizes[-4] / 3:
        flow, _, imbalance = _smoothed(system, flow, slices)
        sizes.append(np.abs(imbalance).mean())
    return flow


def _smoothed(system: Balance, flow: Floats, groupings: list[Indices]) -> tuple[Floats, Floats, Floats]:
    """The flows after smoothing and aggregation, the scale of each, and their residuals on that scale."""
    system.sweep(flow)
    for groups in groupings:
        flow, count = np.maximum(flow / flow.max(), 1e-250), int(groups.max()) + 1
        if 1 < count <= _MOST_GROUPS:
            between = np.zeros((count, count))
            for span, lower, upper, across in system.blocks:
                for part, origin in ((lower, span), (upper, span), (across, slice(None))):
                    _between_groups(part, flow[origin], groups[origin], groups[span], between)
            rows, columns = np.nonzero(between)
            coarse = SparseGenerator.from_edges(count, rows, columns, between[rows, columns])
            whole = arrange_by(coarse, np.arange(count)[:, None], np.zeros(count, dtype=np.int32))
            with progress.labelled(system.task):
                weights = stationary_by_levels(coarse, whole)
            flow = flow if weights is None else flow * weights[groups]
    flow /= flow.max()
    system.sweep(flow)
    scale = np.maximum(flow, FLOOR)
    return flow, scale, (system.inflows(flow) - flow) / scale


@bare_kernel
def _between_groups(
    incoming: SparseGenerator, flow: Floats, groups: Indices, entered: Indices, between: Floats
) -> None:
    first, sources, chances = incoming
    for state in range(len(entered)):
        for edge in range(first[state], first[state + 1]):
            source = np.uint32(sources[edge])
            if groups[source] != entered[state]:
                between[groups[source], entered[state]] += flow[source] * chances[edge]
