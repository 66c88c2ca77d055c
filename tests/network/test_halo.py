"""Halos and reductions against arrays held whole. As a script, this checks on its ranks."""

from pathlib import Path

import numpy as np
import pytest

from dphi_mpi.network.communicator import Communicator
from dphi_mpi.network.halo import Halo

KEYS = 12
COMBINE = {"sum": (np.add, 0.0), "max": (np.maximum, -np.inf), "min": (np.minimum, np.inf)}


def check_halo(comm, seed, shape):
    """Every rank draws all ranks' keys. With odd seeds the last of several ranks names none, and
    with every third it owns none."""
    draw, others = np.random.default_rng(seed), max(comm.size - 1, 1)
    owner = draw.integers(comm.size if seed % 3 else others, size=KEYS)
    counts = [0 if seed % 2 and rank == others else 9 for rank in range(comm.size)]
    named = [draw.integers(KEYS, size=count) for count in counts]
    values = [draw.normal(size=(count, *shape)) for count in counts]
    mine, stride = named[comm.rank], 2**40  # keys need all of 64 bits
    comm.connect(owner[mine])
    halo = Halo(comm, mine * stride, owner[mine])
    keys, used = halo.keys // stride, np.unique(np.concatenate(named))
    assert (keys[halo.index] == mine).all()
    assert keys[: halo.owned].tolist() == used[owner[used] == comm.rank].tolist()
    for operation, (combine, neutral) in COMBINE.items():
        whole, local = np.full((KEYS, *shape), neutral), np.full((halo.size, *shape), neutral)
        combine.at(whole, np.concatenate(named), np.concatenate(values))
        combine.at(local, halo.index, values[comm.rank])
        halo.collect(local, operation)
        assert local[: halo.owned] == pytest.approx(whole[keys[: halo.owned]])
        assert halo.spread(local) == pytest.approx(whole[keys])


def check_nan(comm):
    """A NaN on any one rank gives all ranks the same answer, and one that passes no limit."""
    for culprit in range(comm.size):
        value = np.nan if comm.rank == culprit else 1.0
        assert comm.reduce([value, comm.rank], "max").tolist() == [np.inf, comm.size - 1]
        assert comm.reduce([value, comm.rank], "min").tolist() == [-np.inf, 0]
        assert np.isnan(comm.sum(value))


def check_all(comm):
    check_nan(comm)
    for seed in range(6):
        for shape in ((), (3,)):
            check_halo(comm, seed, shape)


def test_one_rank():
    check_all(Communicator())


def test_three_ranks(on_ranks):
    assert on_ranks(3, Path(__file__)).stdout.strip() == "checked on 3"


def test_a_key_past_the_neighbours_is_refused():
    with pytest.raises(RuntimeError, match="neighbouring"):
        Halo(Communicator(), np.array([0]), np.array([1]))


if __name__ == "__main__":
    from dphi_mpi.network.launch import world

    check_all(comm := world())
    if (done := comm.sum(1)) and comm.rank == 0:
        print(f"checked on {done:.0f}")
