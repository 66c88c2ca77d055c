"""Measurements of speed and scale, and the central model that they and the tests compare with."""
