"""Values that are too large for one MPI call."""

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
