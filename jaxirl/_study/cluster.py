"""Compute chunks of a study on a Dask cluster. Dask gives a lost worker's chunks to another."""

import contextlib
import itertools
import os
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING

from jaxirl._base.errors import InputError
from jaxirl._base.version import VERSION
from jaxirl._study import execution
from jaxirl._study.definition import Chunk, Definition
from jaxirl._verdict.metrics import Metrics

if TYPE_CHECKING:
    from distributed import Client, Future

_RESUME = "What was finished is kept in the study's folder, and the same call resumes it."
# In seconds: how long to wait for a first worker, and for the scheduler to answer.
_PATIENCE = 30
_ANSWER_SECONDS = 20


@contextlib.contextmanager
def connected(client: "Client | str") -> Iterator["Client"]:
    if not isinstance(client, str):
        yield client
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. Install the cluster extra: pip install '.[cluster]'") from None
    try:
        connection = Client(client, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"scheduler: cannot reach {client} ({error}). Start `dask scheduler`, and use the address it prints."
        ) from None
    try:
        yield connection
    finally:
        with contextlib.suppress(OSError):
            connection.close(timeout=2)


class _Task:
    """One object, so that Dask does not search its arrays for tasks."""

    def __init__(self, definition: Definition, chunk: Chunk) -> None:
        self.version = VERSION
        self.work = (chunk, execution.parts_of(definition, chunk), definition.measure)

    def __call__(self) -> Metrics:
        if self.version != VERSION:
            raise ImportError(f"this worker has jaxirl {VERSION}")
        with execution.thread_pool(1) as pool:  # Dask runs one task for each of a worker's threads.
            return execution.start_chunk(pool, *self.work)()


def _require_same_version(client: "Client") -> None:
    def installed() -> str:  # It is sent whole, so it runs under any version or none.
        try:
            return __import__("jaxirl").__version__
        except ImportError:
            return "none"

    for worker, version in client.run(installed, on_error="ignore").items():
        if version != VERSION:
            raise InputError(
                f"scheduler: the worker at {worker} has jaxirl version {version}, but this is {VERSION}. "
                f"Install the same version on every worker. {_RESUME}"
            )


def _threads(client: "Client") -> int:
    """Of all workers, once there is one."""
    patience = float(os.environ.get("JAXIRL_WORKER_WAIT", _PATIENCE))
    began = time.monotonic()
    for attempt in itertools.count():
        if client.status != "running" or client.scheduler is None:
            raise OSError("the connection closed")
        if threads := sum(client.sync(client.scheduler.ncores, callback_timeout=_ANSWER_SECONDS).values()):
            break
        if time.monotonic() - began > patience:
            raise InputError(
                f"scheduler: it has had no workers for {patience:g} s. Start one with `dask worker ADDRESS`, or set "
                f"JAXIRL_WORKER_WAIT to wait more seconds. {_RESUME}"
            )
        if attempt == 4:
            warnings.warn(f"The scheduler has no workers. Waiting up to {patience:g} s for one.", stacklevel=1)
        time.sleep(0.25)
    return threads


def on_cluster(definition: Definition, chunks: Sequence[Chunk], client: "Client") -> Iterator[tuple[Chunk, Metrics]]:
    from distributed import KilledWorker

    running: dict[Future, Chunk] = {}
    waiting = iter(chunks)
    left = len(chunks)
    try:
        _require_same_version(client)
        while left:
            for chunk in itertools.islice(waiting, max(max(4 * _threads(client), 8) - len(running), 0)):
                running[client.submit(_Task(definition, chunk), pure=False)] = chunk
            for future in [future for future in running if future.done()]:
                if future.status == "error":
                    _require_same_version(client)
                metrics = future.result(timeout=10 * _ANSWER_SECONDS)
                left = left - 1
                yield running.pop(future), metrics
            time.sleep(0.02)
    except KilledWorker:
        raise InputError(f"scheduler: workers keep dying on one chunk. Give them more memory. {_RESUME}") from None
    except Exception as error:  # Dask reports a closed connection under many names.
        if isinstance(error, InputError) or (
            client.status == "running" and not isinstance(error, OSError | CancelledError)
        ):
            raise
        raise InputError(f"scheduler: the connection to it was lost. Start it again. {_RESUME}") from None
    finally:
        for future in running:
            future.release()
