"""The search loop: lines 1 to 3, 23 and 24 of Figure 1 in Merkli et al. (2018)."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeVar

import numpy as np

from bnb.arrays import Vector
from bnb.branching import RULES, BranchingRule
from bnb.clock import Clock, Stop
from bnb.gap import relative_gap
from bnb.node import BOUND, Fields, Node
from bnb.plugins import Observer, Progress
from bnb.problem import Problem
from bnb.queues import QUEUES, Queue
from bnb.state import State
from bnb.tree import Tree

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


def _named(kind: str, name: str, table: Mapping[str, T]) -> T:
    if name not in table:
        raise ValueError(f"unknown {kind} {name!r}: choose from {', '.join(table)}")
    return table[name]


class Search:
    def __init__(self, problem: Problem, settings: Settings, clock: Clock) -> None:
        selection, rule = settings.selection, settings.branching
        self.settings, self.clock = settings, clock
        self._new_queue = _named("node selection", selection, QUEUES) if isinstance(selection, str) else selection
        rule = _named("branching rule", rule, RULES)() if isinstance(rule, str) else rule
        self.tree = Tree(problem, rule, settings.gap, clock, self.notify)
        self.root = Node(math.fsum(np.minimum(problem.cost * problem.lower, problem.cost * problem.upper)))
        self.lent: dict[object, Node] = {}
        """Nodes that are with a worker. They count as open until its answer arrives."""
        self.listeners: list[Callable[[], None]] = [self.notify] if settings.observers else []
        """Called after each step."""
        self._process = self.tree.process if isinstance(selection, str) else self._process_by_name
        self._node_limit = sys.maxsize if settings.node_limit is None else settings.node_limit
        self.restart([self.root])

    def restart(self, nodes: Iterable[Node]) -> None:
        self.queue = self._new_queue()
        for node in nodes:
            self.queue.push([node])
        self.bound, self.tree.closed_bound = self.root.bound, math.inf
        self._least_open = self.queue.bound()

    def begin(self, start: Iterable[Vector]) -> None:
        tree = self.tree
        for point in start:
            tree.pool.add(tree.incumbent.offer(point).cuts)
        if not tree.nodes and not self.finished():
            tree.run_heuristics(tree.root(), None)

    def run(self) -> None:
        for _ in self.steps():
            pass

    def steps(self) -> Iterator[None]:
        """One node at each turn. If time runs out within it, it goes back with what has been proved about it."""
        tree, queue, clock, process = self.tree, self.queue, self.clock, self._process
        outer = clock.may_abandon
        while not self.finished():
            clock.check()
            node = queue.pop(tree.incumbent.cost)
            tree.node_bound = node[BOUND]
            try:
                try:
                    clock.may_abandon = True
                    children = process(node)
                finally:
                    clock.may_abandon = outer
            except Stop:
                queue.push([Node._make(node)._replace(bound=tree.node_bound)])
                raise
            queue.push(children)
            self._least_open = queue.bound()
            if self._least_open > self.bound:
                self.update_bound()
            for listener in self.listeners:
                listener()
            yield

    def finished(self) -> bool:
        tree = self.tree
        return tree.nodes >= self._node_limit or self.bound >= tree.incumbent.enough or self._least_open == math.inf

    def _process_by_name(self, node: Fields) -> list[Fields]:
        return [Node._make(child) for child in self.tree.process(node)]

    def update_bound(self) -> None:
        self._least_open = min([self.queue.bound(), *(node.bound for node in self.lent.values())])
        self.bound = max(self.bound, min(self._least_open, self.tree.closed_bound, self.tree.incumbent.cost))

    def progress(self) -> Progress:
        objective = self.tree.incumbent.cost
        bound, open_nodes = min(self.bound, objective), len(self.queue) + len(self.lent)
        gap, latest = relative_gap(objective, bound), (self.tree.node_depth, self.tree.node_bound)
        return Progress(objective, bound, gap, self.tree.nodes, open_nodes, self.clock.elapsed, *latest)

    def notify(self) -> None:
        if self.settings.observers:
            now = self.progress()
            for observer in self.settings.observers:
                observer(now)

    def state(self, nodes: Sequence[Node] | None = None, cuts_from: int = 0) -> State:
        tree = self.tree
        return State(
            nodes=[*map(Node._make, self.queue), *self.lent.values()] if nodes is None else nodes,
            cuts=tree.pool.cuts[cuts_from:],
            point=tree.incumbent.point,
            cost=tree.incumbent.cost,
            closed_bound=tree.closed_bound,
            processed=tree.nodes,
            policy_cuts=tree.policy_cuts,
            pseudocosts=tree.pseudocosts.table,
            memory=tree.problem.memory.save() if tree.problem.memory else None,
        )

    def absorb(self, state: State, *, checked: bool = False) -> None:
        """Take over what was learned elsewhere, all but the nodes. Its point faces the check here, unless `checked`."""
        tree = self.tree
        if (point := state.point) is not None and state.cost < tree.incumbent.cost:
            if checked:
                tree.incumbent.keep(point, state.cost)
            else:
                self.clock.abandonable(lambda: tree.incumbent.offer(point))
            if relative_gap(tree.incumbent.cost, state.cost) > 1e-7:
                raise RuntimeError("the check now rejects a point that it accepted before, so earlier pruning is void")
        # Only now, since what it has learned may exclude all that is no cheaper than the point.
        if tree.problem.memory:
            self.clock.abandonable(partial(tree.problem.memory.load, state.memory))
        tree.pool.add(state.cuts, active=False)
        tree.pseudocosts.merge(state.pseudocosts)

    def resume(self, state: State) -> None:
        """Nodes that were closed within a wider gap are gone, so a narrower one searches again, with the same cuts."""
        self.absorb(state)
        reopen = state.closed_bound < state.cost and relative_gap(state.cost, state.closed_bound) > self.settings.gap
        self.restart([self.root] if reopen else state.nodes)
        self.tree.closed_bound = math.inf if reopen else state.closed_bound
        self.tree.nodes, self.tree.policy_cuts = state.processed, state.policy_cuts
        self.update_bound()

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
