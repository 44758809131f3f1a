"""Load cases: what each snapshot changes, and the injections that follow."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from cases.arrays import Complex, Index, Real, Table
from cases.errors import MAX_SNAPSHOTS, InputError, shown, suggestion
from cases.formats.edits import Unfit
from cases.network import Network
from cases.tables import Sheet

SCALARS = ("load_scale", "generation_scale", "voltage_setpoint")
ELEMENT_COLUMN = re.compile(r"[a-z_]+\.-?\d+\.\w+")


@dataclass(frozen=True, eq=False)
class Loading(Table):
    """Per-unit data with a row for each snapshot. One row of it, `loading[i]`, has the same fields."""

    demand: Complex
    """At each bus: loads and storage, less static generators."""
    static: Real
    """At each bus: the active output of static generators, of which a share may be curtailed."""
    dispatch: Complex
    """For each generator: its power."""
    setpoint: Real
    """For each generator: its voltage magnitude."""


class Columns:
    """The quantities that a snapshot may set, each as (array, position)."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self.known: dict[str, tuple[str, int]] = {name: (name, 0) for name in SCALARS}
        for i, name in enumerate(network.loads.name):
            self.known |= {f"{name}.p_mw": ("p", i), f"{name}.q_mvar": ("q", i)}
        generators = network.generators
        for i, name in enumerate(generators.name):
            self.known[f"{name}.vm_pu"] = ("vm", i)
            if not generators.external[i]:
                self.known |= {f"{name}.p_mw": ("gen_p", i), f"{name}.q_mvar": ("gen_q", i)}

    def __getitem__(self, column: str) -> tuple[str, int]:
        if column in self.known:
            return self.known[column]
        element, _, quantity = column.rpartition(".")
        if element in self._network.inactive and quantity in ("p_mw", "q_mvar", "vm_pu"):
            return "unused", 0
        raise Unfit("unknown element or quantity" + suggestion(column, self.known))


@dataclass(frozen=True, eq=False)
class Snapshots:
    """`values` has a row for each name and a column for each of `columns`. NaN keeps the network's value."""

    network: Network
    names: Sequence[str]
    columns: Sequence[str]
    values: Real
    growth: float = 1.0
    """A further factor on every load."""

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _targets(self) -> dict[str, tuple[list[int], list[int]]]:
        known = Columns(self.network)
        targets: dict[str, tuple[list[int], list[int]]] = {}
        for number, column in enumerate(self.columns):
            array, position = known[column]
            columns, positions = targets.setdefault(array, ([], []))
            columns.append(number)
            positions.append(position)
        return targets

    @cached_property
    def _to_buses(self) -> sp.csr_array:
        loads = self.network.loads
        entries = (loads.weight, (loads.bus, np.arange(len(loads))))
        return sp.csr_array(entries, shape=(len(self.network.buses), len(loads)))

    def fault(self) -> tuple[int, str, str] | None:
        """The first snapshot and column whose value makes no sense, and why."""
        for array, (columns, _) in self._targets.items():
            is_voltage = array in ("vm", "voltage_setpoint")
            if is_voltage or array in SCALARS:
                values = self.values[:, columns]
                bad = np.argwhere((values <= 0) | (values >= 2) if is_voltage else values < 0)
                if bad.size:
                    cause = "a voltage is in p.u., between 0 and 2" if is_voltage else "a scale cannot be negative"
                    return int(bad[0, 0]), self.columns[columns[bad[0, 1]]], cause
        return None

    def take(self, rows: Index | Sequence[int]) -> Loading:
        loads, generators, values = self.network.loads, self.network.generators, self.values[np.asarray(rows, int)]

        def filled(array: str, default: Real, weight: Real | None = None) -> Real:
            result = np.array(np.broadcast_to(default, (len(values), default.shape[-1])))
            if array in self._targets:
                columns, positions = self._targets[array]
                given = values[:, columns] * (1.0 if weight is None else weight[positions])
                result[:, positions] = np.where(np.isnan(given), result[:, positions], given)
            return result

        load_scale, generation_scale = (filled(key, np.ones(1)) for key in SCALARS[:2])
        is_static = loads.kind == "sgen"
        scale = np.where(loads.kind == "load", load_scale * self.growth, np.where(is_static, generation_scale, 1.0))
        power = (filled("p", loads.power.real) + 1j * filled("q", loads.power.imag)) * scale
        common = filled("voltage_setpoint", np.full(1, np.nan))
        active = filled("gen_p", generators.power.real, generators.weight)
        reactive = filled("gen_q", generators.power.imag, generators.weight)
        return Loading(
            demand=np.ascontiguousarray((self._to_buses @ power.T).T),
            static=np.abs(self._to_buses @ (np.maximum(power.real, 0.0) * is_static).T).T,
            dispatch=(active + 1j * reactive) * generation_scale,
            setpoint=filled("vm", np.where(np.isnan(common), np.abs(generators.voltage), common)),
        )


def as_it_stands(network: Network) -> Snapshots:
    return Snapshots(network, ["base"], [], np.zeros((1, 0)))


def read_snapshots(path: Path, network: Network) -> Snapshots:
    sheet = Sheet(path, lambda column: column in SCALARS or bool(ELEMENT_COLUMN.fullmatch(column)))
    known, columns = Columns(network), sheet.header[1:]
    if sheet.header[0] in known.known:
        raise sheet.error(sheet.header_row, sheet.header[0], "the first column must hold each snapshot's name or time")
    if not columns:
        raise sheet.error(sheet.header_row, None, "there is no column after the snapshot's name, such as load_scale")
    for column in columns:
        try:
            known[column]
        except Unfit as error:
            raise sheet.error(sheet.header_row, column, str(error)) from None
    row_of: dict[str, int] = {}
    values = []
    for row, cells in sheet:
        name = cells[0].strip()
        if not name:
            raise sheet.error(row, sheet.header[0], "the snapshot's name is empty")
        if name in row_of:
            raise sheet.error(row, sheet.header[0], f"the name {shown(name)} is taken by row {row_of[name]}")
        if len(row_of) == MAX_SNAPSHOTS:
            raise InputError(path, f"row {row}", f"more than the limit of {MAX_SNAPSHOTS:,} snapshots")
        row_of[name] = row
        values.append(sheet.numbers(row, columns, cells[1:]))
    snapshots = Snapshots(network, list(row_of), columns, np.array(values))
    if fault := snapshots.fault():
        raise sheet.error(row_of[snapshots.names[fault[0]]], *fault[1:])
    return snapshots
