"""A controller as one dense array, and its figures by their definitions."""

import numpy as np
from scipy.linalg import block_diag, sqrtm
from scipy.optimize import linprog
from scipy.sparse.csgraph import shortest_path

from dphi_mpi.problem.design import Certificate, Design, Piece


def norm(matrix, kind):
    return {"l1": matrix.sum(axis=1), "linf": matrix.sum(axis=0)}.get(kind, matrix).max()


class Dense:
    """Φ is shaped (T + 1, states + inputs, states + measurements), whatever the feedback."""

    def __init__(self, problem):
        self.problem, self.settings = problem, problem.settings
        self.named = named = {name: matrix.toarray() for name, matrix in problem.matrices.items()}
        self.states = n = len(named["A"])
        self.row_node = np.r_[problem.node_of["x"], problem.node_of["u"]]
        self.column_node = np.r_[problem.node_of["x"], problem.node_of["v"]]
        self.reads, self.enters = np.c_[named["Hx"], named["Hu"]], np.r_[named["Ew"], named["Ev"]]
        self.left = sqrtm(block_diag(named["Qx"], named["Qu"]))
        self.right = sqrtm(block_diag(named["Qw"], named["Qv"]))
        hops = shortest_path(problem.graph, unweighted=True)[self.row_node][:, self.column_node]
        taps = range(self.settings.horizon + 1)
        self.local = np.array([hops <= self.settings.locality.reach(tap) for tap in taps])
        self.local[:, n:] &= "uw" in self.settings.blocks
        self.local[:, :, n:] &= "xv" in self.settings.blocks

    def residual(self, phi):
        n, (a, b, c) = self.states, (self.named[name] for name in "ABC")
        ahead = np.r_[phi[1:], 0 * phi[:1]]
        ahead[0, :n, :n] -= np.eye(n)
        errors = [phi[0, :n], phi[0, :, :n]]
        if "uw" in self.settings.blocks:
            errors.append(ahead[:, :n] - np.c_[a, b] @ phi)
        if "xv" in self.settings.blocks:
            errors.append(ahead[:, :, :n] - phi @ np.r_[a, c])
        return max(abs(error).max() for error in errors)

    def magnitude(self, phi):
        return abs(self.reads @ phi @ self.enters).sum(axis=0)

    def beta(self, phi, scaling):
        scaled = scaling[:, None] * self.magnitude(phi) / scaling
        return norm(scaled, self.settings.uncertainty.criterion)

    def cost(self, phi):
        weighted, kind = self.left @ phi @ self.right, self.settings.performance.norm
        return (weighted**2).sum() if kind == "h2" else norm(abs(weighted).sum(axis=0), kind)

    def worst_gain(self, phi):
        size = self.settings.uncertainty.size
        if size is None or abs(np.linalg.eigvals(size * self.magnitude(phi))).max() >= 1:
            return None
        direct, leave, enter, around = (
            abs(left @ phi @ right).sum(axis=0)
            for left in (self.left, self.reads)
            for right in (self.right, self.enters)
        )
        through = np.linalg.solve(np.eye(len(around)) - size * around, enter)
        return norm(direct + size * leave @ through, self.settings.uncertainty.criterion)

    def from_pieces(self, pieces):
        phi = np.zeros(self.local.shape)
        for piece in pieces:
            phi[:, piece.row, piece.column] = piece.taps.T
        return phi

    def design(self, phi, scaling, part, width=2):
        """This rank's share, in pieces of `width` columns, with true figures."""
        row, column = np.nonzero(phi.any(axis=0))
        by_rows = self.settings.feedback == "full-control"
        line, node = (row, self.row_node[row]) if by_rows else (column, self.column_node[column])
        mine = np.isin(node, part.ids["node"][part.owner == part.rank])
        cuts = [mine & (line // width == k) for k in np.unique(line[mine] // width)]
        pieces = [Piece(row[cut], column[cut], phi[:, row[cut], column[cut]].T) for cut in cuts]
        figures = self.beta(phi, scaling), self.cost(phi), self.worst_gain(phi)
        return Design(lambda: pieces, scaling[part.ids["z"][part.owned("z")]], *figures)

    def best_columns(self, weight):
        """State feedback: Φ with the least d-weighted magnitude per column, that, and λ."""
        n, length = self.states, len(self.local)
        ahead = np.kron(np.eye(length, k=1), np.eye(n, len(self.row_node)))
        equations = ahead - np.kron(np.eye(length), np.c_[self.named["A"], self.named["B"]])
        phi, values, multipliers = np.zeros(self.local.shape), np.zeros(n), np.zeros((n, n, length))
        one_each = self.settings.uncertainty.criterion == "nu"
        sums = np.tile(np.diag(weight) if one_each else weight[None], length)
        for j in range(n):
            free = self.local[:, :, j].copy()
            free[0] = False
            seen = np.kron(np.eye(length), self.reads * self.enters[j, j])[:, free.ravel()]
            unit, blank = np.eye(len(seen)), np.zeros((len(seen), 1))
            total = [np.zeros((len(sums), free.sum())), sums, -np.ones((len(sums), 1))]
            limits = np.block([[seen, -unit, blank], [-seen, -unit, blank], total])
            found = linprog(
                np.eye(limits.shape[1])[-1],
                limits,
                np.zeros(len(limits)),
                np.c_[equations[:, free.ravel()], 0 * unit, blank],
                unit[j],
                bounds=(None, None),
            )
            phi[:, :, j][free], values[j] = found.x[: free.sum()], found.fun
            above, below = -found.ineqlin.marginals[: 2 * len(seen)].reshape(2, length, n)
            multipliers[j] = (above - below).T
        return phi, values, multipliers


def certificate(part, weight, multipliers):
    """This rank's share of the multipliers (column, row, tap) for the test vector `weight`."""
    channel = part.ids["z"][part.owned("z")]
    channel = channel[weight[channel] > 0]
    place, row = np.nonzero(multipliers[channel].any(axis=2))
    return Certificate(
        channel, weight[channel], row, channel[place], multipliers[channel[place], row]
    )
