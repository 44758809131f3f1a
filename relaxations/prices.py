"""What the plans and the bounds from a lattice share: prices on each corridor's voltage drop."""

import numpy as np

from cases.arrays import Index, Mask, Real
from relaxations.adjoint import Targets
from relaxations.boxes import Boxes
from relaxations.corridors import Corridors

LOYALTY = 2.0
"""How much more must be at stake in another case before a corridor leaves its parent's."""


def suits(grid: Corridors) -> bool:
    """Whether the grid is radial in every plan, and each option belongs to one corridor."""
    decisions = grid.decisions
    branches = np.bincount(decisions.study.variants.option + 1, minlength=decisions.options + 1)[1:]
    places = branches + np.bincount(decisions.study.shunts.option, minlength=decisions.options)
    apart = bool((places <= 1).all() and (decisions.study.prices >= 0).all())
    return 0 < len(grid) == grid.forest.tree and not grid.optional.any() and apart


def on_buses(grid: Corridors, prices: Real) -> Real:
    """The prices on the buses' u that come to the same as these on each corridor's rise."""
    found = -np.bincount(grid.parent, prices, grid.buses)
    found[grid.child] += prices
    return found


def voltage_targets(boxes: Boxes, prices: Real) -> Targets:
    targets = Targets.blank(boxes, 1)
    targets.bus[0, :, 0] = on_buses(boxes.grid, prices)
    return targets


def leaders(grid: Corridors, stakes: Real) -> Index:
    """For each corridor, the case with most at stake in it and beyond it. `stakes` is by case and corridor."""
    parents, children = grid.parent.tolist(), grid.child.tolist()
    beyond = []
    for row in stakes.tolist():
        total = [0.0] * grid.buses
        for parent, child, stake in zip(parents[::-1], children[::-1], row[::-1], strict=True):
            total[child] += stake
            total[parent] += total[child]
        beyond.append(total)
    lead = np.argmax(beyond, axis=0).tolist()
    for parent, child in zip(parents, children, strict=True):
        if LOYALTY * beyond[lead[parent]][child] >= beyond[lead[child]][child]:
            lead[child] = lead[parent]
    return np.array(lead)[grid.child]


def spread(grid: Corridors, weights: Real, alive: Mask) -> Real:
    """The weights among the variants that are alive; even ones where those have none."""
    weights = (weights + 1e-9) * alive
    return weights / grid.total(weights)[grid.corridor]


def one_hot(grid: Corridors, chosen: Index) -> Real:
    weights = np.zeros(len(grid.column))
    weights[chosen] = 1.0
    return weights
