"""The flat arrays that the kernels read. All integers are int64 and all reals float64.

Φ is the closed-loop response, a finite impulse response with *taps* 0 to T. An *entry* is one
element of Φ: a row of T + 1 taps. A column of Φ is the response to one disturbance or noise. Its
*patch* is the states and inputs that locality lets it reach. A column's entries are consecutive, in
the order of its patch: states first, then inputs. An *output* is a linear combination of one
column's entries, such as an element of H Φ.
"""

from __future__ import annotations

from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dphi_mpi.problem.arrays import Floats, Ints, Sparse


class Array(NamedTuple):
    """In an annotation, what the compiler must know of an array."""

    dtype: np.dtype[Any]
    dimensions: int


Floats2D: TypeAlias = Annotated[Floats, Array(np.dtype(np.float64), 2)]
Singles2D: TypeAlias = Annotated[NDArray[np.float32], Array(np.dtype(np.float32), 2)]
Ints2D: TypeAlias = Annotated[Ints, Array(np.dtype(np.int64), 2)]


class Csr(NamedTuple):
    """A sparse matrix in compressed rows: row i is index and value at start[i] : start[i + 1]."""

    start: Ints
    index: Ints  # type: ignore[assignment]  # hides tuple.index, which nothing here needs
    value: Floats

    @classmethod
    def of(cls, matrix: Sparse) -> Csr:
        """The arrays of a scipy matrix, with 64-bit indices."""
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data)


class Models(NamedTuple):
    """Each patch's achievable responses, as a time-varying state-space model.

    At tap p a patch's entries are Z z, where z = (v, ξ) has m free inputs and n free states, and
    the next ξ is Γ z. Any choice of v is achievable. Taps with the same Z and Γ share one *stage*.
    """

    stage: Ints2D  # (patches, T + 1)
    shape: Ints2D  # (stages, 4): m, n, the next n, and where Z and then Γ lie in `data`
    data: Floats


class Columns(NamedTuple):
    """The columns of Φ that a rank owns: each one's patch, entries, initial state and cost."""

    models: Models
    patch: Ints
    start: Ints  # (columns + 1,) into the entries
    impulse: Ints  # the ξ that is 1 at tap 1; or -1 for a noise column, which is free from tap 0
    penalty: Csr  # entries × entries: a column's H2 cost is the sum over taps of φ' penalty φ


class GroupLimits(NamedTuple):
    """Bounds on groups of outputs: Σ weight · |output| ≤ bound + elastic · s in each group.

    The sum runs over the group's rows and all taps. A group is *firm* if its `elastic` is 0. A
    column whose groups are all firm minimises its H2 cost. Any other minimises s, its *level*.
    """

    group_start: Ints  # (listed columns + 1,) into the groups
    bound: Floats
    elastic: Floats
    row_start: Ints  # (groups + 1,) into the rows
    row: Ints  # rows of the output operator
    weight: Floats
