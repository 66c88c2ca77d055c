"""The closed loop of docs/approximate.md as a signal-flow graph of the plant and the controller.

The leak R is never formed. With ahead(t) = Σ Φxw(p) s(t + 2 − p) over p ≥ 2, and Φxw(1) = I,

    x(t + 1) = s(t) + ahead(t − 1),    (R ∗ s)(t + 1) = A x(t + 1) + B u(t + 1) − ahead(t)

so one convolution with Φ gives the states, the inputs and the leak. The observer's recursion is
rearranged likewise. With drift(t) = w(t) + A ε(t), and miss(t) = drift(t − 1) − ε(t) on the states
and v(t) + C ε(t) on the measurements,

    ε(t + 1) = drift(t) + Σ Ψxw(p) miss(t + 2 − p) over p ≥ 2 + Σ Ψxv(p) miss(t + 1 − p) over p ≥ 1

and miss(t) on the states is what the observer adds to s(t + 1).
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dphi_mpi.network.halo import Halo
from dphi_mpi.problem.arrays import Floats, Ints, Sparse, identity
from dphi_mpi.problem.roots import symmetric_root
from dphi_mpi.results.verify.product import Entries
from dphi_mpi.results.verify.view import View


class Stage(IntEnum):
    """The kinds of signal, in the order in which a time step computes them."""

    S = 0
    RESPONSE = 1  # Φ ∗ s: the states and inputs, or with an observer their estimates
    ACTUAL = 2  # with an observer, the states and inputs
    AHEAD = 3
    CHANNEL = 4  # z = H (x, u)
    WEIGHTED = 5  # Q^½ (x, u)
    ERROR = 6  # ε
    EXOGENOUS = 7  # w and v
    MISS = 8
    DRIFT = 9


class KeyedLinks(NamedTuple):
    """Links between signals that are named by their keys. Those of one source are consecutive."""

    source: Ints
    target: Ints
    taps: Floats  # (links, taps)


class Flow:
    """The signals that this rank owns, and the links that leave them.

    A signal's *key* holds its stage, its global index within that stage, and its owner.

    Attributes:
        internal: the stages of the internal signals σ, in the order of the impulses' numbers.
        disturbed: the stage on which disturbances and noises enter.
        actual: the stage of the plant's states and inputs.
    """

    def __init__(self, view: View) -> None:
        self.view, self._ranks = view, view.comm.size
        self._stride = max(axis.whole_size for axis in (view.rows, view.columns, view.channels))
        observed = view.two_sided
        self.internal = [Stage.S, Stage.ERROR, Stage.EXOGENOUS] if observed else [Stage.S]
        self.disturbed = self.internal[-1]
        self.actual = Stage.ACTUAL if observed else Stage.RESPONSE
        self._keys = {}
        for stage in Stage:
            axis = view.columns if stage in (Stage.EXOGENOUS, Stage.MISS) else view.rows
            axis = view.channels if stage == Stage.CHANNEL else axis
            on_states = stage in (Stage.S, Stage.AHEAD, Stage.ERROR, Stage.DRIFT)
            keys = (stage * self._stride + axis.ids) * self._ranks + axis.owner
            used = observed or (stage < Stage.ERROR and stage != Stage.ACTUAL)
            self._keys[stage] = keys[: (view.states if on_states else len(keys)) * used]

    def keys(self, stage: Stage) -> Ints:
        """The keys of a stage's signals in the rank's local problem."""
        return self._keys[stage]

    def owned(self, *stages: Stage) -> Ints:
        """The keys of this rank's own signals of these stages."""
        keys = np.concatenate([self._keys[stage] for stage in stages])
        return keys[self.owner(keys) == self.view.comm.rank]

    def owner(self, keys: Ints) -> Ints:
        """The rank that owns each signal."""
        return keys % self._ranks

    def stage(self, keys: Ints) -> Ints:
        """The stage of each signal."""
        return keys // (self._ranks * self._stride)

    def index(self, keys: Ints) -> Ints:
        """The global index of each signal within its stage."""
        return keys // self._ranks % self._stride

    def number(self, keys: Ints) -> Ints:
        """The number of the unit impulse on each of these internal signals."""
        earlier = np.searchsorted(self.internal, self.stage(keys))
        return earlier * self.view.whole_states + self.index(keys)

    def gains(self) -> KeyedLinks:
        """The links that have no memory: the plant, the outputs, and the sums above."""
        view, states = self.view, self.view.states
        on_states = sp.eye_array(view.rows.size, states)
        matrices = [
            (Stage.S, Stage.RESPONSE, on_states),
            (Stage.AHEAD, Stage.RESPONSE, on_states),
            (Stage.AHEAD, Stage.S, -identity(states)),
            (Stage.RESPONSE, Stage.S, view.dynamics),
            (self.actual, Stage.CHANNEL, view.reads),
            (self.actual, Stage.WEIGHTED, symmetric_root(view.penalty)),
        ]
        if view.sensing is not None:
            first = sp.eye_array(view.columns.size, states)
            noises = sp.diags_array(1.0 * (np.arange(view.columns.size) >= states))
            matrices += [
                (Stage.RESPONSE, Stage.ACTUAL, identity(view.rows.size)),
                (Stage.ERROR, Stage.ACTUAL, on_states),
                (Stage.ERROR, Stage.DRIFT, view.sensing[:states]),
                (Stage.ERROR, Stage.MISS, noises @ view.sensing - first),
                (Stage.EXOGENOUS, Stage.DRIFT, first.T),
                (Stage.EXOGENOUS, Stage.MISS, noises),
                (Stage.DRIFT, Stage.MISS, first),
                (Stage.DRIFT, Stage.ERROR, identity(states)),
                (Stage.MISS, Stage.S, first.T),
            ]
        return _by_source(joined([self._links(*matrix) for matrix in matrices]))

    def _links(self, source: Stage, target: Stage, matrix: Sparse) -> KeyedLinks:
        entries = sp.coo_array(matrix)
        sources, targets = self._keys[source][entries.col], self._keys[target][entries.row]
        mine = (self.owner(sources) == self.view.comm.rank) & (entries.data != 0)
        return KeyedLinks(sources[mine], targets[mine], entries.data[mine, None])

    def feedback_filters(self, phi: Entries) -> KeyedLinks:
        """The links from s through some whole columns of Φ."""
        row, column, taps = self._shifted(phi)
        targets = self._keys[Stage.RESPONSE][row]
        on_state = row < self.view.states
        targets[on_state] = self._keys[Stage.AHEAD][row[on_state]]
        return _by_source(KeyedLinks(self._keys[Stage.S][column], targets, taps))

    def observer_filters(self, pieces: Iterable[Entries]) -> KeyedLinks:
        """The links to ε through Ψ, given the owned columns of its transpose. Collective.

        Each is sent to the rank that owns its source.
        """
        horizon, none = self.view.settings.horizon, np.zeros(0, np.int64)
        found = [Entries(none, none, np.zeros((0, horizon))), *map(self._shifted, pieces)]
        source, target, taps = map(np.concatenate, zip(*found, strict=True))
        axis = self.view.columns
        pairs = axis.ids[source] * self._stride + axis.ids[target]
        halo = Halo(self.view.comm, pairs, axis.owner[source])
        sent = np.zeros((halo.size, 1 + horizon))
        sent[halo.index, 0], sent[halo.index, 1:] = self._keys[Stage.ERROR][target], taps
        received = halo.collect(sent)[: halo.owned]
        sources = self._keys[Stage.MISS][axis.find(halo.keys[: halo.owned] // self._stride)]
        return KeyedLinks(sources, received[:, 0].astype(np.int64), received[:, 1:])

    def _shifted(self, phi: Entries) -> Entries:
        """Taps 2 to T on the states and 1 to T on the rest, without the entries that are zero."""
        taps, on_state = phi.taps[:, 1:].copy(), phi.row < self.view.states
        taps[on_state, :-1], taps[on_state, -1] = phi.taps[on_state, 2:], 0
        return Entries(phi.row, phi.column, taps).where(np.count_nonzero(taps, axis=1) > 0)


def joined(parts: list[KeyedLinks]) -> KeyedLinks:
    """The links of all the parts, in order."""
    return KeyedLinks(*map(np.concatenate, zip(*parts, strict=True)))


def _by_source(links: KeyedLinks) -> KeyedLinks:
    order = np.argsort(links.source, kind="stable")
    return KeyedLinks(links.source[order], links.target[order], links.taps[order])
