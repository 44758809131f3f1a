"""A branch-and-bound engine with lazy checks. It knows nothing about power."""

from bnb.branching import Branch, Brancher, MostFractional, Pseudocost
from bnb.clock import Clock
from bnb.driver import solve
from bnb.plugins import Progress, Relaxed, Subproblem, Verdict
from bnb.problem import Problem
from bnb.queues import BestBound, DepthFirst, Plunging
from bnb.rows import Row
from bnb.search import Outcome, Settings

__all__ = [
    "BestBound",
    "Branch",
    "Brancher",
    "Clock",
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
]
