"""The quadratic convex relaxation (Hijazi, Coffrin and Van Hentenryck): envelopes of W = |Vp| |Vc| exp(j angle).

The two trilinear products are convex combinations of their boxes' corners, and agree on |Vp| |Vc| (Sundar et al.).
Angles are measured from the middle of their range, so phase shifts need no care. The range may be up to half a turn.
"""

import itertools

import numpy as np

from relaxations.angles import enclose
from relaxations.boxes import Boxes
from relaxations.distflow import add_cones, distflow
from relaxations.hull import Hull, linear_hull
from relaxations.program import Affine, Program, dot
from relaxations.soc import add_lifted_cuts

CORNERS = np.array(list(itertools.product((0, 1), repeat=3))).T


def qc(program: Program, boxes: Boxes, decisions: Affine) -> Hull:
    grid, band = boxes.grid, np.sqrt(boxes.u)
    if boxes.plain:
        hull = linear_hull(program, boxes, decisions, boxed=True)
        add_cones(program, hull)
        add_lifted_cuts(program, hull)
    else:
        hull = distflow(program, boxes, decisions)
    magnitude = program.variables(*band.T)
    varies = np.flatnonzero(np.ptp(band, axis=1) > 1e-7)
    program.rotated_cones(hull.u[varies], Affine.of(np.ones(len(varies))), magnitude[varies])
    program.nonnegative((magnitude * band.sum(axis=1) - band.prod(axis=1) - hull.u)[varies] + 1e-10)
    low, high = hull.angles
    middle, reach = (low + high) / 2, np.maximum((high - low) / 2 + 1e-9, 1e-3)
    offset, loops = program.variables(-reach, reach), enclose(boxes)
    # Plain ranges are of the principal angle, which can be a turn away from the drop that a loop adds up.
    wraps = boxes.plain & (grid.most(np.abs(middle[grid.corridor] - grid.phase)) + reach > np.pi)
    usable = np.flatnonzero(loops.proved & (abs(grid.forest.loops) @ wraps == 0))
    program.zero((offset + middle).times(grid.forest.loops.rows(usable)) - loops.total[usable])
    edges = np.flatnonzero(reach <= np.pi / 2)
    angle, h, ones = offset[edges], reach[edges], np.ones(len(edges))
    cos, sin = program.variables(np.cos(h), 1.0, implied=True), program.variables(-np.sin(h), np.sin(h), implied=True)
    program.rotated_cones((1.0 - cos) * (0.5 / np.sin(h / 2) ** 2) + 1e-9, Affine.of(ones), angle * (1 / h))
    program.nonnegative(np.sin(h / 2) + (angle - h / 2) * np.cos(h / 2) - sin + 1e-10)
    program.nonnegative(np.sin(h / 2) - (angle + h / 2) * np.cos(h / 2) + sin + 1e-10)
    near, far = band[grid.parent[edges]][:, CORNERS[0]], band[grid.child[edges]][:, CORNERS[1]]
    shared = []
    for factor, ends, product in zip(
        (cos, sin), ([np.cos(h), ones], [-np.sin(h), np.sin(h)]), hull.turned(middle), strict=True
    ):
        weights, third = [program.variables(0 * ones, ones) for _ in range(8)], np.array(ends).T[:, CORNERS[2]]
        program.zero(dot(np.ones_like(near), weights) - 1.0)
        for corners, bus in ((near, grid.parent[edges]), (far, grid.child[edges])):
            program.zero((dot(corners, weights) - magnitude[bus])[np.isin(bus, varies)])
        program.zero(dot(third, weights) - factor)
        program.zero(dot(near * far * third, weights) - product[edges])
        shared.append(dot(near * far, weights))
    program.zero((shared[0] - shared[1])[np.isin(grid.parent[edges], varies) & np.isin(grid.child[edges], varies)])
    return hull
