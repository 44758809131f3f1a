"""Node selection: which open node comes next."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

from bnb.node import Node, node_of


class Queue(Protocol):
    def push(self, nodes: Sequence[Node]) -> None:
        """Take the children of one node, the more promising first."""

    def pop(self, cutoff: float) -> Node: ...

    def bound(self) -> float:
        """The least bound of any node held, or +inf."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Node]: ...


class BestBound:
    """The least bound first, and the deepest among equals. It needs the fewest nodes for a proof."""

    def __init__(self) -> None:
        self._equals: dict[tuple[float, int], list[tuple[Any, ...]]] = {}
        """Nodes as plain tuples, which the garbage collector stops visiting."""
        self._heap: list[tuple[float, int]] = []
        """Each rank once: siblings share theirs, and so do many more nodes where bounds are rounded."""
        self._size = 0

    def push(self, nodes: Sequence[Node]) -> None:
        for node in nodes[::-1]:
            if equals := self._equals.get(rank := (node.bound, -node.depth)):
                equals.append(node[:])
            else:
                self._equals[rank] = [node[:]]
                heapq.heappush(self._heap, rank)
        self._size += len(nodes)

    def pop(self, cutoff: float) -> Node:
        equals = self._equals[self._heap[0]]
        if len(equals) == 1:
            del self._equals[heapq.heappop(self._heap)]
        self._size -= 1
        return node_of(equals.pop())

    def bound(self) -> float:
        return self._heap[0][0] if self._heap else math.inf

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[Node]:
        return map(node_of, itertools.chain.from_iterable(self._equals.values()))


class DepthFirst:
    """The newest node first. It needs the least memory."""

    def __init__(self) -> None:
        self._stack: list[tuple[Node, float]] = []

    def push(self, nodes: Sequence[Node]) -> None:
        for node in reversed(nodes):
            self._stack.append((node, min(node.bound, self.bound())))

    def pop(self, cutoff: float) -> Node:
        return self._stack.pop()[0]

    def bound(self) -> float:
        return self._stack[-1][1] if self._stack else math.inf

    def __len__(self) -> int:
        return len(self._stack)

    def __iter__(self) -> Iterator[Node]:
        return (node for node, _ in self._stack)


class Plunging:
    """Best bound, but follow a child while its bound lies within `share` of the gap. Dives find plans."""

    def __init__(self, share: float = 0.4) -> None:
        self._share = share
        self._rest = BestBound()
        self._child: list[Node] = []

    def push(self, nodes: Sequence[Node]) -> None:
        self._rest.push([*self._child, *nodes[1:]])
        self._child = list(nodes[:1])

    def pop(self, cutoff: float) -> Node:
        best = self.bound()
        if self._child and self._child[0].bound <= best + self._share * (cutoff - best):
            return self._child.pop()
        self.push([])
        return self._rest.pop(cutoff)

    def bound(self) -> float:
        return min(self._rest.bound(), self._child[0].bound if self._child else math.inf)

    def __len__(self) -> int:
        return len(self._rest) + len(self._child)

    def __iter__(self) -> Iterator[Node]:
        return itertools.chain(self._child, self._rest)


QUEUES: dict[str, Callable[[], Queue]] = {"best-bound": BestBound, "depth-first": DepthFirst, "plunging": Plunging}
