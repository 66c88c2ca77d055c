"""Mehrotra's interior-point method for WIDTH columns under sums of magnitudes.

    minimise    ½ scale · Σ z' H z  +  s
    subject to  a = t − g ≥ 0,   b = t + g ≥ 0,   c = bound + elastic · s − Σ t ≥ 0 in each group

with g = C z, multipliers λa, λb and μ, and s only where a group is elastic. Eliminating t leaves a
weight 4 da db / (da + db) on each entry of g, with d = multiplier / slack, so a Newton step is one
Riccati recursion and a Schur complement with one row per group. The start is the unconstrained
minimiser with λa = λb = μ / 2, which satisfies every equation but c's.
"""

from __future__ import annotations

from typing import NamedTuple

from dphi_mpi.kernels.compiler import inner
from dphi_mpi.kernels.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    allocate,
    lane_of,
    lanes,
    larger,
    smaller,
    where,
)
from dphi_mpi.kernels.riccati import (
    Scratch,
    Stages,
    eliminate,
    factorise,
    gradient,
    pair,
    sweep_back,
    sweep_forward,
)
from dphi_mpi.problem.arrays import Floats, Ints
from dphi_mpi.problem.tolerances import KERNEL_RESIDUAL

MAX_STEPS = 60
_DIVERGED = 1e10  # a multiplier this large, for a cost of about 1, suggests infeasibility

# The fields of an entry (one output at one tap) and of a group. OVER_A is 1 / a, OVER_B is 1 / b
# and OVER_D is 1 / (da + db). STEP_ fields hold the Newton step, and EXTRA_ fields Mehrotra's
# second-order correction. THROUGH is the inverse Schur complement times ELASTIC.
A, B, LAMBDA_A, LAMBDA_B, OVER_A, OVER_B, OVER_D, STEP_T, EXTRA_A, EXTRA_B = range(10)
BOUND, ELASTIC, C, MU, RESIDUAL, STEP_C, STEP_MU, EXTRA_C, THROUGH = range(9)


class Work(NamedTuple):
    """The iterate and the workspace of `interior_point`."""

    entry: LaneArray  # (taps, outputs, fields)
    group: LaneArray  # (groups, fields); the caller fills in BOUND and ELASTIC
    weight: LaneArray  # (taps, outputs), as are the next three
    theta: LaneArray  # (da − db) / (da + db)
    linear: LaneArray
    g: LaneArray  # at the start the outputs of z; then each step's
    z: LaneArray  # (taps, m + n), as are the next two
    step: LaneArray
    slope: LaneArray
    factor: LaneArray
    reduced: LaneArray  # (groups + 1, taps, m)
    schur: LaneArray  # (2, groups, groups): the matrix and its factor


@inner
def allocate_work(
    pool: Floats, used: int, stages: Stages, taps: int, groups: int
) -> tuple[Work, int]:
    """Room for a `Work` in `pool` from `used` on, and where it ends."""
    n, (_, rows, width) = len(stages.start), stages.stack.shape
    entry, used = allocate(pool, used, (taps, rows - n, EXTRA_B + 1))
    group, used = allocate(pool, used, (groups, THROUGH + 1))
    on_g, used = allocate(pool, used, (4, taps, rows - n))
    on_z, used = allocate(pool, used, (3, taps, width))
    factor, used = allocate(pool, used, (taps, width - n, width))
    reduced, used = allocate(pool, used, (groups + 1, taps, width - n))
    schur, used = allocate(pool, used, (2, groups, groups))
    weight, theta, linear, g = on_g[0], on_g[1], on_g[2], on_g[3]
    z, step, slope = on_z[0], on_z[1], on_z[2]
    return Work(
        entry, group, weight, theta, linear, g, z, step, slope, factor, reduced, schur
    ), used


@inner
def _start(work: Work, ends: Ints, elastic: Lanes) -> Lanes:
    """Set the first slacks and multipliers, and return the first s.

    The constants are those that gave the fewest steps on rings and grids.
    """
    entry, group, g = work.entry, work.group, work.g
    stretch = level = lanes(0.0)
    for k in range(len(group)):
        stretch += group[k, ELASTIC]
    for k in range(len(group)):
        count = len(g) * (ends[k + 1] - ends[k])
        total = lanes(0.0)
        for p in range(len(g)):
            for i in range(ends[k], ends[k + 1]):
                total += abs(g[p, i])
        mu = where(elastic, 1.0 / stretch, 0.15)
        room = (0.2 * larger(total - group[k, BOUND], 0.0) + 0.1) / count
        for p in range(len(g)):
            for i in range(ends[k], ends[k + 1]):
                t = abs(g[p, i]) + room
                entry[p, i, A], entry[p, i, B] = t - g[p, i], t + g[p, i]
                entry[p, i, LAMBDA_A] = entry[p, i, LAMBDA_B] = 0.5 * mu
        over = total + room * count - group[k, BOUND]
        group[k, MU], group[k, C] = mu, larger(-over, 1e-3)
        level = larger(level, where(group[k, ELASTIC], over / group[k, ELASTIC], 0.0))
    return level


@inner
def _linearise(work: Work, ends: Ints, level: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Fill in the Newton weights. Returns the gap, the worst residual and the largest μ."""
    entry, group, schur = work.entry, work.group, work.schur[0]
    gap = worst = peak = lanes(0.0)
    for k in range(len(group)):
        total = compliance = lanes(0.0)
        for p in range(len(entry)):
            for i in range(ends[k], ends[k + 1]):
                a, b = entry[p, i, A], entry[p, i, B]
                for_a, for_b = entry[p, i, LAMBDA_A], entry[p, i, LAMBDA_B]
                ab, cross = a * b, for_a * b + for_b * a
                inverse = 1.0 / (ab * cross)  # one division serves all three quotients
                over_ab, over_cross = inverse * cross, inverse * ab
                entry[p, i, OVER_A], entry[p, i, OVER_B] = b * over_ab, a * over_ab
                entry[p, i, OVER_D] = ab * over_cross
                entry[p, i, EXTRA_A] = entry[p, i, EXTRA_B] = lanes(0.0)
                work.weight[p, i] = 4.0 * for_a * for_b * over_cross
                work.theta[p, i] = (for_a * b - for_b * a) * over_cross
                gap += a * for_a + b * for_b
                total += a + b
                compliance += ab * over_cross
        c, mu = group[k, C], group[k, MU]
        group[k, RESIDUAL] = group[k, BOUND] + group[k, ELASTIC] * level - 0.5 * total - c
        group[k, EXTRA_C] = lanes(0.0)
        schur[k, k] = compliance + c / mu
        gap += c * mu
        worst, peak = larger(worst, abs(group[k, RESIDUAL])), larger(peak, mu)
    return gap, worst, peak


@inner
def _solve_groups(work: Work, field: int) -> None:
    """Apply the Schur complement's inverse to one field of the groups."""
    group, factor = work.group, work.schur[1]
    for k in range(len(group)):
        for j in range(k):
            group[k, field] -= factor[j, k] * group[j, field]
    for k in range(len(group) - 1, -1, -1):
        group[k, field] *= factor[k, k]
        for j in range(k + 1, len(group)):
            group[k, field] -= factor[k, j] * group[j, field]


@inner
def _factorise_all(stages: Stages, scale: Lanes, work: Work, ends: Ints, scratch: Scratch) -> None:
    """Factorise the Newton system: the Riccati recursion, then the groups' Schur complement."""
    factorise(stages, scale, work.weight, work.factor, scratch)
    schur, reduced, nothing = work.schur[0], work.reduced, work.slope[:0]
    for k in range(len(work.group)):
        sweep_back(
            stages, work.factor, work.theta, ends[k], ends[k + 1], nothing, reduced[k], scratch
        )
        schur[k, k] += pair(work.factor, reduced[k], reduced[k])
        for j in range(k):
            schur[k, j] = pair(work.factor, reduced[k], reduced[j])
        work.group[k, THROUGH] = work.group[k, ELASTIC]
    eliminate(schur, work.schur[1])
    _solve_groups(work, THROUGH)


@inner
def _direction(stages: Stages, work: Work, ends: Ints, target: Lanes, scratch: Scratch) -> Lanes:
    """The Newton step towards slack · multiplier = target − EXTRA. Returns the step of s.

    Leaves that of z in `step`, that of g in `g`, and (target − EXTRA) / slack − λ in EXTRA.
    """
    entry, group, reduced = work.entry, work.group, work.reduced
    rest = reduced[len(group)]
    for k in range(len(group)):
        total = lanes(0.0)
        for p in range(len(entry)):
            for i in range(ends[k], ends[k + 1]):
                aim_a = (target - entry[p, i, EXTRA_A]) * entry[p, i, OVER_A]
                aim_b = (target - entry[p, i, EXTRA_B]) * entry[p, i, OVER_B]
                entry[p, i, EXTRA_A] = aim_a - entry[p, i, LAMBDA_A]
                entry[p, i, EXTRA_B] = aim_b - entry[p, i, LAMBDA_B]
                both = aim_a + aim_b - group[k, MU]
                work.linear[p, i] = aim_a - aim_b - work.theta[p, i] * both
                entry[p, i, STEP_T] = both
                total += both * entry[p, i, OVER_D]
        group[k, EXTRA_C] = (target - group[k, EXTRA_C]) / group[k, MU] - group[k, C]
        group[k, STEP_MU] = group[k, EXTRA_C] - group[k, RESIDUAL] + total
    sweep_back(stages, work.factor, work.linear, ends[0], ends[-1], work.slope, rest, scratch)
    for k in range(len(group)):
        group[k, STEP_MU] -= pair(work.factor, reduced[k], rest)
    _solve_groups(work, STEP_MU)
    excess, stiffness = lanes(-1.0), lanes(0.0)
    for k in range(len(group)):
        excess += group[k, ELASTIC] * (group[k, MU] + group[k, STEP_MU])
        stiffness += group[k, ELASTIC] * group[k, THROUGH]
    step_level = where(stiffness, excess / stiffness, 0.0)
    for k in range(len(group)):
        step_mu = group[k, STEP_MU] - step_level * group[k, THROUGH]
        group[k, STEP_MU] = step_mu
        group[k, STEP_C] = group[k, EXTRA_C] - step_mu * group[k, C] / group[k, MU]
        for p in range(rest.shape[0]):
            for j in range(rest.shape[1]):
                rest[p, j] += step_mu * reduced[k, p, j]
    sweep_forward(stages, work.factor, rest, 0.0, work.step, work.g)
    return step_level


@inner
def _step_length(work: Work, ends: Ints, predictor: bool) -> tuple[Lanes, Lanes]:
    """1 / the longest step that stays positive, and the sum of the steps' products.

    Leaves the step of t in STEP_T. EXTRA gets the products of the steps of slack and multiplier
    for a predictor, and else the multiplier's step.
    """
    entry, group = work.entry, work.group
    worst = products = lanes(0.0)
    for k in range(len(group)):
        step_mu, step_c = group[k, STEP_MU], group[k, STEP_C]
        for p in range(len(entry)):
            for i in range(ends[k], ends[k + 1]):
                g = work.g[p, i]
                t = (entry[p, i, STEP_T] - step_mu) * entry[p, i, OVER_D] + work.theta[p, i] * g
                rate_a, rate_b = (t - g) * entry[p, i, OVER_A], (t + g) * entry[p, i, OVER_B]
                for_a, for_b = entry[p, i, LAMBDA_A], entry[p, i, LAMBDA_B]
                step_a = entry[p, i, EXTRA_A] - for_a * rate_a
                step_b = entry[p, i, EXTRA_B] - for_b * rate_b
                worst = larger(worst, -smaller(rate_a, rate_b))
                if predictor:  # here a multiplier's rate is −1 less its slack's
                    worst = larger(worst, 1.0 + larger(rate_a, rate_b))
                    step_a, step_b = step_a * (t - g), step_b * (t + g)
                    products += step_a + step_b
                else:
                    worst = larger(
                        worst, -smaller(step_a * for_b, step_b * for_a) / (for_a * for_b)
                    )
                entry[p, i, STEP_T], entry[p, i, EXTRA_A], entry[p, i, EXTRA_B] = t, step_a, step_b
        worst = larger(worst, -smaller(step_c / group[k, C], step_mu / group[k, MU]))
        group[k, EXTRA_C] = step_c * step_mu
        products += step_c * step_mu
    return worst, products


@inner
def _advance(work: Work, length: Lanes) -> None:
    """Take the step. A lane whose length is 0 stays as it is, even if its direction is NaN."""
    entry, group, z = work.entry, work.group, work.z
    for p in range(len(entry)):
        for i in range(entry.shape[1]):
            t, g = entry[p, i, STEP_T], work.g[p, i]
            entry[p, i, A] += where(length, length * (t - g), 0.0)
            entry[p, i, B] += where(length, length * (t + g), 0.0)
            entry[p, i, LAMBDA_A] += where(length, length * entry[p, i, EXTRA_A], 0.0)
            entry[p, i, LAMBDA_B] += where(length, length * entry[p, i, EXTRA_B], 0.0)
        for j in range(z.shape[1]):
            z[p, j] += where(length, length * work.step[p, j], 0.0)
    for k in range(len(group)):
        group[k, C] += where(length, length * group[k, STEP_C], 0.0)
        group[k, MU] += where(length, length * group[k, STEP_MU], 0.0)


@inner
def interior_point(
    stages: Stages,
    scale: Lanes,
    offset: Lanes,
    ends: Ints,
    tolerance: float,
    work: Work,
    scratch: Scratch,
) -> tuple[Lanes, int]:
    """Go from the unconstrained minimiser in work.z and work.g to the constrained one.

    Group k is outputs ends[k] to ends[k + 1]. `offset` is the part of the objective that no
    variable moves. Returns which lanes converged, and the steps taken; work.linear is left with
    λa − λb.
    """
    elastic = converged = lanes(0.0)
    for k in range(len(work.group)):
        elastic = larger(elastic, work.group[k, ELASTIC])
    level = _start(work, ends, elastic)
    pairs = 2 * work.g.size + len(work.group)
    steps = 0
    while True:
        gap, residual, peak = _linearise(work, ends, level)
        objective = offset + 0.5 * gradient(stages, scale, work.z, work.slope) + abs(level)
        converged = (gap < tolerance * objective) * (residual < KERNEL_RESIDUAL)
        going = (1.0 - converged) * (peak < _DIVERGED) * (gap > 0.0)
        count = 0.0
        for lane in range(WIDTH):
            count += lane_of(going, lane)
        if count == 0 or steps == MAX_STEPS:
            break
        steps += 1
        _factorise_all(stages, scale, work, ends, scratch)
        _direction(stages, work, ends, lanes(0.0), scratch)
        worst, products = _step_length(work, ends, True)
        length = 1.0 / larger(worst, 1.0)
        shrink = 1.0 - length + length * length * products / gap
        # The gap must not outrun the residual, or the last steps are all rounding error.
        target = larger(shrink * shrink * shrink * gap, 0.2 * tolerance * objective) / pairs
        step_level = _direction(stages, work, ends, target, scratch)
        worst, _ = _step_length(work, ends, False)
        fraction = 0.999 if steps < 15 else 0.9  # of the way to the boundary; 0.999 can cycle
        length = where(going, smaller(fraction / worst, 1.0), 0.0)
        _advance(work, length)
        level += where(length, length * step_level, 0.0)
    for p in range(len(work.entry)):
        for i in range(work.entry.shape[1]):
            work.linear[p, i] = work.entry[p, i, LAMBDA_A] - work.entry[p, i, LAMBDA_B]
    return converged, steps
