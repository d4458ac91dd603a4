"""Running the pieces of one large step on two cores.

The pieces are fixed by the problem and not by the machine, so the digits do not depend on the number of
cores.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from orbitq.machine import core_count

Piece = TypeVar("Piece")
Outcome = TypeVar("Outcome")

_SHARED = 250_000  # with fewer states, waking a thread takes much of what it saves


def pieces_of(size: int) -> list[slice]:
    """The two halves of so many states, or all of them as one piece if they are few."""
    return [slice(0, size // 2), slice(size // 2, size)] if size >= _SHARED else [slice(0, size)]


def on_each(work: Callable[[Piece], Outcome], pieces: Sequence[Piece]) -> list[Outcome]:
    """`work` on each of the pieces, side by side where there are cores for it. It should release the GIL."""
    if len(pieces) == 1 or (pool := _pool(os.getpid())) is None:
        return [work(piece) for piece in pieces]
    others = [pool.submit(work, piece) for piece in pieces[1:]]
    return [work(pieces[0]), *(each.result() for each in others)]


@cache
def _pool(process: int) -> ThreadPoolExecutor | None:
    """Threads do not survive a fork, so each `process` has its own."""
    spare = core_count() - 1
    return ThreadPoolExecutor(spare, "orbitq-solver") if spare else None
