"""The search loop: lines 1 to 3, 23 and 24 of Figure 1 in Merkli et al. (2018)."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np

from bnb.arrays import Vector
from bnb.branching import RULES, BranchingRule
from bnb.clock import Clock, Stop
from bnb.node import Node
from bnb.plugins import Observer, Progress, Subproblem
from bnb.problem import Problem
from bnb.queues import QUEUES, Queue
from bnb.tree import Tree, relative_gap

Status = Literal["optimal", "infeasible", "limit", "interrupted"]
T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`selection` is a name or a function that makes an empty queue; `branching` is a name or a rule."""

    gap: float = 1e-4
    time_limit: float | None = None
    node_limit: int | None = None
    selection: str | Callable[[], Queue] = "plunging"
    branching: str | BranchingRule = "pseudocost"
    observers: Sequence[Observer] = ()


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """No accepted point costs less than `bound`, whatever the status. With no point, `objective` is infinite."""

    status: Status
    point: Vector | None
    objective: float
    bound: float
    gap: float
    nodes: int
    policy_cuts: int
    seconds: float


def solve(
    problem: Problem, settings: Settings | None = None, *, start: Iterable[Vector] = (), clock: Clock | None = None
) -> Outcome:
    """Search until the gap is closed, a limit is reached, or Ctrl-C is pressed.

    Points in `start` are checked like any other. Pass a `clock` to count time from an earlier moment, or to share it
    with a check. An exception in a plug-in reaches the caller.
    """
    settings = settings or Settings()
    clock = clock or Clock()
    if settings.time_limit is not None:
        clock.time_limit = min(clock.time_limit, settings.time_limit)
    search = Search(problem, settings, clock)
    with clock.catching_signals():
        try:
            search.begin(start)
            search.run()
        except Stop:
            search.update_bound()
        except KeyboardInterrupt:
            clock.interrupted = True  # It may have struck anywhere, so only the last recorded bound is trusted.
    return search.outcome()


def _named(kind: str, name: str, table: Mapping[str, T]) -> T:
    if name not in table:
        raise ValueError(f"unknown {kind} {name!r}: choose from {', '.join(table)}")
    return table[name]


class Search:
    def __init__(self, problem: Problem, settings: Settings, clock: Clock) -> None:
        selection, rule = settings.selection, settings.branching
        self.settings, self.clock = settings, clock
        self.queue = (_named("node selection", selection, QUEUES) if isinstance(selection, str) else selection)()
        rule = _named("branching rule", rule, RULES)() if isinstance(rule, str) else rule
        self.tree = Tree(problem, rule, settings.gap, clock, self.notify)
        self.bound = math.fsum(np.minimum(problem.cost * problem.lower, problem.cost * problem.upper))
        self.queue.push([Node(self.bound)])

    def begin(self, start: Iterable[Vector]) -> None:
        tree, problem = self.tree, self.tree.problem
        for point in start:
            tree.pool.add(tree.incumbent.offer(point).cuts)
        if not self.finished():
            tree.run_heuristics(Subproblem(problem.lower.copy(), problem.upper.copy(), problem.rows, self.clock), None)

    def run(self) -> None:
        while not self.finished():
            self.clock.check()
            self.step()
            self.update_bound()
            self.notify()

    def step(self) -> None:
        """Process one node. If time runs out within it, it goes back with what has been proved about it."""
        node = self.queue.pop(self.tree.incumbent.cost)
        try:
            self.queue.push(self.tree.process(node))
        except Stop:
            self.queue.push([node._replace(bound=self.tree.node_bound)])
            raise

    def finished(self) -> bool:
        limit = self.settings.node_limit
        out_of_nodes = limit is not None and self.tree.nodes >= limit
        return not self.queue or out_of_nodes or self.progress().gap <= self.settings.gap

    def update_bound(self) -> None:
        self.bound = max(self.bound, min(self.queue.bound(), self.tree.closed_bound, self.tree.incumbent.cost))

    def progress(self) -> Progress:
        objective = self.tree.incumbent.cost
        bound = min(self.bound, objective)
        gap = relative_gap(objective, bound)
        return Progress(objective, bound, gap, self.tree.nodes, len(self.queue), self.clock.elapsed)

    def notify(self) -> None:
        for observer in self.settings.observers:
            observer(self.progress())

    def outcome(self) -> Outcome:
        now = self.progress()
        status: Status = "interrupted" if self.clock.interrupted else "limit"
        if now.gap <= self.settings.gap and now.objective < math.inf:
            status = "optimal"
        elif now.bound == math.inf:
            status = "infeasible"
        return Outcome(
            status=status,
            point=self.tree.incumbent.point,
            objective=now.objective,
            bound=now.bound,
            gap=now.gap,
            nodes=now.nodes,
            policy_cuts=self.tree.policy_cuts,
            seconds=now.seconds,
        )
