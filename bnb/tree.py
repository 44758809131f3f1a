"""The work at one node: lines 4 to 22 of Figure 1 in Merkli et al. (2018)."""

import math
from collections.abc import Callable

import numpy as np

from bnb.arrays import Vector, clip
from bnb.branching import UNPROVED, Brancher, BranchingRule
from bnb.clock import Clock
from bnb.granularity import Granularity
from bnb.incumbent import Incumbent
from bnb.node import Change, Fields, Node, Unpacker, change_since
from bnb.plugins import Relaxed, Subproblem, Verdict
from bnb.pool import VIOLATED, CutPool
from bnb.problem import INTEGRALITY, Problem
from bnb.propagation import fix_by_reduced_costs
from bnb.pseudocosts import Pseudocosts

ROOT_CUT_ROUNDS = 30
ROOT_PASSES = 8
MAX_RESOLVES = 50


Solved = tuple[Relaxed, Vector | None]
"""An answer, and its point within the node's box."""


def _within(sub: Subproblem, point: Vector | None) -> Vector | None:
    if point is None:
        return None
    point = clip(point, sub.lower, sub.upper)
    return None if point.size and math.isnan(point[point.argmax()]) else point


class Tree:
    """What all nodes share: the incumbent, the cuts, the pseudocosts and the bound on everything closed."""

    def __init__(
        self, problem: Problem, rule: BranchingRule, gap: float, clock: Clock, on_incumbent: Callable[[], None]
    ) -> None:
        self.problem, self.rule, self.gap, self.clock = problem, rule, gap, clock
        self.incumbent = Incumbent(problem, on_incumbent, gap)
        self.pool = CutPool(problem.rows)
        self.pseudocosts = Pseudocosts(len(problem.cost))
        self.granularity = Granularity(problem)
        self.nodes = 0
        self.policy_cuts = 0
        self.closed_bound = math.inf
        """The least bound of the nodes that were closed within the gap, or that nothing could decide."""
        self.node_depth = 0
        self.node_bound = -math.inf
        """What has been proved so far about the node in hand."""
        self._rows = problem.narrow_by_rows
        self._unpacker = Unpacker(problem.lower, problem.upper)
        narrows = problem.rows or problem.propagators or (problem.lower > problem.upper).any()
        self._propagates = bool(narrows or problem.cost.any())
        self._tightens = bool(narrows or problem.separators or problem.heuristics)
        self._dear, self._cheap = np.maximum(problem.cost, 0), np.minimum(problem.cost, 0)
        self._rejected: set[bytes] = set()
        self._fractional: int | None = None
        self._free: int | None = None

    def process(self, node: Fields) -> list[Fields]:
        """Close the node, or return its children."""
        self.node_bound, depth, path, origin, hint, last = node
        self.node_depth, best = depth, self.incumbent
        if self.node_bound >= best.enough:
            return self._give_up()
        self.nodes += 1
        lower, upper = self._unpacker.box(path := path + (last,))  # noqa: RUF005 (quicker)
        sub = Subproblem(lower, upper, self.pool.rows, self.clock, depth, best.point, best.cost, hint, self.gap)
        if self._propagates and not self._propagate(sub):
            return []
        if (decided := self._all_fixed(sub)) and self._close_as_leaf(sub):
            return []
        relaxed, point = self._solve(sub)
        if origin is not None:
            self.pseudocosts.learn(origin, sub.cutoff if relaxed.bound > sub.cutoff else relaxed.bound)
        if self.node_bound >= best.enough:
            return self._give_up()
        tightens = self._tightens or decided or self.pool.cuts or relaxed.reduced_costs is not None
        if tightens or point is None or self._is_integral(point):
            return self._tighten_and_branch(sub, (relaxed, point), path, decided)
        return self._branch(sub, relaxed, point, path)

    def _tighten_and_branch(
        self, sub: Subproblem, solved: Solved, path: tuple[Change, ...], decided: bool
    ) -> list[Fields]:
        """Cuts, heuristics and reduced costs come first. The children inherit whatever has narrowed the box."""
        if (standing := self._strengthened(sub, *solved)) is None:
            return []
        relaxed, point = standing
        if not self._fix_by_reduced_costs(sub, relaxed) or (sub.lower > sub.upper).any():
            return []
        if moved := change_since(self._unpacker.box(path), sub.lower, sub.upper):
            path += (moved,)
            if self._all_fixed(sub):
                return [Node(self.node_bound, sub.depth + 1, path, hint=sub.hint)]
            point = _within(sub, point)
        elif decided:
            return self._give_up()
        return self._branch(self._refresh(sub), relaxed, sub.lower if point is None else point, path)

    def _strengthened(self, sub: Subproblem, relaxed: Relaxed, point: Vector | None) -> Solved | None:
        """Cut the point off and solve again until it stands, then run the heuristics. None if the node is closed."""
        resolves = passes = 0
        while not self._close_by_bound():
            if point is not None and resolves < MAX_RESOLVES and self._cut_off(sub, point, resolves):
                resolves += 1
            elif self._close_by_bound():
                break
            elif passes == ROOT_PASSES or not self.problem.heuristics:
                return relaxed, point
            elif self._heuristics_taught(sub, point):
                resolves, passes = 0, passes + 1
                if not self._propagate(sub):
                    break
            else:
                return None if self._close_by_bound() else (relaxed, point)
            relaxed, point = self._solve(self._refresh(sub))
        return None

    def _heuristics_taught(self, sub: Subproblem, point: Vector | None) -> bool:
        """Run the heuristics. True if this is the root, and is worth redoing since the plug-ins learned something."""
        memory = None if sub.depth else self.problem.memory
        known = memory and memory.save()
        if point is not None:
            self.run_heuristics(sub, point)
        return memory is not None and memory.save() != known

    def root(self) -> Subproblem:
        return Subproblem(
            self.problem.lower.copy(), self.problem.upper.copy(), self.pool.rows, self.clock, gap=self.gap
        )

    def run_heuristics(self, sub: Subproblem, point: Vector | None) -> None:
        for heuristic in self.problem.heuristics:
            for candidate in heuristic(self._refresh(sub), point):
                self.pool.add(self.incumbent.offer(candidate).cuts)
                self._refresh(sub)

    def _refresh(self, sub: Subproblem) -> Subproblem:
        self.clock.check()
        sub.rows, sub.incumbent, sub.cutoff = self.pool.rows, self.incumbent.point, self.incumbent.cost
        return sub

    def _propagate(self, sub: Subproblem) -> bool:
        """False if the node holds nothing cheaper than the incumbent."""
        if not self._rows(sub.lower, sub.upper):
            return False
        if self.problem.propagators:
            before = sub.upper - sub.lower
            if not all(propagator(self._refresh(sub)) for propagator in self.problem.propagators):
                return False
            if (sub.upper - sub.lower < before).any() and not self._rows(sub.lower, sub.upper):
                return False
            self._refresh(sub)
        least = float(self._dear.dot(sub.lower) + self._cheap.dot(sub.upper))
        self._raise_bound(least - 1e-15 * abs(least))
        return not self._close_by_bound()

    def _solve(self, sub: Subproblem) -> Solved:
        relaxed = self.problem.relaxation(sub)
        self._raise_bound(relaxed.bound)
        sub.hint = relaxed.hint
        return relaxed, _within(sub, relaxed.point)

    def _raise_bound(self, bound: float) -> None:
        if (rounded := self.granularity.round_up(bound)) > self.node_bound:
            self.node_bound = rounded

    def _cut_off(self, sub: Subproblem, point: Vector, rounds: int) -> bool:
        """Look for cuts that remove the point. True if the relaxation should be solved again."""
        if self.pool.revive(point):
            return True
        integral = self._is_integral(point)
        if integral and self._cut_by_policy(point):
            return True
        if not self.problem.separators:
            return False
        if not integral and rounds >= (1 if sub.depth else ROOT_CUT_ROUNDS):
            return False
        found = (cut for separator in self.problem.separators for cut in separator(self._refresh(sub), point))
        cuts = [cut for cut in found if cut.violation(point) > VIOLATED]
        self.pool.add(cuts)
        return bool(cuts)

    def _cut_by_policy(self, point: Vector) -> bool:
        key = np.round(point[self.problem.integer]).astype(np.int64).tobytes()
        if key in self._rejected:
            return False
        verdict = self._judge(point)
        cuts = list(verdict.cuts)
        if verdict.accepted is False:
            self._rejected.add(key)
            if not any(cut.violation(point) > 100 * VIOLATED for cut in cuts):
                cuts += filter(None, [self.problem.no_good(point)])
        self.pool.add(cuts)
        return any(cut.violation(point) > VIOLATED for cut in cuts)

    def _judge(self, point: Vector) -> Verdict:
        verdict = self.incumbent.offer(point)
        self.policy_cuts += verdict.accepted is False
        return verdict

    def _is_integral(self, point: Vector) -> bool:
        """The variable that last showed otherwise is asked first."""
        if self._fractional is None or not INTEGRALITY < point.item(self._fractional) % 1.0 < 1.0 - INTEGRALITY:
            found = self.problem.fractional(point)
            self._fractional = found.item(-1) if found.size else None
        return self._fractional is None

    def _all_fixed(self, sub: Subproblem) -> bool:
        """The integer variable that last showed otherwise is asked first."""
        if self._free is not None and sub.lower[self._free] < sub.upper[self._free]:
            return False
        found = self.problem.undecided(sub.lower, sub.upper).nonzero()[0]
        if found.size and self.problem.integer[found[-1]]:
            self._free = found.item(-1)
        return not found.size

    def _close_as_leaf(self, sub: Subproblem) -> bool:
        """With every integer fixed, the check has the last word and no solver is needed."""
        if self.problem.check is None and not self.problem.integer.all():
            return False
        verdict = self._judge(sub.lower)
        self.pool.add(verdict.cuts)
        if verdict.accepted is False or (verdict.accepted is True and verdict.cost is not None):
            return True
        self._refresh(sub)
        return False

    def _close_by_bound(self) -> bool:
        if self.node_bound < self.incumbent.enough:
            return False
        self._give_up()
        return True

    def _give_up(self) -> list[Fields]:
        """Drop the node. Its bound stays part of the overall bound."""
        self.closed_bound = min(self.closed_bound, self.node_bound)
        return []

    def _fix_by_reduced_costs(self, sub: Subproblem, relaxed: Relaxed) -> bool:
        if relaxed.reduced_costs is None or not math.isfinite(self.incumbent.cost - relaxed.bound):
            return True
        room = self.granularity.dearest_below(self.incumbent.cost) - relaxed.bound
        fix_by_reduced_costs(sub.lower, sub.upper, self.problem.integer, relaxed.reduced_costs, room)
        return self._rows(sub.lower, sub.upper)

    def _branch(self, sub: Subproblem, relaxed: Relaxed, point: Vector, path: tuple[Change, ...]) -> list[Fields]:
        bound, depth = self.node_bound, sub.depth + 1
        unrounded = relaxed.bound if relaxed.bound > UNPROVED else bound
        branch = self.rule(Brancher(self.problem, sub, point, unrounded, self.pseudocosts, relaxed.infeasibility))
        key, fraction, (below, above) = branch.key, branch.fraction, branch.changes
        down = bound, depth, path, (key, 0, fraction, unrounded), sub.hint, below
        up = bound, depth, path, (key, 1, 1.0 - fraction, unrounded), sub.hint, above
        children: list[Fields] = [down, up]
        if branch.bounds[0] > UNPROVED or branch.bounds[1] > UNPROVED:
            children = self._with_bounds(children, branch.bounds)
        if fraction > 0.3:
            children.reverse()
        return children

    def _with_bounds(self, children: list[Fields], bounds: list[float]) -> list[Fields]:
        """Strong branching has taught the pseudocosts already, so a child that it solved loses its origin."""
        kept: list[Fields] = []
        for child, bound in zip(map(Node._make, children), bounds, strict=True):
            if bound > UNPROVED:
                child = child._replace(bound=max(child.bound, self.granularity.round_up(bound)), origin=None)
            if child.bound < self.incumbent.cost:
                kept.append(child)
        return kept
