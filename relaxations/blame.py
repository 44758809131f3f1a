"""Cuts that say which decisions a violated limit depends on, and how much of it each can remove."""

import numpy as np

from bnb import Row
from cases.arrays import Index, Real
from relaxations.adjoint import Targets, lower_bounds
from relaxations.boxes import Boxes
from relaxations.reference import Reference

PER_KIND = 8
BUSES_PER_CUT = 100
NEGLIGIBLE = 1e-7
"""The share of the relief, for each corridor of the grid, that may be given away to make a cut sparse."""


def blame(boxes: Boxes, reference: Reference) -> list[Row]:
    """Cuts for the limits that the reference flow breaks most. Every plan that the boxes admit satisfies them."""
    targets, limits = _violated(boxes, reference)
    if not len(limits):
        return []
    g, constant = lower_bounds(reference, boxes, targets)
    cuts = (_cover(boxes, row, room) for row, room in zip(g, limits - constant, strict=True))
    return [cut for cut in cuts if cut is not None]


def _worst(excess: Real) -> Index:
    order = np.argsort(-excess, kind="stable")[: max(PER_KIND, len(excess) // BUSES_PER_CUT)]
    return order[excess[order] > 1e-8]


def _peaks(boxes: Boxes, excess: Real) -> Index:
    """The worst buses, leaving out those that have a worse neighbour."""
    grid, beaten = boxes.grid, np.zeros(len(excess), dtype=bool)
    step = excess[grid.child] - excess[grid.parent]
    beaten[np.where(step > 1e-9, grid.parent, grid.child)] = True
    beaten[np.argmax(excess)] = False
    return _worst(np.where(beaten, 0.0, excess))


def thermal_limits(boxes: Boxes, w: Real, k: Index | slice = slice(None)) -> tuple[Real, Real]:
    """For each slot of the variants k, a form and the most that its rating allows it. Unrated slots have zeros.

    A limit on power is taken in the direction that it has at `w`.
    """
    grid, rating = boxes.grid, boxes.rating[k]
    if boxes.limits.thermal == "power":
        direction = np.exp(-1j * np.angle(np.einsum("ksj,kj->ks", grid.slot_power[k], w[k])))
        forms, ceiling = (grid.slot_power[k] * direction[..., None]).real, rating
    else:
        forms, ceiling = grid.slot_current[k], rating**2
    return forms * np.isfinite(rating)[..., None], np.where(np.isfinite(rating), ceiling, 0.0)


def _violated(boxes: Boxes, reference: Reference) -> tuple[Targets, Real]:
    """Targets that must be at most their limits, and are not in the reference flow."""
    grid, allowed, real = boxes.grid, boxes.envelope, len(boxes.envelope.vmin)
    at_buses = []
    values = (reference.u, reference.injection.real, reference.injection.imag)
    ranges = ((allowed.vmin**2, allowed.vmax**2), *zip(allowed.lower, allowed.upper, strict=True))
    for quantity, (value, sides) in enumerate(zip(values, ranges, strict=True)):
        for sign, side in zip((-1, 1), sides, strict=True):
            excess = np.full(grid.buses, -1.0)
            excess[:real] = np.where(grid.reached[:real], np.maximum(sign * (value[:real] - side), -1.0), -1.0)
            if quantity == 0 and sign < 0:
                excess[boxes.u[:, 0] <= 0] = -1.0  # Some plan may leave this bus dead.
            chosen = _worst(excess - 1e-7) if quantity else _peaks(boxes, excess)
            at_buses += [(bus, quantity, sign, sign * side[bus] + 1e-9 * (quantity > 0)) for bus in chosen]
    w = reference.state()
    forms, ceiling = thermal_limits(boxes, w)
    weights = reference.weights[:, None]
    share = grid.total((np.einsum("ksj,kj->ks", forms, w) - ceiling) * weights) / (
        grid.total(ceiling * weights) + 1e-300
    )
    overloaded = _worst(share.max(axis=1))
    targets, limits = Targets.blank(boxes, len(at_buses) + len(overloaded)), [entry[3] for entry in at_buses]
    for row, (bus, quantity, sign, _) in enumerate(at_buses):
        targets.bus[row, bus, quantity] = sign
    for row, edge in enumerate(overloaded, start=len(at_buses)):
        variants, slot = slice(*grid.first[edge : edge + 2]), np.argmax(share[edge])
        targets.form[row, variants], targets.constant[row, variants] = forms[variants, slot], -ceiling[variants, slot]
    return targets, np.array([*limits, *[0.0] * len(overloaded)])


def _cover(boxes: Boxes, g: Real, room: float) -> Row | None:
    """Rewrite sum(g x) <= room as sum(share x) >= 1: each variant's share of the relief that is needed.

    Corridors whose whole influence is negligible are granted it and left out, so the cut names only those to blame.
    """
    grid = boxes.grid
    worst = grid.most(np.where(boxes.alive, g, -np.inf))
    relief = np.where(boxes.alive, worst[grid.corridor] - g, 0.0)
    need = worst.sum() - room - 1e-14 * (np.abs(worst).sum() + abs(room))
    if not 0 < need < np.inf or not np.isfinite(relief).all():
        return None
    most = grid.most(relief)
    order = np.argsort(most, kind="stable")
    small = np.isin(np.arange(len(most)), order[np.cumsum(most[order]) < NEGLIGIBLE * len(most) * need])
    need -= most[small].sum()
    relief[small[grid.corridor]] = 0.0
    return Row(grid.column, np.minimum(relief / need, 1.0), lower=1.0 - 1e-12)
