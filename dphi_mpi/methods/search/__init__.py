"""The searches that several methods share."""
