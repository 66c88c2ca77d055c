"""Pack WIDTH columns into the lanes of one problem, padded to one shape, and unpack the results.

Z and Γ are defined in `layout.Models`, and H and C in `riccati`. A *kind* is a run of taps over
which no member of the batch changes stage, so that its matrices are stored once.
"""

from __future__ import annotations

from typing import NamedTuple

from dphi_mpi.kernels.compiler import inner
from dphi_mpi.kernels.lanes import WIDTH, LaneArray, allocate, doubles, lane_of, lanes
from dphi_mpi.kernels.layout import Columns, Csr
from dphi_mpi.kernels.riccati import Stages, fill, product
from dphi_mpi.problem.arrays import Floats, Ints


class Shape(NamedTuple):
    """A batch's padded sizes. Its columns are all disturbances or all noises."""

    first_tap: int
    taps: int
    kinds: int
    m: int
    n: int
    entries: int


@inner
def measure(columns: Columns, members: Ints, kind: Ints) -> Shape:
    """The padded shape of the columns in `members`. Also fills in each tap's `kind`."""
    stage, shapes, _ = columns.models
    first_tap = 1 if columns.impulse[members[0]] >= 0 else 0
    taps = stage.shape[1] - first_tap
    kinds = m = n = entries = 0
    for p in range(taps):
        changed = False
        for column in members:
            now = stage[columns.patch[column], first_tap + p]
            if p == 0 or now != stage[columns.patch[column], first_tap + p - 1]:
                changed, m, n = True, max(m, shapes[now, 0]), max(n, shapes[now, 1])
                entries = max(entries, columns.start[column + 1] - columns.start[column])
        kinds += changed
        kind[p] = kinds - 1
    return Shape(first_tap, taps, kinds, m, n, entries)


@inner
def allocate_stages(
    pool: Floats, used: int, shape: Shape, outputs: int, kind: Ints
) -> tuple[Stages, LaneArray, int]:
    """Room for a batch's stages and for its Z, (kinds, entries, m + n)."""
    width = shape.m + shape.n
    hessian, used = allocate(pool, used, (shape.kinds, width, width))
    stack, used = allocate(pool, used, (shape.kinds, shape.n + outputs, width))
    start, used = allocate(pool, used, (shape.n,))
    basis, used = allocate(pool, used, (shape.kinds, shape.entries, width))
    return Stages(kind, hessian, stack, start), basis, used


@inner
def _combine(
    operator: Csr, row: int, first: int, weight: float, basis: Floats, lane: int, out: Floats
) -> None:
    """out += weight · (a row of an operator on a column's entries) · Z, in one lane."""
    for k in range(operator.start[row], operator.start[row + 1]):
        value, entry = weight * operator.value[k], operator.index[k] - first
        for j in range(len(out)):
            out[j, lane] += value * basis[entry, j, lane]


@inner
def pack(
    columns: Columns,
    members: Ints,
    shape: Shape,
    stages: Stages,
    basis: LaneArray,
    spare: LaneArray,
) -> None:
    """Fill in Z, Γ, H and the first ξ, and zero C. `spare` is (entries, m + n)."""
    stage, shapes, data = columns.models
    fill(basis, 0.0)
    fill(stages.stack, 0.0)
    fill(stages.start, 0.0)
    for p in range(shape.taps):
        kind = stages.kind[p]
        if p > 0 and kind == stages.kind[p - 1]:
            continue
        z, stack = doubles(basis[kind]), doubles(stages.stack[kind])
        fill(spare, 0.0)
        for lane in range(WIDTH):
            column = members[lane]
            now = stage[columns.patch[column], shape.first_tap + p]
            m, n, n_next, at = shapes[now, 0], shapes[now, 1], shapes[now, 2], shapes[now, 3]
            first = columns.start[column]
            entries = columns.start[column + 1] - first
            for i in range(entries + n_next):
                target = z[i] if i < entries else stack[i - entries]
                for j in range(m):
                    target[j, lane] = data[at + j]
                for j in range(n):
                    target[shape.m + j, lane] = data[at + m + j]
                at += m + n
            for i in range(entries):
                _combine(columns.penalty, first + i, first, 1.0, z, lane, doubles(spare)[i])
        hessian = stages.hessian[kind]
        product(hessian, basis[kind], spare, shape.entries, True)
        for i in range(len(hessian)):
            for j in range(i):
                hessian[j, i] = hessian[i, j]
    if shape.first_tap:
        for lane in range(WIDTH):
            doubles(stages.start)[columns.impulse[members[lane]], lane] = 1.0


@inner
def pack_output(
    operator: Csr,
    row: int,
    first: int,
    weight: float,
    basis: LaneArray,
    lane: int,
    place: int,
    stages: Stages,
) -> None:
    """Make an operator's row, on the column whose entries begin at `first`, row `place` of C."""
    for kind in range(len(basis)):
        out = doubles(stages.stack[kind])[len(stages.start) + place]
        _combine(operator, row, first, weight, doubles(basis[kind]), lane, out)


@inner
def unpack(
    columns: Columns,
    members: Ints,
    kind: Ints,
    basis: LaneArray,
    z: LaneArray,
    places: Ints,
    taps: Floats,
) -> None:
    """Write each member's entries, Z z, to `taps` from its place on."""
    skip = taps.shape[1] - len(z)
    for entry in range(basis.shape[1]):
        for p in range(-skip, len(z)):
            total = lanes(0.0)
            if p >= 0:
                for j in range(z.shape[1]):
                    total += basis[kind[p], entry, j] * z[p, j]
            for lane in range(WIDTH):
                if entry < columns.start[members[lane] + 1] - columns.start[members[lane]]:
                    taps[places[lane] + entry, skip + p] = lane_of(total, lane)
