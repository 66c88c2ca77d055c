"""Exact and approximate containment: from a controller's taps to what the closed loop does."""
