"""Small random stations and networks, in which any part may meet any other."""

import math

import numpy as np
from hypothesis import strategies as st

import orbitq


class _Drawing:
    """Each method draws the keys of one table. `often` scales how many of the optional keys are present."""

    def __init__(self, seed, decades, endless):
        self.rng, self.decades, self.endless = np.random.default_rng([seed, 1]), decades, endless
        self.nodes = self.pick([None], [None], [None], ["a", "b"], ["a", "b"], ["a", "b", "c"])
        self.classes = self.pick([], [], ["x"], ["x", "y"], ["x", "y"], ["x", "y", "z"])
        if len(self.nodes) * len(self.classes) > 4:
            self.classes = self.classes[:1]
        self.often = 1.3 / math.sqrt(len(self.nodes) * max(1, len(self.classes)))
        self.own, self.varies, self.absent = self.maybe(0.3), self.maybe(0.5), self.maybe(0.5)
        prefixes = [""] + [f"{name}_" for name in self.nodes + self.classes if name]
        prefixes += [f"{node}_{klass}_" for node in self.nodes if node for klass in self.classes]
        self.names = [p + name for p in prefixes for name in ("busy", "queue", "orbit", "in_station")]
        self.names += ["in_system", *["away"] * 2 * self.absent, *["mode", "flipped"] * 3 * self.own]

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def maybe(self, chance):
        return bool(self.rng.random() < chance)

    def some(self, **keys):
        """Each key is given as (how often it is present, its value)."""
        return {key: value for key, (chance, value) in keys.items() if self.maybe(chance * self.often)}

    def number(self, scale=1.0):
        return scale * float(10 ** self.rng.uniform(-self.decades / 2, self.decades / 2))

    def rate(self, scale=1.0):
        rate, name = self.number(scale), self.pick(*self.names)
        if not (self.varies and self.maybe(0.4)):
            return rate
        return self.pick(f"{rate} * (1 + min({name}, 2))", f"{rate} / (1 + min({name}, 3))")

    def chance(self, most=1.0):
        chance, name = round(self.rng.uniform(0.2, 0.8) * most, 2), self.pick(*self.names)
        if not (self.varies and self.maybe(0.4)):
            return self.pick(chance, chance, most)
        return self.pick(f"{chance} * ({name} > 0)", f"{most} if {name} == 0 else {chance}")

    def law(self, scale=1.0):
        mean = self.number(scale)
        if not self.maybe(0.3 * self.often):
            return {"law": "exponential", "mean": mean}
        return self.pick(
            {"law": "erlang", "phases": 2, "mean": mean},
            {"law": "gamma", "scv": 0.5, "mean": mean},
            {"law": "hyperexponential", "probabilities": [0.25, 0.75], "rates": [0.5 / mean, 1.5 / mean]},
            {"law": "phase-type", "initial": [0.5, 0.5], "generator": np.array([[-2, 1], [1, -3]]) / mean},
        )

    def patience(self):
        return {"law": "exponential", "mean": self.number(2)}

    def route(self, whole):
        first, second = (self.nodes[k] for k in self.rng.permutation(len(self.nodes))[:2])
        chance = self.chance(0.5)
        return {first: chance, second: f"1 - ({chance})" if whole else 0.25}

    def orbit(self):
        retries = self.pick(
            {"retrial_rate": self.rate()},
            {"retrial_rate": self.rate(), "constant_rate": self.rate()},
            {"delay": self.law()} | self.some(constant_rate=(0.3, self.rate())),
        )
        keys = self.some(
            abandon_rate=(0.3, self.rate(0.3)),
            after_block=(0.4, self.chance()),
            after_retry=(0.3, self.chance()),
            after_abandon=(0.6, self.chance()),
            after_service=(0.25, self.chance(0.4)),
            collision=(0.3, self.chance()),
        )
        if self.endless and self.maybe(0.7):
            self.endless = False
            return retries | keys | {"capacity": math.inf, "abandon_rate": self.number(0.5)}
        return retries | keys | {"capacity": self.pick(1, 1, 2)}

    def absence(self, name, tables):
        causes = {"busy_rate": self.rate(0.5), "idle_rate": self.rate(0.5), "after_service": self.chance()}
        main = self.pick("busy_rate", *causes)
        return (
            {key: value for key, value in causes.items() if key == main or self.maybe(0.3)}
            | {"length": self.law(), "interrupted": self.pick("resume", "lost", *tables, *tables)}
            | self.some(name=(0.5, name), repeat=(0.4, self.chance(0.6)))
        )

    def node(self, name, owners):
        hooks = ({"mode": "flipped"}, {"mode": f"{self.pick(*self.names)} % 2"})
        servers = {"count": self.pick(1, 1, 2, 2, 3 if self.often > 0.9 else 1), "service": self.law()}
        servers |= self.some(feedback=(0.35, self.chance(0.5)), speed=(0.3, self.rate()))
        if self.own:
            servers |= self.some(on_start=(0.5, self.pick(*hooks)), on_finish=(0.5, self.pick(*hooks)))
            servers |= self.some(speed=(0.2, "mode"))
        keys = {"servers": servers}
        if self.maybe(0.7 if name is None else 0.5):
            keys["queue"] = {"capacity": self.pick(0, 1, 1, 2, 2, 3 if name is None else 1)}
            keys["queue"] |= {"order": self.pick("fifo", "fifo", "lifo", "random")}
            keys["queue"] |= self.some(patience=(0.4, self.patience()), lifo_from=(0.2, 2))
        if owners and self.maybe(0.6):
            keys["orbit"] = self.pick(*owners)
        elif self.maybe(0.5):
            keys["orbit"] = self.orbit()
            owners.append(name)
        if self.absent and (name == self.nodes[0] or self.maybe(0.2)):
            tables = [table for table in ("queue", "orbit") if table in keys]
            keys["absences"] = [self.absence(f"off{k}", tables) for k in range(self.pick(1, 1, 1, 2))]
        keys |= self.some(negative=(0.3, {"rate": self.rate(0.3), "removes": self.pick("one", "all")}))
        if name is not None and self.maybe(0.8):
            later = self.nodes[self.nodes.index(name) + 1 :]
            keys["next"] = later[0] if later and self.maybe(0.5) else self.route(whole=False)
        return keys

    def stream(self, name, priority, nodes):
        a, b = self.number(), self.number()
        keys = self.pick(
            *[{"rate": self.rate()}] * 6,
            {"interarrival": self.law()},
            {"rates": [self.number(), self.number()], "generator": [[-a, a], [b, -b]]},
        )
        keys = {"name": name, **keys} | self.some(batch=(0.3, self.pick([0.5, 0.5], [0.5, 0, 0.5])))
        if self.maybe(0.2 * self.often):
            keys |= {"shut_at": (at := self.pick(1, 2, 3)), "reopen_below": self.pick(1, at)}
        if self.nodes[0] and self.maybe(0.5):
            keys["to"] = self.pick(self.pick(*self.nodes), self.route(whole=True))
        if name in self.classes:
            keys |= {"priority": priority, "preempts": priority > 0 and self.maybe(0.6)}
            keys |= self.some(service=(0.5, self.law()), orbit=(0.2, self.orbit()))
            if all(node["servers"]["count"] > 1 for node in nodes):
                keys |= self.some(reserve=(0.6, 1))
            if any("queue" in node for node in nodes):
                own = self.some(capacity=(0.6, self.pick(0, 1)), patience=(0.6, self.patience()))
                keys |= self.some(queue=(0.6, own))
        return keys

    def model(self):
        owners = []
        nodes = [self.node(name, owners) for name in self.nodes]
        names = self.classes + [f"s{k}" for k in range(max(2 - len(self.classes), 0))]
        names = names if self.classes or self.maybe(0.3) else names[:1]
        priorities = self.rng.permutation(len(names)).tolist() if self.maybe(0.8) else [0, 0, 1]
        priorities = [self.pick(-1, 1)] * 2 if len(self.classes) == 1 else priorities
        keys = {"arrivals": [self.stream(*each, nodes) for each in zip(names, priorities, strict=False)]}
        keys |= {"stations": dict(zip(self.nodes, nodes, strict=True))} if self.nodes[0] else nodes[0]
        if self.own:
            on = {"name": "on", "when": "mode == 0", "rate": self.rate(), "then": {"mode": 1}}
            off = {"rate": self.rate(), "then": {"mode": "flipped"}}
            keys |= {"state": {"mode": {"max": 1}}, "define": {"flipped": "1 - mode"}, "event": [on, off]}
        return keys


def random_network(seed, *, decades=1.0, endless=False):
    """A model with rates spread over `decades`. If `endless`, an orbit may have no bound, but it is stable.

    A few have no exact solution, such as those in which classes of one priority share a first-come queue.
    """
    return orbitq.Station(title=f"Random network {seed}", **_Drawing(seed, decades, endless).model())


def networks(**options):
    """A Hypothesis strategy of such models."""
    return st.integers(0, 2**32).map(lambda seed: random_network(seed, **options))
