"""The Φ step: for a fixed scaling D, the cheapest achievable response with ‖D M D⁻¹‖ ≤ a bound.

Φ is the closed-loop response, and is *achievable* if some controller produces it. G = H Φ E is the
map that the uncertainty sees, and M[i, j] = Σ over taps of |G[i, j]| is its magnitude matrix.
`response.PhiStep` is the interface. `independent` implements it where each column of Φ is a problem
of its own, and `admm` where the columns are coupled. Both leave the work on single columns to one
of the `backends`. `kernels.layout` defines tap, entry, patch, output and group.
"""
