"""A `ColumnProgram` without its equalities, where a rough solution can be refined and checked."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dphi_mpi.phi_step.backends.program import ColumnProgram, StandardForm
from dphi_mpi.problem.arrays import Floats

_PENALTIES = (1e1, 1e2, 1e3, 1e4, 1e5, 1e5, 1e6, 1e6, 1e7, 1e7, 1e8, 1e8, 1e9, 1e9)
_NEWTON_STEPS = 50


class CondensedColumn:
    """A column in coordinates v that make its cost a plain sum of squares.

    z = start + moves · v is achievable for every v. It costs unit · (1 + |v|²), and its weighted
    outputs are g + c · v. Directions that move no bounded output are left out.

    With x = (v, s), the objective ½ x' diag(curvature) x + slope' x is |v|², or the level s.
    """

    def __init__(self, program: ColumnProgram) -> None:
        space = program.space
        self.program, self.tap_count = program, space.tap_count
        free = scipy.linalg.qr(space.dynamics.T.toarray())[0][:, space.dynamics.shape[0] :]
        root = np.linalg.cholesky(free.T @ (space.hessian @ free))
        moves = scipy.linalg.solve_triangular(root, free.T, lower=True).T
        start = space.nearest(np.zeros(space.size))
        self.start = start - moves @ (moves.T @ (space.hessian @ start))
        self.unit = space.cost(self.start) or 1.0
        to_outputs = program.output_matrix()
        left, sizes, right = np.linalg.svd(
            to_outputs @ moves * np.sqrt(self.unit), full_matrices=False
        )
        observable = sizes > 1e-12 * sizes.max(initial=0)  # other moves only add cost
        self.moves = np.sqrt(self.unit) * moves @ right[observable].T
        self.g, self.c = to_outputs @ self.start, left[:, observable] * sizes[observable]
        self.group = program.group.repeat(self.tap_count)
        self.curvature = np.append(
            np.full(observable.sum(), 0.0 if program.minimises_level else 2.0), 0.0
        )
        self.slope = np.append(np.zeros(observable.sum()), float(program.minimises_level))

    def standard_form(self) -> StandardForm:
        """The program as a QP in (v, s, t). In these coordinates it has no equalities."""
        hessian = sp.diags_array(self.curvature)
        return self.program.standard_form(hessian, sp.csr_array(self.c), self.g)

    def prices(self, multiplier: Floats) -> Floats:
        """Each group's price, which is the largest magnitude among its outputs' multipliers."""
        prices = np.zeros(len(self.program.bound))
        np.maximum.at(prices, self.group, abs(multiplier))
        return prices

    def gap(self, x: Floats, multiplier: Floats) -> float:
        """The relative duality gap of x and a multiplier; infinite if x violates a bound."""
        program, v = self.program, x[:-1]
        outputs = self.g + self.c @ v
        if program.violated(outputs.reshape(-1, self.tap_count)).any():
            return np.inf
        if not program.minimises_level:
            slope = self.c.T @ multiplier
            dual_value = (
                multiplier @ self.g - slope @ slope / 4 - self.prices(multiplier) @ program.bound
            )
            return float((v @ v - dual_value) / (1 + v @ v))
        multiplier = multiplier - self.c @ np.linalg.lstsq(self.c, multiplier)[0]
        prices, elastic = self.prices(multiplier), program.elastic > 0
        dual_value = (multiplier @ self.g - prices @ program.bound) / (
            prices @ program.elastic or 1
        )
        over = np.bincount(self.group, abs(outputs)) - program.bound
        level = (over[elastic] / program.elastic[elastic]).max()
        return float((level - max(dual_value, 0)) / max(level, 1e-2))

    def polish(self, x: Floats, multiplier: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Yield ever more accurate (x, multiplier), by the proximal method of multipliers.

        Each Newton step is exact for the zeros, signs and active groups at its starting point.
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
        program, point = self.program, self.g + self.c @ x[:-1] + shift
        radius = program.bound + program.elastic * x[-1]
        if (radius <= 0).any():
            return np.inf, x, x, x
        # Projection on a group's ℓ1 ball cuts its threshold off every magnitude.
        threshold, rows = np.zeros(len(radius)), []
        for k in np.flatnonzero(np.bincount(self.group, abs(point)) > radius):
            inside = self.group == k
            sums = np.cumsum(np.sort(abs(point[inside]))[::-1])
            threshold[k] = ((sums - radius[k]) / np.arange(1, len(sums) + 1)).max()
            signs = np.sign(point) * (inside & (abs(point) >= threshold[k]))
            rows.append(np.append(signs @ self.c, -program.elastic[k]) / np.linalg.norm(signs))
        cut = threshold[self.group]
        outside, zeros = point.clip(-cut, cut), self.c[abs(point) < cut]
        near = 1e-3 / penalty * (x - centre)
        value = x @ (self.curvature * x / 2 + self.slope) + near @ (x - centre) / 2
        penalty_slope = np.append(outside @ self.c, -threshold @ program.elastic)
        return (
            float(value + penalty * outside @ outside / 2),
            self.curvature * x + self.slope + near + penalty * penalty_slope,
            np.vstack([np.pad(zeros, ((0, 0), (0, 1))), *rows]),
            penalty * outside,
        )
