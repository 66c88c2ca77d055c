"""Ownership, halo exchange, reductions and launch. The only importer of mpi4py."""
