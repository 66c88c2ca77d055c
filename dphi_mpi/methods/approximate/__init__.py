"""The steps of the methods under approximate containment: descents on the true closed loop."""
