"""The error budget: how exact each reported figure is, and how the solvers share that allowance.

A figure belongs here if a result promises it, or if two parts of the code must agree on it. A
constant that only tunes one algorithm stays beside that algorithm. Every figure is relative unless
its comment says otherwise. tests/problem/test_tolerances.py checks that the figures nest.
"""

# What the verifier demands of a result.

# The largest absolute violation of the achievability constraints, the affine equations that make
# the taps a closed-loop response of the plant.
ACHIEVABILITY = 1e-8
# Between a reported figure (β, cost, worst gain, lower bound) and the one recomputed from the taps.
# A stated margin is (1 − AGREEMENT) / β, which also makes the theorem's strict bound inclusive.
AGREEMENT = 1e-6
# The channels of `uncertainty.models` are this much larger than the models need, so that the stated
# margin covers the models whenever β meets a target of 1.
MODEL_HEADROOM = 1 + 2 * AGREEMENT
# How far a certificate's value ⟨λ, G⟩ may vary over the achievable responses. In exact arithmetic
# it is constant; this is far enough below AGREEMENT not to show in the bound that it proves.
STATIONARITY = 1e-9
# Rounding keeps a certificate of infeasibility from covering responses of every size. It must cover
# those in which states, and inputs' effects on states, are up to this many times the disturbance.
LEAST_COVER = 1e6

# Achievability. Columns meet it to rounding error, because they are solved in coordinates that
# satisfy it. Output feedback has a second constraint, along rows, which ADMM meets only in the
# limit. It stops at this absolute residual, which leaves half of ACHIEVABILITY for rounding.
ROW_ACHIEVABILITY = 5e-9
# A column's reduced model is trusted if its cheapest response has at most this absolute residual
# and this duality gap, on the plant's own data. Otherwise the column is reduced in another way.
TRUSTED_RESIDUAL = 1e-10
TRUSTED_GAP = 1e-8

# The bound on the scaled norm of M in a Φ step. With the bound scaled to 1:
#
#     1 − BOUND_BACKOFF                          what a back end is asked to meet
#         + KERNEL_RESIDUAL or LIBRARY_OVERSHOOT   what it may return
#     1 + FALLBACK_WIDENING                      what PIQP is asked to meet, if the kernel fails
#     1 + BOUND_SLACK                            what the Φ step accepts, measured from the taps
#     1 + BOUND_MET                              what counts as meeting `beta_max`

# A β this far above its target still meets it. It is a tenth of AGREEMENT.
BOUND_MET = 1e-7
# A bound at the least feasible value leaves no interior, so some excess must be accepted. The rest
# of BOUND_MET covers the rounding error of recomputing β.
BOUND_SLACK = 8e-8
# Widening gives PIQP an interior to work in, and leaves as much again for its own residual.
FALLBACK_WIDENING = BOUND_SLACK / 2
# How far cvxpy's or OSQP's solution may exceed the bound that it was given.
LIBRARY_OVERSHOOT = 2e-8
# Back ends aim this far inside, so that the kernel's solutions meet the bound itself.
BOUND_BACKOFF = 1e-8
# The residual in a bounded sum at which the kernel's interior-point method may stop.
KERNEL_RESIDUAL = 2e-9

# The cost of a Φ step: its excess over the optimum, in multiples of `solver.tolerance`, which is
# 1e-6 by default. Each of those for coupled columns is about half of what is then promised.

# A controller is called the cheapest if a dual bound shows this: with no bound on β, and under one.
UNBOUNDED_COST_FACTOR = 1
BOUNDED_COST_FACTOR = 100
# A column is accepted with this duality gap. Solvers stop at 1, by their own running estimate.
COLUMN_GAP_FACTOR = 10
# ADMM on an H2 cost with no bound; 1e-6 is promised.
ADMM_UNBOUNDED_FACTOR = 0.5
# Either solver for coupled columns, on an H2 cost under a bound; 1e-4 is promised.
COUPLED_BOUNDED_FACTOR = 50
# ADMM on a cost that is a maximum (L1, L∞ or largest entry); MAX_COST_ACCURACY is promised.
ADMM_MAX_COST_FACTOR = 600

# A cost that is a maximum is within this of its optimum.
MAX_COST_ACCURACY = 1e-3
# Its minimiser is not unique, so independent columns give up this much of it for a lower H2 cost.
MAX_COST_ROOM = 2e-4
# The duality gap at which OSQP's solution for such a cost is accepted.
MAX_COST_GAP = 1e-5

# The best margin.

# `best-margin` returns a β within this of its proved lower bound.
BEST_MARGIN_GAP = 1e-3
# The search closes the gap to this. The rest of BEST_MARGIN_GAP is spent on lowering the cost.
MARGIN_SEARCH_GAP = 6e-4
# A β this far below the first iterate's is zero but for rounding, and has no relative gap.
VANISHING_BETA = 1e-5

# The scaling D. No entry is less than this times the largest. The best D may be a limit with zero
# entries, and a wider spread would magnify the taps' rounding error until it showed in β.
SCALING_SPREAD = 1e-12

# A mode counts as one that no input moves if each sum in wᵀ[A − λI, B] cancels to this share of its
# terms' magnitudes. The mode is then exact for a plant that differs by no more in any entry.
FIXED_MODE = 1e-12

# Approximate containment.

# What an impulse's window may drop, relative to its response. The cost's range is about four times
# as wide, so this keeps it within 1e-3.
WINDOW_LOSS = 2e-4
# Every tail is reported this much too large, so that the verifier's own bound stays below it even
# if rounding makes it keep or drop other values.
TAIL_ALLOWANCE = 1e-2
