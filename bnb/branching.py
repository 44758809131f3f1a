"""Branching: the ways to split a node, and rules that choose among them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from bnb.arrays import Vector
from bnb.node import LOWER, UPPER, Change, change_of, either_side, narrowed
from bnb.plugins import Subproblem
from bnb.problem import Problem
from bnb.pseudocosts import Pseudocosts

SPATIAL_CANDIDATES = 5
UNPROVED = -math.inf


@dataclass(slots=True)
class Branch:
    """Two children that together hold every integral point of a node. `Brancher` makes them."""

    key: int
    """The variable under which pseudocosts are kept."""
    fraction: float
    """How far the relaxed point lies from the down child (0) towards the up child (1)."""
    changes: tuple[Change, Change]
    bounds: list[float] = field(default_factory=lambda: [UNPROVED, UNPROVED])
    """What strong branching has proved about each child."""

    def distance(self, side: int) -> float:
        return 1 - self.fraction if side else self.fraction


@dataclass(slots=True)
class Brancher:
    """What a branching rule works with: the node, its relaxed point and bound, and the pseudocosts."""

    problem: Problem
    node: Subproblem
    point: Vector
    bound: float
    pseudocosts: Pseudocosts
    infeasibility: Vector | None = None

    def on_variable(self, index: int) -> Branch:
        """x <= floor(value) against x >= floor(value) + 1, for an integer variable that is not fixed."""
        lower, upper, value = self.node.lower.item(index), self.node.upper.item(index), self.point.item(index)
        if lower >= upper or not self.problem.integer[index]:
            raise ValueError(f"cannot branch on variable {index}: it is fixed or not integer")
        if lower <= value < upper:
            split = value // 1.0
            fraction = value - split
        else:
            split, fraction = (lower, 0.0) if value < lower else (upper - 1.0, 1.0)
        return Branch(index, fraction, either_side(index, split), [UNPROVED, UNPROVED])

    def on_interval(self, index: int) -> Branch:
        """Split a spatial variable's range between its value and its middle, so that both parts shrink."""
        lower, upper = self.node.lower.item(index), self.node.upper.item(index)
        split = (self.point.item(index) + lower + upper) / 3
        return Branch(index, (upper - split) / (upper - lower), ((UPPER, index, split), (LOWER, index, split)))

    def _intervals(self) -> list[Branch]:
        """The spatial variables most to blame for the point's infeasibility; failing that, the widest."""
        problem, node = self.problem, self.node
        index = np.flatnonzero(problem.undecided(node.lower, node.upper) & ~problem.integer)
        score = 1e-12 * (node.upper - node.lower)[index] / (problem.upper - problem.lower)[index]
        if self.infeasibility is not None:
            score += self.infeasibility[index]
        return [self.on_interval(int(i)) for i in index[np.argsort(-score, kind="stable")[:SPATIAL_CANDIDATES]]]

    def on_group(self, number: int) -> Branch:
        """The early members of a group against the late ones, split where the point's weight is most even."""
        group = self.problem.groups[number]
        live = group[self.node.upper[group] > 0]
        if len(live) < 2:
            raise ValueError(f"cannot branch on group {number}: it is decided")
        early = np.cumsum(self.point[live])[:-1]
        split = int(np.argmin(np.abs(early - 0.5))) + 1
        fraction = min(max(float(1 - early[split - 1]), 0.0), 1.0)
        return Branch(int(live[split]), fraction, (change_of(live[split:], 0, 0), change_of(live[:split], 0, 0)))

    def candidates(self, *, groups: bool = True) -> list[Branch]:
        """A branch for each fractional variable or group; at an integral point, on spatial or other open variables."""
        free = self.node.lower < self.node.upper
        if first := [index for index in self.problem.priority if free[index]]:
            return [self.on_variable(min(first, key=lambda index: abs(self.point[index] % 1 - 0.5)))]
        index = self.problem.fractional(self.point)
        index = index[free[index]]
        if len(self.problem.deferred) and (urgent := np.setdiff1d(index, self.problem.deferred)).size:
            index = urgent
        if not index.size and len(self.problem.spatial) and (intervals := self._intervals()):
            return intervals
        if not index.size:
            undecided = np.flatnonzero(free & self.problem.integer)
            weight = np.abs(self.problem.cost[undecided]) * (1e-6 + self.point[undecided] - self.node.lower[undecided])
            return [self.on_variable(int(undecided[np.argmax(weight)]))]
        owner = self.problem.group_of[index] if groups else np.full(len(index), -1)
        found = [self.on_variable(int(i)) for i in index[owner < 0]]
        for number in dict.fromkeys(owner[owner >= 0].tolist()):
            if np.count_nonzero(free[self.problem.groups[number]]) > 1:
                found.append(self.on_group(number))
        return found or [self.on_variable(int(index[0]))]

    def probe(self, branch: Branch, enough: float = math.inf) -> None:
        """Strong branching: solve both children, and keep their bounds in `branch.bounds`.

        If the first one's bound is above `enough`, the second is left unsolved.
        """
        for side, change in enumerate(branch.changes):
            self.node.clock.check()
            lower, upper = narrowed((self.node.lower, self.node.upper), [change])
            child = replace(self.node, lower=lower, upper=upper, depth=self.node.depth + 1)
            holds = self.problem.narrow_by_rows(child.lower, child.upper)
            bound = self.problem.relaxation(child).bound if holds else math.inf
            branch.bounds[side] = UNPROVED if math.isnan(bound) else bound
            origin = branch.key, side, branch.distance(side), self.bound
            self.pseudocosts.learn(origin, min(bound, self.node.cutoff))
            if bound > enough:
                return


class BranchingRule(Protocol):
    def __call__(self, brancher: Brancher, /) -> Branch: ...


@dataclass(frozen=True)
class MostFractional:
    """The branch that splits the relaxed point most evenly, over single variables or over groups."""

    groups: bool = False

    def __call__(self, brancher: Brancher) -> Branch:
        candidates = brancher.candidates(groups=self.groups)
        if not brancher.problem.integer[candidates[0].key]:
            return candidates[0]
        return min(candidates, key=lambda branch: abs(branch.fraction - 0.5))


@dataclass(frozen=True)
class Pseudocost:
    """Reliability branching (Achterberg, Koch and Martin, 2005): the largest product of the children's gains.

    Gains come from pseudocosts. Up to `probes` candidates with fewer than `reliability` observations are solved.
    Spatial candidates always are, since a gain says little about the next, narrower split.
    """

    reliability: int = 1
    probes: int = 6

    def __call__(self, brancher: Brancher) -> Branch:
        history = brancher.pseudocosts
        candidates = brancher.candidates()
        if len(candidates) == 1:
            return candidates[0]
        floor = 1e-9 * max(abs(brancher.bound), 1e-3)

        def score(branch: Branch) -> float:
            gains = (
                min(bound, brancher.node.cutoff) - brancher.bound if bound > UNPROVED else history.gain(branch, side)
                for side, bound in enumerate(branch.bounds)
            )
            return math.prod(max(gain, floor) for gain in gains)

        candidates.sort(key=score, reverse=True)
        spatial = not brancher.problem.integer[candidates[0].key]
        unreliable = [b for b in candidates if spatial or history.observations(b.key) < self.reliability]
        enough = brancher.node.enough
        for branch in unreliable[: self.probes]:
            brancher.probe(branch, enough)
            if max(branch.bounds) > enough:
                return branch
        return max(candidates, key=score)


RULES: dict[str, Callable[[], BranchingRule]] = {
    "most-fractional": MostFractional,
    "groups": lambda: MostFractional(groups=True),
    "pseudocost": Pseudocost,
}
