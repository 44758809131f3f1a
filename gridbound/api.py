"""The functions behind the commands."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import bnb
from bnb.branching import RULES, BranchingRule
from bnb.plugins import Observer
from bnb.queues import QUEUES, Queue
from cases.errors import InputError, shown, suggestion
from cases.sources import open_network
from cases.study import Study
from cases.study_file import POLICIES, StudySpec, load_study
from gridbound.power_flow import power_flow
from gridbound.results import CheckResult, FlowResult, Result, SweepResult, SweepRow
from gridbound.upgrade.model import RELAXATIONS, Method
from gridbound.upgrade.plans import PlanSpec, find_plan
from gridbound.upgrade.solving import check_upgrade, solve_upgrade
from policies.custom import UserPolicy
from relaxations.solvers import SOLVERS

AnyStudy: TypeAlias = Study | StudySpec


def solve(
    study: AnyStudy,
    *,
    policy: str | UserPolicy | None = None,
    relaxation: str = "auto",
    time_limit: float | None = None,
    gap: float = 1e-4,
    node_limit: int | None = None,
    seed: int = 0,
    start: PlanSpec = None,
    cost: Callable[[Any], Any] | None = None,
    solver: str = "clarabel",
    selection: str | Callable[[], Queue] = "plunging",
    branching: str | BranchingRule = "pseudocost",
    observers: Sequence[Observer] = (),
) -> Result:
    """Find the cheapest plan that works under the policy, and prove it to within the relative `gap`.

    `cost` maps a cvxpy variable with an entry for each of `load_study(study).options` to a convex expression.
    Ctrl-C ends the search and returns the best plan so far. Bad input raises `InputError`.
    """
    for name, value in (("time_limit", time_limit), ("gap", gap), ("node_limit", node_limit), ("seed", seed)):
        _require_range(name, value)
    for name, choice, known in (("selection", selection, QUEUES), ("branching", branching, RULES)):
        _require_choice(name, choice, known)
    clock = bnb.Clock(time_limit)
    loaded = _loaded(study)
    if cost is not None:
        loaded = replace(loaded, cost=cost)
    method = _method(loaded, policy, relaxation, solver, seed)
    settings = bnb.Settings(
        gap=gap, node_limit=node_limit, selection=selection, branching=branching, observers=observers
    )
    with clock.catching_signals():
        return solve_upgrade(loaded, method, settings, [] if start is None else [find_plan(loaded, start)], clock)


def check(study: AnyStudy, plan: PlanSpec = None, *, policy: str | UserPolicy | None = None) -> CheckResult:
    """Run the policy in every case, on the grid as it stands or with a plan, and list the violations."""
    loaded = _loaded(study)
    return check_upgrade(loaded, _method(loaded, policy), find_plan(loaded, plan))


def flow(network: Any) -> FlowResult:
    """Newton's power flow of a network file, a prefixed name, a pandapower net or a PYPOWER case."""
    return power_flow(open_network(network))


def sweep(
    study: AnyStudy,
    *,
    policy: Sequence[str | UserPolicy] = (),
    curtailment: Sequence[float] = (),
    load_growth: Sequence[float] = (),
    **options: Any,
) -> SweepResult:
    """Solve every combination. `options` go to each `solve`, and an interrupt ends the sweep after the row in hand.

    `newton` curtails nothing, so a sweep over curtailment uses `opf` in its place unless a policy is named.
    """
    loaded = _loaded(study)
    for share in curtailment:
        _require_range("curtailment", share, 1.0)
    for factor in load_growth:
        _require_range("load_growth", factor, 1e6)
    policies = policy or ["opf" if curtailment and loaded.policy == "newton" else loaded.policy]
    for chosen in policies:
        _require_choice("policy", chosen, POLICIES)
    rows: list[SweepRow] = []
    for factor, chosen, share in itertools.product(
        load_growth or [1.0], policies, curtailment or [loaded.limits.curtailment]
    ):
        varied = replace(
            loaded,
            snapshots=replace(loaded.snapshots, growth=factor),
            limits=replace(loaded.limits, curtailment=share),
            outages=replace(loaded.outages, limits=replace(loaded.outages.limits, curtailment=share)),
        )
        result = solve(varied, policy=chosen, **options)
        rows.append(SweepRow(result.policy, float(share), float(factor), result))
        if result.status == "interrupted":
            break
    return SweepResult(tuple(rows))


def write_network(study: AnyStudy, plan: PlanSpec, path: str | os.PathLike[str]) -> None:
    """Write the study's network with the plan built, in the format that it came in. Loads stay as in the source."""
    loaded = _loaded(study)
    require_network_path(loaded, Path(path))
    built = itertools.compress(loaded.options, find_plan(loaded, plan))
    loaded.source.write([edit for option in built for edit in option.edits], Path(path))


def require_network_path(study: Study, path: Path) -> None:
    if path.suffix.lower() not in study.source.suffixes:
        raise InputError(path, None, f"this network is written as {' or '.join(study.source.suffixes)}")


def _loaded(study: AnyStudy) -> Study:
    return study if isinstance(study, Study) else load_study(study)


def _method(
    study: Study, policy: str | UserPolicy | None, relaxation: str = "auto", solver: str = "clarabel", seed: int = 0
) -> Method:
    chosen = study.policy if policy is None else policy
    for name, choice, known in (
        ("policy", chosen, POLICIES),
        ("relaxation", relaxation, RELAXATIONS),
        ("solver", solver, SOLVERS),
    ):
        _require_choice(name, choice, known)
    if chosen == "none" and relaxation == "adjoint":
        raise InputError("relaxation", None, "adjoint makes its cuts at a policy's states, and policy none has none")
    return Method(chosen, relaxation, solver, seed)


def _require_choice(name: str, choice: Any, known: Iterable[str]) -> None:
    if not callable(choice) and choice not in (known := list(known)):
        raise InputError(
            name, None, f"{shown(choice)} is not one of {', '.join(known)}" + suggestion(str(choice), known)
        )


def _require_range(name: str, value: float | None, most: float = math.inf) -> None:
    if value is not None and not 0 <= value <= most:
        raise InputError(
            name, None, f"must be {'0 or more' if most == math.inf else f'from 0 to {most:g}'}, not {value}"
        )
