"""Linear constraints, singly and stacked."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from bnb.arrays import Index, Vector


class Row:
    """lower <= sum(coefficients * x[index]) <= upper. Constraints and cuts are both rows."""

    __slots__ = ("coefficients", "index", "lower", "upper")

    def __init__(
        self, index: ArrayLike, coefficients: ArrayLike, lower: float = -math.inf, upper: float = math.inf
    ) -> None:
        given = np.asarray(index, dtype=np.int32)
        weights = np.broadcast_to(np.asarray(coefficients, dtype=float), given.shape)
        if not np.isfinite(weights).all() or math.isnan(lower) or math.isnan(upper):
            raise ValueError("a row needs finite coefficients, and sides that are numbers")
        distinct, position = np.unique(given, return_inverse=True)
        summed = np.bincount(position, weights, len(distinct)).astype(float)
        self.index: Index = distinct[summed != 0]
        self.coefficients: Vector = summed[summed != 0]
        self.lower = float(lower)
        self.upper = float(upper)

    def violation(self, x: Vector) -> float:
        """How far x lies outside the row; negative inside."""
        activity = float(self.coefficients @ x[self.index])
        return max(self.lower - activity, activity - self.upper)


class Rows:
    """An immutable stack of rows: lower <= matrix @ x <= upper."""

    def __init__(self, rows: Sequence[Row], columns: int) -> None:
        self.rows = tuple(rows)
        self.lower: Vector = np.array([row.lower for row in rows], dtype=float)
        self.upper: Vector = np.array([row.upper for row in rows], dtype=float)
        data = np.concatenate([np.zeros(0), *(row.coefficients for row in rows)])
        index = np.concatenate([np.zeros(0, np.int32), *(row.index for row in rows)])
        starts = np.cumsum([0, *(len(row.index) for row in rows)], dtype=np.int32)
        self.matrix = sp.csr_array((data, index, starts), shape=(len(rows), columns))

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def transposed(self) -> sp.csc_array:
        return self.matrix.T

    @cached_property
    def magnitude(self) -> Vector:
        """The sum of each row's absolute coefficients."""
        return abs(self.matrix).sum(axis=1)

    def violation(self, x: Vector) -> Vector:
        activity = self.matrix @ x
        return np.maximum(self.lower - activity, activity - self.upper)
