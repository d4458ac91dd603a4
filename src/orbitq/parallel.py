"""Running tasks on this machine's cores, on a Dask cluster, or on any executor."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from orbitq.errors import InputError

_CONNECT_SECONDS = 5.0
_WORKER_SECONDS = 30.0


@contextmanager
def cluster_executor(address: str) -> Iterator[Executor]:
    """An executor for the `dask.distributed` scheduler at `address`, such as tcp://10.0.0.5:8786."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "a scheduler needs dask.distributed. Install it with: pip install 'orbitq[cluster]'"
        ) from None
    if not isinstance(address, str) or not address.strip():
        raise InputError("the scheduler's address is empty. Write one such as tcp://10.0.0.5:8786.")
    try:
        client = Client(address.strip(), timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError, OverflowError, RuntimeError) as error:
        raise InputError(
            f"cannot use '{address}' as a scheduler's address ({error}). Write one such as tcp://10.0.0.5:8786."
        ) from None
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
        yield client.get_executor(pure=False)
