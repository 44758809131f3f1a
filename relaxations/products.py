"""The product of a squared voltage u and a factor that a stepped device chooses: exactly, or by envelopes."""

import numpy as np

from cases.arrays import Index, Real
from relaxations.mccormick import envelope
from relaxations.program import Affine, Program, stack


def hull_product(program: Program, x: Affine, levels: Index, factors: Real, u: Affine, band: Real) -> Affine:
    """The convex hull: each level has a copy of u, scaled by its indicator in x."""
    if band[1] - band[0] < 1e-12:
        return (x * (factors * band[0])).sum()
    possible = (np.bincount(x.row, minlength=len(x)) > 0) | (x.constant > 0)
    copies = program.variables(0, band[1] * possible, implied=True)
    program.nonnegative(stack([copies - x * band[0], x * band[1] - copies]) + 1e-9)
    program.zero(copies.sum() - u)
    return (copies * factors).sum()


def enveloped_product(program: Program, x: Affine, levels: Index, factors: Real, u: Affine, band: Real) -> Affine:
    """As in Briglia, Alaggia and Paganini, (8) and (10): the device is one integer N, and only its range is used.

    The factor is a quadratic in N, held between that quadratic and its secant; McCormick's planes hold the product.
    """
    possible = np.flatnonzero((np.bincount(x.row, minlength=len(x)) > 0) | (x.constant > 0))
    first, last = possible[0], possible[-1]
    if first == last:
        return u * factors[first]
    level, (low, high) = (x * (1.0 * levels)).sum(), levels[[first, last]]
    secant = (level - low) * ((factors[last] - factors[first]) / (high - low)) + factors[first]
    bend = max(float(np.diff(factors, 2).max(initial=0)) / 2, 0.0)
    sag = program.variables([0.0], bend * (high - low) ** 2 / 4 * (bend > 1e-12), implied=True)
    if len(sag.row):
        program.nonnegative(sag)
        program.rotated_cones((high - low) ** 2 / 4 - sag * (1 / bend), Affine.of([1.0]), level - (low + high) / 2)
    return envelope(program, secant - sag, u, np.sort(factors[[first, last]])[None], band[None])
