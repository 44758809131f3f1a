"""Why an upgrade study's answer is what it is: the violations before, the margins after, and what stands in the way."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bnb import Outcome
from cases.study import INTACT, Case, Plan, Study
from gridbound.model import MAX_READINGS, Description
from gridbound.results import CheckResult, checked
from gridbound.upgrade.plans import named
from policies.audit import Audit, Reading, audit, worst_of_each
from policies.judge import Judge
from policies.local_search import LocalSearch, is_large
from policies.newton import Newton

if TYPE_CHECKING:
    from gridbound.report.figures import Exhibit
    from gridbound.upgrade.model import UpgradeModel

MAX_ROUNDS = 5
UNBACKED = "Policy none judges by the relaxation alone: no AC state backs the plan."
NOTHING = Audit((), 0, ())


def describe(model: "UpgradeModel", outcome: Outcome) -> Description:
    study, judge = model.study, model.judge
    plan = None if outcome.point is None else model.decisions.plan(outcome.point)
    binding, backed = list(judge.binding), plan is not None and not model.unchecked
    if model.unchecked:
        model.notes.append(UNBACKED)

    def audited(by: Judge, built: Plan) -> Audit:
        if found := model.afterwards(lambda: audit(by, built)):
            return found
        model.notes.append("Time ran out, so the violations and margins listed cover the binding cases at most.")
        return model.afterwards(lambda: audit(by, built, binding), 0.05) or NOTHING

    after, listed = NOTHING, None if plan is None else named(study, plan)
    if plan is not None and listed and backed:
        after = audited(judge, plan)
        reasons = model.afterwards(lambda: _reasons(judge, plan), 0.1) or [None] * len(listed.upgrades)
        listed = replace(
            listed, upgrades=tuple(replace(u, needed_for=why) for u, why in zip(listed.upgrades, reasons, strict=True))
        )
    before = audited(judge if model.method.policy == "newton" else Judge(Newton(study), judge.poll), study.nothing())
    obstacles = (
        model.afterwards(lambda: _obstacles(judge, model.method.seed)) if outcome.status == "infeasible" else None
    )
    fields = {
        "plan": listed,
        "verified": backed,
        "cases": len(study.snapshots) * (1 + len(study.outages.branches)),
        "binding_cases": tuple(" without ".join(filter(None, _names(study, case))) for case in binding),
        "violations_before": before.violations[:MAX_READINGS],
        "violation_count_before": before.count,
        "margins": after.margins,
        "obstacles": tuple(obstacles or ())[:MAX_READINGS],
        "islanding": study.outages.islanding,
    }

    def exhibits() -> list["Exhibit"]:
        from gridbound.report.grid import before_and_after

        changed = {element for entry in listed.upgrades for element in entry.elements} if listed else set()
        return before_and_after(study, before, after if backed else None, changed, "upgraded")

    return Description(fields, exhibits)


def check(model: "UpgradeModel", plan: Plan) -> CheckResult:
    study = model.study
    if model.unchecked:
        failed = [
            Reading(
                snapshot, "network", "relaxation-infeasible" if admitted is False else "solver-failed", 1.0, 0.0, outage
            )
            for case, admitted in model.unchecked.answers(model.decisions.point(plan))
            for snapshot, outage in [_names(study, case)]
            if not admitted
        ]
        found = Audit(tuple(failed), len(failed), ())
    else:
        found = audit(model.judge, plan)
    broken = _broken_rules(study, plan)
    return checked(
        model.price(plan),
        model.method.policy_name,
        broken,
        found,
        islanding=study.outages.islanding,
        notes=(UNBACKED,) if model.unchecked else (),
    )


def _reasons(judge: Judge, plan: Plan) -> list[Reading | None]:
    """For each option built, the worst limit that breaks if it alone is left out."""
    built = np.flatnonzero(plan)
    plans = np.tile(plan, (len(built), 1))
    plans[np.arange(len(built)), built] = False

    def elsewhere(without: Plan) -> Reading | None:
        broken = _broken_rules(judge.study, without) or audit(judge, without, screened=True).violations
        return broken[0] if broken else None

    found = worst_of_each(judge, plans, judge.binding)
    return [reading or elsewhere(without) for reading, without in zip(found, plans, strict=True)]


def _obstacles(judge: Judge, seed: int) -> list[Reading]:
    """What the closest plan still breaks, after any side constraints that rule out a plan which works."""
    study = judge.study
    search = LocalSearch(judge, study.prices, seed)
    for _ in range(0 if is_large(study) else MAX_ROUNDS):
        plan = search.repair(search.closest, search.allowed)
        if plan is None or judge.passes(plan):
            break
    closest, strongest = search.closest, search.strongest()
    if np.argmin(judge.shortfall(np.array([closest, strongest]))) and not study.broken_rules(strongest):
        closest = strongest
    judge.passes(closest)  # Finds the case that it fails in, if none has bound so far.
    unruly = (
        LocalSearch(judge, study.prices, seed, lawful=False).greedy() if study.rules and not is_large(study) else None
    )
    return [
        *_broken_rules(study, closest if unruly is None else unruly),
        *audit(judge, closest, judge.binding).violations,
    ]


def _broken_rules(study: Study, plan: Plan) -> list[Reading]:
    return [Reading(None, name, "constraint", value, limit) for name, value, limit in study.broken_rules(plan)]


def _names(study: Study, case: Case) -> tuple[str, str | None]:
    return study.snapshots.names[case.snapshot], None if case.outage == INTACT else study.network.branches.name[
        case.outage
    ]
