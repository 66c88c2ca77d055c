"""The distinct non-zero eigenvalues of a small dense matrix, also where it has Jordan blocks.

Rounding error ε splits an eigenvalue with a Jordan block of size k into k values about ε^(1/k)
apart, so that a zero could pass for a stable mode, or a stable mode for an unstable one. Their mean
is still accurate to about ε.
"""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import scipy.linalg as la
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from dphi_mpi.problem.arrays import Floats

Complexes: TypeAlias = NDArray[np.complex128]

_ROUNDING = 1e-14  # a perturbation of the matrix, relative to its norm, that rounding may explain


def distinct_eigenvalues(a: Floats) -> Complexes:
    """Each non-zero eigenvalue once, and of a conjugate pair the one above the real axis.

    >>> jordan = np.array([[3.0, 1.0], [-1.0, 1.0]])
    >>> distinct_eigenvalues(jordan).round(13)
    array([2.+0.j])
    """
    count, label = connected_components(a != 0, connection="strong")
    # A is block triangular in these sets of states, so each has its own share of the eigenvalues.
    values = np.concatenate([_cluster_means(a[label == k][:, label == k]) for k in range(count)])
    values = values[values.imag >= 0]
    return values[np.unique(np.log(values).round(14), return_index=True)[1]]


def _cluster_means(a: Floats) -> Complexes:
    """The mean of each set of eigenvalues that rounding cannot tell apart, unless it holds zero."""
    if len(a) == 1:
        return a[a != 0].astype(complex)
    triangle = la.rsf2csf(*la.schur(la.matrix_balance(a, permute=False)[0]))[0]
    noise, values = _ROUNDING * la.norm(triangle), np.append(triangle.diagonal(), 0)
    # The offset keeps the link between two equal values, since a zero means that there is none.
    tree = minimum_spanning_tree(abs(values[:, None] - values) / noise + 1).tocoo()
    middles = (values[tree.row] + values[tree.col]) / 2
    tree.data = np.array([_nearly_singular(triangle, middle, noise) for middle in middles], float)
    tree.eliminate_zeros()
    count, label = connected_components(tree, directed=False)
    means = np.array([values[label == k].mean() for k in range(count) if k != label[-1]], complex)
    return np.where(abs(means.imag) <= noise, means.real, means)


def _nearly_singular(triangle: Complexes, shift: complex, noise: float) -> bool:
    """Whether a perturbation of size `noise` makes `shift` an eigenvalue, by inverse iteration."""
    shifted = (triangle - shift * np.eye(len(triangle))) / noise
    if abs(shifted.diagonal()).min() <= 1:
        return True
    with np.errstate(all="ignore"):
        vector = la.solve_triangular(shifted, np.ones(len(shifted)), check_finite=False)
        vector /= np.linalg.norm(vector)
        vector = la.solve_triangular(shifted, vector, trans="C", check_finite=False)
        return not np.linalg.norm(vector) < 1
