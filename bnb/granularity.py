"""Bound rounding, for problems whose every cost is a multiple of one unit."""

import math
from typing import Any

import numpy as np

from bnb.problem import Problem

MAX_DENOMINATOR = 10_000
MAX_BELOW = 1e12
MAX_UNITS = 1e8
NOISE = 1e-6


def _fits(cost: float, denominator: Any) -> Any:
    """Whether the cost is a fraction with this denominator, but for rounding."""
    return abs(np.rint(cost * denominator) / denominator - cost) <= 4e-16 * cost


class Granularity:
    """`unit` is the largest number that divides every cost, or 0 if there is none worth using."""

    def __init__(self, problem: Problem) -> None:
        self.unit = 0.0
        if problem.cost[~problem.integer].any() or np.abs(problem.cost).max(initial=0) > 1e100:
            return
        denominators, above, below = np.arange(1.0, MAX_DENOMINATOR + 1), 0, 1
        for cost in set(np.abs(problem.cost).tolist()):
            if not _fits(cost, below):
                fitting = denominators[_fits(cost, denominators)]
                finer = math.lcm(below, int(fitting[0])) if fitting.size else math.inf
                if finer > MAX_BELOW:
                    return
                above, below = above * (int(finer) // below), int(finer)
            above = math.gcd(above, round(cost * below))
        unit = above / below
        largest = np.abs(problem.cost) @ np.maximum(np.abs(problem.lower), np.abs(problem.upper))
        if largest < MAX_UNITS * unit:
            self.unit = unit

    def round_up(self, bound: float) -> float:
        if not self.unit or not math.isfinite(bound):
            return bound
        return math.ceil(bound / self.unit - NOISE) * self.unit

    def dearest_below(self, cutoff: float) -> float:
        """A value that no cost strictly below `cutoff` exceeds."""
        return self.round_up(cutoff) - self.unit * (1 - NOISE) if self.unit else cutoff
