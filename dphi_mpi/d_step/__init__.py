"""The D step: a scaling for a given magnitude matrix."""
