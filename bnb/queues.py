"""Node selection: which open node comes next."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from bnb.node import BOUND, DEPTH, Fields


class Queue(Protocol):
    """A queue that a user supplies is given `Node`s, and may read their fields by name."""

    def push(self, nodes: Sequence[Fields]) -> None:
        """Take the children of one node, the more promising first."""

    def pop(self, cutoff: float) -> Fields: ...

    def bound(self) -> float:
        """The least bound of any node held, or +inf."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Fields]: ...


class BestBound:
    """The least bound first, and the deepest among equals. It needs the fewest nodes for a proof."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, int, list[Fields]]] = []
        """Equal nodes that arrive in a row share an entry. Siblings do, and many more where bounds are rounded."""
        self._arrivals = itertools.count(0, -1)
        self._latest: list[Fields] = []
        self._size = 0

    def push(self, nodes: Sequence[Fields]) -> None:
        equals = self._latest
        for node in nodes[::-1]:
            if equals and node[BOUND] == (twin := equals[0])[BOUND] and node[DEPTH] == twin[DEPTH]:
                equals.append(node)
            else:
                self._latest = equals = [node]
                heapq.heappush(self._heap, (node[BOUND], -node[DEPTH], next(self._arrivals), equals))
        self._size += len(nodes)

    def pop(self, cutoff: float) -> Fields:
        equals = self._heap[0][3]
        if len(equals) == 1:
            heapq.heappop(self._heap)
        self._size -= 1
        return equals.pop()

    def bound(self) -> float:
        return self._heap[0][0] if self._heap else math.inf

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[Fields]:
        return (node for *_, equals in self._heap for node in equals)


class DepthFirst:
    """The newest node first. It needs the least memory."""

    def __init__(self) -> None:
        self._stack: list[tuple[Fields, float]] = []

    def push(self, nodes: Sequence[Fields]) -> None:
        for node in reversed(nodes):
            self._stack.append((node, min(node[BOUND], self.bound())))

    def pop(self, cutoff: float) -> Fields:
        return self._stack.pop()[0]

    def bound(self) -> float:
        return self._stack[-1][1] if self._stack else math.inf

    def __len__(self) -> int:
        return len(self._stack)

    def __iter__(self) -> Iterator[Fields]:
        return (node for node, _ in self._stack)


class Plunging:
    """Best bound, but follow a child while its bound lies within `share` of the gap. Dives find plans."""

    def __init__(self, share: float = 0.4) -> None:
        self._share = share
        self._rest = BestBound()
        self._child: list[Fields] = []

    def push(self, nodes: Sequence[Fields]) -> None:
        self._rest.push([*self._child, *nodes[1:]])
        self._child = list(nodes[:1])

    def pop(self, cutoff: float) -> Fields:
        best = self.bound()
        if self._child and self._child[0][BOUND] <= best + self._share * (cutoff - best):
            return self._child.pop()
        self.push([])
        return self._rest.pop(cutoff)

    def bound(self) -> float:
        return min(self._rest.bound(), self._child[0][BOUND] if self._child else math.inf)

    def __len__(self) -> int:
        return len(self._rest) + len(self._child)

    def __iter__(self) -> Iterator[Fields]:
        return itertools.chain(self._child, self._rest)


QUEUES: dict[str, Callable[[], Queue]] = {"best-bound": BestBound, "depth-first": DepthFirst, "plunging": Plunging}
