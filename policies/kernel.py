"""Newton's method in polar form for a batch of power flows that share one sparsity pattern. Compiled.

Each bus is a 2x2 block: rows P and Q, columns d|V|/|V| and d(angle). A bus that holds its voltage magnitude has the
row d|V| = 0 in place of Q, and a slack also has d(angle) = 0 in place of P, so the pattern never changes.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from cases.arrays import Complex, Index, Mask, Real, distinct
from cases.compiled import Kernel, helper

PQ, PV, FIXED = 0, 1, 2
MAX_ITERATIONS = 25
ONE = np.uint64(1)

Block = tuple[float, float, float, float]


class Pattern(NamedTuple):
    """The admittance matrix with its fill-in, by rows in elimination order. Columns are bus numbers.

    Indices are unsigned, which spares the kernel a test for negative ones at every access.
    """

    order: Index
    start: Index
    column: Index
    diagonal: Index
    """By bus, as is `stop`: where its row has the diagonal entry, and where that row ends."""
    stop: Index
    stamp: Index
    """For each branch, where its yff, yft, ytf and ytt go."""


def pattern(size: int, source: Index, target: Index) -> Pattern:
    """Eliminate the bus with the fewest neighbours, again and again. Its neighbours become each other's."""
    neighbours: list[set[int]] = [set() for _ in range(size)]
    for a, b in zip(source.tolist(), target.tolist(), strict=True):
        neighbours[a].add(b)
        neighbours[b].add(a)
    heap, done = sorted((len(others), bus) for bus, others in enumerate(neighbours)), dict[int, None]()
    while heap:
        degree, bus = heapq.heappop(heap)
        if bus not in done and degree == len(neighbours[bus]):
            done[bus] = None
            for other in neighbours[bus]:
                neighbours[other] |= neighbours[bus]
                neighbours[other] -= {bus, other}
                heapq.heappush(heap, (len(neighbours[other]), other))
    order = np.array(list(done), dtype=np.int64)
    rank = np.argsort(order)
    rows = np.repeat(rank, [1 + len(others) for others in neighbours])
    columns = rank[[other for bus, others in enumerate(neighbours) for other in (bus, *others)]]
    keys = distinct(np.concatenate([rows * size + columns, columns * size + rows]))
    start = np.searchsorted(keys, np.arange(size + 1) * size)
    ends = ((source, source), (source, target), (target, source), (target, target))
    stamp = np.stack([np.searchsorted(keys, rank[row] * size + rank[column]) for row, column in ends], axis=1)
    parts = order, start, order[keys % size], np.searchsorted(keys, rank * (size + 1)), start[rank + 1], stamp
    return Pattern(*(part.astype(np.uint64) for part in parts))


@helper
def _block(blocks: Real, at: int) -> Block:
    return blocks[at, 0], blocks[at, 1], blocks[at, 2], blocks[at, 3]


@helper
def _product(m: Block, n: Block) -> Block:
    return m[0] * n[0] + m[1] * n[2], m[0] * n[1] + m[1] * n[3], m[2] * n[0] + m[3] * n[2], m[2] * n[1] + m[3] * n[3]


@helper
def _polar(size: float, angle: float) -> complex:
    """Most steps are so small that three terms of each series are exact to rounding."""
    if abs(angle) > 0.005:
        return complex(size * math.cos(angle), size * math.sin(angle))
    square = angle * angle
    return complex(
        size * (1 - square * (1 / 2 - square * (1 / 24))), size * angle * (1 - square * (1 / 6 - square * (1 / 120)))
    )


@Kernel
def newton(
    order: Index,
    start: Index,
    column: Index,
    diagonal: Index,
    stop: Index,
    stamp: Index,
    admittances: Complex,
    variant: Index,
    shunt: Complex,
    kind: Index,
    power: Complex,
    voltage: Complex,
    converged: Mask,
    mismatch: float,
    rounding: float,
    y: Complex,
    jacobian: Real,
    step: Real,
    slot: Index,
    injection: Complex,
) -> int:
    """Solve each row of `voltage` in place, from what it holds, and fill `injection` with the power that results.

    `y`, `jacobian`, `step` and `slot` are work space; allocating inside would double the time to compile.
    """
    size = len(order)
    for flow in range(len(voltage)):
        v = voltage[flow]
        for p in range(len(y)):
            y[p] = 0
        for branch in range(len(stamp)):
            for corner in range(4):
                y[stamp[branch, corner]] += admittances[variant[flow, branch], corner]
        for i in range(size):
            y[diagonal[i]] += shunt[flow, i]
        converged[flow] = False
        for _ in range(MAX_ITERATIONS):
            done, sane = True, True
            for row in range(size):
                i = order[row]
                has_p, has_q = 1.0 * (kind[flow, i] != FIXED), 1.0 * (kind[flow, i] == PQ)
                s = 0j
                for p in range(start[row], stop[i]):
                    term = v[i] * (y[p] * v[column[p]]).conjugate()
                    s += term
                    jacobian[p, 0], jacobian[p, 1] = has_p * term.real, has_p * term.imag
                    jacobian[p, 2], jacobian[p, 3] = has_q * term.imag, -has_q * term.real
                p = diagonal[i]
                jacobian[p, 0] += has_p * s.real
                jacobian[p, 1] += 1 - has_p - has_p * s.imag
                jacobian[p, 2] += 1 - has_q + has_q * s.imag
                jacobian[p, 3] += has_q * s.real
                injection[flow, i] = s
                step[i, 0], step[i, 1] = has_p * (power[flow, i] - s).real, has_q * (power[flow, i] - s).imag
                error = abs(step[i, 0]) + abs(step[i, 1])
                done = done and error <= mismatch + rounding * (abs(y[p].real) + abs(y[p].imag))
                sane = sane and error < 1e30 and abs(v[i].real) + abs(v[i].imag) < 100
            if done or not sane:
                converged[flow] = done and sane
                break
            # Eliminate row by row. Each diagonal block is replaced by its inverse.
            for row in range(size):
                i = order[row]
                for p in range(start[row], stop[i]):
                    slot[column[p]] = p
                for p in range(start[row], diagonal[i]):
                    k = column[p]
                    d = diagonal[k]
                    a, b, c, e = _product(_block(jacobian, p), _block(jacobian, d))
                    step[i, 0] -= a * step[k, 0] + b * step[k, 1]
                    step[i, 1] -= c * step[k, 0] + e * step[k, 1]
                    for q in range(d + ONE, stop[k]):
                        to, fill = slot[column[q]], _product((a, b, c, e), _block(jacobian, q))
                        for corner in range(4):
                            jacobian[to, corner] -= fill[corner]
                d = diagonal[i]
                a, b, c, e = _block(jacobian, d)
                scale = 1 / (a * e - b * c)
                jacobian[d, 0], jacobian[d, 1], jacobian[d, 2], jacobian[d, 3] = (
                    e * scale,
                    -b * scale,
                    -c * scale,
                    a * scale,
                )
            for row in range(size):
                i = order[size - 1 - row]
                d = diagonal[i]
                a, b = step[i, 0], step[i, 1]
                for q in range(d + ONE, stop[i]):
                    a -= jacobian[q, 0] * step[column[q], 0] + jacobian[q, 1] * step[column[q], 1]
                    b -= jacobian[q, 2] * step[column[q], 0] + jacobian[q, 3] * step[column[q], 1]
                step[i, 0], step[i, 1] = (
                    jacobian[d, 0] * a + jacobian[d, 1] * b,
                    jacobian[d, 2] * a + jacobian[d, 3] * b,
                )
                if kind[flow, i] != FIXED:
                    gain = 1 + step[i, 0] * (kind[flow, i] == PQ)
                    v[i] *= _polar(gain, step[i, 1])
    return 0
