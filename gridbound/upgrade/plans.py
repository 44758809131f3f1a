"""Plans as users name them, and as the search holds them."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from cases.errors import InputError, shown, suggestion
from cases.rules import rivals
from cases.study import Plan, Study
from gridbound.results import Result, Upgrade, UpgradePlan, read_json

PlanSpec: TypeAlias = Result | UpgradePlan | str | os.PathLike[str] | Iterable[str] | None
"""A result, its plan, the file that holds it, or the keys of options."""


def named(study: Study, plan: Plan) -> UpgradePlan:
    options = (study.options[index] for index in np.flatnonzero(plan).tolist())
    return UpgradePlan(tuple(Upgrade(option.branch, option.name, option.cost, option.elements) for option in options))


def stored_plan(spec: Result | str | os.PathLike[str]) -> tuple[str, Mapping[str, Any]]:
    """Where a result came from, and its plan as JSON."""
    source, content = (
        ("the result", spec.to_dict()) if isinstance(spec, Result) else (os.fspath(spec), read_json(Path(spec)))
    )
    if not isinstance(plan := content.get("plan", content), dict):
        raise InputError(source, "key 'plan'", "this result holds no plan")
    return source, plan


def find_plan(study: Study, spec: PlanSpec) -> Plan:
    entries: Any
    if isinstance(spec, Result | str | os.PathLike):
        source, stored = stored_plan(spec)
        entries = stored.get("upgrades")
    else:
        source, entries = "the plan", asdict(spec)["upgrades"] if isinstance(spec, UpgradePlan) else list(spec or ())
    if not isinstance(entries, list | tuple):
        raise InputError(source, "key 'plan'", "has no list of upgrades")
    known, plan = {option.key: index for index, option in enumerate(study.options)}, study.nothing()
    for number, entry in enumerate(entries, start=1):
        if (key := _key(entry)) not in known:
            raise InputError(
                source, f"upgrade {number}", f"{study.name} has no option {shown(key)}" + suggestion(key, known)
            )
        plan[known[key]] = True
    for branch, options in rivals(study.variants).items():
        if plan[options].sum() > 1:
            raise InputError(source, study.network.branches.name[branch], "a branch takes at most one upgrade")
    return plan


def _key(entry: Any) -> str:
    if not isinstance(entry, dict):
        return str(entry)
    elements: Any = [entry["branch"]] if entry.get("branch") else entry.get("elements")
    single = isinstance(elements, list | tuple) and len(elements) == 1
    return f"{entry.get('option')}@{elements[0]}" if single else str(entry.get("option"))
