"""When the local search runs, and from where."""

from collections.abc import Iterator

from bnb import Subproblem
from cases.arrays import Real
from cases.study import Plan
from policies.judge import Judge
from policies.local_search import LocalSearch
from relaxations.decisions import Decisions

FIRST_EFFORT = 100_000
EFFORT_PER_NODE = 1500
"""Effort is counted in power flows times buses, so that seeded runs repeat exactly."""
MAX_ROUNDS = 200


class Planner:
    """A greedy plan before the root; then repairs of the relaxation's points, and local search, at a steady share."""

    def __init__(self, judge: Judge, decisions: Decisions, prices: Real, seed: int) -> None:
        self._judge, self._decisions = judge, decisions
        self._search = LocalSearch(judge, prices, seed)
        self._buses = len(judge.study.network.buses) + 30
        self._credit = 0.0
        self._turn = 0

    def __call__(self, node: Subproblem, point: Real | None) -> Iterator[Real]:
        judge, search, options = self._judge, self._search, self._decisions.options
        if point is None:
            yield from self._first(node)
            return
        if node.depth == 0:
            search.allowed = node.upper[:options] > 0
            self._credit += FIRST_EFFORT
        self._credit += EFFORT_PER_NODE
        if self._credit <= 0:
            return
        spent, self._turn = judge.flows, self._turn + 1
        if self._turn % 2 or node.incumbent is None:
            yield from self._completed(node, search.rounded(point[:options]))
        else:
            for plan in search.improve(self._decisions.plan(node.incumbent), FIRST_EFFORT // self._buses):
                yield from self._completed(node, plan)
        self._credit -= (judge.flows - spent + 50) * self._buses

    def _first(self, node: Subproblem) -> Iterator[Real]:
        judge, search, nothing = self._judge, self._search, self._judge.study.nothing()
        if judge.policy.screen_rejects:
            judge.passes(nothing)  # Finds the first binding case without asking for cuts.
        if not judge.binding:
            yield self._decisions.point(nothing)
        if node.incumbent is None and judge.binding and (plan := search.greedy()) is not None:
            yield from self._completed(node, plan)

    def _completed(self, node: Subproblem, plan: Plan | None) -> Iterator[Real]:
        """Repair, prune and propose, again whenever the plan brings a new binding case to light."""
        judge, search = self._judge, self._search
        for _ in range(MAX_ROUNDS):
            if plan is None or (plan := search.repair(plan, search.allowed)) is None:
                return
            plan, known = search.prune(plan), len(judge.binding)
            if (
                node.incumbent is not None
                and plan @ search.prices >= self._decisions.plan(node.incumbent) @ search.prices
            ):
                return
            if not judge.policy.screen_rejects or judge.passes(plan):
                yield self._decisions.point(plan)
            if len(judge.binding) == known:
                return
