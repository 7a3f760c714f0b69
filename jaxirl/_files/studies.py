"""Carry a study out, keeping its chunks in a folder if it has one."""

import contextlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from jaxirl._files.earlier import Begun
from jaxirl._files.store import Store
from jaxirl._study import cluster, execution
from jaxirl._study.dataset import Collector

if TYPE_CHECKING:
    from distributed import Client

# From the number of runs to a context that yields `update(done, remark)`.
Progress = Callable[[int], contextlib.AbstractContextManager[Callable[[int, str], None]]]


def carry_out(begun: Begun, folder: Path | None, client: "Client | str | None", progress: Progress) -> xr.Dataset:
    definition = begun.definition
    collector = Collector(definition)
    definition.measure  # noqa: B018  # A contradiction in what is asked is refused before a folder is made.
    size = definition.chunk_runs()
    with contextlib.ExitStack() as stack:
        store = folder and stack.enter_context(Store.open(folder, begun.record, size, begun.rules))
        if store and (finished := store.finished()) is not None:
            return finished
        chunks = definition.chunks(store.chunk_runs if store else size)
        missing = []
        for chunk in chunks:
            if store and (metrics := store.read(chunk, lambda text: warnings.warn(text, stacklevel=5))):
                collector.add(chunk, begun.alike(metrics))
            else:
                missing.append(chunk)
        total = definition.size * definition.runs
        done = resumed = total - sum(chunk.size for chunk in missing)
        remark = f"resumed with {resumed:,} done" if resumed else ""
        if client is None:
            computed = execution.locally(definition, missing)
        else:
            computed = cluster.on_cluster(definition, missing, stack.enter_context(cluster.connected(client)))
        update = stack.enter_context(progress(total))
        update(done, remark)
        for chunk, metrics in stack.enter_context(contextlib.closing(computed)):  # type: ignore[type-var]
            if store:
                store.write(chunk, metrics)
            collector.add(chunk, begun.alike(metrics))
            done += chunk.size
            update(done, remark)
        data = collector.dataset(begun.record, begun.notes(resumed > 0)).assign_attrs(rules=begun.rules)
        if store:
            store.finish(data, chunks)
    return data
