"""M/M/5 at load 0.8 in Cimba's quickest form: a process for each server, and none for a customer."""

import cimba as cb

SERVERS, RATE = 5, 4.0


class Plain(cb.Model):
    queue: cb.Container
    mean_queue: cb.Output[float]

    @cb.process
    def arrivals(self):
        while True:
            cb.hold(cb.random.exponential(1 / RATE))
            self.queue.put(1)

    @cb.process(copies=SERVERS)
    def server(self):
        while True:
            self.queue.get(1)
            cb.hold(cb.random.exponential(1.0))

    @cb.on_end
    def measure(self):
        self.mean_queue = self.queue.mean_level()


def run(customers):
    model, window = Plain(), cb.Window(duration=customers / RATE / 20)
    results = cb.Experiment(model, replications=20, window=window, seed=1).run(workers=1)
    return float(results[model].mean_queue.values.mean())
