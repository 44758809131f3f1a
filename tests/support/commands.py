"""Running the command in a process of its own, and studies that keep it busy."""

import json
import subprocess
import sys
import time

from cases.examples import example_path

COMMAND = [sys.executable, "-m", "gridbound"]


def run(*arguments, cwd=None):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, timeout=300)


def start(*arguments, cwd=None):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], text=True, cwd=cwd, **pipes)


def strict_json(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


def ieee30(folder, *replacements):
    """The bundled study, edited."""
    source = example_path("ieee30")
    text = source.read_text().replace('"ieee30.m"', json.dumps(str(source.with_suffix(".m"))))
    for old, new in zip(replacements[::2], replacements[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def endless(folder):
    """A study that no test waits for."""
    return ieee30(folder, "setpoint = 1.04", "setpoint = 1.024")


def busy(folder):
    """With `TREE_ONLY`, a few seconds of search. No plan of one or two upgrades works; one of three does."""
    some = json.dumps([f"branch.{row}" for row in (3, 6, 7, 9, 10, 18, 22, 24, 25, 27, 28, 35, 36, 37, 38, 40, 41)])
    return ieee30(folder, '"all"', some)


TREE_ONLY = ["--relaxation", "distflow", "--branching", "most-fractional"]
