"""Relayed halos against arrays held whole. As a script, this checks on its ranks."""

from pathlib import Path

import numpy as np
import pytest

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.relay import RelayHalo

KEYS = 30


def check_relay(comm, seed, shape):
    """Every rank draws all ranks' keys. With an odd seed, rank 1 only passes items on."""
    draw, idle = np.random.default_rng(seed), seed % 2 and comm.size > 1
    owner = draw.choice([rank for rank in range(comm.size) if not (idle and rank == 1)], KEYS)
    named = [draw.permutation(KEYS)[: 0 if idle and rank == 1 else 9] for rank in range(comm.size)]
    added = [draw.normal(size=(len(keys), *shape)) for keys in named]
    mine, stride, whole = named[comm.rank], 2**40, draw.normal(size=(KEYS, *shape))
    halo = RelayHalo(comm, mine * stride, owner[mine])
    own, used = halo.keys[: halo.owned] // stride, np.unique(np.concatenate(named))
    assert (halo.keys[halo.index] == mine * stride).all()
    assert own.tolist() == used[owner[used] == comm.rank].tolist()
    assert (halo.fetched(whole[own]) == whole[mine]).all()
    sums = 0 * whole
    np.add.at(sums, np.concatenate(named), np.concatenate(added))
    assert halo.summed(added[comm.rank]) == pytest.approx(sums[own])


def check_all(comm):
    """The ranks are joined as a chain, as a ring and as a tree."""
    for linked in (max(comm.rank - 1, 0), (comm.rank + 1) % comm.size, comm.rank // 2):
        comm.connect(np.array([linked]))
        comm.traffic.peers.clear()
        check_relay(comm, 0, ())
        check_relay(comm, 1, (3,))
        assert comm.traffic.peers <= set(comm.neighbours.tolist())
    if comm.size > 1:
        comm.connect(np.array([comm.rank // 2 * 2]))  # pairs that have no link between them
        with pytest.raises(RuntimeError, match="no chain of neighbours"):
            RelayHalo(comm, np.array([0]), np.array([0]))


def test_one_rank():
    check_all(Communicator())


@pytest.mark.parametrize("ranks", [3, 10])
def test_several_ranks(on_ranks, ranks):
    on_ranks(ranks, Path(__file__))


if __name__ == "__main__":
    from dphi_mpi.network.launch import world

    check_all(world())
