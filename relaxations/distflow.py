"""The branch-flow cone relaxation, as the convex hull over each corridor's variants.

Variant k has its own w_k, scaled by its decision x_k. Summed over the variants of a corridor,

    u_child = sum u_k,    u_parent = sum voltage_k . w_k,    u_k l_k >= P_k^2 + Q_k^2,

and each bus balances what its corridors carry. From the boxes come a secant above l, and the angles round loops.
"""

from dataclasses import dataclass

import numpy as np

from cases.arrays import Index, Real
from relaxations.angles import enclose
from relaxations.boxes import MARGIN, Boxes
from relaxations.corridors import L, P, Q, U
from relaxations.program import Affine, Program, dot


@dataclass(frozen=True, eq=False)
class Hull:
    """The variables of one case. `variants` lists those that are alive; `x` and each of `w` follow it."""

    boxes: Boxes
    variants: Index
    x: Affine
    w: tuple[Affine, ...]
    u: Affine
    injection: tuple[Affine, Affine]

    def summed(self, forms: Real) -> Affine:
        """For each corridor, the sum of its variants' forms."""
        return self.by_corridor(dot(forms[self.variants], self.w))

    def by_corridor(self, terms: Affine) -> Affine:
        return terms.sum_by(self.boxes.grid.corridor[self.variants], len(self.boxes.grid))


def distflow(program: Program, boxes: Boxes, decisions: Affine) -> Hull:
    hull = linear_hull(program, boxes, decisions)
    scale = _scale(boxes)[hull.variants]
    u, p, q, squared = hull.w
    program.rotated_cones(u, squared * scale**-2, p * (1 / scale), q * (1 / scale))
    add_secants(program, hull)
    add_loops(program, hull)
    return hull


def _scale(boxes: Boxes) -> Real:
    """Each variant's own size of flow. A cone solver loses the small flows otherwise."""
    grid = boxes.grid
    flows = np.sqrt(boxes.box[:, L, 1])
    typical = np.abs(np.nan_to_num([boxes.envelope.lower, boxes.envelope.upper], posinf=0, neginf=0)).min(axis=0).sum()
    cap = np.where(grid.closed, max(typical, 1e-3), np.inf)
    return np.maximum(np.minimum(flows, cap), 1e-4 * max(typical, 1e-3))


def linear_hull(program: Program, boxes: Boxes, decisions: Affine) -> Hull:
    """Everything but the link between l and the other three: the hull, the balances and the limits."""
    grid, k = boxes.grid, np.flatnonzero(boxes.alive)
    program.zero(decisions[grid.column[~boxes.alive]])
    x, box, scale = decisions[grid.column[k]], boxes.box[k], _scale(boxes)[k]
    shared = np.bincount(grid.corridor[k], minlength=len(grid))[grid.corridor[k]] > 1
    u = program.variables(*boxes.u.T)
    w = []
    for part, size in ((U, np.ones(len(k))), (P, scale), (Q, scale), (L, scale**2)):
        low, high = np.minimum(box[:, part, 0], 0) / size, np.maximum(box[:, part, 1], 0) / size
        copied = shared | (part != U)
        w.append(program.variables(low * copied, (high + 1e-9) * copied, implied=True) * size)
    w[U] = w[U] + u[grid.child[grid.corridor[k]]] * ~shared
    injection = tuple(program.variables(*boxes.injection[:, part].T) for part in (0, 1))
    hull = Hull(boxes, k, x, tuple(w), u, (injection[0], injection[1]))
    program.zero((hull.by_corridor(w[U]) - u[grid.child])[np.unique(grid.corridor[k[shared]])])
    program.zero(hull.summed(grid.voltage) - u[grid.parent])
    parent, band = dot(grid.voltage[k], w), boxes.u[grid.parent[grid.corridor[k]]]
    for copy, interval in ((w[U], box[:, U]), (parent, band)):
        _between(program, copy, x, interval, shared, np.ones(len(k)), 1e-9)
    for part in (P, Q):
        _between(program, w[part], x, box[:, part], np.abs(box[:, part]).max(axis=1) < 3 * scale, scale, 1e-5)
    for part, shunt in enumerate((grid.shunt.real, -grid.shunt.imag)):
        leaving = u * shunt - injection[part]
        for end, bus in enumerate((grid.parent, grid.child)):
            leaving = leaving + hull.summed(grid.power_forms[:, end, part]).sum_by(bus, grid.buses)
        program.zero(leaving[grid.reached])
    _thermal_limits(program, hull, scale)
    _angle_limits(program, hull)
    _one_product_per_pair(program, hull)
    return hull


def _between(
    program: Program, value: Affine, x: Affine, interval: Real, where: np.ndarray, size: Real, pad: float
) -> None:
    """The padding leaves an interior-point solver some interior."""
    program.nonnegative(((value - x * interval[:, 0]) * (1 / size) + x * pad)[where])
    program.nonnegative(((x * interval[:, 1] - value) * (1 / size) + x * pad)[where])


def _thermal_limits(program: Program, hull: Hull, scale: Real) -> None:
    boxes, grid, k = hull.boxes, hull.boxes.grid, hull.variants
    box = boxes.box[k, None]
    most = np.maximum(grid.slot_current[k] * box[..., 0], grid.slot_current[k] * box[..., 1]).sum(axis=2)
    ends = np.tile(boxes.u[np.stack([grid.parent, grid.child], axis=1)[grid.corridor[k]], 1], most.shape[1] // 2)
    is_power = boxes.limits.thermal == "power"
    variant, slot = np.nonzero(most * (ends if is_power else 1) > 0.999 * boxes.rating[k] ** 2)
    w, x = [part[variant] for part in hull.w], hull.x[variant]
    program.nonnegative(x - dot(grid.slot_current[k[variant], slot], w) * (1 / boxes.ceiling[k[variant], slot]))
    if is_power:
        forms = grid.slot_power[k[variant], slot] / boxes.rating[k[variant], slot, None]
        program.cones(x, dot(forms.real, w), dot(forms.imag, w))


def angle_limits(boxes: Boxes) -> tuple[Real, Real]:
    """For each variant, the range of angle(V_parent V_child*) that its branches allow."""
    grid, branches = boxes.grid, boxes.grid.decisions.study.network.branches
    members = grid.members[grid.corridor]
    limited = grid.present & (members < len(branches))
    low, high = (
        np.append(side, 0.0)[np.where(limited, members, -1)] for side in (branches.angle_min, branches.angle_max)
    )
    low, high = np.where(grid.forward, low, -high) - MARGIN, np.where(grid.forward, high, -low) + MARGIN
    return np.where(limited, low, -np.pi).max(axis=1).clip(-np.pi), np.where(limited, high, np.pi).min(axis=1).clip(
        None, np.pi
    )


def _angle_limits(program: Program, hull: Hull) -> None:
    """A sector of at most half a turn is convex. A wider one says nothing about the product."""
    low, high = (side[hull.variants] for side in angle_limits(hull.boxes))
    narrow = np.flatnonzero(high - low <= np.pi)
    if narrow.size:
        product, w = hull.boxes.grid.product[hull.variants[narrow]], [part[narrow] for part in hull.w]
        program.nonnegative(dot((product * np.exp(-1j * low[narrow, None])).imag, w))
        program.nonnegative(dot(-(product * np.exp(-1j * high[narrow, None])).imag, w))


def pairs(boxes: Boxes) -> tuple[Index, Index, Real]:
    """For each corridor, a key for its two buses, the first corridor with that key, and -1 if it runs the other way."""
    grid = boxes.grid
    key = np.minimum(grid.parent, grid.child) * grid.buses + np.maximum(grid.parent, grid.child)
    _, first, inverse = np.unique(key, return_index=True, return_inverse=True)
    return key, first[inverse], np.where(grid.parent < grid.child, 1.0, -1.0)


def _one_product_per_pair(program: Program, hull: Hull) -> None:
    _, first, sign = pairs(hull.boxes)
    later = np.flatnonzero(first != np.arange(len(first)))
    if later.size:
        product = hull.boxes.grid.product
        for part in (hull.summed(product.real), hull.summed(product.imag) * sign):
            program.zero(part[later] - part[first[later]])


def add_secants(program: Program, hull: Hull) -> None:
    """Without these a cone invents losses, and so pulls down any voltage that is too high."""
    boxes, k = hull.boxes, hull.variants
    form, excess = (part[k] for part in boxes.secant())
    size = _scale(boxes)[k] ** 2
    useful = excess < np.minimum(0.9 * boxes.box[k, L, 1], 1e3 * size)
    ceiling = dot(form, hull.w) + hull.x * np.where(useful, excess, 0.0) - hull.w[L]
    program.nonnegative((ceiling * (1 / size) + hull.x * 1e-6)[useful])


def add_loops(program: Program, hull: Hull) -> None:
    grid, k = hull.boxes.grid, hull.variants
    if grid.forest.loops.shape[0] and (loops := enclose(hull.boxes)).proved.any():
        signs = grid.forest.loops[np.flatnonzero(loops.proved)]
        drop = hull.by_corridor(dot(loops.form[k], hull.w) + hull.x * loops.constant[k]).times(signs)
        error = hull.by_corridor(hull.x * loops.error[k]).times(abs(signs))
        size = 1 / np.maximum(abs(signs) @ grid.most((loops.high - loops.low) * hull.boxes.alive), 1e-4)
        program.nonnegative((error + (drop - loops.total[loops.proved])) * size + 1e-7)
        program.nonnegative((error - (drop - loops.total[loops.proved])) * size + 1e-7)
