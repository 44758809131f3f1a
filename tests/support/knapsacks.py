"""Small covering problems for the engine, with a relaxation and an enumeration that owe nothing to the product."""

import itertools
import math

import numpy as np
from scipy.optimize import linprog

from bnb import Problem, Relaxed, Row


def relax(cost):
    def relaxation(node):
        matrix = node.rows.matrix.toarray()
        a, b = np.vstack([matrix, -matrix]), np.append(node.rows.upper, -node.rows.lower)
        finite = np.isfinite(b)
        found = linprog(cost, a[finite], b[finite], bounds=np.column_stack([node.lower, node.upper]))
        if found.status == 2:
            return Relaxed(math.inf)
        return Relaxed(found.fun - 1e-9, found.x, found.lower.marginals + found.upper.marginals)

    return relaxation


def fussy(x):
    """Rejects about half of all points, with no pattern that a bound could use."""
    return bool(int(np.dot(x, np.arange(3, 3 + len(x)) ** 2)) % 7 > 2)


def covering(seed, *, integral=True, top=1, **changes):
    """Two one-of-three groups and four more variables that go up to `top`."""
    rng = np.random.default_rng(seed)
    cost = rng.integers(1, 12, 10) / 4 if integral else rng.uniform(-0.2, 3, 10)
    weights = rng.uniform(0, 1, (3, 10))
    parts = {
        "cost": cost,
        "lower": np.zeros(10),
        "upper": np.array([1] * 6 + [top] * 4),
        "integer": np.ones(10, dtype=bool),
        "relaxation": relax(cost),
        "check": fussy,
        "constraints": [Row(range(10), row, lower=0.38 * row.sum()) for row in weights],
        "groups": [[0, 1, 2], [3, 4, 5]],
    }
    return Problem(**parts | changes)


def enumerated(problem, check=fussy):
    points = np.array(list(itertools.product(*(range(int(top) + 1) for top in problem.upper))), dtype=float)
    for group in problem.groups:
        points = points[points[:, group].sum(axis=1) == 1]
    for row in problem.constraints:
        points = points[points[:, row.index] @ row.coefficients >= row.lower]
    return min((problem.cost @ x for x in points if check(x)), default=math.inf)
