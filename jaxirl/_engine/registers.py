"""Which real numbers of a routine stay in registers. LLVM chooses badly in a block of thousands of operations."""

import collections
from collections.abc import Iterator

import numpy as np

from jaxirl._engine.graph import Address, Column, Store
from jaxirl._engine.schedule import Routine, Schedule

Item = int | Store | Routine


class Registers:
    """By Belady's rule, the number that gives way is the one whose next use is furthest off.

    Attributes:
        count: how many there are, or None to leave all choices to LLVM.
        homes: where a node is found in memory.
    """

    def __init__(self, schedule: Schedule, routine: Routine, count: int | None) -> None:
        self.count = count
        self.homes = collections.ChainMap(routine.imports | routine.exports, schedule.reloaded)
        self._graph = schedule.graph
        self._state = {store.address for store in routine.block.updates}
        self._held: set[int] = set()
        self._borrowed: dict[int, Address] = {}
        self._spare: dict[np.dtype, list[Address]] = collections.defaultdict(list)
        self._uses: dict[int, list[int]] = collections.defaultdict(list)
        for place, item in reversed(list(enumerate(routine.order if count else ()))):
            for node in self._operands(item):
                if self._graph.dtypes[node].kind == "f" and node not in self._graph.constants:
                    self._uses[node].append(place)

    def _operands(self, item: Item) -> tuple[int, ...]:
        if isinstance(item, Routine):
            return ()
        return (item.value,) if isinstance(item, Store) else self._graph.operands[item]

    def holds(self, node: int) -> bool:
        """Whether it stays in a register once it has been loaded."""
        return node in self._uses

    def leaving_after(self, item: Item) -> Iterator[tuple[int, Address | None]]:
        """The nodes that must now make room, each with where to store it if it is not in memory yet."""
        if self.count is None:
            return
        if isinstance(item, Store) and item.address in self._state:
            self.homes.setdefault(item.value, item.address)
        if isinstance(item, int) and self.holds(item):
            self._held.add(item)
        for node in filter(self.holds, self._operands(item)):
            self._used(node)
        while len(self._held) > self.count:
            node = max(self._held, key=lambda each: self._uses[each][-1])
            self._held.remove(node)
            yield node, None if node in self.homes else self._borrow(node)

    def _used(self, node: int) -> None:
        self._uses[node].pop()
        self._held.add(node)
        if not self._uses[node]:
            self._held.remove(node)
            if node in self._borrowed:
                self._spare[self._graph.dtypes[node]].append(self._borrowed[node])

    def _borrow(self, node: int) -> Address:
        dtype = self._graph.dtypes[node]
        spare = self._spare[dtype]
        self.homes[node] = self._borrowed[node] = spare.pop() if spare else Address(Column(dtype))
        return self.homes[node]
