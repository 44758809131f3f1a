"""When the local search runs, and from where."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bnb import Subproblem
from bnb.plugins import Relaxation
from cases.arrays import Real
from cases.study import Plan
from policies.judge import Judge
from policies.local_search import LocalSearch, is_large
from relaxations.decisions import Decisions

FIRST_EFFORT = 100_000
EFFORT_PER_NODE = 1500
"""Effort is counted in power flows times buses, so that seeded runs repeat exactly."""
MAX_ROUNDS = 200


def ranking(judge: Judge, decisions: Decisions, prices: Real) -> Callable[[Real], Real]:
    """For a stack of points: plans that work in the binding cases by cost, and after them the rest by their miss."""

    def score(points: Real) -> Real:
        plans = points[:, : decisions.options] > 0.5
        miss = judge.shortfall(plans)
        return np.where(miss > 0, (np.abs(prices).sum() + 1) * (1 + miss), plans @ prices)

    return score


class Planner:
    """A greedy plan before the root; then repairs of the relaxation's points, and local search, at a steady share."""

    def __init__(self, judge: Judge, decisions: Decisions, prices: Real, seed: int, relaxation: Relaxation) -> None:
        self._relaxation = relaxation
        self._judge, self._decisions = judge, decisions
        self._search = LocalSearch(judge, prices, seed)
        self._buses = len(judge.study.network.buses) + 30
        self._credit = 0.0
        self._turn = 0
        self.in_tree = True
        self._settled = np.zeros(decisions.options, dtype=bool)
        """Options that the relaxation has decided, and that pruning leaves alone in a large study."""
        self._large = is_large(judge.study)
        """If so, the relaxation says which options to try."""

    def __call__(self, node: Subproblem, point: Real | None) -> Iterator[Real]:
        judge, search, options = self._judge, self._search, self._decisions.options
        if point is None:
            yield from self._first(node)
            return
        if node.depth == 0:
            search.allowed, self._credit, self._turn = node.upper[:options] > 0, FIRST_EFFORT, 0
        if self._large:
            self._settled = search.with_rivals(point[:options] > 1 - 1e-6)
            search.allowed = search.with_rivals(point[:options] > 1e-6) & (node.upper[:options] > 0)
        self._credit += EFFORT_PER_NODE
        if self._credit <= 0 or not self.in_tree:
            return
        spent, self._turn = judge.flows, self._turn + 1
        if self._turn % 2 or self._large or node.incumbent is None:
            yield from self._completed(node, search.rounded(self._dive(node, point)[:options], up=self._large))
        else:
            for plan in search.improve(self._decisions.plan(node.incumbent), FIRST_EFFORT // self._buses):
                yield from self._completed(node, plan)
        self._credit -= (judge.flows - spent + 50) * self._buses

    def _dive(self, node: Subproblem, point: Real) -> Real:
        """In a large study: build the options with most weight, a few at a time, and let the relaxation adapt."""
        options, dive = self._decisions.options, replace(node, lower=node.lower.copy(), depth=node.depth + 1)
        while self._large and (open_ := np.flatnonzero(np.abs(point[:options] - 0.5) < 0.4999)).size:
            self._credit -= 200 * self._buses
            chosen = np.zeros(options)
            chosen[open_[np.argsort(-point[open_], kind="stable")[: 1 + len(open_) // 8]]] = 1
            dive.lower[:options] = np.maximum(dive.lower[:options], self._search.rounded(chosen))
            if (found := self._relaxation(dive).point) is None:
                break
            point = found
        return point

    def _first(self, node: Subproblem) -> Iterator[Real]:
        judge, search, nothing = self._judge, self._search, self._judge.study.nothing()
        if judge.policy.screen_rejects:
            judge.passes(nothing)  # Finds the first binding case without asking for cuts.
        if not judge.binding:
            yield self._decisions.point(nothing)
        if node.incumbent is None and judge.binding and not self._large and (plan := search.greedy()) is not None:
            yield from self._completed(node, plan)

    def _completed(self, node: Subproblem, plan: Plan | None) -> Iterator[Real]:
        """Repair, prune and propose, again whenever the plan brings a new binding case to light."""
        judge, search = self._judge, self._search
        for _ in range(MAX_ROUNDS):
            if plan is None or (plan := search.repair(plan, search.allowed)) is None:
                return
            plan, known = search.prune(plan, ~self._settled), len(judge.binding)
            if (
                node.incumbent is not None
                and plan @ search.prices >= self._decisions.plan(node.incumbent) @ search.prices
            ):
                return
            if not judge.policy.screen_rejects or judge.passes(plan):
                yield self._decisions.point(plan)
            if len(judge.binding) == known or self._large:
                return
