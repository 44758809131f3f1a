"""Tightening that goes on beside the search, for meshed grids.

In the hull, a small fraction of a strong variant can carry a whole corridor's flow. Narrow boxes prevent that, and
narrower boxes prove narrower ones still. So each loop corridor's u, P and Q are minimised and maximised, over and over,
among the plans that are cheaper than the incumbent. The result holds in the whole tree.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from bnb import Subproblem
from bnb.conic.solvers import Bounder
from cases.arrays import Real
from cases.study import Case
from relaxations.active import ActiveCases
from relaxations.angles import narrow_by_angles
from relaxations.boxes import Boxes
from relaxations.corridors import P, Q, U
from relaxations.distflow import distflow
from relaxations.hull import any_plan
from relaxations.program import Program

RAMP = 25
MOST_PER_NODE = 8.0
"""After n nodes, each node earns min(n / RAMP, MOST_PER_NODE) programs, so that a short search pays little."""
COARSE_VISITS = 3
"""How often a corridor is bounded as a whole, before each variant is bounded by itself."""


class Deepening:
    """A propagator that narrows the root boxes, and never the node."""

    def __init__(
        self, active: ActiveCases, cost: Real, dearest: Callable[[float], float], bounder: Bounder, seed: int
    ) -> None:
        self._active, self._cost, self._dearest, self._bounder = active, cost, dearest, bounder
        self._seed: int | None = seed
        self._visits: dict[Case, Real] = {}
        self._nodes, self._credit = 0, 0.0

    @cached_property
    def _random(self) -> "np.random.Generator":
        return np.random.default_rng(self._seed)

    def __call__(self, node: Subproblem) -> bool:
        if not self._nodes and node.depth:
            self._seed = None  # This is a worker, which should not repeat another's corridors.
        self._nodes += 1
        self._credit += min(self._nodes / RAMP, MOST_PER_NODE)
        while self._credit >= 1 and node.incumbent is not None and (turn := self._next()):
            self._credit -= self._visit(*turn, self._dearest(node.cutoff))
            self._active.forget()
        self._credit = min(self._credit, 1.0)
        return True

    def _counts(self, case: Case) -> Real:
        if case not in self._visits:
            grid = self._active.model(case).boxes.grid
            self._visits[case] = np.where(np.isin(np.arange(len(grid)), grid.forest.loops.col), 0.0, np.inf)
        return self._visits[case]

    def _next(self) -> tuple[Case, int] | None:
        """One of the corridors that have had the fewest visits."""
        counts = [
            (self._counts(case), case) for case in self._active.binding if not self._active.model(case).boxes.empty
        ]
        visits, case = min(counts, key=lambda entry: entry[0].min(initial=np.inf), default=(np.zeros(0), Case(0)))
        if visits.min(initial=np.inf) == np.inf:
            return None
        return case, int(self._random.choice(np.flatnonzero(visits == visits.min())))

    def _visit(self, case: Case, edge: int, ceiling: float) -> int:
        """Returns the number of programs solved."""
        boxes, solved = self._active.model(case).boxes, 1
        for chosen in self._parts(boxes, edge, self._visits[case][edge] < COARSE_VISITS):
            program = Program()
            x = any_plan(program, boxes)
            program.nonnegative(ceiling - (x * self._cost).sum())
            hull = distflow(program, boxes.without((boxes.grid.corridor == edge) & ~chosen), x)
            wanted = [
                (part, sign) for part in (U, P, Q) if np.ptp(boxes.box[chosen, part]) > 1e-5 for sign in (1.0, -1.0)
            ]
            programs = [program.compile(hull.by_corridor(hull.w[part])[[edge]] * sign) for part, sign in wanted]
            for (part, sign), bound in zip(wanted, list(self._bounder(programs)), strict=True):
                side = int(sign < 0)
                boxes.box[chosen, part, side] = sign * np.maximum(
                    sign * boxes.box[chosen, part, side], min(bound, 1e30)
                )
            solved += len(programs)
        self._visits[case][edge] += 1
        _settle(boxes)
        return solved

    def _parts(self, boxes: Boxes, edge: int, coarse: bool) -> Iterator[np.ndarray]:
        own = boxes.alive & (boxes.grid.corridor == edge)
        return iter([own] if coarse else [np.arange(len(own)) == k for k in np.flatnonzero(own)])

    def save(self) -> list[dict[str, Any]]:
        return [
            {
                "case": case,
                "visits": visits.clip(None, 1e9).tolist(),
                "box": boxes.box.tolist(),
                "alive": (boxes.alive & (not boxes.empty)).tolist(),
            }
            for case, visits in self._visits.items()
            if (visits[np.isfinite(visits)] > 0).any() and (boxes := self._active.model(case).boxes)
        ]

    def load(self, saved: list[dict[str, Any]]) -> None:
        for entry in saved:
            case, box = Case(*entry["case"]), np.array(entry["box"])
            boxes, visits = self._active.model(case).boxes, self._counts(case)
            if (np.array(entry["visits"]) > visits).any():
                np.maximum(visits, entry["visits"], out=visits)
                boxes.box[..., 0], boxes.box[..., 1] = (
                    np.maximum(boxes.box[..., 0], box[..., 0]),
                    np.minimum(boxes.box[..., 1], box[..., 1]),
                )
                boxes.alive &= entry["alive"]
                _settle(boxes)
                self._active.forget()


def _settle(boxes: Boxes) -> None:
    boxes.alive &= (boxes.box[..., 0] <= boxes.box[..., 1]).all(axis=1)
    boxes.box[~boxes.alive] = [[1.0, 1.0], [0.0, 0.0], [0.0, 0.0], [0.0, 0.0]]
    if boxes.narrow(1):
        narrow_by_angles(boxes)
        boxes.narrow(2)
