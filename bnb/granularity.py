"""Bound rounding, for problems whose every cost is a multiple of one unit."""

import math
from fractions import Fraction

import numpy as np

from bnb.problem import Problem

MAX_DENOMINATOR = 10_000
MAX_UNITS = 1e8
NOISE = 1e-6


class Granularity:
    """`unit` is the largest number that divides every cost, or 0 if there is none worth using."""

    def __init__(self, problem: Problem) -> None:
        self.unit = 0.0
        if problem.cost[~problem.integer].any():
            return
        unit = Fraction(0)
        for cost in set(np.abs(problem.cost).tolist()):
            exact = Fraction(cost).limit_denominator(MAX_DENOMINATOR)
            if abs(float(exact) - cost) > 4e-16 * cost:
                return
            common = math.gcd(unit.numerator * exact.denominator, exact.numerator * unit.denominator)
            unit = Fraction(common, unit.denominator * exact.denominator)
        largest = np.abs(problem.cost) @ np.maximum(np.abs(problem.lower), np.abs(problem.upper))
        if largest < MAX_UNITS * unit:
            self.unit = float(unit)

    def round_up(self, bound: float) -> float:
        if not self.unit or math.isinf(bound):
            return bound
        return math.ceil(bound / self.unit - NOISE) * self.unit

    def dearest_below(self, cutoff: float) -> float:
        """A value that no cost strictly below `cutoff` exceeds."""
        return self.round_up(cutoff) - self.unit * (1 - NOISE) if self.unit else cutoff
