"""Values that are too large for one MPI call, and reductions that share one."""

SCRIPT = """
    import numpy as np
    from dphi_mpi.network import communicator
    from dphi_mpi.network.launch import world

    comm, communicator.MESSAGE_BYTES = world(), 1000
    real = comm._all

    class Narrow:
        def allgather(self, value):
            found = real.allgather(value)
            assert sum(len(each) for each in found if isinstance(each, bytes)) <= 1000
            return found

        def bcast(self, value):
            assert isinstance(value, int) or len(value) <= 1000
            return real.bcast(value)

        def Bcast(self, buffer, sender):
            assert len(buffer) <= 1000
            real.Bcast(buffer, sender)

    comm._all = Narrow()
    values = [np.arange(size) / 7 for size in (5000, 1, 60)]
    for found, value in zip(comm.gather(values[comm.rank]), values, strict=True):
        assert np.array_equal(found, value) and found.flags.writeable
    assert np.array_equal(comm.broadcast(values[comm.rank]), values[0])
    assert comm.broadcast(comm.rank) == 0
"""


def test_large_values_go_in_parts(on_ranks):
    on_ranks(3, SCRIPT)


FUSED = """
    import numpy as np
    from dphi_mpi.network.launch import world

    comm = world()
    rank, last = comm.rank, comm.size - 1
    comm.alarm = lambda: (rank == last, False)
    before = comm.traffic.reductions
    total = comm.defer(np.arange(3000) * (rank + 1), "sum")
    least = comm.defer([rank - 5, np.nan if rank == last else 0], "min")
    assert comm.traffic.reductions == before
    assert comm.reduce([-rank, np.nan if rank == 0 else 0], "max").tolist() == [0, np.inf]
    assert least.values.tolist() == [-5, -np.inf]
    assert (total.values == np.arange(3000) * sum(range(comm.size + 1))).all()
    assert comm.traffic.reductions == before + 1
    for reduce in (comm.sum, comm.max, comm.min):
        comm.alarm = lambda: (False, rank == 0)
        assert reduce(0) == 0 and comm.alarmed == (False, True)
        comm.alarm = lambda: (rank == last, False)
        assert reduce(0) == 0 and comm.alarmed == (True, False)
"""


def test_deferred_sums_maxima_and_flags_take_one_reduction(on_ranks):
    on_ranks(3, FUSED)
