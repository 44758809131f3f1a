"""The branch-flow cone relaxation: u l >= P^2 + Q^2 for each variant.

From the boxes come a secant above l, the lifted cuts on W, and the angles round loops.
"""

import numpy as np

from relaxations.angles import enclose
from relaxations.boxes import Boxes
from relaxations.corridors import L
from relaxations.hull import Hull, flow_scale, linear_hull
from relaxations.program import Affine, Program, dot
from relaxations.soc import add_lifted_cuts


def distflow(program: Program, boxes: Boxes, decisions: Affine) -> Hull:
    hull = linear_hull(program, boxes, decisions)
    add_cones(program, hull)
    if not boxes.plain:
        add_secants(program, hull)
        add_lifted_cuts(program, hull)
        add_loops(program, hull)
    return hull


def add_cones(program: Program, hull: Hull) -> None:
    (u, p, q, squared), scale = hull.w, flow_scale(hull.boxes)[hull.variants]
    program.rotated_cones(u, squared * scale**-2, p * (1 / scale), q * (1 / scale))


def add_secants(program: Program, hull: Hull) -> None:
    """Without these a cone invents losses, and so pulls down any voltage that is too high."""
    boxes, k = hull.boxes, hull.variants
    form, excess = (part[k] for part in boxes.secant())
    size = flow_scale(boxes)[k] ** 2
    useful = excess < np.minimum(0.9 * boxes.box[k, L, 1], 1e3 * size)
    ceiling = dot(form, hull.w) + hull.x * np.where(useful, excess, 0.0) - hull.w[L]
    program.nonnegative((ceiling * (1 / size) + hull.x * 1e-6)[useful])


def add_loops(program: Program, hull: Hull) -> None:
    grid, k = hull.boxes.grid, hull.variants
    if grid.forest.loops.shape[0] and (loops := enclose(hull.boxes)).proved.any():
        signs = grid.forest.loops.rows(np.flatnonzero(loops.proved))
        drop = hull.by_corridor(dot(loops.form[k], hull.w) + hull.x * loops.constant[k]).times(signs)
        error = hull.by_corridor(hull.x * loops.error[k]).times(abs(signs))
        size = 1 / np.maximum(abs(signs) @ grid.most((loops.high - loops.low) * hull.boxes.alive), 1e-4)
        program.nonnegative((error + (drop - loops.total[loops.proved])) * size + 1e-7)
        program.nonnegative((error - (drop - loops.total[loops.proved])) * size + 1e-7)
