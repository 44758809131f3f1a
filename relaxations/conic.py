"""A node's bound from a conic formulation of each binding case."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from bnb import Relaxed, Subproblem
from cases.arrays import Real
from relaxations.boxes import Boxes
from relaxations.distflow import Hull
from relaxations.program import Affine, Program
from relaxations.solvers import Solver, solve_certified

Formulation = Callable[[Program, Boxes, Affine], Hull]
"""States one case's physics in a program, given its boxes and the decision variables."""


def decision_variables(program: Program, node: Subproblem) -> Affine:
    """The program's first variables: the node's open decisions, under its rows."""
    x, rows = program.variables(node.lower, node.upper), node.rows
    activity = x.times(rows.matrix)
    equal = rows.lower == rows.upper
    program.zero((activity - np.where(equal, rows.lower, 0.0))[equal])
    program.nonnegative((activity - rows.lower)[~equal] + 1e-9)
    program.nonnegative((rows.upper - activity)[~equal] + 1e-9)
    return x


class ConicRelaxation:
    def __init__(
        self,
        cost: Real,
        boxes_at: Callable[[Real, Real], Sequence[Boxes]],
        formulation: Formulation,
        solvers: Sequence[Solver],
    ) -> None:
        self._cost, self._boxes_at, self._formulation, self._solvers = cost, boxes_at, formulation, solvers

    def __call__(self, node: Subproblem) -> Relaxed:
        cases = self._boxes_at(node.lower, node.upper)
        if any(boxes.empty for boxes in cases):
            return Relaxed(math.inf)
        program = Program()
        x = decision_variables(program, node)
        for boxes in cases:
            self._formulation(program, boxes, x)
        relaxed = solve_certified(program.compile(x * self._cost), self._solvers, node.clock)
        reduced = None
        if relaxed.reduced_costs is not None:
            reduced = np.zeros(len(x))
            reduced[x.row] = relaxed.reduced_costs[x.column]
        return Relaxed(relaxed.bound, None if relaxed.point is None else x.at(relaxed.point), reduced)
