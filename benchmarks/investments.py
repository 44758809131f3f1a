"""Investment planning beside HiGHS, on the paper's 18 districts and on 36 that are drawn from them."""

import csv
import time
import tomllib
from typing import Any

import numpy as np

import gridbound
from benchmarks.harness import publish, table
from cases.examples import example_path

EXAMPLE = example_path("investment-p18")
PEER_SECONDS = 60


def p18(**regulation: Any) -> dict[str, Any]:
    study = tomllib.loads(EXAMPLE.read_text())
    study["regulation"] |= regulation
    study["investment"]["compare"] = False
    return study | {key: str(EXAMPLE.with_name(study[key])) for key in ("districts", "projects")}


def p36(seed: int, budget: float, **regulation: Any) -> dict[str, Any]:
    """Two copies of each district and project, with every figure changed by up to 30%."""
    study, rng = p18(**regulation), np.random.default_rng(seed)
    tables: dict[str, list[dict[str, Any]]] = {"districts": [], "projects": []}

    def varied(*texts: str) -> Any:
        return (np.array(texts, dtype=float) * rng.uniform(0.7, 1.3, len(texts))).tolist()

    for copy in "ab":
        for row in csv.DictReader(EXAMPLE.with_name("districts.csv").read_text().splitlines()):
            own = {key: varied(row[key])[0] for key in ("cml", "domestic_mw", "other_mw")}
            own["cost"] = sorted(varied(*(row[f"cost_{stage}"] for stage in "1234")))
            own["gain"] = varied(*(row[f"gain_{stage}"] for stage in "1234"))
            tables["districts"].append(
                own | {"name": row["name"] + copy, "region": row["region"] + copy, "density": row["density"]}
            )
        for row in csv.DictReader(EXAMPLE.with_name("projects.csv").read_text().splitlines()):
            own = {key: varied(row[key])[0] for key in ("cost", "gain") if row[key]}
            tables["projects"].append(own | {"name": row["name"] + copy, "district": row["district"] + copy})
    regions = {region + copy: most for region, most in study["investment"]["regions"].items() for copy in "ab"}
    return study | tables | {"investment": {"budget": budget, "regions": regions}}


def _timed(study: dict[str, Any], **options: Any) -> tuple[gridbound.Result, str]:
    began = time.perf_counter()
    result = gridbound.solve(study, **options)
    seconds = f"{time.perf_counter() - began:.1f}"
    return result, seconds if result.status == "optimal" else f"gap {result.gap or np.inf:.1%}"


def main() -> None:
    lenient = {"standard": [1.0, 1.0, 1.0, 1.0], "dead_band": 0.05}
    studies = {"P18": p18(), "P18, flat standards, 5% band": p18(**lenient)}
    studies |= {
        f"36 districts, seed {seed}, budget {budget}": p36(seed, budget)
        for seed, budget in ((1, 5000), (2, 2000), (3, 1200))
    }
    studies["36 districts, seed 4, budget 2000, flat, 5% band"] = p36(4, 2000, **lenient)
    rows = []
    for name, study in studies.items():
        ours, seconds = _timed(study, time_limit=300)
        peer, peer_seconds = _timed(study, solver="highs", time_limit=PEER_SECONDS)
        greedy = ours.tables["methods"][0]["profit"]
        profits = (f"{-(result.objective or np.nan):.2f}" for result in (ours, peer))
        rows.append((name, f"{greedy:.2f}", *profits, ours.nodes, seconds, peer_seconds))
    publish("investment", table(("study", "greedy", "profit", "HiGHS's", "nodes", "seconds", "HiGHS's"), rows))
    methods = gridbound.solve("example:investment-p18").tables["methods"]
    cells = [
        (row["method"], f"{row['profit']:.0f}", f"{row['expected_profit']:.0f}", f"{row['seconds']:.1f}")
        for row in methods
    ]
    publish("methods", table(("method", "profit", "expected profit", "seconds"), cells))
