"""The sensitivity of a nonnegative matrix's spectral radius to each of its rows.

It is the product of the left and the right Perron vector, the eigenvectors of the largest
eigenvalue. On a chain of n like nodes the next eigenvalue is only about 1/n² away, so a power
iteration would need n² sweeps.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph, linalg

from dphi_mpi.problem.arrays import Floats, Ints, Sparse, entry_rows, sparse, totals

_ITERATIONS = 100
_SHIFT = 1e-12  # relative, above the radius; it keeps the shifted matrix clear of singular
_MOST_OPERATIONS = 1e11  # of a factorisation, as estimated from the matrix's bandwidth


def perron_products(matrix: Sparse, part: Ints) -> tuple[Floats, Floats] | None:
    """The products, and the spectral radius of each part. None if they do not converge.

    `part` numbers the strongly connected parts of the matrix's graph. No entry may join two parts,
    and each row must have one. The products sum to 1 in each part.
    """
    if _factorises_cheaply(matrix):
        return _by_inverse_iteration(matrix, part)
    products, radii = np.zeros(len(part)), np.zeros(part.max() + 1)
    large = np.bincount(part) > 1000
    for chosen in [~large[part], *(part == each for each in np.flatnonzero(large))]:
        if chosen.any():
            parts, numbered = np.unique(part[chosen], return_inverse=True)
            block = sparse(matrix[chosen][:, chosen])
            found = (
                _by_arnoldi(block) if large[parts[0]] else _by_inverse_iteration(block, numbered)
            )
            if found is None:
                return None
            products[chosen], radii[parts] = found
    return products, radii


def _factorises_cheaply(matrix: Sparse) -> bool:
    pattern = sparse(matrix + matrix.T)
    place = np.argsort(csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True))
    width = place - np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    return bool(np.square(width.clip(0), dtype=float).sum() <= _MOST_OPERATIONS)


def _by_inverse_iteration(matrix: Sparse, part: Ints) -> tuple[Floats, Floats] | None:
    """Noda's iteration: inverse iteration, shifted by an upper bound on the radius that falls.

    Each step rescales the matrix so that the right vector is all ones. The largest row sum is then
    the upper bound, the left vector is the product, and no vector's range can overflow.
    """
    matrix, row, count = matrix.copy(), entry_rows(matrix), part.max() + 1
    products, moved = 1 / np.bincount(part)[part], np.inf
    for _ in range(_ITERATIONS):
        sums, upper = matrix.sum(axis=1), np.zeros(count)
        np.maximum.at(upper, part, sums)
        radii = totals(part, products * sums, count)
        if moved < 1e-5 and (upper <= radii * (1 + 10 * _SHIFT)).all():
            return products, radii
        shifted = (1 + _SHIFT) * sp.eye_array(len(part)) - sp.diags_array(1 / upper[part]) @ matrix
        try:
            factors = linalg.splu(sp.csc_array(shifted), diag_pivot_thresh=0)
        except RuntimeError:  # singular to working precision
            return None
        right = factors.solve(np.ones(len(part)))
        before, products = products, factors.solve(products, "T") * right
        if not (np.isfinite(products).all() and (right > 0).all()):
            return None
        products /= totals(part, products, count)[part]
        moved = totals(part, abs(products - before), count).max()
        matrix.data *= right[matrix.indices] / right[row]
    return None


def _by_arnoldi(matrix: Sparse) -> tuple[Floats, Floats] | None:
    """For one part whose graph is too well connected to factorise, which suits Arnoldi's method."""
    products = np.ones(matrix.shape[0])
    for side in (matrix, matrix.T):
        try:
            radius, vector = linalg.eigs(
                side, 1, which="LR", v0=np.ones(len(products)), ncv=40, maxiter=200, tol=1e-12
            )
        except linalg.ArpackError:
            return None
        products *= abs(vector[:, 0])
    if not products.sum() > 1e-8:  # the vectors' errors would swamp their product
        return None
    return products / products.sum(), radius.real
