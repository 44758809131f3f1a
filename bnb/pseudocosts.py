"""What branching on each variable has gained so far."""

import math
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from bnb.arrays import Vector
from bnb.node import Origin

if TYPE_CHECKING:
    from bnb.branching import Branch


class Pseudocosts:
    """The mean rise of the bound per unit of distance, for each variable and side."""

    def __init__(self, columns: int) -> None:
        self._columns = columns
        self._sums: list[dict[int, list[float]]] = [defaultdict([0.0, 0.0].copy) for _ in range(2)]
        """By side and variable, the total gain and the observations. One more variable stands for all of them."""

    def learn(self, origin: Origin, bound: float) -> None:
        key, side, distance, parent_bound = origin
        if math.isfinite(rise := bound - parent_bound) and distance > 1e-4:
            sums, gain = self._sums[side], rise / distance if rise > 0.0 else 0.0
            own, overall = sums[key], sums[self._columns]
            own[0] += gain
            own[1] += 1.0
            overall[0] += gain
            overall[1] += 1.0

    def observations(self, key: int) -> float:
        """On the side that has fewer."""
        return min(self._sums[0][key][1], self._sums[1][key][1])

    def gain(self, branch: "Branch", side: int) -> float:
        total, count = self._sums[side][branch.key]
        if not count:
            total, count = self._sums[side][self._columns]
        return (total + 1e-9) / max(count, 1.0) * branch.distance(side)

    @property
    def table(self) -> Vector:
        """The totals, then the observations, by variable and side."""
        table = np.zeros((2, self._columns + 1, 2))
        for side, sums in enumerate(self._sums):
            table[:, list(sums), side] = np.reshape(list(sums.values()), (-1, 2)).T
        return table

    @property
    def total(self) -> Vector:
        return self.table[0]

    @property
    def count(self) -> Vector:
        return self.table[1]

    def merge(self, table: Vector) -> None:
        """Take the entries of another table that rest on more observations."""
        for key, side in np.argwhere(table[1] > self.count).tolist():
            self._sums[side][key] = table[:, key, side].tolist()
