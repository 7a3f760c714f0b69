"""Compute chunks of a study, in this process or on a Dask cluster."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

from jaxirl._batching import tiles
from jaxirl._batching.layout import choose_layout
from jaxirl._study.definition import Cell, Chunk, Definition, make_cell
from jaxirl._verdict.metrics import Measure, Metrics

_CHUNKS_AHEAD = 3


@contextlib.contextmanager
def thread_pool(threads: int | None = None) -> Iterator[Executor]:
    pool = ThreadPoolExecutor(threads or tiles.threads())
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def start(pool: Executor, cell: Cell, first: int, stop: int, **wanted: Any) -> Callable[[], Metrics]:
    """Begin some runs of a cell, and return a call that waits for their metrics."""
    layout = choose_layout(cell.simulation)
    return tiles.submit(pool, Measure(layout.unrolled, **wanted), layout, cell.simulation, cell.runs(first, stop))


def locally(definition: Definition, chunks: Sequence[Chunk]) -> Iterator[tuple[Chunk, Metrics]]:
    """A few chunks are always under way, so that the cores work on while the caller stores one."""
    wanted = definition.wanted
    with thread_pool() as pool:
        pending: collections.deque[tuple[Chunk, Callable[[], Metrics]]] = collections.deque()
        for chunk in chunks:
            pending.append((chunk, start(pool, definition.cells[chunk.cell], chunk.start, chunk.stop, **wanted)))
            if len(pending) == _CHUNKS_AHEAD:
                done, wait = pending.popleft()
                yield done, wait()
        for done, wait in pending:
            yield done, wait()


def _on_worker(specification: Any, runs: int, chunk: Chunk, wanted: dict[str, bool]) -> Metrics:
    with thread_pool(1) as pool:  # Dask runs one task for each of a worker's threads.
        cell = make_cell(specification, runs)
        return start(pool, cell, chunk.start, chunk.stop, **wanted)()


def on_cluster(definition: Definition, chunks: Sequence[Chunk], client: Any) -> Iterator[tuple[Chunk, Metrics]]:
    """Dask gives a lost worker's chunks to another."""
    from distributed import as_completed

    running: dict[Any, Chunk] = {}
    waiting, finished = iter(chunks), as_completed(loop=client.loop)

    def top_up() -> None:
        room = max(4 * sum(client.nthreads().values()), 8) - len(running)
        for chunk in itertools.islice(waiting, max(room, 0)):
            task = (definition.cell_specification(chunk.cell), definition.runs, chunk)
            future = client.submit(_on_worker, *task, definition.wanted, pure=False)
            running[future] = chunk
            finished.add(future)

    try:
        top_up()
        for future in finished:
            metrics = future.result()
            yield running.pop(future), metrics
            top_up()
    finally:
        client.cancel(list(running))
