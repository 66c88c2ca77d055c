"""The controller as a running system, and its simulation in closed loop."""
