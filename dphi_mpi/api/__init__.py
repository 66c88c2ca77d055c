"""The Python interface. Its public names are those of `dphi_mpi.__all__`."""
