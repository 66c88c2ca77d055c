"""The dphi command."""
