"""A new relaxation: the branch-flow cone replaced by tangent planes, which leaves a linear program."""

import numpy as np

import gridbound
from relaxations import Affine, Boxes, Hull, Program, linear_hull


def polyhedral(program: Program, boxes: Boxes, decisions: Affine) -> Hull:
    hull = linear_hull(program, boxes, decisions)
    u, p, q, squared_current = hull.w
    for size in (0.02, 0.1, 0.3, 0.6, 1.0, 2.0):
        for angle in np.linspace(0, 2 * np.pi, 12, endpoint=False):
            # |S - s u|^2 >= 0 for any s, so l = |S|^2 / u lies above this plane.
            a, b = size * np.cos(angle), size * np.sin(angle)
            program.nonnegative(squared_current - 2 * a * p - 2 * b * q + size**2 * u)
    return hull


for row in gridbound.bounds("example:flex-opf", [polyhedral, "distflow"]).relaxations:
    print(f"{row.name}: bound {row.bound:.0f}, gap {row.gap:.2%}")
