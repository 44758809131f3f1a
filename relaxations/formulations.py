"""The formulations by name. Any of them combines with any problem."""

from collections.abc import Sequence

from bnb.conic.solvers import Bounder, Solver
from relaxations.boxes import Boxes
from relaxations.conic import ConicRelaxation, Formulation, Statement
from relaxations.distflow import distflow
from relaxations.lagrangian import LagrangianRelaxation, power_subproblem
from relaxations.mccormick import mccormick
from relaxations.network_flow import NetworkFlow
from relaxations.qc import qc
from relaxations.sdp import dense_sdp, sdp
from relaxations.soc import soc

FORMULATIONS: dict[str, Formulation] = {
    "soc": soc,
    "distflow": distflow,
    "qc": qc,
    "sdp": sdp,
    "sdp-dense": dense_sdp,
    "mccormick": mccormick,
    "network-flow": NetworkFlow(),
}
NAMES = (*FORMULATIONS, "lagrangian")


def formulation_of(choice: str | Formulation) -> Formulation:
    if not isinstance(choice, str):
        return choice
    return power_subproblem if choice == "lagrangian" else FORMULATIONS[choice]


def relaxation_of(choice: str | Formulation, statement: Statement, solvers: Sequence[Solver]) -> ConicRelaxation:
    kind = LagrangianRelaxation if choice == "lagrangian" else ConicRelaxation
    return kind(statement, formulation_of(choice), solvers)


def prepare(formulation: Formulation | None, boxes: Boxes, bounder: Bounder) -> None:
    """A formulation with a `prepare` method may narrow each case's boxes once, before the search uses them."""
    if formulation is not None and hasattr(formulation, "prepare"):
        formulation.prepare(boxes, bounder)
