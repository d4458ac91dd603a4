"""The stationary distribution of a chain too wide to eliminate, by preconditioned iteration.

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
from orbitq.markov.linalg.levels import arrange_by
from orbitq.markov.statespace.generator import SparseGenerator

_RESIDUAL = 3e-15  # the imbalance of flow that is accepted, relative to each state's flow
FLOOR = 1e-14  # states rarer than this, relative to the commonest, are balanced to this scale only
_WEAK = 1e-5
_MOST_GROUPS = 1500
_MOST_PASSES = 30
_MOST_IDLE_PASSES = 5
_MOST_STEPS = 500


def iterate(generator: SparseGenerator, states: Ints) -> tuple[Floats, Floats] | None:
    """The stationary distribution, solved for twice to show its error. None if it does not converge."""
    order = np.lexsort(states.T[::-1])
    places = np.argsort(order).astype(np.int32)
    system = Balance(generator.renumbered(places))
    slices = [np.unique(column[order], return_inverse=True)[1].astype(np.int32) for column in states.T]
    law = system.solve(np.ones(generator.size), slices)
    if law is None:
        return None
    wave = sum(np.cos(k + 1) * labels / max(1, labels.max()) for k, labels in enumerate(slices))
    check = system.solve(law * np.exp(np.sin(3 * wave) / 2), slices)
    return None if check is None else (check[places], law[places])


class Balance:
    """The balance equations for flows (probability times the rate out), listed by the state entered."""

    def __init__(self, generator: SparseGenerator) -> None:
        sources, self.totals = generator.sources, generator.totals
        chances = generator.rates / self.totals[sources]
        self.incoming = generator._replace(rates=chances).reversed()
        self.entered = self.incoming.sources
        self.middle = self.incoming.first[:-1] + np.bincount(
            self.entered[self.incoming.targets < self.entered], minlength=generator.size
        )
        strong = chances >= _WEAK
        self.groups, self.group_count = SparseGenerator.from_edges(
            generator.size, sources[strong], generator.targets[strong], chances[strong]
        ).classes()
        self.steps = 0

    def solve(self, guess: Floats, slices: list[Indices]) -> Floats | None:
        """The stationary distribution, from a guess. Each of `slices` groups the states by one variable."""
        flow, best, idle = self._approach(guess * self.totals, slices), np.inf, 0
        for _ in range(_MOST_PASSES):
            flow, scale, imbalance = self._smoothed(flow, [self.groups])
            worst = np.abs(imbalance).max()
            if worst < _RESIDUAL or best / 2 < worst < 30 * _RESIDUAL:
                return flow / self.totals / (flow / self.totals).sum()
            idle = 0 if worst < best / 2 else idle + 1
            if idle > _MOST_IDLE_PASSES:
                return None
            best = min(best, worst)
            change = self.correction(scale, imbalance, max(1e-7, 1e-15 / worst))
            if not np.isfinite(change).all():
                return None
            flow = np.maximum(flow + change * scale, flow * 1e-6)
        return None

    def correction(self, scale: Floats, imbalance: Floats, reduction: float) -> Floats:
        """Solve (I - L - U) y = imbalance, as (I - L)^-1 (I - L - U) (I - U)^-1 by Eisenstat's trick."""
        from scipy.sparse.linalg import LinearOperator, bicgstab
        from threadpoolctl import threadpool_limits

        weights = self.incoming.rates * scale[self.incoming.targets] / scale[self.entered]
        scaled = self.incoming._replace(rates=weights)

        def product(x: Floats) -> Floats:
            upper = np.empty_like(x)
            _solve_upper(scaled, self.middle, x, upper)
            lower = x - upper
            _solve_lower(scaled, self.middle, lower)
            self.steps += 1
            progress.report(f"Solving {len(x):,} states by iteration: step {self.steps:,}")
            return np.add(lower, upper, out=lower)

        # Flow is conserved, so only an imbalance that sums to 0 can be mended. The rest is rounding.
        imbalance = imbalance - (imbalance * scale).sum() / scale.sum()
        _solve_lower(scaled, self.middle, imbalance)
        size = np.abs(imbalance).max()
        operator = LinearOperator((len(scale),) * 2, product, dtype=float)
        with threadpool_limits(1):  # threads only spin on these dot products
            # If it stops short, the next pass sees that in the imbalance.
            solution, _ = bicgstab(operator, imbalance / size, rtol=reduction, maxiter=_MOST_STEPS)
        change = np.empty_like(solution)
        _solve_upper(scaled, self.middle, solution * size, change)
        return change

    def _approach(self, flow: Floats, slices: list[Indices]) -> Floats:
        """Aggregate by each variable in turn, for as long as that gains more than iterating would."""
        sizes: list[float] = []
        while len(sizes) < 6 or _RESIDUAL < sizes[-1] < sizes[-4] / 3:
            flow, _, imbalance = self._smoothed(flow, slices)
            sizes.append(np.abs(imbalance).mean())
            progress.report(f"Solving {len(flow):,} states by iteration")
        return flow

    def _smoothed(self, flow: Floats, groupings: list[Indices]) -> tuple[Floats, Floats, Floats]:
        """The flows after smoothing and aggregation, the scale of each, and their residuals on that scale."""
        _sweep(self.incoming, flow, flow, 2)
        for groups in groupings:
            flow, count = np.maximum(flow / flow.max(), 1e-250), int(groups.max()) + 1
            if 1 < count <= _MOST_GROUPS:
                between = np.zeros((count, count))
                _between_groups(self.incoming, flow, groups, between)
                rows, columns = np.nonzero(between)
                coarse = SparseGenerator.from_edges(count, rows, columns, between[rows, columns])
                whole = arrange_by(coarse, np.arange(count)[:, None], np.zeros(count, dtype=np.int32))
                weights = stationary_by_levels(coarse, whole)
                flow = flow if weights is None else flow * weights[groups]
        flow /= flow.max()
        _sweep(self.incoming, flow, flow, 2)
        scale = np.maximum(flow, FLOOR)
        return flow, scale, (self.inflows(flow) - flow) / scale

    def inflows(self, flow: Floats) -> Floats:
        """The flow into each state, given the flow out of each."""
        inflow = np.empty_like(flow)
        _sweep(self.incoming, flow, inflow, 1)
        return inflow


@bare_kernel
def _between_groups(incoming: SparseGenerator, flow: Floats, groups: Indices, between: Floats) -> None:
    first, sources, chances = incoming
    for state in range(len(flow)):
        for edge in range(first[state], first[state + 1]):
            source = np.uint32(sources[edge])
            if groups[source] != groups[state]:
                between[groups[source], groups[state]] += flow[source] * chances[edge]


@bare_kernel
def _sweep(incoming: SparseGenerator, flow: Floats, inflow: Floats, sweeps: int) -> None:
    """Sum the inflows, forward and backward in turn. In place, this is symmetric Gauss-Seidel."""
    first, sources, chances = incoming
    size = len(flow)
    for sweep in range(sweeps):
        for step in range(size):
            state, total = step if sweep % 2 == 0 else size - 1 - step, 0.0
            for edge in range(first[state], first[state + 1]):
                total += flow[np.uint32(sources[edge])] * chances[edge]
            inflow[state] = total


@bare_kernel
def _solve_lower(incoming: SparseGenerator, middle: Ints, x: Floats) -> None:
    first, sources, weights = incoming
    for state in range(len(x)):
        total, edge, end = x[state], np.uint64(first[state]), np.uint64(middle[state])
        while edge < end:
            total += weights[edge] * x[np.uint32(sources[edge])]
            edge += np.uint64(1)
        x[state] = total


@bare_kernel
def _solve_upper(incoming: SparseGenerator, middle: Ints, x: Floats, y: Floats) -> None:
    first, sources, weights = incoming
    for state in range(len(x) - 1, -1, -1):
        total, edge, end = x[state], np.uint64(middle[state]), np.uint64(first[state + 1])
        while edge < end:
            total += weights[edge] * y[np.uint32(sources[edge])]
            edge += np.uint64(1)
        y[state] = total
