"""Bounds on any flow or voltage that are linear in the decisions.

Take a target quantity, and add to it any multiple of each network equation: at a true state nothing changes. The sum
falls apart into a term for each corridor variant and each bus, and each term's minimum over its box is known in closed
form. So for *any* multipliers, target >= constant + sum of g[k] x[k].

The multipliers that make this tight are the adjoint solution at a nearby power flow. That flow only has to be near:
no error in it, or in the linear solve, can make a bound wrong.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from cases.arrays import Complex, Mask, Real
from relaxations.angles import enclose, loop_angles
from relaxations.boxes import Boxes, tangent
from relaxations.corridors import P, Q, U

MAX_STEPS = 12
CONVERGED = 1e-7


@dataclass(frozen=True, eq=False)
class Targets:
    """Quantities to bound from below, a row each."""

    bus: Real
    """Coefficients on each bus's u, P injection and Q injection: [target, bus, 3]."""
    form: Real
    """Coefficients on each variant's w: [target, variant, 4]."""
    constant: Real
    """Added where a variant is chosen: [target, variant]."""

    @classmethod
    def blank(cls, boxes: Boxes, count: int) -> "Targets":
        variants = len(boxes.alive)
        return cls(np.zeros((count, len(boxes.u), 3)), np.zeros((count, variants, 4)), np.zeros((count, variants)))


class Reference:
    """A power flow in which each corridor is a weighted mean of its variants.

    Unknowns: each corridor's P and Q; each bus's u, or its Q injection if it holds its voltage; each slack's P.
    Equations: each corridor's parent voltage; each bus's P and Q balance; each loop's angles.
    """

    def __init__(self, boxes: Boxes, held: Mask) -> None:
        grid = boxes.grid
        self.grid, self._loop_angle = grid, loop_angles(boxes)
        self._forms = np.concatenate([grid.voltage[:, None], grid.power_forms.reshape(-1, 4, 4)], axis=1)
        self.held = held | np.isin(np.arange(grid.buses), grid.slacks)
        self.u = np.ones(grid.buses)
        self.power: Complex = np.zeros(len(grid), dtype=complex)
        self.injection: Complex = np.zeros(grid.buses, dtype=complex)
        self.weights = np.zeros(len(grid.column))
        self._factors: SuperLU | None = None
        m, n = len(grid), grid.buses
        self._loops = grid.forest.loops.tocoo()
        edge, bus, slack = np.arange(m), np.arange(n), grid.slacks
        self._local = np.stack([2 * m + grid.child, edge, m + edge], axis=1)
        self._equations = np.stack(
            [edge, m + grid.parent, m + n + grid.parent, m + grid.child, m + n + grid.child], axis=1
        )
        rows = [np.repeat(self._equations, 3), np.repeat(m + 2 * n + self._loops.row, 3), edge, m + bus, m + n + bus]
        columns = [np.tile(self._local, 5).ravel(), self._local[self._loops.col].ravel(), 2 * m + grid.parent]
        columns += [2 * m + bus, 2 * m + bus]
        # A bus that no slack reaches keeps its u and balances by injection, like a slack.
        self.held |= ~grid.reached
        self._free_p = np.append(slack, np.flatnonzero(~grid.reached))
        self._kept = ~np.isin(np.concatenate(columns), 2 * m + np.flatnonzero(self.held))
        row = np.concatenate([np.concatenate(rows)[self._kept], m + n + bus[self.held], m + self._free_p])
        extra = 2 * m + n + np.arange(len(self._free_p))
        column = np.concatenate([np.concatenate(columns)[self._kept], 2 * m + bus[self.held], extra])
        size = 2 * m + n + len(extra)
        keys, self._place = np.unique(column * size + row, return_inverse=True)
        self._jacobian = sp.csc_array((np.ones(len(keys)), (keys % size, keys // size)), shape=(size, size))

    def solve(self, weights: Real, voltage: Real, injection: Complex) -> bool:
        """Newton's method from the last solution, then from no flow. `voltage` counts at the buses that hold theirs."""
        self.weights = weights
        for fresh in (False, True) if self._factors else (True,):
            if fresh:
                self.u, self.power = np.ones_like(self.u), np.zeros_like(self.power)
            self.u[self.held], self.injection = voltage[self.held] ** 2, injection.copy()
            with np.errstate(all="ignore"):
                if self._iterate():
                    return True
        self._factors = None
        return False

    def _iterate(self) -> bool:
        m, n = len(self.grid), self.grid.buses
        means = self._means()
        for iteration in range(MAX_STEPS):
            residual = self._residual(*means)
            if not np.isfinite(residual).all() or (self.u <= 0).any():
                return False
            if iteration and np.abs(residual).max() < CONVERGED:
                return True
            if (factors := self._factorise(*means[:2])) is None:
                return False
            step = factors.solve(-residual)
            self.power = self.power + step[:m] + 1j * step[m : 2 * m]
            self.u += np.where(self.held, 0.0, step[2 * m : 2 * m + n])
            self.injection.imag += np.where(self.held, step[2 * m : 2 * m + n], 0.0)
            self.injection.real[self._free_p] += step[2 * m + n :]
        return False

    def _means(self) -> tuple[Real, Complex, Real]:
        grid, weights = self.grid, self.weights
        forms = grid.total(self._forms * weights[:, None, None])
        return forms, grid.total(grid.b / grid.a * weights), grid.total(grid.phase * weights)

    def _residual(self, forms: Real, ratio: Complex, phase: Real) -> Real:
        grid, u, s = self.grid, self.u[self.grid.child], self.power
        w = np.stack([u, s.real, s.imag, np.abs(s) ** 2 / u], axis=1)
        left = grid.shunt.conj() * self.u - self.injection
        residual = np.concatenate([-self.u[grid.parent], left.real, left.imag])
        residual += np.bincount(self._equations.ravel(), (forms @ w[..., None]).ravel(), len(residual))
        if not self._loops.nnz:
            return residual
        drops = grid.forest.loops @ (phase + np.angle(1 + ratio * s.conj() / u)) - self._loop_angle
        return np.append(residual, np.angle(np.exp(1j * drops)))

    def _factorise(self, forms: Real, ratio: Complex) -> SuperLU | None:
        grid, u, s = self.grid, self.u[self.grid.child], self.power
        slopes = forms[..., :3] + forms[..., 3:] * tangent(u, s)[:, None, :3]
        kappa = ratio / (u + ratio * s.conj())
        turning = np.stack([-kappa * s.conj() / u, kappa, -1j * kappa], axis=1).imag
        values = [slopes.ravel(), (turning[self._loops.col] * self._loops.data[:, None]).ravel(), -np.ones(len(u))]
        data = np.concatenate([*values, grid.shunt.real, -grid.shunt.imag])[self._kept]
        data = np.append(data, -np.ones(len(self._place) - len(data)))
        self._jacobian.data[:] = np.bincount(self._place, data)
        try:
            self._factors = splu(self._jacobian, relax=1, panel_size=1)
        except RuntimeError:
            self._factors = None
        return self._factors

    def state(self) -> Real:
        """w at each variant."""
        u, s = self.u[self.grid.child], self.power
        return np.stack([u, s.real, s.imag, np.abs(s) ** 2 / u], axis=1)[self.grid.corridor]

    def _slopes(self, form: Real) -> Real:
        """The weighted gradient of forms [target, variant, 4] in each corridor's (u, P, Q)."""
        grid = self.grid
        plane = tangent(self.u[grid.child], self.power)[grid.corridor, :3]
        return grid.total((form[..., :3] + form[..., 3:] * plane) * self.weights[:, None], axis=1)

    def multipliers(self, targets: Targets) -> Real:
        """One row for each target, with an entry for each equation."""
        assert self._factors is not None
        slopes = self._slopes(targets.form)
        by_u = targets.bus[..., 0] + _scatter(slopes[..., U], self.grid.child, self.grid.buses)
        own = np.where(self.held, targets.bus[..., 2], by_u)
        gradient = np.hstack([slopes[..., P], slopes[..., Q], own, targets.bus[:, self._free_p, 1]])
        return -np.nan_to_num(self._factors.solve(gradient.T, "T").T, posinf=0, neginf=0)

    def bound(self, boxes: Boxes, targets: Targets) -> tuple[Real, Real]:
        """g and the constant, such that each target is at least constant + the sum of g over the chosen variants."""
        grid, m, n = self.grid, len(self.grid), self.grid.buses
        every = self.multipliers(targets)
        drop, active, reactive, loop = (
            every[:, :m],
            every[:, m : m + n],
            every[:, m + n : m + 2 * n],
            every[:, m + 2 * n :],
        )
        forms = self._forms
        weight = every.T[self._equations[grid.corridor]]
        form = targets.form + (weight.transpose(0, 2, 1) @ forms).transpose(1, 0, 2)
        size = (np.abs(forms) @ np.abs(boxes.box).max(axis=2)[..., None])[..., 0] * boxes.alive[:, None]
        rounding = 1e-15 * (size.ravel() @ np.abs(weight).reshape(-1, len(every)))
        g, constant = targets.constant.copy(), -rounding - 1e-13
        if loop.size:
            loops = enclose(boxes)
            loop = loop * loops.proved
            turn = (grid.forest.loops.T @ loop.T).T[:, grid.corridor]
            form += turn[..., None] * loops.form
            g += turn * loops.constant - np.abs(turn) * loops.error
            constant -= loop @ loops.total
        # A corridor's u is its child's. Move to the bus whatever multiple of it makes the corridor's term flat.
        moved = self._slopes(form)[..., U]
        form[..., U] -= moved[:, grid.corridor]
        g += _minimum(form, boxes.box, self.u[grid.child][grid.corridor])
        by_u = targets.bus[..., 0] + _scatter(moved, grid.child, n) - _scatter(drop, grid.parent, n)
        by_u += active * grid.shunt.real - reactive * grid.shunt.imag
        terms = (by_u, targets.bus[..., 1] - active, targets.bus[..., 2] - reactive)
        for coefficient, interval in zip(terms, (boxes.u, boxes.injection[:, 0], boxes.injection[:, 1]), strict=True):
            constant += np.minimum(coefficient * interval[:, 0], coefficient * interval[:, 1]).sum(axis=1)
        return g, constant


def _scatter(values: Real, index: np.ndarray, size: int) -> Real:
    count = len(values)
    flat = (np.arange(count)[:, None] * size + index).ravel()
    return np.bincount(flat, values.ravel(), count * size).reshape(count, size)


def _minimum(form: Real, box: Real, u0: Real) -> Real:
    """A lower bound of form . w over the box with l = |S|^2 / u.

    Where l counts negatively the function is concave, and its minimum is at a corner. Where it counts positively, l is
    replaced by its tangent at the best P and Q for the reference voltage.
    """
    cu, cp, cq, cl = np.moveaxis(form, -1, 0)
    u0 = np.clip(u0, np.maximum(box[:, U, 0], 1e-9), np.maximum(box[:, U, 1], 1e-9))
    convex, concave = np.maximum(cl, 0.0), np.minimum(cl, 0.0)
    slopes = []
    for slope, part in ((cp, P), (cq, Q)):
        ratio = np.clip(-slope / (2 * convex + 1e-200), box[:, part, 0] / u0, box[:, part, 1] / u0)
        slopes.append(slope + 2 * convex * ratio)
        cu = cu - convex * ratio**2
    ends = []
    for u in box[:, U].T:
        bend = concave / np.maximum(u, 1e-30)
        value = cu * u
        for slope, part in zip(slopes, (P, Q), strict=True):
            low, high = box[:, part].T
            value = value + np.minimum((slope + bend * low) * low, (slope + bend * high) * high)
        ends.append(value)
    plain = np.minimum(form * box[..., 0], form * box[..., 1]).sum(axis=-1)
    return np.maximum(np.minimum(*ends), plain)
