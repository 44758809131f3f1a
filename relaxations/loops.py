"""Optimisation-based tightening: a sweep cannot tell how flow divides round a loop, so each flow is bounded in turn."""

import itertools

import numpy as np

from bnb import Clock
from bnb.conic.solvers import Bounder
from relaxations.adjoint import Targets, lower_bounds
from relaxations.angles import narrow_by_angles
from relaxations.boxes import Boxes
from relaxations.corridors import P, Q, U
from relaxations.distflow import distflow
from relaxations.hull import any_plan
from relaxations.program import Affine, Program, aimed_at
from relaxations.reference import Reference

MAX_ROUNDS = 12
BATCH_CELLS = 400_000
PAD = 1e-11


def _width(boxes: Boxes) -> float:
    return float(np.log(np.ptp(boxes.box[boxes.alive][:, [P, Q]], axis=2) + 1e-6).sum())


def _fed_by_loops(boxes: Boxes) -> np.ndarray:
    """The corridors on loops, and those that feed them."""
    grid = boxes.grid
    wanted = np.zeros(len(grid), dtype=bool)
    wanted[grid.forest.loops.col] = True
    feeding = np.isin(grid.child, grid.parent[wanted])
    return np.flatnonzero(wanted | feeding)


def tighten_by_duality(boxes: Boxes, reference: Reference, clock: Clock) -> None:
    """Bound u, P and Q of every loop corridor by a Lagrangian dual at the adjoint multipliers, while that helps."""
    grid, edges = boxes.grid, _fed_by_loops(boxes)
    wanted = np.array([(edge, part, sign) for edge in edges for part in (U, P, Q) for sign in (1, -1)])
    batch = max(BATCH_CELLS // len(boxes.alive), 1)
    for _ in range(MAX_ROUNDS):
        before = _width(boxes)
        narrow_by_angles(boxes)
        if not boxes.narrow(1):
            return
        for start in range(0, len(wanted), batch):
            clock.check()
            edge, part, sign = wanted[start : start + batch].T
            row, k = np.nonzero((grid.corridor == edge[:, None]) & boxes.alive)
            targets = Targets.blank(boxes, len(edge))
            targets.form[row, k, part[row]] = sign[row]
            g, constant = lower_bounds(reference, boxes, targets)
            least = grid.least(np.where(boxes.alive, g, np.inf))
            bound = (constant + least.sum(axis=1))[row] + g[row, k] - least[row, edge[row]]
            bound -= PAD * (1 + np.abs(least).sum(axis=1)[row])
            side = (sign[row] < 0).astype(int)
            boxes.box[k, part[row], side] = sign[row] * np.fmax(sign[row] * boxes.box[k, part[row], side], bound)
            boxes.alive &= (boxes.box[..., 0] <= boxes.box[..., 1]).all(axis=1)
            if not boxes.narrow(2):
                return
        if _width(boxes) > before - 0.1 * len(edges):
            return


def tighten_by_solving(boxes: Boxes, bounder: Bounder) -> None:
    """Minimise and maximise each chord's P and Q over the cone relaxation. Sweeps carry the result round the loop."""
    grid, program = boxes.grid, Program()
    hull = distflow(program, boxes, any_plan(program, boxes))
    wanted = list(itertools.product(range(grid.forest.tree, len(grid)), (P, Q), (1.0, -1.0)))
    data = program.compile(Affine.of([]))
    bounds = bounder([aimed_at(data, hull.by_corridor(hull.w[part])[[edge]] * sign) for edge, part, sign in wanted])
    for (edge, part, sign), bound in zip(wanted, bounds, strict=True):
        side = boxes.box[slice(*grid.first[edge : edge + 2]), part, int(sign < 0)]
        side[:] = sign * np.maximum(sign * side, min(bound, 1e30))
    boxes.alive &= (boxes.box[..., 0] <= boxes.box[..., 1]).all(axis=1)
    boxes.narrow(3)
