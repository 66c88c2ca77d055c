"""Local, provably robust controllers for large networked plants."""
