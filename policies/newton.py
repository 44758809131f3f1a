"""What every operating policy offers, and the Newton policy, on which the others build."""

from functools import lru_cache

import numpy as np

from cases.arrays import Complex, Real
from cases.envelope import bus_setpoints, envelope
from cases.snapshots import Loading
from cases.study import Case, Plan, Study
from policies.flow import Grids, PowerFlow, States
from policies.limits import Gauge, measure, shortfall

HEALTHY_VOLTAGE = 0.7


class Newton:
    """Hold every set point and dispatch, and solve the power flow. No bus switches at a reactive limit."""

    name = "newton"
    holds = True
    """Whether set points and dispatch stay as the snapshot has them. Relaxations rely on it."""
    screen_accepts = True
    """Whether a screened state within the limits means that the policy passes."""
    screen_rejects = True
    """Whether a screened state outside them means that it fails."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self.flow = PowerFlow(study)
        self.loading = lru_cache(maxsize=256)(lambda snapshot: study.snapshots.take([snapshot]))
        self._warm = lru_cache(maxsize=256)(self._existing_voltages)

    def screen(self, grid: Grids, loading: Loading, outage: int, warm: Complex | None = None) -> States:
        """Quick states for a stack of grids or snapshots."""
        return self.flow.hold(grid, loading, warm)

    def operate(self, plan: Plan, case: Case) -> States:
        """The state that the policy reaches."""
        return self.screen_plans(plan[None], case)

    def screen_plans(self, plans: Plan, case: Case) -> States:
        """Warm-started from the existing grid's state, so the answer does not depend on what was solved before."""
        grids = self.flow.grids(plans, case.outage)
        return self.screen(grids, self.loading(case.snapshot), case.outage, self._warm(case))

    def measure(self, states: States, outage: int) -> list[Gauge]:
        return measure(self.flow, states, self.study.limits_of(outage), holds=self.holds)

    def shortfall(self, states: States, outage: int) -> Real:
        return shortfall(self.measure(states, outage))

    def settle(self, grid: Grids, case: Case, voltage: Complex) -> States:
        """The exact flow nearest to another solver's voltages: its choices are kept, and the loads are imposed."""
        loading, network = self.loading(case.snapshot), self.study.network
        if self.holds:
            return self.flow.hold(grid, loading, voltage)
        allowed, generators = envelope(self.study, case, holds=False), network.generators
        power = voltage * (self.flow.matrix(grid) @ voltage).conj()
        exact = np.clip(power.real, allowed.lower[0], allowed.upper[0]) + 1j * allowed.lower[1].clip(-1e9)
        exact[generators.bus] = power[generators.bus]
        held = bus_setpoints(network, loading, generators.external)[0]
        held[generators.bus] = np.where(np.isnan(held), np.abs(voltage), held)[generators.bus]
        return self.flow.solve(grid, loading, exact[None], held[None], voltage)

    def _existing_voltages(self, case: Case) -> Complex | None:
        variants = self.study.variants
        if np.abs(np.angle(variants.pi.tap / variants.pi.tap[variants.branch])).max(initial=0) > 0.1:
            return None  # An option turns the phase, so the existing state is no guide.
        existing = self.flow.hold(self.flow.grids(self.study.nothing()[None], case.outage), self.loading(case.snapshot))
        magnitude = np.abs(existing.voltage[0])
        healthy = existing.converged[0] and (magnitude[magnitude > 0] > HEALTHY_VOLTAGE).all()
        return existing.voltage[0] if healthy else None
