"""Nodes: small, picklable records of bound changes."""

import struct
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bnb.arrays import Index, Vector

ENTRY = np.dtype([("column", "<i4"), ("lower", "<f8"), ("upper", "<f8")])
ONE_ENTRY = struct.Struct("<idd")
FEW = 20
KEPT_ABOVE = 3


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


def narrow(change: Change, lower: Vector, upper: Vector) -> bool:
    """Apply one change, or several joined, in place. False if that empties the box."""
    if len(change) <= FEW * ONE_ENTRY.size:
        low, high, holds = lower.data, upper.data, True
        for column, least, most in ONE_ENTRY.iter_unpack(change):
            if least > low[column]:
                low[column] = least
                holds &= least <= high[column]
            if most < high[column]:
                high[column] = most
                holds &= most >= low[column]
        return holds
    entries = np.frombuffer(change, ENTRY)
    columns = entries["column"].astype(np.intp)
    np.maximum.at(lower, columns, entries["lower"].copy())
    np.minimum.at(upper, columns, entries["upper"].copy())
    return not (lower > upper).any()


Origin: TypeAlias = tuple[int, int, float, float]
"""How a node was made, so that its bound can teach the pseudocosts: key, side, distance, and the parent's bound."""


class Node(NamedTuple):
    """Relatives share the `Change` objects of their common path."""

    bound: float
    depth: int = 0
    changes: tuple[Change, ...] = ()
    origin: Origin | None = None
    hint: Any = None


node_of: Callable[[tuple[Any, ...]], Node] = partial(tuple.__new__, Node)
"""From all five fields, in half the time."""


class Unpacker:
    """From a node's changes to its box. The next node is mostly a near relative, so an ancestor's box is kept."""

    def __init__(self, lower: Vector, upper: Vector) -> None:
        self._root = lower, upper
        self._root_holds = not (lower > upper).any()
        self._kept: tuple[tuple[Change, ...], Vector, Vector, bool] = (), lower, upper, self._root_holds

    def box(self, changes: tuple[Change, ...]) -> tuple[Vector, Vector] | None:
        """None if it is empty."""
        if (ancestor := changes[:-KEPT_ABOVE]) != self._kept[0]:
            lower, upper = self._root[0].copy(), self._root[1].copy()
            self._kept = ancestor, lower, upper, self._root_holds and narrow(b"".join(ancestor), lower, upper)
        _, lower, upper, holds = self._kept
        lower, upper = lower.copy(), upper.copy()
        return (lower, upper) if holds and narrow(b"".join(changes[-KEPT_ABOVE:]), lower, upper) else None
