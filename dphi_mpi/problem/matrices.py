"""Checks of one matrix: real, finite, and for a weight symmetric and positive semidefinite."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Sparse, entry_rows, is_diagonal, sparse
from dphi_mpi.problem.parsing import LARGEST
from dphi_mpi.problem.status import InputError

_ROUNDING = 1e-9  # the relative error that a weight in double precision may have
_MOST_ROUND_OFF = 1e-2  # and one in any precision


def real_array(given: Any, name: str) -> Any:
    """`given` as a dense or sparse array of real numbers, with at most two axes."""
    if sp.issparse(given):
        array = given.toarray() if given.ndim == 1 else given
    else:
        if np.ma.is_masked(given):
            raise InputError(f"{name} has masked entries")
        try:
            array = np.asarray(given)
        except (ValueError, TypeError):
            raise InputError(f"{name} is not a matrix: its rows differ in length") from None
    if array.dtype.kind == "c":
        if abs(array.imag).sum() != 0:
            raise InputError(f"{name} has complex entries; only real plants are supported")
        array = array.real
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} is not an array of numbers")
    if array.ndim > 2:
        raise InputError(f"{name} has {array.ndim} axes, and a matrix has two")
    if 0 in array.shape:
        raise InputError(f"{name} is empty")
    if array.dtype.itemsize == 2 or not array.dtype.isnative:  # scipy.sparse takes neither
        array = array.astype(np.float64)
    return array


def real_matrix(given: Any, name: str, vector: str = "column") -> Sparse:
    """A finite sparse matrix. `vector` says what one axis means: a column, row or diagonal."""
    array = real_array(given, name)
    if array.ndim < 2:
        flat = array.astype(np.float64).ravel()
        shape = (1, -1) if vector == "row" else (-1, 1)
        array = sp.diags_array(flat) if vector == "diagonal" else flat.reshape(shape)
    matrix = sparse(array.astype(np.float64) if sp.issparse(array) else array)
    for entry in np.flatnonzero(~(abs(matrix.data) <= LARGEST))[:1]:
        value = matrix.data[entry]
        what = "NaN" if np.isnan(value) else f"too large an entry, {value:g},"
        raise InputError(f"{name} has {what} {position(matrix, entry)}")
    return matrix


def position(matrix: Sparse, entry: int | np.integer) -> str:
    """Where a stored entry is, in words."""
    row, column = entry_rows(matrix)[entry] + 1, matrix.indices[entry] + 1
    return f"in row {row}, column {column} (counted from 1)"


def size_text(shape: tuple[int, ...]) -> str:
    """A shape as people write it, such as 3×2."""
    return "×".join(map(str, shape))


def require_shape(
    matrix: Sparse, name: str, shape: tuple[int | None, int | None], why: str
) -> None:
    """Refuse a matrix of another shape; None allows any length."""

    def fits(lengths: tuple[int, ...]) -> bool:
        return all(want in (None, have) for want, have in zip(shape, lengths, strict=True))

    if fits(matrix.shape):
        return
    if None in shape:
        wanted = f"have {shape[0]} rows" if shape[1] is None else f"have {shape[1]} columns"
    else:
        wanted = f"be {shape[0]}×{shape[1]}"
    hint = "; is it transposed?" if fits(matrix.shape[::-1]) else ""
    raise InputError(f"{name} is {size_text(matrix.shape)} but must {wanted}, {why}{hint}")


def precision(given: Any) -> float:
    """The relative spacing of the numbers in an array's own type: 1.2e-7 in single precision."""
    dtype = np.dtype(given.dtype if sp.issparse(given) else np.asarray(given).dtype)
    return float(np.finfo(dtype if dtype.kind in "fc" else np.float64).eps)


def symmetric_weight(weight: Sparse, name: str, spacing: float) -> Sparse:
    """A square matrix made exactly symmetric; refused unless it is so to rounding.

    `spacing` is the `precision` that it came in.
    """
    diagonal = weight.diagonal()
    for index in np.flatnonzero(diagonal < 0)[:1]:
        raise InputError(
            f"{name} has the negative weight {diagonal[index]:g} in row {index + 1} "
            "(counted from 1)"
        )
    if is_diagonal(weight):
        return weight
    skew = sparse(abs(weight - weight.T))
    if skew.nnz and skew.max() > max(_ROUNDING, _round_off(weight, spacing)) * abs(weight).max():
        raise InputError(
            f"{name} is not symmetric {position(skew, skew.data.argmax())}; "
            "give the weight itself, not a factor of it"
        )
    return sparse((weight + weight.T) / 2)


def semidefinite_weight(weight: Sparse, name: str, spacing: float) -> Sparse:
    """A symmetric matrix, refused unless it is positive semidefinite to the rounding of `spacing`.

    A singular weight in single precision has eigenvalues just below zero, which the solvers cannot
    take. Its diagonal is raised by about the least share that makes up for them.
    """
    if is_semidefinite(weight):
        return weight
    share = spacing / 16
    while _ROUNDING < share <= _round_off(weight, spacing):
        if is_semidefinite(weight, share):
            return sparse(weight + sp.diags_array(share * weight.diagonal()))
        share *= 2
    raise InputError(f"{name} is not positive semidefinite")


def _round_off(weight: Sparse, spacing: float) -> float:
    """The relative error that rounding to `spacing` may leave in a weight's eigenvalues."""
    return min(spacing * (8 + int(np.diff(weight.indptr).max())), _MOST_ROUND_OFF)


def is_semidefinite(weight: Sparse, share: float = _ROUNDING) -> bool:
    """Whether a symmetric matrix is positive semidefinite, once its diagonal is up by `share`."""
    diagonal = weight.diagonal()
    if (2 * diagonal >= abs(weight).sum(axis=1)).all():  # Gershgorin
        return True
    from scipy.sparse.linalg import splu

    # Without pivoting, the pivots of a symmetric matrix have the signs of its eigenvalues.
    shifted = weight + sp.diags_array(share * diagonal + 1e-14 * diagonal.max())
    try:
        factors = splu(
            sp.csc_array(shifted),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
