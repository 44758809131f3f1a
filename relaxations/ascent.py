"""The adjoint bound on a radial grid, with every voltage kept track of.

For any prices y on the buses' u, a plan costs at least constant + sum((cost + g)[k]) - sum(y u), where g is the adjoint
bound of sum(y u). The LP over cuts lets each u take the end of its range. Here the u must also agree with the variants,
to within the window that the ranges of the flows leave, so no feeder can build a fraction of an option. Each case has a
lattice of its own, and each corridor's cost is counted in one of them.

The prices rise where the lattice uses a window to gain voltage that the true flow lacks. What cannot be part of a plan
cheaper than the incumbent is removed, which narrows the windows.
"""

import math
from collections.abc import Sequence

import numpy as np

from bnb import Clock
from cases.arrays import Index, Mask, Real
from cases.frozen import frozen
from relaxations.active import CaseModel
from relaxations.adjoint import lower_bounds
from relaxations.blame import thermal_limits
from relaxations.boxes import Boxes
from relaxations.corridors import P, Q, U
from relaxations.lattice import Drops, Lattice
from relaxations.prices import leaders, on_buses, one_hot, spread, voltage_targets

CELLS_PER_BUS = 2000
MAX_CELLS = 12_000_000
ROUNDING = 1e-12
FILTER_EVERY = 4
STALLED = 0.1
"""An ascent ends when two filterings gain less than this share of what it still lacks."""
MIX = 0.2
"""The share that each round's plan takes in the reference flow."""


@frozen
class Standing:
    """Where an ascent ended, for the node's children to go on from. All but `weights` are by case."""

    prices: Real
    tolls: Real
    """By variant, the price of its rating."""
    weights: Real
    ranges: Real | None = None
    """They hold the u of every plan of the node that is cheaper than the incumbent."""


def drops(boxes: Boxes) -> Drops:
    """The parent's u is linear in the child's w, and l lies between its tangent and its secant."""
    voltage, (tangent, excess) = boxes.grid.voltage, boxes.secant()
    linear = voltage[:, :3] + voltage[:, 3:] * tangent[:, :3]
    ends = linear[:, 1:, None] * boxes.box[:, [P, Q]]
    low, high = np.minimum(ends[..., 0], ends[..., 1]).sum(axis=1), np.maximum(ends[..., 0], ends[..., 1]).sum(axis=1)
    window = np.stack([low, high + voltage[:, 3] * excess], axis=1)
    known = (linear[:, 0] > 0.1) & (linear[:, 0] < 10) & (np.abs(window) < 100).all(axis=1)
    window = np.where(known[:, None], window, [-1e3, 1e3]) + np.array([-1e-12, 1e-12])
    return Drops(np.where(known, linear[:, 0], 1.0), window, np.clip(boxes.box[:, U], 0.0, 1e3))


class Ascent:
    """It narrows the boxes that it is given."""

    def __init__(self, models: Sequence[CaseModel], cases: Sequence[Boxes], cost: Real, start: Standing) -> None:
        self._models, self._cases, self._cost, self.grid = models, cases, cost, cases[0].grid
        self._prices, self._tolls, self.weights = start.prices.copy(), start.tolls.copy(), start.weights
        self._best = start
        self.bound = -math.inf
        """Infinite once no plan is left under the ceiling."""
        self.alive: Mask = np.ones(len(cost), dtype=bool)
        self._narrow(self.alive, start.ranges)

    def standing(self) -> Standing:
        return Standing(self._best.prices, self._best.tolls, self.weights, np.array([b.u for b in self._cases]))

    def run(self, rounds: int, ceiling: float, enough: float, clock: Clock) -> None:
        """Raise the bound of the plans that cost at most `ceiling`, until it is `enough` or no longer gains."""
        if self.bound >= enough or not self._flows(self.weights):
            return
        grid, u = self.grid, np.array([model.reference.u for model in self._models])
        lead = leaders(grid, np.abs(self._prices * (u[:, grid.child] - u[:, grid.parent])))
        climbers, bounds, span = None, [], 2 * FILTER_EVERY
        for turn in range(rounds):
            clock.check()
            value, rounding, lattices = self._evaluate(lead)
            if value > self.bound:
                self.bound, self._best = value, Standing(self._prices.copy(), self._tolls.copy(), self.weights)
            if value > ceiling or value == math.inf:
                self.bound = math.inf
            if self.bound >= enough:
                return
            solutions = [lattice.solution() for lattice in lattices]
            chosen = np.array([variants for variants, _ in solutions])[lead, np.arange(len(grid))]
            bounds.append(self.bound)
            stalled = len(bounds) > span and bounds[-1] - bounds[-1 - span] < STALLED * (enough - self.bound)
            errors = self._errors(chosen, [own for _, own in solutions])
            self.weights = self.weights + MIX * (one_hot(grid, chosen) - self.weights)
            if ceiling < math.inf and turn % FILTER_EVERY == 0:
                room = ceiling - value + 10 * rounding
                added, ranges = zip(*(lattice.regrets(room) for lattice in lattices), strict=True)
                self._narrow(self.alive & (np.sum(added, axis=0) <= room), np.array(ranges))
            if stalled or errors is None or self.bound >= enough or not self._flows(self.weights):
                return
            gap = min(enough - value, 0.1 * abs(value) + 1e-9)
            climbers = climbers or [Climber(self._prices, gap), Climber(self._tolls, gap)]
            self._prices += climbers[0].step(errors[0])
            self._tolls = np.maximum(self._tolls + climbers[1].step(errors[1]), 0.0)

    def _flows(self, weights: Real) -> bool:
        return all(model.reference.solve(weights, model.voltage, model.injection) for model in self._models)

    def _evaluate(self, lead: Index) -> tuple[float, float, list[Lattice]]:
        grid, cost, total, size = self.grid, self._cost.copy(), 0.0, 0.0
        for model, boxes, prices, tolls in zip(self._models, self._cases, self._prices, self._tolls, strict=True):
            targets = voltage_targets(boxes, prices)
            if (k := np.flatnonzero(tolls * self.alive)).size:
                targets.form[0, k], targets.constant[0, k] = (
                    _worst(boxes, model.reference.state(), k) * tolls[k, None],
                    -tolls[k],
                )
            g, constant = lower_bounds(model.reference, boxes, targets)
            cost += g[0]
            total, size = total + constant[0], size + abs(constant[0]) + np.abs(targets.bus[0, :, 0]) @ boxes.u[:, 1]
        lattices = [Lattice(grid, boxes.u, min(CELLS_PER_BUS * grid.buses, MAX_CELLS)) for boxes in self._cases]
        for case, lattice in enumerate(lattices):
            share = np.where(self.alive, np.where(lead[grid.corridor] == case, cost, 0.0), np.inf)
            total += lattice.solve(self._drops[case], share, -on_buses(grid, self._prices[case]))
        rounding = ROUNDING * (size + np.abs(cost[self.alive]).sum())
        return (total - rounding if math.isfinite(rounding) else -math.inf), rounding, lattices

    def _errors(self, chosen: Index, voltages: list[Real]) -> tuple[Real, Real] | None:
        """By how much the plan's true rises exceed the lattice's, and its loadings their limits."""
        grid = self.grid
        if not self._flows(one_hot(grid, chosen)):
            return None
        missed = np.array([model.reference.u for model in self._models]) - voltages
        over = np.zeros_like(self._tolls)
        for row, model, boxes, tolls in zip(over, self._models, self._cases, self._tolls, strict=True):
            w = model.reference.state()
            row[chosen] = (_worst(boxes, w, chosen) * w[chosen]).sum(axis=1) - 1
            row[(row < 0) & (tolls == 0)] = 0.0
        return missed[:, grid.child] - missed[:, grid.parent], over

    def _narrow(self, alive: Mask, ranges: Real | None) -> None:
        for _ in range(2):
            for case, boxes in enumerate(self._cases):
                boxes.alive &= alive
                if ranges is not None:
                    boxes.u[:, 0], boxes.u[:, 1] = (
                        np.maximum(boxes.u, ranges[case])[:, 0],
                        np.minimum(boxes.u, ranges[case])[:, 1],
                    )
                if (boxes.u[:, 0] > boxes.u[:, 1]).any() or not boxes.narrow(1):
                    self.bound = math.inf
                    return
                alive = boxes.alive
        self.alive = alive.copy()
        self.weights = spread(self.grid, self.weights, alive)
        with np.errstate(all="ignore"):
            self._drops = [drops(boxes) for boxes in self._cases]


def _worst(boxes: Boxes, w: Real, k: Index) -> Real:
    """For the variants k, a form that their ratings keep at 1 or less: the one that w loads most."""
    forms, ceiling = thermal_limits(boxes, w, k)
    forms = forms / (ceiling[..., None] + 1e-300)
    return forms[np.arange(len(k)), np.argmax(np.einsum("ksj,kj->ks", forms, w[k]), axis=1)]


class Climber:
    """Each price has its own stride, which grows while its slope keeps its sign and shrinks when that turns."""

    def __init__(self, start: Real, gap: float) -> None:
        self._gap = gap
        self._strides = 0.1 * np.abs(start)
        self._signs = np.zeros_like(start)

    def step(self, slopes: Real) -> Real:
        signs = np.sign(slopes)
        fresh = (self._signs == 0) & (signs != 0)
        self._strides[fresh] += 0.2 * self._gap / (np.abs(slopes).sum() + 1e-9)
        self._strides *= np.where(signs * self._signs > 0, 1.2, np.where(signs * self._signs < 0, 0.6, 1.0))
        self._signs = np.where(signs != 0, signs, self._signs)
        return signs * self._strides
