"""Nodes: small, picklable records of bound changes."""

import struct
from typing import Any, NamedTuple

import numpy as np

from bnb.arrays import Index, Vector

ENTRY = np.dtype([("column", "<i4"), ("lower", "<f8"), ("upper", "<f8")])
ONE_ENTRY = struct.Struct("<idd")


class Change(bytes):
    """New bounds for some variables, packed. They only ever narrow a box."""

    __slots__ = ()

    @classmethod
    def of(cls, columns: Index, lower: Vector | float, upper: Vector | float) -> "Change":
        entries = np.empty(len(columns), ENTRY)
        entries["column"], entries["lower"], entries["upper"] = columns, lower, upper
        return cls(entries.tobytes())

    @classmethod
    def since(cls, box: tuple[bytes, bytes], lower: Vector, upper: Vector) -> "Change | None":
        """What has narrowed since the bytes of the bounds were taken."""
        if box == (lower.tobytes(), upper.tobytes()):
            return None
        moved = ((lower > np.frombuffer(box[0])) | (upper < np.frombuffer(box[1]))).nonzero()[0]
        return cls.of(moved, lower[moved], upper[moved]) if moved.size else None

    @classmethod
    def single(cls, column: int, lower: float, upper: float) -> "Change":
        return cls(ONE_ENTRY.pack(column, lower, upper))


def narrow(changes: bytes, lower: Vector, upper: Vector) -> None:
    """Apply one change, or several joined, in place."""
    entries = np.frombuffer(changes, ENTRY)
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
