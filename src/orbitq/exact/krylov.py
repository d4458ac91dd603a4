"""The stationary law of a chain too wide to eliminate, by preconditioned iteration.

Each pass solves for a correction to the law by BiCGSTAB, preconditioned by symmetric Gauss-Seidel, with each
state's equation scaled by its probability so that rare states converge too. Groups of states joined only by
weak rates, which a residual cannot see, are weighed against each other by elimination. The whole is run
from two different starts, and their difference is the error.
"""

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Indices, Ints
from orbitq.exact.elimination import sojourn
from orbitq.exact.graph import Graph
from orbitq.kernels import bare_kernel

_RESIDUAL = 3e-15  # the imbalance of flow that is accepted, relative to each state's flow
FLOOR = 1e-14  # states rarer than this, relative to the commonest, are balanced to this scale only
_WEAK = 1e-5
_MOST_GROUPS = 1500
_MOST_PASSES = 30
_MOST_IDLE_PASSES = 5
_MOST_STEPS = 1500


def iterate(graph: Graph, states: Ints) -> tuple[Floats, Floats] | None:
    """The stationary law and a second one whose distance shows its error; None if they do not converge."""
    order = np.lexsort(states.T[::-1])
    places = np.empty(graph.size, dtype=np.int32)
    places[order] = np.arange(graph.size)
    system = Balance(Graph.from_edges(graph.size, places[graph.sources], places[graph.targets], graph.rates))
    law = system.solve(np.ones(graph.size))
    if law is None:
        return None
    tilt = (
        (states - states.min(axis=0))
        / np.maximum(1, np.ptp(states, axis=0))
        @ np.cos(np.arange(states.shape[1]))
    )
    check = system.solve(law * np.exp(tilt[order] / max(1.0, np.abs(tilt).max())))
    return None if check is None else (check[places], law[places])


class Balance:
    """The balance equations for flows (probability times the rate out), listed by the state entered."""

    def __init__(self, graph: Graph) -> None:
        sources = graph.sources
        self.totals = np.bincount(sources, graph.rates, graph.size)
        chances = graph.rates / self.totals[sources]
        self.incoming = Graph(graph.first, graph.targets, chances).reversed()
        self.entered = self.incoming.sources
        self.middle = self.incoming.first[:-1] + np.bincount(
            self.entered[self.incoming.targets < self.entered], minlength=graph.size
        )
        strong = chances >= _WEAK
        self.groups, self.group_count = Graph.from_edges(
            graph.size, sources[strong], graph.targets[strong], chances[strong]
        ).classes()
        self.steps = 0

    def solve(self, guess: Floats) -> Floats | None:
        flow, best, idle = guess * self.totals, np.inf, 0
        links = (self.incoming.first, self.incoming.targets, self.incoming.rates)
        for _ in range(_MOST_PASSES):
            _smooth(*links, flow, 4)
            flow = self._weigh_groups(flow / flow.max())
            scale = np.maximum(flow, FLOOR)
            inflow = np.bincount(self.entered, flow[self.incoming.targets] * self.incoming.rates, len(flow))
            imbalance = (inflow - flow) / scale
            worst = np.abs(imbalance).max()
            if worst < _RESIDUAL or best / 2 < worst < 30 * _RESIDUAL:
                return flow / self.totals / (flow / self.totals).sum()
            idle = 0 if worst < best / 2 else idle + 1
            if idle > _MOST_IDLE_PASSES:
                return None
            best = min(best, worst)
            change = self._correction(scale, imbalance, 1e-7 if worst > 1e-3 else max(1e-9, 3e-16 / worst))
            if not np.isfinite(change).all():
                return None
            flow = np.maximum(flow + change * scale, flow * 1e-6)
        return None

    def _correction(self, scale: Floats, imbalance: Floats, reduction: float) -> Floats:
        """Solve (I - L - U) y = imbalance, as (I - L)^-1 (I - L - U) (I - U)^-1 by Eisenstat's trick."""
        from scipy.sparse.linalg import LinearOperator, bicgstab
        from threadpoolctl import threadpool_limits

        weights = self.incoming.rates * scale[self.incoming.targets] / scale[self.entered]
        links = (self.incoming.first, self.middle, self.incoming.targets, weights)

        def product(x: Floats) -> Floats:
            upper = np.empty_like(x)
            _solve_upper(*links, x, upper)
            lower = x - upper
            _solve_lower(*links, lower)
            self.steps += 1
            progress.report(f"Solving {len(x):,} states by iteration: step {self.steps:,}")
            return np.add(lower, upper, out=lower)

        _solve_lower(*links, imbalance)
        size = np.abs(imbalance).max()
        operator = LinearOperator((len(scale),) * 2, product, dtype=float)
        with threadpool_limits(1):  # threads only spin on these dot products
            # If it stops short, the next pass sees that in the imbalance.
            solution, _ = bicgstab(operator, imbalance / size, rtol=reduction, maxiter=_MOST_STEPS)
        change = np.empty_like(solution)
        _solve_upper(*links, solution * size, change)
        return change

    def _weigh_groups(self, flow: Floats) -> Floats:
        count = self.group_count
        if not 1 < count <= _MOST_GROUPS:
            return flow
        flow = np.maximum(flow, 1e-250)
        shares = flow / np.bincount(self.groups, flow)[self.groups]
        pairs = self.groups[self.incoming.targets] * count + self.groups[self.entered]
        rates = np.bincount(pairs, shares[self.incoming.targets] * self.incoming.rates, count**2).reshape(
            count, count
        )
        weights = np.append(1, sojourn(rates[1:, 1:], rates[1:, 0], rates[:1, 1:])[0])
        flow = shares * weights[self.groups]
        return flow / flow.max()


@bare_kernel
def _smooth(first: Ints, sources: Indices, chances: Floats, flow: Floats, sweeps: int) -> None:
    size = len(flow)
    for sweep in range(sweeps):
        for step in range(size):
            state, total = step if sweep % 2 == 0 else size - 1 - step, 0.0
            for edge in range(first[state], first[state + 1]):
                total += flow[np.uint32(sources[edge])] * chances[edge]
            flow[state] = total


@bare_kernel
def _solve_lower(first: Ints, middle: Ints, sources: Indices, weights: Floats, x: Floats) -> None:
    for state in range(len(x)):
        total, edge, end = x[state], np.uint64(first[state]), np.uint64(middle[state])
        while edge < end:
            total += weights[edge] * x[np.uint32(sources[edge])]
            edge += np.uint64(1)
        x[state] = total


@bare_kernel
def _solve_upper(first: Ints, middle: Ints, sources: Indices, weights: Floats, x: Floats, y: Floats) -> None:
    for state in range(len(x) - 1, -1, -1):
        total, edge, end = x[state], np.uint64(middle[state]), np.uint64(first[state + 1])
        while edge < end:
            total += weights[edge] * y[np.uint32(sources[edge])]
            edge += np.uint64(1)
        y[state] = total
