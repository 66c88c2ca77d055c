"""Linear-quadratic problems over the taps, WIDTH at a time.

    minimise  Σp ½ z' H z + ½ g' diag(w_p) g + q_p' z,    g = C z,    z = (v, ξ),    next ξ = Γ z

A stage's `stack` is Γ on top of C. Eliminating v by LDL' from the last tap to the first is the
Riccati recursion. A linear term then takes one sweep back, to m numbers per tap, and one forward.
"""

from __future__ import annotations

from typing import NamedTuple

from dphi_mpi.kernels.compiler import inner
from dphi_mpi.kernels.lanes import LaneArray, Lanes, allocate, lanes, larger, where
from dphi_mpi.problem.arrays import Floats, Ints

_LEAST_PIVOT = 1e-15  # a pivot this far below its diagonal is rounding error


class Stages(NamedTuple):
    """The matrices of a batch's problem: H, and Γ on top of C, for each distinct stage."""

    kind: Ints  # (taps,) each tap's stage
    hessian: LaneArray  # (kinds, m + n, m + n)
    stack: LaneArray  # (kinds, n + outputs, m + n)
    start: LaneArray  # (n,) the first ξ


class Scratch(NamedTuple):
    """Workspace for one tap of a factorisation or a sweep."""

    square: LaneArray
    weighted: LaneArray
    to_go: LaneArray  # the cost-to-go's Hessian
    vector: LaneArray
    state: LaneArray


@inner
def allocate_scratch(pool: Floats, used: int, stages: Stages) -> tuple[Scratch, int]:
    """Room for a `Scratch` in `pool` from `used` on, and where it ends."""
    n, (_, rows, width) = len(stages.start), stages.stack.shape
    square, used = allocate(pool, used, (width, width))
    weighted, used = allocate(pool, used, (rows, width))
    to_go, used = allocate(pool, used, (n, n))
    vector, used = allocate(pool, used, (width,))
    state, used = allocate(pool, used, (n,))
    return Scratch(square, weighted, to_go, vector, state), used


@inner
def fill(array: LaneArray, value: float) -> None:
    """Set every lane of every element to `value`."""
    flat = array.flat
    for k in range(array.size):
        flat[k] = lanes(value)


@inner
def product(out: LaneArray, left: LaneArray, right: LaneArray, depth: int, lower: bool) -> None:
    """out = left[:depth]' right[:depth], or at least its lower triangle.

    Blocks of 3 × 3 stay in registers. At the edges a block repeats its last row or column.
    """
    rows, columns = left.shape[1], right.shape[1]
    for i0 in range(0, rows, 3):
        i1, i2 = min(i0 + 1, rows - 1), min(i0 + 2, rows - 1)
        for j0 in range(0, i0 + 1 if lower else columns, 3):
            j1, j2 = min(j0 + 1, columns - 1), min(j0 + 2, columns - 1)
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = lanes(0.0)
            for k in range(depth):
                a0, a1, a2 = left[k, i0], left[k, i1], left[k, i2]
                b0, b1, b2 = right[k, j0], right[k, j1], right[k, j2]
                s00, s01, s02 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2
                s10, s11, s12 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2
                s20, s21, s22 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2
            out[i0, j0], out[i0, j1], out[i0, j2] = s00, s01, s02
            out[i1, j0], out[i1, j1], out[i1, j2] = s10, s11, s12
            out[i2, j0], out[i2, j1], out[i2, j2] = s20, s21, s22


@inner
def eliminate(square: LaneArray, factor: LaneArray) -> None:
    """LDL' on the first len(factor) variables of a lower triangle, leaving the Schur complement.

    Row k of `factor` gets 1 / D[k] at k, and L's column k after it. A direction with no
    curvature gets 0 there, and so never moves.
    """
    size = len(square)
    for k in range(size):  # so that rounding cannot make the Schur complement indefinite
        square[k, k] *= 1.0 + 10 * _LEAST_PIVOT
    for k in range(len(factor)):
        factor[k, k] = _LEAST_PIVOT * square[k, k]
    for k in range(len(factor)):
        pivot = larger(square[k, k], factor[k, k])
        inverse = where(pivot, 1.0 / pivot, 0.0)
        factor[k, k] = inverse
        for i in range(k + 1, size):
            below = square[i, k]
            factor[k, i] = below * inverse
            for j in range(k + 1, i + 1):
                square[i, j] -= below * factor[k, j]


@inner
def factorise(
    stages: Stages, scale: Lanes, weight: LaneArray, factor: LaneArray, scratch: Scratch
) -> None:
    """Fill `factor`, (taps, m, m + n), for scale · H and for weights (taps, outputs or 0)."""
    kind, hessian, stack, start = stages
    square, weighted, to_go, _, _ = scratch
    taps, m, width = factor.shape
    n, outputs = len(start), weight.shape[1]
    fill(to_go, 0.0)
    for p in range(taps - 1, -1, -1):
        here, cost = stack[kind[p]], hessian[kind[p]]
        product(weighted, to_go, here, n, False)
        for i in range(outputs):
            for j in range(width):
                weighted[n + i, j] = weight[p, i] * here[n + i, j]
        product(square, here, weighted, n + outputs, True)
        for i in range(width):
            for j in range(i + 1):
                square[i, j] += scale * cost[i, j]
        eliminate(square, factor[p])
        for i in range(n):
            for j in range(i + 1):
                to_go[i, j] = to_go[j, i] = square[m + i, m + j]


@inner
def sweep_back(
    stages: Stages,
    factor: LaneArray,
    on_outputs: LaneArray,
    first: int,
    last: int,
    on_z: LaneArray,
    reduced: LaneArray,
    scratch: Scratch,
) -> None:
    """Reduce the linear term C[first:last]' on_outputs + on_z; `on_z` may be empty."""
    kind, _, stack, start = stages
    vector, costate = scratch.vector, scratch.state
    taps, m, width = factor.shape
    n = len(start)
    for i in range(n):
        costate[i] = lanes(0.0)
    for p in range(taps - 1, -1, -1):
        here = stack[kind[p]]
        for j0 in range(0, width, 3):  # three sums at a time, as in `product`
            j1, j2 = min(j0 + 1, width - 1), min(j0 + 2, width - 1)
            s0 = s1 = s2 = lanes(0.0)
            if len(on_z):
                s0, s1, s2 = on_z[p, j0], on_z[p, j1], on_z[p, j2]
            for i in range(first, last):
                row, by = here[n + i], on_outputs[p, i]
                s0, s1, s2 = s0 + row[j0] * by, s1 + row[j1] * by, s2 + row[j2] * by
            for i in range(n):
                row, by = here[i], costate[i]
                s0, s1, s2 = s0 + row[j0] * by, s1 + row[j1] * by, s2 + row[j2] * by
            for k in range(min(j0, m)):
                row, by = factor[p, k], vector[k]
                s0, s1, s2 = s0 - row[j0] * by, s1 - row[j1] * by, s2 - row[j2] * by
            if j0 < m:
                s1, s2 = s1 - factor[p, j0, j1] * s0, s2 - factor[p, j0, j2] * s0
            if j1 < m:
                s2 -= factor[p, j1, j2] * s1
            vector[j2], vector[j1], vector[j0] = s2, s1, s0  # so that a repeat is overwritten
        for k in range(m):
            reduced[p, k] = vector[k]
        for i in range(n):
            costate[i] = vector[m + i]


@inner
def _multiply(
    matrix: LaneArray, first: int, rows: int, vector: LaneArray, out: LaneArray, place: int
) -> None:
    """out[place : place + rows] = matrix[first : first + rows] · vector, three rows at a time."""
    for i0 in range(0, rows, 3):
        i1, i2 = min(i0 + 1, rows - 1), min(i0 + 2, rows - 1)
        r0, r1, r2 = matrix[first + i0], matrix[first + i1], matrix[first + i2]
        s0 = s1 = s2 = lanes(0.0)
        for j in range(matrix.shape[1]):
            s0, s1, s2 = s0 + r0[j] * vector[j], s1 + r1[j] * vector[j], s2 + r2[j] * vector[j]
        out[place + i0], out[place + i1], out[place + i2] = s0, s1, s2


@inner
def sweep_forward(
    stages: Stages,
    factor: LaneArray,
    reduced: LaneArray,
    impulse: float,
    z: LaneArray,
    outputs: LaneArray,
) -> None:
    """The minimiser and its outputs, from the first ξ times `impulse`."""
    kind, _, stack, start = stages
    taps, m, width = factor.shape
    n = len(start)
    for i in range(n):
        z[0, m + i] = impulse * start[i]
    for p in range(taps):
        here = stack[kind[p]]
        for k in range(m - 1, -1, -1):
            total = -reduced[p, k] * factor[p, k, k]
            for j in range(width - 1, k, -1):
                total -= factor[p, k, j] * z[p, j]
            z[p, k] = total
        if p + 1 < taps:
            _multiply(here, 0, n, z[p], z[p + 1], m)
        _multiply(here, n, outputs.shape[1], z[p], outputs[p], 0)


@inner
def pair(factor: LaneArray, left: LaneArray, right: LaneArray) -> Lanes:
    """a' K⁻¹ b, for linear terms a and b in reduced form and K the factorised Hessian."""
    total = lanes(0.0)
    for p in range(factor.shape[0]):
        for k in range(factor.shape[1]):
            total += left[p, k] * right[p, k] * factor[p, k, k]
    return total


@inner
def gradient(stages: Stages, scale: Lanes, z: LaneArray, out: LaneArray) -> Lanes:
    """out = scale · H z; returns scale · Σ z' H z."""
    value = lanes(0.0)
    for p in range(z.shape[0]):
        cost = stages.hessian[stages.kind[p]]
        for i in range(z.shape[1]):
            total = lanes(0.0)
            for j in range(z.shape[1]):
                total += cost[i, j] * z[p, j]
            out[p, i] = scale * total
            value += out[p, i] * z[p, i]
    return value
