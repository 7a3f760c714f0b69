"""A program as a graph of scalar operations, in blocks that loop and branch.

A node is a number that indexes the lists of a `Graph`. Nodes have no order and no effect, so equal ones are shared.
Only the steps of a block are ordered: they store nodes in columns of memory, and run other blocks.
"""

import dataclasses
import enum
from typing import NamedTuple

import numpy as np

from jaxirl._engine.operations import FOLDABLE, Op, computed

# Past this, compiling takes longer than it is likely to save.
MOST_NODES = 300_000
BOOL = np.dtype(bool)
INDEX = np.dtype(np.int32)
# To divide by one of these is exactly to multiply by its inverse, which is far quicker.
_POWERS_OF_TWO = (2, 4, 8)


class Unsupported(Exception):
    """The engine cannot compile this function, and plain JAX is to run it. The message says why."""


class Area(enum.Enum):
    SCRATCH = "the program's own memory"
    SHARED = "what all runs are given"
    OWN = "what each run is given"
    RESULT = "what each run gives"


@dataclasses.dataclass(eq=False)
class Column:
    """One number for each row of an array in memory, or a single one.

    Attributes:
        array: the number of its array in an outer area. In scratch, a key that columns which lie side by side share.
        place, width: where it stands in a row of an outer array, and how long that row is.
    """

    dtype: np.dtype
    rows: int = 1
    area: Area = Area.SCRATCH
    array: object = None
    place: int = 0
    width: int = 1
    stores: list["Store"] = dataclasses.field(default_factory=list)


class Address(NamedTuple):
    """The row `first + step · moving` of a column. `moving` is a node, which may differ between runs."""

    column: Column
    first: int = 0
    moving: int | None = None
    step: int = 1


@dataclasses.dataclass(eq=False)
class Store:
    block: "Block"
    address: Address
    value: int


@dataclasses.dataclass(eq=False)
class Block:
    """The body of a loop if it has a `length` or goes on `until` no run has a flag set, or else that of a branch.

    Attributes:
        flags: nodes. A branch is taken, and a loop with no length is repeated, if any run has any of them set.
        updates: the stores of a loop's next state, which must wait until the old one has been read.
        commits: branches that come after even those.
    """

    parent: "Block | None" = None
    length: int | None = None
    reverse: bool = False
    repeats: bool = False
    flags: list[int] = dataclasses.field(default_factory=list)
    steps: list["Store | Block"] = dataclasses.field(default_factory=list)
    updates: list[Store] = dataclasses.field(default_factory=list)
    commits: list["Block"] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.depth: int = 0 if self.parent is None else self.parent.depth + 1
        self.is_loop = self.repeats or self.length is not None


class Graph:
    """Each node has an operation, operands, a type, and a home: the outermost block in which it can be computed.

    Attributes:
        constants: the value of each node that has a known one.
        addresses: of each load.
        tiles: for some nodes, the others that are best computed with them, in that order.
        block: the one that is being written.
    """

    def __init__(self) -> None:
        self.operations: list[Op] = []
        self.operands: list[tuple[int, ...]] = []
        self.dtypes: list[np.dtype] = []
        self.homes: list[Block] = []
        self.constants: dict[int, np.ndarray] = {}
        self.addresses: dict[int, Address] = {}
        self.tiles: dict[int, list[int]] = {}
        self.root = self.block = Block()
        self._zeros: set[int] = set()
        self._ones: set[int] = set()
        self._known: dict[tuple, int] = {}
        self._size = 0

    def grow(self, count: int) -> None:
        self._size += count
        if self._size > MOST_NODES:
            raise Unsupported(f"it has over {MOST_NODES:,} operations")

    def _new(self, key: tuple, operation: Op, dtype: np.dtype, operands: tuple[int, ...], home: Block) -> int:
        self.grow(1)
        node = self._known[key] = len(self.operations)
        self.operations.append(operation)
        self.operands.append(operands)
        self.dtypes.append(dtype)
        self.homes.append(home)
        return node

    def constant(self, value: np.ndarray) -> int:
        key = value.dtype, value.tobytes()
        if key not in self._known:
            node = self._new(key, Op.CONSTANT, value.dtype, (), self.root)
            self.constants[node] = value
            if value in (0, 1):
                (self._ones if value else self._zeros).add(node)
        return self._known[key]

    def counter(self) -> int:
        """The number of the present pass of the loop that is being written."""
        key = (self.block,)
        return self._known[key] if key in self._known else self._new(key, Op.COUNTER, INDEX, (), self.block)

    def load(self, address: Address) -> int:
        column = address.column
        is_fixed = column.area is not Area.SCRATCH and address.moving is None
        home = self.root if is_fixed else self.block
        key = address, home, len(column.stores)
        if key not in self._known:
            node = self._new(key, Op.LOAD, column.dtype, () if address.moving is None else (address.moving,), home)
            self.addresses[node] = address
        return self._known[key]

    def store(self, address: Address, value: int, into: list | None = None) -> None:
        self.grow(1)
        store = Store(self.block, address, value)
        address.column.stores.append(store)
        (self.block.steps if into is None else into).append(store)

    def apply(self, operation: Op, dtype: np.dtype, *operands: int) -> int:
        """The node of an operation, or of something simpler that is equal to it."""
        if (simpler := self._folded(operation, dtype, operands)) is not None:
            return simpler
        if operation is Op.PRODUCT:
            operation = Op.MUL
        # The operands keep their order, in which they will be computed: a sum so far comes before its next term.
        is_turned = operation.rule.commutes and operands[0] > operands[1]
        key = operation, dtype, operands[::-1] if is_turned else operands
        if (node := self._known.get(key)) is not None:
            return node
        home = self.root
        for operand in operands:
            if self.homes[operand].depth > home.depth:
                home = self.homes[operand]
        return self._new(key, operation, dtype, operands, home)

    def _folded(self, operation: Op, dtype: np.dtype, operands: tuple[int, ...]) -> int | None:
        first = operands[0]
        last = operands[-1]
        constants = self.constants
        if operation is Op.SELECT:
            if first in constants:
                return operands[1] if first in self._ones else last
            return last if operands[1] == last else None
        if first not in constants and last not in constants:
            return None
        zeros = self._zeros
        if operation in (Op.ADD, Op.OR, Op.XOR):
            if first in zeros or last in zeros:
                return last if first in zeros else first
        elif operation in (Op.MUL, Op.PRODUCT) or (operation is Op.AND and dtype == BOOL):
            if operation is not Op.MUL and (first in zeros or last in zeros):
                return first if first in zeros else last
            if first in self._ones or last in self._ones:
                return last if first in self._ones else first
        elif (operation is Op.SUB and last in zeros) or (operation is Op.DIV and last in self._ones):
            return first
        elif operation is Op.DIV and dtype.kind == "f" and last in constants and constants[last] in _POWERS_OF_TWO:
            return self.apply(Op.MUL, dtype, first, self.constant(dtype.type(1) / constants[last]))
        if first in constants and last in constants and operation in FOLDABLE:
            return self.constant(computed(operation, dtype, *(constants[each] for each in operands)))
        return None
