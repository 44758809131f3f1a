"""A problem with no grid in it: the cheapest sensors that observe every direction, and survive a lazy check."""

import cvxpy as cp
import numpy as np

import bnb

rng = np.random.default_rng(1)
directions, prices = rng.normal(size=(10, 3)), rng.integers(1, 9, 10)
chosen = cp.Variable(10, boolean=True)
information = sum(chosen[i] * np.outer(row, row) for i, row in enumerate(directions))
problem = cp.Problem(cp.Minimize(prices @ chosen), [information >> 0.2 * np.eye(3)])

problem.solve(solver=bnb.CvxpySolver())
print(f"without the check: {problem.status}, cost {problem.value:.0f}")


def no_neighbours() -> bool:
    """Any code will do. It sees each candidate in the variables' values."""
    picked = chosen.value > 0.5
    return not (picked[1:] & picked[:-1]).any()


report = bnb.solve_cvxpy(problem, no_neighbours)
print(f"with the check: {report.status}, cost {problem.value:.0f}, certified {report.certified}")
