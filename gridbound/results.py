"""Results, and their JSON. The format is versioned: a key, once released, keeps its name and meaning."""

import json
import math
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from pydantic import TypeAdapter, ValidationError

from cases.errors import MAX_NETWORK_BYTES, InputError
from cases.files import parse_json, read_text, write_atomically
from policies.audit import Reading

FORMAT = 1


def strict(value: Any) -> Any:
    """The value in JSON's own types, with null for what is not finite."""
    if isinstance(value, dict):
        return {key: strict(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [strict(inner) for inner in value]
    return (float(value) if math.isfinite(value) else None) if isinstance(value, float) else value


@dataclass(frozen=True)
class Record:
    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **strict(asdict(self))}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False, indent=1)

    def save(self, path: str | os.PathLike[str]) -> None:
        write_atomically(Path(path), self.to_json() + "\n")

    def _repr_html_(self) -> str:
        from gridbound.report.page import fragment

        return fragment(self)


@dataclass(frozen=True)
class Upgrade:
    branch: str | None
    """None for an option that changes a shunt or several elements."""
    option: str
    cost: float
    elements: tuple[str, ...] = ()
    needed_for: Reading | None = None
    """The worst limit that breaks if this upgrade alone is left out."""


@dataclass(frozen=True)
class UpgradePlan:
    upgrades: tuple[Upgrade, ...]


@dataclass(frozen=True)
class Sample:
    """The bounds at a moment at which one of them moved."""

    seconds: float
    nodes: int
    objective: float | None
    bound: float | None


@dataclass(frozen=True, kw_only=True)
class Result(Record):
    """No plan that works costs less than `bound`, whatever the status. It is None when no plan can work."""

    problem: str | None
    """None only if the run ended before the study had been read."""
    status: Literal["optimal", "infeasible", "limit", "interrupted"]
    objective: float | None
    bound: float | None
    gap: float | None
    nodes: int
    policy_cuts: int
    seconds: float
    plan: UpgradePlan | None
    study: str = ""
    policy: str = ""
    relaxation: str = ""
    verified: bool = False
    """Whether an AC state within the limits backs the plan in every case."""
    cases: int = 0
    binding_cases: tuple[str, ...] = ()
    violations_before: tuple[Reading, ...] = field(default=(), repr=False)
    violation_count_before: int = 0
    margins: tuple[Reading, ...] = field(default=(), repr=False)
    obstacles: tuple[Reading, ...] = field(default=(), repr=False)
    """With no plan: the limits that the closest plan found still breaks."""
    islanding: dict[str, tuple[str, ...]] = field(default_factory=dict, repr=False)
    notes: tuple[str, ...] = ()
    history: tuple[Sample, ...] = field(default=(), repr=False)

    def save_csv(self, path: str | os.PathLike[str]) -> None:
        """The plan as a table."""
        from gridbound.export import plan_rows, write_csv

        write_csv(Path(path), plan_rows(self))


@dataclass(frozen=True, kw_only=True)
class CheckResult(Record):
    feasible: bool
    violations: tuple[Reading, ...]
    violation_count: int
    margins: tuple[Reading, ...]
    cost: float
    policy: str
    islanding: dict[str, tuple[str, ...]]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class BusVoltage:
    bus: str
    vm_pu: float
    va_degree: float


@dataclass(frozen=True, kw_only=True)
class FlowResult(Record):
    """Figures cover the buses that a slack reaches. Without convergence, only the load is known."""

    converged: bool
    load_mw: float
    load_mvar: float
    losses_mw: float | None = None
    vm_min: float | None = None
    vm_max: float | None = None
    unsupplied: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    buses: tuple[BusVoltage, ...] = field(default=(), repr=False)
    loadings: dict[str, float] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class SweepRow:
    policy: str
    curtailment: float
    load_growth: float
    result: Result


@dataclass(frozen=True)
class SweepResult(Record):
    rows: tuple[SweepRow, ...]


def read_json(path: Path) -> dict[str, Any]:
    """A stored result's object, once its format is known to be readable."""
    content = parse_json(read_text(path, MAX_NETWORK_BYTES), path)
    if not isinstance(content, dict):
        raise InputError(path, None, "not a gridbound result: it is not a JSON object")
    if content.get("format", FORMAT) != FORMAT:
        raise InputError(path, "key 'format'", f"this release reads format {FORMAT}, not {content['format']!r:.40}")
    return content


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a result that `solve --out` or `Result.save` wrote."""
    try:
        return TypeAdapter(Result).validate_python(read_json(Path(path)))
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(Path(path), f"key {'.'.join(map(str, fault['loc']))!r}", fault["msg"]) from None
