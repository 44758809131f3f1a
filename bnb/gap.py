"""The relative gap between a cost and a bound, and the bound that closes it."""

import math

SMALLEST = 1e-12
ROUNDING = 1e-14


def relative_gap(objective: float, bound: float) -> float:
    """(objective - bound) / |objective|, or 0 where the two differ by rounding alone."""
    if math.isinf(objective):
        return math.inf
    gap = (objective - bound) / max(abs(objective), SMALLEST)
    return gap if gap > ROUNDING else 0.0


def least_within(gap: float, objective: float) -> float:
    """The least bound whose `relative_gap` to a finite objective is at most `gap`, found by bisection."""
    low, high = objective - 2 * max(gap, ROUNDING) * max(abs(objective), SMALLEST), objective
    while low < (middle := low / 2 + high / 2) < high:
        low, high = (low, middle) if relative_gap(objective, middle) <= gap else (middle, high)
    return low if low == -math.inf else high
