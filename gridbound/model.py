"""What every planning problem provides, and what they all share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import bnb
from bnb.clock import Stop
from bnb.conic.certify import ConicData
from bnb.conic.solvers import SOLVERS, solve_certified
from bnb.executors import Executor, Serial
from cases.arrays import Real
from cases.study import Study
from gridbound.results import CheckResult
from policies.custom import UserPolicy
from relaxations.conic import ConicRelaxation

if TYPE_CHECKING:
    from gridbound.report.figures import Exhibit

MAX_READINGS = 200
"""The most violations or obstacles that a result lists."""
T = TypeVar("T")


@dataclass(frozen=True)
class Method:
    policy: str | UserPolicy
    relaxation: Any = "auto"
    """A name, or a user's formulation."""
    solver: str = "clarabel"
    seed: int = 0
    without: frozenset[str] = frozenset()
    """Devices that are switched off, to measure what they are worth."""

    @property
    def policy_name(self) -> str:
        return name_of(self.policy)


def name_of(choice: Any) -> str:
    if isinstance(choice, str):
        return choice
    return f"{getattr(choice, '__module__', '')}:{getattr(choice, '__name__', type(choice).__name__)}"


@dataclass(frozen=True)
class Description:
    """A problem's part of a result: fields of `Result`, and how to draw the report's figures."""

    fields: dict[str, Any] = field(default_factory=dict)
    exhibits: Callable[[], Iterable["Exhibit"]] = tuple


class Model(ABC):
    """A study wired up for the engine. A worker builds its own from the same study and method."""

    relaxations: ClassVar[Sequence[str]]
    compared: ClassVar[Sequence[str]] = ("soc", "distflow", "qc", "sdp", "mccormick", "network-flow", "lagrangian")
    """What `bounds` shows unless it is told."""
    refusals: ClassVar[Mapping[str, str]] = {}
    """Relaxations that cannot work for this problem, and why."""
    policies: ClassVar[Sequence[str]]
    problem: bnb.Problem
    relaxation: str
    conic: ConicRelaxation | None = None
    """The relaxation, if it states a program that `bounds` can measure."""

    def __init__(self, study: Study, method: Method, clock: bnb.Clock) -> None:
        self.study, self.method, self.clock = study, method, clock
        self.solvers = SOLVERS[method.solver]
        self.executor: Executor = Serial()
        self.notes: list[str] = []

    @abstractmethod
    def point(self, plan: Any) -> Real:
        """The engine's point for a plan as a user gives it."""

    @abstractmethod
    def describe(self, outcome: bnb.Outcome) -> Description: ...

    @abstractmethod
    def check(self, plan: Any) -> CheckResult: ...

    def identity(self) -> list[Any]:
        """Besides the study, what a checkpoint's proofs depend on."""
        return []

    def spread(self, function: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """`function(model, *task)` for each task, on the workers if there are any."""
        return self.executor.map(function, tasks, self, self.clock.check)

    def bounds(self, programs: Sequence[ConicData]) -> Iterator[float]:
        return self.spread(Model._bound, ((program,) for program in programs))

    def _bound(self, program: ConicData) -> float:
        return solve_certified(program, self.solvers, self.clock).bound

    def afterwards(self, work: Callable[[], T], seconds: float = 0.15) -> T | None:
        """Work that describes a result. It gets `seconds` even when time is up; None if it had to be given up."""
        clock = self.clock
        limit, interrupted = clock.time_limit, clock.interrupted
        clock.time_limit, clock.interrupted = clock.elapsed + max(clock.remaining, seconds), False
        try:
            with clock.catching_signals():
                return clock.abandonable(work)
        except Stop:
            return None
        finally:
            clock.time_limit, clock.interrupted = limit, interrupted or clock.interrupted
