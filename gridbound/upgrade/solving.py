"""Solving and checking an upgrade study, and saying why the answer is what it is."""

from collections.abc import Sequence
from dataclasses import replace

import bnb
from cases.study import INTACT, Case, Plan, Study
from gridbound.results import CheckResult, Result
from gridbound.running import History, afterwards, headline
from gridbound.upgrade.model import Method, UpgradeModel, make_judge
from gridbound.upgrade.plans import named
from policies.audit import Audit, Reading, audit
from policies.judge import Judge
from policies.local_search import LocalSearch

MAX_READINGS = 200
MAX_ROUNDS = 5
UNBACKED = "Policy none judges by the relaxation alone: no AC state backs the plan."


def solve_upgrade(
    study: Study, method: Method, settings: bnb.Settings, starts: Sequence[Plan], clock: bnb.Clock
) -> Result:
    model, history = UpgradeModel(study, method, clock), History()
    judge, decisions = model.judge, model.decisions
    settings = replace(settings, observers=[history, *settings.observers])
    outcome = bnb.solve(model.problem, settings, start=map(decisions.point, starts), clock=clock)
    plan = None if outcome.point is None else decisions.plan(outcome.point)
    binding, notes = list(judge.binding), [UNBACKED] if model.unchecked else []
    after, obstacles = Audit((), 0, ()), []
    if plan is not None and not model.unchecked:
        after = _describe(judge, plan, clock, notes, screened=False)
    before = _describe(
        make_judge(study, "newton", clock), study.nothing(), clock, notes, screened=True, binding=binding
    )
    if outcome.status == "infeasible":
        with afterwards(clock):
            obstacles = _obstacles(judge, method.seed)
    if starts and (plan is None or outcome.objective > min(model.price(start) for start in starts)):
        notes.append("The start plan was not used: it does not pass this study.")
    return Result(
        **headline(outcome),
        problem=study.problem,
        seconds=clock.elapsed,
        plan=None if plan is None else named(study, plan),
        study=study.name,
        policy=_policy_name(method, judge),
        relaxation=model.relaxation,
        verified=plan is not None and not model.unchecked,
        cases=len(study.snapshots) * (1 + len(study.outages.branches)),
        binding_cases=tuple(_label(study, case) for case in binding),
        violations_before=before.violations[:MAX_READINGS],
        violation_count_before=before.count,
        margins=after.margins,
        obstacles=tuple(obstacles[:MAX_READINGS]),
        islanding=study.outages.islanding,
        notes=tuple(dict.fromkeys(notes)),
        history=history.ending_with(outcome),
    )


def check_upgrade(study: Study, method: Method, plan: Plan) -> CheckResult:
    model = UpgradeModel(study, method, bnb.Clock())
    if model.unchecked:
        failed = [
            _reading(study, case, "relaxation-infeasible" if admitted is False else "solver-failed")
            for case, admitted in model.unchecked.answers(model.decisions.point(plan))
            if not admitted
        ]
        found = Audit(tuple(failed), len(failed), ())
    else:
        found = audit(model.judge, plan)
    broken = _broken_rules(study, plan)
    return CheckResult(
        feasible=not (found.count or broken),
        violations=(*broken, *found.violations),
        violation_count=found.count + len(broken),
        margins=found.margins,
        cost=model.price(plan),
        policy=_policy_name(method, model.judge),
        islanding=study.outages.islanding,
        notes=(UNBACKED,) if model.unchecked else (),
    )


def _policy_name(method: Method, judge: Judge) -> str:
    return method.policy if isinstance(method.policy, str) else judge.policy.name


def _describe(
    judge: Judge,
    plan: Plan,
    clock: bnb.Clock,
    notes: list[str],
    *,
    screened: bool,
    binding: Sequence[Case] | None = None,
) -> Audit:
    with afterwards(clock, 0.3):
        return audit(judge, plan, screened=screened)
    notes.append("Time ran out, so the violations and margins listed cover the binding cases only.")
    with afterwards(clock, 0.2):
        return audit(judge, plan, judge.binding if binding is None else binding, screened=screened)
    return Audit((), 0, ())


def _obstacles(judge: Judge, seed: int) -> list[Reading]:
    """What the closest plan still breaks, after any side constraints that rule out a plan which works."""
    study = judge.study
    search = LocalSearch(judge, study.prices, seed)
    for _ in range(MAX_ROUNDS):
        plan = search.repair(search.closest, search.allowed)
        if plan is None or judge.passes(plan):
            break
    closest = search.closest
    if judge.shortfall(strongest := search.strongest()[None])[0] < judge.shortfall(closest[None])[0]:
        closest = closest if study.broken_rules(strongest[0]) else strongest[0]
    found = list(audit(judge, closest, judge.binding).violations)
    unruly = LocalSearch(judge, study.prices, seed, lawful=False).greedy() if study.rules else None
    return _broken_rules(study, closest if unruly is None else unruly) + found


def _broken_rules(study: Study, plan: Plan) -> list[Reading]:
    return [Reading(None, name, "constraint", value, limit) for name, value, limit in study.broken_rules(plan)]


def _outage(study: Study, case: Case) -> str | None:
    return None if case.outage == INTACT else study.network.branches.name[case.outage]


def _reading(study: Study, case: Case, kind: str) -> Reading:
    return Reading(study.snapshots.names[case.snapshot], "network", kind, 1.0, 0.0, _outage(study, case))


def _label(study: Study, case: Case) -> str:
    return " without ".join(filter(None, [study.snapshots.names[case.snapshot], _outage(study, case)]))
