"""A controller in the formats of other tools: NumPy, MATLAB, python-control and C."""
