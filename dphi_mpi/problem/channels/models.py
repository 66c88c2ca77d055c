"""`uncertainty.models`: channels that cover some other models of the same system.

Model k differs from the plant by w = ΔA x + ΔB u and v = ΔC x. The channels are chosen so that

    [ΔA ΔB]   [Ew]
    [ΔC  0] = [Ev] diag(δ_k) [Hx Hu],   with every |δ_kc| < 1.

A mixture of the models is then a diagonal Δ with gains below 1, and switching among them is such a
Δ that varies in time. L1 and L∞ cover both. No channel both reads u and enters v, since that block
is zero, so Δ closes no algebraic loop through an output-feedback controller.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from dphi_mpi.problem.arrays import Ints, Sparse, identity, sparse
from dphi_mpi.problem.channels.cover import cover
from dphi_mpi.problem.channels.kind import ChannelKind
from dphi_mpi.problem.status import InputError
from dphi_mpi.problem.tolerances import MODEL_HEADROOM

if TYPE_CHECKING:
    from dphi_mpi.problem.model import Dynamics
    from dphi_mpi.problem.settings import Settings

# The plant's matrices that are in the loop under each feedback.
_IN_LOOP = {"state": "AB", "full-control": "AC", "output": "ABC"}


def with_models(plant: Dynamics, models: Sequence[Dynamics], settings: Settings) -> Dynamics:
    """The plant with its other models, each checked to be of the same system.

    While switching among held models, each entry that is left out may be that of any of them. So
    the plant's `truncation` becomes the sum of all.
    """
    used, notes = _IN_LOOP[settings.feedback], []
    for number, model in enumerate(models, 1):
        title = f"uncertainty.models: model {number}"
        _require_same_system(plant, model, used, title)
        differing = [name for name in "ABC" if _differs(plant, model, name)]
        if not differing:
            notes.append(f"{title} equals the plant, so it adds no uncertainty.")
        for name in sorted(set(differing) - set(used)):
            notes.append(
                f"{title} has another {name}, which is ignored: under `feedback: "
                f"{settings.feedback}` {name} is not in the loop."
            )
    truncation = sum(each.truncation for each in (plant, *models))
    return replace(plant, models=tuple(models), truncation=truncation, notes=(*plant.notes, *notes))


def _matrix(plant: Dynamics, name: str) -> Sparse:
    return {"A": plant.a, "B": plant.b, "C": plant.c}[name]


def _differs(plant: Dynamics, model: Dynamics, name: str) -> bool:
    ours, theirs = _matrix(plant, name), _matrix(model, name)
    return bool(ours.shape != theirs.shape or (ours != theirs).nnz)


def _require_same_system(plant: Dynamics, model: Dynamics, used: str, title: str) -> None:
    for name, axis, noun in ("A", 0, "states"), ("B", 1, "inputs"), ("C", 0, "measurements"):
        ours, theirs = (_matrix(each, name).shape[axis] for each in (plant, model))
        if name in used and ours != theirs:
            raise InputError(
                f"{title} has {theirs:,} {noun} and the plant has {ours:,}; a model must have the "
                f"plant's {noun}, in the same order"
            )
    if model.labels is not None:  # a model that names no nodes takes the plant's
        our_nodes, their_nodes = _node_labels(plant), _node_labels(model)
        for state in np.flatnonzero(our_nodes != their_nodes)[:1]:
            raise InputError(
                f"{title} has state {state + 1} (counted from 1) at node {their_nodes[state]}, and "
                f"the plant has it at node {our_nodes[state]}; a model must have the plant's nodes"
            )


def _node_labels(plant: Dynamics) -> Ints:
    return plant.state_node if plant.labels is None else plant.labels[plant.state_node]


def _factors(plant: Dynamics, settings: Settings) -> dict[str, Sparse]:
    if not plant.models:
        raise InputError("uncertainty.models: give the models themselves, not their files")
    used, states = _IN_LOOP[settings.feedback], plant.a.shape[0]

    def system(model: Dynamics) -> Sparse:
        """[A B; C 0], with the plant's own matrix in place of one that is not in the loop."""
        a, b, c = (_matrix(model if name in used else plant, name) for name in "ABC")
        return sparse(sp.block_array([[a, b], [c, None]]))

    enters, _, reads = cover(system(plant), [system(model) for model in plant.models])
    # At D = I, L1 adds up the channels that enter and L∞ those that read. Each channel's size goes
    # to that side, so that a small channel counts for little before any D step.
    if settings.uncertainty.criterion == "linf" and reads.nnz:
        peaks = abs(enters).max(axis=0).toarray().ravel()
        enters, reads = enters @ sp.diags_array(1 / peaks), sp.diags_array(peaks) @ reads
    enters, reads = sparse(enters), sparse(MODEL_HEADROOM * reads)
    if (place := _one_per_state(enters, reads, settings)) is not None:
        spread = identity(states)[place]
        enters, reads = sparse(enters @ spread), sparse(spread.T @ reads)
    factors = {"Hx": reads[:, :states], "Hu": reads[:, states:]}
    factors |= {"Ew": enters[:states], "Ev": enters[states:]}
    return {name: sparse(matrix) for name, matrix in factors.items()}


def _one_per_state(enters: Sparse, reads: Sparse, settings: Settings) -> Ints | None:
    """Each channel's state, if the channels should be numbered as the states; otherwise None.

    That makes Ew diagonal where each channel enters a state of its own, or under full control Hx
    where each reads one. The Φ step then has independent columns, and the best margin a proof. The
    other states get a channel that is zero, so a problem without any deviation has channels too.
    """
    if reads.nnz and (settings.feedback == "output" or settings.approximate):
        return None
    side = reads if settings.feedback == "full-control" else sparse(enters.T)
    alone = side.nnz == side.shape[0] == len(np.unique(side.indices))
    return side.indices.astype(np.int64) if alone else None


def _conflicts(settings: Settings) -> Iterator[str]:
    uncertainty = settings.uncertainty
    if uncertainty.criterion == "nu":
        yield (
            "uncertainty.criterion: nu bounds the sum of the channels' gains, but a model can use "
            "all channels at once, so nu proves nothing about uncertainty.models; use l1 or linf"
        )
    if uncertainty.channels != "states":
        yield (
            f"uncertainty.channels: uncertainty.models chooses the channels itself; remove it, or "
            f"`channels: {uncertainty.channels}`"
        )
    if uncertainty.blocks:
        yield (
            "uncertainty.blocks: the channels of uncertainty.models cover the models without "
            "blocks, which would only cost margin; remove this key"
        )


KIND = ChannelKind(_factors, _conflicts)
