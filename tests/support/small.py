"""Studies that are solved in about a second, with most of its keys set."""

import tomllib
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "released" / "format-1"
NAMES = ("flexibility", "management", "maintenance", "investment", "microgrid")


def keys(name):
    study = tomllib.loads((FOLDER / f"{name}.toml").read_text())
    files = {key: str(FOLDER / study[key]) for key in ("network", "profiles") if key in study}
    for process in study.get("process", ()):
        process["model"] = str(FOLDER / process["model"])
    return study | files
