"""Plant, settings, statuses and designs: plain typed data."""
