"""Power flows for stacks of plans and snapshots."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from cases.arrays import Complex, Index, Mask, Real, Table, sum_by
from cases.envelope import MISMATCH, ROUNDING, bus_setpoints, stated_range
from cases.frozen import frozen
from cases.graphs import breadth_first
from cases.network import Network, Pi
from cases.snapshots import Loading
from cases.study import INTACT, Plan, Study
from policies.kernel import FIXED, PQ, PV, newton, pattern

if TYPE_CHECKING:
    import scipy.sparse as sp


@frozen
class Grids(Table):
    """A stack of concrete networks."""

    variant: Index
    """For each branch, its row in `PowerFlow.pi`."""
    shunt: Complex


@frozen
class States(Table):
    """A stack of operating states. A bus that no slack reaches has voltage 0."""

    grid: Grids
    loading: Loading
    voltage: Complex
    injection: Complex
    """Net power into the network, shunts counted as network."""
    converged: Mask


class PowerFlow:
    def __init__(self, study: Study, *, connected: bool = False) -> None:
        """`connected` promises that every plan energises the buses that the network as it stands does."""
        self.study, self.network = study, study.network
        intact, branches = study.variants.pi, study.network.branches
        self.pi = Pi.join([intact, intact.with_circuits(intact.circuits - 1)])
        """Every variant, and then every variant with one circuit out."""
        with np.errstate(all="ignore"):
            self.admittances = np.nan_to_num(self.pi.admittances())
        self._pattern = pattern(len(study.network.buses), branches.source, branches.target)
        closed, shift = self.pi.circuits > 0, np.angle(self.pi.tap)
        self._shape = np.where(closed, np.round(np.rad2deg(shift) / 10), -99).astype(np.int8)
        if connected:
            self._shape = np.tile(self._shape[study.variants.branch], 2)
        self._starts = lru_cache(maxsize=1024)(self._no_load_voltages)
        generators = self.network.generators
        self.has_generator_limits = bool(np.isfinite(stated_range(self.network)).any())
        self.kind = np.full(len(self.network.buses), PQ, dtype=np.int8)
        self.kind[generators.bus[generators.regulates]] = PV
        self.kind[generators.bus[generators.slack]] = FIXED

    def grids(self, plans: Plan, outage: int = INTACT) -> Grids:
        study, buses = self.study, self.network.buses
        variant = study.variants_of(plans)
        if outage != INTACT:
            variant[:, outage] += len(study.variants)
        added = sum_by(study.shunts.bus, plans[:, study.shunts.option] * study.shunts.admittance, len(buses))
        return Grids(variant, buses.shunt + added)

    def hold(self, grid: Grids, loading: Loading, warm: Complex | None = None) -> States:
        """The flow at the snapshots' set points and dispatch. A stack of one grid or one snapshot serves every row."""
        generators = self.network.generators
        power = sum_by(generators.bus, loading.dispatch, len(self.kind)) - loading.demand
        return self.solve(grid, loading, power, bus_setpoints(self.network, loading, generators.regulates), warm)

    def solve(self, grid: Grids, loading: Loading, power: Complex, held: Real, warm: Complex | None = None) -> States:
        """The flow at these net injections, with each bus holding the magnitude in `held` unless that is NaN.

        A row that does not converge from `warm` starts again from the stored voltages, and then from a flat profile.
        """
        count = max(len(grid), len(power))
        grid = grid if len(grid) == count else grid[np.zeros(count, dtype=int)]
        loading = loading if len(loading) == count else loading[np.zeros(count, dtype=int)]
        shape = (count, len(self.kind))
        power, held = np.broadcast_to(power, shape), np.broadcast_to(held, shape)
        flat, changed = self._flat(grid.variant)
        kind = np.where((flat == 0) | (self.kind == FIXED), FIXED, np.where(np.isnan(held), PQ, PV)).astype(np.int8)
        voltage, injection, converged = np.zeros(shape, complex), np.zeros(shape, complex), np.zeros(count, bool)
        for start in self._attempts(flat, changed, warm):
            rows = np.flatnonzero(~converged) if converged.any() else slice(None)
            guess = np.where(kind[rows] == FIXED, flat[rows], start[rows])
            holding = (kind[rows] != PQ) & (guess != 0)
            guess[holding] *= held[rows][holding] / np.abs(guess[holding])
            injection[rows], converged[rows] = self._newton(grid[rows], kind[rows], power[rows], guess)
            voltage[rows] = guess
            if converged.all():
                break
        voltage[~converged], injection[~converged] = flat[~converged], 0
        return States(grid, loading, voltage, injection, converged)

    def currents(self, states: States) -> tuple[Complex, Complex]:
        """Into each branch at its from end and at its to end."""
        branches, variant = self.network.branches, states.grid.variant
        near, far = states.voltage[:, branches.source], states.voltage[:, branches.target]
        yff, yft, ytf, ytt = (self.admittances[:, corner][variant] for corner in range(4))
        return yff * near + yft * far, ytf * near + ytt * far

    def matrix(self, grid: Grids) -> "sp.csr_array":
        """The bus admittance matrix of the first grid of a stack."""
        import scipy.sparse as sp

        f, t, size = self.network.branches.source, self.network.branches.target, len(self.kind)
        where = (np.stack([f, f, t, t], axis=1).ravel(), np.stack([f, t, f, t], axis=1).ravel())
        links = sp.coo_array((self.admittances[grid.variant[0]].ravel(), where), shape=(size, size))
        return sp.csr_array(links + sp.diags_array(grid.shunt[0]))

    def flat_start(self, grid: Grids) -> Complex:
        """Magnitude 1, or 0 where no slack reaches, with the angles that the phase shifts give at no load."""
        return self._flat(grid.variant[:1])[0][0]

    def _newton(self, grid: Grids, kind: Index, power: Complex, voltage: Complex) -> tuple[Complex, Mask]:
        entries, size = len(self._pattern.column), len(self.kind)
        injection, converged = np.zeros_like(voltage), np.zeros(len(voltage), dtype=bool)
        inputs = [np.require(array, requirements=["C", "W"]) for array in (grid.variant, grid.shunt, kind, power)]
        work = np.empty(entries, complex), np.empty((entries, 4)), np.empty((size, 2)), np.empty(size, np.uint64)
        newton(*self._pattern, self.admittances, *inputs, voltage, converged, MISMATCH, ROUNDING, *work, injection)
        return injection, converged

    def _attempts(self, flat: Complex, changed: Mask, warm: Complex | None) -> Iterator[Complex]:
        stored = self.network.buses.start
        is_solution = bool(np.ptp(np.angle(stored)) > 0 and (np.abs(np.abs(stored) - 1) < 0.5).all())
        if warm is not None:
            yield np.where((warm == 0) | (flat == 0), flat, warm)
        if is_solution and not changed.all():
            yield np.where(changed[:, None], flat, stored)
        yield flat

    def _flat(self, variant: Index) -> tuple[Complex, Mask]:
        """A flat start for each row, and whether its connections or phase shifts differ from the existing grid's."""
        shapes, existing = self._shape[variant], self._shape[: variant.shape[1]]
        changed = (shapes != existing).any(axis=1)
        flat = np.tile(self._starts(existing.tobytes()), (len(variant), 1))
        for row in np.flatnonzero(changed):
            flat[row] = self._starts(shapes[row].tobytes())
        return flat, changed

    def _no_load_voltages(self, key: bytes) -> Complex:
        shape = np.frombuffer(key, dtype=np.int8)
        return _no_load_voltages(self.network, shape != -99, np.deg2rad(10.0 * shape))


def _no_load_voltages(network: Network, closed: Mask, shift: Real) -> Complex:
    """Carry each slack's angle along a spanning tree, then spread what the loops leave over by least squares."""
    branches, generators, size = network.branches, network.generators, len(network.buses)
    f, t, shift = branches.source[closed], branches.target[closed], shift[closed]
    slack, slack_angle = generators.bus[generators.slack], np.angle(generators.voltage[generators.slack])
    tails, heads = np.concatenate([f, t, np.full(len(slack), size)]), np.concatenate([t, f, slack])
    arcs, turn = breadth_first(size + 1, tails, heads, size), np.concatenate([-shift, shift, slack_angle])
    angle = np.zeros(size + 1)
    for arc in arcs:
        angle[heads[arc]] = angle[tails[arc]] + turn[arc]
    live = np.isin(np.arange(size), heads[arcs])
    left = np.angle(np.exp(1j * (angle[f] - angle[t] - shift)))
    if np.abs(left[live[f]]).max(initial=0) > 1e-9 and (free := np.setdiff1d(heads[arcs], slack)).size:
        import scipy.sparse as sp
        from scipy.sparse.linalg import spsolve

        rows = np.tile(np.arange(len(f)), 2)
        incidence = sp.csc_array((np.repeat([1.0, -1.0], len(f)), (rows, np.append(f, t))), shape=(len(f), size))[
            :, free
        ]
        weighted = incidence.T @ sp.diags_array(1 / np.clip(np.abs(branches.pi.z[closed]), 1e-6, 1e6))
        angle[free] -= spsolve(sp.csc_array(weighted @ incidence), weighted @ left)
    return live * np.exp(1j * angle[:size])


def replace_rows(states: States, rows: Index, others: States) -> States:
    """`states`, with the solutions in `others` at `rows`."""
    columns = {name: getattr(states, name).copy() for name in ("voltage", "injection", "converged")}
    for name, column in columns.items():
        column[rows] = getattr(others, name)
    return replace(states, **columns)


def branch_losses(flow: PowerFlow, states: States) -> Real:
    """For each state, the active power lost in all branches."""
    branches, (near, far) = flow.network.branches, flow.currents(states)
    sent = states.voltage[:, branches.source] * near.conj() + states.voltage[:, branches.target] * far.conj()
    return sent.real.sum(axis=1)
