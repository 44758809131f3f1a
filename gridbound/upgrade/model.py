"""Wires a study, a policy and a relaxation into a problem for the engine."""

import math
from dataclasses import dataclass

import numpy as np

from bnb import Clock, Problem, Row, Verdict
from bnb.plugins import Heuristic, Propagator, Relaxation, Separator
from cases.arrays import Real
from cases.study import Plan, Study
from gridbound.upgrade.cost import ConvexCost
from gridbound.upgrade.enumeration import Enumerating
from gridbound.upgrade.heuristics import Planner
from gridbound.upgrade.unchecked import RelaxedCheck
from policies.custom import Custom, UserPolicy
from policies.judge import Failure, Judge
from policies.newton import Newton
from policies.opf import Opf
from relaxations.active import ActiveCases
from relaxations.conic import ConicRelaxation, Formulation
from relaxations.decisions import Decisions
from relaxations.distflow import distflow
from relaxations.sdp import sdp
from relaxations.solvers import SOLVERS

FORMULATIONS: dict[str, Formulation] = {"distflow": distflow, "sdp": sdp}
RELAXATIONS = ("auto", "adjoint", *FORMULATIONS)
LOOPS_PER_BUS = 0.1


def make_judge(study: Study, policy: str | UserPolicy, clock: Clock) -> Judge:
    """Under `none` the judge only finds the cases that may bind."""
    if not isinstance(policy, str):
        return Judge(Custom(study, policy), clock.check)
    return Judge(Newton(study) if policy == "newton" else Opf(study, lambda: clock.remaining > 0), clock.check)


def choose_relaxation(study: Study, policy: str | UserPolicy, *, holds: bool) -> str:
    """Adjoint cuts are tight where flows vary little with the plan: few loops, and nothing to dispatch or curtail."""
    network = study.network
    branches, generators = network.branches, network.generators
    closed = branches.pi.circuits > 0
    pairs = np.unique(np.sort([branches.source[closed], branches.target[closed]], axis=0), axis=1).shape[1]
    loops = pairs - len(network.buses) + len(np.unique(network.islands(closed)))
    movable = not np.isin(generators.bus, generators.bus[generators.slack]).all()
    dispatched = not holds and (movable or (study.limits.curtailment > 0 and (network.loads.kind == "sgen").any()))
    return "distflow" if policy == "none" or dispatched or loops > LOOPS_PER_BUS * len(network.buses) else "adjoint"


@dataclass(frozen=True)
class Method:
    policy: str | UserPolicy
    relaxation: str = "auto"
    solver: str = "clarabel"
    seed: int = 0
    heuristics: bool = True


class UpgradeModel:
    def __init__(self, study: Study, method: Method, clock: Clock) -> None:
        self.study, self.method = study, method
        self.judge = make_judge(study, method.policy, clock)
        holds, unchecked = self.judge.policy.holds, method.policy == "none"
        self.relaxation = method.relaxation
        if self.relaxation == "auto":
            self.relaxation = choose_relaxation(study, method.policy, holds=holds)
        self.decisions = decisions = Decisions(self.judge.study, epigraph=study.cost is not None)
        self._convex = None if study.cost is None else ConvexCost(study.cost, decisions)
        solvers, formulation = SOLVERS[method.solver], FORMULATIONS.get(self.relaxation)
        self.active = ActiveCases(
            decisions,
            self.judge.binding,
            clock,
            holds=holds,
            tighten=not unchecked,
            solvers=solvers if formulation else (),
        )
        cost, integer = np.zeros(decisions.size), np.ones(decisions.size, dtype=bool)
        lower, upper = decisions.lower.copy(), decisions.upper.copy()
        separators: list[Separator] = [] if formulation else [self.active.separate]
        if self._convex:
            cost[-1], integer[-1], (lower[-1], upper[-1]) = 1.0, False, self._convex.range
            separators.append(self._convex.separate)
        else:
            cost[: decisions.options] = study.prices
        relaxation: Relaxation
        if formulation:
            relaxation = ConicRelaxation(cost, self.active.boxes_at, formulation, solvers)
        else:
            from relaxations.linear import LinearRelaxation

            relaxation = LinearRelaxation(cost)
        if method.relaxation == "auto" and formulation and method.policy == "newton" and not self._convex:
            relaxation = Enumerating(relaxation, self.judge, decisions)
        self.unchecked = (
            RelaxedCheck(self.judge, self.active, formulation or distflow, solvers, clock) if unchecked else None
        )
        propagators: list[Propagator] = [self.active.propagate]
        heuristics: list[Heuristic] = []
        if method.heuristics:
            heuristics.append(
                Planner(self.judge, decisions, self._convex.prices if self._convex else study.prices, method.seed)
            )
        self.problem = Problem(
            cost=cost,
            lower=lower,
            upper=upper,
            integer=integer,
            relaxation=relaxation,
            check=self.check,
            constraints=decisions.constraints,
            groups=decisions.groups,
            priority=() if formulation else decisions.unbuilt,
            propagators=propagators,
            separators=separators,
            heuristics=heuristics,
        )

    def price(self, plan: Plan) -> float:
        return self._convex.value(plan) if self._convex else math.fsum(self.study.prices[plan])

    def check(self, x: Real) -> Verdict:
        plan = self.decisions.plan(x)
        cuts: list[Row] = []

        def refutes(failure: Failure) -> bool:
            state = failure.state
            found = self.active.refute(
                failure.case, x, state.voltage[0] if state.converged[0] else None, state.injection[0]
            )
            cuts.extend(found)
            return bool(found)

        accepted = self.unchecked(x) if self.unchecked else self.judge.failing_case(plan, refutes) is None
        if accepted and self._convex:
            cost = self._convex.value(plan)
            return Verdict(True, cost, self._convex.tangents(x)) if np.isfinite(cost) else Verdict(False)
        return Verdict(accepted, cuts=cuts)
