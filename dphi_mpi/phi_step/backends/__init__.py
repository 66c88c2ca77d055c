"""Solvers of one column's subproblem.

`base` is the interface, and `kernel` the default. The others pass a `program.ColumnProgram` to a
library: to add one, subclass `library.LibraryBackend` and name it in `choice`.
"""
