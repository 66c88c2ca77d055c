"""The response of a whole closed loop under approximate containment, with nothing cut off.

It follows the recursions of docs/approximate.md on one rank, for many impulses at once. With ∗ for
a convolution over the lags 1 to T, and R and Ro for the leaks of Φ and of the observer's Ψ:

    state feedback     s = w + R ∗ s                      (x, u) = Φ ∗ s
    full control       x = Ψxw ∗ w + Ψxv ∗ v + Ro ∗ x
    output feedback    the observer's error ε is that x; the state feedback meets the disturbance
                       w(t) + A ε(t) − ε(t+1), and ε adds to its state
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Floats, Sparse, sparse
from dphi_mpi.problem.settings import OBSERVER, Settings

_DENSE_FROM = 0.1  # the share of non-zero entries from which a dense product is faster
DENSE_SPEED = 8  # about how many multiplications of a dense product take as long as a sparse one's


class Sample(NamedTuple):
    """One step of the response, with a column per impulse."""

    x: Floats
    u: Floats  # has no rows under full control
    activity: Floats  # per impulse: the largest magnitude of an internal signal, s or ε


class _Convolution:
    """out(t + 1) = Σₚ taps[p] in(t + 1 − p) over p = 1, …, T, on signals with many columns."""

    def __init__(self, taps: Sequence[Sparse]) -> None:
        self._lags, self._width = len(taps), taps[0].shape[1]
        wide = sp.hstack(taps, format="csr")
        dense = wide.nnz > _DENSE_FROM * wide.shape[0] * wide.shape[1]
        self._matrix = wide.toarray() if dense else wide
        self.work: int = self._matrix.size // DENSE_SPEED if dense else wide.nnz

    def started(self, columns: int) -> Callable[[Floats], Floats]:
        """A function that takes in(t) and returns out(t + 1), for t = 0, 1, … in turn."""
        lags, steps = self._lags, itertools.count()
        # Each value is written twice, so that the last T lie in one slice, the newest first.
        past = np.zeros((2 * lags, self._width, columns))

        def advance(signal: Floats) -> Floats:
            newest = -next(steps) % lags
            past[newest] = past[newest + lags] = signal
            return self._matrix @ past[newest : newest + lags].reshape(lags * self._width, columns)

        return advance


class LeakyResponse:
    """The true closed loop from (w, v) to (x, u).

    `matrix` gives the whole A, B or C, and `taps` the taps 0 to T of a whole block.

    Attributes:
        memory: the number of steps for which an internal signal has a direct effect.
        work: the time per step and impulse, in multiplications of a sparse product.
    """

    def __init__(
        self,
        settings: Settings,
        matrix: Callable[[str], Sparse],
        taps: Callable[[str], list[Sparse]],
    ) -> None:
        self._a = a = matrix("A")
        self.memory = settings.horizon + 1
        self._feedback: _Convolution | None = None
        self._observer: _Convolution | None = None
        if settings.feedback != "full-control":
            b, state, action = matrix("B"), taps("xw")[1:], taps("uw")[1:]
            rows = zip(state, action, _next(state), strict=True)
            self._feedback = _Convolution(
                [sparse(sp.vstack([a @ x + b @ u - later, x, u])) for x, u, later in rows]
            )
        if settings.feedback != "state":
            prefix = OBSERVER if settings.has_observer else ""
            c, state, gain = matrix("C"), taps(prefix + "xw")[1:], taps(prefix + "xv")[1:]
            rows = zip(state, gain, _next(state), strict=True)
            self._observer = _Convolution([sparse(x @ a + v @ c - later) for x, v, later in rows])
            self._observer_taps = list(zip(state, gain, strict=True))
        self.work = sum(stage.work for stage in (self._feedback, self._observer) if stage)

    def follow(self, w: Floats, v: Floats) -> Iterator[Sample]:
        """Steps 1, 2, … without end, after the impulses w(0) and v(0), one in each column."""
        states, columns = w.shape
        feedback = self._feedback.started(columns) if self._feedback else None
        observer = self._observer.started(columns) if self._observer else None
        error, disturbance = np.zeros_like(w), w
        for step in itertools.count():
            if observer:
                following = observer(error)
                if step < len(self._observer_taps):
                    on_w, on_v = self._observer_taps[step]
                    following += on_w @ w + on_v @ v
                disturbance, error = disturbance + self._a @ error - following, following
            if feedback is None:
                yield Sample(error, np.zeros((0, columns)), abs(error).max(axis=0))
                continue
            activity = np.maximum(abs(disturbance).max(axis=0), abs(error).max(axis=0))
            disturbance, x, u = np.split(feedback(disturbance), [states, 2 * states])
            yield Sample(x + error, u, activity)


def _next(taps: list[Sparse]) -> list[Sparse]:
    """Taps 2 to T + 1, given taps 1 to T."""
    return [*taps[1:], sp.csr_array(taps[0].shape)]
