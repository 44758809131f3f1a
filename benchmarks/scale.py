"""Long and large runs: the hard studies, a year of snapshots, workers, and kills."""

import json
import random
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks.harness import CACHE, Job, jobs_for, measure_all, publish, table, warm_up
from benchmarks.instances import growth, studies, written

LONG = 600
KILLS = 20
KILLED = "mv-rural-1"


def hard(cores: int) -> None:
    warm_up((), cores)
    every = dict(studies())
    year, shed = every["mv-rural"] | {"snapshots": "simbench:year"}, every["mv-rural"] | {"policy": "opf"}
    runs = [
        ("growth", growth(), LONG, 1e-2, None),
        ("ieee30-low", every["ieee30-low"], LONG, 1e-4, None),
        ("mv-rural-curtailed", shed | {"limits": every["mv-rural"]["limits"] | {"curtailment": 0.2}}, 120, 1e-4, None),
        ("mv-rural-tenth-of-a-year", year, 300, 1e-4, 3504),
        ("mv-rural-year", year, 300, 1e-4, 35_040),
        (
            "reconfigure-case533mt_hi",
            {"problem": "reconfiguration", "network": "matpower:case533mt_hi"},
            60,
            1e-4,
            None,
        ),
    ]
    jobs = [
        Job("gridbound", name, written(name, study, CACHE, rows), seconds, gap)
        for name, study, seconds, gap, rows in runs
    ]
    jobs += jobs_for("gridbound", ("hv-mixed", "hv-urban"), 120)
    jobs.append(Job("gridbound", "example:feeder-day", Path("example:feeder-day"), 120, 1e-2))
    rows = [
        (
            m.job.name,
            f"{m.job.gap:g}",
            m.status,
            f"{m.objective:.6g}",
            f"{m.bound:.6g}",
            f"{m.first_plan or 0:.1f}",
            f"{m.seconds:.1f}",
            f"{m.megabytes:.0f}",
        )
        for m in measure_all(jobs, cores)
    ]
    publish("hard", table(("study", "`--gap`", "status", "cost", "bound", "first plan", "seconds", "MB"), rows))


def _command(*arguments: object) -> list[str]:
    return [sys.executable, "-m", "gridbound", *map(str, arguments)]


def _solved(*arguments: object) -> Any:
    return json.loads(subprocess.run(_command("solve", *arguments, "--json"), capture_output=True, check=True).stdout)


def long_runs() -> None:
    every = dict(studies())
    hardest = written("ieee30-low", every["ieee30-low"], CACHE)
    one, two = (_solved(hardest, "--workers", workers, "--time-limit", 40)["nodes"] for workers in (1, 2))
    study, checkpoint, rng = written(KILLED, every[KILLED], CACHE), CACHE / "killed.ckpt", random.Random(0)
    began = time.monotonic()
    best, took = _solved(study)["objective"], time.monotonic() - began
    saving, same, resumed = (study, "--checkpoint", checkpoint, "--checkpoint-seconds", 0), 0, 0
    for _ in range(KILLS):
        checkpoint.unlink(missing_ok=True)
        with subprocess.Popen(
            _command("solve", *saving), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as process:
            time.sleep(rng.uniform(0.55, 1.0) * took)
            process.kill()
        result = _solved(*saving)
        same, resumed = (
            same + (result["status"] == "optimal" and result["objective"] == best),
            resumed + bool(result["notes"]),
        )
    began = time.monotonic()
    subprocess.run(_command("--help"), capture_output=True, check=True)
    rows = [
        ("`gridbound --help`", f"{time.monotonic() - began:.2f} s"),
        ("Nodes of ieee30-low in 40 s, two workers and one", f"{two} / {one} = {two / one:.2f}"),
        (
            f"{KILLED} killed at {KILLS} random moments, and run again",
            f"the same optimum {same} times; {resumed} had a checkpoint by then",
        ),
    ]
    publish("long-runs", table(("what", "measured"), rows))
