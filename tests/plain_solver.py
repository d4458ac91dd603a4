"""A station's chain written out state by state from `plain_rules`, and plain solvers for it."""

import decimal
import math
from collections import defaultdict
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import expm_multiply, splu

from plain_rules import NOBODY, Reading, Rules, count, outcomes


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


class TooLargeError(Exception):
    pass


def ratio(part, whole):
    return part / whole if whole else 0.0


class PlainStation:
    """`steps` has (source, rate, target, scene, positions) for each way in which each event can go."""

    def __init__(self, station, most=math.inf):
        self.rules = Rules(station)
        self.states, self.steps = [self.rules.start()], []
        index = {self.states[0]: 0}
        for source, state in enumerate(self.states):
            for rate, scene in outcomes(self.rules, state):
                target, positions = scene.end()
                if index.setdefault(target, len(index)) == len(self.states):
                    self.states.append(target)
                self.steps.append((source, rate, index[target], scene, positions))
            if len(self.states) > most:
                raise TooLargeError
        self.rates = np.zeros((len(index), len(index)))
        for source, rate, target, *_ in self.steps:
            self.rates[source, target] += rate * (source != target)

    @cached_property
    def law(self):
        return stationary(self.rates)

    def measures(self, precise=False, law=None):
        """Every built-in measure, in the long run or else in the given law."""
        rules, terms = self.rules, defaultdict(list)
        if law is None:
            law = stationary(self.rates, True) if precise else self.law
        for source, rate, _, scene, _ in self.steps:
            for what, number in scene.flows.items():
                terms[what].append(law[source] * rate * number)
        flows = {what: math.fsum(each) for what, each in terms.items()}

        def flow(name, *where, outside=False):
            return math.fsum(
                value
                for (kind, *its), value in flows.items()
                if kind == name
                and all(wanted in (None, has) for wanted, has in zip(where, its, strict=False))
                and not (outside and its[2] is None)
            )

        def mean(value):
            return math.fsum(p * value(state) for p, state in zip(law, self.states, strict=True))

        def present(place, *where):
            return mean(lambda state: count(state.everyone, (place,), *where))

        def away(node, reason=None):
            return mean(
                lambda state: sum(
                    bool(one.absence) and node in (None, one.node) and reason in (None, one.absence[0])
                    for one in state.everyone
                )
            )

        found = {}
        views = [(node, None, at) for node, at in rules.at] + [(None, k, of) for k, of in rules.of[1:]]
        for node, klass, prefix in views:
            busy, queue, orbit = (present(place, node, klass) for place in ("busy", "queue", "orbit"))
            servers = sum(
                n["servers"].get("count", 1) for k, n in enumerate(rules.nodes) if node in (None, k)
            )
            offered, entered = (flow(x, node, klass, outside=node is None) for x in ("attempts", "admitted"))
            own = {
                "mean_busy": busy,
                "mean_queue": queue,
                "mean_orbit": orbit,
                "mean_in_system": busy + queue + orbit,
                "utilization": ratio(busy, servers),
                "throughput": flow("served" if node is None else "completed", node, klass),
                "blocking_probability": ratio(flow("blocked", node, klass), flow("attempts", node, klass)),
                "loss_probability": ratio(flow("lost", node, klass), offered),
                "mean_wait": ratio(queue + orbit, entered),
            }
            found |= {prefix + name: value for name, value in own.items()}
        for index, stream in enumerate(rules.streams):
            where, name = (None, None, index), stream.get("name")
            if name and not rules.classes[rules.class_of[index]]:
                found[f"{name}_blocking_probability"] = ratio(
                    flow("blocked", *where), flow("attempts", *where)
                )
            if name and "shut_at" in stream:
                found[f"{name}_shut_probability"] = mean(lambda state, index=index: state.shut[index])
                found[f"{name}_switch_rate"] = flow("switches", *where)
        for node, keys in enumerate(rules.nodes):
            prefix = dict(rules.at).get(node, "")
            for reason, absence in enumerate(keys.get("absences", [])):
                found |= {"mean_away": away(None), f"{prefix}mean_away": away(node)}
                if "name" in absence:
                    found[f"{prefix}{absence['name']}_mean_away"] = away(node, reason)
        for name in rules.own:
            found[f"mean_{name}"] = mean(lambda s, name=name: Reading(rules, s.everyone, s.own)[name])
        return found

    def law_at(self, time):
        """The law at a time, from the empty station with every stream in its first phase."""
        generator = self.rates - np.diag(self.rates.sum(axis=1))
        return expm_multiply(generator.T * time, np.eye(len(generator))[0])

    def followed(self, quantity, name=None):
        """One offered customer, of the class with this name or of any, until it is done or gone."""
        klass = [each.get("name") for each in self.rules.classes].index(name) if name else None
        return Followed(self, quantity, klass)

    def timed(self, name=None):
        """Measures that follow one customer, each as it is written in a model, with its value."""
        wait, stay, of = (
            self.followed("wait", name),
            self.followed("response", name),
            f", {name}" if name else "",
        )
        return {
            f"wait_within(0{of})": wait.within(0),
            f"wait_within(1{of})": wait.within(1),
            f"response_within(2{of})": stay.within(2),
            f"retries_within(0{of})": stay.retries_within(0),
            f"retries_within(1{of})": stay.retries_within(1),
        }


DONE, GONE = 0, 1


class Followed:
    """The chain of a state and one customer's position in it.

    For the "wait" the customer is done when a service starts, and otherwise when it leaves served.
    `rates[r]` holds the rates, to a row from a column, of the steps in which it retries r times.
    """

    def __init__(self, plain, quantity, klass):
        index, start, edges = {"done": DONE, "gone": GONE}, defaultdict(float), ([], [])

        def after(i, target, scene, positions):
            if i in scene.started if quantity == "wait" else scene.left.get(i) == "served":
                return DONE
            return GONE if i in scene.left else index.setdefault((target, positions[i]), len(index))

        for source, rate, *step in plain.steps:
            scene = step[1]
            for i, one in enumerate(plain.states[source].everyone):
                if (
                    one.klass != NOBODY
                    and klass in (None, one.klass)
                    and (quantity, one.place) != ("wait", "busy")
                ):
                    here = index.setdefault((source, i), len(index))
                    edges[i in scene.retried].append((rate, after(i, *step), here))
            if scene.came and klass in (None, scene.came_as):
                for i in scene.came:
                    start[after(i, *step)] += plain.law[source] * rate
        self.rates = []
        for each in edges:
            rates, rows, columns = zip((0.0, 0, 0), *each, strict=True)
            self.rates.append(coo_array((rates, (rows, columns)), shape=(len(index), len(index))).tocsc())
        self.leaving = diags_array(sum(self.rates).sum(axis=0))
        self.start = np.array([start[k] for k in range(len(index))]) / sum(start.values())

    def within(self, time):
        """The share of offered customers who are done within a time."""
        return expm_multiply((sum(self.rates) - self.leaving) * time, self.start)[DONE]

    def _ending(self, rates, law):
        """The chances of DONE and GONE, and the mean time in each state, if only these steps are allowed."""
        times = np.zeros(len(law))
        if len(law) > 2:
            times[2:] = splu((self.leaving - rates).tocsc()[2:, 2:]).solve(law[2:])
        return (law + rates @ times)[:2], times

    def ever(self):
        """The share of offered customers who are done in the end."""
        return self._ending(sum(self.rates), self.start)[0][DONE]

    def retries_within(self, most):
        share, law = 0.0, self.start
        for _ in range(most + 1):
            ends, times = self._ending(self.rates[0], law)
            share, law = share + ends.sum(), self.rates[1] @ times
        return share
