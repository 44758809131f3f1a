"""Nodes: small, picklable records of bound changes."""

from typing import Any, NamedTuple

import numpy as np

from bnb.arrays import Index, Vector


class Change(NamedTuple):
    """New bounds for some variables. They only ever narrow a box."""

    columns: Index
    lower: Vector
    upper: Vector

    def apply(self, lower: Vector, upper: Vector) -> None:
        lower[self.columns] = np.maximum(lower[self.columns], self.lower)
        upper[self.columns] = np.minimum(upper[self.columns], self.upper)


class Origin(NamedTuple):
    """How a node was made, so that its bound can teach the pseudocosts."""

    key: int
    side: int
    distance: float
    parent_bound: float


class Node(NamedTuple):
    """Relatives share the `Change` objects of their common path."""

    bound: float
    depth: int = 0
    changes: tuple[Change, ...] = ()
    origin: Origin | None = None
    hint: Any = None

    def box(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """The node's bounds within the root's."""
        lower, upper = lower.copy(), upper.copy()
        if self.changes:
            index, raised, lowered = (np.concatenate(part) for part in zip(*self.changes, strict=True))
            np.maximum.at(lower, index, raised)
            np.minimum.at(upper, index, lowered)
        return lower, upper
