"""gridbound beside its peers on every study, and beside itself with one device switched off."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

from benchmarks.harness import CACHE, ROOT, Job, Measure, measure_all, publish, table
from benchmarks.instances import studies, written
from gridbound.export import write_csv

SOLVERS = {
    "gridbound": "gridbound",
    "highs": "HiGHS",
    "scip:misocp": "SCIP MISOCP",
    "scip:minlp": "SCIP MINLP",
    "published": "As published",
}
PEERS = ("highs", "scip:misocp", "scip:minlp")
SLOW = 5.0
DEVICES = {
    "adjoint": ("lv-rural3", "sweden533", "case118zh", "mv-rural-1"),
    "tightening": ("lv-rural3", "sweden533", "case118zh", "mv-rural-1"),
    "propagation": ("lv-rural3", "sweden533", "case118zh", "mv-rural-1"),
    "blame": ("lv-rural3", "sweden533", "case118zh", "mv-rural-1"),
    "heuristics": ("ieee30", "sweden533", "mv-rural-1", "reconfigure-case33bw"),
    "pseudocosts": ("case118zh", "sweden533", "mv-rural-1", "reconfigure-case118zh"),
    "plunging": ("case118zh", "sweden533", "mv-rural-1", "mv-rural"),
    "enumeration": ("ieee30", "case14", "case118"),
    "setpoints": ("case14", "case118"),
    "deepening": ("case14", "case57"),
}


def _jobs(solvers: Sequence[str], names: Sequence[str], seconds: float) -> list[Job]:
    paths = {name: written(name, study, CACHE) for name, study in studies() if name in names}
    return [Job(solver, name, paths[name], seconds) for name in names for solver in solvers]


def compare(seconds: float, cores: int) -> None:
    """Studies that need no upgrade are left out: one power flow settles them."""
    first = measure_all(_jobs(["gridbound"], [name for name, _ in studies()], seconds), cores)
    names = [found.job.name for found in first if found.objective != 0]
    upgrades = [name for name in names if not name.startswith("reconfigure")]
    found = measure_all(_jobs(PEERS, names, seconds) + _jobs(["published", "rule"], upgrades, seconds), cores)
    by = {(one.job.name, one.job.solver): one for one in (*first, *found)}
    for (name, solver), one in by.items():
        if one.bound > by[name, "gridbound"].objective * (1 + 1e-4):
            by[name, solver] = replace(one, status="wrong", objective=math.inf, first_plan=None)
    header = ("study", "solver", "status", "seconds", "first_plan", "objective", "bound", "nodes", "megabytes")
    rows = [
        (
            *key,
            m.status,
            *(
                None if v is None else float(f"{v:.7g}")
                for v in (m.seconds, m.first_plan, m.objective, m.bound, m.nodes, m.megabytes)
            ),
        )
        for key, m in by.items()
    ]
    write_csv(ROOT / "docs" / "benchmarks.csv", [header, *rows])
    ratios = {name: min(by[name, peer].charged for peer in PEERS) / by[name, "gridbound"].charged for name in names}
    for name in names:
        ours = by[name, "gridbound"]
        if any(one.objective < ours.bound * (1 - 1e-6) for (study, _), one in by.items() if study == name):
            raise AssertionError(f"{name}: a verified plan is cheaper than gridbound's bound")
    columns = ["study", "cost", "first plan", "nodes", "MB", *SOLVERS.values(), "best peer / ours", "saved on the rule"]
    lines = [table(columns, (_row(name, by, ratios[name]) for name in names)), ""]
    slow = [name for name in names if min(by[name, peer].charged for peer in PEERS) > SLOW]
    lost = [name for name in slow if ratios[name] < 1]
    proved = ", ".join(
        f"{label} {sum(by[name, solver].proved for name in names if (name, solver) in by)}"
        for solver, label in SOLVERS.items()
    )
    mean = statistics.geometric_mean
    each = {peer: mean(by[name, peer].charged / by[name, "gridbound"].charged for name in names) for peer in PEERS}
    lines += [
        f"- Proved within {seconds:g} s, of {len(names)}: {proved}.",
        f"- Geometric mean ratio against the best of SCIP and HiGHS on each study: {mean(ratios.values()):.1f}.",
        f"- Against each: {', '.join(f'{SOLVERS[peer]} {ratio:.1f}' for peer, ratio in each.items())}.",
        f"- On the {len(slow)} studies that take the best peer over {SLOW:g} s: {mean(ratios[n] for n in slow):.1f}.",
        f"- Of those, gridbound is slower on: {', '.join(lost) or 'none'}.",
    ]
    publish("peers", "\n".join(lines))
    _plot(by, names, seconds)


def _row(name: str, by: dict[tuple[str, str], Measure], ratio: float) -> list[object]:
    ours, rule = by[name, "gridbound"], by.get((name, "rule"))
    saved = (
        ""
        if rule is None or math.isinf(ours.objective)
        else "no plan"
        if math.isinf(rule.objective)
        else f"{1 - ours.objective / rule.objective:.0%}"
    )
    cost = "infeasible" if ours.status == "infeasible" else f"{ours.objective:.6g}"
    first = "" if ours.first_plan is None else f"{ours.first_plan:.1f}"
    cells = [by[name, solver].cell() if (name, solver) in by else "" for solver in SOLVERS]
    censored = ">" if ours.proved and not any(by[name, peer].proved for peer in PEERS) else ""
    return [name, cost, first, ours.nodes, f"{ours.megabytes:.0f}", *cells, f"{censored}{ratio:.1f}", saved]


def _plot(by: dict[tuple[str, str], Measure], names: Sequence[str], seconds: float) -> None:
    from gridbound.report import figures

    with figures.styled():
        figure, panels = figures.canvas(3.6, 2, sharey=True)
        for solver, label in SOLVERS.items():
            runs = [by[name, solver] for name in names if (name, solver) in by]
            series = [run.seconds for run in runs if run.proved], [run.first_plan for run in runs if run.first_plan]
            for axes, times in zip(panels, series, strict=True):
                axes.step(
                    [0.5, *sorted(times), 1.2 * seconds],
                    [*range(len(times) + 1), len(times)],
                    where="post",
                    label=label,
                )
        for axes, title in zip(panels, ("Proved", "With a plan"), strict=True):
            axes.set(title=title, xscale="log", xlabel="seconds, whole process", ylabel=f"studies, of {len(names)}")
            axes.xaxis.set_major_formatter("{x:g}")
        panels[1].legend()
        figures.save(figure, ROOT / "docs" / "benchmarks.png")


def ablate(seconds: float, cores: int) -> None:
    names = list(dict.fromkeys(name for chosen in DEVICES.values() for name in chosen))
    jobs = _jobs(["gridbound"], names, seconds)
    jobs += [job for device, chosen in DEVICES.items() for job in _jobs([f"without:{device}"], chosen, seconds)]
    by = {(one.job.name, one.job.solver): one for one in measure_all(jobs, cores)}
    rows = []
    for device, chosen in DEVICES.items():
        pairs = [(name, by[name, "gridbound"], by[name, f"without:{device}"]) for name in chosen]
        ratio = statistics.geometric_mean(without.charged / whole.charged for _, whole, without in pairs)
        rows.append(
            (
                device,
                "; ".join(f"{name} {whole.cell()} to {without.cell()}" for name, whole, without in pairs),
                f"{ratio:.1f}",
            )
        )
    publish("ablation", table(("without", "seconds", "slower by"), rows))
