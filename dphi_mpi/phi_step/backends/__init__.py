"""Solvers of one column's subproblem."""
