"""Three priority classes, and five stations in a row, in Cimba's quickest form: counts, and no customers."""

import cimba as cb

LOAD = 0.8


class Priorities(cb.Model):
    everyone: cb.Container
    high: cb.Container
    middle: cb.Container
    low: cb.Container
    mean_queue: cb.Output[float]

    @cb.process
    def arrivals(self):
        while True:
            cb.hold(cb.random.exponential(1 / LOAD))
            share = cb.random.uniform(0.0, 3.0)
            if share < 1:
                self.high.put(1)
            elif share < 2:
                self.middle.put(1)
            else:
                self.low.put(1)
            self.everyone.put(1)

    @cb.process
    def server(self):
        while True:
            self.everyone.get(1)
            if self.high.level() > 0:
                self.high.get(1)
            elif self.middle.level() > 0:
                self.middle.get(1)
            else:
                self.low.get(1)
            cb.hold(cb.random.exponential(1.0))

    @cb.on_end
    def measure(self):
        self.mean_queue = self.everyone.mean_level()


class Tandem(cb.Model):
    a: cb.Container
    b: cb.Container
    c: cb.Container
    d: cb.Container
    e: cb.Container
    mean_queue: cb.Output[float]

    @cb.process
    def arrivals(self):
        while True:
            cb.hold(cb.random.exponential(1 / LOAD))
            self.a.put(1)

    @cb.process
    def first(self):
        while True:
            self.a.get(1)
            cb.hold(cb.random.exponential(1.0))
            self.b.put(1)

    @cb.process
    def second(self):
        while True:
            self.b.get(1)
            cb.hold(cb.random.exponential(1.0))
            self.c.put(1)

    @cb.process
    def third(self):
        while True:
            self.c.get(1)
            cb.hold(cb.random.exponential(1.0))
            self.d.put(1)

    @cb.process
    def fourth(self):
        while True:
            self.d.get(1)
            cb.hold(cb.random.exponential(1.0))
            self.e.put(1)

    @cb.process
    def fifth(self):
        while True:
            self.e.get(1)
            cb.hold(cb.random.exponential(1.0))

    @cb.on_end
    def measure(self):
        front = self.a.mean_level() + self.b.mean_level()
        self.mean_queue = front + self.c.mean_level() + self.d.mean_level() + self.e.mean_level()


def run(name, customers):
    model = Priorities() if name == "three priorities" else Tandem()
    window = cb.Window(duration=customers / LOAD / 20)
    results = cb.Experiment(model, replications=20, window=window, seed=1).run(workers=1)
    return float(results[model].mean_queue.values.mean())
