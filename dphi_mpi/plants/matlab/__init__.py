"""Working out the numbers that a MATLAB script leaves in its variables, without running it.

Only arithmetic, indexing and conditions on real matrices are followed. Whatever other code could
have changed becomes `Unknown`, with the line that did it. So no statement is skipped in silence.
"""
