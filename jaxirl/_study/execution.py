"""Compute chunks of a study in this process."""

import collections
import concurrent.futures
import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor

import jax
import numpy as np

from jaxirl._batching import tiles
from jaxirl._batching.layout import Layout
from jaxirl._study.cell import Cell
from jaxirl._study.definition import Chunk, Definition
from jaxirl._study.grid import Batch
from jaxirl._study.layouts import choose_layout
from jaxirl._verdict.metrics import Measure, Metrics

_CHUNKS_AHEAD = 3
_MOST_COMPILED_AHEAD = 32
_USUAL = Measure()
Parts = list[tuple[np.ndarray, Batch]]


@contextlib.contextmanager
def thread_pool(threads: int | None = None) -> Iterator[Executor]:
    pool = ThreadPoolExecutor(threads or tiles.threads())
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def start_batch(
    pool: Executor, batch: Batch, measure: Measure = _USUAL, layout: Layout | None = None
) -> Callable[[], Metrics]:
    """Begin some runs, and return a call that waits for their metrics."""
    layout = layout or choose_layout(batch.simulation, runs=len(batch.runs[0]))
    return tiles.submit(
        pool, dataclasses.replace(measure, unrolled=layout.unrolled), layout, batch.simulation, batch.runs
    )


def start(pool: Executor, cell: Cell, first: int, stop: int, measure: Measure = _USUAL) -> Callable[[], Metrics]:
    return start_batch(pool, Batch.of(cell.simulation, *cell.runs(first, stop)), measure)


def parts_of(definition: Definition, chunk: Chunk) -> Parts:
    return list(definition.grid.batches(np.arange(chunk.cell, chunk.cell + chunk.cells), chunk.start, chunk.stop))


def start_chunk(pool: Executor, chunk: Chunk, parts: Parts, measure: Measure) -> Callable[[], Metrics]:
    waiting = [(places, start_batch(pool, batch, measure)) for places, batch in parts]

    def wait() -> Metrics:
        whole: Metrics = {}
        for places, metrics in waiting:
            for name, values in metrics().items():
                if name not in whole:
                    whole[name] = blank(name, (chunk.cells, chunk.stop - chunk.start), values.dtype)
                whole[name][places] = values.reshape(len(places), -1)
        return {name: values.reshape(-1) for name, values in whole.items()}

    return wait


def blank(name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """A requirement that only some cells state is met in the others."""
    return np.full(shape, np.nan) if dtype.kind == "f" else np.full(shape, name.startswith("meets"), dtype)


def _compile_side_by_side(definition: Definition, chunks: Sequence[Chunk]) -> None:
    """Cells of different shapes, as in a comparison of laws, need a program each, and one compilation uses one core."""
    if jax.default_backend() != "cpu" or not 1 < len(definition.grid.cells) <= _MOST_COMPILED_AHEAD:
        return
    batches = [
        batch
        for chunk in chunks[:_MOST_COMPILED_AHEAD]
        for _, batch in parts_of(definition, chunk._replace(stop=chunk.start + 1))
    ]
    with thread_pool() as pool:
        compiling = []
        for batch in {jax.tree.structure(batch.simulation): batch for batch in batches}.values():
            layout = choose_layout(batch.simulation)
            measure = dataclasses.replace(definition.measure, unrolled=layout.unrolled)
            compiling.append(pool.submit(tiles.prepared, measure, layout, batch.simulation, batch.runs))
        concurrent.futures.wait(compiling)  # Any error comes again when the runs start.


def locally(definition: Definition, chunks: Sequence[Chunk]) -> Iterator[tuple[Chunk, Metrics]]:
    """A few chunks are always under way, so that the cores work on while the caller stores one."""
    _compile_side_by_side(definition, chunks)
    with thread_pool() as pool:
        pending: collections.deque[tuple[Chunk, Callable[[], Metrics]]] = collections.deque()
        for chunk in chunks:
            pending.append((chunk, start_chunk(pool, chunk, parts_of(definition, chunk), definition.measure)))
            if len(pending) == _CHUNKS_AHEAD:
                done, wait = pending.popleft()
                yield done, wait()
        for done, wait in pending:
            yield done, wait()
