"""The centralised H2-optimal controller of a small plant, with which local designs are compared.

It is the LQR, the Kalman filter or the LQG controller, with no limit on locality or horizon.
A design with an observer acts on a prediction of the state, and so does its LQG.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Floats
from dphi_mpi.problem.model import GeneratedRing, Problem, Source
from dphi_mpi.problem.settings import Settings

MOST_SIGNALS = 250  # with more states, inputs or measurements, the dense matrices take too long
_DOUBLINGS = 40  # a response that outlasts 2⁴⁰ steps counts as unstable
_NEGLIGIBLE = 1e-10  # the largest entry of a power of a state matrix that has died out


@dataclass(frozen=True)
class CentralLoop:
    """The centralised closed loop from (w, v) to (x, u) in state space, and its H2 cost.

    `penalty` holds Qx and Qu on its diagonal, and `variance` Qw and Qv.
    """

    a: Floats
    b: Floats
    c: Floats
    d: Floats
    penalty: Floats
    variance: Floats
    cost: float

    def taps(self) -> Iterator[Floats]:
        """The impulse response, from tap 0 on, without end."""
        yield self.d
        state = self.b
        while True:
            yield self.c @ state
            state = self.a @ state


def small_problem(source: Source, most: int = MOST_SIGNALS) -> Problem | None:
    """The whole problem, if it has no more than `most` states, inputs or measurements."""
    if isinstance(source, GeneratedRing):
        return source.window(np.arange(source.nodes)) if source.nodes <= most else None
    return source if max(len(source.node_of[kind]) for kind in "xuv") <= most else None


def central_loop(problem: Problem) -> CentralLoop | None:
    """The centralised loop of a small problem. None if no stabilising Riccati solution is found."""
    names = ("A", "B", "C", "Qx", "Qu", "Qw", "Qv")
    dense = {name: problem.matrices[name].toarray() for name in names}
    penalty = _block_diagonal(dense["Qx"], dense["Qu"])
    variance = _block_diagonal(dense["Qw"], dense["Qv"])
    try:
        with np.errstate(all="raise", under="ignore"):
            a, b, c, d = _closed_loop(problem.settings, dense)
            covariance = c @ _steady_covariance(a, b @ variance @ b.T) @ c.T + d @ variance @ d.T
            cost = float((penalty * covariance).sum())
    except (np.linalg.LinAlgError, ValueError, FloatingPointError):
        return None
    return CentralLoop(a, b, c, d, penalty, variance, cost) if 0 <= cost < np.inf else None


def _block_diagonal(*blocks: Floats) -> Floats:
    return np.asarray(sp.block_diag(blocks).toarray(), float)


def _steady_covariance(a: Floats, noise: Floats) -> Floats:
    """Σₜ aᵗ noise (aᵗ)ᵀ, with twice as many terms in each step. Raises if `a` is not stable."""
    for _ in range(_DOUBLINGS):
        if abs(a).max() < _NEGLIGIBLE:
            return noise
        noise, a = noise + a @ noise @ a.T, a @ a
    raise np.linalg.LinAlgError("the loop is not stable")


def _gain(a: Floats, b: Floats, q: Floats, r: Floats) -> Floats:
    """F such that u = −F A x is the optimal regulator."""
    if (p := _riccati_by_doubling(a, b, q, r)) is None:
        from scipy.linalg import solve_discrete_are  # several times slower, and slow to import

        p = solve_discrete_are(a, b, q, r)
    return np.asarray(np.linalg.solve(r + b.T @ p @ b, b.T @ p), float)


def _riccati_by_doubling(a: Floats, b: Floats, q: Floats, r: Floats) -> Floats | None:
    """The stabilising solution of the Riccati equation, as the limit of horizons 1, 2, 4, …

    None where that does not work: if `r` is singular, or `q` does not see an unstable mode.
    """
    try:
        power, reach, p = a, b @ np.linalg.solve(r, b.T), q
        for _ in range(_DOUBLINGS):
            if abs(power).max() < _NEGLIGIBLE:
                gain = np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a)
                residual = q + a.T @ p @ (a - b @ gain) - p
                return p if abs(residual).max() <= 1e-8 * abs(p).max() else None
            both = np.linalg.solve(np.eye(len(a)) + reach @ p, np.hstack([power, reach]))
            step, spread = np.hsplit(both, 2)
            reach, p = reach + power @ spread @ power.T, p + power.T @ p @ step
            power = power @ step
    except (np.linalg.LinAlgError, FloatingPointError):
        pass
    return None


def _closed_loop(
    settings: Settings, dense: dict[str, Floats]
) -> tuple[Floats, Floats, Floats, Floats]:
    """The state-space matrices from (w, v) to (x, u)."""
    feedback = settings.feedback
    a, b, c = (dense[name] for name in "ABC")
    (n, m), p = b.shape, len(c)
    direct = np.zeros((n + m, n + p))
    if feedback != "full-control":
        k = _gain(a, b, dense["Qx"], dense["Qu"]) @ a
        if feedback == "state":
            return a - b @ k, np.eye(n, n + p), np.vstack([np.eye(n), -k]), direct
    f = _gain(a.T, c.T, dense["Qw"], dense["Qv"]).T
    if feedback == "full-control":
        return a - a @ f @ c, np.hstack([np.eye(n), -a @ f]), np.eye(n + m, n), direct
    if settings.has_observer:  # the state is x and its prediction, on which the input acts
        return (
            np.block([[a, -b @ k], [a @ f @ c, a - b @ k - a @ f @ c]]),
            _block_diagonal(np.eye(n), a @ f),
            _block_diagonal(np.eye(n), -k),
            direct,
        )
    # The state is x and its prediction. The estimate uses the present y, as tap 0 of uv does.
    estimate = np.hstack([f @ c, np.eye(n) - f @ c])
    update = np.vstack([-b @ k, a - b @ k])
    direct[n:, n:] = -k @ f
    return (
        _block_diagonal(a, np.zeros((n, n))) + update @ estimate,
        np.hstack([np.eye(2 * n, n), update @ f]),
        np.vstack([np.eye(n, 2 * n), -k @ estimate]),
        direct,
    )
