"""Running jobs in slices, in threads or on any executor.

Slices are counted in work and never in seconds, and jobs share nothing, so the answer does not depend on how
many workers there are.
"""

from collections.abc import Callable, Iterator, MutableSequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeVar

from orbitq.errors import LimitError
from orbitq.parallel import portable, worker_count

SLICE = 2_500_000  # work in one slice: about a tenth of a second


class SlicedTask(Protocol):
    @property
    def finished(self) -> bool: ...

    def work_a_slice(self) -> None: ...


AnyTask = TypeVar("AnyTask", bound=SlicedTask)


def _slice(job: AnyTask) -> AnyTask:
    job.work_a_slice()
    return job


@dataclass(frozen=True)
class Workers:
    """With no executor, the jobs run one after another in this thread."""

    executor: Executor | None

    def finish(self, jobs: MutableSequence[AnyTask], after_slice: Callable[[int], None]) -> None:
        """Run the jobs to their ends. Each is replaced as it comes back, and `after_slice` gets its place."""
        if self.executor is None:
            for place, job in enumerate(jobs):
                while not job.finished:
                    job.work_a_slice()
                    after_slice(place)
            return
        executor = self.executor

        def submit(job: AnyTask) -> Future[AnyTask]:
            return executor.submit(portable(partial(_slice, job)))

        pending = {}
        try:
            pending = {submit(job): k for k, job in enumerate(jobs) if not job.finished}
            while pending:
                done = wait(pending, timeout=0.2, return_when=FIRST_COMPLETED).done
                for future in sorted(done, key=pending.__getitem__):
                    place = pending.pop(future)
                    jobs[place] = future.result()
                    after_slice(place)
                    if not jobs[place].finished:
                        pending[submit(jobs[place])] = place
                if not done:
                    after_slice(-1)
        except (BrokenExecutor, CancelledError):
            raise LimitError(
                "the workers stopped before the simulation was done: one was killed, ran out of memory or "
                "lost its scheduler. Run it again."
            ) from None
        finally:
            for future in pending:
                future.cancel()


@contextmanager
def hiring(jobs: int | None, executor: Executor | None) -> Iterator[Workers]:
    """The given executor, or else up to `jobs` threads."""
    threads = worker_count(jobs)
    if executor is not None or threads == 1:
        yield Workers(executor)
        return
    with ThreadPoolExecutor(threads, "orbitq-simulation") as pool:
        yield Workers(pool)
