"""The work at one node: lines 4 to 22 of Figure 1 in Merkli et al. (2018)."""

import math
from collections.abc import Callable

import numpy as np

from bnb.arrays import Vector
from bnb.branching import Brancher, BranchingRule, Pseudocosts
from bnb.clock import Clock
from bnb.granularity import Granularity
from bnb.incumbent import Incumbent
from bnb.node import Change, Node, Unpacker, change_since, node_of
from bnb.plugins import Relaxed, Subproblem, Verdict
from bnb.pool import VIOLATED, CutPool
from bnb.problem import INTEGRALITY, Problem
from bnb.propagation import fix_by_reduced_costs

ROOT_CUT_ROUNDS = 30
ROOT_PASSES = 8
MAX_RESOLVES = 50


def relative_gap(objective: float, bound: float) -> float:
    """(objective - bound) / |objective|, or 0 where the two differ by rounding alone."""
    size = abs(objective)
    if size == math.inf:
        return math.inf
    gap = (objective - bound) / (size if size > 1e-12 else 1e-12)
    return gap if gap > 1e-14 else 0.0


Solved = tuple[Relaxed, Vector | None]
"""An answer, and its point within the node's box."""


def _within(sub: Subproblem, point: Vector | None) -> Vector | None:
    if point is None or False in np.isfinite(point).tobytes():
        return None
    return np.asarray(point).clip(sub.lower, sub.upper)


class Tree:
    """What all nodes share: the incumbent, the cuts, the pseudocosts and the bound on everything closed."""

    def __init__(
        self, problem: Problem, rule: BranchingRule, gap: float, clock: Clock, on_incumbent: Callable[[], None]
    ) -> None:
        self.problem, self.rule, self.gap, self.clock = problem, rule, gap, clock
        self.incumbent = Incumbent(problem, on_incumbent)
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
        self._narrows = bool(problem.rows or problem.propagators or problem.cost.any())
        self._dear, self._cheap = np.maximum(problem.cost, 0), np.minimum(problem.cost, 0)
        self._rejected: set[bytes] = set()
        self._fractional: int | None = None
        self._free: int | None = None

    def process(self, node: Node) -> list[Node]:
        """Close the node, or return its children."""
        self.node_bound, self.node_depth, path, origin, hint = node
        if self._close_by_bound():
            return []
        self.nodes += 1
        if (box := self._unpacker.box(path)) is None:
            return []
        lower, upper = box
        given = lower.tobytes(), upper.tobytes()
        sub = Subproblem(lower, upper, self.pool.rows, self.clock, self.node_depth, None, math.inf, hint, self.gap)
        if self._narrows and not self._propagate(sub):
            return []
        if (decided := self._all_fixed(sub)) and self._close_as_leaf(sub):
            return []
        relaxed, point = self._solve(sub)
        if origin is not None:
            self.pseudocosts.learn(origin, sub.cutoff if relaxed.bound > sub.cutoff else relaxed.bound)
        if (standing := self._strengthened(sub, relaxed, point)) is None:
            return []
        relaxed, point = standing
        if relaxed.reduced_costs is not None and not self._fix_by_reduced_costs(sub, relaxed):
            return []
        if moved := change_since(given, sub.lower, sub.upper):
            path += (moved,)
            if self._all_fixed(sub):
                return [Node(self.node_bound, sub.depth + 1, path, hint=sub.hint)]
            point = _within(sub, point)
        elif decided:
            self._give_up()
            return []
        return self._branch(sub, relaxed, sub.lower if point is None else point, path)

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
            relaxed, point = self._solve(sub)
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
        least = float(self._dear.dot(sub.lower) + self._cheap.dot(sub.upper))
        self._raise_bound(least - 1e-15 * abs(least))
        return not self._close_by_bound()

    def _solve(self, sub: Subproblem) -> Solved:
        relaxed = self.problem.relaxation(self._refresh(sub))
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
        if self._fractional is None or not INTEGRALITY < point.item(self._fractional) % 1 < 1 - INTEGRALITY:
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
        return verdict.accepted is False or (verdict.accepted is True and verdict.cost is not None)

    def _close_by_bound(self) -> bool:
        if self.node_bound < math.inf and relative_gap(self.incumbent.cost, self.node_bound) > self.gap:
            return False
        self._give_up()
        return True

    def _give_up(self) -> None:
        """Drop the node. Its bound stays part of the overall bound."""
        self.closed_bound = min(self.closed_bound, self.node_bound)

    def _fix_by_reduced_costs(self, sub: Subproblem, relaxed: Relaxed) -> bool:
        if relaxed.reduced_costs is None or not math.isfinite(self.incumbent.cost - relaxed.bound):
            return True
        room = self.granularity.dearest_below(self.incumbent.cost) - relaxed.bound
        fix_by_reduced_costs(sub.lower, sub.upper, self.problem.integer, relaxed.reduced_costs, room)
        return self._rows(sub.lower, sub.upper)

    def _branch(self, sub: Subproblem, relaxed: Relaxed, point: Vector, path: tuple[Change, ...]) -> list[Node]:
        unrounded = relaxed.bound if math.isfinite(relaxed.bound) else self.node_bound
        branch = self.rule(
            Brancher(self.problem, self._refresh(sub), point, unrounded, self.pseudocosts, relaxed.infeasibility)
        )
        children, key, fraction, depth = [], branch.key, branch.fraction, sub.depth + 1
        for side in (1, 0) if fraction > 0.3 else (0, 1):
            bound, origin = self.node_bound, None
            if branch.bounds[side] > -math.inf:
                bound = max(bound, self.granularity.round_up(branch.bounds[side]))
            else:
                origin = key, side, 1 - fraction if side else fraction, unrounded
            if bound < self.incumbent.cost:
                children.append(node_of((bound, depth, (*path, branch.changes[side]), origin, sub.hint)))
        return children
