"""The formulations by name. Any of them combines with any problem. Each is imported when first used."""

import importlib
from collections.abc import Sequence
from typing import Any

from bnb.conic.solvers import Bounder, Solver
from relaxations.boxes import Boxes
from relaxations.conic import ConicRelaxation, Formulation, Statement

FORMULATIONS = {
    "soc": "soc:soc",
    "distflow": "distflow:distflow",
    "qc": "qc:qc",
    "sdp": "sdp:sdp",
    "sdp-dense": "sdp:dense_sdp",
    "mccormick": "mccormick:mccormick",
    "network-flow": "network_flow:network_flow",
}
NAMES = (*FORMULATIONS, "lagrangian")


def _imported(place: str) -> Any:
    module, _, name = place.partition(":")
    return getattr(importlib.import_module(f"relaxations.{module}"), name)


def formulation_of(choice: str | Formulation) -> Formulation:
    if not isinstance(choice, str):
        return choice
    return _imported("lagrangian:power_subproblem" if choice == "lagrangian" else FORMULATIONS[choice])


def relaxation_of(choice: str | Formulation, statement: Statement, solvers: Sequence[Solver]) -> ConicRelaxation:
    kind = _imported("lagrangian:LagrangianRelaxation") if choice == "lagrangian" else ConicRelaxation
    return kind(statement, formulation_of(choice), solvers)


def prepare(formulation: Formulation | None, boxes: Boxes, bounder: Bounder) -> None:
    """A formulation with a `prepare` method may narrow each case's boxes once, before the search uses them."""
    if formulation is not None and hasattr(formulation, "prepare"):
        formulation.prepare(boxes, bounder)
