"""The cell's term h of a Lyapunov function whose weights are given, by policy iteration.

Think of an opponent who picks one row at each node, so as to make the function rise. Each such policy is a
Markov chain on the nodes, and h solves its Poisson equation. Rows that h leaves above 0 make a better policy.
This ends either with an h that suits every row, or with a closed class in which the function rises on
average, which shows that no h exists. It needs no linear program, and its eliminations do not subtract.
"""

from typing import NamedTuple

import numpy as np

from orbitq import progress
from orbitq.arrays import Floats, Ints
from orbitq.kernels import bare_kernel
from orbitq.markov.frozen_phases import class_distributions
from orbitq.markov.linalg.blocks import LevelBlocks, level_blocks, load_level
from orbitq.markov.linalg.gth import backward_rewards, eliminate, forward_rewards
from orbitq.markov.linalg.levels import arrange_by
from orbitq.markov.linalg.products import PAD
from orbitq.markov.stability.covering.inequalities import ROUNDING, Inequalities
from orbitq.markov.stability.covering.ratios import TooLargeError
from orbitq.markov.statespace.generator import SparseGenerator

_STOP = -1  # in a policy: the node's h is given, not solved for
_ANY_SLACK = 1e-3
_MOST_ROUNDS = 200
_MOST_WORK, _MOST_ENTRIES = 5e10, 1.5e8  # of one elimination
_DEEPEST = -1e6  # an h below this is raised to it, so that it keeps its digits


class Classes(NamedTuple):
    """Closed classes. For each member: its class, the row that it takes, and its share of the class."""

    labels: Ints
    rows: Ints
    shares: Floats

    @property
    def total(self) -> int:
        return int(self.labels.max(initial=-1)) + 1


class CellTerm(NamedTuple):
    """An h with which every row, plus `slack` times its margin, is at most 0; None if none was found.

    `classes` are all that were met on the way. The function falls most slowly in the one numbered `slowest`.
    """

    h: Floats | None
    slack: float
    classes: Classes
    slowest: int


def cell_term(
    rows: Inequalities, rewards: Floats, terms: Floats, margins: Floats, share: float = 0.5
) -> CellTerm:
    """The h for the weights that gave `rewards` and `terms` (see `Inequalities.rewards`).

    The slack is `share` of the slowest fall that was met. With a share of 1, that is the slowest of all.
    """
    policy = np.full(rows.nodes, _STOP)
    policy[rows.node[::-1]] = np.arange(len(rows.node))[::-1]
    h, slack, slowest = np.zeros(rows.nodes), np.inf, -1
    met = Classes(policy[:0], policy[:0], h[:0])
    for _ in range(_MOST_ROUNDS):
        generator = _chain(rows, policy)
        members, labels, law = _closed_classes(generator, policy)
        if len(members):
            own, first = policy[members], met.total
            met = Classes._make(
                np.concatenate(pair) for pair in zip(met, (labels + first, own, law), strict=True)
            )
            gain, margin, noise = (np.bincount(labels, law * each[own]) for each in (rewards, margins, terms))
            gain[np.abs(gain) <= ROUNDING * noise] = 0.0
            if (gain > 0).any():
                break
            falls = np.where(margin > 0, -gain / margin, np.inf)
            if share * falls.min() < slack:
                slack, slowest = share * float(falls.min()), first + int(falls.argmin())
            # The node of each class that is passed most often keeps its h, and anchors the others.
            order = np.lexsort((law * rows.sizes[own], labels))
            policy[members[order[np.bincount(labels).cumsum() - 1]]] = _STOP
        # With no class to limit it, any slack will do.
        earned = rewards + (slack if slack < np.inf else _ANY_SLACK) * margins
        h = _poisson(generator, policy, earned, h)
        if not (h < np.inf).all():
            break
        sunken = h < _DEEPEST
        h[sunken], policy[sunken] = _DEEPEST, _STOP
        drifts, rounding = rows.drifts(earned, terms, h)
        # With slack in hand, a row that uses up a little of it is still below 0.
        excess = drifts - rounding - (share < 1) * (earned - rewards) / 2
        failing = np.flatnonzero(excess > 0)
        failing = failing[policy[rows.node[failing]] != failing]
        if not len(failing) and not sunken.any():
            return CellTerm(h, slack, met, slowest)
        failing = failing[np.argsort(excess[failing] / rows.sizes[failing])]
        policy[rows.node[failing]] = failing
        progress.report("Checking stability")
    return CellTerm(None, slack, met, slowest)


def _chain(rows: Inequalities, policy: Ints) -> SparseGenerator:
    edges = rows.edges
    sources = rows.node[edges.row]
    taken = (policy[sources] == edges.row) & (sources != edges.target)
    return SparseGenerator.from_edges(rows.nodes, sources[taken], edges.target[taken], edges.rate[taken])


def _closed_classes(generator: SparseGenerator, policy: Ints) -> tuple[Ints, Ints, Floats]:
    """The recurrent nodes other than stops, the class of each, and its probability within that class."""
    labels, count = generator.classes()
    recurrent = generator.closed(labels, count)[labels] & (policy != _STOP)
    members = recurrent.nonzero()[0]
    if len(members) <= 1:
        return members, np.zeros_like(members), np.ones(len(members))
    if len(members) < generator.size:
        generator = generator.among(recurrent)[0]
        labels, _ = generator.classes()
    law, _ = class_distributions(generator, members[:, None], labels, _MOST_WORK)
    return members, labels.astype(np.int64), law


def _poisson(generator: SparseGenerator, policy: Ints, earned: Floats, given: Floats) -> Floats:
    """What is earned from each node until a stop, plus the h that is given there."""
    going = policy != _STOP
    size = int(np.count_nonzero(going))
    if not size:
        return given
    levels = arrange_by(generator, np.zeros((generator.size, 1), dtype=np.int64), going.astype(np.int32))
    below, above = int(levels.below[-1]), int(levels.above[-1])
    if size * (below + 1.0) * (above + 1.0) > _MOST_WORK or size * (below + above + 1.0) > _MOST_ENTRIES:
        raise TooLargeError
    stopping = np.bincount(
        generator.sources, generator.rates * np.where(going, 0, given)[generator.targets], generator.size
    )
    nodes, columns = levels.order[-size:], np.zeros((size, PAD))
    columns[:, 0] = earned[policy[nodes]] + stopping[nodes]
    _total_rewards(level_blocks(generator, levels), columns.ravel())
    h = given.copy()
    h[nodes] = columns[:, 0]
    return h


@bare_kernel
def _total_rewards(blocks: LevelBlocks, rewards: Floats) -> None:
    """Turn the reward rates of level 1 into the total rewards until it is left."""
    band = load_level(blocks, 1)
    eliminate(band, band.size)
    forward_rewards(band, rewards, PAD)
    backward_rewards(band, rewards, PAD)
