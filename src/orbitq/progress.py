"""How long jobs tell whoever is watching that they are alive.

A watcher may raise to cancel the job, so long loops call `report` several times a second.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context

Watcher = Callable[[str, float | None], None]

COMPILING = "Compiling the numerical routines for this kind of job (once only)"

_WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def report(task: str, done: float | None = None) -> None:
    """Say what is going on, and the share of it that is done where that is known."""
    watcher = _WATCHER.get()
    if watcher is not None:
        watcher(task, done)


@contextmanager
def watching(watcher: Watcher | None) -> Iterator[None]:
    """Follow the progress of the calls inside a `with` block.

    Args:
        watcher: Is called as `watcher(task, done)`, with a sentence and the share done from 0 to 1, or None.
            It may raise to cancel the work. None turns off an outer watcher.

    Examples:
        >>> tasks = []
        >>> with orbitq.watching(lambda task, done: tasks.append(task)):
        ...     result = orbitq.solve("call_center")
        >>> tasks[-1]
        'Solving ...'
    """
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def labelled(label: str, done: float | None = None) -> AbstractContextManager[None]:
    """Report whatever goes on inside as the one task `label`. Only the news of compiling passes as it is."""
    outside = copy_context()
    return watching(lambda task, _: outside.run(report, *((task,) if task == COMPILING else (label, done))))
