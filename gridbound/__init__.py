"""The cheapest plan for an AC grid that works under its real operating policy, with a proof."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cases import InputError, Study, load_study
    from gridbound.api import bounds, check, flow, solve, sweep, write_network
    from gridbound.results import BoundsResult, CheckResult, FlowResult, Result, SweepResult, load_result

__all__ = [
    "BoundsResult",
    "CheckResult",
    "FlowResult",
    "InputError",
    "Result",
    "Study",
    "SweepResult",
    "bounds",
    "check",
    "flow",
    "load_result",
    "load_study",
    "solve",
    "sweep",
    "write_network",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `gridbound --help` does not wait for NumPy."""
    if name in __all__:
        for home in ("cases", "gridbound.results", "gridbound.api"):
            if hasattr(module := importlib.import_module(home), name):
                return getattr(module, name)
    raise AttributeError(f"module 'gridbound' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
