"""Plants from generators (rings), from MATPOWER cases (power grids) and from matrix files."""
