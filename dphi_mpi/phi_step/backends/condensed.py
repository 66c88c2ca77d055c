"""A column under limits as a small dense problem, with the means to finish and judge an answer."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dphi_mpi.phi_step.backends.library import ColumnLimits, Subspace
from dphi_mpi.phi_step.columns import Outputs
from dphi_mpi.problem.arrays import Floats

_PENALTIES = (1e1, 1e2, 1e3, 1e4, 1e5, 1e5, 1e6, 1e6, 1e7, 1e7, 1e8, 1e8, 1e9, 1e9)
_NEWTON_STEPS = 50


class CondensedColumn:
    """z = start + moves @ v is achievable, costs unit · (1 + |v|²), and has outputs g + C v.

    The unknown is x = (v, s), and the objective |v|², or the level s if a group is elastic.
    """

    def __init__(self, space: Subspace, outputs: Outputs, limits: ColumnLimits) -> None:
        self.limits, self.length = limits, space.reduced.tap_count
        free = scipy.linalg.qr(space.dynamics.T.toarray())[0][:, space.dynamics.shape[0] :]
        root = np.linalg.cholesky(free.T @ (space.hessian @ free))
        moves = scipy.linalg.solve_triangular(root, free.T, lower=True).T
        start = space.nearest(np.zeros(space.size))
        self.start = start - moves @ (moves.T @ (space.hessian @ start))
        self.unit = space.cost(self.start) or 1.0
        taps = (limits.row[:, None] * self.length + np.arange(self.length)).ravel()
        seen = sp.diags_array(limits.weight.repeat(self.length)) @ space.outputs(outputs)[taps]
        left, sizes, right = np.linalg.svd(seen @ moves * np.sqrt(self.unit), full_matrices=False)
        felt = sizes > 1e-12 * sizes.max(initial=0)  # other moves only add to the cost
        self.moves = np.sqrt(self.unit) * moves @ right[felt].T
        self.g, self.c = seen @ self.start, left[:, felt] * sizes[felt]
        self.group = limits.group.repeat(self.length)
        self.elastic = bool(limits.elastic.any())
        self.curvature = np.append(np.full(felt.sum(), 0.0 if self.elastic else 2.0), 0.0)
        self.slope = np.append(np.zeros(felt.sum()), float(self.elastic))

    def peaks(self, multiplier: Floats) -> Floats:
        """Each group's price."""
        peaks = np.zeros(len(self.limits.bound))
        np.maximum.at(peaks, self.group, abs(multiplier))
        return peaks

    def gap(self, x: Floats, multiplier: Floats) -> float:
        """The objective's relative excess over the dual function; infinite if x breaks a limit."""
        limits, v = self.limits, x[:-1]
        outputs = self.g + self.c @ v
        if limits.broken(outputs.reshape(-1, self.length)).any():
            return np.inf
        if not self.elastic:
            push = self.c.T @ multiplier
            floor = multiplier @ self.g - push @ push / 4 - self.peaks(multiplier) @ limits.bound
            return float((v @ v - floor) / (1 + v @ v))
        multiplier = multiplier - self.c @ np.linalg.lstsq(self.c, multiplier)[0]
        peaks, stretchy = self.peaks(multiplier), limits.elastic > 0
        floor = (multiplier @ self.g - peaks @ limits.bound) / (peaks @ limits.elastic or 1)
        over = np.bincount(self.group, abs(outputs)) - limits.bound
        level = (over[stretchy] / limits.elastic[stretchy]).max()
        return float((level - max(floor, 0)) / max(level, 1e-2))

    def polish(self, x: Floats, multiplier: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Ever better points from a rough one, by the proximal method of multipliers.

        Each Newton step solves exactly for the zeros, signs and active groups at its start.
        """
        x = np.append(x[:-1], max(x[-1], 1e-3))
        for penalty in _PENALTIES:
            fixed = (x, multiplier / penalty, penalty)
            value, gradient, rows, multiplier = self._augmented(x, *fixed)
            for _ in range(_NEWTON_STEPS):
                hessian = np.diag(self.curvature + 1e-3 / penalty) + penalty * rows.T @ rows
                step = -np.linalg.solve(hessian, gradient)
                descent, length = gradient @ step, 1.0
                while length > 1e-12:
                    trial = self._augmented(x + length * step, *fixed)
                    if trial[0] <= value + 1e-4 * length * descent + 1e-15 * abs(value):
                        x, (value, gradient, rows, multiplier) = x + length * step, trial
                        break
                    length /= 3
                if length <= 1e-12 or -descent < 1e-14:
                    break
            yield x, multiplier

    def _augmented(
        self, x: Floats, centre: Floats, shift: Floats, penalty: float
    ) -> tuple[float, Floats, Floats, Floats]:
        """The augmented Lagrangian, its gradient, the active constraints' rows and multipliers."""
        limits, point = self.limits, self.g + self.c @ x[:-1] + shift
        radius = limits.bound + limits.elastic * x[-1]
        if (radius <= 0).any():
            return np.inf, x, x, x
        # Projection on a group's ℓ1 ball cuts its threshold off every magnitude.
        threshold, rows = np.zeros(len(radius)), []
        for k in np.flatnonzero(np.bincount(self.group, abs(point)) > radius):
            inside = self.group == k
            sums = np.cumsum(np.sort(abs(point[inside]))[::-1])
            threshold[k] = ((sums - radius[k]) / np.arange(1, len(sums) + 1)).max()
            signs = np.sign(point) * (inside & (abs(point) >= threshold[k]))
            rows.append(np.append(signs @ self.c, -limits.elastic[k]) / np.linalg.norm(signs))
        cut = threshold[self.group]
        outside, zeros = point.clip(-cut, cut), self.c[abs(point) < cut]
        near = 1e-3 / penalty * (x - centre)
        value = x @ (self.curvature * x / 2 + self.slope) + near @ (x - centre) / 2
        linear_term = np.append(outside @ self.c, -threshold @ limits.elastic)
        return (
            float(value + penalty * outside @ outside / 2),
            self.curvature * x + self.slope + near + penalty * linear_term,
            np.vstack([np.pad(zeros, ((0, 0), (0, 1))), *rows]),
            penalty * outside,
        )
