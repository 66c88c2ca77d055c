"""The flat arrays that the kernels read. All integers are int64 and all reals float64.

An *entry* is one element of a transfer matrix: a row of T + 1 taps. A column's entries are
consecutive, in the order of its patch: states first, then inputs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dphi_mpi.problem.arrays import Floats, Ints, Sparse


class Csr(NamedTuple):
    start: Ints
    index: Ints  # type: ignore[assignment]  # hides tuple.index, which nothing here needs
    value: Floats

    @classmethod
    def of(cls, matrix: Sparse) -> Csr:
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)


class Models(NamedTuple):
    """Each patch's achievable responses, without constraints.

    At tap p a patch's entries are Z z, where z = (v, ξ) has m free inputs and n free states, and
    the next ξ is Γ z. Taps with the same Z and Γ share one stage.
    """

    stage: Ints  # (patches, T + 1)
    shape: Ints  # (stages, 4): m, n, the next n, and where Z and then Γ lie in `data`
    data: Floats


class Columns(NamedTuple):
    models: Models
    patch: Ints
    start: Ints  # (columns + 1,) into the entries
    impulse: Ints  # the ξ that is 1 at tap 1; or -1 for a noise column, which is free from tap 0
    penalty: Csr  # entries × entries: a column's H2 cost is the sum over taps of φ' penalty φ


class Limits(NamedTuple):
    """Groups of outputs for some columns, each with Σ weight · |output| ≤ bound + elastic · s.

    The sum runs over the group's rows and all taps. A column with an elastic group minimises s.
    """

    group_start: Ints  # (listed columns + 1,) into the groups
    bound: Floats
    elastic: Floats
    row_start: Ints  # (groups + 1,) into the rows
    row: Ints  # rows of the output operator
    weight: Floats
