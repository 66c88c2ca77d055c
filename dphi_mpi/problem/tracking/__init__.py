"""Tracking: outputs that follow a reference with no steady error.

`outputs` reads which outputs are meant, `zeros` checks that the inputs can hold them, and `sums`
extends the plant by the sums of their errors. The solvers and the verifier see only that extended
plant. The sums then move into the controller, in `control.realisation`.
"""
