"""Whether constant inputs can hold the outputs at any set-points, under any constant disturbance.

They can exactly when the rows of [A − I, B; Ct, 0] are independent, where the outputs are Ct x.
Otherwise the plant has a zero at 1 from its inputs to these outputs.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Floats, Ints, Sparse, entry_rows, identity, sparse

_SINGULAR = 1e-10  # a least singular value, once the rows and columns are scaled to a peak of 1
_SHIFT = 1e-13  # keeps the factorisation regular
_INVOLVED = 1e-6  # the share of its peak from which an entry of a null vector counts
_MOST_WORK = 3e10  # operations of the factorisation


def dependent_outputs(a: Sparse, b: Sparse, outputs: Sparse) -> Ints:
    """The outputs that take part in a zero at 1, to within rounding.

    None is named if the plant is too large and too densely coupled to tell. The solver then finds
    no controller, so no false claim comes of that.
    """
    states = a.shape[0]
    system = _equilibrated(sparse(sp.block_array([[a - identity(states), b], [outputs, None]])))
    if (vector := _left_null_vector(system)) is None:
        return np.zeros(0, np.int64)
    return np.flatnonzero(abs(vector[states:]) > _INVOLVED * abs(vector).max())


def _equilibrated(matrix: Sparse) -> Sparse:
    """The matrix with its rows and columns scaled to peaks near 1, by Ruiz's iteration."""
    for _ in range(20):
        for index, size in zip((entry_rows(matrix), matrix.indices), matrix.shape, strict=True):
            peaks = np.zeros(size)
            np.maximum.at(peaks, index, abs(matrix.data))
            matrix.data /= np.sqrt(peaks[index])
    return matrix


def _left_null_vector(matrix: Sparse) -> Floats | None:
    """A w with wᵀ matrix ≈ 0, by inverse iteration; or None if none is found."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee
    from scipy.sparse.linalg import splu

    rows, columns = matrix.shape
    blocks = [[-_SHIFT * identity(rows), matrix], [matrix.T, _SHIFT * identity(columns)]]
    joint = sparse(sp.block_array(blocks))
    place = np.argsort(reverse_cuthill_mckee(joint, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[joint.indices], joint.indptr[:-1])
    if (widths.astype(float) ** 2).sum() > _MOST_WORK:
        return None
    factors, vector = splu(sp.csc_array(joint)), np.random.default_rng(0).standard_normal(rows)
    for _ in range(3):
        vector = factors.solve(np.r_[vector, np.zeros(columns)])[:rows]
        vector /= np.linalg.norm(vector)
    return vector if np.linalg.norm(vector @ matrix) <= _SINGULAR else None
