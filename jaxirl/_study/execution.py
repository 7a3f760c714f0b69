"""Compute chunks of a study in this process."""

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np

from jaxirl._engine import running
from jaxirl._engine.running import Pending
from jaxirl._study.cell import Cell
from jaxirl._study.definition import Chunk, Definition
from jaxirl._study.grid import Batch
from jaxirl._study.layouts import tile_size
from jaxirl._verdict.metrics import Measure, Metrics

_CHUNKS_AHEAD = 3
_USUAL = Measure()
# Beside a chunk's metrics, the ways in which it was run.
HOW = "engine"
Parts = list[tuple[np.ndarray, Batch]]


@contextlib.contextmanager
def thread_pool(threads: int | None = None) -> Iterator[Executor]:
    pool = ThreadPoolExecutor(threads or running.threads())
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def start_batch(pool: Executor, batch: Batch, measure: Measure = _USUAL) -> Pending:
    return running.submit(pool, measure, batch.simulation, batch.runs, tile_size(batch.simulation, len(batch.runs[0])))


def start(pool: Executor, cell: Cell, first: int, stop: int, measure: Measure = _USUAL) -> Pending:
    return start_batch(pool, Batch.of(cell.simulation, *cell.runs(first, stop)), measure)


def parts_of(definition: Definition, chunk: Chunk) -> Parts:
    return list(definition.grid.batches(np.arange(chunk.cell, chunk.cell + chunk.cells), chunk.start, chunk.stop))


def start_chunk(pool: Executor, chunk: Chunk, parts: Parts, measure: Measure) -> Callable[[], Metrics]:
    waiting = [(places, start_batch(pool, batch, measure)) for places, batch in parts]

    def wait() -> Metrics:
        whole: Metrics = {}
        for places, metrics in waiting:
            for name, values in metrics.wait().items():
                if name not in whole:
                    whole[name] = blank(name, (chunk.cells, chunk.stop - chunk.start), values.dtype)
                whole[name][places] = values.reshape(len(places), -1)
        ways = np.array(sorted({pending.how for _, pending in waiting}))
        return {name: values.reshape(-1) for name, values in whole.items()} | {HOW: ways}

    return wait


def blank(name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """A requirement that only some cells state is met in the others."""
    return np.full(shape, np.nan) if dtype.kind == "f" else np.full(shape, name.startswith("meets"), dtype)


def locally(definition: Definition, chunks: Sequence[Chunk]) -> Iterator[tuple[Chunk, Metrics]]:
    """A few chunks are always under way, so that the cores work on while the caller stores one."""

    with thread_pool() as pool:
        pending: collections.deque[tuple[Chunk, Callable[[], Metrics]]] = collections.deque()
        for chunk in chunks:
            pending.append((chunk, start_chunk(pool, chunk, parts_of(definition, chunk), definition.measure)))
            if len(pending) == _CHUNKS_AHEAD:
                done, wait = pending.popleft()
                yield done, wait()
        for done, wait in pending:
            yield done, wait()
