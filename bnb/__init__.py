"""A branch-and-bound engine with lazy checks. It knows nothing about power."""

import importlib
from typing import TYPE_CHECKING, Any

from bnb.branching import Branch, Brancher, MostFractional, Pseudocost
from bnb.clock import Clock
from bnb.cross_entropy import CrossEntropy
from bnb.driver import solve
from bnb.plugins import Progress, Relaxed, Subproblem, Verdict
from bnb.problem import Problem
from bnb.queues import BestBound, DepthFirst, Plunging
from bnb.rows import Row
from bnb.search import Outcome, Settings

if TYPE_CHECKING:
    from bnb.conic.cvxpy_solver import CvxpySolver, solve_cvxpy

__all__ = [
    "BestBound",
    "Branch",
    "Brancher",
    "Clock",
    "CrossEntropy",
    "CvxpySolver",
    "DepthFirst",
    "MostFractional",
    "Outcome",
    "Plunging",
    "Problem",
    "Progress",
    "Pseudocost",
    "Relaxed",
    "Row",
    "Settings",
    "Subproblem",
    "Verdict",
    "solve",
    "solve_cvxpy",
]


def __getattr__(name: str) -> Any:
    """cvxpy takes most of a second to import, so only its users wait for it."""
    if name in ("CvxpySolver", "solve_cvxpy"):
        return getattr(importlib.import_module("bnb.conic.cvxpy_solver"), name)
    raise AttributeError(f"module 'bnb' has no attribute {name!r}")
