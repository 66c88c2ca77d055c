"""The proof of docs/approximate.md with dense matrices, and the true loop that it must bound."""

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are
from scipy.sparse.csgraph import shortest_path

from dphi_mpi.problem.design import Design, Piece, Windows
from dphi_mpi.problem.roots import symmetric_root
from tests.results.dense import norm

SWAPPED = {"l1": "linf", "linf": "l1"}


def lqr_taps(a, b, local):
    """The response of an LQR, cut to the locality: (T + 1, states + inputs, states)."""
    p = solve_discrete_are(a, b, np.eye(len(a)), np.eye(b.shape[1]))
    gain = -np.linalg.solve(np.eye(b.shape[1]) + b.T @ p @ b, b.T @ p @ a)
    powers = [0 * a] + [np.linalg.matrix_power(a + b @ gain, k) for k in range(len(local) - 1)]
    return local * (np.r_[np.eye(len(a)), gain] @ np.array(powers))


def ahead(taps):
    return np.r_[taps[1:], 0 * taps[:1]]


def convolved(taps, past):
    """Σ taps[p] σ(t − p) over p ≥ 1, where `past` ends with σ(t − 1)."""
    return sum(tap @ value for tap, value in zip(taps[1:], past[::-1], strict=False))


class DenseProof:
    """A problem's LQR-cut controller. Full control is held as its transpose."""

    def __init__(self, problem, threshold=1e-3, steps=25, seed=0):
        self.problem, self.settings = problem, problem.settings
        named = {name: matrix.toarray() for name, matrix in problem.matrices.items()}
        roots = {s: symmetric_root(problem.matrices["Q" + s]).toarray() for s in "xuwv"}
        self.by_rows = self.settings.feedback == "full-control"
        self.observed = self.settings.feedback == "output"
        self.criterion = self.settings.uncertainty.criterion
        self.norm = self.settings.performance.norm
        self.a, self.b, self.c = (named[name] for name in "ABC")
        self.h, self.left = np.c_[named["Hx"], named["Hu"]], block_diag(roots["x"], roots["u"])
        self.e, self.right = np.r_[named["Ew"], named["Ev"]], block_diag(roots["w"], roots["v"])
        if self.by_rows:
            self.a, self.b, self.h, self.e = self.a.T, self.c.T, self.e.T, self.h.T
            self.left, self.right = self.right, self.left
            self.criterion, self.norm = (SWAPPED.get(n, n) for n in (self.criterion, self.norm))
        self.n = n = len(self.a)
        x, v, z = (problem.node_of[kind] for kind in "xvz")
        self.phi = lqr_taps(self.a, self.b, self._local("v" if self.by_rows else "u"))
        if self.observed:
            self.psi = lqr_taps(self.a.T, self.c.T, self._local("v")).transpose(0, 2, 1)
        else:
            self.e, self.right = self.e[:n], self.right[:n, :n]
        entered = np.r_[x, v] if self.observed else x
        self.internal = 3 * n + len(v) if self.observed else n
        self.first_disturbance = self.internal - len(entered)
        columns = np.pad(np.c_[self.e, self.right], ((self.first_disturbance, 0), (0, 0)))
        self.starts = np.c_[np.eye(self.internal), columns]
        self.node = np.r_[np.tile(x, 2 * self.observed), entered, z, entered]
        entries = np.count_nonzero(self.starts, axis=0)
        self.followed = (np.arange(len(entries)) < self.internal) | (entries > 1)
        draw = np.random.default_rng(seed)
        self.weight = np.r_[draw.uniform(0.5, 2, self.internal), 0 * columns[0]]
        self.threshold = threshold * draw.uniform(0.5, 2, len(entries))
        self.steps = draw.integers(steps // 2, steps + 1, len(entries))
        self.scaling = draw.uniform(0.3, 3, problem.nodes)[z]

    def _local(self, kind):
        x, other = self.problem.node_of["x"], self.problem.node_of[kind]
        hops = shortest_path(self.problem.graph, unweighted=True)[np.r_[x, other]][:, x]
        taps = range(self.settings.horizon + 1)
        return np.array([hops <= self.settings.locality.reach(tap) for tap in taps])

    def _recursion(self):
        """The taps from σ to σ, and from σ to (x, u)."""
        n, phi = self.n, np.pad(self.phi, ((0, 2), (0, 0), (0, 0)))
        loop = np.zeros((len(phi), self.internal, self.internal))
        out = np.zeros((len(phi), phi.shape[1], self.internal))
        loop[:, :n, :n], out[:, :, :n] = np.c_[self.a, self.b] @ phi - ahead(phi[:, :n]), phi
        if self.observed:
            psi, error = np.pad(self.psi, ((0, 2), (0, 0), (0, 0))), slice(n, 2 * n)
            loop[:, error, error] = psi @ np.r_[self.a, self.c] - ahead(psi[:, :, :n])
            loop[:, error, 2 * n :] = psi
            loop[1, :n, error], loop[2, :n, error] = -np.eye(n), self.a
            loop[2, :n, 2 * n : 3 * n] = out[2, :n, error] = np.eye(n)
        return loop, out

    def follow(self):
        """The response of (x, u) within each impulse's window, and N."""
        (loop, out), past = self._recursion(), [self.starts]
        response, dropped = [], 0 * self.starts
        for step in range(1, self.steps.max() + len(loop) + 1):
            response.append(convolved(out, past))
            value = convolved(loop, past)
            large = abs(value) * self.weight[: self.internal, None] > self.threshold
            past.append(value * large * (step <= self.steps))
            dropped += abs(value - past[-1])
        response = np.array(response)
        for j in np.flatnonzero(~self.followed):
            unit = self.starts[:, j]
            response[..., j] = response[..., : self.internal] @ unit
            dropped[:, j] = dropped[:, : self.internal] @ abs(unit)
        return response, dropped

    def figures(self):
        """The range of β, the windows' cost, its range, and a bound on the worst gain or None."""
        response, dropped = self.follow()
        units, channels = self.internal, len(self.scaling)
        z, w = slice(units, units + channels), slice(units + channels, None)
        self.leak_radius = abs(np.linalg.eigvals(dropped[:, :units])).max()
        again = np.linalg.solve(np.eye(units) - dropped[:, :units], dropped)
        reads, weighted, sizes = (
            abs(left @ response).sum(axis=0) for left in (self.h, self.left, np.eye(len(self.left)))
        )
        delta = self.problem.truncation
        disturbances = slice(self.first_disturbance, self.first_disturbance + self.n)

        def bounded(magnitude):
            return magnitude + magnitude[..., :units] @ again

        def columns(figure, part, right):
            tail, total = figure[:units] @ again, bounded(sizes).sum(axis=0)
            kappa = delta * total[disturbances].max()
            tail += delta * total / (1 - kappa) * (figure + tail)[disturbances].max()
            return figure[part] * right, tail[part] * right

        def ends(kind, magnitude, part, right):
            if kind == "l1":
                value, whole = magnitude[:, part] @ right, bounded(magnitude)
                kappa = delta * bounded(sizes)[:, disturbances].sum(axis=1).max()
                grown = delta / (1 - kappa) * (bounded(sizes)[:, part] @ right).max()
                tail = whole[:, part] @ right - value + grown * whole[:, disturbances].sum(axis=1)
            else:
                figure = magnitude.sum(axis=0) if kind == "linf" else magnitude.max(axis=0)
                value, tail = columns(figure, part, right)
            return value.max(), max((value - tail).max(), 0), (value + tail).max()

        d = 1 / self.scaling if self.by_rows else self.scaling
        beta = ends(self.criterion, d[:, None] * reads, z, 1 / d)
        if self.norm == "h2":
            value, tail = columns(np.sqrt(((self.left @ response) ** 2).sum(axis=(0, 1))), w, 1)
            cost = [(end**2).sum() for end in (value, (value - tail).clip(0), value + tail)]
        else:
            cost = ends(self.norm, weighted, w, np.ones(len(self.right)))
        gain = self._gain(*(bounded(m)[:, part] for m in (weighted, reads) for part in (w, z)))
        return tuple(beta[1:]), cost[0], tuple(cost[1:]), None if delta else gain

    def _gain(self, direct, leave, enter, around):
        size = self.settings.uncertainty.size
        if size is None or abs(np.linalg.eigvals(size * around)).max() >= 1:
            return None
        through = np.linalg.solve(np.eye(len(around)) - size * around, enter)
        return norm(direct + size * leave @ through, self.criterion)

    def truth(self, model_error=0, steps=400):
        """β, the cost and the worst gain, from running the controller against the plant."""
        n, impulse = self.n, np.eye(len(self.right))
        x = estimate = np.zeros((n, len(impulse)))
        internal, filtered, response = [], [], []
        for step in range(steps):
            w, v = np.split(impulse * (step == 0), [n])
            seen = estimate if self.observed else x
            internal.append(seen - convolved(ahead(self.phi[:, :n]), internal))
            u = convolved(self.phi[:, n:], internal)
            if self.observed:  # Ψxw ∗ correction = Ψxv ∗ (y − C x̂)
                filtered.append(np.r_[0 * x, self.c @ (x - estimate) + v])
                correction = convolved(self.psi, filtered)
                filtered[-1][:n] = -correction
                estimate = self.a @ estimate + self.b @ u - correction
            response.append(np.r_[x, u])
            x = (np.c_[self.a, self.b] + model_error) @ response[-1] + w
        assert abs(response[-1]).max() < 1e-10
        response = np.array(response)
        pairs = [(left, right) for left in (self.left, self.h) for right in (self.right, self.e)]
        magnitudes = [abs(left @ response @ right).sum(axis=0) for left, right in pairs]
        d = 1 / self.scaling if self.by_rows else self.scaling
        h2 = ((self.left @ response @ self.right) ** 2).sum()
        cost = h2 if self.norm == "h2" else norm(magnitudes[0], self.norm)
        return norm(d[:, None] * magnitudes[3] / d, self.criterion), cost, self._gain(*magnitudes)

    def design(self, part, figures):
        """This rank's share, with these claims."""
        own = part.ids["node"][part.owner == part.rank]
        mine = np.isin(self.problem.node_of["x"], own)

        def pieces(taps, by_rows):
            row, column = np.nonzero(taps.any(axis=0) & mine)
            for cut in (column % 2 == 0, column % 2 == 1):
                where = row[cut], column[cut]
                yield Piece(*(where[::-1] if by_rows else where), taps[:, *where].T)

        listed = np.flatnonzero(self.followed & np.isin(self.node, own))
        rules = (rule[listed] for rule in (self.weight, self.threshold, self.steps))
        beta_range, cost, cost_range, gain = figures
        return Design(
            lambda: pieces(self.phi, self.by_rows),
            self.scaling[part.ids["z"][part.owned("z")]],
            beta_range[1],
            cost,
            gain,
            windows=Windows(self.node[listed], listed, *rules),
            beta_range=beta_range,
            cost_range=cost_range,
            observer=(lambda: pieces(self.psi.transpose(0, 2, 1), True)) if self.observed else None,
        )
