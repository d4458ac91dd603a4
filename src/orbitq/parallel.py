"""Running tasks on this machine's cores, on a Dask cluster, or on any executor.

Dask hands out the tasks in every case. Each task runs under the caller's limits, with BLAS on one thread.
"""

import multiprocessing
import os
import pkgutil
import queue
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from multiprocessing.context import SpawnContext, SpawnProcess
from types import ModuleType
from typing import Any, TypeVar

from orbitq import progress
from orbitq.errors import InputError, LimitError
from orbitq.limits import Limits, current_limits
from orbitq.machine import core_count
from orbitq.version import __version__

Answer = TypeVar("Answer")

_CONNECT_SECONDS = 5.0
_WORKER_SECONDS = 30.0
_WORTH_FORKING, _WORTH_SPAWNING = 0.5, 4.0  # seconds of work that repay the start of processes
_MOST_PENDING = 4096  # tasks handed at once to an executor of unknown size
_MOST_ON_WINDOWS = 61  # processes in a pool: Windows can wait on no more at once


@contextmanager
def cluster_executor(address: str) -> Iterator[Executor]:
    """An executor for the `dask.distributed` scheduler at `address`, such as tcp://10.0.0.5:8786."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError(
            "a scheduler needs dask.distributed, which is the extra orbitq[cluster]. In orbitq's folder, "
            'run: pip install ".[cluster]"'
        ) from None
    example = "Write one such as tcp://10.0.0.5:8786."
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"the scheduler's address is empty. {example}")
    try:
        client = Client(address.strip(), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError, OverflowError, RuntimeError) as error:
        raise InputError(f"cannot use '{address}' as a scheduler's address ({error}). {example}") from None
    except OSError:
        raise InputError(
            f"no Dask scheduler answered at {address} within {_CONNECT_SECONDS:g} seconds. Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                f"the scheduler at {address} had no workers for {_WORKER_SECONDS:g} seconds. Start one with "
                f"`dask worker {address}`."
            ) from None
        try:
            # The question is put with the standard library alone, so that any version can answer it.
            versions = client.run(partial(pkgutil.resolve_name, "orbitq:__version__"))
            _require_same_version(__version__, {f"the worker at {at}": each for at, each in versions.items()})
            yield client.get_executor(pure=False)
        except KilledWorker:
            raise LimitError(
                "several workers died on the same task, which may need more memory than they have. "
                "Give them more, or set --limit memory=BYTES."
            ) from None
        except ModuleNotFoundError as error:
            raise InputError(f"{error}. Install the same orbitq on the scheduler and each worker.") from None


def check_workers(jobs: int | None, executor: Executor | None) -> None:
    """Refuse a wrong number of jobs, or something that is no executor."""
    if jobs is not None and (isinstance(jobs, bool) or not isinstance(jobs, int) or jobs < 1):
        raise InputError(f"jobs must be a whole number of at least 1, not {jobs!r}.")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"the executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )


def worker_count(jobs: int | None) -> int:
    """One worker for each core, but at most `jobs`."""
    cores = core_count()
    return min(jobs or cores, cores)


def portable(task: Callable[[], Answer]) -> Callable[[], Answer]:
    """`task` for a worker anywhere: it runs under the caller's limits, and on the caller's version only."""
    return partial(_as_sent, task, current_limits(), __version__)


def _as_sent(task: Callable[[], Answer], limits: Limits, version: str) -> Answer:
    _require_same_version(version, {f"a worker on {socket.gethostname()}": __version__})
    with limits, progress.watching(None):  # a fork inherits the watcher
        return task()


def _require_same_version(wanted: str, versions: Mapping[str, str]) -> None:
    for place, version in versions.items():
        if version != wanted:
            raise InputError(
                f"{place} has orbitq {version}, but the work comes from orbitq {wanted}, and their answers "
                "may differ. Install the same version everywhere, then restart the workers and this program."
            )


def run_tasks(
    tasks: Sequence[Callable[[], Answer]],
    label: str,
    *,
    jobs: int | None = None,
    executor: Executor | None = None,
    seconds: float = 0.0,
) -> Generator[tuple[int, Answer], None, None]:
    """The position and answer of each task, as it finishes. Close the iterator to stop the rest.

    Without an executor, the tasks start in this process, and move to `jobs` others (one for each core) once
    it is plain that this pays. `seconds` is the least that one task is known to take.
    """
    if executor is not None and tasks:
        with _one_blas_thread():  # threads of this process share one setting, which must outlast them all
            yield from _scheduled(tasks, 0, label, executor, _MOST_PENDING)
        return
    workers = 1 if multiprocessing.current_process().daemon else worker_count(jobs)
    if sys.platform == "win32":
        workers = min(workers, _MOST_ON_WINDOWS)
    worth = _WORTH_FORKING if _can_fork() else _WORTH_SPAWNING
    done = 0
    while done < len(tasks):
        left = len(tasks) - done
        # The first task also loads the compiled code, so its time alone says little of a short list.
        if min(workers, left) > 1 and seconds * left > worth * (4 if done == 1 else 1):
            with _local_pool(min(workers, left)) as pool:
                yield from _scheduled(tasks, done, label, pool, 2 * workers)
            return
        started = time.perf_counter()
        with progress.labelled(label, done / len(tasks)):
            answer = _confined(tasks[done])
        seconds = time.perf_counter() - started
        yield done, answer
        done += 1
        progress.report(label, done / len(tasks))


def _scheduled(
    tasks: Sequence[Callable[[], Answer]], first: int, label: str, executor: Executor, slots: int
) -> Iterator[tuple[int, Answer]]:
    """Run the tasks from `first` on. Dask waits in a thread, so that this one can report and be stopped."""
    from dask.local import get_async

    # Dask starts with the greatest key.
    graph = {
        ("task", f"{len(tasks) - place:012}"): (portable(partial(_confined, tasks[place])),)
        for place in range(first, len(tasks))
    }
    finished: queue.SimpleQueue[tuple[int, Answer] | None] = queue.SimpleQueue()
    futures: list[Future[Any]] = []
    lock, stopped = threading.Lock(), threading.Event()

    def submit(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        with lock:
            if stopped.is_set():
                raise CancelledError
            call = partial(function, *arguments)  # in one piece, or a cluster would look inside
            futures.append(executor.submit(call))
            return futures[-1]

    def collect(key: tuple[str, str], answer: Answer, *_: object) -> None:
        finished.put((len(tasks) - int(key[1]), answer))

    waiter = ThreadPoolExecutor(1)
    whole = waiter.submit(
        get_async,
        submit,
        slots,
        graph,
        list(graph),
        callbacks=[(None, None, None, collect, None)],
        chunksize=1,
    )
    whole.add_done_callback(lambda _: finished.put(None))
    done = first
    try:
        while True:
            progress.report(label, done / len(tasks))
            try:
                item = finished.get(timeout=0.2)
            except queue.Empty:
                continue
            if item is None:
                break
            done += 1
            yield item
        whole.result()
    except (BrokenExecutor, CancelledError):
        raise LimitError(
            "the workers stopped before the work was done: one was killed, ran out of memory or lost its "
            "scheduler. Run it again, with fewer jobs if memory is short."
        ) from None
    finally:
        with lock:
            stopped.set()
        if not isinstance(executor, _Pool):
            for future in futures:
                future.cancel()
        waiter.shutdown(wait=whole.done())


def _one_blas_thread() -> AbstractContextManager[Any]:
    import numpy  # noqa: F401  (its BLAS must be loaded before it can be limited)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


def _confined(task: Callable[[], Answer]) -> Answer:
    with _one_blas_thread():
        return task()


def _can_fork() -> bool:
    """A fork starts in milliseconds, but is safe only on Linux and with no other thread about."""
    return sys.platform == "linux" and threading.active_count() == 1


class _BareProcess(SpawnProcess):
    """A fresh interpreter that does not import the user's script, which so needs no `__main__` guard."""

    def start(self) -> None:
        with _STARTING:
            main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
            try:
                super().start()
            finally:
                sys.modules["__main__"] = main


class _BareContext(SpawnContext):
    Process = _BareProcess


_STARTING = threading.Lock()


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and end with it however it ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    parent = multiprocessing.parent_process()

    def follow() -> None:
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


class _Pool(ProcessPoolExecutor):
    def abandon(self) -> None:
        """End the workers in the middle of their tasks."""
        for process in list((self._processes or {}).values()):
            process.terminate()


@contextmanager
def _local_pool(workers: int) -> Iterator[Executor]:
    context = multiprocessing.get_context("fork") if _can_fork() else _BareContext()
    with _Pool(workers, context, _start_worker) as pool:
        pool.submit(int)  # forks the workers now, before Dask has a thread
        try:
            yield pool
        except BaseException:
            pool.abandon()
            raise
