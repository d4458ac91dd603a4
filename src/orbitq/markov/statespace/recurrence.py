"""The closed communicating class of an explored space, in which the process ends up."""

import numpy as np

from orbitq.arrays import Flags, Indices
from orbitq.errors import InputError
from orbitq.markov.statespace.exploring import Space
from orbitq.model.process import Process


def recurrent_part(process: Process, space: Space, final: bool) -> tuple[Space, list[int]] | None:
    """The one closed class of a space explored from one state, and the variables whose cut-offs bound it.

    None if the cut-offs are too low to tell. Several closed classes are an error, at once if they lie
    clear of the cut-offs, and otherwise if `final`, since they might join further out.
    """
    if space.generator.all_return():
        return space, space.cut_axes
    labels, count = space.generator.classes()
    if count == 1:
        return space, space.cut_axes
    sources, targets = labels[space.generator.sources], labels[space.generator.targets]
    leaving = sources != targets
    sources, targets = sources[leaving], targets[leaving]
    cut = np.zeros(count, dtype=bool)
    cut[labels[space.cuts[:, 0]]] = True
    stranded = _stranded(labels[space.lower_half(process)], cut, sources, targets)
    closed = ~stranded
    closed[sources[~stranded[targets]]] = False
    cut[sources[stranded[targets]]] = True
    if np.count_nonzero(closed) == 1:
        return space.among(closed[labels]), space.cut_axes if cut[closed].any() else []
    if np.count_nonzero(closed & (final | ~cut)) < 2:
        return None
    members = np.flatnonzero(closed[labels])
    examples = np.sort(members[np.unique(labels[members], return_index=True)[1]])
    shown = ", ".join(process.describe(space.states[state]) for state in examples[:10])
    raise InputError(
        f"the chain has {len(examples)} closed classes, so where it ends up is a matter of chance. One state "
        f"from each: {shown}{', ...' if len(examples) > 10 else ''}. Add an event that leads out of them, or "
        "give a `start` inside one."
    )


def _stranded(low: Indices, cut: Flags, sources: Indices, targets: Indices) -> Flags:
    """The dead ends that a cut-off made: the classes that are not `low` and lead only over a cut-off."""
    stranded = cut.copy()
    stranded[sources] = True
    stranded[low] = False
    # Edges lead to earlier classes only, so one pass in order of their sources settles each class.
    doubtful = np.flatnonzero(stranded[sources])
    doubtful = doubtful[np.argsort(sources[doubtful])]
    for source, target in zip(sources[doubtful].tolist(), targets[doubtful].tolist(), strict=True):
        if not stranded[target]:
            stranded[source] = False
    return stranded
