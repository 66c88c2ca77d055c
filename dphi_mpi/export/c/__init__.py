"""A controller, or one node's share of it, as C99. docs/c.md describes the files."""
