"""A controller in the formats of other tools: NumPy, MATLAB and python-control."""
