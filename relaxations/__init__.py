"""Certified lower bounds: formulations of the network's physics, and bound tightening."""

from relaxations.boxes import Boxes
from relaxations.distflow import distflow
from relaxations.hull import Hull, linear_hull
from relaxations.program import Affine, Program

__all__ = ["Affine", "Boxes", "Hull", "Program", "distflow", "linear_hull"]
