"""A sparse matrix that only multiplies. Importing SciPy's takes longer than a small study takes to solve."""

from typing import NamedTuple

import numpy as np

from bnb.arrays import Index, Vector


class Sparse(NamedTuple):
    """Entries under SciPy's names for them."""

    row: Index
    col: Index
    data: Vector
    shape: tuple[int, int]

    def __matmul__(self, x: Vector) -> Vector:
        if x.ndim == 1:
            return np.bincount(self.row, self.data * x[self.col], self.shape[0]).astype(float, copy=False)
        return np.array([self @ column for column in x.T]).reshape(-1, self.shape[0]).T

    def __abs__(self) -> "Sparse":
        return self._replace(data=np.abs(self.data))

    @property
    def nnz(self) -> int:
        return len(self.data)

    @property
    def T(self) -> "Sparse":
        return Sparse(self.col, self.row, self.data, (self.shape[1], self.shape[0]))

    def tocoo(self) -> "Sparse":
        return self

    def rows(self, wanted: Index) -> "Sparse":
        """These rows alone, each named once."""
        place = np.full(self.shape[0], -1)
        place[wanted] = np.arange(len(wanted))
        kept = place[self.row] >= 0
        return Sparse(place[self.row[kept]], self.col[kept], self.data[kept], (len(wanted), self.shape[1]))
