"""Files that a release wrote. They are never regenerated: a change that fails here needs a migration."""

import json
import re
import shutil
from pathlib import Path

import pytest

import gridbound

RELEASED = Path(__file__).parents[1] / "released" / "format-1"
DOCS = Path(__file__).parents[2] / "docs"
STUDIES = {
    "upgrade": "example:ieee30",
    "opf": "pglib:case5_pjm",
    "reconfiguration": RELEASED / "reconfiguration.toml",
    "operation": RELEASED / "operation.toml",
}


def holds(whole, part):
    if isinstance(part, dict):
        return all(key in whole and holds(whole[key], value) for key, value in part.items())
    return len(whole) == len(part) and all(map(holds, whole, part)) if isinstance(part, list) else whole == part


@pytest.mark.parametrize("problem", STUDIES)
def test_a_stored_result_opens_whole_and_its_plan_still_checks(problem):
    path = RELEASED / f"{problem}.json"
    result = gridbound.load_result(path)
    assert holds(result.to_dict(), json.loads(path.read_text()))
    checked = gridbound.check(STUDIES[problem], path)
    assert (checked.feasible, checked.cost) == (True, pytest.approx(result.objective))


@pytest.mark.parametrize("problem", STUDIES)
def test_a_stored_checkpoint_resumes(problem, tmp_path):
    stored, checkpoint = (
        gridbound.load_result(RELEASED / f"{problem}.json"),
        shutil.copy(RELEASED / f"{problem}.ckpt", tmp_path),
    )
    resumed = gridbound.solve(STUDIES[problem], checkpoint=checkpoint, node_limit=0)
    assert (resumed.nodes, resumed.objective, resumed.bound) == pytest.approx(
        (stored.nodes, stored.objective, stored.bound)
    )
    finished = gridbound.solve(STUDIES[problem], checkpoint=checkpoint, gap=3e-3)
    assert (finished.status, finished.objective) == ("optimal", pytest.approx(stored.objective, rel=3e-3))


@pytest.mark.parametrize(
    ("page", "language"), [("commands", "python"), ("upgrade", "python"), ("opf", "toml"), ("feeders", "toml")]
)
def test_the_manuals_snippets_work(page, language, tmp_path):
    snippet, names = re.search(f"```{language}\n(.*?)```", (DOCS / f"{page}.md").read_text(), re.DOTALL)[1], {}
    if language == "toml":
        (tmp_path / "study.toml").write_text(snippet)
        snippet = f"import gridbound; result = gridbound.solve({str(tmp_path / 'study.toml')!r}, node_limit=1)"
    exec(snippet, names)
    assert names["result"].verified
