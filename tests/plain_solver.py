"""A station's chain written out state by state from the meaning of its parts, and dense solvers for it."""

import decimal
import itertools
import math
from collections import defaultdict

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import expm_multiply

from orbitq.stations.station import lay_out


def stationary(rates, precise=False):
    """Solve a dense matrix of rates, by Gaussian elimination; with `precise`, in 150 digits."""
    size = len(rates)
    if not precise:
        system = (rates - np.diag(rates.sum(axis=1))).T
        system[-1] = 1
        return np.linalg.solve(system, np.eye(size)[-1])
    with decimal.localcontext(prec=150):
        system = np.array([[decimal.Decimal(rate) for rate in row] for row in rates.T.tolist()])
        system -= np.diag(system.sum(axis=0))
        system[-1] = decimal.Decimal(1)
        system = np.column_stack([system, [decimal.Decimal(i == size - 1) for i in range(size)]])
        for k in range(size):
            best = k + np.abs(system[k:, k]).argmax()
            system[[k, best]] = system[[best, k]]
            system[k] /= system[k, k]
            rows, columns = k + 1 + np.flatnonzero(system[k + 1 :, k]), np.flatnonzero(system[k])
            system[np.ix_(rows, columns)] -= np.outer(system[rows, k], system[k, columns])
        law = system[:, -1]
        for k in reversed(range(size)):
            law[:k] -= system[:k, k] * law[k]
        return law.astype(float)


class PlainStation:
    """A state is (sorted phases in service, queue, orbit, stream phases, shut flags)."""

    def __init__(self, station):
        self.layout = layout = lay_out(station)
        self.service = layout.service.phases
        start = (
            (),
            0,
            0,
            (0,) * len(layout.streams),
            tuple(stream.shut_at == 0 for stream in layout.streams),
        )
        self.states, edges, self.flows = [start], defaultdict(float), []
        index = {start: 0}
        for state in self.states:
            flows = defaultdict(float)
            for rate, target, counts in self._moves(*state):
                if rate > 0:
                    if target not in index:
                        index[target] = len(self.states)
                        self.states.append(target)
                    edges[index[state], index[target]] += rate
                    for name, count in counts.items():
                        flows[name] += rate * count
            self.flows.append(flows)
        self.rates = np.zeros((len(index), len(index)))
        for (i, j), rate in edges.items():
            self.rates[i, j] = rate if i != j else 0

    def measures(self, precise=False):
        law = stationary(self.rates, precise)

        def mean(values):
            return math.fsum(p * value for p, value in zip(law, values, strict=True))

        def flow(name):
            return mean([flows[name] for flows in self.flows])

        busy, queue, orbit = (mean([(len(s[0]), s[1], s[2])[k] for s in self.states]) for k in range(3))
        return {
            "mean_busy": busy,
            "mean_queue": queue,
            "mean_orbit": orbit,
            "throughput": flow("served"),
            "blocking_probability": flow("blocked") / flow("offered"),
            "mean_wait": (queue + orbit) / flow("entered"),
        }

    def served_within(self, times):
        """The share of offered customers whose first service begins within each time.

        One customer is followed. Its state is the station's and its place: k in the queue, or "orbit".
        """
        index, start, offered = {"served": 0, "lost": 1}, defaultdict(float), 0.0

        def number(state, place, started):
            if isinstance(place, int):
                place = place - started if place > started else "served"
            return index.setdefault(place if place in ("served", "lost") else (state, place), len(index))

        for state, mass in zip(self.states, stationary(self.rates), strict=True):
            for rate, target, counts in self._moves(*state):
                if rate > 0 and "offered" in counts:
                    admitted = counts["offered"] - counts["blocked"]
                    places = [*range(state[1] + 1, state[1] + 1 + admitted)]
                    for place in places + ["orbit"] * (counts["entered"] - admitted):
                        start[number(target, place, counts["started"])] += mass * rate
                    offered += mass * rate * counts["offered"]
        edges, source = [(0.0, 0, 0)], 2
        while source < len(index):
            state, place = list(index)[source]
            for rate, target, counts in self._moves(*state):
                for chance, after in self._fates(state, place, counts):
                    if (flow := rate * chance) > 0:
                        edges += [
                            (flow, number(target, after, counts["started"]), source),
                            (-flow, source, source),
                        ]
            source += 1
        flows, rows, columns = zip(*edges, strict=True)
        generator = coo_array((flows, (rows, columns)), shape=(len(index), len(index))).tocsc()
        law = np.array([start[k] for k in range(len(index))]) / offered
        return [expm_multiply(generator * time, law)[0] for time in times]

    @staticmethod
    def _fates(state, place, counts):
        """The chance of each place that the followed customer may have after a move, before any starts."""
        _, queue, orbit, *_ = state
        if place == "orbit" and ("retries" in counts or "quits" in counts):
            return [(1 / orbit, queue + 1 if "retries" in counts else "lost"), (1 - 1 / orbit, place)]
        if place != "orbit" and "abandons" in counts:
            own = "orbit" if "redials" in counts else "lost"
            return [((place - 1) / queue, place - 1), (1 / queue, own), ((queue - place) / queue, place)]
        return [(1.0, place)]

    def _settle(self, rate, serving, queue, orbit, phases, shut, **counts):
        """Start every service that can start, and update the shut flags."""
        layout = self.layout
        starting = int(min(queue, layout.servers - len(serving)))
        present = len(serving) + queue
        shut = tuple(
            present >= stream.shut_at or (was and present >= stream.reopen_below)
            for stream, was in zip(layout.streams, shut, strict=True)
        )
        for new in itertools.product(range(len(self.service.initial)), repeat=starting):
            chance = math.prod(self.service.initial[phase] for phase in new)
            yield (
                rate * chance,
                (tuple(sorted((*serving, *new))), queue - starting, orbit, phases, shut),
                {**counts, "started": starting},
            )

    def _moves(self, serving, queue, orbit, phases, shut):
        layout, settle = self.layout, self._settle
        present = len(serving) + queue
        room = layout.servers + layout.queue_places - present
        orbit_open = orbit < layout.orbit_places
        for i, stream in enumerate(layout.streams):
            for to in range(len(stream.d0)):
                turned = (*phases[:i], to, *phases[i + 1 :])
                if to != phases[i]:
                    yield from settle(stream.d0[phases[i], to], serving, queue, orbit, turned, shut)
                for size, chance in enumerate(stream.batch, 1):
                    admitted = 0 if shut[i] else int(min(size, room, stream.shut_at - present))
                    for choices in itertools.product((0, 1), repeat=size - admitted):
                        rate = stream.d1[phases[i], to] * chance
                        rate *= math.prod(
                            layout.after_block if joins else 1 - layout.after_block for joins in choices
                        )
                        joined = int(min(sum(choices), layout.orbit_places - orbit))
                        counts = {"offered": size, "blocked": size - admitted, "entered": admitted + joined}
                        yield from settle(
                            rate, serving, queue + admitted, orbit + joined, turned, shut, **counts
                        )
        for k, phase in enumerate(serving):
            others, rest = serving[:k] + serving[k + 1 :], (phases, shut)
            for to, rate in enumerate(self.service.moves[phase]):
                yield from settle(rate, (*others, to), queue, orbit, *rest)
            yield from settle(layout.negative_rate / len(serving), others, queue, orbit, *rest)
            ending, returns = self.service.exits[phase], layout.after_service * orbit_open
            yield from settle(ending * layout.feedback, others, queue + 1, orbit, *rest)
            yield from settle(ending * (1 - layout.feedback) * returns, others, queue, orbit + 1, *rest)
            yield from settle(
                ending * (1 - layout.feedback) * (1 - returns), others, queue, orbit, *rest, served=1
            )
        if queue and layout.patience:
            rate, returns = queue / layout.patience.mean, layout.after_abandon * orbit_open
            yield from settle(
                rate * returns, serving, queue - 1, orbit + 1, phases, shut, abandons=1, redials=1
            )
            yield from settle(rate * (1 - returns), serving, queue - 1, orbit, phases, shut, abandons=1)
        if orbit:
            retries = layout.constant_rate + (orbit / layout.delay.mean if layout.delay else 0)
            yield from settle(retries * (room > 0), serving, queue + 1, orbit - 1, phases, shut, retries=1)
            leaving = orbit * layout.abandon_rate + retries * (room == 0) * (1 - layout.after_retry)
            yield from settle(leaving, serving, queue, orbit - 1, phases, shut, quits=1)
