"""`python -m dphi_mpi` is the `dphi` command."""

from dphi_mpi.cli.main import main

if __name__ == "__main__":
    main()
