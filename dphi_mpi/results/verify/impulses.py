"""The impulses of the proof, numbered as in docs/approximate.md."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Floats, Ints, offsets, sparse
from dphi_mpi.problem.design import Windows
from dphi_mpi.problem.roots import symmetric_root
from dphi_mpi.results.verify.flow import Flow, Stage
from dphi_mpi.results.verify.spread_matrix import SpreadMatrix


class OwnedImpulses:
    """The impulses that this rank must follow, in the order of their numbers. Collective.

    Attributes:
        number, node: each one's number and local node.
        units: how many come first that are 1 on an internal signal.
        start, key, value: impulse j puts value[k] on the signal key[k], from k = start[j] on.
        channels, weighted: for each owned column of E, or of the root of the variances, the
            impulse that it is a multiple of, and the size of that multiple.
        disturbances: 1 for each unit disturbance, and 0 for the other impulses.
    """

    def __init__(self, flow: Flow) -> None:
        view, units = flow.view, flow.owned(*flow.internal)
        targets, self.units = flow.keys(flow.disturbed), len(units)
        numbers, keys, values = [flow.number(units)], [units], [np.ones(len(units))]
        nodes = [view.columns.node[view.columns.find(flow.index(units))]]
        counts, multiples = [np.ones(len(units), np.int64)], []
        first = (len(flow.internal) - 1) * view.whole_states + view.columns.whole_size
        roots = symmetric_root(view.variance)
        for axis, matrix in (view.channels, view.enters), (view.columns, roots):
            columns = sparse(matrix.T)[np.flatnonzero(axis.mine)]
            entries, own = np.diff(columns.indptr), first + axis.ids[axis.mine]
            whole, single = columns[np.flatnonzero(entries > 1)], np.flatnonzero(entries == 1)
            numbers.append(own[entries > 1])
            nodes.append(axis.node[axis.mine][entries > 1])
            keys.append(targets[whole.indices])
            values.append(whole.data)
            counts.append(entries[entries > 1])
            # The candidates are the unit impulses on the disturbances, and then the columns.
            choice, size = len(targets) + np.arange(len(own)), 1.0 * (entries > 1)
            choice[single] = columns.indices[columns.indptr[single]]
            size[single] = abs(columns.data[columns.indptr[single]])
            layout = size, choice, np.arange(len(own) + 1)
            multiples.append(
                (sparse(sp.csr_array(layout, (len(own), len(targets) + len(own)))), own)
            )
            first += axis.whole_size
        self.number: Ints = np.concatenate(numbers)
        self.node: Ints = np.concatenate(nodes)
        self.start, self.key = offsets(np.concatenate(counts)), np.concatenate(keys)
        self.value: Floats = np.concatenate(values)
        self.channels, self.weighted = (
            SpreadMatrix(
                rows,
                np.r_[flow.number(targets), own],
                np.r_[flow.owner(targets), np.full(len(own), view.comm.rank)],
                self.number,
                view.comm,
            )
            for rows, own in multiples
        )
        is_disturbance = (flow.stage(units) == flow.disturbed) & (
            flow.index(units) < view.whole_states
        )
        self.disturbances = np.r_[is_disturbance, np.zeros(len(self.number) - len(units))]
        self._flow = flow

    def described_by(self, windows: Windows, node_ids: Ints) -> bool:
        """Whether `windows` has a valid rule for exactly these impulses, at their nodes."""
        rules = windows.weight, windows.threshold, windows.steps
        return bool(
            np.array_equal(windows.impulse, self.number)
            and np.array_equal(windows.node, node_ids[self.node])
            and all(rule.shape == self.number.shape and (rule >= 0).all() for rule in rules)
            and np.isfinite(windows.weight).all()
        )

    def batches(self, width: int) -> Ints:
        """The impulses in rows of `width`, padded with −1, so that a row's windows overlap."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        order = np.zeros(0, np.int64)
        if len(self.number):
            graph = sp.csr_array(self._flow.view.problem.graph)
            place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
            # An impulse on s never reaches the observer, so those are kept together.
            on_s = self._flow.stage(self.key[self.start[:-1]]) == Stage.S
            order = np.lexsort((place[self.node], on_s))
        return np.r_[order, np.full(-len(order) % width, -1)].reshape(-1, width)
