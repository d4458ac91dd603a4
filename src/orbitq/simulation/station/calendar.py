"""Binary heaps of customers' timers: earliest first, and of equal ones the customer who came first.

Place 0 is unused. Each customer's `place` says where the timer is, so that any can be taken out.
"""

import math

import numpy as np

from orbitq.simulation.randomness import Records, step

TIMER = np.dtype([("time", "f8"), ("who", "u8")])
ONE = np.uint64(1)


@step
def put(heap: Records, customers: Records, place: np.uint64, time: float, who: np.uint64) -> None:
    heap[place].time = time
    heap[place].who = who
    customers[who].place = place


@step
def rise(heap: Records, customers: Records, hole: int, time: float, who: np.uint64) -> None:
    """Set a timer, starting from a free place that has nothing earlier below it."""
    place = np.uint64(hole)
    while place > ONE:
        above = heap[place >> ONE]
        if above.time < time or (above.time == time and customers[above.who].serial < customers[who].serial):
            break
        put(heap, customers, place, above.time, above.who)
        place >>= ONE
    put(heap, customers, place, time, who)


@step
def remove(heap: Records, customers: Records, size: int, hole: int) -> None:
    """Take the timer at `hole` out of a heap of `size`."""
    last, place = np.uint64(size), np.uint64(hole)
    time, who = heap[last].time, heap[last].who
    heap[last].time = math.inf
    if place != last:
        # The hole sinks all the way, which takes no branch that is hard to predict.
        while place + place < last:
            child = place + place
            left, right = heap[child], heap[child + ONE]
            child += np.uint64(right.time < left.time)
            if right.time == left.time and child + ONE < last:
                child += np.uint64(customers[right.who].serial < customers[left.who].serial)
            put(heap, customers, place, heap[child].time, heap[child].who)
            place = child
        rise(heap, customers, place, time, who)  # type: ignore[arg-type]
