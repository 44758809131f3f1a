"""Does a plan work in every case? The few cases that bind are tried first, and only they reach the relaxation."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cases.arrays import Index, Real
from cases.study import INTACT, Case, Plan
from policies.flow import States
from policies.newton import Newton

BATCH_CELLS = 60_000
CACHED_PLANS = 200_000


@dataclass(frozen=True, eq=False)
class Failure:
    case: Case
    state: States


Refuter = Callable[[Failure], bool]


class Judge:
    """`poll` is called between batches, and may raise to end the work."""

    def __init__(self, policy: Newton, poll: Callable[[], None] = lambda: None) -> None:
        self.policy, self.study, self.poll = policy, policy.study, poll
        self.binding: list[Case] = []
        """The cases that have rejected a plan. The list only grows."""
        self.flows = 0
        """How many power flows have been asked for, as a measure of effort that repeats exactly."""
        self._verdicts: dict[bytes, Case | None] = {}
        self._batch = max(BATCH_CELLS // len(self.study.network.buses), 1)

    def passes(self, plan: Plan) -> bool:
        return self.failing_case(plan) is None

    def failing_case(self, plan: Plan, refutes: Refuter | None = None) -> Case | None:
        """A case in which the policy fails, or None. Where `refutes` proves a failure, a slow policy is not run."""
        key = np.packbits(plan).tobytes()
        if key not in self._verdicts:
            if len(self._verdicts) >= CACHED_PLANS:
                self._verdicts.clear()
            self._verdicts[key] = self._search(plan, refutes or (lambda _: False))
        elif refutes and (case := self._verdicts[key]) is not None:
            refutes(Failure(case, self.policy.screen_plans(plan[None], case)))
        return self._verdicts[key]

    def shortfall(self, plans: Plan) -> Real:
        """For each of a stack of plans, a quick measure of how far it is from working in the binding cases."""
        total = np.zeros(len(plans))
        for start in range(0, len(plans), self._batch):
            self.poll()
            for case in self.binding:
                states = self.policy.screen_plans(plans[start : start + self._batch], case)
                total[start : start + self._batch] += self.policy.shortfall(states, case.outage)
        self.flows += len(plans) * len(self.binding)
        return total

    def survivors(self, plans: Plan) -> Index:
        """The plans of a stack whose screened states keep the limits in every binding case."""
        kept = []
        for start in range(0, len(plans), self._batch):
            self.poll()
            rows = np.arange(start, min(start + self._batch, len(plans)))
            for case in self.binding:
                if rows.size:
                    self.flows += rows.size
                    rows = rows[self.policy.shortfall(self.policy.screen_plans(plans[rows], case), case.outage) == 0]
            kept.append(rows)
        return np.concatenate([np.zeros(0, dtype=int), *kept])

    def screen_all(self, plan: Plan, only: Sequence[Case] | None = None) -> Iterator[tuple[int, Index, States]]:
        """Every case in batches, or `only` some: the outage, the snapshots, and their screened states."""
        if only is not None:
            yield from (
                (case.outage, np.array([case.snapshot]), self.policy.screen_plans(plan[None], case)) for case in only
            )
            return
        snapshots = self.study.snapshots
        for outage in (INTACT, *self.study.outages.branches):
            grid = self.policy.flow.grids(plan[None], outage)
            for start in range(0, len(snapshots), self._batch):
                self.poll()
                rows = np.arange(start, min(start + self._batch, len(snapshots)))
                yield outage, rows, self.policy.screen(grid, snapshots.take(rows), outage)

    def _search(self, plan: Plan, refutes: Refuter) -> Case | None:
        policy = self.policy
        doubtful = []
        for case in self.binding:
            state = policy.screen_plans(plan[None], case)
            outside = policy.shortfall(state, case.outage)[0] > 0
            if outside and (refutes(Failure(case, state)) or policy.screen_rejects):
                return case
            if outside or not policy.screen_accepts:
                doubtful.append(case)
        for case in doubtful:
            if self._fails(plan, case):
                return case
        suspects = [case for case in self.suspects(plan) if case not in doubtful]
        failed = next((case for case in suspects if policy.screen_rejects or self._fails(plan, case)), None)
        if failed is not None and failed not in self.binding:
            self.binding.append(failed)
            refutes(Failure(failed, policy.screen_plans(plan[None], failed)))
        return failed

    def suspects(self, plan: Plan) -> list[Case]:
        """The cases that screening does not clear, worst first."""
        found: list[tuple[float, Case]] = []
        for outage, rows, states in self.screen_all(plan):
            shortfall = self.policy.shortfall(states, outage)
            doubtful = np.flatnonzero((shortfall > 0) | (not self.policy.screen_accepts))
            found += [(-shortfall[i], Case(int(rows[i]), outage)) for i in doubtful]
        return [case for _, case in sorted(found)]

    def _fails(self, plan: Plan, case: Case) -> bool:
        self.poll()
        state = self.policy.operate(plan, case)
        self.poll()  # A solver that was cut short has not rejected the plan.
        return bool(self.policy.shortfall(state, case.outage)[0] > 0)
