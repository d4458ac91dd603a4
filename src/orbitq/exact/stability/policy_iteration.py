"""The cell's term h of a Lyapunov function whose weights are given, by policy iteration.

Think of an opponent who picks one row at each node, so as to make the function rise. Each such policy is a
Markov chain on the nodes, and h solves its Poisson equation. Rows that h leaves above 0 make a better policy.
This ends either with an h that suits every row, or with a closed class in which the function rises on average,
which shows that no h exists. It needs no linear program, and its eliminations do not subtract.
"""

from dataclasses import dataclass

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Ints
from orbitq.exact.elimination import eliminate, gather_earlier, gather_later, storage_for, stride_for
from orbitq.exact.frozen import class_laws
from orbitq.exact.graph import Graph
from orbitq.exact.levels import arrange_by
from orbitq.exact.products import PAD
from orbitq.exact.reduction import load_band
from orbitq.exact.stability.inequalities import ROUNDING, Inequalities
from orbitq.exact.stability.ratios import TooLargeError

_STOP = -1  # in a policy: the node's h is given, not solved for
_MOST_ROUNDS = 200
_MOST_WORK = 2e10
_DEEPEST = -1e6  # an h below this is raised to it, so that it keeps its digits


@dataclass(frozen=True, eq=False)
class Term:
    """An h with which every row, plus `slack` times its margin, is at most 0.

    `shares` is each row's weight in the closed class where the function falls most slowly, if one was met.
    """

    h: Floats
    slack: float
    shares: Floats


def cell_term(
    rows: Inequalities, rewards: Floats, terms: Floats, margins: Floats, share: float = 0.5
) -> Term | None:
    """None if the function rises on average under some policy. The first arguments are `rows.rewards`.

    The slack is `share` of the slowest fall that was met. With a share of 1 that is the slowest of all.
    """
    policy = np.full(rows.nodes, _STOP)
    policy[rows.node[::-1]] = np.arange(len(rows.node))[::-1]
    h, shares, slack = np.zeros(rows.nodes), np.zeros(len(rewards)), np.inf
    for _ in range(_MOST_ROUNDS):
        graph = _chain(rows, policy)
        if len(members := _closed_classes(graph, policy)):
            labels, law = _laws(graph, members)
            own = policy[members]
            gain, margin, noise = (np.bincount(labels, law * each[own]) for each in (rewards, margins, terms))
            gain[np.abs(gain) <= ROUNDING * noise] = 0.0
            if (gain > 0).any():
                return None
            falls = np.where(margin > 0, -gain / margin, np.inf)
            if share * falls.min() < slack:
                slack, slowest = share * float(falls.min()), labels == falls.argmin()
                shares = np.bincount(own[slowest], law[slowest], len(rewards)).astype(float)
            # The node of each class that is passed most often keeps its h, and anchors the others.
            order = np.lexsort((law * rows.sizes[own], labels))
            policy[members[order[np.append(np.diff(labels[order]) > 0, True)]]] = _STOP
        if slack == np.inf:
            slack = float(np.min(rows.sizes / margins, initial=1.0)) / 1000
        earned = rewards + slack * margins
        h = _poisson(graph, policy, earned, h)
        if not (h < np.inf).all():
            raise TooLargeError
        sunken = h < _DEEPEST
        h[sunken], policy[sunken] = _DEEPEST, _STOP
        drifts, rounding = rows.drifts(earned, terms, h)
        # With slack in hand, a row that uses up a little of it is still below 0.
        excess = drifts - rounding - (share < 1) * slack * margins / 2
        failing = np.flatnonzero(excess > 0)
        failing = failing[policy[rows.node[failing]] != failing]
        if not len(failing) and not sunken.any():
            return Term(h, slack, shares)
        failing = failing[np.argsort(excess[failing] / rows.sizes[failing])]
        policy[rows.node[failing]] = failing
        progress.report("Checking stability")
    raise TooLargeError


def _chain(rows: Inequalities, policy: Ints) -> Graph:
    edges = rows.edges
    sources = rows.node[edges.row]
    taken = (policy[sources] == edges.row) & (sources != edges.target)
    return Graph.from_edges(rows.nodes, sources[taken], edges.target[taken], edges.rate[taken])


def _closed_classes(graph: Graph, policy: Ints) -> Ints:
    """The nodes that never lead to a stop and are visited again and again."""
    labels, count = graph.classes()
    return np.flatnonzero(graph.closed(labels, count)[labels] & (policy != _STOP))


def _laws(graph: Graph, members: Ints) -> tuple[Ints, Floats]:
    """The class of each member, and its probability within it."""
    if len(members) == 1:
        return np.zeros(1, dtype=np.int64), np.ones(1)
    inside = (
        graph
        if len(members) == graph.size
        else graph.among(np.bincount(members, minlength=graph.size) > 0)[0]
    )
    labels, _ = inside.classes()
    return labels.astype(np.int64), class_laws(inside, members[:, None], labels)[0]


def _poisson(graph: Graph, policy: Ints, earned: Floats, given: Floats) -> Floats:
    """What is earned from each node until a stop, plus the h that is given there."""
    going = policy != _STOP
    size = int(np.count_nonzero(going))
    if not size:
        return given
    levels = arrange_by(graph, np.zeros((graph.size, 1), dtype=np.int64), going.astype(np.int32))
    below, above = int(levels.below[-1]), int(levels.above[-1])
    if size * (below + 1.0) * (above + 1.0) > _MOST_WORK or size * (below + above + 1.0) > 1e8:
        raise TooLargeError
    start, stride = graph.size - size, stride_for(size, below, above)
    band, shape = np.empty(storage_for(size, stride)), np.empty((4, size), dtype=np.int64)
    exits, pivots = np.empty((2, size + PAD))
    edges = (graph.first, graph.targets, graph.rates)
    load_band(*edges, levels.order, levels.places, start, size, band, stride, shape, exits, pivots)
    eliminate(band, stride, shape, size, exits, pivots)
    stopping = np.bincount(graph.sources, graph.rates * np.where(going, 0, given)[graph.targets], graph.size)
    nodes, columns = levels.order[start:], np.zeros((size, PAD))
    columns[:, 0] = earned[policy[nodes]] + stopping[nodes]
    gather_earlier(band, stride, shape, size, pivots, columns.ravel(), PAD)
    gather_later(band, stride, shape, size, columns.ravel(), PAD)
    h = given.copy()
    h[nodes] = columns[:, 0]
    return h
