"""Which of a model's rules are built into the kernel that runs it. Every kernel gives the same numbers.

Each set of such constants must be compiled, so models share a few general kernels. A model that has run for
long gets one of its own, without the branches for all that it lacks. Rates and most sizes stay out of that,
so it also serves the rest of a sweep.
"""

from collections import Counter

import numpy as np

from orbitq.simulation.randomness import Records
from orbitq.simulation.station.path import StationPath
from orbitq.simulation.station.records import MANY, NUMBERS, PATH_FIELDS, PathArrays

Constants = tuple[tuple[str, int], ...]

_PLAIN = {"nodes_count": 1, "classes": 1, "width": 3, "varying": 0, "logging": 0}
_LONG_RUN = 30_000_000  # events, which take about as long as compiling does
_LONG_PATH = 10_000  # events, beside which it costs little to read a path's rules
# These are built in only where they say that there is nothing, or no limit.
_SIZES = {
    *("servers", "reserve", "places", "orbit_places", "lifo_from", "shut_at", "reopen_below"),
    *("wait_base", "wait_shift", "bins"),
}
_RULES = {
    array: [
        (column, name if array == "status" else f"{array}.{name}", name in _SIZES)
        for column, name in enumerate(kind.names or ())
        if kind[name].kind == "i" and name not in own and name not in NUMBERS
    ]
    for array, (kind, own) in PATH_FIELDS.items()
}
_EVENTS: Counter[Constants] = Counter()  # that this process has run under each model's own constants


def shared_constants(status: Records) -> Constants:
    """Those of the general kernel for a model."""
    plain = all(status[name] == value for name, value in _PLAIN.items())
    names = ("has_clients", "scoring", *(_PLAIN if plain else ()))
    return tuple((name, int(status[name][0])) for name in names)


def _own_constants(arrays: PathArrays) -> Constants:
    """The whole numbers among a path's rules on which all its stations, cells, streams or hazards agree."""
    found = []
    for array, rules in _RULES.items():
        records = getattr(arrays, array)
        if len(records):
            words = records.view(np.int64).reshape(len(records), -1)
            first, agreed = words[0].tolist(), (words == words[0]).all(axis=0).tolist()
            found += [
                (name, first[k])
                for k, name, is_size in rules
                if agreed[k] and (not is_size or first[k] in (0, MANY))
            ]
    return tuple(found)


def chosen_constants(path: StationPath, shared: Constants) -> Constants:
    """Those for a path's next events. Its events so far count towards a kernel of its model's own."""
    if not path.own_constants:
        if path.events - path.reported < _LONG_PATH:
            return shared
        path.own_constants = _own_constants(path.arrays)
    _EVENTS[path.own_constants] += path.events - path.reported
    path.reported = path.events
    return path.own_constants if _EVENTS[path.own_constants] >= _LONG_RUN else shared
