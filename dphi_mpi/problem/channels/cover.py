"""Channels that cover some given deviations of a matrix.

For deviations D₁ … D_K this finds sparse E and H such that each D_k = E diag(δ_k) H, with every
|δ_kc| ≤ 1. Column c of E and row c of H are channel c, and its gains δ_1c … δ_Kc in the K models
are its *profile*. Any such E and H give a true guarantee. The choice among them only decides how
conservative it is, and that is judged without a controller, by the sum of ‖column‖ ‖row‖ over the
channels.

Each row of the deviations is covered by itself, by elimination with complete pivoting across the
models, which takes at most K channels. Channels of different rows that read the same signal with
the same profile are then joined, as for an actuator that drives several states. The same is done
by columns, and the better of the two covers is kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Floats, Ints, Sparse, entry_rows, offsets, sparse

# A deviation is the difference of two rounded numbers. What is below this share of them is noise.
_ROUNDING = 32 * np.finfo(np.float64).eps
_CHANNEL_PRICE = 1.02  # one more channel in a row must lower its size by this factor
_MOST_SPLITS = 8  # entries of a row that are tried as channels of their own
_DIGITS = 8  # to which two profiles must agree to be compared in full


class Cover(NamedTuple):
    """Dₖ = enters · diag(profiles[k]) · reads. Each row of `reads` has a largest magnitude of 1."""

    enters: Sparse
    profiles: Floats
    reads: Sparse

    @property
    def size(self) -> float:
        """The sum of ‖column of E‖ ‖row of H‖ over the channels."""
        return float(_lengths(self.enters.T) @ _lengths(self.reads))


class _Channel(NamedTuple):
    """One channel while it is built. `read` and `profile` each have a largest entry of +1."""

    rows: list[int]
    gains: list[float]  # its column of E, at `rows`
    profile: Floats
    columns: Ints
    read: Floats  # its row of H, at `columns`


def cover(nominal: Sparse, models: Sequence[Sparse]) -> Cover:
    """Channels that cover the deviation of each model from the nominal matrix, up to rounding."""
    by_rows = _by_rows(nominal, models)
    flipped = _by_rows(sparse(nominal.T), [sparse(model.T) for model in models])
    if flipped.size * _CHANNEL_PRICE >= by_rows.size:
        return by_rows
    peaks = abs(flipped.enters).max(axis=0).toarray().ravel()
    return Cover(
        sparse(flipped.reads.T @ sp.diags_array(peaks)),
        flipped.profiles,
        sparse(sp.diags_array(1 / peaks) @ flipped.enters.T),
    )


def _by_rows(nominal: Sparse, models: Sequence[Sparse]) -> Cover:
    pattern = sparse(sum(abs(model - nominal) for model in models))
    rows, columns = entry_rows(pattern), pattern.indices.astype(np.int64)
    values = np.zeros((1 + len(models), pattern.nnz))
    if pattern.nnz:
        values[:] = [matrix[rows, columns] for matrix in (nominal, *models)]
    deviations, magnitudes = values[1:] - values[0], abs(values).max(axis=0)
    channels: list[_Channel] = []
    known: dict[bytes, _Channel] = {}
    for row in np.unique(rows).tolist():
        span = slice(*pattern.indptr[row : row + 2])
        noise = _ROUNDING * magnitudes[span].max()
        for profile, term in _row_terms(deviations[:, span], noise):
            used = np.flatnonzero(term)
            gain = term[_first_peak(term)]
            new = _Channel([row], [gain], profile, columns[span][used], term[used] / gain)
            key = new.columns.tobytes() + _rounded(np.r_[profile, new.read]).tobytes()
            old = known.setdefault(key, new)
            if old is not new and abs(gain * (_shape(old) - _shape(new))).max() <= noise:
                old.rows.append(row)
                old.gains.append(gain)
            else:
                channels.append(new)
    return Cover(
        sparse(_stacked([(each.rows, each.gains) for each in channels], nominal.shape[0]).T),
        np.array([each.profile for each in channels]).reshape(-1, len(models)).T,
        _stacked([(each.columns, each.read) for each in channels], nominal.shape[1]),
    )


def _row_terms(block: Floats, noise: float) -> list[tuple[Floats, Floats]]:
    """Profiles and rows whose outer products add up to `block`, one row's deviation in each model.

    Elimination can spread a large entry over several channels. So it is also tried with the
    largest entries set apart, each with the entries that share its profile.
    """
    best = _eliminated(block, noise)
    # A row that reads only differences of states ignores their common drift, which is often the
    # slowest mode. Elimination keeps that property, and setting entries apart would lose it.
    if len(best) <= 1 or abs(block.sum(axis=1)).max() <= noise * block.shape[1]:
        return best
    rest, apart = block.copy(), list[tuple[Floats, Floats]]()
    while len(apart) < _MOST_SPLITS and abs(rest).max() > noise:
        profile, term = _pivot(rest)
        alike = abs(rest - np.outer(profile, term)).max(axis=0) <= noise
        apart.append((profile, np.where(alike & (abs(term) > noise), term, 0)))
        rest[:, alike] = 0
        best = min(best, apart + _eliminated(rest, noise), key=_price)
    return best


def _eliminated(block: Floats, noise: float) -> list[tuple[Floats, Floats]]:
    """Gaussian elimination with complete pivoting, which keeps every profile within ±1."""
    terms, rest = [], np.where(abs(block) > noise, block, 0)
    while rest.any():
        terms.append(_pivot(rest))
        rest -= np.outer(*terms[-1])
        rest[abs(rest) <= noise] = 0
    return terms


def _pivot(block: Floats) -> tuple[Floats, Floats]:
    """The column and the row through the largest entry, with the column scaled to a peak of 1."""
    model, column = np.unravel_index(abs(block).argmax(), block.shape)
    profile = block[:, column] / block[model, column]
    sign = np.sign(profile[_first_peak(profile)])
    return sign * profile, sign * block[model]


def _price(terms: list[tuple[Floats, Floats]]) -> float:
    return float(sum(np.linalg.norm(term) for _, term in terms)) * _CHANNEL_PRICE ** len(terms)


def _first_peak(values: Floats) -> int:
    """The first entry of largest magnitude, where rounding does not decide between equal ones."""
    return int(_rounded(abs(values) / abs(values).max()).argmax())


def _rounded(values: Floats) -> Floats:
    return values.round(_DIGITS) + 0.0  # the sum turns −0 into 0


def _shape(channel: _Channel) -> Floats:
    """The channel's deviation in each model, for a gain of 1."""
    return np.outer(channel.profile, channel.read)


def _lengths(matrix: Sparse) -> Floats:
    """The Euclidean length of each row."""
    return np.sqrt(matrix.power(2).sum(axis=1))


def _stacked(rows: Sequence[tuple[Ints | list[int], Floats | list[float]]], width: int) -> Sparse:
    """The matrix with these rows, each given by its columns and their values."""
    columns = np.concatenate([np.zeros(0, np.int64), *(each[0] for each in rows)])
    values = np.concatenate([np.zeros(0), *(each[1] for each in rows)])
    starts = offsets(np.array([len(each[0]) for each in rows], np.int64))
    return sparse(sp.csr_array((values, columns, starts), (len(rows), width)))
