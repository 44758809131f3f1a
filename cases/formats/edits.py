"""What an option does, in the terms of a network file, and what every format does with it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from cases.frozen import frozen_value
from cases.network import Network, Pi


@frozen_value
class StandardType:
    """A cable, line or transformer type, with pandapower's names for its data."""

    name: str
    kind: str
    data: Mapping[str, Any]


@frozen_value
class Reinforce:
    """Change an existing branch in one of three ways."""

    branch: str
    parallel: int | None = None
    admittance: float | None = None
    type: StandardType | None = None
    length_km: float | None = None


@frozen_value
class NewLine:
    """Build a line of a type, or with the given per-unit values."""

    name: str
    ends: tuple[str, str]
    length_km: float | None = None
    type: StandardType | None = None
    per_unit: Pi | None = None


@frozen_value
class NewShunt:
    """Add a capacitor (positive) or a reactor (negative), rated at nominal voltage."""

    bus: str
    mvar: float


Edit = Reinforce | NewLine | NewShunt


class Unfit(ValueError):
    """An edit that this network cannot take. The caller knows the place in the study."""


class Source(Protocol):
    """A network, together with the document that it came from."""

    network: Network
    suffixes: tuple[str, ...]
    types: Mapping[str, StandardType]

    def pi(self, edit: Reinforce | NewLine) -> Pi:
        """The branch after the edit."""

    def write(self, edits: Sequence[Edit], path: Path) -> None:
        """Write the document with the edits made."""
