"""The proof that a loop with leaks is stable, and how robust. docs/approximate.md derives it."""
