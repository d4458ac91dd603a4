"""What happens in a station, told customer by customer from the model's keys, for the tests to check against.

It shares no code with orbitq: it reads the text of the model, and evaluates expressions with Python's `eval`.
An event is a plain function that changes a `Scene`. Wherever chance decides, it calls `choose`, and
`outcomes` plays it again and again until every way has been taken.
"""

import math
import tomllib
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np

PLACES = {
    "busy": ("busy",),
    "queue": ("queue",),
    "orbit": ("orbit",),
    "in_station": ("busy", "queue"),
    "in_system": ("busy", "queue", "orbit"),
}
CLASS_KEYS = {"priority", "preempts", "reserve", "service", "queue", "orbit"}
NOBODY, FRESH, PRESENT = -1, -1, ()


class One(NamedTuple):
    """A customer, or with the class NOBODY a server that is away alone.

    `phase` is that of the service, or of the time to a retry. `absence` is (reason, phase) for a server away.
    """

    node: int
    place: str
    klass: int
    phase: int = FRESH
    absence: tuple = PRESENT


class State(NamedTuple):
    everyone: tuple
    phases: tuple
    shut: tuple
    own: tuple


class Phases(NamedTuple):
    initial: list
    moves: list
    exits: list


def in_series(count, mean, skip=0.0):
    """Equal phases one after another, of which the last is skipped with the chance `skip`."""
    rate = (count - skip) / mean
    moves, exits = np.diag(np.full(count - 1, rate), 1), np.eye(count)[-1] * rate
    if skip:
        moves[-2, -1], exits[-2] = rate * (1 - skip), rate * skip
    return np.eye(count)[0], moves, exits


def phases_of(law):
    match law:
        case {"law": "exponential", "rate": rate}:
            parts = [1], [[0]], [rate]
        case {"law": "exponential" | "erlang", "mean": mean}:
            parts = in_series(law.get("phases", 1), mean)
        case {"law": "gamma", "mean": mean, "scv": scv}:
            parts = in_series(round(1 / scv), mean)
        case {"law": "hyperexponential", "probabilities": initial, "rates": rates}:
            parts = initial, np.zeros((len(rates), len(rates))), rates
        case {"law": "phase-type", "initial": initial, "generator": rows}:
            parts = initial, rows - np.diag(np.diag(rows)), -np.sum(rows, axis=1)
        case {"law": "moments", "mean": mean, "scv": scv} if scv > 1:
            initial = (1 + np.array([1, -1]) * math.sqrt((scv - 1) / (scv + 1))) / 2
            parts = initial, np.zeros((2, 2)), 2 * initial / mean
        case {"law": "moments", "mean": mean, "scv": scv}:
            k = math.ceil(1 / scv)
            parts = in_series(k, mean, (k * scv - math.sqrt(k * (1 + scv - k * scv))) / (1 + scv))
    return Phases(*(np.asarray(part, dtype=float).tolist() for part in parts))


def matrices_of(stream):
    """The rates of a stream's changes of phase, without an arrival and with one."""
    if "interarrival" in stream:
        gap = phases_of(stream["interarrival"])
        return gap.moves, np.outer(gap.exits, gap.initial).tolist()
    if "rates" in stream:
        return stream["generator"], np.diag(stream["rates"]).tolist()
    return (stream["d0"], stream["d1"]) if "d0" in stream else ([[0]], [[stream["rate"]]])


@cache
def compiled(text):
    return compile(text, "<key>", "eval")


class Rules:
    """The keys of a model, by station and by class. Laws, counts and priorities must be plain numbers."""

    def __init__(self, model):
        self.keys = keys = tomllib.loads(model.to_toml())
        self.streams = keys["arrivals"]
        self.matrices = [matrices_of(stream) for stream in self.streams]
        stated = [stream if CLASS_KEYS & set(stream) else {} for stream in self.streams]
        self.classes = [each for k, each in enumerate(stated) if each not in stated[:k]]
        self.class_of = [self.classes.index(each) for each in stated]
        self.priority = [each.get("priority", 0) for each in self.classes]
        self.names, self.nodes = zip(*keys.get("stations", {None: keys}).items(), strict=True)
        self.service = [
            [phases_of(each.get("service", node["servers"]["service"])) for each in self.classes]
            for node in self.nodes
        ]
        self.orbits = [[self._orbit(node, each) for each in self.classes] for node in self.nodes]
        self.lengths = [[phases_of(each["length"]) for each in n.get("absences", [])] for n in self.nodes]
        self.at = [(None, ""), *((k, f"{name}_") for k, name in enumerate(self.names) if name)]
        self.of = [(None, ""), *((k, f"{each['name']}_") for k, each in enumerate(self.classes) if each)]
        self.counts = {
            at + of + name: (places, node, klass)
            for node, at in self.at
            for klass, of in self.of
            for name, places in PLACES.items()
        }
        self.own = list(keys.get("state", {}))

    @staticmethod
    def _orbit(node, klass):
        common, own = node.get("orbit"), klass.get("orbit")
        if isinstance(common, str) or (common is None and own is None):
            return {"capacity": 0, "after_block": 0}
        orbit = (common or {}) | (own or {})
        if own and {"delay", "retrial_rate"} & set(own):
            orbit.pop("retrial_rate" if "delay" in own else "delay", None)
        return orbit | {"delay": phases_of(orbit["delay"])} if "delay" in orbit else orbit

    def start(self):
        own = tuple(each.get("start", each.get("min", 0)) for each in self.keys.get("state", {}).values())
        return State((), (0,) * len(self.streams), tuple(s.get("shut_at") == 0 for s in self.streams), own)

    def owner(self, node):
        """The station whose orbit takes those who are turned away at this one."""
        orbit = self.nodes[node].get("orbit")
        return self.names.index(orbit) if isinstance(orbit, str) else node

    def route(self, stated):
        table = {stated: 1} if isinstance(stated, str) else stated
        return {self.names.index(name): chance for name, chance in table.items()}

    def position(self, one):
        """What to sort by. A stable sort keeps the order of those of one priority in a queue."""
        queue = self.nodes[one.node].get("queue", {})
        if one.place == "queue" and (queue.get("order") != "random" or "lifo_from" in queue):
            return one.node, one.place, self.priority[one.klass]
        return one


def count(everyone, places, node=None, klass=None):
    return sum(
        one.place in places and (node is None or one.node == node) and (klass is None or one.klass == klass)
        for one in everyone
    )


class Reading(dict):
    """The values of names and expressions in one state."""

    def __init__(self, rules, everyone, own):
        super().__init__(rules.keys.get("parameters", {}), **dict(zip(rules.own, own, strict=True)))
        self.rules, self.everyone = rules, everyone

    def __missing__(self, name):
        if name in self.rules.keys.get("define", {}):
            return self(self.rules.keys["define"][name])
        for node, prefix in self.rules.at:
            if name == prefix + "away":
                return sum(one.absence != PRESENT and node in (None, one.node) for one in self.everyone)
        return count(self.everyone, *self.rules.counts[name])

    def __call__(self, key):
        if isinstance(key, str) and key not in self:
            self[key] = eval(compiled(key), {}, self)
        return self[key] if isinstance(key, str) else key


class Scene:
    """A state while an event changes it. `who` has everyone by a number, in the order of their queues.

    `before` reads the state just before the event. `flows` counts by (name, station, class, stream).
    `started`, `retried` and `came` hold the numbers of those who did so, and `left` how some left. Those who
    came are of the class `came_as`.
    """

    def __init__(self, rules, state, before, script):
        self.rules, self.before, self.script = rules, before, script
        self.who, self.fresh = dict(enumerate(state.everyone)), len(state.everyone)
        self.phases, self.shut, self.own = list(state.phases), state.shut, state.own
        self.chance, self.choices, self.flows = 1.0, [], Counter()
        self.started, self.retried, self.left, self.came = set(), set(), {}, []

    def choose(self, chances):
        """A key of a table of chances, or a position in a list of them."""
        pairs = chances.items() if isinstance(chances, dict) else enumerate(chances)
        options = [pair for pair in pairs if pair[1] > 0]
        step = len(self.choices)
        taken = self.script[step] if step < len(self.script) else 0
        self.choices.append((taken, len(options)))
        self.chance *= options[taken][1]
        return options[taken][0]

    def happens(self, key):
        chance = self.before(key)
        return chance != 0 and self.choose([1 - chance, chance])

    def any_of(self, numbers):
        return numbers[self.choose([1 / len(numbers)] * len(numbers))]

    def at(self, node, place):
        return [i for i, one in self.who.items() if one.node == node and one.place == place]

    def count(self, *what):
        return count(self.who.values(), *what)

    def add(self, one):
        self.who[self.fresh] = one
        self.fresh += 1
        return self.fresh - 1

    def put(self, i, node, place, phase=FRESH, head=False):
        one = One(node, place, self.who.pop(i).klass, phase)
        self.who = {i: one, **self.who} if head else {**self.who, i: one}

    def take(self, i):
        """A customer is on its way. A server that was away with it stays away."""
        one = self.who[i]
        self.put(i, one.node, "moving", one.phase)
        if one.absence != PRESENT:
            self.add(One(one.node, "away", NOBODY, absence=one.absence))

    def leave(self, i, how):
        self.take(i)
        one = self.who.pop(i)
        self.left[i] = how
        self.flows[how, one.node, one.klass, None] += 1

    def update(self, assignments):
        if assignments:
            now = Reading(self.rules, list(self.who.values()), self.own)
            self.own = tuple(int(now(assignments.get(name, name))) for name in self.rules.own)

    # Getting in.

    def free(self, node):
        return self.rules.nodes[node]["servers"].get("count", 1) - self.count(("busy", "away"), node)

    def may_start(self, node, klass):
        return self.free(node) > self.rules.classes[klass].get("reserve", 0)

    def start(self, i, node):
        one = self.who[i]
        self.started.add(i)
        if one.phase != FRESH:
            self.put(i, node, "busy", one.phase)
            return
        self.put(i, node, "busy", self.choose(self.rules.service[node][one.klass].initial))
        self.update(self.rules.nodes[node]["servers"].get("on_start"))

    def has_place(self, node, klass):
        """Whether the whole queue has a free place, or for a class, whether it has one of its own."""
        if "queue" not in self.rules.nodes[node]:
            return False
        holder = self.rules.nodes[node] if klass is None else self.rules.classes[klass]
        return self.count(("queue",), node, klass) < holder.get("queue", {}).get("capacity", math.inf)

    def let_in(self, i, node, displaced=False):
        rules, one = self.rules, self.who[i]
        levels = {
            j: rules.priority[self.who[j].klass] for j in self.at(node, "busy") if not self.who[j].absence
        }
        lowest = min(levels.values(), default=math.inf)
        if self.may_start(node, one.klass):
            self.start(i, node)
        elif (
            not displaced and rules.classes[one.klass].get("preempts") and lowest < rules.priority[one.klass]
        ):
            victim = self.any_of([j for j, level in levels.items() if level == lowest])
            self.take(victim)
            self.start(i, node)
            self.displace(victim, node)
        elif self.has_place(node, None) and self.has_place(node, one.klass):
            self.put(i, node, "queue", one.phase, head=displaced)
        else:
            return False
        return True

    def displace(self, i, node):
        if not self.let_in(i, node, displaced=True):
            self.to_orbit_or_lost(i, self.rules.owner(node), "after_block")

    def to_orbit(self, i, node, key=None):
        """Whether a customer joins a station's own orbit, by the chance in `key`, or else for sure."""
        klass = self.who[i].klass
        orbit = self.rules.orbits[node][klass]
        if self.count(("orbit",), node, klass) >= orbit.get("capacity", math.inf):
            return False
        if key and not self.happens(orbit.get(key, key in ("after_block", "after_retry"))):
            return False
        self.put(i, node, "orbit", self.choose(orbit["delay"].initial) if "delay" in orbit else FRESH)
        return True

    def to_orbit_or_lost(self, i, node, key=None):
        if not self.to_orbit(i, node, key):
            self.leave(i, "lost")

    def attempt(self, i, node, key="after_block", shut=False):
        """Whether the customer is let in. If not, it may join the orbit, and may collide."""
        klass = self.who[i].klass
        self.put(i, node, "moving")
        if not shut and self.let_in(i, node):
            return True
        self.to_orbit_or_lost(i, self.rules.owner(node), key)
        busy = self.at(node, "busy")
        if busy and not shut and self.happens(self.rules.orbits[node][klass].get("collision", 0)):
            ousted = self.any_of(busy)
            self.take(ousted)
            self.to_orbit_or_lost(ousted, node)
            self.fill(node)
        return False

    def count_attempt(self, i, let_in, *where):
        self.flows["attempts", *where] += 1
        self.flows["blocked", *where] += not let_in
        self.flows["admitted", *where] += i in self.who

    def fill(self, node):
        """Start every service that can start."""
        queue, priority = self.rules.nodes[node].get("queue", {}), self.rules.priority
        while ready := [i for i in self.at(node, "queue") if self.may_start(node, self.who[i].klass)]:
            highest = max(priority[self.who[i].klass] for i in ready)
            ready = [i for i in ready if priority[self.who[i].klass] == highest]
            crowded = len(self.at(node, "queue")) >= queue.get("lifo_from", math.inf)
            order = "lifo" if crowded else queue.get("order", "fifo")
            self.start(self.any_of(ready) if order == "random" else ready[-(order == "lifo")], node)

    # The events.

    def switch(self, index, phase):
        self.phases[index] = phase

    def arrive(self, index, phase):
        stream, klass = self.rules.streams[index], self.rules.class_of[index]
        self.switch(index, phase)
        self.came_as = klass
        route = self.rules.route(stream["to"]) if "to" in stream else {0: 1}
        node = self.choose({k: self.before(chance) for k, chance in route.items()})
        for _ in range(1 + self.choose(stream.get("batch", [1]))):
            shut = self.shut[index] or self.count(PLACES["in_station"]) >= stream.get("shut_at", math.inf)
            self.came.append(i := self.add(One(node, "moving", klass)))
            self.count_attempt(i, self.attempt(i, node, shut=shut), node, klass, index)

    def change(self, i, details):
        self.who[i] = self.who[i]._replace(**details)

    def absence(self, node, reason):
        return reason, self.choose(self.rules.lengths[node][reason].initial)

    def go_away(self, node, reason):
        self.add(One(node, "away", NOBODY, absence=self.absence(node, reason)))

    def finish(self, i):
        node, _, klass, *_ = self.who[i]
        keys = self.rules.nodes[node]
        self.put(i, node, "moving")
        reasons = enumerate(keys.get("absences", []))
        reason = next((k for k, each in reasons if self.happens(each.get("after_service", 0))), None)
        if reason is not None:
            self.go_away(node, reason)
        if self.happens(keys["servers"].get("feedback", 0)):
            self.serve_again(i, node, reason is not None)
        elif not self.to_orbit(i, node, "after_service"):
            self.flows["completed", node, klass, None] += 1
            route = {k: self.before(chance) for k, chance in self.rules.route(keys.get("next", {})).items()}
            to = self.choose({**route, None: round(1 - sum(route.values()), 14)})
            if to is None:
                self.leave(i, "served")
            else:
                let_in = self.serve_again(i, node, reason is not None) if to == node else self.attempt(i, to)
                self.count_attempt(i, let_in, to, klass, None)
        keeps_server = i in self.who and self.who[i].place == "moving"
        if keeps_server:
            self.put(i, node, "busy")
        self.update(keys["servers"].get("on_finish"))
        if keeps_server:
            self.start(i, node)
        self.fill(node)

    def serve_again(self, i, node, server_gone):
        """Whether the customer stays in the station. One who keeps its server is left as it is."""
        if server_gone:
            return self.attempt(i, node)
        reserves = any(each.get("reserve") for each in self.rules.classes)
        if self.has_place(node, self.who[i].klass) and (self.has_place(node, None) or not reserves):
            self.put(i, node, "queue")
        return True

    def abandon(self, i):
        self.take(i)
        self.to_orbit_or_lost(i, self.who[i].node, "after_abandon")

    def retry(self, i):
        self.retried.add(i)
        self.attempt(i, self.who[i].node, "after_retry")

    def remove(self, node, whom):
        for i in whom:
            self.leave(i, "lost")
        self.fill(node)

    def interrupt(self, i, reason):
        node = self.who[i].node
        fate = self.rules.nodes[node]["absences"][reason].get("interrupted", "resume")
        if fate == "resume":
            self.change(i, {"absence": self.absence(node, reason)})
            return
        self.put(i, node, "moving")
        self.go_away(node, reason)
        if fate == "queue":
            self.displace(i, node)
        elif fate == "orbit":
            self.to_orbit_or_lost(i, self.rules.owner(node))
        else:
            self.leave(i, "lost")

    def come_back(self, i):
        node, place, _, _, (reason, _) = self.who[i]
        if self.happens(self.rules.nodes[node]["absences"][reason].get("repeat", 0)):
            self.change(i, {"absence": self.absence(node, reason)})
        elif place == "busy":
            self.change(i, {"absence": PRESENT})
        else:
            del self.who[i]
            self.fill(node)

    def fire(self, event):
        self.flows[f"event {event.get('name')}", None, None, None] += 1
        self.update(event.get("then"))

    def end(self):
        """The state once the event is over, and the position in it of each who is still there."""
        present, shut = self.count(PLACES["in_station"]), []
        for index, (stream, was) in enumerate(zip(self.rules.streams, self.shut, strict=True)):
            at = stream.get("shut_at", math.inf)
            shut.append(present >= (stream.get("reopen_below", at) if was else at))
            if shut[-1] != was:
                self.flows["switches", None, None, index] += 1
        numbers = sorted(self.who, key=lambda i: self.rules.position(self.who[i]))
        state = State(tuple(self.who[i] for i in numbers), tuple(self.phases), tuple(shut), self.own)
        return state, {i: position for position, i in enumerate(numbers)}


def events(rules, state, value):
    """Everything that may happen in a state: its rate, its function, and that function's arguments."""
    for index, ((d0, d1), phase) in enumerate(zip(rules.matrices, state.phases, strict=True)):
        for to in range(len(d0)):
            yield d0[phase][to] * (to != phase), Scene.switch, index, to
            yield value(d1[phase][to]), Scene.arrive, index, to
    for i, one in enumerate(state.everyone):
        yield from events_of_one(rules, state, value, i, one)
    for node, keys in enumerate(rules.nodes):
        idle = keys["servers"].get("count", 1) - count(state.everyone, ("busy", "away"), node)
        for reason, each in enumerate(keys.get("absences", [])):
            yield idle * value(each["idle_rate"]) if "idle_rate" in each else 0, Scene.go_away, node, reason
        if negative := keys.get("negative"):
            here = [i for i, one in enumerate(state.everyone) if one.node == node and one.klass != NOBODY]
            busy = [[i] for i in here if state.everyone[i].place == "busy"]
            targets = [here] if negative.get("removes") == "all" else busy
            for whom in targets:
                yield value(negative["rate"]) / len(targets), Scene.remove, node, whom
    for event in rules.keys.get("event", []):
        yield value(event["rate"]) if value(event.get("when", True)) else 0, Scene.fire, event


def events_of_one(rules, state, value, i, one):
    keys = rules.nodes[one.node]
    if one.absence != PRESENT:
        reason, phase = one.absence
        length = rules.lengths[one.node][reason]
        for to, rate in enumerate(length.moves[phase]):
            yield rate, Scene.change, i, {"absence": (reason, to)}
        yield length.exits[phase], Scene.come_back, i
    elif one.place == "busy":
        law, speed = rules.service[one.node][one.klass], value(keys["servers"].get("speed", 1))
        for to, rate in enumerate(law.moves[one.phase]):
            yield speed * rate, Scene.change, i, {"phase": to}
        yield speed * law.exits[one.phase], Scene.finish, i
        for reason, each in enumerate(keys.get("absences", [])):
            yield value(each.get("busy_rate", 0)), Scene.interrupt, i, reason
    elif one.place == "queue":
        if patience := (keys["queue"] | rules.classes[one.klass].get("queue", {})).get("patience"):
            yield patience.get("rate") or 1 / patience["mean"], Scene.abandon, i
    else:
        orbit = rules.orbits[one.node][one.klass]
        shared = value(orbit.get("constant_rate", 0)) / count(state.everyone, ("orbit",), one.node, one.klass)
        own = orbit["delay"].exits[one.phase] if "delay" in orbit else value(orbit.get("retrial_rate", 0))
        for to, rate in enumerate(orbit["delay"].moves[one.phase] if "delay" in orbit else []):
            yield rate, Scene.change, i, {"phase": to}
        yield own + shared, Scene.retry, i
        yield value(orbit.get("abandon_rate", 0)), Scene.leave, i, "lost"


def outcomes(rules, state):
    """Each way in which each event can go: its rate, and the scene at its end."""
    before = Reading(rules, state.everyone, state.own)
    for rate, event, *arguments in events(rules, state, before):
        scripts = [[]] if rate > 0 else []
        while scripts:
            scene = Scene(rules, state, before, script := scripts.pop())
            event(scene, *arguments)
            yield rate * scene.chance, scene
            for step in range(len(script), len(scene.choices)):
                made = [taken for taken, _ in scene.choices[:step]]
                scripts += [[*made, other] for other in range(1, scene.choices[step][1])]
