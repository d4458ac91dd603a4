"""The generator of a chain in compressed sparse row (CSR) form, and its communicating classes."""

from typing import Any, NamedTuple

import numpy as np

from orbitq.arrays import Flags, Floats, Indices, Ints
from orbitq.kernels import bare_kernel, kernel


def starts_of(counts: Ints | Flags) -> Ints:
    """The row pointers of CSR form: where each of some consecutive rows starts, and where the last ends."""
    starts = np.zeros(len(counts) + 1, dtype=np.int64)
    counts.cumsum(out=starts[1:])
    return starts


class SparseGenerator(NamedTuple):
    """Edge e, for e from `first[i]` up to `first[i + 1]`, leads from state i to `targets[e]` at `rates[e]`.

    The diagonal is implied. Two edges may join the same states.
    """

    first: Ints
    targets: Indices
    rates: Floats

    @staticmethod
    def from_edges(size: int, sources: Any, targets: Any, rates: Any) -> "SparseGenerator":
        order = sources.argsort(kind="stable")
        first = starts_of(np.bincount(sources, minlength=size))
        return SparseGenerator(first, np.asarray(targets, np.int32)[order], np.asarray(rates, float)[order])

    @property
    def size(self) -> int:
        return len(self.first) - 1

    @property
    def sources(self) -> Indices:
        """The state that each edge leaves."""
        return np.arange(self.size, dtype=np.int32).repeat(self.first[1:] - self.first[:-1])

    @property
    def totals(self) -> Floats:
        """The total rate out of each state."""
        totals = np.empty(self.size)
        _add_up(self.first, self.rates, totals)
        return totals

    def reversed(self) -> "SparseGenerator":
        """The transpose: the same edges, listed by the state that they enter."""
        first = starts_of(np.bincount(self.targets, minlength=self.size))
        turned = SparseGenerator(first, np.empty_like(self.targets), np.empty_like(self.rates))
        _transpose(self, first[:-1].copy(), turned)
        return turned

    def renumbered(self, places: Ints | Indices) -> "SparseGenerator":
        """The same generator with state i at `places[i]`."""
        return SparseGenerator.from_edges(self.size, places[self.sources], places[self.targets], self.rates)

    def among(self, keep: Flags) -> tuple["SparseGenerator", Flags]:
        """The generator on the states in `keep`, renumbered in order, and which edges it kept."""
        kept = keep.repeat(np.diff(self.first)) & keep[self.targets]
        before = starts_of(kept)
        first = np.append(before[self.first[:-1][keep]], before[-1]).astype(np.int64)
        numbers = keep.cumsum(dtype=np.int32) - 1
        return SparseGenerator(first, numbers[self.targets[kept]], self.rates[kept]), kept

    def with_edges(self, kept: Flags) -> "SparseGenerator":
        """The generator on the same states that has only these edges."""
        return SparseGenerator(starts_of(kept)[self.first], self.targets[kept], self.rates[kept])

    def matrix(self) -> Any:
        """The generator, with its diagonal, as a SciPy sparse array."""
        from scipy import sparse

        sources = self.sources
        moves = sources != self.targets
        off = sparse.csr_array((self.rates[moves], (sources[moves], self.targets[moves])), (self.size,) * 2)
        return (off - sparse.diags_array(off.sum(axis=1))).tocsr()

    def classes(self) -> tuple[Indices, int]:
        """The communicating class of each state, and their number. No edge leads to a later class."""
        work = np.full((5, self.size), -1, dtype=np.int32)
        return work[0], _tarjan(self, work, self.first[:-1].copy())

    def all_return(self) -> bool:
        """Whether a few sweeps show that every state leads to state 0. It is far quicker than `classes`."""
        return _all_return(self.first, self.targets, np.zeros(self.size, dtype=bool))

    def closed(self, labels: Indices, count: int) -> Flags:
        """Which classes no edge leaves."""
        closed = np.ones(count, dtype=bool)
        if count > 1:
            leaving = labels[self.sources]
            closed[leaving[leaving != labels[self.targets]]] = False
        return closed


@kernel
def _add_up(first: Ints, rates: Floats, totals: Floats) -> None:
    for state in range(len(totals)):
        total = 0.0
        for edge in range(first[state], first[state + 1]):
            total += rates[edge]
        totals[state] = total


@bare_kernel
def _transpose(generator: SparseGenerator, cursor: Ints, turned: SparseGenerator) -> None:
    for state in range(len(cursor)):
        for edge in range(generator.first[state], generator.first[state + 1]):
            place = cursor[generator.targets[edge]]
            cursor[generator.targets[edge]] += 1
            turned.targets[place], turned.rates[place] = state, generator.rates[edge]


@bare_kernel
def _all_return(first: Ints, targets: Indices, returns: Flags) -> bool:
    returns[0], left = True, len(returns) - 1
    depths = (
        2 if len(targets) < 7 * len(returns) else 1
    )  # with more edges, looking two steps on costs too much
    for sweep in range(5 if depths == 2 else 16):
        for step in range(len(returns) if left else 0):
            state = step if sweep % 2 == 0 else len(returns) - 1 - step
            # The way back may start with a step away, to a state that this sweep has yet to see.
            for depth in range(0 if returns[state] else depths):
                for edge in range(first[state], first[state + 1]):
                    target = targets[edge]
                    returns[state] |= returns[target]
                    for onward in range(first[target], first[target + 1] if depth else 0):
                        returns[state] |= returns[targets[onward]]
                if returns[state]:
                    left -= 1
                    break
    return left == 0


@bare_kernel
def _tarjan(generator: SparseGenerator, work: Indices, cursor: Ints) -> int:
    """Tarjan's strongly connected components, without recursion. The labels go to the first row of `work`."""
    first, targets = generator.first, generator.targets
    labels, visit, low, path, open_states = work[0], work[1], work[2], work[3], work[4]
    count = visited = waiting = 0
    for root in range(len(labels)):
        depth = 0 if visit[root] < 0 else -1
        path[0] = root
        while depth >= 0:
            state = path[depth]
            if visit[state] < 0:
                visit[state] = low[state] = visited
                open_states[waiting] = state
                visited += 1
                waiting += 1
            edge, end, least = cursor[state], first[state + 1], low[state]
            while edge < end and visit[targets[edge]] >= 0:
                if labels[targets[edge]] < 0:
                    least = min(least, low[targets[edge]])
                edge += 1
            cursor[state], low[state] = edge, least
            if edge < end:
                depth += 1
                path[depth] = targets[edge]
                continue
            depth -= 1
            if least == visit[state]:
                while labels[state] < 0:
                    waiting -= 1
                    labels[open_states[waiting]] = count
                count += 1
    return count
