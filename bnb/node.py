"""Nodes: small, picklable records of bound changes."""

import struct
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bnb.arrays import Index, Vector

ENTRY = np.dtype([("column", "<i4"), ("lower", "<f8"), ("upper", "<f8")])
ONE_ENTRY = struct.Struct("<idd")
FEW = 20


Change: TypeAlias = bytes
"""New bounds for some variables, as packed entries. They only ever narrow a box."""

single_change: Callable[[int, float, float], Change] = ONE_ENTRY.pack


def change_of(columns: Index, lower: Vector | float, upper: Vector | float) -> Change:
    entries = np.empty(len(columns), ENTRY)
    entries["column"], entries["lower"], entries["upper"] = columns, lower, upper
    return entries.tobytes()


def change_since(box: tuple[bytes, bytes], lower: Vector, upper: Vector) -> Change:
    """What has narrowed since the bytes of the bounds were taken. It may be empty."""
    if box == (lower.tobytes(), upper.tobytes()):
        return b""
    moved = ((lower > np.frombuffer(box[0])) | (upper < np.frombuffer(box[1]))).nonzero()[0]
    return change_of(moved, lower[moved], upper[moved])


def narrow(change: Change, lower: Vector, upper: Vector) -> None:
    """Apply one change, or several joined, in place."""
    if len(change) <= FEW * ENTRY.itemsize:
        low, high = lower.data, upper.data
        for column, least, most in ONE_ENTRY.iter_unpack(change):
            if least > low[column]:
                low[column] = least
            if most < high[column]:
                high[column] = most
        return
    entries = np.frombuffer(change, ENTRY)
    columns = entries["column"].astype(np.intp)
    np.maximum.at(lower, columns, entries["lower"].copy())
    np.minimum.at(upper, columns, entries["upper"].copy())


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
        narrow(b"".join(self.changes), lower, upper)
        return lower, upper
