"""Howard's policy iteration for the least long-run average cost, where every state can reach every other.

A policy is evaluated by the Poisson equation c + Q h = g, for its gain g and its bias h. It is improved by
taking in each state the action with the least c + Q h. If that leaves several closed classes, the cheapest is
kept and the other states are led to it (Haviv and Puterman, 1991).

For any h at all, no policy has a gain below the least c + Q h over all states and actions (Odoni, 1969). So
the bound does not rest on the iteration's having converged.
"""

import math
from dataclasses import dataclass

import numpy as np

from orbitq import progress
from orbitq.arrays import Flags, Floats, Indices, Ints
from orbitq.markov.decisions.actions import ActionSpace
from orbitq.markov.decisions.sweeps import look_ahead
from orbitq.markov.frozen_phases import class_distributions
from orbitq.markov.linalg.fundamental import LevelInverse
from orbitq.markov.linalg.gth import as_columns
from orbitq.markov.poisson import FrontInverse, elimination_order, for_fewer_edges, invert_in_order
from orbitq.markov.statespace.generator import SparseGenerator
from orbitq.markov.statistics import EPSILON

_TASK = "Evaluating a policy"
_MOST_ROUNDS = 300  # the bound shows what is lost if they run out
_LONGEST_RETURN = 1e11  # in jumps. A bias that is built up over longer has lost too many digits.
_FEW_STATES, _SWEEP_COST = 2000, 20  # the second in multiplications, for each edge and action
_DISCOUNT = 1e-9  # as a share of the usual rate of jumps


@dataclass(frozen=True, eq=False)
class Optimal:
    """A policy with its stationary distribution and gain, and a `bound` below every policy's gain.

    `ties` marks the actions that are as good as the policy's own.
    """

    policy: Ints
    law: Floats
    gain: float
    bound: float
    ties: Flags
    rounds: int


class PolicyIteration:
    """The search on one space, for any costs, among the `allowed` actions."""

    def __init__(self, space: ActionSpace, allowed: Flags) -> None:
        self._space, self._allowed = space, allowed
        self._all = np.arange(space.generator.size)
        self._order = elimination_order(space.generator, space.states)
        # On a large space, the sweeps take a fraction of the time that evaluating does.
        affordable = np.sum(self._order.work) / (_SWEEP_COST * max(1, len(space.kinds)) * len(allowed))
        self._sweeps = int(np.clip(affordable, 6, 60)) if len(self._all) > _FEW_STATES else 0
        self._anchor = -1  # the state from which the bias is measured
        self._gain, self._settling = math.nan, False
        self._inverse: LevelInverse | FrontInverse | None = None
        self._law: Floats | None = None

    @np.errstate(all="ignore")
    def solve(self, costs: Floats, policy: Ints, tolerance: float) -> Optimal:
        """The best policy, from a first guess. A gain of less than `tolerance` in a state counts as none."""
        space, offered = self._space, np.where(self._allowed, costs, np.inf)
        policy = np.where(self._allowed[policy, self._all], policy, offered.argmin(axis=0))
        sizes, rounds = np.abs(costs).max(axis=0), 0
        self._gain, self._settling = math.nan, False
        # A policy that all but traps the chain has a bias beyond floating point. Discounting gets past it.
        for discounted in (False, True, False, True):
            for _ in range(_MOST_ROUNDS):
                rounds += 1
                progress.report(f"Improving the policy on {len(policy):,} states: round {rounds}")
                if discounted:
                    bias: Floats | None = self._discounted(policy, costs)
                else:
                    generator, policy, closed = self._with_one_class(policy, costs)
                    bias = self._bias(generator, policy, costs, closed)
                if bias is None:
                    break
                values = offered + space.drifts(bias)
                noise = 16 * EPSILON * (sizes + space.totals * np.abs(bias))
                ties = values <= values.min(axis=0) + noise + tolerance
                if (kept := ties[policy, self._all]).all():
                    break
                better = np.where(kept, policy, values.argmin(axis=0))
                if self._sweeps and not discounted:
                    excess = offered - self._gain
                    better = look_ahead(space, excess, bias, better, noise + tolerance, self._sweeps)
                policy = better
            if bias is not None and not discounted and kept.all():
                law = self._stationary(generator, closed)
                break
        else:
            generator, policy, closed = self._with_one_class(policy, costs)
            law = self._class_laws(generator, closed, np.zeros(len(policy), np.int32))
        # Shrinking h a little gives up a share of the gain, and gains room for rounding where costs are high.
        least, cheapest = values.min(axis=0) - noise, offered.min(axis=0)
        shares = (0.0, *10.0 ** np.arange(-13, 1, 1))
        bound = max(float(((1 - share) * least + share * cheapest).min()) for share in shares)
        return Optimal(policy, law, float(law @ costs[policy, self._all]), bound, ties, rounds)

    def _generator(self, policy: Ints) -> SparseGenerator:
        return self._space.with_edges(self._space.edges_of(policy))

    def _class_laws(self, generator: SparseGenerator, keep: Flags, labels: Indices) -> Floats:
        """The stationary distribution within each of the closed classes in `keep`."""
        law, numbers = np.zeros(len(keep)), np.unique(labels[keep], return_inverse=True)[1].astype(np.int32)
        law[keep] = class_distributions(generator.among(keep)[0], self._space.states[keep], numbers)[0]
        return law

    def _with_one_class(self, policy: Ints, costs: Floats) -> tuple[SparseGenerator, Ints, Flags]:
        """The policy, changed so that it has just one closed class, between its generator and that class."""
        generator = self._generator(policy)
        labels, count = generator.classes()
        closed = generator.closed(labels, count)
        if closed.sum() == 1:
            return generator, policy, closed[labels]
        law = self._class_laws(generator, closed[labels], labels)
        gains = np.bincount(labels, law * costs[policy, self._all], count)
        best = labels == np.where(closed, gains, np.inf).argmin()
        reaching = np.isfinite(self._space.steps_to(best, self._space.edges_of(policy)))
        policy = np.where(reaching, policy, self._space.heading_for(reaching, self._allowed))
        return self._generator(policy), policy, best

    def _bias(self, generator: SparseGenerator, policy: Ints, costs: Floats, closed: Flags) -> Floats | None:
        """h, which is 0 in a state that is often visited. None if floating point cannot hold it."""
        own, totals = costs[policy, self._all], generator.totals
        order = for_fewer_edges(self._order, generator, self._space.states)
        if self._anchor < 0 or not closed[self._anchor]:
            self._anchor, self._gain = int(np.where(closed, own, np.inf).argmin()), math.nan
        self._inverse, self._law = invert_in_order(generator, order, self._anchor, _TASK), None
        # Once the gain has all but settled, the last one is a good enough guess at it.
        if self._sweeps and self._settling and (bias := self._from_gain(own, totals, 1e-6)) is not None:
            return bias
        law = self._stationary(generator, closed)
        traffic = law * np.where(totals > 0, totals, 1)
        if self._inverse is None or traffic[self._anchor] < 1e-3 * traffic.max():
            self._anchor = int(traffic.argmax())
            self._inverse = invert_in_order(generator, order, self._anchor, _TASK)
        last, self._gain = self._gain, float(law @ own)
        self._settling = abs(self._gain - last) < 1e-3 * abs(last)
        return self._from_gain(own, totals, math.inf)

    def _from_gain(self, own: Floats, totals: Floats, allowed: float) -> Floats | None:
        """h from a guess at the gain, which it corrects. None if that is off by over the `allowed` share."""
        if self._inverse is None:
            return None
        columns = as_columns([own - self._gain, np.ones(len(own)), totals])
        self._inverse.multiply(columns, left=False)
        excess, times, jumps = columns.T[:3]
        shift = excess[self._anchor] / times[self._anchor]
        rough = abs(shift) > allowed * abs(self._gain) or jumps[self._anchor] > 1e10 * allowed
        if rough or not np.isfinite(columns).all() or jumps.max() > _LONGEST_RETURN:
            return None
        self._gain += shift
        return excess - shift * times

    def _stationary(self, generator: SparseGenerator, closed: Flags) -> Floats:
        """The distribution under the policy that was factored last."""
        if self._law is None:
            times = as_columns([1.0 * (self._all == self._anchor)])
            if self._inverse is not None:
                self._inverse.multiply(times, left=True)
            self._law = times[:, 0] / times[:, 0].sum()
            if self._inverse is None or not np.isfinite(self._law).all():
                self._inverse = None
                self._law = self._class_laws(generator, closed, np.zeros(len(closed), np.int32))
        return self._law

    def _discounted(self, policy: Ints, costs: Floats) -> Floats:
        """The expected cost under a slight discount, less its least value."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        rate = _DISCOUNT * (float(np.median(self._space.totals)) or 1.0)
        matrix = rate * sparse.eye_array(len(policy)) - self._generator(policy).matrix()
        factors, own = splu(matrix.tocsc()), costs[policy, self._all]
        values = factors.solve(own - rate * factors.solve(own).min())
        return values - values.min()
